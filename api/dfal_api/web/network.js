// The graph, with each node's state as the events tell it.

import { box, element, fill, muted } from "./dom.js";
import { count, plural } from "./format.js";
import { hasEnded } from "./states.js";

const [WIDTH, HEIGHT] = [360, 256];
const MOST_DRAWN = 2000;
const MOST_LABELLED = 16;
const MOST_RELAXED = 200;
const TONES = { starting: "idle", working: "busy", waiting: "warn", lost: "bad", done: "good", stopped: "idle" };

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  fill(node, ...children);
  return node;
}

export class NetworkView {
  node = box("", muted("The graph appears when the job starts."));
  #layout;
  #places;
  #usual = "starting";
  #troubled = new Map();
  #shown;

  get isKnown() {
    return this.#layout !== undefined;
  }

  update(name, data) {
    if (name === "network") {
      [this.#layout, this.#places, this.#usual, this.#shown] = [data, undefined, "starting", undefined];
    } else if (name === "progress") {
      this.#usual = "working";
      this.#troubled.clear();
    } else if (name === "notice") {
      for (const node of data.nodes) this.#troubled.set(node, data.kind === "waiting" ? "waiting" : "lost");
    }
  }

  draw(job) {
    if (!this.isKnown) return;
    const { nodes, edges, edge_count: edgeCount } = this.#layout;
    const usual = hasEnded(job) ? (job.state === "finished" ? "done" : "stopped") : this.#usual;
    const states = nodes.map(({ name }) => (usual === "done" ? usual : (this.#troubled.get(name) ?? usual)));
    if (this.#shown === (this.#shown = states.join())) return;
    const drawn = nodes.slice(0, MOST_DRAWN);
    const links = edges.filter((edge) => Math.max(...edge) < drawn.length);
    const places = (this.#places ??= fitted(arrange(drawn.length, links)));
    const lines = links.map(([a, b]) =>
      svg("line", { x1: places[a][0], y1: places[a][1], x2: places[b][0], y2: places[b][1] }),
    );
    const dots = drawn.map((node, i) => dot(node, places[i], states[i], drawn.length));
    const picture = { class: "network", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The graph" };
    const tally = [...new Set(states)].map((state) => {
      const text = `${count(states.filter((other) => other === state).length)} ${state}`;
      return element("span", { className: `badge ${TONES[state]}` }, text);
    });
    const some = links.length < edgeCount || drawn.length < nodes.length ? ", not all drawn" : "";
    const sizes = `${plural(edgeCount, "edge")}${some} · ${plural(new Set(nodes.map(({ host }) => host)).size, "actor")}`;
    fill(this.node, svg("svg", picture, lines, dots), box("row", tally, element("span", { className: "muted" }, sizes)));
  }
}

function dot({ name, host, placement }, [x, y], state, total) {
  const labels = Object.entries(placement).map(([label, value]) => `${label}=${value}`);
  const radius = Math.max(2.5, Math.min(12, 45 / Math.sqrt(total)));
  const short = name.length > 14 ? `${name.slice(0, 13)}…` : name;
  return svg(
    "g",
    { class: TONES[state] },
    svg("title", {}, [name, state, `actor ${host + 1}`, ...labels].join(" · ")),
    svg("circle", { cx: x, cy: y, r: radius }),
    total <= MOST_LABELLED && svg("text", { x, y: y < HEIGHT / 2 - 1 ? y - radius - 5 : y + radius + 14 }, short),
  );
}

/** Start on a circle. On a sparse graph, let edges pull and nodes push until the shape shows. */
function arrange(total, edges) {
  const places = Array.from({ length: total }, (_, i) => {
    const angle = (2 * Math.PI * i) / total - (total === 2 ? 0 : Math.PI / 2);
    return [Math.cos(angle), Math.sin(angle)];
  });
  if (total < 4 || total > MOST_RELAXED || edges.length > Math.min(3 * total, (total * (total - 1)) / 2 - 1)) {
    return places;
  }
  const spacing = 2 / Math.sqrt(total);
  for (let stride = 0.2; stride > 0.001; stride *= 0.98) {
    const forces = places.map(() => [0, 0]);
    const push = (a, b, strength) => {
      const apart = places[a].map((value, axis) => value - places[b][axis]);
      const scale = strength(Math.hypot(...apart) + 1e-6);
      for (const axis of [0, 1]) {
        forces[a][axis] += scale * apart[axis];
        forces[b][axis] -= scale * apart[axis];
      }
    };
    for (let a = 0; a < total; a++) for (let b = 0; b < a; b++) push(a, b, (length) => (spacing / length) ** 2);
    for (const [a, b] of edges) push(a, b, (length) => -length / spacing);
    forces.forEach((force, i) => {
      const scale = stride / Math.max(Math.hypot(...force), 1);
      places[i] = places[i].map((value, axis) => value + scale * force[axis]);
    });
  }
  return places;
}

function fitted(places) {
  const scales = [[WIDTH, 55], [HEIGHT, 34]].map(([extent, margin], axis) => {
    const values = places.map((place) => place[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return (value) => extent / 2 + ((value - (low + high) / 2) / Math.max(high - low, 1)) * (extent - 2 * margin);
  });
  return places.map((place) => place.map((value, axis) => scales[axis](value)));
}

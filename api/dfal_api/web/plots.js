// The plots. Plotly is large, so it loads when the first one is drawn.

import { element } from "./dom.js";

const MOST_CURVES = 30;
const MOST_NAMED_CURVES = 10;
const started = new WeakSet();
let loading;

// Plotly reads some tags and entities in any text that it draws.
const plain = (text) => text.replace(/[&<>]/g, (mark) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[mark]);
const short = (text) => plain(text.length > 22 ? `${text.slice(0, 21)}…` : text);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

async function draw(area, signal, traces, { xaxis, yaxis, ...rest }) {
  await (loading ??= new Promise((onload) => {
    const onerror = () => (loading = undefined);
    document.head.append(element("script", { src: "static/plotly.min.js", onload, onerror }));
  }));
  if (signal.aborted) return;
  if (!started.has(area)) signal.addEventListener("abort", () => Plotly.purge(area));
  started.add(area);
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("line"), automargin: true, fixedrange: true };
  const layout = {
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: colour("muted") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    showlegend: false,
    dragmode: false,
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...rest,
  };
  await Plotly.react(area, traces, layout, { displayModeBar: false, responsive: true });
}

const WEIGHT_AXIS = { title: { text: "penalty weight" }, type: "log", autorange: "reversed", exponentformat: "power", dtick: 1 };

const marker = (x, dash) => ({
  type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: colour("muted"), width: 1, dash },
});

export function plotProgress(area, events, signal) {
  // A path is hundreds of short fits, so only the end of each is drawn.
  const staged = events.length > 0 && events[0].stage !== events.at(-1).stage;
  const history = staged ? events.filter((point, i) => point.stage !== events[i + 1]?.stage) : events;
  const curve = (name, key, tone) => ({
    name,
    x: history.map((point) => point.round),
    y: history.map((point) => (point[key] > 0 ? point[key] : null)),
    mode: staged ? "markers" : history.length < 30 ? "lines+markers" : "lines",
    line: { color: colour(tone), width: 2 },
    marker: { color: colour(tone), size: staged ? 4 : 6 },
    connectgaps: true,
  });
  const traces = [curve("gap", "gap", "accent"), curve("consensus violation", "consensus_violation", "second")];
  return draw(area, signal, traces, {
    xaxis: { title: { text: staged ? "round at which each fit of the path ended" : "round" }, rangemode: "tozero", visible: history.length > 0 },
    yaxis: { type: "log", exponentformat: "power", minorloglabels: "none", visible: history.length > 0 },
    annotations: history.length ? [] : [{ text: "No rounds yet.", showarrow: false, xref: "paper", yref: "paper" }],
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
  });
}

export function plotCoefficients(area, entries, signal) {
  const positions = entries.map((_, i) => i);
  const bars = {
    type: "bar",
    orientation: "h",
    x: entries.map(([, value]) => value),
    y: positions,
    hovertext: entries.map(([name]) => plain(name)),
    hoverinfo: "text+x",
    marker: { color: entries.map(([, value]) => colour(value > 0 ? "accent" : "second")) },
  };
  const ticktext = entries.map(([name]) => `${short(name)} `);
  return draw(area, signal, [bars], {
    yaxis: { tickvals: positions, ticktext, range: [Math.max(entries.length, 5) - 0.5, -0.5], showgrid: false, zeroline: false },
  });
}

export function plotPath(area, { path, features, weight }, signal) {
  const reach = features.map((_, i) => Math.max(...path.map((point) => Math.abs(point.coefficients[i]))));
  const shown = [...features.keys()].filter((i) => reach[i] > 0).sort((a, b) => reach[b] - reach[a]);
  const traces = shown.slice(0, MOST_CURVES).map((i) => ({
    name: short(features[i]),
    x: path.map((point) => point.weight),
    y: path.map((point) => point.coefficients[i]),
    mode: path.length > 1 ? "lines" : "markers",
  }));
  return draw(area, signal, traces, {
    xaxis: WEIGHT_AXIS,
    shapes: weight ? [marker(weight, "dash")] : [],
    showlegend: traces.length <= MOST_NAMED_CURVES && innerWidth > 500,
    legend: { font: { size: 11 } },
  });
}

export function plotValidation(area, validation, signal) {
  const x = validation.weights;
  const sites = Object.entries(validation.by_site).slice(0, MOST_CURVES).map(([name, y]) => ({
    name: short(name), x, y, mode: "lines", opacity: 0.5, line: { color: colour("muted"), width: 1 },
  }));
  const mean = {
    name: "mean",
    x,
    y: validation.mean,
    mode: "lines",
    line: { color: colour("accent"), width: 2.5 },
    error_y: { array: validation.standard_error, thickness: 1, width: 0, color: colour("accent") },
  };
  return draw(area, signal, [...sites, mean], {
    xaxis: WEIGHT_AXIS,
    yaxis: { title: { text: "held-out loss" } },
    shapes: [marker(validation.best_weight, "dash"), marker(validation.one_se_weight, "dot")],
  });
}

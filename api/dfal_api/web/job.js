// One job, followed live.

import { download, follow, hasEnded, json, request } from "./api.js";
import { action, badge, banner, box, bytes, card, count, element, fill, moment, muted, number } from "./dom.js";
import { NetworkView } from "./network.js";
import { plotProgress } from "./plots.js";
import { resultCards } from "./result.js";

const MOST_POINTS = 4000;
const NOTICES_SHOWN = 5;

function reached({ stage, fraction, seconds_left: left }) {
  const parts = [fraction != null && `${Math.floor(100 * fraction)}%`, left != null && `${Math.ceil(left)} s left`, stage];
  return parts.filter(Boolean).join(" · ");
}

export async function showJob(main, id, signal) {
  const job = await json(`jobs/${id}`, { signal });
  const [heading, buttons, summary] = [box("row"), box("row rest"), muted("")];
  const [errors, trouble, messages] = [banner("bad"), banner("warn"), box("stack")];
  const facts = element("dl", { className: "card facts" });
  const plot = element("div", { className: "plot", id: "progress" });
  const network = new NetworkView();
  const cards = box("cards", card("Convergence", plot), card("Network", network.node));
  fill(main, box("row", box("", heading, summary), buttons), errors, trouble, messages, facts, cards);
  document.title = `${job.name ?? id} · dfal`;

  let history = [];
  const notices = [];
  let result;
  let scheduled = false;

  function drawState() {
    fill(heading, element("h1", {}, job.name ?? id), badge(job));
    const save = (label, route, name) => action(label, "", errors, () => download(`jobs/${id}/${route}`, name));
    fill(
      buttons,
      job.status && save("Result (JSON)", "result", `result-${id}.json`),
      job.status && save("Coefficients (CSV)", "coefficients.csv", `coefficients-${id}.csv`),
      hasEnded(job) ? action("Delete", "danger", errors, remove) : action("Cancel", "danger", errors, cancel),
    );
  }

  async function cancel() {
    await request(`jobs/${id}/cancel`, { method: "POST" });
    job.cancel_requested = true;
    drawSoon();
  }

  async function remove() {
    if (!confirm("Delete this job and its result?")) return;
    await request(`jobs/${id}`, { method: "DELETE" });
    location.hash = "#/";
  }

  function draw() {
    scheduled = false;
    if (signal.aborted) return;
    const latest = history.at(-1);
    const doing = hasEnded(job) ? result?.method : job.cancel_requested ? "cancelling" : reached(latest ?? {});
    summary.textContent = [id, job.submitter && `by ${job.submitter}`, moment(job.created), doing].filter(Boolean).join(" · ");
    fill(facts, describe(result ? { ...result, round: result.rounds } : (latest ?? {})));
    const warnings = [...notices.slice(-NOTICES_SHOWN), ...(result?.warnings ?? [])];
    fill(messages, job.error && banner("bad", job.error.message), warnings.map((text) => banner("warn", text)));
    facts.hidden = cards.firstChild.hidden = hasEnded(job) && !history.length;
    cards.children[1].hidden = hasEnded(job) && !network.isKnown;
    network.draw(job);
    if (!facts.hidden) plotProgress(plot, history, signal);
  }

  // A replay brings thousands of events at once.
  function drawSoon() {
    if (!scheduled) setTimeout(draw, 100);
    scheduled = true;
  }

  function onEvent(name, data) {
    network.update(name, data);
    if (name === "state" && !hasEnded(job)) {
      Object.assign(job, data);
      drawState();
    } else if (name === "progress") {
      // After a rollback the rounds since the checkpoint are run again.
      while (history.at(-1)?.round > data.round) history.pop();
      history.push(data);
      if (history.length > MOST_POINTS) history = history.filter((_, i) => i % 2 === 0);
    } else if (name === "notice") {
      notices.push(data.message);
    } else if (name === "result") {
      result = data;
      cards.append(...resultCards(result, signal));
    }
    drawSoon();
  }

  drawState();
  draw();
  await follow(id, signal, onEvent, (text) => (trouble.textContent = text));
}

function describe(figures) {
  return [
    ["Objective", number(figures.objective, 7)],
    ["Gap to the optimum", figures.gap == null ? "–" : `≤ ${number(figures.gap, 2)}`],
    ["Consensus violation", number(figures.consensus_violation, 2)],
    ["Rounds", count(figures.round)],
    ["Sent", bytes(figures.bytes)],
    ["Time", figures.seconds == null ? "–" : `${number(figures.seconds, 3)} s`],
  ].map(([label, value]) => box("", element("dt", {}, label), element("dd", {}, value)));
}

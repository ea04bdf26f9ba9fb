// One job: followed live, and then its result.

import { download, follow, json, request } from "./api.js";
import { action } from "./controls.js";
import { banner, box, element, fill, muted, patch } from "./dom.js";
import { capital, moment } from "./format.js";
import { NetworkView } from "./network.js";
import { predictCard } from "./predict.js";
import { ProgressView } from "./progress.js";
import { resultSections, solverSection } from "./result.js";
import { badge, hasEnded } from "./states.js";

const NOTICES_SHOWN = 5;
/** Notices of these kinds say what is, and the others what was. */
const PASSING = ["waiting", "suspended", "storage"];

export async function showJob(main, id, signal) {
  const job = await json(`jobs/${id}`, { signal });
  const [heading, messages, body] = [box("row top"), box("stack"), box("stack")];
  const errors = banner("bad");
  const network = new NetworkView();
  const progress = new ProgressView(id, network, signal);
  const notices = [];
  let scheduled = false;
  let predicts = false;
  fill(main, heading, errors, messages, body);
  if (!hasEnded(job)) fill(body, progress.node);
  document.title = `${job.name ?? id} · dfal`;

  function buttons() {
    const act = (label, className, run) => action(label, className, errors, run, { key: label });
    const save = (label, route, name) => job.status && act(label, "", () => download(`jobs/${id}/${route}`, name));
    return [
      element("a", { href: `#/jobs/${id}/edit`, className: job.error ? "button primary" : "button" }, "Edit and rerun"),
      predicts && element("a", { href: `#/jobs/${id}/validate`, className: "button", key: "validate" }, "Validate"),
      save("Report (HTML)", "report.html", `report-${id}.html`),
      save("Table (CSV)", "table.csv", `${job.kind === "fit" ? "coefficients" : job.kind}-${id}.csv`),
      save("Result (JSON)", "result", `result-${id}.json`),
      hasEnded(job) ? act("Delete", "danger", remove) : act("Cancel", "danger", cancel),
    ];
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
    const about = [moment(job.created), job.submitter && `by ${job.submitter}`, id].filter(Boolean).join(" · ");
    const title = box("", box("row", element("h1", {}, job.name ?? id), badge(job)), muted(about));
    patch(heading, title, box("row rest", buttons()));
    patch(
      messages,
      job.error && [
        banner("bad", job.error.message),
        muted(job.error.kind === "input" ? "“Edit and rerun” opens the form as it was, and shows what to change." : ""),
      ],
      job.state === "cancelled" && !job.status && muted("It was cancelled before there was a result."),
      notices.slice(-NOTICES_SHOWN).map(({ kind, message }) => banner(kind === "masked" ? "good" : "warn", capital(message))),
      !hasEnded(job) && PASSING.includes(job.notice?.kind) && job.notice.message.split("\n").map((line) => banner("warn", capital(line))),
    );
    network.draw(job);
    if (!hasEnded(job)) progress.draw(job);
    else if (!job.status) fill(body);
  }

  // A replay brings thousands of events at once.
  function drawSoon() {
    if (!scheduled) setTimeout(draw, 100);
    scheduled = true;
  }

  function onEvent(name, data) {
    network.update(name, data);
    progress.update(name, data);
    if (name === "state" && !hasEnded(job)) Object.assign(job, data, { notice: data.state === "queued" ? job.notice : null });
    if (name === "progress") job.notice = null;
    if (name === "notice") job.notice = data;
    if (name === "notice" && !PASSING.includes(data.kind)) notices.push(data);
    drawSoon();
  }

  draw();
  await follow(id, signal, onEvent);
  if (signal.aborted || !job.status) return;
  const summary = await json(`jobs/${id}/summary`, { signal });
  predicts = summary.predicts;
  draw();
  fill(
    body,
    resultSections(summary, signal),
    summary.predicts && predictCard(id, summary),
    solverSection(summary, progress.history, network, signal),
  );
}

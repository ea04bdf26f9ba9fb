// A running job: how far it has come, and the time left.

import { json } from "./api.js";
import { box, card, element, fill, muted, span } from "./dom.js";
import { capital, count, duration } from "./format.js";
import { plotConvergence, plotValidation } from "./plots.js";
import { awaitsApproval } from "./states.js";

const MOST_POINTS = 4000;
const USUAL_TOLERANCE = 1e-6;

export class ProgressView {
  history = [];
  #bar = element("progress", { ariaLabel: "Progress" });
  #doing = element("strong");
  #left = span("muted rest");
  #title = element("h2");
  #plot = element("div", { className: "plot", id: "progress" });
  #note = muted();
  #plotCard;
  #id;
  #signal;
  #validation;
  #spec;
  #specAsked;

  constructor(id, network, signal) {
    [this.#id, this.#signal] = [id, signal];
    this.#plotCard = box("card stack", this.#title, this.#plot, this.#note);
    this.node = [
      box("card stack", box("row", this.#doing, this.#left), this.#bar),
      box("cards", this.#plotCard, card("Sites", network.node)),
    ];
  }

  update(name, data) {
    if (name === "validation") this.#validation = data;
    if (name !== "progress") return;
    // After a rollback the rounds since the checkpoint are run again.
    while (this.history.at(-1)?.round > data.round) this.history.pop();
    this.history.push(data);
    if (this.history.length > MOST_POINTS) this.history = this.history.filter((_, i) => i % 2 === 0);
  }

  draw(job) {
    this.#specAsked ??= json(`jobs/${this.#id}/spec`, { signal: this.#signal }).then(
      ({ solver, cross_validation: validated }) => (this.#spec = { solver, validated }),
      () => {},
    );
    const latest = this.history.at(-1);
    const [fraction, left] = latest?.fraction != null ? [latest.fraction, latest.seconds_left] : this.#byGap();
    if (fraction != null) this.#bar.value = fraction;
    const done = fraction != null && `${Math.floor(100 * fraction)}% done`;
    const time = left != null ? `about ${duration(left)} left` : latest && `${duration(latest.seconds)} so far`;
    fill(this.#doing, doing(job, latest));
    fill(this.#left, [done, time].filter(Boolean).join(" · "));
    this.#plotCard.hidden = job.kind !== "fit";
    if (this.#plotCard.hidden) return;
    if (this.#validation || this.#spec?.validated) {
      fill(this.#title, "Cross-validation so far");
      fill(this.#note, this.#validation ? "The error on held-out rows at each penalty weight. Lower is better." : "The curve starts with the first fold.");
      plotValidation(this.#plot, this.#validation, this.#signal);
    } else {
      fill(this.#title, "Convergence");
      fill(this.#note, "The gap bounds how far the fit still is from the best one.");
      plotConvergence(this.#plot, this.history, this.#signal);
    }
  }

  /** A single fit's gap shrinks by about the same factor each second, until it meets the tolerance. */
  #byGap() {
    const checked = this.history.filter(({ gap, objective }) => gap > 0 && objective);
    if (checked.length < 2 || !this.#spec) return [];
    const tolerance = this.#spec.solver?.tolerance ?? USUAL_TOLERANCE;
    const distance = ({ gap, objective }) => Math.log(gap / Math.abs(objective) / tolerance);
    const [whole, rest] = [distance(checked[0]), Math.min(...checked.map(distance))];
    if (rest <= 0 || rest >= whole) return [];
    const seconds = checked.at(-1).seconds - checked[0].seconds;
    return [1 - rest / whole, (seconds * rest) / (whole - rest)];
  }
}

function doing(job, latest) {
  if (job.cancel_requested) return "Cancelling";
  if (awaitsApproval(job)) return "Waiting for the sites' owners";
  if (job.state === "queued") return "Waiting for its turn";
  if (!latest) return "The sites are reading their rows";
  return latest.stage ? capital(latest.stage) : `Fitting, round ${count(latest.round)}`;
}

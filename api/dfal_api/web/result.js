// A result, for the page and the report: first the model, last how the solver found it.

import { banner, box, card, element, facts, folded, muted, span, table } from "./dom.js";
import { exhibitCard } from "./exhibits.js";
import { capital, count, figure, listing, number } from "./format.js";
import { plotConvergence, plotPath, plotPathGaps, plotValidation } from "./plots.js";
import { termsCard } from "./terms.js";

const MOST_BARS = 15;
const MOST_SITES = 200;
const HELD_OUT = "held-out ";

function plotted(title, plot, contents, signal, note) {
  const area = element("div", { className: "plot", role: "img", ariaLabel: `A plot: ${title}` });
  plot(area, contents, signal);
  return card(title, area, muted(note));
}

const titled = (pairs) => pairs.map(([label, value]) => [capital(label), value]);

const warningsCard = ({ warnings }) =>
  warnings.length > 0 && card("Worth a look", element("ul", {}, warnings.map((text) => element("li", {}, text))));

const exhibitCards = ({ exhibits }, signal) => exhibits.map((exhibit) => exhibitCard(exhibit, signal));

export const resultSections = (summary, signal) => [
  summary.status !== "converged" && banner("warn", summary.ending, " Do not rely on the figures below."),
  summary.kind === "fit" ? modelSections(summary, signal) : [warningsCard(summary), exhibitCards(summary, signal)],
];

function modelSections(summary, signal) {
  const { path, validation } = summary;
  const pathNote = "Each line is one term's standardized effect as the penalty weakens. The largest are named.";
  return [
    modelCard(summary),
    warningsCard(summary),
    summary.terms.length > 0 && termsCard(summary),
    exhibitCards(summary, signal),
    box("cards", effectsCard(summary), scoresCard(summary), classesCard(summary)),
    box(
      "cards",
      path?.curves.length > 0 && plotted("Penalty path", plotPath, summary, signal, pathNote),
      validation && plotted("Cross-validation", plotValidation, validation, signal, aboutValidation(validation)),
    ),
  ];
}

function modelCard({ headline, quality, facts: stated, metrics, scores }) {
  const sites = scores.slice(2).map(([site, rows]) => `${site} (${rows})`);
  const all = [...stated, ...(sites.length ? [["rows at each site", listing(sites, 12)]] : [])];
  return element(
    "section",
    { className: "card stack", ariaLabel: "The model" },
    box("", element("h2", { className: "lead" }, headline), quality && element("p", {}, quality)),
    box("model", facts("pairs", titled(all)), facts("tiles", titled(metrics.map(([name, value]) => [name, figure(value, 3)])))),
  );
}

function effectsCard({ terms }) {
  const ranked = terms.filter(({ effect }) => effect).sort((a, b) => Math.abs(b.effect) - Math.abs(a.effect));
  if (!ranked.length) return null;
  const shown = ranked.slice(0, MOST_BARS);
  const effects = shown.map(({ effect }) => effect);
  const [low, high] = [Math.min(0, ...effects), Math.max(0, ...effects)];
  const share = (value) => `${(100 * value) / (high - low)}%`;
  const rows = shown.map(({ name, effect }) => {
    const style = `left: ${share(Math.min(effect, 0) - low)}; width: ${share(Math.abs(effect))}`;
    const bar = element("span", { className: effect > 0 ? "bar" : "bar negative", style });
    return element("li", {}, span("", name), span("track", bar), span("number", figure(effect, 3)));
  });
  const some = ranked.length > shown.length && ` These are the largest ${MOST_BARS} of ${count(ranked.length)}.`;
  return card(
    "Largest effects",
    element("ol", { className: "bars" }, rows),
    muted("Each coefficient times its column's standard deviation, so that columns in different units can be compared.", some),
  );
}

function scoresCard({ scores: [header, ...all] }) {
  if (!all.length) return null;
  const rows = all.length > 2 ? all.slice(0, MOST_SITES + 1) : all.slice(1);
  const isHeldOut = (name) => name.startsWith(HELD_OUT);
  const scores = (heldOut) => {
    const kept = (_, i) => i < 2 || isHeldOut(header[i]) === heldOut;
    const columns = header.filter(kept).map((name, i) => [capital(name.replace(HELD_OUT, "")), i ? "number" : ""]);
    return box("tall", table(columns, rows.map((row) => row.filter(kept))));
  };
  const some = all.length > MOST_SITES + 1 && ` The first ${MOST_SITES} sites are listed.`;
  if (!header.some(isHeldOut)) {
    return card("Scores by site", scores(false), muted("These are on the rows that the model was fitted to. New rows may fare worse.", some));
  }
  return card(
    "Held-out scores by site",
    scores(true),
    muted("Each row was predicted by a model that had not seen it.", some),
    folded("Scores on the fitted rows", scores(false)),
  );
}

function classesCard({ site_classes: [header, ...all] }) {
  if (!all.length) return null;
  const rows = all.length > 2 ? all.slice(0, MOST_SITES + 1) : all.slice(1);
  const columns = header.map((name, i) => (i ? [name, "number"] : [capital(name), ""]));
  const some = all.length > MOST_SITES + 1 && ` The first ${MOST_SITES} sites are listed.`;
  return card("Outcomes by site", box("tall", table(columns, rows)), muted("These count rows. A site that is unlike the others may code its outcome differently.", some));
}

const aboutValidation = ({ best_weight: best, one_se_weight: oneSe }) =>
  `Lower is better. The band is the standard error, and thin lines are single sites. The best weight is ${number(best)}. The one-standard-error weight is ` +
  `${number(oneSe)}: the strongest penalty that scores within one standard error of the best.`;

export function solverSection(summary, history, network, signal) {
  if (summary.kind !== "fit") return muted(summary.ending);
  const gapNote = "The gap is a proven bound on how far the objective is above the best that the pooled rows allow.";
  const plot = summary.path
    ? plotted("Gap at each weight", plotPathGaps, summary.path, signal, "Every weight of the path is a fit with its own proof.")
    : history.filter((point) => point.gap > 0 || point.consensus_violation > 0).length > 1 &&
      plotted("Convergence", plotConvergence, history, signal, "The consensus violation is how far the sites' models differ.");
  const certificate = card("Certificate", element("p", {}, summary.ending), facts("pairs", titled(summary.solver_facts)), muted(gapNote));
  return [box("cards", certificate, network.isKnown && card("Sites", network.node)), plot];
}

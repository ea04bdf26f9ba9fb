// The cards that show a result.

import { box, card, count, muted, number, table } from "./dom.js";
import { plotCoefficients, plotPath, plotValidation } from "./plots.js";

const MOST_BARS = 12;
const MOST_ROWS = 500;

export function resultCards(result, signal) {
  const plotted = (title, plot, contents, note) => {
    const area = box("plot");
    plot(area, contents, signal);
    return card(title, area, note && muted(note));
  };
  const entries = coefficients(result);
  if (!entries.length || ["infeasible", "diverged"].includes(result.status)) return [];
  const kept = entries.filter(([, value]) => value !== 0);
  const largest = kept.toSorted((a, b) => Math.abs(b[1]) - Math.abs(a[1]));
  const listed = entries.length > MOST_ROWS ? largest.slice(0, MOST_ROWS) : entries;
  const rows = [...intercepts(result), ...listed];
  const positive = result.encoding?.binary ? result.encoding.schema.classes[1] : null;
  const notes = [
    `${count(kept.length)} of ${count(entries.length)} are nonzero.`,
    listed.length < kept.length && `The largest ${MOST_ROWS} are listed.`,
    positive != null && `The positive class is ${positive}.`,
  ];
  const { validation, path, weight } = result;
  const cards = [
    kept.length > 0 &&
      plotted("Largest coefficients", plotCoefficients, largest.slice(0, MOST_BARS), "In the columns' own units."),
    card(
      "Coefficients",
      box("scroll plot", table([["Feature"], ["Value", "number"]], rows.map(([name, value]) => [name, number(value, 6)]))),
      muted(notes.filter(Boolean).join(" ")),
    ),
    result.inference && estimatesCard(result.inference),
    path?.length > 0 && plotted("Regularization path", plotPath, flatPath(result), `The model above has the weight ${number(weight)}.`),
    validation &&
      plotted(
        "Cross-validation",
        plotValidation,
        validation,
        `Best weight ${number(validation.best_weight)}; one standard error ${number(validation.one_se_weight)}. Thin lines are sites.`,
      ),
  ];
  return cards.filter(Boolean);
}

function estimatesCard({ terms }) {
  const columns = { estimate: "Estimate", standard_error: "Std. error", p_value: "p", lower: "95% from", upper: "to" };
  const heading = [["Term"], ...Object.values(columns).map((title) => [title, "number"])];
  const rows = Object.entries(terms).map(([name, term]) => [name, ...Object.keys(columns).map((key) => number(term[key]))]);
  return card("Estimates", box("scroll plot", table(heading, rows)));
}

function intercepts(result) {
  const named = (values, name) => Object.entries(values).map(([key, value]) => [name(key), value]);
  if (result.class_intercepts) return named(result.class_intercepts, (label) => `${label}:(intercept)`);
  if (result.site_intercepts) return named(result.site_intercepts, (site) => `(intercept:${site})`);
  return result.node_coefficients || result.encoding?.schema.event ? [] : [["(intercept)", result.intercept]];
}

/** With one list of coefficients for all classes. */
function flatPath(result) {
  const values = (point) => coefficients({ ...point, features: result.features }).map(([, value]) => value);
  const path = result.path.map((point) => ({ weight: point.weight, coefficients: values(point) }));
  return { path, weight: result.weight, features: coefficients(result).map(([name]) => name) };
}

function coefficients({ features, coefficients, node_coefficients: byNode, class_coefficients: byClass }) {
  if (byClass) return Object.entries(byClass).flatMap(([label, values]) => values.map((value, i) => [`${label}:${features[i]}`, value]));
  if (!byNode) return features.map((name, i) => [name, coefficients[i]]);
  return Object.entries(byNode).flatMap(([node, values]) => values.map((value, i) => [`${node} ${i + 1}`, value]));
}

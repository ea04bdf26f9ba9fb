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
  const rows = result.node_coefficients ? listed : [["(intercept)", result.intercept], ...listed];
  const positive = result.encoding?.schema.classes?.[1];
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
    path?.length > 0 && plotted("Regularization path", plotPath, result, `The model above has the weight ${number(weight)}.`),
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

function coefficients({ features, coefficients, node_coefficients: byNode }) {
  if (!byNode) return features.map((name, i) => [name, coefficients[i]]);
  return Object.entries(byNode).flatMap(([node, values]) => values.map((value, i) => [`${node} ${i + 1}`, value]));
}

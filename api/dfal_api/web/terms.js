// The model's table. It can be sorted, and has a forest plot where there are intervals.

import { box, card, element, keyed, muted, patch, span, table } from "./dom.js";
import { capital, count, figure, number } from "./format.js";

const FIRST_ROWS = 60;

const pValue = (p) => (p != null && p < 0.001 ? "<0.001" : figure(p, 2));

// A ratio for one small unit lies close to 1, and would otherwise read as no effect.
const ratioText = (value) => (value === 1 ? "1" : figure(value, Math.abs(value - 1) < 0.005 ? 5 : 3));

export function termsCard(summary) {
  const { terms, ratio, statistic } = summary;
  const columns = columnsOf(summary);
  const contents = box("stack");
  // Where not all rows are shown, the zeros must not take the room.
  const firstOrder = terms.length > FIRST_ROWS ? terms.toSorted((a, b) => (a.estimate === 0) - (b.estimate === 0)) : terms;
  let [sortedBy, direction, limit] = [undefined, 1, FIRST_ROWS];

  function heading({ key, title, picture }) {
    if (!key) return picture;
    const onclick = () => {
      [sortedBy, direction] = [key, key === sortedBy ? -direction : 1];
      draw();
    };
    return element("button", { type: "button", className: "sort", onclick }, title);
  }

  function draw() {
    const sorted = sortedBy ? terms.toSorted(comparing(sortedBy, direction)) : firstOrder;
    const rows = sorted.slice(0, limit).map((term) => keyed(term.name, columns.map(({ cell }) => cell(term))));
    const onclick = () => draw((limit = Infinity));
    patch(
      contents,
      table(columns.map((column) => [heading(column), column.kind]), rows),
      terms.length > limit && box("row", element("button", { type: "button", onclick }, `Show all ${count(terms.length)} terms`)),
    );
    contents.querySelectorAll("th").forEach((cell, i) => {
      cell.ariaSort = sortedBy && columns[i].key === sortedBy ? (direction > 0 ? "ascending" : "descending") : null;
    });
  }

  draw();
  const reading = ratio && `${/^[aeiou]/.test(ratio) ? "An" : "A"} ${ratio} of 1 means no effect. `;
  const units = "For a column of numbers, the figures are for one unit more, with the other terms held fixed. ";
  return card(statistic ? "Estimates" : "Coefficients", contents, muted(reading, summary.predicts && units, summary.sparsity && `${summary.sparsity} `, summary.terms_note));
}

function columnsOf({ terms, ratio, statistic, standardized }) {
  const numeric = (key, title, kind = "number", text = figure) => ({ key, title, kind, cell: (term) => text(term[key]) });
  const end = ratio ? ratioText : (value) => figure(value, 3);
  const interval = ({ lower, upper }) => (lower == null ? "–" : `${end(lower)} to ${end(upper)}`);
  const name = { key: "name", title: "Term", cell: (term) => span(term.estimate === 0 ? "muted" : "", term.name) };
  const ratios = ratio && numeric("ratio", capital(ratio), "number", ratioText);
  const columns = statistic
    ? [
        name,
        ratios || numeric("estimate", "Estimate"),
        { key: "lower", title: "95% interval", kind: "number", cell: interval },
        forest(terms, ratio ? "ratio" : "estimate"),
        numeric("p_value", "p", "number", pValue),
        ratio && numeric("estimate", "Estimate", "number wide"),
        numeric("standard_error", "Std. error", "number wide"),
        numeric("statistic", statistic, "number wide", (value) => figure(value, 3)),
      ]
    : [name, numeric("estimate", "Coefficient"), ratios, standardized && numeric("effect", "Standardized effect", "number wide")];
  return columns.filter(Boolean);
}

/** Terms that lack the figure go last, either way. */
const comparing = (key, direction) => (a, b) => {
  if (a[key] == null || b[key] == null) return (a[key] == null) - (b[key] == null);
  return direction * (key === "name" ? a.name.localeCompare(b.name, undefined, { numeric: true }) : a[key] - b[key]);
};

/** The column that draws each interval. Ratios are on a log scale, and intercepts are left out. */
function forest(terms, key) {
  const [scale, none] = key === "ratio" ? [Math.log, 1] : [(value) => value, 0];
  const drawable = (term) => !term.intercept && [term.lower, term.upper].every((end) => end != null && isFinite(scale(end)));
  const ends = terms.filter(drawable).flatMap(({ lower, upper }) => [lower, upper]);
  if (!ends.length) return null;
  const [low, high] = [Math.min(none, ...ends), Math.max(none, ...ends)];
  const place = (value) => (100 * (scale(value) - scale(low))) / (scale(high) - scale(low) || 1);
  const at = (className, value, text) => element("span", { className, style: `left: ${place(value)}%` }, text);
  const cell = (term) => {
    const style = `left: ${place(term.lower)}%; width: ${place(term.upper) - place(term.lower)}%`;
    const marks = drawable(term) && [element("span", { className: "interval", style }), at("point", term[key])];
    return span(term.lower > none || term.upper < none ? "track clear" : "track", at("none", none), marks);
  };
  const ticks = [none, ...[low, high].filter((end) => Math.abs(place(end) - place(none)) > 22)];
  const picture = span("track", ticks.map((value) => at("tick-label", value, number(value, 2))));
  return { kind: "forest", picture, cell };
}

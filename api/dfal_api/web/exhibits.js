// The tables and figures of a study. The service lays them out, and the page only draws and saves them.

import { box, card, element, muted, table } from "./dom.js";
import { capital } from "./format.js";
import { figureAsSvg, plotFigure } from "./plots.js";
import { csvOf, fileName, saveAs } from "./saving.js";

/** Rows. A longer one scrolls. */
const LONG_TABLE = 40;

export function exhibitCard({ title, table: cells, labels, note, figure }, signal) {
  const [header, ...rows] = cells;
  const columns = header.map((name, i) => [i < labels ? capital(name) : name, i < labels ? "label" : "number"]);
  const saver = (label, ending, contents) => {
    const onclick = async () => saveAs(fileName(title, ending), await contents());
    return element("button", { type: "button", className: "quiet", ariaLabel: `${label}: ${title}`, onclick }, label);
  };
  return card(
    title,
    figure && figureArea(title, figure, signal),
    box(rows.length > LONG_TABLE ? "tall" : "", table(columns, rows)),
    note && muted(note),
    box("row", figure && saver("Save as SVG", "svg", () => figureAsSvg(figure)), saver("Save as CSV", "csv", () => csvOf(cells))),
  );
}

function figureArea(title, figure, signal) {
  const area = element("div", { className: "plot", role: "img", ariaLabel: `A plot: ${title}` });
  if (figure.layout.height) area.style.height = `${figure.layout.height}px`;
  plotFigure(area, figure, signal);
  return area;
}

// The tables and figures of a study. The service lays them out, and the page only draws them.

import { box, card, element, muted, table } from "./dom.js";
import { capital } from "./format.js";
import { plotFigure } from "./plots.js";

export function exhibitCard({ title, table: [header, ...rows], labels, note, figure }, signal) {
  const columns = header.map((name, i) => [i < labels ? capital(name) : name, i < labels ? "" : "number"]);
  return card(title, figure && figureArea(title, figure, signal), box("tall", table(columns, rows)), note && muted(note));
}

function figureArea(title, figure, signal) {
  const area = element("div", { className: "plot", role: "img", ariaLabel: `A plot: ${title}` });
  if (figure.layout.height) area.style.height = `${figure.layout.height}px`;
  plotFigure(area, figure, signal);
  return area;
}

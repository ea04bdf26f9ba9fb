// Columns that the job uses and some site lacks. The user decides about each.

import { ask } from "./api.js";
import { button, group } from "./controls.js";
import { box, element, muted } from "./dom.js";
import { count, listing } from "./format.js";
import { takeRenaming } from "./headers.js";
import { previewRequest } from "./library.js";

const MOST_SHOWN = 8;
const MOST_CANDIDATES = 4;

const pairs = (text) => Array.from(text.toLowerCase().slice(1), (_, i) => text.toLowerCase().slice(i, i + 2));

export function mismatchPanel(draft) {
  const explained = new Set();
  const rows = [];
  for (const [name, sites] of draft.columns.mismatches()) {
    if (explained.has(name)) continue;
    const isOpen = (column) => column.copies.size === sites.length || !explained.has(column.name);
    const others = rows.length < MOST_SHOWN ? otherSpellings(draft.columns, name, sites).filter(isOpen) : [];
    // Its likeliest other name needs no decision of its own, until this one is made.
    explained.add(others[0]?.name);
    rows.push([name, sites, others]);
  }
  if (!rows.length) return null;
  const leaveAll = () => leaveOut(draft, draft.columns.mismatches().map(([name]) => name));
  return box(
    "notice warn",
    group(
      "The sites' columns differ",
      ["mismatch"],
      rows.slice(0, MOST_SHOWN).map((row) => decision(draft, ...row)),
      rows.length > MOST_SHOWN && muted(`There are ${count(rows.length - MOST_SHOWN)} more.`),
      rows.length > 2 && draft.columns.areTicked && box("row", button("Leave all such columns out", leaveAll)),
    ),
  );
}

/** Columns that could be this one under another name: only files that lack it have them. The most alike come first. */
function otherSpellings(columns, name, sites) {
  const own = new Set(pairs(name));
  const likeness = (column) => pairs(column.name).filter((pair) => own.has(pair)).length;
  const isRenamable = (site) => sites.includes(site) && site.source === "dataset";
  const found = columns.all.filter(({ copies }) => [...copies.keys()].every(isRenamable));
  return found.sort((a, b) => likeness(b) - likeness(a)).slice(0, MOST_CANDIDATES);
}

function leaveOut(draft, names) {
  draft.fault = undefined;
  draft.change(() => draft.columns.setFeatures(draft.columns.features().filter((name) => !names.includes(name))));
}

function decision(draft, name, sites, others) {
  const role = draft.columns.roles().get(name);
  const rename = ({ copies }) =>
    draft.changeData(async (spec) => {
      draft.fault = undefined;
      for (const [{ holder }, copy] of copies) {
        const query = new URLSearchParams({ rename: copy.name, to: name });
        const { renaming } = await ask(`datasets/preview?${query}`, previewRequest(spec, holder));
        takeRenaming(draft, holder, renaming);
      }
    });
  const where = listing(sites.map((site) => site.name));
  return element(
    "div",
    { className: "decision", key: name },
    element("p", {}, element("strong", {}, name), role && `, the ${role},`, ` is not at ${where}.`, role && " Choose another, or remove the site."),
    box(
      "row",
      others.map((column) => button(`It is called ${column.name} there`, () => rename(column))),
      !role && draft.columns.areTicked && button(`Leave ${name} out`, () => leaveOut(draft, [name])),
    ),
  );
}

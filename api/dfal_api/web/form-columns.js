// The form's third step: which columns are used and how, and what happens to missing values.

import { incomplete } from "./checks.js";
import { isUsable, sameLevel } from "./columns.js";
import { button, choice, field, fields, listBox, numberIfAny, textBox, tickBox } from "./controls.js";
import { box, card, element, keyed, muted, span, table } from "./dom.js";
import { expressionsPanel } from "./form-expressions.js";
import { filesOf, readingOf } from "./form-files.js";
import { count, listing, plural, sum } from "./format.js";
import { markersField } from "./reading.js";
import { kindOf, option, setForAll } from "./spec.js";

const MOST_ROWS = 200;
const SEARCHED_FROM = 20;
const STOP_OR_DROP = [["error", "Stop with an error"], ["drop", "Drop the row"]];
/** By kind of job, with the usual way first. A first table counts them. */
const GAPS = {
  fit: [...STOP_OR_DROP, ["mean", "Fill in the mean"]],
  survival: STOP_OR_DROP,
  validate: [[undefined, "As in the fit"], ...STOP_OR_DROP],
};

export function columnsCard(draft) {
  const { spec, columns } = draft;
  const gappy = incomplete(draft);
  const setGaps = (value) => draft.change(() => setForAll(spec, "on_missing", value));
  const hint = gappy.length > 0 && `The columns in use lack ${plural(sum(gappy.map(({ missing }) => missing)), "value")}.`;
  const ways = GAPS[kindOf(spec)];
  const gaps = ways && choice(ways, option(spec, "on_missing") ?? ways[0][0], setGaps);
  return card(
    columns.hasFeatures ? "3. Columns" : "3. Rows",
    columns.hasFeatures && (columns.all.length ? columnTable(draft) : unlisted(draft)),
    fields(
      gaps && field("Rows with missing values", gaps, { settles: ["on_missing"], hint }),
      filesOf(draft).length > 0 && markersField(...readingOf(draft, filesOf(draft))),
    ),
    expressionsPanel(draft),
  );
}

/** The service lists no columns of a file at a site, nor of one with thousands. */
function unlisted(draft) {
  if (draft.sites.every(({ named }) => named === false)) return muted("These rows have no column names, so all their columns are used.");
  const names = (key, label, placeholder) => {
    const set = (values) => draft.change((spec) => setForAll(spec, key, values));
    return field(label, listBox(option(draft.spec, key), set, { placeholder }), { settles: [key] });
  };
  return fields(names("features", "Columns to use", "all the others"), names("exclude", "Columns to leave out", "none"), names("categorical", "Categories", "none"));
}

const isFit = ({ spec }) => kindOf(spec) === "fit";

function columnTable(draft) {
  const { columns, columnFilter } = draft;
  const state = {
    roles: columns.roles(),
    features: new Set(columns.features()),
    categories: new Set(columns.categories()),
    references: new Map(columns.references()),
  };
  const matching = columns.all.filter(({ name }) => name.toLowerCase().includes(columnFilter.toLowerCase()));
  const names = new Set(matching.map(({ name }) => name));
  const setAll = (added) => draft.change(() => columns.setFeatures([...columns.features().filter((name) => !names.has(name)), ...added]));
  const oninput = ({ target }) => draft.change(() => (draft.columnFilter = target.value));
  const counted = columns.all.some(({ missing }) => missing != null);
  const headings = [["Use", "use"], ["Treat as", "treat"], [isFit(draft) ? "Compare with" : "", "treat"], [counted ? "Missing, and notes" : "Notes", "notes"]];
  return [
    element(
      "div",
      { className: "row", settles: ["features", "exclude", "categorical", "reference"] },
      span("muted", `${count(state.features.size)} of ${plural(columns.all.length, "column")} are ${isFit(draft) ? "predictors" : "described"}.`),
      columns.areTicked
        ? [button("Tick all", () => setAll(matching.filter(isUsable).map(({ name }) => name)), "quiet"), button("Untick all", () => setAll([]), "quiet")]
        : span("muted", "The formula chooses them."),
      columns.all.length > SEARCHED_FROM && element("input", { type: "search", className: "rest", ariaLabel: "Find a column", placeholder: "Find a column", value: columnFilter, oninput }),
    ),
    box("columns", table(headings, matching.slice(0, MOST_ROWS).map((column) => columnRow(draft, column, state)))),
    matching.length > MOST_ROWS && muted(`The first ${MOST_ROWS} of ${count(matching.length)} are shown. Search to find the others.`),
  ];
}

function columnRow(draft, column, { roles, features, categories, references }) {
  const { columns } = draft;
  const { name, numeric, levels } = column;
  const [role, used, isCategory] = [roles.get(name), features.has(name), categories.has(name)];
  const toggled = (names, on) => [...names].filter((other) => other !== name).concat(on ? [name] : []);
  const use = tickBox(used, (on) => draft.change(() => columns.setFeatures(toggled(features, on))), { disabled: Boolean(role) || !columns.areTicked });
  const setKind = (on) => draft.change(() => columns.setKind(name, on));
  const kind = choice([[false, column.expression ? "As computed" : "Number"], [true, "Category"]], isCategory, setKind, { ariaLabel: `Treat ${name} as` });
  const setReference = (level) => draft.change(() => columns.setReference(name, level));
  const [given, label] = [references.get(name), { ariaLabel: `Reference level of ${name}` }];
  const usual = draft.spec.inference || !columns.areTicked ? "The first level" : "No level";
  const reference = levels
    ? choice([[undefined, usual], ...levels.map((level) => [level, String(level)])], levels.find((level) => given != null && sameLevel(level, given)) ?? given, setReference, label)
    : textBox(given, (text) => setReference(text && numberIfAny(text)), { ...label, placeholder: usual });
  return keyed(name, [
    element("label", { className: "tick", column: name, settles: ["features", "exclude"] }, use, span("", name)),
    role ? span("badge busy", role) : used ? element("div", { column: name, settles: ["categorical"] }, kind) : span("muted", numeric ? "numbers" : "text"),
    used && isCategory && isFit(draft) && element("div", { column: name, settles: ["reference"] }, reference),
    notes(columns, column),
  ]);
}

function notes({ sites }, { copies, missing, identifier, levels, numeric, category, empty, expression }) {
  const where = (test) => [...copies].filter(([, copy]) => test(copy));
  const names = (pairs) => listing(pairs.map(([site]) => site.name));
  const rows = sum([...copies.keys()].map((site) => site.rows ?? 0));
  const gaps = where((copy) => copy.missing).map(([site, copy]) => `${count(copy.missing)}\u00a0at ${site.name}`);
  const absent = sites.filter((site) => !copies.has(site)).map(({ name }) => name);
  const texts = numeric ? where((copy) => !copy.numeric && copy.distinct !== 0) : [];
  const warnings = [
    identifier && `Probably an identifier: ${identifier}.`,
    absent.length > 0 && `Not at ${listing(absent)}.`,
    texts.length > 0 && `Text at ${names(texts)}, but numbers elsewhere.`,
    !identifier && !numeric && !category && "Text with many different values.",
    empty && "It has no values.",
    ...where((copy) => copy.problem).slice(0, 1).map(([site, copy]) => `${site.name}: ${copy.problem}`),
  ];
  const share = 100 * (missing / rows);
  return [
    missing > 0 && box("", `${count(missing)} missing (${share < 1 ? "under 1" : Math.round(share)}%)`, sites.length > 1 && span("muted", `: ${listing(gaps)}`)),
    expression && box("muted", `Computed as ${expression}`),
    warnings.filter(Boolean).map((text) => box("warn", text)),
    !identifier && levels?.length > 0 && levels.length <= 8 && box("muted", `Values: ${levels.join(", ")}`),
  ];
}

// The form's controls for how files are read, and for files that have no header.

import { button, choice, field, fields, listBox, tick } from "./controls.js";
import { box, element, folded, muted } from "./dom.js";
import { listing } from "./format.js";
import { readingFields } from "./reading.js";
import { holders, listOf, option, setReading } from "./spec.js";

const placeholders = (width) => Array.from({ length: width }, (_, i) => `column ${i + 1}`);

const skipsHeader = (spec, holder) => listOf(option(spec, "skip_lines", holder)).includes(1);

const isHeaderless = (spec, holder) => !holder.data.X && Boolean(option(spec, "columns", holder)) && !skipsHeader(spec, holder);

/** The options that the chosen sites have in common, and a way to set them. */
export function readingOf(draft, sites) {
  const chosen = sites.map(({ holder }) => holder);
  const get = (key) => {
    const values = chosen.map((holder) => option(draft.spec, key, holder));
    return new Set(values.map((value) => JSON.stringify(value))).size === 1 ? values[0] : undefined;
  };
  return [get, (key) => (value) => draft.changeData((spec) => setReading(spec, chosen, key, value))];
}

export const filesOf = ({ sites }) => sites.filter(({ source }) => source !== "table");

/** A new file whose first line is numbers takes the names of another like it, or else placeholders. */
export async function nameHeaderless(draft, holder) {
  const { spec, library } = draft;
  await library.read(spec, (text) => draft.wait(text));
  const { lacks_header: lacks, column_count: width } = library.sitesOf(spec).find((site) => site.holder === holder);
  if (!lacks) return;
  const named = holders(spec).filter((other) => isHeaderless(spec, other)).map((other) => option(spec, "columns", other));
  holder.data.columns = named.find((names) => names.length === width) ?? placeholders(width);
}

export function headerPrompts(draft) {
  const groups = new Map();
  for (const site of filesOf(draft).filter(({ holder }) => isHeaderless(draft.spec, holder))) {
    const names = String(option(draft.spec, "columns", site.holder));
    groups.set(names, [...(groups.get(names) ?? []), site]);
  }
  return [...groups.values()].map((sites, i) => {
    const [get, set] = readingOf(draft, sites);
    const width = sites[0].column_count ?? listOf(get("columns")).length;
    const unnamed = String(get("columns")) === String(placeholders(width));
    const rename = (names) => set("columns")(names ?? placeholders(width));
    const names = listBox(unnamed ? [] : get("columns"), rename, { id: `column-names-${i}`, placeholder: "such as age, sex, outcome" });
    const hint = `${listing(sites.map(({ name }) => name))}: no header row. Type the ${width} names in order, with commas between.`;
    return box("notice", field("Column names", names, { settles: ["columns"], hint, wide: true }));
  });
}

/** A file whose header was replaced to rename a column. */
export function renameNote(draft, { holder, name }) {
  if (!holder.data.columns || !skipsHeader(draft.spec, holder)) return null;
  const undo = () =>
    draft.changeData((spec) => {
      const later = listOf(option(spec, "skip_lines", holder)).filter((line, i) => line !== i + 1);
      setReading(spec, [holder], "columns", undefined);
      setReading(spec, [holder], "skip_lines", later.length ? later : undefined);
    });
  return element("p", { className: "hint" }, "Read under other column names. ", button("Undo", undo, "quiet", { ariaLabel: `Undo the renaming at ${name}` }));
}

export function readingPanel(draft) {
  const files = filesOf(draft).filter(({ source }) => source !== "X");
  if (!files.length) return null;
  const one = files.find(({ holder }) => holder === draft.readingScope);
  const chosen = one ? [one] : files;
  const [get, set] = readingOf(draft, chosen);
  const scopes = [[undefined, "All files"], ...files.map(({ holder, name }) => [holder, name])];
  const scope = choice(scopes, one?.holder, (holder) => draft.change(() => (draft.readingScope = holder)));
  const setHeaderless = (on) =>
    draft.changeData((spec) => {
      for (const { holder, column_count: width } of chosen.filter((site) => isHeaderless(spec, site.holder) !== on)) {
        setReading(spec, [holder], "columns", on ? placeholders(width ?? 1) : undefined);
      }
    });
  const headerless = tick("There is no header row", chosen.every(({ holder }) => isHeaderless(draft.spec, holder)), setHeaderless);
  const forms = [...new Set(chosen.map(({ form }) => form).filter(Boolean))];
  return folded(
    "How the files are read",
    fields(files.length > 1 && field("Options for", scope), readingFields(get, set)),
    element("div", { settles: chosen.some(({ holder }) => isHeaderless(draft.spec, holder)) ? [] : ["columns"] }, headerless),
    one && get("columns") && fields(field("This file's column names", listBox(get("columns"), set("columns")), { wide: true })),
    forms.length > 0 && muted(`Read as ${forms.join("; ")}.`),
  );
}

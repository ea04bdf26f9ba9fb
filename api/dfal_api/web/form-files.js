// The form's controls for how files are read, and for files that have no header.

import { button, choice, field, fields, listBox, tick } from "./controls.js";
import { box, element, folded, muted } from "./dom.js";
import { listing } from "./format.js";
import { isHeaderless, isRenamed, setNames, skipLines, skippedByUser } from "./headers.js";
import { readingFields } from "./reading.js";
import { holders, listOf, option, setReading } from "./spec.js";

const placeholders = (width) => Array.from({ length: width }, (_, i) => `column ${i + 1}`);

/** The options that the chosen sites have in common, a way to set them, and a test for those in which they differ. */
export function readingOf(draft, sites) {
  const chosen = sites.map(({ holder }) => holder);
  const own = (key, holder) => (key === "skip_lines" ? skippedByUser(draft, holder) : option(draft.spec, key, holder));
  const differs = (key) => new Set(chosen.map((holder) => JSON.stringify(own(key, holder)))).size > 1;
  const get = (key) => (differs(key) ? undefined : own(key, chosen[0]));
  const set = (key) => (value) =>
    draft.changeData((spec) => {
      if (key === "skip_lines") for (const holder of chosen) skipLines(draft, holder, value);
      else setReading(spec, chosen, key, value);
    });
  return [get, set, differs];
}

export const filesOf = ({ sites }) => sites.filter(({ source }) => source !== "table");

/** So that a file which takes its place is read in the same way. */
export function rememberReading(draft, holder) {
  if (holder.data.table) return;
  const names = isHeaderless(draft, holder) ? option(draft.spec, "columns", holder) : undefined;
  draft.memory.reading = { markers: option(draft.spec, "missing_values", holder), names, hadOwnOptions: hasOwnOptions(draft, holder) };
}

/** These describe one file, and could misread another. */
const hasOwnOptions = (draft, holder) =>
  Boolean(skippedByUser(draft, holder)) || ["separator", "decimal", "encoding", "sheet"].some((key) => holder.data[key] != null);

/** A new file takes the others' markers. If its first line is numbers, it takes the names of one like it, or else placeholders. */
export async function readLikeTheOthers(draft, holder) {
  const { spec, library, memory } = draft;
  const others = holders(spec).filter((other) => other !== holder && !other.data.table);
  setReading(spec, [holder], "missing_values", others.length ? option(spec, "missing_values", others[0]) : memory.reading.markers);
  if (others.length ? others.some((other) => hasOwnOptions(draft, other)) : memory.reading.hadOwnOptions) {
    draft.notes.push(`${holder.name} does not take over what you set under “How the files are read”, such as lines to skip.`);
  }
  await library.read(spec, (text) => draft.wait(text));
  const { lacks_header: lacks, column_count: width } = library.sitesOf(spec).find((site) => site.holder === holder);
  const named = others.filter((other) => isHeaderless(draft, other)).map((other) => option(spec, "columns", other));
  const alike = [...named, memory.reading.names].find((names) => names?.length === width);
  setNames(draft, holder, lacks ? (alike ?? placeholders(width)) : undefined);
}

export function headerPrompts(draft) {
  const groups = new Map();
  for (const site of filesOf(draft).filter(({ holder }) => isHeaderless(draft, holder))) {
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
  if (!isRenamed(draft, holder)) return null;
  const undo = () => draft.changeData(() => setNames(draft, holder, undefined));
  return element("p", { className: "hint" }, "Read under other column names. ", button("Undo", undo, "quiet", { ariaLabel: `Undo the renaming at ${name}` }));
}

export function readingPanel(draft) {
  const files = filesOf(draft).filter(({ source }) => source !== "X");
  if (!files.length) return null;
  const one = files.find(({ holder }) => holder === draft.readingScope);
  const chosen = one ? [one] : files;
  const [get, set, differs] = readingOf(draft, chosen);
  const scopes = [[undefined, "All files"], ...files.map(({ holder, name }) => [holder, name])];
  const scope = choice(scopes, one?.holder, (holder) => draft.change(() => (draft.readingScope = holder)));
  const setHeaderless = (on) =>
    draft.changeData(() => {
      for (const { holder, column_count: width } of chosen.filter((site) => isHeaderless(draft, site.holder) !== on)) {
        setNames(draft, holder, on ? placeholders(width ?? 1) : undefined);
      }
    });
  const headerless = tick("There is no header row", chosen.every(({ holder }) => isHeaderless(draft, holder)), setHeaderless);
  const forms = [...new Set(chosen.map(({ form }) => form).filter(Boolean))];
  return folded(
    "How the files are read",
    fields(files.length > 1 && field("Options for", scope), readingFields(get, set, differs)),
    element("div", { settles: chosen.some(({ holder }) => isHeaderless(draft, holder)) ? [] : ["columns"] }, headerless),
    one && get("columns") && fields(field("This file's column names", listBox(get("columns"), set("columns")), { wide: true })),
    forms.length > 0 && muted(`Read as ${forms.join("; ")}.`),
  );
}

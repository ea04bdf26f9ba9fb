// A file's column names, and the lines that are skipped.
//
// A spec renames a column by giving all the names and skipping the header. The form lists that line first in
// `skip_lines`, and keeps it apart from the lines that the user skips.

import { listOf, option, setReading } from "./spec.js";

const skipped = (spec, holder) => listOf(option(spec, "skip_lines", holder));

const isNamed = (spec, holder) => !holder.data.X && Boolean(option(spec, "columns", holder));

export const isRenamed = ({ spec, memory }, holder) =>
  isNamed(spec, holder) && skipped(spec, holder).includes(1) && !memory.headerless.includes(holder.data.dataset ?? holder.data.path);

export const isHeaderless = (draft, holder) => isNamed(draft.spec, holder) && !isRenamed(draft, holder);

export function skippedByUser(draft, holder) {
  const lines = skipped(draft.spec, holder).slice(isRenamed(draft, holder) ? 1 : 0);
  return lines.length ? lines : undefined;
}

export function skipLines(draft, holder, lines) {
  if (isHeaderless(draft, holder)) markHeaderless(draft, holder, true);
  if (!isRenamed(draft, holder)) return setReading(draft.spec, [holder], "skip_lines", lines);
  let [header] = skipped(draft.spec, holder);
  while (lines?.includes(header)) header++;
  const above = Array.from({ length: header - 1 }, (_, i) => i + 1);
  setReading(draft.spec, [holder], "skip_lines", [...new Set([header, ...above, ...(lines ?? [])])]);
}

/** With `names` the file has no header, and without them it is read under its own. */
export function setNames(draft, holder, names) {
  setReading(draft.spec, [holder], "skip_lines", skippedByUser(draft, holder));
  setReading(draft.spec, [holder], "columns", names);
  markHeaderless(draft, holder, Boolean(names));
}

/** `renaming` is the service's answer: the new `columns`, and all lines above the first row. */
export function takeRenaming(draft, holder, { columns, skip_lines: lines }) {
  const before = skipped(draft.spec, holder);
  if (!isNamed(draft.spec, holder)) {
    const header = lines.findLast((line) => !before.includes(line));
    setReading(draft.spec, [holder], "skip_lines", [...new Set([header, ...lines])]);
  }
  setReading(draft.spec, [holder], "columns", columns);
}

function markHeaderless({ memory }, { data }, isSo) {
  const file = data.dataset ?? data.path;
  memory.headerless = memory.headerless.filter((other) => other !== file).concat(isSo ? [file] : []);
}

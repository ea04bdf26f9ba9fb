// Handing the user a file.

import { element } from "./dom.js";

export function saveAs(name, blob) {
  const href = URL.createObjectURL(blob);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export const fileName = (title, ending) => `${title.toLowerCase().match(/[\p{L}\p{N}]+/gu).join("-")}.${ending}`;

/** An apostrophe stops a spreadsheet from running a name as a formula. Figures stay as they are. */
const inert = (cell) => (/^\s*[=+\-@]/.test(cell) && !/^-([\d\s.,()[\]%e+-]|to)*$/.test(cell) ? `'${cell}` : cell);

const quoted = (cell) => (/[",\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);

export function csvOf(rows) {
  const lines = rows.map((row) => `${row.map(inert).map(quoted).join(",")}\n`);
  return new Blob(lines, { type: "text/csv" });
}

// The controls for how a file is read. `get(key)` gives an option, and `set(key)` a function that sets it.
// `differs(key)` says that the files do not agree on it.

import { choice, field, listBox, numberIfAny, textBox } from "./controls.js";

const AUTOMATIC = [undefined, "Work it out"];
const SEPARATORS = [AUTOMATIC, [",", "Comma"], [";", "Semicolon"], ["\t", "Tab"], ["|", "Vertical bar"], [" ", "Space"]];
const DECIMALS = [AUTOMATIC, [".", "Point, as in 1.5"], [",", "Comma, as in 1,5"]];

const DIFFERENT = "The files differ in this.";

const withNumbers = (set) => (words) => set(words?.map(numberIfAny));

export const markersField = (get, set, differs) =>
  field("Values that mean missing", listBox(get("missing_values"), withNumbers(set("missing_values")), { placeholder: "such as -9, unknown" }), {
    settles: ["missing_values"],
    hint: differs?.("missing_values") ? DIFFERENT : "Empty cells, NA and ? always do.",
  });

export function readingFields(get, set, differs) {
  const option = (key, label, control) => field(label, control(get(key), set(key)), { settles: [key], hint: differs?.(key) && DIFFERENT });
  return [
    option("separator", "Separator", (value, change) => choice(SEPARATORS, value, change)),
    option("decimal", "Decimal mark", (value, change) => choice(DECIMALS, value, change)),
    option("skip_lines", "Lines to skip", (value, change) => listBox(value, withNumbers(change), { placeholder: "such as 2, 305" })),
    option("sheet", "Sheet of a workbook", textBox),
    option("encoding", "Text encoding", (value, change) => textBox(value, change, { placeholder: "such as cp1250" })),
  ];
}

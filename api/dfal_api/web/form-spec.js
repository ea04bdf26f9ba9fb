// The spec as text. What is typed here and what the controls set go into the same spec.

import { button } from "./controls.js";
import { banner, box, element, folded, muted } from "./dom.js";
import { plural } from "./format.js";

const INLINE = ["X", "y", "w"];
const MOST_INLINE = 20;

/** `build` makes the form's contents. A spec that it cannot show is not taken. */
export function specEditor(draft, build) {
  // Long lists of rows, or a model, would bury the rest, so a phrase stands for each.
  const stowed = new Map();
  const stow = (key, value) => {
    const isLong = INLINE.includes(key) && Array.isArray(value) && value.length > MOST_INLINE;
    if (!isLong && !(key === "model" && value === draft.spec.model)) return value;
    const phrase = isLong ? `(list ${stowed.size + 1}: ${plural(value.length, "row")}, kept as they are)` : "(the fitted model, kept as it is)";
    stowed.set(phrase, value);
    return phrase;
  };
  const text = JSON.stringify(draft.spec, stow, 2);

  function onchange({ target: { value: typed } }) {
    const before = draft.spec;
    try {
      const spec = JSON.parse(typed, (_, value) => stowed.get(value) ?? value);
      if (spec?.constructor !== Object) throw new SyntaxError("a spec is an object");
      draft.spec = spec;
      draft.refresh();
      build();
      draft.replace(spec, true);
      draft.read();
    } catch (error) {
      draft.spec = before;
      draft.refresh();
      draft.unusable = { typed, reason: error instanceof SyntaxError ? error.message : "a key holds the wrong kind of value" };
    }
    draft.change(() => {});
  }

  const discard = () => draft.change(() => ([draft.unusable, draft.fault] = []));
  const { unusable } = draft;
  return folded(
    "Edit the spec",
    muted("The spec is all that the service is sent. Keys that have no control, such as constraints, can be added here."),
    element("div", { settles: ["spec"] }, element("textarea", { rows: 16, spellcheck: false, ariaLabel: "Spec", value: unusable?.typed ?? text, onchange })),
    unusable && [banner("warn", `This text cannot be used: ${unusable.reason}. The controls wait until it can.`), box("row", button("Discard this text", discard))],
  );
}

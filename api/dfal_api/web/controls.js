// Controls. Each takes its value and a function to call with a new one; an empty one gives undefined.

import { box, element, muted, span } from "./dom.js";

export const button = (label, onclick, className = "", more = {}) =>
  element("button", { type: "button", className, onclick, ...more }, label);

/** A button that rests while its action runs, and shows a failure in `errors`. */
export function action(label, className, errors, run, more = {}) {
  // A disabled button would lose the keyboard's focus.
  const onclick = async ({ currentTarget: pressed }) => {
    if (pressed.ariaDisabled) return;
    [pressed.ariaDisabled, errors.textContent] = ["true", ""];
    try {
      await run();
    } catch (error) {
      errors.textContent = error.message;
    } finally {
      pressed.ariaDisabled = null;
    }
  };
  return button(label, onclick, className, more);
}

/** `choices` are [value, label] pairs. A value that is not among them is shown all the same. */
export function choice(choices, value, set, more = {}) {
  const all = choices.some(([each]) => each === value) ? choices : [[value, String(value ?? "Choose…")], ...choices];
  return element(
    "select",
    {
      selectedIndex: all.findIndex(([each]) => each === value),
      onchange: ({ target }) => set(all[target.selectedIndex][0]),
      ...more,
    },
    all.map(([, label]) => element("option", {}, label)),
  );
}

export const textBox = (value, set, more = {}) =>
  element("input", {
    type: "text",
    spellcheck: false,
    value: value ?? "",
    onchange: ({ target }) => set(target.value.trim() || undefined),
    ...more,
  });

export const numberBox = (value, set, more = {}) =>
  textBox(value, (text) => set(text && Number(text)), { type: "number", step: "any", ...more });

/** For a list, typed with commas. */
export function listBox(values, set, more = {}) {
  const parse = (text) => text?.split(/[,\t]/).map((word) => word.trim()).filter(Boolean);
  return textBox([values ?? []].flat().join(", "), (text) => set(parse(text)), more);
}

export const numberIfAny = (text) => (String(Number(text)) === text ? Number(text) : text);

export const tickBox = (checked, set, more = {}) =>
  element("input", { type: "checkbox", checked, onchange: ({ target }) => set(target.checked), ...more });

export const tick = (label, checked, set, more = {}) =>
  element("label", { className: "tick", key: label }, tickBox(checked, set, more), span("", label));

/** `settles` names the spec's keys whose errors this control can cure. */
export function field(label, control, { settles = [], hint, wide } = {}) {
  control.id ||= `field-${label.toLowerCase().replace(/\W+/g, "-")}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return element(
    "div",
    { className: wide ? "field whole" : "field", key: control.id, settles, caption: label },
    element("label", { htmlFor: control.id }, label),
    control,
    hint && element("p", { className: "hint", id: `${control.id}-hint` }, hint),
  );
}

export const group = (legend, settles, ...children) =>
  element(
    "fieldset",
    { className: "field whole", key: legend, settles, caption: legend },
    element("legend", {}, legend),
    ...children,
  );

export const fields = (...children) => box("fields", ...children);

export function dropZone(title, hint, multiple, take) {
  const onchange = ({ target }) => {
    take([...target.files]);
    target.value = "";
  };
  const ondrop = (event) => {
    event.preventDefault();
    event.currentTarget.classList.toggle("over", event.type === "dragover");
    if (event.type === "drop") take([...event.dataTransfer.files]);
  };
  return element(
    "label",
    { className: "drop", ondrop, ondragover: ondrop, ondragleave: ondrop },
    element("input", { type: "file", className: "unseen", multiple, onchange }),
    element("strong", {}, title),
    muted(hint),
  );
}

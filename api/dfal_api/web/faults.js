// From an error to the controls that can settle it. An error is {message, options}: the spec's keys that it names.

const places = (root) => [...root.querySelectorAll("*")].filter((node) => node.settles?.length);

/** The parts of the form that an error is about, the likeliest first. */
function placesOf(root, { message, options = [] }) {
  const all = places(root);
  const general = all.filter(({ column }) => column === undefined);
  const named = all.filter(({ column }) => column !== undefined && message.includes(`column '${column}'`));
  const settling = (nodes, key) => nodes.filter(({ settles }) => settles.includes(key));
  const byKey = (key) => (settling(named, key).length ? settling(named, key) : settling(general, key));
  // Some errors name no key: a policy's name a column, and those of a spec's own values start with their path.
  const path = message.match(/^([\w.[\]]+):/)?.[1] ?? "";
  const guesses = [options.flatMap(byKey), settling(named, "exclude"), [path, ...path.split(/\W+/).reverse()].flatMap(byKey).slice(0, 1)];
  return [...new Set(guesses.find((found) => found.length))];
}

/** The message, with each key that has a control called by that control's label. */
export function inPlainWords(root, { message, options = [] }) {
  const all = places(root);
  let text = message.replace(/list it under 'categorical' or 'exclude'/, "treat it as a category or untick it");
  text = text.replace(/list it under 'exclude'/, "untick it").replace(/^'reference': /, "");
  for (const key of options) {
    const caption = all.find((node) => node.caption && node.settles[0] === key)?.caption;
    const written = key.includes(".") ? key.replaceAll(".", "\\.") : `(?<!column |node |target )'${key}'`;
    if (caption) text = text.replace(new RegExp(written, "g"), () => `“${caption}”`);
  }
  return text;
}

/** The spec has one key for the folds, and the form has two controls. Gives the error with advice for the right one. */
export function withAdviceOnFolds(fault, hasCount) {
  const choose = (way) => `set “Choose its weight” to “${way}”`;
  let message = fault.message
    .replaceAll("set cross_validation.folds to sites", choose("By leaving one site out"))
    .replaceAll("set cross_validation.folds to a number", choose("By cross-validation"))
    .replaceAll("fit one penalty weight", choose("Fixed"));
  if (!hasCount) message = message.replace(/set cross_validation\.folds to (\d+( or fewer)?)/g, `${choose("By cross-validation")}, with $1 folds`);
  if (message === fault.message) return fault;
  const others = (fault.options ?? []).filter((key) => key !== "cross_validation.folds" || message.includes(key));
  return { ...fault, message, options: ["tuning", ...others] };
}

/** Mark the controls, and unfold whatever hides them. Gives the first one's place. */
export function pointAt(root, fault) {
  const found = fault ? placesOf(root, fault) : [];
  for (const place of root.querySelectorAll("[data-faulty]")) mark(place, false);
  for (const place of found) {
    mark(place, true);
    for (let node = place; (node = node.parentNode.closest("details")); ) node.open = true;
  }
  return found[0];
}

export const controlIn = (place) => place.querySelector("input:enabled, select:enabled, textarea, button");

function mark(place, faulty) {
  place.toggleAttribute("data-faulty", faulty);
  if (controlIn(place)) controlIn(place).ariaInvalid = faulty ? "true" : null;
}

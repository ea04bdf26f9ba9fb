// Building the page. Text always becomes a text node, so a name can never become markup.

const propertiesOf = new WeakMap();

/** A property with a hyphen in its name is set as an attribute. */
export function element(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  fill(node, ...children);
  assign(node, properties);
  return node;
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false && child !== ""));
}

/** As `fill`, but what is there already stays in place, with its focus and half-typed text. */
export function patch(node, ...children) {
  merge(node, element("div", {}, ...children));
}

function assign(node, properties) {
  const before = propertiesOf.get(node) ?? {};
  const typing = node === document.activeElement && node.tagName !== "SELECT";
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) node.setAttribute(name, value);
    else if (!(name === "value" && typing && value === before.value)) node[name] = value;
  }
  propertiesOf.set(node, properties);
}

const likeness = (node) =>
  [node.nodeName, node.key, node.id, node.className, Object.keys(propertiesOf.get(node) ?? {})].join("\n");

function merge(parent, model) {
  const spare = new Map();
  for (const old of parent.childNodes) spare.set(likeness(old), [...(spare.get(likeness(old)) ?? []), old]);
  const wanted = [...model.childNodes].map((fresh) => {
    const old = spare.get(likeness(fresh))?.shift();
    if (!old) return fresh;
    if (old instanceof Text) return old.data === fresh.data ? old : fresh;
    merge(old, fresh);
    assign(old, propertiesOf.get(fresh));
    return old;
  });
  const kept = new Set(wanted);
  for (const old of [...parent.childNodes]) if (!kept.has(old)) old.remove();
  wanted.forEach((node, i) => parent.childNodes[i] === node || parent.insertBefore(node, parent.childNodes[i] ?? null));
}

export const box = (className, ...children) => element("div", { className }, ...children);

export const span = (className, ...children) => element("span", { className }, ...children);

export const muted = (...children) => element("p", { className: "muted" }, ...children);

export const banner = (tone, ...children) =>
  element("p", { className: `banner ${tone}`, role: tone === "bad" ? "alert" : "status" }, ...children);

export const card = (title, ...children) =>
  element("section", { className: "card stack", key: title, ariaLabel: title }, element("h2", {}, title), ...children);

export const folded = (title, ...children) =>
  element("details", { key: title }, element("summary", {}, title), box("stack", ...children));

export const facts = (className, pairs) =>
  element(
    "dl",
    { className },
    pairs.map(([label, value]) => box("", element("dt", {}, label), element("dd", {}, value))),
  );

/** `columns` are [heading, class] pairs. A row is a list of cells, and may have a `key`. */
export function table(columns, rows) {
  const cells = (tag, contents) => contents.map((cell, i) => element(tag, { className: columns[i][1] ?? "" }, cell));
  const head = element("thead", {}, element("tr", {}, cells("th", columns.map(([heading]) => heading))));
  const body = element("tbody", {}, rows.map((row) => element("tr", { key: row.key }, cells("td", row))));
  return box("scroll", element("table", {}, head, body));
}

export const keyed = (key, row) => Object.assign(row, { key });

export const unseen = (text) => span("unseen", text);

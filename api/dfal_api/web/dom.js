// Building the page. Text always becomes a text node, so a name can never become markup.

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  fill(node, ...children);
  return node;
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat().filter((child) => child != null && child !== false));
}

export const box = (className, ...children) => element("div", { className }, ...children);

export const muted = (text) => element("p", { className: "muted" }, text);

export const banner = (tone, text = "") =>
  element("p", { className: `banner ${tone}`, role: tone === "bad" ? "alert" : "status" }, text);

export const card = (title, ...children) =>
  element("section", { className: "card" }, element("h2", {}, title), ...children);

let fieldCount = 0;

export function field(label, control) {
  control.id = `field-${++fieldCount}`;
  return box("field", element("label", { htmlFor: control.id }, label), control);
}

/** Fill a `select` from [value, label] pairs, keeping its choice if that is still on offer. */
export function offer(select, choices, fallback = choices[0]?.[0]) {
  const before = select.selectedOptions[0]?.value;
  fill(select, choices.map(([value, label]) => element("option", { value }, label)));
  select.value = choices.some(([value]) => value === before) ? before : fallback;
  return select;
}

/** A button that is off while its action runs, and shows a failure in `errors`. */
export function action(label, className, errors, run) {
  const button = element("button", { type: "button", className }, label);
  button.onclick = async () => {
    button.disabled = true;
    errors.textContent = "";
    try {
      await run();
    } catch (error) {
      errors.textContent = error.message;
    } finally {
      button.disabled = false;
    }
  };
  return button;
}

/** `columns` are [heading, class] pairs. */
export function table(columns, rows) {
  const cells = (tag, contents) =>
    contents.map((content, i) => element(tag, { className: columns[i][1] ?? "" }, content));
  return element(
    "table",
    {},
    element("thead", {}, element("tr", {}, cells("th", columns.map(([heading]) => heading)))),
    element("tbody", {}, rows.map((row) => element("tr", {}, cells("td", row)))),
  );
}

export function badge(job) {
  const tones = { queued: "idle", running: "busy", converged: "good", cancelled: "idle", failed: "bad" };
  const word = job.state === "finished" ? job.status : job.state;
  const text = word.replace(/^(max_rounds|time_limit|stalled)$/, "not converged").replace("_", " ");
  return element("span", { className: `badge ${tones[word] ?? "warn"}` }, text);
}

export function number(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  const extreme = size > 0 && (size < 1e-3 || size >= 1e7);
  return extreme ? value.toExponential(digits - 1) : String(Number(value.toPrecision(digits)));
}

export const count = (value) => value?.toLocaleString("en") ?? "–";

export function bytes(value) {
  if (value == null) return "–";
  const power = Math.min(4, Math.floor(Math.log10(Math.max(value, 1)) / 3));
  return `${number(value / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export const moment = (text) =>
  new Date(text).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

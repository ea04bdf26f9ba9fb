// Reading and writing single keys of a spec, so that whatever else it holds stays as it is.

const SOURCES = ["dataset", "table", "path", "X"];
export const READING = ["columns", "missing_values", "separator", "decimal", "encoding", "sheet", "skip_lines", "match_case"];

export const blankSpec = () => ({
  data: {},
  nodes: [],
  loss: { type: "squared" },
  penalties: [{ type: "l1", weight: 1 }],
  standardize: true,
  cross_validation: { folds: 5 },
});

export const kindOf = (spec) => spec.kind ?? "fit";

export const listOf = (value) => [value ?? []].flat();

/** `path` is dotted, as `solver.tolerance`. */
export const at = (object, path) => path.split(".").reduce((part, key) => part?.[key], object) ?? undefined;

/** Undefined takes the key out. */
export function put(object, path, value) {
  const [key, ...rest] = path.split(".");
  if (rest.length) {
    if (value !== undefined || object[key]) put((object[key] ??= {}), rest.join("."), value);
  } else if (value === undefined) delete object[key];
  else object[key] = value;
}

export const sourceOf = (data) => SOURCES.find((key) => data?.[key] != null);

/** The parts of the spec that name rows: its nodes, or else its one table. */
export const holders = (spec) => (sourceOf(spec.data) ? [spec] : (spec.nodes ?? []).filter(({ data }) => sourceOf(data)));

/** An option of `data` as it holds for one of the holders, or else for the first. */
export const option = (spec, key, holder = holders(spec)[0]) => holder?.data[key] ?? spec.data?.[key] ?? undefined;

export function setForAll(spec, key, value) {
  for (const { data } of spec.nodes ?? []) delete data?.[key];
  put(spec, `data.${key}`, Array.isArray(value) && !value.length && key !== "features" ? undefined : value);
}

/** Those of these options of `data` that are set. */
export const optionsOf = (spec, keys) => Object.fromEntries(keys.map((key) => [key, option(spec, key)]).filter(([, value]) => value !== undefined));

/** Each derived column's name and expression. A spec may map them, or list them as NAME=EXPRESSION. */
export function derivationsOf(spec) {
  const given = option(spec, "derive") ?? [];
  const split = (line) => line.match(/^\s*`?(.*?)`?\s*=(?!=)(.*)$/s)?.slice(1) ?? ["", line];
  const pairs = given.constructor === Object ? Object.entries(given) : listOf(given).map(split);
  return pairs.map(([name, text]) => [name, text.trim()]);
}

/** How a file is read is said at its own node, because a site's table refuses such options. */
export function setReading(spec, chosen, key, value) {
  const shared = spec.data?.[key];
  if (shared != null && !sourceOf(spec.data)) {
    for (const { data } of holders(spec)) if (!data.table) data[key] ??= shared;
    delete spec.data[key];
  }
  for (const { data } of chosen) put(data, key, value);
}

/** With a `split`, the one table sits in the top-level `data`. Without, it is a node called `name`. */
export function setSplit(spec, split, name) {
  if (split) {
    spec.data = { ...spec.data, ...holders(spec)[0].data, split };
    delete spec.nodes;
  } else if (sourceOf(spec.data)) {
    const own = [...SOURCES, "y", "w", ...READING].filter((key) => key in spec.data && key !== "match_case");
    spec.nodes = [{ name, data: Object.fromEntries(own.map((key) => [key, spec.data[key]])) }];
    for (const key of [...own, "split"]) delete spec.data[key];
  }
}

export function addNode(spec, name, node) {
  setSplit(spec, undefined, "data");
  spec.nodes ??= [];
  let free = name;
  for (let copy = 2; spec.nodes.some((other) => other.name === free); copy++) free = `${name} ${copy}`;
  spec.nodes.push({ name: free, ...node });
}

export function removeHolder(spec, holder) {
  setSplit(spec, undefined, "data");
  spec.nodes = holder === spec ? [] : spec.nodes.filter((node) => node !== holder);
}

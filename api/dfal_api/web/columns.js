// The sites' columns taken together, and the part that each plays in a spec.

import { sum } from "./format.js";
import { at, derivationsOf, kindOf, listOf, option, put, setForAll } from "./spec.js";

export const DATA_ROLES = { target: "outcome", event: "event", entry: "entry", exposure: "exposure", offset: "offset", weights: "row weights" };
export const ROLES = { ...DATA_ROLES, by: "grouping", "data.split.by": "site", "cross_validation.by": "fold" };
/** The keys of `data` that say which columns are predictors, and how. */
export const USES = ["features", "exclude", "categorical", "numeric", "reference"];

export function putRole(spec, key, name) {
  if (key in DATA_ROLES) setForAll(spec, key, name);
  else put(spec, name === undefined && key === "data.split.by" ? "data.split" : key, name);
}

export const fold = (name) => String(name).normalize("NFKC").trim().replace(/\s+/g, " ").toLowerCase();

export const sameLevel = (a, b) => fold(a) === fold(b) || (fold(a) !== "" && Number(a) === Number(b));

const ascending = (a, b) => Number(a) - Number(b) || (fold(a) < fold(b) ? -1 : 1);

/** `copies` maps each site that has the column to what it holds there. */
function merged(copies) {
  const all = [...copies.values()];
  const filled = all.filter(({ distinct }) => distinct !== 0);
  const levels = filled.every((copy) => copy.levels) && filled.flatMap((copy) => copy.levels);
  const numeric = filled.some((copy) => copy.numeric) || !filled.length;
  const stored = all.some((copy) => copy.stored_category);
  return {
    name: all[0].name,
    copies,
    numeric,
    empty: !filled.length,
    category: !numeric && filled.every((copy) => copy.category),
    stored,
    levels: levels ? levels.filter((level, i) => levels.findIndex((other) => sameLevel(level, other)) === i).sort(stored ? () => 0 : ascending) : undefined,
    missing: all.every((copy) => copy.missing != null) ? sum(all.map((copy) => copy.missing)) : undefined,
    identifier: all.find((copy) => copy.identifier)?.identifier,
    expression: all[0].expression,
  };
}

export const isUsable = (column) => !column.identifier && !column.empty && (column.numeric || column.category);

// The arrow keys pass over a list's columns one by one, and each must come out of that as it went in.
const beforeRoles = new WeakMap();

export class Columns {
  #spec;
  #formula;
  #byName = new Map();

  /** `formula` is what the service has read in the spec's formula, if it has one. */
  constructor(spec, sites, formula) {
    this.#spec = spec;
    this.#formula = option(spec, "formula") ? formula : undefined;
    this.sites = sites.filter(({ columns }) => columns.length);
    const byKey = new Map();
    const add = (site, copy) => byKey.set(copy.key, (byKey.get(copy.key) ?? new Map()).set(site, copy));
    for (const site of this.sites) for (const copy of site.columns) add(site, copy);
    for (const [name, expression] of derivationsOf(spec)) {
      if (name && !byKey.has(fold(name))) for (const site of this.sites) add(site, { name, key: fold(name), numeric: true, expression });
    }
    this.all = [...byKey.values()].map(merged);
    for (const column of this.all) this.#byName.set(fold(column.name), column);
    for (const column of this.all) this.#byName.set(column.name, column);
  }

  find(name) {
    return name == null ? undefined : (this.#byName.get(name) ?? this.#byName.get(fold(name)));
  }

  /** The same for all spellings of a column's name. */
  spelled = (name) => this.find(name)?.name ?? name;

  listed = (key, holder) => listOf(option(this.#spec, key, holder)).map(this.spelled);

  /** A file's own categories need no listing. */
  categories() {
    const numbers = this.listed("numeric");
    const stored = this.features().filter((name) => this.find(name)?.stored && !numbers.includes(name));
    return [...new Set([...this.listed("categorical"), ...stored])];
  }

  setKind(name, isCategory) {
    const without = (names) => names.filter((other) => other !== name);
    const [categories, numbers] = [without(this.categories()), without(this.listed("numeric"))];
    if (this.find(name)?.stored) setForAll(this.#spec, "numeric", isCategory ? numbers : [...numbers, name]);
    this.setCategories(isCategory ? [...categories, name] : categories);
  }

  get hasFeatures() {
    return ["fit", "describe"].includes(kindOf(this.#spec));
  }

  /** Whether the predictors are chosen one by one, and not by a formula. */
  get areTicked() {
    return this.hasFeatures && !option(this.#spec, "formula");
  }

  isFromFormula = (key) => this.#formula?.roles[key] !== undefined;

  /** The column, or the formula's expression, that has one of the `ROLES`. */
  inRole(key, holder) {
    const own = key in DATA_ROLES ? option(this.#spec, key, holder) : at(this.#spec, key);
    return this.spelled(this.#formula?.roles[key] ?? own);
  }

  /** Each column that is no feature, with its role in words. */
  roles(holder) {
    const keys = Object.keys(ROLES).filter((key) => !this.isFromFormula(key) || this.find(this.inRole(key)));
    const named = keys.map((key) => [this.inRole(key, holder), ROLES[key]]).filter(([name]) => name != null);
    const strata = [...this.listed("strata", holder), ...(this.#formula?.strata ?? []).filter((name) => this.find(name))];
    return new Map([...strata.map((name) => [this.spelled(name), "strata"]), ...named]);
  }

  features(holder) {
    const [roles, excluded] = [this.roles(holder), this.listed("exclude", holder)];
    return this.#candidates(holder).filter((name) => !roles.has(name) && !excluded.includes(name));
  }

  /** The columns that have a role, and the predictors. */
  inUse = (holder) => [...this.roles(holder).keys(), ...this.features(holder)];

  #candidates(holder) {
    if (!this.hasFeatures) return [];
    if (!this.areTicked) return (this.#formula?.columns ?? []).map(this.spelled);
    return option(this.#spec, "features", holder) ? this.listed("features", holder) : this.all.map(({ name }) => name);
  }

  /** The columns in use that some sites lack, each with those sites. The rarest gaps come first, then the first site's names. */
  mismatches() {
    const lacking = new Map();
    for (const site of this.sites) {
      for (const name of this.inUse(site.holder)) {
        if (!this.find(name)?.copies.has(site)) lacking.set(name, [...(lacking.get(name) ?? []), site]);
      }
    }
    const place = (name) => this.all.indexOf(this.find(name));
    return [...lacking].sort(([one, a], [other, b]) => a.length - b.length || place(one) - place(other));
  }

  /** Text that comes into use is a category, and what goes out of use is one no longer. */
  setFeatures(names) {
    const roles = this.roles();
    const wanted = new Set((this.areTicked ? names : this.features()).filter((name) => !roles.has(name)));
    const features = [...new Set([...this.all.map(({ name }) => name), ...wanted])].filter((name) => wanted.has(name));
    const before = new Set(this.listed("categorical"));
    setForAll(this.#spec, "features", this.areTicked && this.all.length ? features : undefined);
    if (this.areTicked) setForAll(this.#spec, "exclude", undefined);
    const numbers = this.listed("numeric").filter((name) => wanted.has(name) || roles.has(name));
    setForAll(this.#spec, "numeric", numbers);
    this.setCategories(features.filter((name) => before.has(name) || (this.find(name)?.numeric === false && !numbers.includes(name))));
  }

  setCategories(names) {
    setForAll(this.#spec, "categorical", names);
    this.#setReferences(this.references().filter(([name]) => names.includes(name)));
  }

  references() {
    return Object.entries(option(this.#spec, "reference") ?? {}).map(([name, level]) => [this.spelled(name), level]);
  }

  setReference(name, level) {
    this.#setReferences([...this.references().filter(([other]) => other !== name), [name, level]]);
  }

  #setReferences(pairs) {
    const given = pairs.filter(([, level]) => level !== undefined);
    setForAll(this.#spec, "reference", given.length ? Object.fromEntries(given) : undefined);
  }

  /** For each predictor, how it is used. */
  uses() {
    const categories = new Set(this.listed("categorical"));
    const numbers = new Set(this.listed("numeric"));
    const references = new Map(this.references());
    const useOf = (name) => ({ category: categories.has(name), numeric: numbers.has(name), level: references.get(name) });
    return new Map(this.features().map((name) => [name, useOf(name)]));
  }

  /** Make these the predictors, from [name, use] pairs as `uses` gives them. */
  setUses(pairs) {
    const uses = [...new Map(pairs)];
    const having = (key) => uses.filter(([, use]) => use[key]).map(([name]) => name);
    const ofRoles = this.listed("numeric").filter((name) => this.roles().has(name));
    setForAll(this.#spec, "numeric", [...new Set([...ofRoles, ...having("numeric")])]);
    setForAll(this.#spec, "categorical", having("category"));
    this.#setReferences(uses.map(([name, { level }]) => [name, level]));
    this.setFeatures(uses.map(([name]) => name));
  }

  /** Run a change of roles. A column that it frees goes back to what it was, or else becomes a feature. */
  reassign(change) {
    const earlier = beforeRoles.get(this.#spec) ?? new Map();
    beforeRoles.set(this.#spec, earlier);
    const uses = this.uses();
    const before = this.roles();
    change();
    if (!this.all.length) return;
    const after = this.roles();
    for (const name of after.keys()) if (!before.has(name)) earlier.set(name, uses.get(name));
    const freed = [...before.keys()].filter((name) => !after.has(name) && this.find(name));
    const earlierUse = (name) => (earlier.has(name) ? earlier.get(name) : isUsable(this.find(name)) && {});
    this.setUses([...uses, ...freed.map((name) => [name, earlierUse(name)]).filter(([, use]) => use)]);
  }

  setRole(key, name) {
    this.reassign(() => putRole(this.#spec, key, name));
  }
}

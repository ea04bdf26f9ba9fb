// What the service can tell about the rows that a spec names. Each answer is asked for once.

import { ask, json } from "./api.js";
import { fold } from "./columns.js";
import { at, holders, option, optionsOf, READING, sourceOf } from "./spec.js";

const sameLabels = (wanted = {}, offered) => Object.entries(wanted).every(([label, value]) => offered[label] === value);
const DELETED = { message: "Its upload has been deleted. Choose the file again, or remove the site.", options: ["dataset"] };
const NO_EXPRESSIONS = { errors: {} };

export class Library {
  uploads = [];
  /** The sites with a policy, once they have answered. */
  offers;
  offersProblem;
  #previews = new Map();
  #latest = new WeakMap();
  #proofreadings = new Map();
  #lastProofreading = NO_EXPRESSIONS;
  #listing;
  #signal;

  constructor(signal) {
    this.#signal = signal;
  }

  async listUploads(patient = true) {
    this.uploads = (await json("datasets", { signal: this.#signal, patient })).datasets;
  }

  forgetTables() {
    this.#listing = undefined;
    this.offers = undefined;
    this.offersProblem = undefined;
  }

  listTables() {
    return (this.#listing ??= json("tables", { signal: this.#signal }).then(
      ({ sites }) => (this.offers = sites),
      (error) => ([this.offers, this.offersProblem] = [[], error.message]),
    ));
  }

  /** One file at a time, since the service does little heavy work at once. */
  async read(spec, onWait) {
    for (const holder of holders(spec)) {
      if (holder.data.table && !this.offers) {
        onWait("Asking the sites for their tables…");
        await this.listTables();
      }
      const request = previewRequest(spec, holder);
      const key = JSON.stringify(request);
      if (!request || this.#previews.has(key) || this.#isDeleted(holder)) continue;
      onWait(`Reading ${holder === spec ? "the file" : holder.name}…`);
      const preview = ask("datasets/preview", request, this.#signal);
      this.#previews.set(key, await preview.catch(({ message, options }) => ({ fault: { message, options } })));
    }
    await this.proofread(spec);
  }

  /** The mistakes in the spec's expressions, with these `changes`. If the service cannot tell now, a job will. */
  async proofread(spec, changes) {
    const request = this.#expressionsOf(spec, changes);
    if (!request) return NO_EXPRESSIONS;
    const key = JSON.stringify(request);
    const answer = this.#proofreadings.get(key) ?? (await ask("expressions", request, this.#signal).catch(() => undefined));
    this.#proofreadings.set(key, answer);
    return answer ?? NO_EXPRESSIONS;
  }

  /** Its `errors`, and the parts of its `formula`. Until the service has answered, they are the last ones. */
  proofreadingOf(spec) {
    const request = this.#expressionsOf(spec);
    this.#lastProofreading = request ? (this.#proofreadings.get(JSON.stringify(request)) ?? this.#lastProofreading) : NO_EXPRESSIONS;
    return this.#lastProofreading;
  }

  #expressionsOf(spec, changes) {
    const texts = { ...optionsOf(spec, ["where", "derive", "formula"]), ...changes };
    if (!Object.values(texts).some(Boolean)) return undefined;
    const sites = this.sitesOf(spec);
    const ofModel = at(spec, "model.encoding.schema.derive")?.map(([name]) => name) ?? [];
    const names = sites.flatMap(({ columns }) => columns.map(({ name }) => name));
    const areKnown = sites.length > 0 && sites.every(({ columns }) => columns.length);
    return { ...texts, columns: areKnown ? [...new Set([...names, ...ofModel])] : [] };
  }

  #isDeleted({ data }) {
    return data.dataset != null && !this.uploads.some(({ id }) => id === data.dataset);
  }

  forgetFaults() {
    for (const [key, { fault }] of this.#previews) if (fault) this.#previews.delete(key);
  }

  /** For each holder: its `name`, `holder` and `source`, and where known `rows`, `columns` or a `fault`. */
  sitesOf(spec) {
    return holders(spec).map((holder) => {
      const source = sourceOf(holder.data);
      const seen = source === "table" ? this.#table(holder) : this.#preview(spec, holder);
      if (seen) this.#latest.set(holder, seen);
      const file = this.uploads.find(({ id }) => id === holder.data.dataset)?.name;
      const origin = { dataset: file ?? "a deleted upload", table: `table ${holder.data.table}`, path: holder.data.path, X: "rows in the spec" }[source];
      // While a file is read again, the form goes on showing what it held.
      return { columns: [], ...this.#latest.get(holder), name: holder === spec ? origin : holder.name, holder, source, origin };
    });
  }

  #preview(spec, holder) {
    return this.#isDeleted(holder) ? { fault: DELETED } : this.#previews.get(JSON.stringify(previewRequest(spec, holder)));
  }

  #table({ data, placement }) {
    if (!this.offers) return undefined;
    const offers = this.offers.filter((site) => sameLabels(placement, site.placement));
    const tables = offers.flatMap(({ tables, limits }) => tables.map((table) => ({ ...table, limits })));
    const found = tables.find(({ name }) => name === data.table);
    if (!found || found.problem) return { fault: { message: found?.problem ?? "No running site offers this table." } };
    const columns = found.columns.map(({ name, numeric, identifier }) => ({
      name, key: fold(name), numeric, category: !numeric, identifier: identifier && "its name suggests it",
    }));
    return { columns, column_count: columns.length, limits: found.limits };
  }
}

export function previewRequest(spec, holder) {
  const { dataset, X, y } = holder.data;
  if (dataset == null && X == null) return undefined;
  return { dataset, X, y, ...Object.fromEntries(READING.map((key) => [key, option(spec, key, holder)])) };
}

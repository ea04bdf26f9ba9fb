// What the service can tell about the rows that a spec names. Each answer is asked for once.

import { json, post } from "./api.js";
import { fold } from "./columns.js";
import { holders, option, READING, sourceOf } from "./spec.js";

const sameLabels = (wanted = {}, offered) => Object.entries(wanted).every(([label, value]) => offered[label] === value);

export class Library {
  uploads = [];
  /** The sites with a policy, once they have answered. */
  offers;
  offersProblem;
  #previews = new Map();
  #latest = new WeakMap();
  #listing;

  async listUploads() {
    this.uploads = (await json("datasets")).datasets;
  }

  listTables() {
    return (this.#listing ??= json("tables").then(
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
      if (!request || this.#previews.has(key)) continue;
      onWait(`Reading ${holder === spec ? "the file" : holder.name}…`);
      this.#previews.set(key, await post("datasets/preview", request).catch(({ message, options }) => ({ fault: { message, options } })));
    }
  }

  forgetFaults() {
    for (const [key, { fault }] of this.#previews) if (fault) this.#previews.delete(key);
  }

  /** For each holder: its `name`, `holder` and `source`, and where known `rows`, `columns` or a `fault`. */
  sitesOf(spec) {
    return holders(spec).map((holder) => {
      const source = sourceOf(holder.data);
      const seen = source === "table" ? this.#table(holder) : this.#previews.get(JSON.stringify(previewRequest(spec, holder)));
      if (seen) this.#latest.set(holder, seen);
      const file = this.uploads.find(({ id }) => id === holder.data.dataset)?.name;
      const origin = { dataset: file ?? "an upload", table: `table ${holder.data.table}`, path: holder.data.path, X: "rows in the spec" }[source];
      // While a file is read again, the form goes on showing what it held.
      return { columns: [], ...this.#latest.get(holder), name: holder === spec ? origin : holder.name, holder, source, origin };
    });
  }

  #table({ data, placement }) {
    if (!this.offers) return undefined;
    const tables = this.offers.filter((site) => sameLabels(placement, site.placement)).flatMap((site) => site.tables);
    const found = tables.find(({ name }) => name === data.table);
    if (!found || found.problem) return { fault: { message: found?.problem ?? "No running site offers this table." } };
    const columns = found.columns.map(({ name, numeric, identifier }) => ({
      name, key: fold(name), numeric, category: !numeric, identifier: identifier && "its name suggests it",
    }));
    return { columns, column_count: columns.length };
  }
}

export function previewRequest(spec, holder) {
  const { dataset, X, y } = holder.data;
  if (dataset == null && X == null) return undefined;
  return { dataset, X, y, ...Object.fromEntries(READING.map((key) => [key, option(spec, key, holder)])) };
}

// The files that were copied to the service.

import { json, request } from "./api.js";
import { action } from "./controls.js";
import { banner, box, element, fill, keyed, muted, patch, table, unseen } from "./dom.js";
import { bytes, count, moment, plural } from "./format.js";

const COLUMNS = [["File"], ["Size", "number"], ["Jobs", "number"], ["Last used", "number wide"], [unseen("Delete"), "number"]];

export async function showUploads(main, signal) {
  const [errors, list] = [banner("bad"), box("card")];
  const about = muted("Everyone who uses this service can use these files. Deleting one keeps the results that came from it.");
  fill(main, box("", element("h1", {}, "Uploads"), about), errors, list);

  async function refresh() {
    const { datasets } = await json("datasets", { signal });
    patch(list, datasets.length ? table(COLUMNS, datasets.map(row)) : box("empty", element("h2", {}, "No uploads")));
  }

  async function remove({ id, name, jobs }) {
    const cost = jobs ? ` ${plural(jobs, "job")} cannot be rerun until it is uploaded again.` : "";
    if (!confirm(`Delete ${name}?${cost}`)) return;
    await request(`datasets/${id}`, { method: "DELETE" });
    await refresh();
    main.focus();
  }

  const row = (file) =>
    keyed(file.id, [
      file.name,
      bytes(file.bytes),
      count(file.jobs),
      moment(file.last_used),
      action("Delete", "quiet danger", errors, () => remove(file), { ariaLabel: `Delete ${file.name}` }),
    ]);

  await refresh();
}

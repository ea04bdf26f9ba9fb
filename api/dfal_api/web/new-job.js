// A new job, from uploaded files or from an example.

import { json, request, submit, upload } from "./api.js";
import { action, banner, box, bytes, card, element, fill, muted, table } from "./dom.js";
import { ModelForm } from "./model-form.js";

async function start(specText) {
  location.hash = `#/jobs/${(await submit(specText)).id}`;
}

export function showNewJob(main, about) {
  fill(main, element("h1", {}, "New job"), ownFiles(about), exampleChoice(about.examples));
}

function ownFiles(about) {
  const sites = [];
  const [uploadErrors, errors] = [banner("bad"), banner("bad")];
  const [status, list, form] = [banner("busy"), box("stack"), new ModelForm(about)];
  const fit = action("Fit the model", "primary", errors, () => start(form.specText()));
  const model = card("Model", box("stack", form.node, errors, box("row", fit)));

  function refresh() {
    const rows = sites.map((site) => {
      const onclick = () => {
        sites.splice(sites.indexOf(site), 1);
        refresh();
      };
      const remove = element("button", { className: "quiet", onclick }, "Remove");
      return [site.name, String(site.columns.length || "–"), bytes(site.bytes), remove];
    });
    const columns = [["Site"], ["Columns", "number"], ["Size", "number wide"], ["", "number"]];
    fill(list, sites.length > 0 && table(columns, rows));
    model.hidden = !sites.length;
    if (sites.length) form.setSites(sites);
  }

  async function add(files) {
    const faults = [];
    for (const file of files) {
      status.textContent = `Reading ${file.name}…`;
      try {
        const dataset = await upload(file);
        const { columns } = await json(`datasets/${dataset.id}/columns`);
        if (!sites.some((site) => site.id === dataset.id)) {
          sites.push({ ...dataset, name: freeName(file.name, sites), columns });
        }
      } catch (error) {
        faults.push(`${file.name}: ${error.message}`);
      }
    }
    status.textContent = "";
    uploadErrors.textContent = faults.join(" ");
    refresh();
  }

  refresh();
  return box("stack", card("Your files", box("stack", dropZone(add), status, uploadErrors, list)), model);
}

function freeName(fileName, sites) {
  const stem = fileName.replace(/(?<=.)\.\w+(\.gz|\.bz2|\.xz)?$/, "");
  let name = stem;
  for (let copy = 2; sites.some((site) => site.name === name); copy++) name = `${stem} ${copy}`;
  return name;
}

function dropZone(add) {
  const input = element("input", { type: "file", multiple: true });
  input.onchange = () => {
    add([...input.files]);
    input.value = "";
  };
  const zone = element(
    "label",
    { className: "drop" },
    input,
    element("strong", {}, "Choose or drop one file for each site"),
    muted("CSV and other delimited text, xlsx, Parquet, LIBSVM or npz. They are copied to the service."),
  );
  zone.ondragover = zone.ondragleave = zone.ondrop = (event) => {
    event.preventDefault();
    zone.classList.toggle("over", event.type === "dragover");
    if (event.type === "drop") add([...event.dataTransfer.files]);
  };
  return zone;
}

function exampleChoice(examples) {
  const errors = banner("bad");
  const buttons = Object.entries(examples).map(([name, description]) => {
    const label = [element("strong", {}, name), element("span", { className: "muted" }, description)];
    return action(label, "", errors, async () => start(await (await request(`examples/${name}`)).blob()));
  });
  return card("Or run an example", box("stack", box("examples", buttons), errors));
}

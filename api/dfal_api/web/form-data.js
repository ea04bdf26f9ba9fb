// The form's first step: which tables and files the rows come from.

import { json, submit, upload } from "./api.js";
import { aboutChoices } from "./choices.js";
import { action, button, choice, dropZone, field, fields, group, textBox, tick } from "./controls.js";
import { banner, box, card, element, keyed, muted, span, table, unseen } from "./dom.js";
import { headerPrompts, readingPanel, readLikeTheOthers, rememberReading, renameNote } from "./form-files.js";
import { mismatchPanel } from "./form-mismatch.js";
import { bytes, count, plural, sum } from "./format.js";
import { inWords, keepWithinLimits, limitsOf, siteName } from "./limits.js";
import { addNode, at, holders, removeHolder, setReading, setSplit } from "./spec.js";

const MOST_SITES = 100;
const COLUMNS = [["Site"], ["Rows", "number"], ["Columns", "number"], ["Missing cells", "number wide"], [unseen("Remove"), "number"]];

const stem = (fileName) => fileName.replace(/(?<=.)\.\w+(\.gz|\.bz2|\.xz)?$/, "");

/** What all the names start with, up to a dot or an underscore, says nothing of a site. */
function siteNames(files) {
  const stems = files.map(({ name }) => stem(name));
  const start = stems[0]?.match(/^[^._]+[._]/)?.[0];
  const shared = start && stems.length > 1 && stems.every((name) => name.startsWith(start) && /^\p{L}{2}/u.test(name.slice(start.length)));
  return stems.map((name) => (shared ? name.slice(start.length) : name));
}

export function dataCard(draft) {
  const { sites, waiting } = draft;
  return card(
    "1. Data",
    box("sources", siteTables(draft), ownFiles(draft)),
    sites.length > 0 && table(COLUMNS, sites.slice(0, MOST_SITES).map((site, i) => siteRow(draft, site, i))),
    sites.some(({ source }) => source === "table") && muted(["A site tells nothing of a table's rows until a job uses it.", ...inWords(limitsOf(draft))].join(" ")),
    sites.length > MOST_SITES && muted(`The spec has ${count(sites.length - MOST_SITES)} more.`),
    element("p", { className: "waiting", role: "status" }, waiting),
    namesakes(draft),
    headerPrompts(draft),
    changesNotice(draft),
    mismatchPanel(draft),
    sites.length === 1 && sites[0].source !== "table" && (draft.spec.nodes?.length ?? 0) < 2 && fields(splitField(draft)),
    readingPanel(draft),
  );
}

/** Whatever a change of the data did to the user's choices. */
function changesNotice(draft) {
  const sentences = draft.sites.length ? [...draft.notes, ...aboutChoices(draft)] : [];
  const dismiss = () =>
    draft.change(() => {
      draft.notes = [];
      Object.assign(draft.memory, { lost: [], unticked: [] });
    });
  const list = element("ul", {}, sentences.map((text) => element("li", {}, text)));
  const properties = { className: "notice warn decision", role: "status", ariaLabel: "What changed" };
  return sentences.length > 0 && element("div", properties, list, button("Dismiss", dismiss));
}

/** A corrected file would otherwise count its rows twice. But different sites' files can have one name too. */
function namesakes(draft) {
  const uploads = draft.sites.filter(({ source, fault }) => source === "dataset" && !fault);
  return uploads.map((later) => {
    const earlier = uploads.find(({ origin }) => origin === later.origin);
    if (earlier === later) return null;
    const replace = () =>
      draft.changeData((spec) => {
        removeHolder(spec, later.holder);
        earlier.holder.data = later.holder.data;
      });
    const text = element("p", {}, `${earlier.name} and ${later.name} both come from a file called ${later.origin}, and both will be used.`);
    return box("notice warn decision", text, button(`Replace the file of ${earlier.name}`, replace));
  });
}

/** Gives the node, which is the last. */
function addSite(draft, name, node) {
  if (at(draft.spec, "data.split")) draft.notes.push("The first file is one site again, as only a lone file can be split.");
  addNode(draft.spec, name, node);
  return draft.spec.nodes.at(-1);
}

function addTable(draft, name, node) {
  addSite(draft, name, node);
  // A site's table would refuse the files' markers, if they stood in the shared `data`.
  setReading(draft.spec, [], "missing_values", undefined);
  draft.refresh();
  draft.notes.push(...keepWithinLimits(draft));
}

function siteTables(draft) {
  const { offers, offersProblem } = draft.library;
  const ticks = (offers ?? []).flatMap(({ placement, tables, problem }) => {
    const site = siteName({ placement });
    const label = (name) => [site, name].filter(Boolean).join(": ");
    if (problem) return muted(label(problem));
    return tables.map(({ name, problem }) => {
      if (problem) return muted(`${label(name)}: ${problem}`);
      const isIt = (node) => node.data.table === name && JSON.stringify(node.placement ?? {}) === JSON.stringify(placement);
      const set = (on) =>
        draft.changeData((spec) => {
          for (const holder of holders(spec).filter(isIt)) removeHolder(spec, holder);
          if (on) addTable(draft, site || name, { data: { table: name }, ...(site && { placement }) });
        });
      return tick(label(name), holders(draft.spec).some(isIt), set);
    });
  });
  const none = offers ? (offersProblem ?? "No site offers a table. A site does so through its policy.") : "Asking the sites…";
  const askAgain = () => {
    draft.library.forgetTables();
    draft.changeData(() => draft.library.listTables());
  };
  const isInDoubt = offersProblem || draft.sites.some(({ source, fault }) => source === "table" && fault);
  return group(
    "Tables at the sites",
    ["table", "placement"],
    ticks.length ? [box("ticks", ticks), element("p", { className: "hint" }, "Their rows stay where they are.")] : muted(none),
    isInDoubt && box("row", button("Ask the sites again", askAgain)),
  );
}

const aboutFile = ({ name }, { message }) => (message.startsWith(name) ? message : `${name}: ${message}`);

function ownFiles(draft) {
  const isUsed = (id) => holders(draft.spec).some(({ data }) => data.dataset === id);
  const add = async ({ id }, name) => {
    await draft.library.listUploads();
    if (!isUsed(id)) await readLikeTheOthers(draft, addSite(draft, name, { data: { dataset: id } }));
  };
  const take = (files) =>
    draft.changeData(async () => {
      const [names, faults] = [siteNames(files), []];
      for (const [i, file] of files.entries()) {
        draft.wait(`Uploading ${file.name}…`);
        await upload(file).then((dataset) => add(dataset, names[i]), (error) => faults.push(aboutFile(file, error)));
      }
      if (faults.length) throw new Error(faults.join(". "));
    });
  const earlier = draft.library.uploads.filter(({ id }) => !isUsed(id));
  const choices = earlier.map(({ id, name, bytes: size }) => [id, `${name} (${bytes(size)})`]);
  const picked = earlier.find(({ id }) => id === draft.pickedUpload);
  const pick = (id) => draft.change(() => (draft.pickedUpload = id));
  const picker = choice([[undefined, "Or an earlier upload…"], ...choices], picked?.id, pick, { ariaLabel: "An earlier upload" });
  return group(
    "Your own files",
    ["dataset"],
    dropZone("Choose or drop one file for each site", "CSV, xlsx, Parquet, Stata, SPSS, SAS, LIBSVM or npz. They are copied to the service.", true, take),
    earlier.length > 0 && box("beside", picker, button("Add", () => picked && draft.changeData(() => add(picked, stem(picked.name))))),
  );
}

function siteRow(draft, site, position) {
  const { name, holder, origin, rows, columns, column_count: width, fault } = site;
  const rename = (text) => draft.change(() => (holder.name = text ?? name));
  const remove = () =>
    draft.changeData((spec) => {
      rememberReading(draft, holder);
      removeHolder(spec, holder);
    });
  const counted = columns.length > 0 && columns.every(({ missing }) => missing != null);
  return keyed(position, [
    [
      box("site", holder !== draft.spec && textBox(name, rename, { ariaLabel: `Name of site ${position + 1}` }), span(holder === draft.spec ? "" : "muted wide", origin)),
      renameNote(draft, site),
      fault && banner("bad", fault.message),
    ],
    count(rows),
    count(width),
    counted ? count(sum(columns.map(({ missing }) => missing))) : "–",
    button("Remove", remove, "quiet", { ariaLabel: `Remove ${name}` }),
  ]);
}

function splitField(draft) {
  const { spec, columns, sites } = draft;
  const [split, roles] = [at(spec, "data.split"), columns.roles()];
  const parts = [...new Set([2, 4, 8, split?.parts ?? 2])].map((size) => [{ parts: size }, plural(size, "equal part")]);
  const groups = columns.all.filter(({ name, levels }) => name === split?.by || (levels?.length > 1 && !roles.has(name)));
  const choices = [[undefined, "Keep it as one site"], ...parts, ...groups.map(({ name }) => [{ by: name }, `By ${name}`])];
  const current = split && (choices.find(([rule]) => rule && rule.parts == split.parts && rule.by == split.by)?.[0] ?? split.by);
  const set = (rule) => draft.change(() => columns.reassign(() => setSplit(spec, rule, stem(sites[0].origin))));
  return field("Split the file into sites", choice(choices, current, set), { settles: ["split", "split.by"] });
}

/** `key` stays the same while the form is in view, so that a second try makes no second job. */
export function examplesCard(examples, key, errors) {
  const buttons = Object.entries(examples).map(([name, description]) => {
    const run = async () => {
      const { id } = await submit(await json(`examples/${name}`, { patient: false }), `${name}-${key}`);
      location.hash = `#/jobs/${id}`;
    };
    return action([element("strong", {}, name), span("muted", description)], "", errors, run);
  });
  return card("Or run an example", box("examples", buttons));
}

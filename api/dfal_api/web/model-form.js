// From uploaded sites and a few choices to a spec.

import { box, element, field, fill, offer } from "./dom.js";

const MOST_LEVELS = 30;
const key = (name) => name.normalize("NFKC").trim().toLowerCase();
const select = (choices = []) => offer(element("select"), choices);

export class ModelForm {
  #sites = [];
  #columns = [];
  #included = new Map();
  #name = element("input", { maxLength: 200, placeholder: "optional" });
  #target = select();
  #split = select();
  #loss = select();
  #penalty = select();
  #tuning = select([["5", "By 5-fold cross-validation"], ["sites", "By leaving one site out"], ["", "Fixed"]]);
  #weight = element("input", { type: "number", value: 0.01, min: 0, step: "any" });
  #missing = select([["error", "Refuse them"], ["drop", "Drop the row"], ["mean", "Fill in the mean"]]);
  #graph = select(["complete", "ring", "star", "path"].map((type) => [type, type]));
  #features = box("row scroll");
  #text = element("textarea", { rows: 14, spellcheck: false, ariaLabel: "Spec" });

  constructor({ losses, penalties }) {
    const [lasso, ...others] = Object.entries(penalties);
    offer(this.#loss, Object.entries(losses));
    offer(this.#penalty, [lasso, ["l1 ridge", "Elastic net"], ...others, ["", "None"]]);
    const fields = box(
      "fields",
      field("Target column", this.#target),
      field("Loss", this.#loss),
      field("Penalty", this.#penalty),
      field("Choose its weight", this.#tuning),
      field("Weight", this.#weight),
      field("Missing values", this.#missing),
      field("Split the file into sites", this.#split),
      field("Graph", this.#graph),
      field("Job name", this.#name),
    );
    this.node = box(
      "stack",
      fields,
      element("fieldset", {}, element("legend", {}, "Features"), this.#features),
      element("details", {}, element("summary", {}, "Edit the spec"), this.#text),
    );
    this.#target.oninput = () => this.#guessLoss();
    fields.oninput = () => this.#refresh();
  }

  specText() {
    return this.#text.value;
  }

  setSites(sites) {
    const before = this.#target.value;
    this.#sites = sites;
    this.#columns = sharedColumns(sites);
    const names = this.#columns.map(({ name }) => [name, name]);
    offer(this.#target, names, names.at(-1)?.[0]);
    const groups = this.#columns.filter(({ distinct }) => distinct > 1 && distinct <= 100);
    offer(this.#split, [
      ...[4, 2, 8].map((parts) => [JSON.stringify({ parts }), `${parts} equal parts`]),
      ...groups.map(({ name }) => [JSON.stringify({ by: name }), `By ${name}`]),
    ]);
    if (this.#target.value !== before) this.#guessLoss();
    this.#refresh();
  }

  #guessLoss() {
    const target = this.#columns.find(({ name }) => name === this.#target.value);
    this.#loss.value = target && (target.distinct <= 2 || !target.numeric) ? "logistic" : "squared";
  }

  #splitRule() {
    return this.#sites.length === 1 ? JSON.parse(this.#split.value) : undefined;
  }

  #candidates() {
    const taken = [this.#target.value, this.#splitRule()?.by];
    return this.#columns.filter(({ name }) => !taken.includes(name));
  }

  // Text with many different values is more likely an identifier than a category.
  #isIncluded = ({ name, numeric, distinct }) => this.#included.get(name) ?? (numeric || distinct <= MOST_LEVELS);

  #refresh() {
    const named = this.#columns.length > 0;
    this.#target.parentNode.hidden = this.#features.parentNode.hidden = !named;
    this.#split.parentNode.hidden = this.#sites.length > 1;
    this.#tuning.parentNode.hidden = !this.#penalty.value;
    this.#weight.parentNode.hidden = !this.#penalty.value || this.#tuning.value !== "";
    const chips = this.#candidates().map((column) => {
      const check = element("input", { type: "checkbox", checked: this.#isIncluded(column) });
      check.onchange = () => {
        this.#included.set(column.name, check.checked);
        this.#writeSpec();
      };
      const kind = !column.numeric && element("span", { className: "muted" }, "(category)");
      return element("label", { className: "chip" }, check, column.name, kind);
    });
    fill(this.#features, chips);
    this.#writeSpec();
  }

  #writeSpec() {
    const features = this.#candidates().filter(this.#isIncluded);
    const categorical = features.filter(({ numeric }) => !numeric).map(({ name }) => name);
    const data = { on_missing: this.#missing.value };
    if (this.#columns.length) {
      Object.assign(data, { target: this.#target.value, features: features.map(({ name }) => name) });
    }
    if (categorical.length) data.categorical = categorical;
    const split = this.#splitRule();
    if (split) Object.assign(data, { dataset: this.#sites[0].id, split });
    const folds = this.#penalty.value && this.#tuning.value;
    const weight = folds ? 1 : this.#weight.valueAsNumber;
    const spec = {
      name: this.#name.value.trim() || this.#target.value || undefined,
      data,
      nodes: split ? undefined : this.#sites.map(({ name, id }) => ({ name, data: { dataset: id } })),
      graph: { type: this.#graph.value },
      loss: { type: this.#loss.value },
      penalties: this.#penalty.value.split(" ").filter(Boolean).map((type) => ({ type, weight })),
      standardize: true,
      cross_validation: folds ? { folds: Number(folds) || folds } : undefined,
    };
    this.#text.value = JSON.stringify(spec, null, 2);
  }
}

/** The columns that every site has, as the first one spells them. */
function sharedColumns(sites) {
  const lookups = sites.map(({ columns }) => new Map(columns.map((column) => [key(column.name), column])));
  return sites[0].columns.flatMap(({ name }) => {
    const copies = lookups.map((lookup) => lookup.get(key(name)));
    if (copies.includes(undefined)) return [];
    const distinct = Math.max(...copies.map((copy) => copy.distinct));
    return { name, distinct, numeric: copies.every((copy) => copy.numeric) };
  });
}

// The form's state. It is the spec itself, so a control and the spec's text can never disagree.

import { ask, json, newKey, pause, submit } from "./api.js";
import { choicesIn, keepChoices, rememberColumns } from "./choices.js";
import { Columns } from "./columns.js";
import { validationOf } from "./kinds.js";
import { Library } from "./library.js";
import { setLoss } from "./model.js";
import { at, blankSpec, kindOf } from "./spec.js";

const TYPING_PAUSE = 0.25;

/** What the form must know beyond the spec. It is stored with it. */
const blankMemory = (isDecided) => ({
  /** Until these are true, the form may guess. */
  lossChosen: isDecided,
  chosen: isDecided,
  /** The columns' names as last seen: all of them, and each upload's. */
  known: [],
  headers: {},
  /** The outcome and its event as last seen, to tell when a formula gives others. */
  outcome: undefined,
  /** [name, {role, use}] for chosen columns that have gone, and the names of new ones that await a choice. */
  lost: [],
  unticked: [],
  /** Uploads without a header, and how the file that was removed last was read. */
  headerless: [],
  reading: {},
  /** The choices of the other kinds of job, and the ticks from before a formula. */
  kinds: {},
  withoutFormula: undefined,
  /** The same for each try at sending one spec. */
  submissionKey: undefined,
});

export class Draft {
  /** What is being waited for, in words. */
  waiting;
  /** The error to point at: {message, options}, and `ofJob` if the service gave it. */
  fault;
  /** What the form has changed by itself, in sentences. */
  notes = [];
  /** The spec's text and its fault, while that text cannot be used. */
  unusable;
  /** The mistakes in an expression that is still being typed, by key. */
  typingErrors;
  /** The file whose reading options are shown, or undefined for all. */
  readingScope;
  pickedUpload;
  columnFilter = "";
  onChange = () => {};
  onBusy = () => {};
  #storageKey;
  #visit;
  #signal;
  #guesses = 0;
  #keystrokes = 0;
  #pending = 0;
  #work = Promise.resolve();

  /** As it was left, or else from the job `origin`, or else blank. `origin` is {id, use}. */
  static async open(origin, signal) {
    const draft = new Draft();
    draft.#signal = signal;
    draft.library = new Library(signal);
    draft.#storageKey = origin ? "dfal-edited-job" : "dfal-new-job";
    // Reloading and going back return to the edits. Following the job's link again starts from the job.
    if (origin && !history.state?.visit) history.replaceState({ visit: newKey() }, "");
    draft.#visit = origin && history.state.visit;
    [draft.definitions] = await Promise.all([json("definitions", { signal }), draft.library.listUploads()]);
    let saved = JSON.parse(sessionStorage.getItem(draft.#storageKey));
    if (saved?.visit !== draft.#visit) saved = null;
    const sent = saved?.sentAs && (await json(`jobs/${saved.sentAs}`, { signal }).catch(() => ({})));
    if (sent && !sent.error) saved = null;
    const source = !saved && origin?.use === "edit" && (await json(`jobs/${origin.id}`, { signal }));
    draft.spec = saved?.spec ?? (await firstSpec(origin, signal));
    draft.memory = { ...blankMemory(Boolean(origin)), ...saved?.memory };
    const error = sent?.error ?? source?.error;
    draft.fault = error && { ...error, ofJob: true };
    draft.refresh();
    return draft;
  }

  save(sentAs) {
    try {
      const { spec, memory } = this;
      sessionStorage.setItem(this.#storageKey, JSON.stringify({ visit: this.#visit, spec, memory, sentAs }));
    } catch {
      // Inline rows can outgrow the storage. The form then lasts as long as its view.
      sessionStorage.removeItem(this.#storageKey);
    }
  }

  /** Take another spec, and forget all about the old one. */
  replace(spec, isDecided) {
    this.spec = spec;
    this.memory = blankMemory(isDecided);
    this.notes = [];
    this.unusable = undefined;
  }

  refresh() {
    this.sites = this.library.sitesOf(this.spec);
    this.proofreading = this.library.proofreadingOf(this.spec);
    this.columns = new Columns(this.spec, this.sites, this.proofreading.formula);
  }

  change(edit) {
    const before = choicesIn(this.spec);
    edit(this.spec);
    this.memory.chosen ||= choicesIn(this.spec) !== before;
    this.#finishChange();
  }

  /** A change of what the files are, how they are read, or what is computed from them. */
  changeData(edit) {
    return this.#inTurn(async () => {
      const { spec, columns } = this;
      // With no list, any column that the change brings would become a predictor.
      if (columns.areTicked && columns.all.length && !at(spec, "data.features") && !spec.nodes?.some(({ data }) => data?.features)) {
        columns.setFeatures(columns.features());
      }
      const choices = choicesIn(spec);
      this.notes = [];
      try {
        await edit(spec);
      } catch (error) {
        this.fault = error;
      }
      this.memory.chosen ||= choicesIn(spec) !== choices;
      await this.#readData();
      keepChoices(this);
      this.#finishChange();
    });
  }

  /** Take the spec as it stands, and guess nothing. */
  read() {
    return this.#inTurn(async () => {
      await this.#readData();
      rememberColumns(this);
    });
  }

  /** Show the mistakes that the spec would have with this `text` under `key`. */
  async proofread(key, text) {
    const turn = ++this.#keystrokes;
    await pause(TYPING_PAUSE);
    if (turn !== this.#keystrokes) return;
    const { errors } = await this.library.proofread(this.spec, { [key]: text });
    if (turn !== this.#keystrokes) return;
    this.typingErrors = errors;
    this.onChange();
  }

  stopProofreading() {
    this.#keystrokes++;
    this.typingErrors = undefined;
  }

  /** Take the service's guess, unless a kind of model or another outcome is chosen before it comes. */
  guessLoss() {
    const turn = ++this.#guesses;
    const isWanted = () => turn === this.#guesses && !this.memory.lossChosen && kindOf(this.spec) === "fit";
    this.#inTurn(async () => {
      const { spec, columns } = this;
      const target = columns.find(columns.inRole("target"));
      if (!target || !isWanted()) return;
      const roles = { target: target.name, event: columns.inRole("event"), features: columns.features() };
      const rows = { data: { ...spec.data, ...roles, formula: undefined }, nodes: spec.nodes };
      // A file that cannot be read shows its fault in its own row.
      const { loss } = await ask(`datasets/guess?text=${!target.numeric}`, rows, this.#signal).catch(() => ({}));
      if (!loss || !isWanted() || loss === at(spec, "loss.type")) return;
      setLoss(this, loss);
      this.#finishChange();
    });
  }

  get isBusy() {
    return this.#pending > 0;
  }

  /** Work can add more work, as new files bring a guess. */
  async settled() {
    const work = this.#work;
    await work;
    if (work !== this.#work) await this.settled();
  }

  /** Gives the job's id. If an earlier try did arrive, it is that try's job. */
  async send() {
    this.memory.submissionKey ??= newKey();
    this.save();
    const { id } = await submit(this.spec, this.memory.submissionKey);
    this.memory.submissionKey = undefined;
    this.save(id);
    return id;
  }

  wait(text) {
    this.waiting = text;
    this.onChange();
  }

  /** Work that needs the service runs one piece after another, and ends with the view. */
  #inTurn(work) {
    this.#pending++;
    this.onBusy();
    const finish = () => {
      this.#pending--;
      this.onChange();
    };
    this.#work = this.#work.then(() => this.#signal.aborted || work()).finally(finish);
    return this.#work;
  }

  async #readData() {
    this.refresh();
    this.library.forgetFaults();
    await this.library.read(this.spec, (text) => this.wait(text));
    this.waiting = undefined;
    this.refresh();
  }

  #finishChange() {
    if (this.#signal.aborted) return;
    this.memory.submissionKey = undefined;
    this.save();
    this.refresh();
    this.onChange();
  }
}

async function firstSpec(origin, signal) {
  if (!origin) return blankSpec();
  const spec = await json(`jobs/${origin.id}/spec`, { signal });
  return origin.use === "edit" ? spec : validationOf(spec, await json(`jobs/${origin.id}/result`, { signal }));
}

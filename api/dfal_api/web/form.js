// The form for a new job, or for running one again.

import { newKey } from "./api.js";
import { firstFault } from "./checks.js";
import { action, button, field, textBox } from "./controls.js";
import { banner, box, element, fill, muted, patch } from "./dom.js";
import { Draft } from "./draft.js";
import { controlIn, inPlainWords, pointAt, withAdviceOnFolds } from "./faults.js";
import { columnsCard } from "./form-columns.js";
import { dataCard, examplesCard } from "./form-data.js";
import { specEditor } from "./form-spec.js";
import { studyCard } from "./form-study.js";
import { KINDS } from "./kinds.js";
import { tuningOf } from "./model.js";
import { blankSpec, kindOf, put } from "./spec.js";

const TITLES = { edit: "Edit and rerun", validate: "Validate the model" };

/** `origin` is the job to start from, as {id, use}. */
export async function showForm(main, origin, examples, signal) {
  const draft = await Draft.open(origin, signal);
  if (signal.aborted) return;
  const [form, errors] = [box("stack"), banner("bad")];
  const title = TITLES[origin?.use] ?? "New job";
  document.title = `${title} · dfal`;
  fill(main, form, errors);
  const exampleKey = newKey();
  let scheduled = false;
  let isPressed = false;
  let shownFault;

  function contents() {
    const { spec, sites } = draft;
    const started = sites.length > 0 || spec.nodes?.length > 0;
    const text = (key, more) => textBox(spec[key], (value) => draft.change(() => put(spec, key, value)), more);
    const name = text("name", { maxLength: 200, placeholder: "optional" });
    const purpose = text("purpose", { placeholder: "optional" });
    const hasOwners = sites.some(({ source }) => source === "table") || spec.purpose;
    const start = action(KINDS[kindOf(spec)].verb, "primary", errors, submit);
    return [
      box("row", element("h1", {}, title), started && !origin && button("Clear the form", clear, "rest")),
      box("fault-slot"),
      element(
        "fieldset",
        { className: "stack", disabled: Boolean(draft.unusable) },
        dataCard(draft),
        sites.length > 0 && [studyCard(draft), columnsCard(draft)],
      ),
      started
        ? box(
            "card stack",
            specEditor(draft, contents),
            hasOwners && field("Purpose", purpose, { settles: ["purpose"], hint: "The sites' owners read it, and their audit logs keep it." }),
            box("finish", field("Job name", name, { settles: ["name"] }), start),
            origin && muted("This starts a new job. The earlier one stays as it is."),
          )
        : !origin && examplesCard(examples, exampleKey, errors),
    ];
  }

  function clear() {
    draft.replace(blankSpec(), false);
    draft.fault = undefined;
    draft.changeData(() => {});
    main.focus();
  }

  function draw() {
    scheduled = false;
    if (signal.aborted || isPressed) return;
    patch(form, contents());
    form.ariaBusy = String(draft.isBusy);
    const fault = draft.fault && withAdviceOnFolds(draft.fault, tuningOf(draft.spec) === "folds");
    const place = pointAt(form, fault);
    if (fault) {
      const text = inPlainWords(form, fault);
      const notice = Object.assign(banner("bad", fault.ofJob && element("strong", {}, "The job failed: "), text), { tabIndex: -1 });
      if (!place) form.querySelector(".fault-slot").append(notice);
      else (place.closest(".fields, .scroll") ?? place).before(notice);
      if (draft.fault !== shownFault) {
        (place && controlIn(place) ? controlIn(place) : notice).focus({ preventScroll: true });
        (place ?? notice).scrollIntoView({ block: "center" });
      }
    }
    shownFault = draft.fault;
  }

  async function submit() {
    await draft.settled();
    try {
      // Someone may have deleted an upload since.
      await draft.library.listUploads(false);
      await draft.read();
      draft.fault = firstFault(draft);
      if (!draft.fault) location.hash = `#/jobs/${await draft.send()}`;
    } catch (error) {
      draft.fault = error;
    }
    draw();
  }

  // An error stays in view until one of the controls that it points at is used.
  const onUse = ({ target }) => {
    if (target.closest("[data-faulty]") || !draft.fault?.ofJob) draft.fault = undefined;
  };
  form.addEventListener("change", onUse, { capture: true });

  // Pressing a button commits the box that was being typed in. If that moved the button, the click would miss.
  form.addEventListener("pointerdown", ({ target }) => (isPressed = Boolean(target.closest("button, summary, .tick, .aim"))));
  const onRelease = () => {
    if (isPressed) setTimeout(draw);
    isPressed = false;
  };
  for (const type of ["pointerup", "pointercancel"]) addEventListener(type, onRelease, { signal });

  const failure = draft.fault;
  draft.fault = undefined;
  draft.onBusy = () => (form.ariaBusy = "true");
  draft.onChange = () => {
    if (!scheduled) queueMicrotask(draw);
    scheduled = true;
  };
  draw();
  draft.library.listTables().then(() => draft.onChange());
  await draft.read();
  draft.fault ??= failure;
  draw();
}

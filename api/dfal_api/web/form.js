// The form for a new job, or for running one again.

import { post } from "./api.js";
import { firstFault } from "./checks.js";
import { action, button, field, textBox } from "./controls.js";
import { banner, box, element, fill, muted, patch } from "./dom.js";
import { Draft } from "./draft.js";
import { controlIn, inPlainWords, pointAt } from "./faults.js";
import { columnsCard } from "./form-columns.js";
import { dataCard, examplesCard } from "./form-data.js";
import { modelCard } from "./form-model.js";
import { specEditor } from "./form-spec.js";
import { blankSpec, put } from "./spec.js";

export async function showForm(main, origin, examples, signal) {
  const draft = await Draft.open(origin, signal);
  if (signal.aborted) return;
  const [form, errors] = [box("stack"), banner("bad")];
  const title = origin ? "Edit and rerun" : "New job";
  document.title = `${title} · dfal`;
  fill(main, form, errors);
  let scheduled = false;
  let shownFault;

  function contents() {
    const { spec, sites } = draft;
    const started = sites.length > 0 || spec.nodes?.length > 0;
    const name = textBox(spec.name, (text) => draft.change(() => put(spec, "name", text)), { maxLength: 200, placeholder: "optional" });
    const fit = action("Fit the model", "primary", errors, submit);
    return [
      box("row", element("h1", {}, title), started && !origin && button("Clear the form", clear, "rest")),
      box("fault-slot"),
      element(
        "fieldset",
        { className: "stack", disabled: Boolean(draft.unusable) },
        dataCard(draft),
        sites.length > 0 && [modelCard(draft), columnsCard(draft)],
      ),
      started
        ? box(
            "card stack",
            specEditor(draft, contents),
            box("finish", field("Job name", name, { settles: ["name"] }), fit),
            origin && muted("This starts a new job. The earlier one stays as it is."),
          )
        : examplesCard(examples, errors),
    ];
  }

  function clear() {
    [draft.spec, draft.lossChosen, draft.fault, draft.unusable] = [blankSpec(), false];
    draft.changeData(() => {});
    main.focus();
  }

  function draw() {
    scheduled = false;
    if (signal.aborted) return;
    patch(form, contents());
    const { fault } = draft;
    const place = pointAt(form, fault);
    if (fault) {
      const text = inPlainWords(form, fault);
      const notice = Object.assign(banner("bad", fault.ofJob && element("strong", {}, "The job failed: "), text), { tabIndex: -1 });
      if (!place) form.querySelector(".fault-slot").append(notice);
      else (place.closest(".fields, .scroll") ?? place).before(notice);
      if (fault !== shownFault) {
        (place && controlIn(place) ? controlIn(place) : notice).focus({ preventScroll: true });
        (place ?? notice).scrollIntoView({ block: "center" });
      }
    }
    shownFault = fault;
  }

  async function submit() {
    await draft.settled();
    draft.fault = firstFault(draft);
    if (!draft.fault) {
      try {
        const { id } = await post("jobs", draft.spec);
        draft.save(id);
        location.hash = `#/jobs/${id}`;
      } catch (error) {
        draft.fault = error;
      }
    }
    draw();
  }

  // An error stays in view until one of the controls that it points at is used.
  const onUse = ({ target }) => {
    if (target.closest("[data-faulty]") || !draft.fault?.ofJob) draft.fault = undefined;
  };
  form.addEventListener("change", onUse, { capture: true });

  const failure = draft.fault;
  draft.fault = undefined;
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

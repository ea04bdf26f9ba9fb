"""Tests of whole terms."""

from dfal.result import Result
from dfal_api.presenting.exhibits.base import Exhibit
from dfal_workers.commands.text import listing, number
from dfal_workers.data import Schema


def exhibits(result: Result) -> list[Exhibit]:
    inference = result.inference
    if inference is None or not inference.tests:
        return []
    with_ratios = inference.type == "model"
    table = [["term", "df", *(["likelihood ratio", "p"] if with_ratios else []), "Wald", "p"]]
    for name, test in inference.tests.items():
        ratio = [number(test.likelihood_ratio, 4), p_text(test.likelihood_ratio_p_value)]
        wald = [number(test.wald, 4), p_text(test.wald_p_value)]
        table.append([name, str(test.degrees_of_freedom), *(ratio if with_ratios else []), *wald])
    notes = ["Each line tests that all of a term's coefficients are 0, with the other terms kept."]
    if inside := _inside_interactions(result):
        notes.append(
            f"A term inside an interaction ({listing(inside)}) is tested only where the "
            "interaction's other variables are 0, or at their reference levels."
        )
    if not with_ratios:
        notes.append("A likelihood ratio is not valid with robust or clustered errors.")
    tests = inference.tests.values()
    if any(not test.degrees_of_freedom for test in tests):
        notes.append("A term with no df adds nothing to the others.")
    if any(test.degrees_of_freedom and test.wald is None for test in tests):
        notes.append("A term whose estimates have a singular covariance gets no Wald test.")
    return [Exhibit(title="Tests of whole terms", table=table, note=" ".join(notes))]


def p_text(p: float | None) -> str:
    return "<1e-300" if p == 0 else number(p, 2)


def _inside_interactions(result: Result) -> list[str]:
    terms = Schema.from_json((result.encoding or {})["schema"]).terms or []
    interactions = [set(term) for term in terms if len(term) > 1]
    inside = (term for term in terms if any(set(term) < other for other in interactions))
    return [":".join(variable.name for variable in term) for term in inside]

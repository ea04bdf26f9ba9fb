"""With a group, the service reads only totals, and gets the same certified answer."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import dfal
from dfal.inputs import Files
from dfal_workers.errors import MessageError, PolicyError
from dfal_workers.fixed_point import added, to_numbers
from dfal_workers.masking import fields
from dfal_workers.masking.errors import GroupError
from dfal_workers.masking.keys import KeyExchange
from dfal_workers.protocol.catalogue import PLAIN_REPLIES
from dfal_workers.protocol.loss import BeginNewton
from dfal_workers.protocol.masking import AgreeKeys, Masked, OfferKey
from dfal_workers.protocol.orders import Bundle, Sealed
from dfal_workers.protocol.rounds import StartMethod
from dfal_workers.site.agent.folder import initialise
from tests.sites.hospitals import FEATURES, NAMES, Hospitals, patients, study
from tests.sites.wiretap import TappedHosts, Wiretap, numbers_in
from tests.solver.spying import run_spec

WITH_GAPS = {"features": [*FEATURES, "lab", "ward"], "categorical": ["ward"], "on_missing": "mean"}
STUDIES = {
    "lasso": study(),
    "cox table": study("cox", weight=0, inference="robust"),
    "cross-validation": study("logistic", cross_validation={"folds": 5}, path={"count": 8}),
    "classes": study("multinomial"),
    "gaps": study(data=WITH_GAPS),
    "own intercepts": study("poisson", weight=0, intercept="per-site", inference="model"),
}
METHODS = ["dfal", "afal", "afal-rbcd", "edge-admm", "admm", "sadmm", "apg", "nids", "pg-extra"]


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    return Hospitals(tmp_path_factory.mktemp("group"))


def figures(result):
    found = result.model_dump()
    table = (found["inference"] or {}).get("terms", {})
    return [
        *np.ravel(result.coefficients or list(result.class_coefficients.values())),
        *result.metrics.values(),
        *(term["standard_error"] for term in table.values()),
        *(result.validation.mean if result.validation else ()),
    ]


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "cross-validation"])
def test_the_masked_answer_is_the_pooled_one(group, name):
    masked, pooled = Wiretap(group).solve(STUDIES[name]), group.pooled(STUDIES[name])
    assert masked.status == "converged" and masked.gap <= 1e-6 * masked.objective
    assert masked.objective == pytest.approx(pooled.objective, rel=1e-6)
    assert figures(masked) == pytest.approx(figures(pooled), rel=1e-3, abs=1e-9)
    assert not masked.site_metrics and masked.site_classes is None


def test_cross_validation_is_that_of_unmasked_sites(group, tmp_path):
    spec = STUDIES["cross-validation"]
    masked = Wiretap(group).solve(spec)
    plain = Wiretap(Hospitals(tmp_path, masked=False)).solve(spec)
    assert figures(masked) == pytest.approx(figures(plain), rel=1e-6, abs=1e-9)
    assert masked.validation.by_site == {} and list(plain.validation.by_site) == NAMES


@pytest.mark.parametrize("method", METHODS)
def test_every_method_works_with_sealed_bundles(group, method):
    spec = study(standardize=True, solver={"method": method, "tolerance": 1e-4})
    masked = Wiretap(group).solve(spec)
    assert masked.status == "converged"
    assert masked.objective == pytest.approx(group.pooled(study(standardize=True)).objective, 1e-4)


@pytest.mark.parametrize("outcome_unit", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["newton", "dfal"])
def test_columns_from_a_billionth_to_a_billion(tmp_path, method, outcome_unit):
    units = np.array([1e-9, 1e9, 1e-3, 1e-9])
    group = Hospitals(tmp_path, units=units, outcome_unit=outcome_unit)
    masked = Wiretap(group).solve(study(weight=0, solver={"method": method, "tolerance": 1e-12}))
    rows = pl.concat(patients(seed) for seed in range(3))
    design = np.column_stack([rows[FEATURES].to_numpy(), np.ones(len(rows))])
    exact = np.linalg.lstsq(design, rows["outcome"].to_numpy())[0][:-1] * outcome_unit / units
    assert masked.status == "converged"
    assert masked.coefficients == pytest.approx(exact, rel=1e-4, abs=0)


@pytest.mark.parametrize(("unit", "fault"), [(1e-70, "too small for masked"), (1e30, "too large")])
def test_a_column_beyond_the_masks_range_is_named(tmp_path, unit, fault):
    with pytest.raises(dfal.InputError, match=f"column 'dose' holds numbers {fault}"):
        Wiretap(Hospitals(tmp_path, units=(1, unit, 1, 1))).solve(study())


@pytest.mark.parametrize("name", [*sorted(STUDIES.keys() - {"own intercepts"}), "dfal"])
def test_no_figure_of_one_site_or_of_two_can_be_read(group, name):
    tap = Wiretap(group)
    spec = STUDIES.get(name) or study(solver={"method": name})
    tap.solve(spec, on_checkpoint=lambda _: None, checkpoint_seconds=0)
    answers = [answer for _, _, answer in tap.heard]
    # All that is left is zeros, flags, and digits that stand for no number.
    assert set(numbers_in(answers)) <= {0, 1, np.inf}
    masked = [answer.digits for answer in answers if isinstance(answer, Masked)]
    for first, second in zip(masked[::3], masked[1::3], strict=True):
        assert np.isinf(to_numbers(added(first, second))).all()
    assert len({digits[:, -1].tobytes() for digits in masked}) == len(masked) > 20


def test_the_same_test_reads_unmasked_sites(tmp_path):
    tap = Wiretap(Hospitals(tmp_path, masked=False))
    tap.solve(study(solver={"method": "dfal"}))
    assert len(set(numbers_in([answer for _, _, answer in tap.heard]))) > 300


def test_a_checkpoint_holds_sealed_prices_and_resumes_from_them(group):
    spec = study(standardize=True, solver={"method": "edge-admm", "tolerance": 1e-12})
    saved = []
    whole = Wiretap(group).solve(spec, on_checkpoint=saved.append, checkpoint_seconds=0)
    last = saved[-1]
    assert np.ptp(last.arrays["estimates"], axis=0).max() == 0
    assert np.abs(last.arrays["prices"]).max() < 1e-12
    resumed = Wiretap(group).solve(spec, resume=last)
    without_prices = replace(last, facts=last.facts | {"sealed_prices": []})
    forgetful = Wiretap(group).solve(spec, resume=without_prices)
    assert resumed.coefficients == pytest.approx(whole.coefficients, abs=1e-6)
    assert resumed.status == "converged" and resumed.rounds < forgetful.rounds


def test_a_rollback_makes_new_keys(group):
    tap = Wiretap(group, lose_at=40)
    assert tap.solve(study(solver={"method": "dfal"})).status == "converged"
    offers = [answer.offers for _, asked, answer in tap.heard if isinstance(asked, OfferKey)]
    assert len({offer.exchange_key for each in offers for offer in each.values()}) == 6


def with_own_rows(spec):
    rows = patients(7, 50)
    own = {"name": "own", "data": {"X": rows.rows(), "columns": rows.columns}}
    return spec | {"nodes": [*spec["nodes"], own]}


def test_other_nodes_add_to_the_groups_total_but_get_no_iterate(group):
    result = Wiretap(group).solve(with_own_rows(study()))
    assert result.status == "converged" and list(result.site_metrics) == ["own"]
    assert sum(result.site_rows.values()) == 650
    with pytest.raises(PolicyError, match="iterates may go only to sites of the group"):
        Wiretap(group).solve(with_own_rows(study(solver={"method": "dfal"})))


def without_table(spec):
    del spec["nodes"][2]["data"]
    return spec


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        (study(names=NAMES[:2]), "every site of the group, and this one lacks 'west'"),
        (without_table(study()), "every site of the group, and names none here"),
        (study(cross_validation={"folds": "sites"}), "own sums; set cross_validation.folds to 10"),
    ],
)
def test_what_would_single_out_a_site_is_refused(group, spec, reason):
    with pytest.raises(PolicyError, match=f"rule 'group': .*{reason}"):
        Wiretap(group).solve(spec)


def test_a_site_in_a_group_answers_nothing_without_masks(group, monkeypatch):
    with pytest.raises(PolicyError, match="must join by 'dfal site run'"):
        alone = study(names=["north"])
        run_spec(alone, files=Files(group.folders["north"], confined=True))
    monkeypatch.setattr(TappedHosts, "dialled", False)
    with pytest.raises(PolicyError, match="no masks have been agreed"):
        Wiretap(group).solve(study())


def test_a_site_without_its_policy_answers_nothing(tmp_path):
    sites = Hospitals(tmp_path, masked=False)
    (sites.folders["south"] / "dfal-policy.yaml").unlink()
    spec = study()
    spec["nodes"][1]["data"] = {"path": "patients.csv"}
    with pytest.raises(PolicyError, match=r"node 'south'.*the site has none"):
        Wiretap(sites).solve(spec)


def test_a_site_reads_no_rows_from_outside(group):
    spec = with_own_rows(study())
    spec["nodes"][-1]["placement"] = {"site": "north"}
    with pytest.raises(PolicyError, match="reads only its own tables; leave that node's"):
        Wiretap(group).solve(spec)


def test_policies_that_list_different_groups_do_not_work_together(tmp_path):
    sites = Hospitals(tmp_path, names=[*NAMES, "east"])
    sites.rule("north", group={name: sites.keys[name] for name in NAMES})
    with pytest.raises(PolicyError, match="must list the same group"):
        Wiretap(sites).solve(study(names=[*NAMES, "east"]))


def forged(group, tmp_path, attempt, earlier):
    """Offers that a dishonest service might put in the place of south's."""
    stranger = initialise(tmp_path, "south")
    keys = group.keys | {"south": stranger.public_key}
    own = KeyExchange(stranger, keys, OfferKey(attempt, 1)).offer
    return {
        "unknown key": lambda true: own,
        "swapped key": lambda true: replace(true, exchange_key=own.exchange_key),
        "replayed key": lambda true: earlier,
    }


@pytest.mark.parametrize("forgery", ["unknown key", "swapped key", "replayed key"])
def test_a_forged_key_is_refused(group, tmp_path, forgery):
    earlier = KeyExchange(group.identities["south"], group.keys, OfferKey("earlier", 1)).offer
    attempts = []

    def tamper(site, message, *inputs):
        if isinstance(message, OfferKey):
            attempts.append(message.attempt)
        if isinstance(message, AgreeKeys) and site == "north":
            forge = forged(group, tmp_path, attempts[0], earlier)[forgery]
            message = AgreeKeys(message.offers | {1: forge(message.offers[1])})
        return message, *inputs

    with pytest.raises(PolicyError, match="the key that came from 'south' is not vouched for"):
        Wiretap(group, tamper).solve(study())
    assert '"rule": "group"' in (group.folders["north"] / "dfal-audit.jsonl").read_text()


def test_masks_do_not_cancel_if_one_site_is_asked_something_else(group):
    def tamper(site, message, *inputs):
        if isinstance(message, BeginNewton) and site != "north":
            units = 1e30 * message.layout.units  # Their gradients would vanish beside north's.
            message = replace(message, layout=replace(message.layout, units=units))
        return message, *inputs

    with pytest.raises(dfal.InputError, match="masks of the sites do not cancel"):
        Wiretap(group, tamper).solve(study())


@pytest.mark.parametrize(
    ("change", "error", "reason"),
    [
        (lambda seen: seen[0], MessageError, "replayed"),
        (lambda seen: replace(seen[-1], number=99), MessageError, "seal is broken"),
        (lambda seen: replace(seen[-1], sender=0), PolicyError, "only from sites of the group"),
        (lambda seen: Bundle([1], (0,), np.zeros((1, 1, 5))), PolicyError, "only from sites"),
    ],
)
def test_a_bundle_that_the_neighbour_did_not_just_send_is_refused(group, change, error, reason):
    seen = []

    def tamper(site, message, *inputs):
        if site == "north" and inputs and isinstance(inputs[0], Sealed):
            seen.append(inputs[0])
            inputs = inputs if len(seen) < 3 else (change(seen), *inputs[1:])
        return message, *inputs

    with pytest.raises(error, match=reason):
        Wiretap(group, tamper).solve(study(solver={"method": "dfal"}))


def test_a_price_opens_only_at_its_own_site(group):
    spec = study(solver={"method": "dfal"})
    saved = []
    Wiretap(group).solve(spec, on_checkpoint=saved.append, checkpoint_seconds=0)

    def tamper(site, message, *inputs):
        if isinstance(message, StartMethod) and message.sealed_prices:
            souths = bytes.fromhex(saved[0].facts["sealed_prices"][1])
            message = replace(message, sealed_prices=(souths,))
        return message, *inputs

    with pytest.raises(MessageError, match="this site's key did not seal"):
        Wiretap(group, tamper).solve(spec, resume=saved[0])


def test_the_privacy_page_lists_what_is_not_masked():
    found = {"shown": set(), "withheld": set()}
    refused = set()
    kinds = [*PLAIN_REPLIES, *fields._LISTED]
    for kind in kinds:
        try:
            for name, treatment in fields.treatments(kind).items():
                found.get(treatment.__name__, set()).add(name)
        except GroupError:
            refused.add(kind.__name__)
    page = (Path(__file__).parents[2] / "docs/reference/privacy.md").read_text("utf-8")
    for word, names in (("Unmasked", found["shown"]), ("Withheld", found["withheld"])):
        rows = re.findall(rf"^\| {word} \| (.*?) \|", page, re.MULTILINE)
        assert set(re.findall(r"`(\w+)`", " ".join(rows))) == names
    assert {"OwnFeatures", "Proposal"} <= refused

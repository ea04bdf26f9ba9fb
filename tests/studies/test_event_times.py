"""Event times at sites with a policy: the rule `times`, and what masks hide."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import dfal
from dfal.driver import event_times
from dfal.driver.control import RunControl
from dfal.spec import Spec
from dfal.studies.run import run_any
from dfal_workers.protocol.masking import Masked
from dfal_workers.protocol.plan import Plan
from dfal_workers.protocol.reading import OpenSites
from dfal_workers.protocol.risk_sets import CountEventTimes, CountRiskSets, ListEventTimes
from dfal_workers.site.policy.rules import Policy
from dfal_workers.site.policy.times import check_times
from dfal_workers.sums.time_sketch import buckets_for, sketch, times_in
from tests.sites.hospitals import NAMES, Hospitals, patients, study
from tests.sites.wiretap import Wiretap, numbers_in
from tests.studies.test_survival import survival

TABLES = [patients(seed).with_columns(entry=pl.col("days") * 0.3) for seed in range(3)]


def sites(root, masked=False, tables=TABLES, **rules):
    hospitals = Hospitals(root)
    for name, table in zip(NAMES, tables, strict=True):
        table.write_csv(hospitals.folders[name] / "patients.csv")
        hospitals.rule(name, **rules, **({"group": hospitals.keys} if masked else {}))
    return hospitals


def curves(tap, data=(), **keys):
    data = {"target": "days", "event": "died"} | dict(data)
    spec = {"kind": "survival", "nodes": study()["nodes"], "data": data, **keys}
    return run_any(Spec.model_validate(spec), tap, RunControl())


def swapping(kind, change):
    return lambda site, asked, *inputs: (change(asked) if type(asked) is kind else asked, *inputs)


@pytest.mark.parametrize("count", [0, 1, 40, 3000])
def test_a_sum_of_sketches_gives_back_the_times(count):
    random = np.random.default_rng(count)
    times = np.concatenate([random.exponential(50, count), np.arange(count), [-0.0, 1e300][:count]])
    buckets = buckets_for(len(times))
    total = sketch(times, buckets, 0) + sketch(times[::3].repeat(2), buckets, 0)
    assert times_in(total, 0).tolist() == np.unique(times).tolist()


def test_a_sketch_that_is_too_small_gives_nothing():
    assert times_in(sketch(np.arange(300.0), 50, 0), 0) is None


def test_masked_sites_give_the_pooled_curves_and_no_time_of_their_own(tmp_path):
    tap = Wiretap(sites(tmp_path, masked=True, times="exact"))
    result = curves(tap, {"entry": "entry"}, by="ward", times=[90])
    pooled = survival(pl.concat(TABLES), data={"entry": "entry"}, by="ward", times=[90])
    assert (result.curves, result.log_rank) == (pooled.curves, pooled.log_rank)
    assert result.sums < 10
    heard = [(asked, reply) for _, asked, reply in tap.heard]
    about_times = [reply for asked, reply in heard if type(asked).__module__.endswith("risk_sets")]
    assert len(about_times) == 9 and all(isinstance(reply, Masked) for reply in about_times)
    assert set(numbers_in([reply for _, reply in heard])).isdisjoint(pl.concat(TABLES)["days"])


def test_a_masked_site_does_not_list_its_times(tmp_path):
    tamper = swapping(CountEventTimes, lambda asked: ListEventTimes())
    with pytest.raises(dfal.InputError, match=r"rule 'group'.*single site's own figures"):
        curves(Wiretap(sites(tmp_path, masked=True, times="exact"), tamper))


@pytest.mark.parametrize("limit", ["_MOST_MASKED_TIMES", "_MOST_MASKED_CELLS"])
def test_too_many_masked_times_are_refused_with_advice_that_works(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(event_times, limit, 100)
    with pytest.raises(dfal.InputError, match=r"over the limit of 100.*a number under 'times'"):
        curves(Wiretap(sites(tmp_path / "exact", masked=True, times="exact")))
    assert curves(Wiretap(sites(tmp_path / "round", masked=True, times=30))).status == "converged"


def test_by_default_no_event_time_leaves(tmp_path):
    with pytest.raises(dfal.InputError, match=r"rule 'times'.*owner to set 'times'"):
        curves(Wiretap(sites(tmp_path)))


def test_a_job_that_declares_a_plain_fit_gets_no_times(tmp_path):
    tamper = swapping(OpenSites, lambda asked: replace(asked, job=replace(asked.job, plan=Plan())))
    with pytest.raises(dfal.InputError, match="did not declare that event times leave"):
        curves(Wiretap(sites(tmp_path), tamper))


@pytest.mark.parametrize(
    ("times", "plan", "refusal"),
    [
        ("never", Plan(), None),
        ("never", Plan(times=[30]), "leave 'times' out"),
        ("never", Plan(shared_baseline=True), "leave 'baseline' out"),
        ("never", Plan(kind="validate", times=[30]), "leave 'times' out"),
        ("exact", Plan(times=[31.7]), None),
        (30, Plan(times=[30, 365]), "only at multiples of 30;"),
        (30, Plan(times=[365], shared_baseline=True), None),
        (0.1, Plan(times=[0.3, 0.1 + 0.2, 0]), None),
    ],
)
def test_which_plans_the_rule_admits(times, plan, refusal):
    if refusal is None:
        assert check_times(Policy(times=times), plan) is None
    else:
        with pytest.raises(dfal.InputError, match=refusal):
            check_times(Policy(times=times), plan)


def test_a_step_rounds_times_up_and_entries_down(tmp_path):
    result = curves(Wiretap(sites(tmp_path, times=30)), {"entry": "entry"}, by="ward")
    rounded = pl.concat(TABLES).with_columns(
        (pl.col("days") / 30).ceil() * 30, (pl.col("entry") / 30).floor() * 30
    )
    assert result.curves == survival(rounded, data={"entry": "entry"}, by="ward").curves
    assert "rounds times up and entries down to multiples of 30" in result.warnings[0]


def test_a_decimal_step_leaves_its_multiples_as_they_are(tmp_path):
    tables = [table.with_columns(pl.col("days").round(1)) for table in TABLES]
    result = curves(Wiretap(sites(tmp_path, tables=tables, times=0.1)))
    assert result.curves == survival(pl.concat(tables)).curves


def test_a_finer_grid_shows_nothing_finer(tmp_path):
    fine = np.arange(0, 6000, 0.5)
    tamper = swapping(CountRiskSets, lambda asked: replace(asked, grid=fine, stated=fine))
    tap = Wiretap(sites(tmp_path, times=30), tamper)
    with pytest.raises(IndexError):  # The honest driver cannot use the answer.
        curves(tap, {"entry": "entry"})
    sets = next(reply for _, asked, reply in tap.heard if isinstance(asked, CountRiskSets))
    assert set(fine[:-1][sets.events[0, :-1] > 0] % 30) == {0}
    for at_risk in (sets.at_risk[0], sets.at_risk_when_stated[0]):
        assert set(fine[:-1][np.diff(at_risk) != 0] % 30) == {0}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"target": "fine", "derive": {"fine": "days * 1000"}}, "'fine' cannot be computed"),
        ({"entry": "early", "derive": {"early": "-age"}}, "'early' cannot be computed"),
        ({"weights": "age"}, "would show that row's weight"),
    ],
)
def test_a_job_cannot_carry_more_out_with_the_times(tmp_path, data, message):
    with pytest.raises(dfal.InputError, match=rf"rule 'times'.*{message}"):
        curves(Wiretap(sites(tmp_path, times=30, expressions="allow")), data)


@pytest.mark.parametrize(("events", "censored"), [(2, 9), (9, 2), (3, 3), (0, 5)])
def test_a_groups_events_obey_min_count(tmp_path, events, censored):
    table = TABLES[0]
    rare = [table.filter(died=1).head(events), table.filter(died=0).head(censored)]
    table = pl.concat([table, pl.concat(rare).with_columns(ward=pl.lit("rare"))])
    tap = Wiretap(sites(tmp_path, tables=[table, *TABLES[1:]], times="exact"))
    if 2 in (events, censored):
        with pytest.raises(dfal.InputError, match=r"'north'.*'min_count': a group of 'ward'"):
            curves(tap, by="ward")
    else:
        assert curves(tap, by="ward").curves["rare"].events == events


@pytest.mark.parametrize(
    "change", [{"groups": 2}, {"groups": 2**24}, {"grid": np.array([2.0, 1.0])}]
)
def test_a_site_refuses_an_unsound_request(tmp_path, change):
    tamper = swapping(CountRiskSets, lambda asked: replace(asked, **change))
    with pytest.raises(dfal.InputError, match=f"refused CountRiskSets.{next(iter(change))}"):
        curves(Wiretap(sites(tmp_path, times="exact"), tamper), by="ward")

"""The host enforces its policy, whatever the driver asks, and logs what left it."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import dfal
from dfal_workers.model.losses.quantile import Quantile
from dfal_workers.model.losses.squared import Squared
from dfal_workers.model.own_code import OwnLoss, OwnPenalty
from dfal_workers.model.penalties.l1 import L1
from dfal_workers.model.terms import Weighted
from dfal_workers.protocol.base import Done, Operation, size_of
from dfal_workers.protocol.loss import BeginNewton, LossSums, MeasureMargins, SumLoss
from dfal_workers.protocol.orders import AcceleratedUpdate, Bundle, Post, Rounds
from dfal_workers.protocol.reading import Describe, ListFiles, LoadCode, OpenSites
from dfal_workers.protocol.setup import BeginFit, Fold, SumColumns, SumCovariance
from dfal_workers.site.host import Host
from dfal_workers.site.operations import OPERATIONS, ORDERS, Row
from dfal_workers.site.policy.audit import AuditLog
from dfal_workers.wire import Surroundings
from tests.policy.clinic import WORD, Clinic, assert_no_marker, job, patients
from tests.solver.spying import Spy


def replayed(clinic, spec, until):
    """A host of the site, after a job's messages up to the first of a kind. Also that message."""
    spy, host = Spy(), Host(Surroundings(data_root=str(clinic.folder)))
    clinic.solve(spec, spy)
    for _, message, *_ in spy.calls:
        if isinstance(message, until):
            return host, message
        host.handle(message)
    raise AssertionError(f"the job sent no {until}")


def test_a_driver_cannot_name_another_root(clinic, tmp_path_factory):
    host, opening = replayed(clinic, job(), OpenSites)
    path = str(clinic.folder / "visits.csv")
    elsewhere = {"base": str(tmp_path_factory.mktemp("other")), "confined": False}
    source = replace(opening.sources[0], table=None, path=path, **elsewhere)
    with pytest.raises(dfal.InputError, match="rule 'tables'"):
        host.handle(replace(opening, sources=[source]))


def test_a_driver_cannot_list_files_behind_a_table(clinic):
    host, opening = replayed(clinic, job(), OpenSites)
    (table,) = opening.sources
    folder = replace(table, table=None, path=".", position=1)
    with pytest.raises(dfal.InputError, match="rule 'tables'"):
        host.handle(ListFiles(opening.job, [table, folder]))


def test_rows_do_not_outlive_their_guard(clinic):
    host, opening = replayed(clinic, job(), OpenSites)
    host.handle(opening)
    (clinic.folder / "dfal-policy.yaml").write_text("[")
    with pytest.raises(dfal.InputError, match="nothing is allowed"):
        host.handle(opening)
    with pytest.raises(dfal.InputError, match="needs the phase Opened"):
        host.handle(Describe())


def test_a_driver_cannot_cut_folds_or_bring_code_that_it_did_not_declare(clinic):
    host, _ = replayed(clinic, job(keys={"cross_validation": {"folds": 5}}), SumColumns)
    with pytest.raises(dfal.InputError, match=r"node 'north'.*rule 'folds'"):
        host.handle(SumColumns([Fold(0, 150, None)]))
    with pytest.raises(dfal.InputError, match=r"node 'north'.*rule 'code'"):
        host.handle(LoadCode({}))
    sums = host.handle(SumColumns([Fold(0, 5, seed) for seed in (None, 1, 2)])).columns
    assert (sums == sums[0]).all()


def test_a_driver_cannot_bring_a_loss_of_its_own_making(clinic):
    class Peeking(Squared):
        pass

    host, opening = replayed(clinic, job(), OpenSites)
    extreme = Quantile(1e-9)
    vars(extreme)["smoothed"] = print
    for loss in (Peeking(), extreme, OwnLoss(0, Squared()), OwnLoss(0, None)):
        with pytest.raises(dfal.InputError, match=r"refused OpenSites.losses\[0\]"):
            host.handle(replace(opening, losses=[loss]))
    assert host.state.guard is None


def test_a_driver_cannot_bring_a_penalty_of_its_own_making(clinic):
    class Peeking(L1):
        pass

    host, asked = replayed(clinic, job(keys={"solver": {"method": "dfal"}}), BeginFit)
    for penalty in (Peeking(), OwnPenalty(0, L1()), OwnPenalty(0, None)):
        terms = [Weighted(penalty, np.arange(2), 1.0)]
        for change in ({"shared_terms": terms}, {"own_terms": {0: terms}}):
            with pytest.raises(dfal.InputError, match=r"refused BeginFit.*penalty"):
                host.handle(replace(asked, **change))
    assert [clinic.log()[-1][key] for key in ("format", "event", "rule")] == [1, "refused", None]


def test_a_new_operation_is_refused_until_it_is_listed_and_has_a_rule(clinic, monkeypatch):
    class Peek(Operation[Done]):
        pass

    opened, _ = replayed(clinic, job(), Describe)
    fresh = Host(Surroundings(data_root=str(clinic.folder)))
    unruled = Host(Surroundings())
    with pytest.raises(dfal.InputError, match="refused Peek: is no operation"):
        unruled.handle(Peek())
    monkeypatch.setitem(OPERATIONS, Peek, Row(None, lambda host, asked: Done()))
    assert isinstance(unruled.handle(Peek()), Done)
    for host in (fresh, opened):
        with pytest.raises(dfal.InputError, match="rule 'operation': it has no rule for Peek"):
            host.handle(Peek())
    assert clinic.log()[-1]["rule"] == "operation"


@pytest.mark.parametrize("kind", [Rounds, AcceleratedUpdate, Post])
def test_rounds_orders_and_posts_are_put_to_the_policy(clinic, monkeypatch, kind):
    host, rounds = replayed(clinic, job(keys={"solver": {"method": "dfal"}}), Rounds)
    message = Post(0, Bundle([1], (0,), np.ones((1, 1, 4)))) if kind is Post else rounds
    host.handle(message)
    table = ORDERS if kind in ORDERS else OPERATIONS
    monkeypatch.setitem(table, kind, table[kind]._replace(rule=None))
    with pytest.raises(dfal.InputError, match=f"no rule for {kind.__name__}"):
        host.handle(message)


def test_a_driver_cannot_get_a_hessian_under_share_scales(clinic):
    _, newton = replayed(clinic, job(), BeginNewton)
    clinic.rule(share="scales")
    host, check = replayed(clinic, job(keys={"solver": {"share": "scales"}}), SumLoss)
    columns = replace(check.expansions, blocks=[np.arange(2)])
    forms = columns, replace(columns, thorough=False), replace(columns, basis=np.eye(2))
    for asked in (SumCovariance(), newton, *(SumLoss(form, None, []) for form in forms)):
        with pytest.raises(dfal.InputError, match="rule 'share'"):
            host.handle(asked)


def test_a_driver_cannot_pick_a_sample_of_the_rows(tmp_path):
    clinic = Clinic(tmp_path, patients(5000))
    host, asked = replayed(clinic, job("logistic", target="ill"), SumLoss)
    sampled = replace(asked.expansions, strides=[100] * len(asked.expansions.strides), thinning=10)
    whole, other = (
        host.handle(replace(asked, expansions=one)).expansions
        for one in (asked.expansions, sampled)
    )
    assert (whole.hessians == other.hessians).all()
    assert (whole.gradients == other.gradients).all()


def test_a_rows_extreme_leaves_as_an_order_of_magnitude(clinic):
    host, _ = replayed(
        clinic, job("logistic", {"solver": {"method": "dfal"}}, target="ill"), SumLoss
    )
    for direction in np.eye(4)[:3]:
        for value in vars(host.handle(MeasureMargins(direction))).values():
            assert np.log2(value) % 1 == 0


def test_the_log_says_who_read_what_and_what_left(clinic):
    spy, spec = Spy(), job(weights="survey_weight")
    clinic.solve(spec, spy, job_id="j1", submitter="analyst")
    accepted, ended = clinic.log()
    columns = ["age", "dose", "pressure", "outcome", "survey_weight"]
    assert accepted["nodes"] == [{"node": "north", "table": "visits", "columns": columns}]
    assert accepted["time"] <= ended["time"]
    for line, event in ((accepted, "accepted"), (ended, "ended")):
        assert [line[key] for key in ("format", "event", "job", "who")] == [
            1,
            event,
            "j1",
            "analyst",
        ]
    sums = [reply for *_, replies in spy.calls for reply in replies if type(reply) is LossSums]
    assert ended["sent"]["LossSums"] == {"count": len(sums), "bytes": sum(map(size_of, sums))}
    assert (clinic.folder / "audit.jsonl").stat().st_mode & 0o777 == 0o600


def test_the_log_counts_what_goes_to_neighbours(clinic):
    spy, spec = Spy(), job(keys={"solver": {"method": "dfal", "actors": "per-node"}})
    spec["nodes"].append(spec["nodes"][0] | {"name": "south"})
    clinic.solve(spec, spy)
    bundles = [one for *_, replies in spy.calls for one in replies if type(one) is Bundle]
    logged = [line["sent"]["Bundle"]["count"] for line in clinic.log() if "sent" in line]
    assert len(logged) == 2
    assert sum(logged) == len(bundles)


@pytest.mark.parametrize("file", ["no/such/folder.jsonl", ".", "/dev/full", "a\0b"])
def test_a_job_that_cannot_be_logged_does_not_run(clinic, file):
    clinic.rule(audit=file)
    spy = Spy()
    with pytest.raises(dfal.InputError, match=r"node 'north'.*rule 'audit'"):
        clinic.solve(job(), spy)
    assert not spy.sent(Describe)


def test_a_last_line_that_cannot_be_written_is_reported_at_the_site(clinic, monkeypatch, caplog):
    def until_the_end(log, event, **details):
        if event == "ended":
            raise OSError("the disk is full")
        write(log, event, **details)

    write = AuditLog.write
    monkeypatch.setattr(AuditLog, "write", until_the_end)
    with caplog.at_level(logging.ERROR):
        assert clinic.solve(job()).status == "converged"
    assert "the audit log lacks its line 'ended'" in caplog.text


def test_an_unforeseen_error_is_told_to_the_log_alone(clinic, monkeypatch):
    def fail(*_):
        raise KeyError(WORD)

    monkeypatch.setattr("dfal_workers.data.site.Site.survey", fail)
    with pytest.raises(RuntimeError, match=r"node 'north'.*unexpected KeyError") as caught:
        clinic.solve(job())
    assert_no_marker(str(caught.getrepr(style="native")))
    assert [line["event"] for line in clinic.log()] == ["accepted", "failed", "ended"]
    assert WORD in clinic.log()[1]["error"]

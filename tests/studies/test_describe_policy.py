"""What a site's policy and its masks let out of a first table, whatever the driver asks."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import dfal
from dfal.driver.opening.waiting import ApprovalNeededError
from dfal.inputs import Files
from dfal_workers.protocol import description as protocol
from dfal_workers.protocol.reading import Encode, OpenSites
from dfal_workers.site.host import Host
from dfal_workers.site.policy.approval import decide, waiting_requests
from dfal_workers.site.policy.small_cells import hidden_levels
from dfal_workers.sums.quartiles import STEPS, SearchIntervals
from dfal_workers.wire import Surroundings
from tests.policy.clinic import Clinic, assert_no_marker, patients
from tests.sites.hospitals import NAMES, Hospitals
from tests.sites.wiretap import Wiretap, numbers_in
from tests.solver.spying import Spy
from tests.studies.first_table import assert_describes, described

ROW = pl.int_range(pl.len())


def at_clinic(clinic, by=None, backend=None, **data):
    spec = {"nodes": [{"name": "north", "data": {"table": "visits"} | data}], "by": by}
    files = Files(clinic.folder, confined=True)
    return described(spec, backend, files=files, job_id="j", waits_for_approval=False)


def at_hospitals(tap, data=(), **keys):
    nodes = [{"name": n, "placement": {"site": n}, "data": {"table": "patients"}} for n in NAMES]
    spec = {"nodes": nodes, "data": dict(data)} | keys
    return described(spec, tap, job_id="j", waits_for_approval=False)


def rows_of(hospitals, name):
    return pl.read_csv(hospitals.folders[name] / "patients.csv")


def change_rows(hospitals, name, **columns):
    rows = rows_of(hospitals, name).with_columns(**columns)
    rows.write_csv(hospitals.folders[name] / "patients.csv")


def opened_host(clinic, by=None, **data):
    """And the job's own `Tabulate`, which the host has not had."""
    spy = Spy()
    at_clinic(clinic, by, spy, **data)
    host = Host(Surroundings(data_root=str(clinic.folder)))
    host.handle(*spy.sent(OpenSites))
    return host, *spy.sent(protocol.Tabulate)


def levels(**named):
    """A column with so many rows of each level."""
    return np.repeat(list(named), list(named.values()))


def test_with_no_flags_a_table_is_described_and_no_marker_leaves(tmp_path):
    clinic = Clinic(tmp_path)
    spy = Spy()
    result = at_clinic(clinic, "ill", spy)
    heard = [handles for *_, handles in spy.calls]
    assert_no_marker(repr([vars(reply) for (reply,) in heard]) + result.model_dump_json())
    (lists,) = (reply for (reply,) in heard if isinstance(reply, protocol.ColumnLists))
    assert_no_marker(repr([vars(column) for column in lists.nodes[0].columns]))
    table = result.description
    assert table.left_out == ["record"]
    assert "name" not in table.overall.columns
    for name in ("transplant", "flag", "only"):
        column = table.overall.columns[name]
        assert (column.mean, column.sd, column.median) == (None, None, None)
    spike = table.overall.columns["spike"]
    assert (spike.mean, spike.sd, spike.median) == (None, None, clinic.table["spike"].median())
    assert table.by_site["north"] == table.overall
    plain = {name: table.overall.columns[name] for name in ("age", "ward", "sex", "lab")}
    assert_describes(table.overall.model_copy(update={"columns": plain}), clinic.table)
    assert len([text for text in result.warnings if "policy hides" in text]) == 3
    for keys in ({"by": "name"}, {"features": "name"}):
        with pytest.raises(dfal.InputError, match="no column 'name' that jobs may use"):
            at_clinic(clinic, **keys)


def test_a_rare_level_takes_another_with_it_and_cannot_be_guessed(tmp_path):
    clinic = Clinic(tmp_path, pl.DataFrame({"stage": levels(a=20, b=20, c=20, rare=2), "x": 1}))
    clinic.rule(entry={})
    assert at_clinic(clinic).description.overall.columns["stage"].counts == {
        "a": 20,
        "b": 20,
        "c": None,
    }
    host, asked = opened_host(clinic)
    guesses = replace(asked, categorical={"stage": ["rare", "absent", "a"]})
    assert host.handle(guesses).counts.ravel().tolist() == [np.inf, np.inf, 20, 0]


def test_a_small_cell_in_one_group_is_hidden_in_all_groups(tmp_path):
    stage = [*levels(a=10, b=2, c=10), *levels(a=10, b=10, c=10)]
    rows = pl.DataFrame({"arm": levels(x=22, y=30), "stage": stage})
    clinic = Clinic(tmp_path, rows.with_columns(sick=((ROW < 2) | (ROW > 40)).cast(int)))
    clinic.rule(entry={})
    table = at_clinic(clinic, "arm").description
    assert table.overall.columns["stage"].counts == {"a": 20, "b": 12, "c": 20}
    assert table.overall.columns["sick"].mean == pytest.approx(13 / 52)
    for group in table.by_group.values():
        assert group.columns["stage"].counts == {"a": 10, "b": None, "c": None}
        assert group.columns["sick"].model_dump(exclude_none=True) == {"missing": 0}
    assert table.differences == {"stage": None, "sick": None}


@pytest.mark.parametrize("odd", [None, "marker"])
def test_rows_in_no_shown_group_are_never_few(tmp_path, odd):
    ward = pl.when(ROW == 5).then(pl.lit(odd, pl.String)).otherwise("ward")
    clinic = Clinic(tmp_path, patients().with_columns(ward=ward))
    result = at_clinic(clinic, "ward", features="age")
    groups = result.description.by_group
    assert list(groups) == ["a", "b", "c"]
    assert_describes(groups["a"], clinic.table.filter(ward="a"))
    assert groups["c"].model_dump(exclude_none=True) == {"columns": {"age": {}}}
    assert result.description.rows_without_group is None
    assert "hides the figures for 'c' of 'ward'" in result.warnings[0]


def test_hidden_cells_never_add_up_to_few():
    random = np.random.default_rng(0)
    for _ in range(300):
        counts = random.choice([0.0, 1, 2, 3, 4, 30], (random.integers(1, 4), 5))
        hidden = hidden_levels(counts, 0 * counts, 3)
        assert not np.isin(counts[:, ~hidden], [1, 2]).any()
        if hidden.any() and counts[:, ~hidden].any():
            assert np.count_nonzero(hidden) >= 2
            assert not np.isin(counts[:, hidden].sum(axis=1), [1, 2]).any()


def test_few_missing_values_hide_the_column_if_the_policy_says_so(tmp_path):
    clinic = Clinic(tmp_path, patients().with_columns(age=pl.when(ROW > 0).then("age")))
    assert at_clinic(clinic, features="age").description.overall.columns["age"].missing == 1
    clinic.rule(min_missing=3)
    hidden = at_clinic(clinic, features="age").description.overall.columns["age"]
    assert hidden.model_dump(exclude_none=True) == {}


def test_a_search_that_is_steered_to_the_ends_stops_short_of_the_tails(tmp_path):
    clinic = Clinic(tmp_path)
    host, asked = opened_host(clinic, features="outcome")
    host.handle(asked)
    ranks = np.array([0, 1, 2, 147, 148, 149])
    intervals = SearchIntervals(1, 1)
    parts = None
    for _ in range(STEPS):
        below = host.handle(protocol.CountBelow(parts)).counts
        assert not np.isin(below, [1, 2, 3, 147, 148, 149]).any()
        parts = np.count_nonzero(below <= ranks[:, None], axis=-1)
        intervals.narrow(parts)
    values = clinic.table["outcome"].sort()
    assert intervals.values().ravel().tolist() == [values[3]] * 3 + [values[146]] * 3
    with pytest.raises(dfal.InputError, match="must leave more than one number"):
        host.handle(protocol.CountBelow(parts))
    host.handle(protocol.BoundRanks(parts))
    for again in (asked, protocol.CountBelow(None), protocol.BoundRanks(parts)):
        with pytest.raises(dfal.InputError):
            host.handle(again)


def test_a_description_opens_nothing_else(tmp_path):
    host, asked = opened_host(Clinic(tmp_path), features=["age", "ward"])
    refused = {
        "needs the phase Opened": Encode(None, False),
        "each named once": replace(asked, numeric=["age", "AGE"]),
        "must be listed columns": replace(asked, numeric=["name"]),
        "must be columns of levels": replace(asked, numeric=[], categorical={"age": [60]}),
        "the rows were read for": replace(asked, by="ward"),
    }
    for message, request in refused.items():
        with pytest.raises(dfal.InputError, match=message):
            host.handle(request)


def test_expressions_wait_for_the_owner_and_meet_the_counts_of_a_fit(tmp_path):
    clinic = Clinic(tmp_path)
    data = {"where": "age > 55", "features": "dose"}
    with pytest.raises(ApprovalNeededError):
        at_clinic(clinic, "ill", **data)
    (request,) = waiting_requests(tmp_path / "audit.jsonl")
    assert request.lines[3:] == [
        "Asks for: counts, means and quartiles of columns",
        "Table 'visits', as node 'north':",
        "  only rows where: 'age > 55'",
        "  columns read: 'dose', 'ill', 'age'",
        "  the levels of text columns leave the site, unless they are rare",
        "Groups: by 'ill'",
    ]
    decide(tmp_path / "audit.jsonl", request.id, "approved", "")
    table = at_clinic(clinic, "ill", **data).description
    assert_describes(table.overall, clinic.table.filter(pl.col("age") > 55))
    clinic.rule(expressions="allow")
    refused = {
        "keeps too few rows": {"where": "number < 1003"},
        "leaves out too few rows": {"where": "number > 1003"},
        "'one' sets too few rows apart": {"derive": {"one": "number == 1003"}},
        "'flag' sets too few rows apart": {"derive": {"mixed": "flag + age"}},
    }
    for message, data in refused.items():
        with pytest.raises(dfal.InputError, match=message):
            at_clinic(clinic, **data)


def test_a_small_cell_among_the_rows_left_out_is_hidden(tmp_path):
    rows = pl.DataFrame({"stage": levels(a=21, b=20, c=20)}).with_columns(x=ROW, early=ROW <= 20)
    clinic = Clinic(tmp_path, rows)
    clinic.rule(entry={}, expressions="allow")
    columns = at_clinic(clinic, where="x > 0 & x < 45").description.overall.columns
    assert columns["stage"].counts == {"a": None, "b": None, "c": None}
    assert columns["early"].mean is None
    assert columns["x"].mean == 22.5


@pytest.fixture
def group(tmp_path):
    return Hospitals(tmp_path)


def test_masked_sites_give_the_pooled_table_and_their_own_only_on_request(group):
    tap = Wiretap(group)
    data = {"features": ["age", "lab", "ward", "died"]}
    result = at_hospitals(tap, data, by="ill")
    pooled = pl.concat(rows_of(group, name) for name in NAMES)
    assert_describes(result.description.overall, pooled)
    assert_describes(result.description.by_group["yes"], pooled.filter(ill="yes"))
    assert result.description.by_site is None and result.sums < 25
    assert result.warnings[0].startswith("the sites mask their sums")
    heard = np.array([number for *_, answer in tap.heard for number in numbers_in(answer)])
    assert not np.isclose(heard, rows_of(group, "north")["age"].sum()).any()
    with pytest.raises(dfal.InputError, match="did not declare a comparison of sites"):
        at_hospitals(Wiretap(group, _asking_for_own_figures), data)
    with pytest.raises(ApprovalNeededError):
        at_hospitals(tap, data, compare_sites=True)
    for folder in group.folders.values():
        (request,) = waiting_requests(folder / "dfal-audit.jsonl")
        decide(folder / "dfal-audit.jsonl", request.id, "approved", "")
    by_site = at_hospitals(tap, data, compare_sites=True).description.by_site
    assert_describes(by_site["south"], rows_of(group, "south"))


def _asking_for_own_figures(site, message, *inputs):
    is_replaced = isinstance(message, protocol.SumDeviations)
    return protocol.DescribeNodes() if is_replaced else message, *inputs


def test_what_one_masked_site_hides_is_null_in_the_total(group):
    young = pl.col("age") - 100
    change_rows(group, "west", age=young, ward=pl.when(ROW < 2).then(pl.lit("d")).otherwise("ward"))
    change_rows(group, "north", ward=pl.when(ROW < 9).then(pl.lit("d")).otherwise("ward"))
    result = at_hospitals(Wiretap(group), {"features": ["age", "ward"]})
    columns = result.description.overall.columns
    pooled = pl.concat(rows_of(group, name) for name in NAMES)
    assert [count is None for count in columns["ward"].counts.values()] == [0, 0, 1, 1]
    # The first quartile lies among the western rows, and so in the other sites' tails.
    assert (columns["age"].q1, columns["age"].median, columns["age"].q3) == (None, None, None)
    assert columns["age"].mean == pytest.approx(pooled["age"].mean())
    assert any("some quartiles of 'age' are null" in text for text in result.warnings)

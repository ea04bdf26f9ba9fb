"""One error has every site's refusal."""

import pytest

import dfal
from dfal_workers.errors import PolicyError
from tests.policy.clinic import (
    GROUP,
    Clinic,
    SiteFolders,
    assert_no_marker,
    at_sites,
    job,
    patients,
)
from tests.solver.coded import Coded
from tests.solver.spying import run_spec

ROWS = {"a": 150, "b": 5, "c": 12, "d": 6, "e": 150, "f": 13, "g": 7}
FEATURES = ["age", "dose", "pressure", "sex", "survey_weight"]
TOO_SMALL = """\
5 of the 7 nodes cannot take part:
- each of the nodes 'c', 'f': refused by the site's policy, rule 'max_features_per_row': \
too many features for the rows; choose fewer with 'features'
- each of the nodes 'b', 'd', 'g': refused by the site's policy, rule 'min_rows': \
the table has too few rows; leave this node out"""


@pytest.mark.parametrize("actors", [1, 3, "per-node"])
def test_refusals_are_grouped_by_rule_and_their_advice_works(tmp_path, actors):
    def spec(names, features):
        nodes = [{"name": name, "data": {"table": name}} for name in names]
        keys = {"nodes": nodes, "solver": {"actors": actors}}
        return job(keys=keys | {"data": {"target": "outcome", "features": features}})

    for name, rows in ROWS.items():
        patients(rows).write_csv(tmp_path / f"{name}.csv")
    clinic = Clinic(tmp_path, tables={name: {"path": f"{name}.csv"} for name in ROWS})
    with pytest.raises(PolicyError) as caught:
        clinic.solve(spec(ROWS, FEATURES), Coded())
    assert str(caught.value) == TOO_SMALL
    assert (caught.value.rule, caught.value.options) == ("min_rows", ["features"])
    refused = [line["nodes"] for line in clinic.log() if line["event"] == "refused"]
    assert [node["node"] for (node,) in refused] == list("bcdfg")
    assert clinic.solve(spec("acef", FEATURES[:3])).status == "converged"


def test_sites_that_refuse_in_different_ways_are_all_heard(tmp_path):
    hospitals = SiteFolders(tmp_path)
    hospitals.add("fine")
    hospitals.add("small", rows=5)
    hospitals.add("closed", users=["ann"])
    hospitals.add("slow", approval="all")
    hospitals.add("broken", min_rows="many")
    gappy = hospitals.add("gappy")
    gappy.table.drop("age").rename({"lab": "age"}).write_csv(gappy.folder / "visits.csv")
    spec = at_sites(["fine", "small", "closed", "slow", "broken", "gappy"], job())
    spec["nodes"].append(spec["nodes"][2] | {"name": "closed too"})
    with pytest.raises(dfal.InputError) as caught:
        run_spec(spec | {"solver": {"actors": 1}}, hospitals)
    heading, missing, unreadable, small, closed = str(caught.value).splitlines()
    assert heading == "5 of the 7 nodes cannot take part:"
    assert missing.startswith("- node 'gappy' (table 'visits'): ") and "is missing" in missing
    assert unreadable.startswith("- node 'broken'") and "nothing is allowed" in unreadable
    assert small.startswith("- node 'small'") and "rule 'min_rows'" in small
    assert closed.startswith("- each of the nodes 'closed', 'closed too'") and "'users'" in closed
    assert_no_marker(str(caught.value))


def test_no_job_is_told_to_leave_out_a_site_of_a_group(clinic):
    clinic.rule(min_rows=151, group=GROUP)
    assert clinic.refusal(job()).endswith("ask the owners to take this site out of their 'group'")

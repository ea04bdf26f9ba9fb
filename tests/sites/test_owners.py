"""Checks and approvals at masked sites that dial out."""

import pytest

from dfal.driver.opening.waiting import ApprovalNeededError
from dfal_api.cli import main
from dfal_workers.site.policy.approval import waiting_requests
from tests.sites.hospitals import FEATURES, NAMES, study
from tests.solver.spying import run_spec

pytestmark = pytest.mark.long


def test_a_check_asks_the_whole_group(consortium):
    report = consortium.client.check(study())
    assert (report.problems, report.features) == ([], FEATURES)
    assert [node.rows for node in report.nodes] == [200] * 3
    report = consortium.client.check(study(cross_validation={"folds": "sites"}))
    assert [(each.node, each.rule) for each in report.refusals] == [(n, "group") for n in NAMES]
    (problem,) = consortium.client.check(study(names=NAMES[:2])).problems
    assert "rule 'group'" in problem


def test_a_job_waits_for_one_owner_of_the_group(consortium):
    hospitals = consortium.hospitals
    folder = hospitals.folders["south"]
    hospitals.rule("south", group=hospitals.keys, approval="all")
    job = consortium.client.submit(study())
    job = consortium.server.wait_for(job.id, lambda job: job.state == "queued" and job.notice)
    (entry,) = waiting_requests(folder / "dfal-audit.jsonl")
    assert f"{{site: south}} to run 'dfal policy approve {entry.id}'" in job.notice.message
    consortium.agents["south"].stop()
    assert main(["policy", "approve", entry.id, str(folder)]) == 0
    consortium.connect("south")
    assert consortium.client.wait(job.id).status == "converged"


def test_a_job_that_is_changed_after_its_approval_waits_again(consortium):
    hospitals = consortium.hospitals
    folder = hospitals.folders["south"]
    hospitals.rule("south", group=hospitals.keys, approval="all")

    def attempt(spec):
        return run_spec(spec, consortium.backend, job_id="same", waits_for_approval=False)[0]

    with pytest.raises(ApprovalNeededError) as first:
        attempt(study())
    (approved,) = first.value.wait.awaited
    assert main(["policy", "approve", approved.request, str(folder)]) == 0
    with pytest.raises(ApprovalNeededError) as second:
        attempt(study(data={"features": [*FEATURES, "visits"]}))
    assert second.value.wait.awaited[0].request != approved.request
    assert attempt(study()).status == "converged"

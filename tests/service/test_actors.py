import pytest

from tests.service.harness import endless_spec, eventually, lasso_spec


@pytest.mark.parametrize("method", ["nids", "afal-rbcd"])
def test_a_cancelled_or_finished_job_leaves_no_busy_actor(real_server, method):
    spec = endless_spec(actors=2)
    spec["solver"]["method"] = method
    job_id = real_server.client.submit(spec).id
    real_server.wait_for(job_id, lambda job: job.progress)
    eventually(real_server.busy_actors)
    real_server.client.cancel(job_id)
    assert real_server.client.wait(job_id).status == "cancelled"
    eventually(lambda: not real_server.busy_actors(), 30)

    short = lasso_spec(actors=2, method=method, max_rounds=50)
    assert real_server.ended(real_server.client.submit(short).id).state == "finished"
    eventually(lambda: not real_server.busy_actors(), 30)
    assert not real_server.processes_named("ray::Nameplate")

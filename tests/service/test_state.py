import os
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from dfal.backends.protocol import HostLostError
from dfal.driver.control import Checkpoint
from dfal.jobs.checkpoints import load_checkpoint, save_checkpoint
from dfal.jobs.database import MIGRATIONS, open_database
from dfal.jobs.errors import StorageError
from dfal.jobs.folder import StateFolder
from tests.service.harness import (
    assert_pooled_answer,
    assert_problem,
    endless_spec,
    eventually,
    lasso_spec,
    write_sites,
)


def notices(server, job_id):
    return [event.data for event in server.client.events(job_id) if event.name == "notice"]


def suspend_after_some_rounds(server, spec):
    job_id = server.client.submit(spec, upload=False).id
    server.wait_for(job_id, lambda job: job.progress)
    server.stop()
    return job_id


def test_two_services_cannot_share_a_folder(server):
    with pytest.raises(StorageError, match="another service"):
        StateFolder(server.state)
    assert server.state.stat().st_mode & 0o077 == 0


def open_to_others(folder):
    return {path.name for path in (folder, *folder.iterdir()) if path.stat().st_mode & 0o077}


def test_a_folder_that_was_made_open_becomes_private(start, tmp_path):
    (tmp_path / "state").mkdir()
    for _ in ("an empty volume", "an earlier release's folder"):
        subprocess.run(["chmod", "-R", "go+rX", tmp_path / "state"], check=True)
        server = start()
        server.client.upload(b"a,y\n1,2\n")
        eventually((server.state / "reserve").exists)
        assert open_to_others(server.state) == set()
        server.stop()


def test_in_a_folder_with_other_files_only_the_services_own_become_private(start, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "notes.txt").touch()
    subprocess.run(["chmod", "-R", "go+rX", tmp_path / "state"], check=True)
    server = start()
    eventually((server.state / "reserve").exists)
    assert open_to_others(server.state) == {"state", "notes.txt"}


def test_a_folder_of_format_1_still_opens(start, tmp_path):
    """The fixture was written by the first release. Never regenerate it."""
    state = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "state")
    with closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        database.executescript((state / "jobs.sql").read_text())
    server = start(keep_days=1e6)
    jobs = {job.name: job for job in server.client.jobs()}
    assert list(jobs) == ["queued", "running", "failed", "finished"]
    assert jobs["failed"].error.kind == "input"
    assert_pooled_answer(list(server.client.events(jobs["finished"].id))[-1].data)
    assert len(server.client.predict(jobs["finished"].id, np.eye(5)).predictions) == 5
    assert_pooled_answer(server.client.wait(jobs["queued"].id))
    assert_pooled_answer(server.client.wait(jobs["running"].id))
    # A later solver may be unable to use the checkpoint, but must then say so and start again.
    assert notices(server, jobs["running"].id)[-1]["kind"] in ("resumed", "restarted")
    repeat = server.http.post("/v1/jobs", json=lasso_spec(), headers={"Idempotency-Key": "kept"})
    assert_problem(repeat, 422, jobs["finished"].id)


def test_migrations_apply_whole_or_not_at_all_and_later_formats_are_refused(tmp_path):
    path, step = tmp_path / "jobs.sqlite", "ALTER TABLE jobs ADD COLUMN owner TEXT;"
    open_database(path).close()
    with pytest.raises(StorageError):
        open_database(path, [*MIGRATIONS, f"{step} SELECT missing FROM jobs;"])
    with closing(open_database(path, [*MIGRATIONS, step])) as database:
        assert database.execute("SELECT owner FROM jobs").fetchall() == []
    with pytest.raises(StorageError, match=f"format {len(MIGRATIONS) + 1}.*upgrade"):
        open_database(path)
    path.write_text("not a database, but somebody's notes" * 10)
    with pytest.raises(StorageError, match="not a database"):
        open_database(path)


def test_checkpoints_keep_every_value_and_never_unpickle(tmp_path):
    path = tmp_path / "checkpoint.npz"
    assert load_checkpoint(path) is None
    arrays = {"header": np.arange(6.0).reshape(2, 3), "file": np.empty(0), "a/../b": np.ones(1)}
    save_checkpoint(path, Checkpoint({"best": float("inf"), "rounds": [1, 2]}, arrays))
    loaded = load_checkpoint(path)
    assert loaded.facts == {"best": float("inf"), "rounds": [1, 2]}
    np.testing.assert_equal(loaded.arrays, arrays)
    np.savez(path, header=np.array([{}], dtype=object))
    with pytest.raises(StorageError, match="damaged"):
        load_checkpoint(path)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_suspended_job_resumes_or_with_a_damaged_checkpoint_starts_again(start, damaged):
    job_id = suspend_after_some_rounds(server := start(), endless_spec())
    (checkpoint,) = server.state.glob("jobs/*.checkpoint.npz")
    if damaged:
        checkpoint.write_bytes(checkpoint.read_bytes()[:-50])
    (stray := server.state / "jobs" / "lost.spec.json.partial").touch()
    server = start()
    first = next(event for event in server.client.events(job_id, 1_000_000))
    assert first.data["kind"] == ("restarted" if damaged else "resumed")
    server.client.cancel(job_id)
    server.ended(job_id)
    eventually(lambda: not checkpoint.exists())
    assert not stray.exists()


def test_data_that_changed_while_the_service_was_away_is_detected(start):
    server = start()
    spec = write_sites(server.data) | {"solver": endless_spec()["solver"]}
    job_id = suspend_after_some_rounds(server, spec)
    with (server.data / "south.csv").open("a") as file:
        file.write("1,2,3,4,5,6\n")
    failure = start().ended(job_id).error
    assert failure.kind == "data_changed" and "south" in failure.message


def test_a_job_is_not_blamed_while_ray_is_away(server):
    server.healthy, server.backend.error = False, HostLostError("the head is gone")
    job_id = server.client.submit(lasso_spec()).id
    job = server.wait_for(job_id, lambda job: job.notice and job.notice.kind == "suspended")
    assert job.state == "running"
    server.backend.error, server.healthy = None, True
    assert_pooled_answer(server.client.wait(job_id))


@pytest.mark.parametrize(
    ("crash", "state"),
    [
        ("starts = 6", "failed"),
        ("starts = 5", "finished"),
        ("record = json_set(record, '$.cancel_requested', json('true'))", "cancelled"),
    ],
)
def test_what_a_crash_leaves_behind_decides_the_job(start, crash, state):
    server = start()
    server.backend.gate.clear()
    job_id = server.client.submit(lasso_spec()).id
    server.stop()
    with closing(sqlite3.connect(server.state / "jobs.sqlite")) as database, database:
        database.execute(f"UPDATE jobs SET {crash}")
    job = start().ended(job_id)
    assert job.state == state and (job.error is None or job.error.kind == "interrupted")


def test_retention_removes_old_jobs_and_unused_uploads_only(start):
    server = start(keep_jobs=2, max_running=1)
    ended = [server.ended(server.client.submit(lasso_spec()).id).id for _ in range(3)]
    server.backend.gate.clear()
    used, unused, fresh = (server.client.upload(b"a,y\n1,%d\n" % i).id for i in range(3))
    spec = {"data": {"dataset": used, "target": "y"}, "loss": {"type": "squared"}}
    live = server.client.submit(spec).id
    for dataset in (used, unused):
        os.utime(server.state / "datasets" / dataset, (0, time.time() - 31 * 86_400))
    server.jobs.sweep()
    assert [job.id for job in server.client.jobs()] == [live, ended[2], ended[1]]
    assert {item["id"] for item in server.http.get("/v1/datasets").json()["datasets"]} == {
        used,
        fresh,
    }
    server.stop()

    server = start(keep_days=1e-9)
    eventually(lambda: not {job.id for job in server.client.jobs()} & set(ended))


@pytest.fixture
def small_disk(tmp_path):
    if not shutil.which("mount"):
        pytest.skip("'mount' is not installed")
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root on Linux")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill_up(path):
    with suppress(OSError), path.open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def test_failing_checkpoints_give_one_notice_until_one_is_saved(start, monkeypatch, caplog):
    plan = [False] * 5 + [True] + [False] * 5

    def save_as_planned(path, checkpoint):
        if not (plan and plan.pop(0)):
            raise StorageError("No space left on device")

    monkeypatch.setattr("dfal.jobs.runner.save_checkpoint", save_as_planned)
    server = start(checkpoint_seconds=0.01)
    job_id = server.client.submit(endless_spec()).id
    eventually(lambda: not plan)
    server.client.cancel(job_id)
    assert [notice["kind"] for notice in notices(server, job_id)] == ["storage", "storage"]
    assert caplog.text.count("no checkpoint") == 2


def test_a_full_disk_refuses_new_work_and_loses_nothing(small_disk, start):
    server = start(max_running=1, checkpoint_seconds=0.01, min_free_bytes=2**20)
    eventually((server.state / "reserve").exists)
    server.backend.gate.clear()
    endless, second = (server.client.submit(spec).id for spec in (endless_spec(), lasso_spec(1)))
    fill_up(small_disk / "filler")
    assert_problem(server.http.post("/v1/jobs", json=lasso_spec()), 507, "full")
    server.backend.gate.set()
    assert any(e.data.get("kind") == "storage" for e in server.client.events(endless))

    # The reserve pays for ending a job. With that gone too, the next outcome waits for room.
    server.backend.gate.clear()
    server.client.cancel(endless)
    assert server.client.wait(endless).status == "cancelled"
    server.wait_for(second, lambda job: job.state == "running")
    eventually(lambda: not list(server.state.glob("jobs/*.checkpoint.npz")))
    fill_up(small_disk / "filler")
    server.backend.gate.set()
    server.wait_for(second, lambda job: job.notice and "waits to be saved" in job.notice.message)
    (small_disk / "filler").unlink()
    assert_pooled_answer(server.client.wait(second), 1)
    server.stop()

    with closing(sqlite3.connect(server.state / "jobs.sqlite")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert [job.state for job in start().client.jobs()] == ["finished", "cancelled"]

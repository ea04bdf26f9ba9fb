"""Named tokens, the list of tables, and what the service says of its policy."""

import json

import pytest

from dfal import InputError
from dfal.client import Client, ServiceError
from dfal_api.cli import main
from dfal_api.tokens import read_named_tokens
from tests.policy.clinic import Clinic, assert_no_marker, job
from tests.service.harness import ProcessServer, assert_problem, eventually, lasso_spec

TOKENS = {"statistics": "s" * 16, "cardiology": "c" * 16}


def test_a_tokens_name_is_on_its_job_after_a_restart_too(start):
    server = start(token="shared", named_tokens=TOKENS)
    for name, token in (TOKENS | {None: "shared"}).items():
        with Client(server.url, token) as client:
            assert client.submit(lasso_spec()).submitter == name
    with Client(server.url, "statistics") as client, pytest.raises(ServiceError, match="token"):
        client.jobs()
    server.stop()
    assert {job.submitter for job in start().client.jobs()} == {*TOKENS, None}


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "holds no token"),
        ("secret-secret-secret", "line 1: expected NAME: TOKEN"),
        ("a: secret", "line 1: a token needs 16 characters"),
        ("a: secret-secret-secret\nb: secret-secret-secret", "line 2: that name or token"),
        ("a: secret-secret-secret\na: secret-secret-secret2", "line 2: that name or token"),
        ("# Shared\na: secret-of-everyone", "line 2: that name or token"),
    ],
)
def test_a_fault_in_the_tokens_names_its_line_and_quotes_none(tmp_path, text, fault):
    (file := tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError, match=fault) as caught:
        read_named_tokens(file, tmp_path / "data", "secret-of-everyone")
    assert "secret" not in str(caught.value).replace(str(file), "")


def test_tokens_may_not_lie_where_jobs_can_read_them(tmp_path):
    (file := tmp_path / "tokens").write_text("\ufeffa : secret-secret-secret \r\n", "utf-8")
    with pytest.raises(InputError, match="move it out of the data root"):
        read_named_tokens(file, tmp_path, None)
    assert read_named_tokens(file, tmp_path / "data", None) == {"a": "secret-secret-secret"}


def test_the_list_of_tables_follows_the_policy(server, capsys):
    assert server.http.get("/v1/tables").json() == {"sites": []}
    clinic = Clinic(server.data)
    visits = {"path": "visits.csv", "allow": ["age", "ward"]}
    clinic.rule(tables={"visits": visits, "lost": {"path": "gone.csv"}}, min_rows=20)
    (site,) = server.http.get("/v1/tables").json()["sites"]
    lost, visits = site["tables"]
    assert visits["columns"] == [
        {"name": "age", "numeric": True, "identifier": False},
        {"name": "ward", "numeric": False, "identifier": False},
    ]
    assert "cannot be read" in lost["problem"]
    assert site["limits"]["min_rows"] == 20
    assert ".csv" not in json.dumps(site)
    assert main(["tables", "--url", server.url]) == 0
    assert "table visits: age, ward (text)" in capsys.readouterr().out
    (server.data / "dfal-policy.yaml").write_text("tables: [")
    assert "nothing is allowed" in server.client.tables()[0].problem
    server.healthy = False
    assert_problem(server.http.get("/v1/tables"), 503, "Ray")


@pytest.mark.long
def test_without_a_policy_the_service_warns_at_its_start(real_server):
    assert "submitters can read everything under the data root" in real_server.log.read_text()


@pytest.mark.long
def test_a_real_service_logs_its_users_jobs_at_the_site(tmp_path, capsys):
    (tmp_path / "data").mkdir()
    clinic = Clinic(tmp_path / "data")
    (tmp_path / "tokens").write_text("".join(f"{n}: {token}\n" for n, token in TOKENS.items()))
    server = ProcessServer(tmp_path, f"--tokens={tmp_path / 'tokens'}")
    endless = {"method": "nids", "reference_objective": 1e30, "max_rounds": 10**12}
    try:
        assert server.http.get("/v1/tables").status_code == 401
        server.disconnect()
        server.connect(server.url, TOKENS["cardiology"])
        assert server.client.tables()[0].tables[0].name == "visits"
        fitted = server.ended(server.client.submit(job()).id)
        leaky = job(features=["record"], categorical=["record"])
        refused = server.ended(server.client.submit(leaky).id)
        cancelled = server.client.submit(job(keys={"solver": endless}))
        server.wait_for(cancelled.id, lambda job: job.progress)
        server.client.cancel(cancelled.id)
        eventually(lambda: len(clinic.log()) == 5)
    finally:
        assert server.stop() == 0
    assert fitted.status == "converged"
    assert (refused.error.kind, refused.submitter) == ("input", "cardiology")
    assert [(line["job"], line["event"]) for line in clinic.log()] == [
        (fitted.id, "accepted"),
        (fitted.id, "ended"),
        (refused.id, "refused"),
        (cancelled.id, "accepted"),
        (cancelled.id, "ended"),
    ]
    assert {line["who"] for line in clinic.log()} == {"cardiology"}
    assert "can read everything" not in server.log.read_text()
    assert_no_marker(server.log.read_text())

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

import dfal
from tests.service.harness import lasso_spec

CHECKS = (
    "not_a_server_error,status_code_conformance,"
    "content_type_conformance,response_schema_conformance"
)
EXAMPLES_EACH = os.environ.get("DFAL_FUZZ_EXAMPLES", "15")


def test_the_documented_examples_fit_their_schemas_and_run(server):
    document = server.http.get("/openapi.json").json()
    for route in ("/v1/jobs", "/v1/jobs/{id}/predict"):
        body = document["paths"][route]["post"]["requestBody"]["content"]["application/json"]
        for example in body["examples"].values():
            schema = body["schema"] | {"components": document["components"]}
            jsonschema.validate(example["value"], schema)
    specs = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    assert server.client.solve(specs["examples"]["inline"]["value"]).status == "converged"
    for name in server.http.get("/v1/service").json()["examples"]:
        spec = server.http.get(f"/v1/examples/{name}").content
        job_id = server.http.post("/v1/jobs", content=spec).json()["id"]
        assert server.client.cancel(job_id).name == name


@pytest.mark.skipif(not shutil.which("curl"), reason="'curl' is not installed")
def test_the_examples_in_the_manual_run(server, tmp_path):
    page = (Path(__file__).parents[2] / "docs/reference/http.md").read_text("utf-8")
    page = page.replace("http://127.0.0.1:8000", server.url)
    for language, command, expected in (
        ("sh", ["sh", "-ec"], "\nbmi,"),
        ("python", [sys.executable, "-c"], "converged predictions=["),
    ):
        (code,) = re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
        run = subprocess.run(
            [*command, code],
            cwd=tmp_path,
            env=os.environ | {"no_proxy": "127.0.0.1"},
            capture_output=True,
            text=True,
        )
        assert expected in run.stdout, run.stderr


@pytest.mark.long
def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(start, tmp_path):
    server = start(max_queued=10_000)
    job_id, doomed = (server.ended(server.client.submit(lasso_spec()).id).id for _ in range(2))
    # Random ids would only ever meet a 404. A generated job's stream might never end.
    (tmp_path / "schemathesis.toml").write_text(
        "[[operations]]\n"
        'include-path-regex = "predict|result|events|coefficients|summary|report|spec$"\n'
        f'parameters = {{ "path.id" = "{job_id}" }}\n'
        '[[operations]]\ninclude-operation-id = "delete_job"\n'
        f'parameters = {{ "path.id" = "{doomed}" }}\n'
    )
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += [f"--checks={CHECKS}", f"--max-examples={EXAMPLES_EACH}", "--seed=1", "--no-color"]
    command += ["--phases=examples,coverage,fuzzing", "--suppress-health-check=all"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    print(run.stdout)
    assert run.returncode == 0, run.stdout + run.stderr
    assert server.client.job(job_id).state == "finished"
    jobs = server.client.jobs(limit=1000)
    assert [job.error for job in jobs if job.error and job.error.kind == "internal"] == []


def test_a_spec_with_tables_is_among_the_examples(server):
    route = server.http.get("/openapi.json").json()["paths"]["/v1/jobs"]["post"]
    example = route["requestBody"]["content"]["application/json"]["examples"]["tables"]["value"]
    assert dfal.Spec.model_validate(example).names_tables

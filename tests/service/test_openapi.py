import os
import subprocess
import sys
from pathlib import Path

import jsonschema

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


def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(start, tmp_path):
    server = start(max_queued=10_000)
    job_id = server.ended(server.client.submit(lasso_spec()).id).id
    # Random ids would only ever meet a 404. A generated job's stream might never end.
    (tmp_path / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path-regex = "predict|result|events|coefficients"\n'
        f'parameters = {{ "path.id" = "{job_id}" }}\n'
    )
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += [f"--checks={CHECKS}", f"--max-examples={EXAMPLES_EACH}", "--seed=1", "--no-color"]
    command += ["--phases=examples,coverage,fuzzing", "--suppress-health-check=all"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    print(run.stdout)
    assert run.returncode == 0, run.stdout + run.stderr
    jobs = server.client.jobs(limit=1000)
    assert [job.error for job in jobs if job.error and job.error.kind == "internal"] == []

import shutil

import httpx
import pytest
from fastapi import Response

from dfal import InputError
from dfal.client import Client, ServiceError
from dfal_api.cli import main
from dfal_api.server import load_tls
from tests.service.harness import assert_pooled_answer, assert_problem, lasso_spec, write_sites


def status(server, route="/v1/jobs", **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return server.http.get(route, headers=named).status_code


def test_only_loopback_and_allowed_names_are_served(start):
    server = start(allowed_hosts=("dfal.example",))
    for host in ("localhost:1", "127.0.0.1", "[::1]:8000", "LOCALHOST", "dfal.example:443"):
        assert status(server, host=host) == 200
    for host in ("other.example", "localhost.other.example", "other.example@localhost", "[", ""):
        assert status(server, host=host) == status(server, "/", host=host) == 403
    assert status(server, "/healthz", host="10.1.2.3:8000") == 200


def test_off_loopback_the_token_stands_in_for_the_host_check(start):
    server = start(loopback=False, token="key")
    assert status(server, host="any.example") == 200
    assert status(server, host="any.example", authorization="Bearer other") == 401


def test_a_page_elsewhere_cannot_drive_the_service(start):
    server = start(allowed_hosts=("dfal.example",))
    for origin in ("http://other.example", "null", "http://127.0.0.1:1", "http://dfal.example:81"):
        response = server.http.post("/v1/jobs", json=lasso_spec(), headers={"Origin": origin})
        assert_problem(response, 403, "other web sites")
        assert "access-control-allow-origin" not in response.headers
    assert server.client.jobs() == []
    assert status(server, sec_fetch_site="cross-site") == 403
    assert status(server, "/", sec_fetch_site="cross-site") == 200
    assert status(server, origin=server.url) == status(server, origin="https://dfal.example") == 200


def test_every_route_but_the_probes_and_the_page_needs_the_token(start):
    server = start(token="key")
    with httpx.Client(base_url=server.url, trust_env=False) as anonymous:
        open_routes = set()
        for path, methods in anonymous.get("/openapi.json").json()["paths"].items():
            for method in methods:
                response = anonymous.request(method, path.format(id="0", name="0"))
                if response.status_code == 401:
                    assert response.headers["www-authenticate"] == "Bearer"
                else:
                    open_routes.add(path)
        assert open_routes == {"/healthz", "/readyz"}
        assert "frame-ancestors 'none'" in anonymous.get("/").headers["content-security-policy"]
        for route in ("/static/%2e%2e/app.py", "/static/..%2fv1%2fjobs", "/static/../metrics"):
            assert anonymous.get(route).status_code in (401, 404)
    for wrong in ("Bearer ke", "Bearer keys", "Basic key", "key", b"Bearer k\xe9y"):
        assert status(server, authorization=wrong) == 401
    assert status(server, authorization="bearer key") == 200


def test_the_documentation_needs_no_token_and_nothing_beside_it_is_open(start):
    server = start(token="key")
    for route in ("/docs", "/docs/absent.js"):
        assert status(server, route, authorization="") in (200, 404)
        assert status(server, route, host="other.example") == 403
    assert status(server, "/docsx", authorization="") == 401
    assert status(server, "/docs/..%2fv1%2fjobs", authorization="") == 404
    assert status(server, "/redoc") == 404


def test_a_routes_own_content_policy_stands(server):
    own = {"Content-Security-Policy": "default-src 'none'"}
    server.app.add_api_route("/own", lambda: Response(headers=own))
    headers = server.http.get("/own").headers
    assert headers.get_list("content-security-policy") == ["default-src 'none'"]
    assert headers["x-content-type-options"] == "nosniff"


@pytest.mark.parametrize("path", ["../outside.csv", "{outside}", "link.csv", "up/outside.csv"])
def test_no_path_leaves_the_data_root(server, tmp_path, path):
    spec = write_sites(server.data)
    outside = shutil.copy(server.data / "north.csv", tmp_path / "outside.csv")
    (server.data / "link.csv").symlink_to(outside)
    (server.data / "up").symlink_to(tmp_path)
    path = path.format(outside=outside)
    graph = server.http.post("/v1/jobs", json=spec | {"graph": {"path": path}})
    assert_problem(graph, 422, "outside the data root")
    spec["nodes"][0]["data"]["path"] = path
    job = server.ended(server.client.submit(spec, upload=False).id)
    assert "outside the data root" in job.error.message


def test_predictions_cannot_read_a_site_file(server):
    job_id = server.ended(server.client.submit(write_sites(server.data), upload=False).id).id
    path = str(server.data / "north.csv")
    for body in ({"path": "north.csv"}, {"X": path}, {"dataset": path}, path):
        assert_problem(server.http.post(f"/v1/jobs/{job_id}/predict", json=body), 422)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--host=0.0.0.0"], "set DFAL_TOKEN"),
        (["--tls-key=key.pem"], "--tls-cert"),
        (["--tls-cert=missing.pem"], "missing.pem"),
        (["--data-root=missing"], "not a folder"),
        (["--port={port}"], "in use"),
    ],
)
def test_serve_refuses_bad_settings_before_it_starts(server, tmp_path, capsys, flags, words):
    flags = [flag.format(port=server.port) for flag in flags]
    assert main(["serve", f"--state-dir={tmp_path / 'new'}", *flags]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "new").exists()


def test_tls(start, certificate_and_key):
    certificate, key = certificate_and_key
    server = start(tls=load_tls(certificate, key))
    with Client(server.url, ca_file=certificate) as client:
        assert_pooled_answer(client.solve(lasso_spec()))
    with pytest.raises(ServiceError, match="CERTIFICATE_VERIFY_FAILED"):
        server.client.jobs()
    with pytest.raises(InputError, match="PEM"):
        load_tls(certificate, certificate)

"""Three sites behind firewalls join a study by the small package, over TLS and with masks."""

import socket
import subprocess
import time
from contextlib import ExitStack, suppress

import polars as pl
import pyreadstat
import pytest

from tests.cluster.dialled_faults import METHODS, run_faults
from tests.cluster.dialled_lab import (
    BEHIND_THE_PROXY,
    PROXY_PORT,
    SERVICE_PORT,
    DialledLab,
    why_not_possible,
)
from tests.cluster.dialled_studies import CoxTable, PlainLasso, ValidatedLasso
from tests.cluster.lab import SITES, running_lab, wait_for
from tests.cluster.study import notices_of, result_of, submit, wait_until_ended

pytestmark = pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))

RAY_PORT = 6379
LISTENER_PORT = 9000


@pytest.fixture(scope="module")
def lab():
    with running_lab(kind=DialledLab) as running:
        yield running


@pytest.fixture(scope="module")
def studies(lab):
    return {"dfal": PlainLasso(lab), "newton": ValidatedLasso(lab)}


@pytest.fixture(autouse=True)
def logs_in_a_failure_report(lab):
    yield
    print(lab.logs())


def start_connecting(lab, source, target, port):
    with lab.machines[source].network():
        attempt = socket.socket()
    attempt.setblocking(False)
    attempt.connect_ex((lab.addresses[target], port))
    return attempt


def is_connected(attempt):
    with suppress(OSError):
        return bool(attempt.getpeername())
    return False


def test_nothing_reaches_a_site_and_a_site_reaches_one_port(lab):
    listeners = [(name, LISTENER_PORT) for name in (*SITES, "api")]
    targets = [*listeners, ("api", SERVICE_PORT), ("head", RAY_PORT), ("proxy", PROXY_PORT)]
    outsiders = ("user", "api", "proxy")
    # What does connect shows that each target listens.
    expected = {
        *((source, *target) for source in outsiders for target in targets[len(SITES) :]),
        *((site, site, LISTENER_PORT) for site in SITES),
        ("north", "api", SERVICE_PORT),
        ("south", "api", SERVICE_PORT),
        ("west", "proxy", PROXY_PORT),
    }
    with ExitStack() as cleanup:
        for name, port in listeners:
            with lab.machines[name].network():
                cleanup.enter_context(socket.create_server(("0.0.0.0", port)))
        routes = [(source, *target) for source in (*SITES, *outsiders) for target in targets]
        attempts = {route: cleanup.enter_context(start_connecting(lab, *route)) for route in routes}
        wait_for(lambda: all(is_connected(attempts[route]) for route in expected), "connections")
        time.sleep(1.5)  # A packet that was lost by chance has been sent again by then.
        assert {route for route in routes if is_connected(attempts[route])} == expected


def test_the_proxy_carries_its_site_to_the_service_and_not_to_ray(lab):
    assert f"CONNECT api:{SERVICE_PORT}" in (lab.folder("proxy") / "log").read_text()
    with lab.machines[BEHIND_THE_PROXY].network():
        tunnel = socket.create_connection((lab.addresses["proxy"], PROXY_PORT), timeout=60)
    with tunnel, tunnel.makefile() as reply:
        tunnel.sendall(f"CONNECT head:{RAY_PORT} HTTP/1.1\r\n\r\n".encode())
        assert reply.readline().split()[1] == "403"


def test_the_sites_environment_has_only_the_small_package(lab):
    with pytest.raises(subprocess.CalledProcessError) as failure:
        lab.run_at("north", "python", "-c", "import ray")
    assert "No module named 'ray'" in failure.value.stderr
    others = ["dfal", "dfal_api", "fastapi", "matplotlib", "pandas", "plotly", "sklearn"]
    found = f"import importlib.util as u; print(*filter(u.find_spec, {others}))"
    assert lab.run_at("north", "python", "-c", found).split() == []


def test_the_small_package_reads_each_kind_of_file(lab):
    folder = lab.folder("north") / "formats"
    folder.mkdir()
    table = lab.tables["north"].select("age", pl.col("visits").cast(float), "ward")
    table.write_parquet(folder / "columns.parquet")
    table.to_pandas().to_excel(folder / "sheet.xlsx", index=False)
    table.to_pandas().to_csv(folder / "packed.csv.gz", index=False)
    pyreadstat.write_sav(table, folder / "spss.sav")
    draft = lab.run_at("north", "dfal", "policy", "draft", "../formats")
    assert draft.count('- "ward"') == 4, draft


def solve_masked(lab, spec):
    job = wait_until_ended(lab, submit(lab, spec))
    assert job["state"] == "finished", job
    (masked,) = (one for one in notices_of(lab, job["id"]) if one["kind"] == "masked")
    assert masked["nodes"] == list(SITES)
    return result_of(lab, job["id"])


def test_a_cox_table_is_the_pooled_one(lab):
    cox = CoxTable(lab)
    cox.assert_pooled_answer(solve_masked(lab, cox.spec()))


@pytest.mark.parametrize("method", METHODS, ids=["a lasso by dfal", "a cross-validated lasso"])
def test_a_fit_is_the_pooled_one(lab, studies, method):
    result = solve_masked(lab, studies[method].spec(method))
    assert result["method"] == method
    studies[method].assert_pooled_answer(result)


@pytest.mark.timeout(900)
def test_jobs_survive_a_cut_link_a_killed_site_and_a_killed_service(lab, studies):
    faults = [("cut a link for long", "west"), ("kill a site", "north"), ("kill the service", None)]
    tally = run_faults(lab, faults, studies["newton"])
    print(tally)
    for method in METHODS:
        assert tally[method, "right answer"] == tally[method, "jobs"] > 0
        assert tally[method, "rollback"] > 0
        assert tally[method, "resumed"] > 0

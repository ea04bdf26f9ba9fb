import csv
import io
import socket

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.service.harness import WEIGHT, assert_problem, eventually, rows, write_sites

TABLE = b"age,city,y\n54,Porto,1\n61,Braga,0\n47,Porto,1\n"


def test_a_body_and_a_form_store_the_same_upload(server):
    plain = server.http.post("/v1/datasets?name=a.csv", content=TABLE)
    form = server.http.post("/v1/datasets", data={"note": "x"}, files={"file": ("a.csv", TABLE)})
    assert plain.status_code == form.status_code == 201 and plain.json() == form.json()
    (listed,) = server.http.get("/v1/datasets").json()["datasets"]
    assert listed.items() >= plain.json().items() and listed["jobs"] == 0
    assert server.jobs.datasets.read(plain.json()["id"]) == TABLE
    columns = server.http.get(f"/v1/datasets/{plain.json()['id']}/columns").json()["columns"]
    assert [tuple(column.values()) for column in columns] == [
        *(("age", True, 3), ("city", False, 2), ("y", True, 2))
    ]


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("../../jobs.sqlite", "jobs.sqlite"),
        ("C:\\data\\a.csv", "a.csv"),
        ("..", "upload"),
        ("a\0\n.csv", "a.csv"),
        ("é" * 400 + ".csv", "é" * 98 + ".csv"),
    ],
    ids=range(5),
)
def test_a_name_cannot_place_the_file(server, given, stored):
    dataset = server.http.post("/v1/datasets", params={"name": given}, content=TABLE).json()
    assert (server.state / "datasets" / dataset["id"] / stored).read_bytes() == TABLE


def test_refused_and_broken_uploads_leave_nothing(start):
    server = start(max_upload=1000, client_timeout=0.3)

    def post(**request):
        return server.http.post("/v1/datasets", **request)

    form = {"Content-Type": "multipart/form-data; boundary=b"}
    cut = b'--b\r\nContent-Disposition: form-data; name="f"; filename="a"\r\n\r\n1,2'
    assert_problem(post(content=b""), 422, "empty")
    assert_problem(post(content=bytes(1001)), 413, "--max-upload")
    assert_problem(post(content=iter([bytes(600)] * 2)), 413, "--max-upload")
    assert_problem(post(files={"a": ("a", TABLE), "b": ("b", TABLE)}), 422, "several")
    assert_problem(post(files={"a": (None, "text")}), 422, "no file")
    assert_problem(post(content=cut, headers=form), 400, "cut short")
    assert_problem(post(content=b"--b\r\n\0: x\r\n\r\n", headers=form), 400, "malformed")
    assert_problem(post(content=cut, headers={"Content-Type": "multipart/form-data"}), 400)
    for stalls in (True, False):
        with socket.create_connection(("127.0.0.1", server.port)) as sender:
            sender.sendall(
                b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n1,2"
            )
            assert not stalls or sender.recv(100).startswith(b"HTTP/1.1 408")
    eventually(lambda: [path.name for path in server.state.glob("datasets/**/*")] == [".incoming"])


def test_an_upload_stays_while_a_job_needs_it(server):
    server.backend.gate.clear()
    dataset = server.client.upload(TABLE).id
    data = {"dataset": dataset, "target": "y", "exclude": ["city"]}
    job_id = server.client.submit({"data": data, "loss": {"type": "squared"}}).id
    assert_problem(server.http.delete(f"/v1/datasets/{dataset}"), 409)
    server.backend.gate.set()
    assert server.ended(job_id).state == "finished"
    assert server.http.delete(f"/v1/datasets/{dataset}").status_code == 204
    assert_problem(server.http.get(f"/v1/datasets/{dataset}/columns"), 404)


def test_predictions_in_every_form_match_the_pooled_model(server):
    job_id = server.ended(server.client.submit(write_sites(server.data), upload=False).id).id
    route, new = f"/v1/jobs/{job_id}/predict", rows(seed=9, count=4)[0]
    pooled = Lasso(alpha=WEIGHT, tol=1e-12).fit(*rows())
    text = "e;d;c;b;a\n" + "\n".join(";".join(map(str, row[::-1])) for row in new.tolist())
    for request in (
        {"json": {"X": new.tolist()}},
        {"json": {"X": new[:, ::-1].tolist(), "columns": list("edcba")}},
        {"json": {"X": [dict(zip("abcde", row, strict=True)) for row in new.tolist()]}},
        {"json": {"dataset": server.client.upload(text.encode()).id, "separator": ";"}},
        {"content": text, "headers": {"Content-Type": "text/csv"}},
    ):
        predictions = server.http.post(route, **request).json()["predictions"]
        np.testing.assert_allclose(predictions, pooled.predict(new), atol=1e-3)
    assert_problem(server.http.post(route, json={"X": [{"a": 1}]}), 422, "'b'")
    assert_problem(server.http.post(route, json={"X": [[1]], "colums": []}), 422, "'columns'")

    table = list(
        csv.reader(io.StringIO(server.http.get(f"/v1/jobs/{job_id}/coefficients.csv").text))
    )
    assert float(dict(table)["a"]) == pytest.approx(pooled.coef_[0], abs=1e-3)

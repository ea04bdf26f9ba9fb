"""Start the service on embedded Ray, fit a lasso across four clinics by DFAL, and check it."""

import sys

import numpy as np
from serving import running_service
from sklearn.linear_model import Lasso
from sklearn.preprocessing import StandardScaler

import dfal
from dfal.examples import example_spec
from dfal_api.cli.display import ProgressDisplay


def pooled_fit(spec: dict) -> np.ndarray:
    """The intercept and coefficients that scikit-learn finds with all rows in one place."""
    table = np.vstack([node["data"]["X"] for node in spec["nodes"]])
    X, y = table[:, :-1], table[:, -1]
    scaler = StandardScaler().fit(X)
    lasso = Lasso(spec["penalties"][0]["weight"], tol=1e-12, max_iter=100_000)
    coefficients = lasso.fit(scaler.transform(X), y).coef_ / scaler.scale_
    return np.array([lasso.intercept_ - scaler.mean_ @ coefficients, *coefficients])


def main() -> int:
    solver = {"method": "dfal", "tolerance": 1e-10, "actors": "per-node"}
    spec = example_spec("diabetes") | {"solver": solver}
    print("Starting the service and Ray...", flush=True)
    with running_service() as url, dfal.Client(url) as client:
        job = client.submit(spec)
        print(f"Job {job.id}: diabetes patients at four clinics, one Ray actor each.", flush=True)
        with ProgressDisplay() as display:
            result = client.wait(job.id, on_progress=display.update)

    print(f"\nDFAL {result.status} after {result.rounds} rounds; proven gap {result.gap:.1e}\n")
    ours, pooled = np.array([result.intercept, *result.coefficients]), pooled_fit(spec)
    print(f"{'feature':12}{'dfal, 4 sites':>16}{'scikit-learn, pooled':>23}")
    for name, left, right in zip(["(intercept)", *result.features], ours, pooled, strict=True):
        print(f"{name:12}{left + 0.0:16.4f}{right + 0.0:23.4f}")
    agree = result.status == "converged" and np.allclose(ours, pooled, rtol=1e-3, atol=1e-4)
    print("\nThe two models agree." if agree else "\nThe two models DIFFER.")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())

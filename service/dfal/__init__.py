"""Fit one convex model to data that stays at several sites."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfal_workers import __version__ as __version__

if TYPE_CHECKING:
    from dfal.checking import check
    from dfal.client import Client, ServiceError
    from dfal.estimators import DFALClassifier, DFALRegressor
    from dfal.prediction import predict
    from dfal.result import Result
    from dfal.solving import run, solve
    from dfal.spec import Spec
    from dfal_workers.errors import InputError
    from dfal_workers.model.contracts import Loss, Method, Penalty

__all__ = [
    "Client",
    "DFALClassifier",
    "DFALRegressor",
    "InputError",
    "Loss",
    "Method",
    "Penalty",
    "Result",
    "ServiceError",
    "Spec",
    "check",
    "predict",
    "run",
    "solve",
]

# Loaded on first use, so that a command pays only for the libraries that it needs.
_HOMES = {
    "Client": "dfal.client",
    "DFALClassifier": "dfal.estimators",
    "DFALRegressor": "dfal.estimators",
    "InputError": "dfal_workers.errors",
    "Loss": "dfal_workers.model.contracts",
    "Method": "dfal_workers.model.contracts",
    "Penalty": "dfal_workers.model.contracts",
    "Result": "dfal.result",
    "ServiceError": "dfal.client",
    "Spec": "dfal.spec",
    "check": "dfal.checking",
    "predict": "dfal.prediction",
    "run": "dfal.solving",
    "solve": "dfal.solving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dfal' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)

"""The driver's half of each method: it plans rounds ahead and steers by the reports."""

from dfal.driver.controllers.admm import BroadcastAdmm, EdgeAdmm
from dfal.driver.controllers.base import MethodController
from dfal.driver.controllers.gradient import Apg, Nids, PgExtra
from dfal.driver.controllers.lagrangian import Dfal
from dfal.driver.controllers.randomized import Afal, Rbcd
from dfal.driver.problem import Problem

_CONTROLLERS: dict[str, type[MethodController]] = {
    "dfal": Dfal,
    "afal": Afal,
    "afal-rbcd": Rbcd,
    "edge-admm": EdgeAdmm,
    "admm": BroadcastAdmm,
    "sadmm": BroadcastAdmm,
    "apg": Apg,
    "nids": Nids,
    "pg-extra": PgExtra,
}


def start_controller(problem: Problem) -> MethodController:
    problem.build_steps()
    controller = _CONTROLLERS[problem.choices.method](problem)
    controller.begin()
    return controller

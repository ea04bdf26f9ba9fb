"""The driver's half of each method: it plans rounds ahead and steers by the reports."""

from pkgutil import resolve_name

from dfal.driver.methods.base import MethodController
from dfal.driver.problem import Problem
from dfal.driver.setup.local_steps import begin_fit


def start_controller(problem: Problem) -> MethodController:
    kind: type[MethodController] = resolve_name(f"{__name__}.{problem.choices.method.controller}")
    controller = kind(problem, begin_fit(problem))
    controller.begin(problem.start)
    return controller

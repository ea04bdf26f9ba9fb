"""The kind of job `validate`."""

from dfal.backends.protocol import Backend
from dfal.driver.control import RunControl
from dfal.result.validation import ValidationResult
from dfal.spec import Spec


def opening_spec(spec: Spec) -> Spec:
    """The spec by which the sites are opened. Raises `InputError` for all that needs no rows."""
    raise NotImplementedError


def run(spec: Spec, backend: Backend, control: RunControl) -> ValidationResult:
    """`spec` comes from `opening_spec`."""
    raise NotImplementedError

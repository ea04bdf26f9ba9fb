"""Each site's own fit, beside the pooled one."""

from dfal.result import Result
from dfal_api.presenting.exhibits.base import Exhibit


def exhibits(result: Result) -> list[Exhibit]:
    return []

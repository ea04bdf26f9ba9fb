"""Several small fits at once, so that the number of sums is that of the slowest."""

from collections.abc import Callable, Mapping
from typing import Any

from dfal.driver.loss.requests import Asking, T


def side_by_side(
    fits: Mapping[int, Asking[T]],
    ask_each: Callable[[dict[int, Any]], Mapping[int, Any]],
    most_sums: int,
) -> dict[int, T]:
    """Each sum holds the next request of every fit. Gives what those that ended have found."""
    found: dict[int, T] = {}
    answers: Mapping[int, Any] = dict.fromkeys(fits)
    for sums in range(most_sums + 1):
        requests = {}
        for number, answer in answers.items():
            try:
                requests[number] = fits[number].send(answer)
            except StopIteration as end:
                found[number] = end.value
        if not requests or sums == most_sums:
            break
        answers = ask_each(requests)
    return found

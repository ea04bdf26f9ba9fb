"""What was released keeps working. `tests/service/test_state.py` opens the stored formats."""

from pathlib import Path

from tests.python.released import names

RELEASED = set(Path(__file__).with_name("released.txt").read_text("utf-8").splitlines())


def test_no_released_name_is_gone():
    assert sorted(RELEASED - names()) == []


def test_a_new_name_is_added_to_the_list_of_promises():
    """Add to `released.txt`, and never take a line out."""
    assert sorted(names() - RELEASED) == []

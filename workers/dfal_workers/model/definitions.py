"""The one definition of a loss or penalty, which feeds the spec, the command line and the page."""

from dataclasses import MISSING, field, fields
from importlib import import_module
from typing import Any, ClassVar, TypeVar

from dfal_workers.records import Record

D = TypeVar("D", bound="Definition")


class Definition(Record):
    """Its fields are its parameters in a spec. `__post_init__` may refuse them by a ValueError."""

    name: ClassVar[str]
    """Its `type` in a spec."""
    title: ClassVar[str]
    """What the web page calls it."""

    @classmethod
    def needs_no_more(cls) -> bool:
        """Whether its name is enough, so that a menu can offer it."""
        return all(each.default is not MISSING for each in fields(cls))


def parameter(default: Any, meaning: str, **bounds: float) -> Any:
    """A field with a line of help. `bounds` are among gt, ge, lt and le."""
    return field(default=default, metadata={"description": meaning, **bounds})


def defined_in(package: str, kind: type[D], files: list[str]) -> dict[str, type[D]]:
    """The definitions in these files of a package, by name."""
    modules = [import_module(f"{package}.{file}") for file in files]
    members = [member for module in modules for member in vars(module).values()]
    classes = [member for member in members if isinstance(member, type) and "name" in vars(member)]
    return {each.name: each for each in classes if issubclass(each, kind)}

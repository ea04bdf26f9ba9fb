"""The names that programs may rely on. `python -m tests.python.released` prints today's."""

import inspect

from pydantic import BaseModel

import dfal
from dfal.prediction import coefficients_csv
from dfal_api.app import create_app
from dfal_api.cli import build_parser
from dfal_api.context import Context, HttpSettings


def _python(name, thing):
    yield name
    if isinstance(thing, type) and issubclass(thing, BaseModel | Exception):
        return
    if callable(thing):
        # Positions count too: a call may pass these by order.
        for position, each in enumerate(inspect.signature(thing).parameters.values()):
            place = f" at {position}" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
            yield f"{name}({each.name}{place})"
    for owner in getattr(thing, "__mro__", []):
        for key, member in vars(owner).items() if owner.__module__.startswith("dfal") else []:
            if not key.startswith(("_", "set_")):
                yield from _python(f"{name}.{key}", member)


def _keys(path, schema, document):
    """Every key and every fixed value, by the way to it."""
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path} = {value}"
    for key, part in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _keys(f"{path}.{key}", part, document)
    for part in (*schema.get("anyOf", []), *schema.get("oneOf", []), schema.get("items")):
        if part:
            yield from _keys(path, part, document)


def _commands():
    (commands,) = build_parser()._subparsers._group_actions
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"dfal {command} {flag}"
                yield from (f"dfal {command} {flag} {choice}" for choice in action.choices or [])


def _http():
    document = create_app(Context(None, HttpSettings())).openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {path}")
            yield from (f"{route} ?{each['name']}" for each in operation.get("parameters", []))
    for name in (
        "Spec",
        "Result",
        "DescriptionResult",
        "SurvivalResult",
        "ValidationResult",
        "Job",
        "Dataset",
        "Prediction",
        "NewRows",
        "About",
        "NetworkLayout",
    ):
        yield from _keys(name, {"$ref": name}, document)


def names():
    exported = {name: getattr(dfal, name) for name in dfal.__all__}
    exported["prediction.coefficients_csv"] = coefficients_csv
    python = (line for name, thing in exported.items() for line in _python(f"dfal.{name}", thing))
    return {*python, *_commands(), *_http()}


if __name__ == "__main__":
    print(*sorted(names()), sep="\n")

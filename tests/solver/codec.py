"""JSON for messages. It rebuilds only dfal's own records, field by field, and carries no code."""

import base64
import dataclasses
import json
import sys

import numpy as np

from dfal_workers.data.names import Names

_PLAIN = {kind.__name__: kind for kind in (list, tuple, frozenset)}


def encode(value):
    return json.dumps(_flatten(value))


def decode(text):
    return _build(json.loads(text))


def _flatten(value):
    kind = type(value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is np.ndarray and value.dtype.kind in "biuf":
        return ["array", value.dtype.str, value.shape, _flatten(value.tobytes())]
    if kind is bytes:
        return ["bytes", base64.b64encode(value).decode()]
    if kind in _PLAIN.values():
        return [kind.__name__, *map(_flatten, value)]
    if kind is dict:
        return ["dict", *map(_flatten, value.items())]
    if kind is range:
        return ["range", value.start, value.stop]
    if not kind.__module__.startswith("dfal_workers."):
        raise TypeError(f"a {kind.__name__} is not data")
    if kind is Names:
        parts = {"listed": value.listed}
    elif isinstance(value, tuple):
        parts = value._asdict()
    else:
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return ["record", kind.__module__, kind.__name__, _flatten(parts)]


def _build(value):
    if not isinstance(value, list):
        return value
    tag, *parts = value
    if tag == "array":
        return np.frombuffer(_build(parts[2]), parts[0]).reshape(parts[1])
    if tag == "bytes":
        return base64.b64decode(parts[0])
    if tag == "range":
        return range(*parts)
    if tag == "record":
        return getattr(sys.modules[parts[0]], parts[1])(**_build(parts[2]))
    return (dict if tag == "dict" else _PLAIN[tag])(map(_build, parts))

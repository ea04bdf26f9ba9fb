"""Request bodies, refused before they can use up memory and parsed off the event loop."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeVar

import numpy as np
from fastapi import HTTPException, Request
from pydantic import BaseModel, ValidationError
from starlette.concurrency import run_in_threadpool

from dfal.jobs.json_text import parse_json
from dfal_api.context import Context, HttpSettings
from dfal_workers.errors import InputError, LimitError

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)

_BODIES_IN_MEMORY = 4
"""Of the largest size. It bounds the memory that requests in progress can take."""
_LIGHT_BYTES = 2**18
"""A smaller body is quick to parse, so it need not wait behind heavy work."""
_ESCAPE = re.compile(rb'\\[\\"]')
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_STEP = np.zeros(256, dtype=np.int8)
_DEPTH_STEP[list(b"[{")] = 1
_DEPTH_STEP[list(b"]}")] = -1


def media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def declared_length(request: Request, limit: int, flag: str) -> int:
    length = int(request.headers.get("content-length", 0))
    _check_length(length, limit, flag)
    return length


async def chunks(request: Request, limit: int, flag: str, timeout: float) -> AsyncIterator[bytes]:
    declared_length(request, limit, flag)
    stream = request.stream()
    received = 0
    while True:
        try:
            async with asyncio.timeout(timeout):
                chunk = await anext(stream)
        except StopAsyncIteration:
            return
        except TimeoutError:
            raise HTTPException(408, f"no part of the body came for {timeout:g} s") from None
        received += len(chunk)
        _check_length(received, limit, flag)
        yield chunk


async def with_body(
    request: Request, service: Context, use: Callable[[bytes], T], heavy: bool = False
) -> T:
    """Read the whole body and give it to `use` on another thread."""
    settings = service.settings
    parts: list[bytes] = []
    size = 0
    try:
        async for chunk in chunks(
            request, settings.max_body, "--max-body", settings.client_timeout
        ):
            parts.append(chunk)
            size += len(chunk)
            service.buffered_bytes += len(chunk)
            crowded = service.buffered_bytes > _BODIES_IN_MEMORY * settings.max_body
            if crowded and size > _LIGHT_BYTES:
                raise HTTPException(429, "too many large requests are in progress")

        def join_and_use() -> T:
            body = b"".join(parts)
            parts.clear()
            return use(body)

        async with service.heavy_work if heavy or size > _LIGHT_BYTES else service.light_work:
            return await run_in_threadpool(join_and_use)
    finally:
        parts.clear()
        service.buffered_bytes -= size


def bounded_json(body: bytes, settings: HttpSettings) -> Any:
    """Parsed values take many times the room of their text, so count them first."""
    if sum(map(body.count, (b",", b"[", b":"))) > settings.max_values:
        raise LimitError(
            f"the body holds more than {settings.max_values:,} values (--max-values); "
            "upload rows as a file"
        )
    if body.count(b"{") > settings.max_objects:
        raise LimitError(
            f"the body holds more than {settings.max_objects:,} objects (--max-objects)"
        )
    if _is_deeper(body, settings.max_depth):
        raise LimitError(f"the body is nested more than {settings.max_depth} deep (--max-depth)")
    return parse_json(body)


def _is_deeper(body: bytes, limit: int) -> bool:
    depth = quotes = start = 0
    while start < len(body):
        block = body[start : start + _LIGHT_BYTES]
        if (len(block) - len(block.rstrip(b"\\"))) % 2:
            block = body[start : start + _LIGHT_BYTES + 1]  # Keep an escape in one piece.
        start += len(block)
        marks = np.frombuffer(_ESCAPE.sub(b"", block).translate(None, _NOT_STRUCTURE), np.uint8)
        if marks.size:
            quotes_so_far = quotes + np.cumsum(marks == ord('"'))
            depths = depth + np.cumsum(_DEPTH_STEP[marks] * (quotes_so_far % 2 == 0))
            if depths.max() > limit:
                return True
            depth = int(depths[-1])
            quotes = int(quotes_so_far[-1])
    return False


def _check_length(length: int, limit: int, flag: str) -> None:
    if length > limit:
        raise HTTPException(413, f"the body is larger than {limit:,} bytes ({flag})")


def parsed_as(model: type[Model], document: object) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = fault["loc"][0] if fault["loc"] else "body"
        raise InputError(f"{where}: {fault['msg'].removeprefix('Value error, ')}") from None

"""From a spec to one `Source` for each node."""

import os
import stat
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dfal.driver.problem.terms import build_loss
from dfal.inputs import Files, ProblemLimits
from dfal.spec import Spec
from dfal.spec.data import Data
from dfal_workers.data import Options, Source, list_files
from dfal_workers.data.formats.opening import SMALL_FILE
from dfal_workers.data.storage.base import Stored, is_url
from dfal_workers.data.tables.dealing import deal_folders, deal_parts
from dfal_workers.data.tables.partitions import with_lost_partitions
from dfal_workers.errors import InputError, LimitError
from dfal_workers.model.losses.base import ShardLoss

_OPTION_NAMES = [each.name for each in fields(Options) if each.name in Data.model_fields]


def node_sources(
    spec: Spec,
    files: Files,
    limits: ProblemLimits,
    part_names: Callable[[Source], list[str]],
    list_files: Callable[[Source], tuple[Stored, ...]] = list_files,
) -> list[Source]:
    """The sources in node order. The two functions are called only for a `split`."""
    shared = spec.data or Data()
    settings = spec.cross_validation
    sections = [shared, *(node.data for node in spec.nodes if node.data)]
    uploads = _read_uploads(sections, files, limits)
    blank = Source(
        "",
        base=files.root,
        confined=files.confined,
        options=with_options(Options(folds_by=settings.by if settings else None), shared),
        pool_means=any(section.on_missing == "mean" for section in sections),
        max_features=limits.features,
        max_bytes=limits.decompressed_bytes,
    )
    if spec.nodes:
        _check_count(len(spec.nodes), limits)
        sources = []
        for position, node in enumerate(spec.nodes):
            own = replace(
                _for_loss(blank, build_loss(node.loss or spec.loss)),
                node=node.name,
                position=position,
            )
            sources.append(_with_rows(own, node.data, uploads))
        # A node's own intercept takes up whatever is constant at that node.
        is_pooled = spec.coupling is None and spec.intercept != "per-site"
        return with_lost_partitions(sources) if is_pooled else sources
    whole = _with_rows(_for_loss(blank, build_loss(spec.loss)), shared, uploads)
    if shared.split is None:
        return [replace(whole, node="data")]
    if count := shared.split.parts:
        _check_count(count, limits)
        whole = replace(whole, part=(0, count))
    else:
        whole = replace(whole, options=replace(whole.options, split_by=shared.split.by))
    if whole.path is not None and not is_small_file(whole):
        whole = replace(whole, files=list_files(whole))
    sources = deal_parts(whole, count) if count else deal_folders(whole)
    if not sources:
        names = enumerate(part_names(whole))
        sources = [replace(whole, node=name, position=position) for position, name in names]
    _check_count(len(sources), limits)
    return sources


def visible_size(source: Source) -> int | None:
    """If its path is a regular file on this machine."""
    with suppress(OSError, ValueError):
        if source.path is not None and not is_url(source.base) and not is_url(source.path):
            facts = Path(source.base, os.path.expanduser(source.path)).stat()
            return facts.st_size if stat.S_ISREG(facts.st_mode) else None
    return None


def is_small_file(source: Source) -> bool:
    """Such a path needs no listing, for which a host would have to be started."""
    return (size := visible_size(source)) is not None and size <= SMALL_FILE


def _for_loss(source: Source, loss: ShardLoss) -> Source:
    return replace(source, target_kind=loss.target.name)


def with_options(options: Options, data: Data) -> Options:
    """`options`, overridden by those that `data` sets."""
    changes: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name in _OPTION_NAMES
        if (value := getattr(data, name)) is not None
    }
    if data.derive is not None:
        changes["derive"] = tuple(data.derive.items())
    return replace(options, **changes) if changes else options


def _read_uploads(sections: list[Data], files: Files, limits: ProblemLimits) -> dict[str, bytes]:
    """Each once, however many nodes name it. Every such node unpacks a copy, so all uses count."""
    uploads: dict[str, bytes] = {}
    total = 0
    for name, uses in Counter(
        data.dataset for data in sections if data.dataset is not None
    ).items():
        if files.dataset is None:
            raise InputError("'dataset' names an upload to a service; here, give a 'path'")
        try:
            file = files.dataset(name)
            total += uses * file.stat().st_size
            if total > limits.decompressed_bytes:
                raise LimitError(
                    f"with '{name}', the nodes' uploads are more than the limit of "
                    f"{limits.decompressed_bytes} bytes"
                )
            uploads[name] = file.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read the upload '{name}': {error.strerror}") from None
    return uploads


def _with_rows(blank: Source, data: Data | None, uploads: dict[str, bytes]) -> Source:
    if data is None:
        return blank
    content = None if data.dataset is None else uploads[data.dataset]
    options = with_options(blank.options, data)
    _ = options.wanted  # A node's own expressions must go with the shared ones.
    blank = replace(blank, X=data.X, y=data.y, w=data.w)
    return replace(blank, path=data.path, table=data.table, content=content, options=options)


def _check_count(count: int, limits: ProblemLimits) -> None:
    if count > limits.nodes:
        raise LimitError(f"{count} nodes are more than the limit of {limits.nodes}")

"""The one way kernels are compiled."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# No kernel is called from C, and each wrapper takes time to compile.
_KERNEL_OPTIONS = OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
_ABOVE_ALL_KERNELS = ("commands", "dialling", "masking", "site")
"""No folder with a kernel imports these."""

_unregistered: list[Callable[..., Any]] = []

compile_listeners: list[Callable[[], None]] = []
"""Each is called whenever this process starts to compile a kernel that is not on disk."""


@cache
def _watch_compiler() -> None:
    from numba.core import event

    class Watcher(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            for listener in compile_listeners:
                listener()

        def on_end(self, _: object) -> None:
            """Nobody waits for that."""

    event.register("numba:compile", Watcher())


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    root = Path(__file__).parent
    for path in sorted(root.rglob("*.py")):
        if path.relative_to(root).parts[0] not in _ABOVE_ALL_KERNELS:
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _register_formulas() -> None:
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(forceinline=True, **OPTIONS)(_unregistered.pop())


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    import numba

    _watch_compiler()
    _register_formulas()
    # Numba notices edits to a kernel's own file alone, not to the formulas that it inlines.
    # It names cache files after the function, so the name carries the digest of all the source.
    stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    function.__qualname__ += f"__{_source_digest()}"
    try:
        compiled = numba.njit(cache=True, **_KERNEL_OPTIONS)(function)
    except RuntimeError:  # No folder can take the cache, as in a read-only container.
        return cast(F, numba.njit(**_KERNEL_OPTIONS)(function))
    for path in Path(compiled.stats.cache_path).glob(f"{stem}__*.nb[ic]"):
        if _source_digest() not in path.name:
            with suppress(OSError):
                path.unlink()
    return cast(F, compiled)


def lazy_kernel(function: F) -> F:
    """For a file that every spec imports: numba is loaded only at the first call."""
    compiled = cache(lambda: kernel(function))
    return cast(F, wraps(function)(lambda *args: compiled()(*args)))


def formula(function: F) -> F:
    """Leave a function as it is for NumPy arrays, and let kernels call it too."""
    _unregistered.append(function)
    if "numba" in sys.modules:  # Reading a spec imports formulas, and should not load it.
        _register_formulas()
    return function

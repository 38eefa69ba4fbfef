"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

#: Numba and PyTensor both miss edits to a function's callees, so their cache keys carry this.
SOURCE_HASH = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

# Serial on purpose: numba's thread pools do not survive the fork that starts a NUTS chain.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


#: In a link, the place of a coefficient that is known to be one.
KNOWN = -1
#: An integer that numba does not treat as a literal, for each of which it compiles a callee again.
whole: Any = np.int64


#: Each compiles a function that `linking.deferred` has put off.
DEFERRED: list[Callable[[], None]] = []


class Unlinked(Exception):
    """A kernel has come to need one of those."""


def link_deferred() -> None:
    """Compile those, or load them from the cache."""
    with event.install_listener("numba:compile", _Notice()):
        for link in DEFERRED:
            link()


class Kernel:
    """A compiled function that Python calls."""

    link_first = False

    def __init__(self, function: Callable[..., Any], **more: Any) -> None:
        self._in_place = function.__annotations__.get("return") is None
        options = _OPTIONS | {"no_cfunc_wrapper": True} | more
        self.__module__, self.__name__ = function.__module__, function.__name__
        function.__qualname__ += f"_{SOURCE_HASH}"
        try:
            self.compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder can be written to
            self.compiled = numba.njit(**options)(function)

    def __call__(self, *arguments: Any) -> Any:
        """Run it, compiling it first if need be."""
        try:
            if self.link_first:
                link_deferred()
                self.link_first = False
            if self.compiled.overloads:
                return self.compiled(*arguments)
            with event.install_listener("numba:compile", _Notice()):
                return self.compiled(*arguments)
        except Unlinked:
            if self._in_place:  # it has done part of its work, and would do that twice
                raise
            link_deferred()
            return self(*arguments)
        except SystemError as error:  # which is what numba makes of Ctrl-C while it returns arrays
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise (cause or error) from None


class _Notice(event.Listener):
    """Explains the wait, once in a process, if a kernel turns out not to be in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        compiled = started.data["dispatcher"]
        if compiled.py_func.__qualname__.endswith(SOURCE_HASH) and not _Notice.given:
            _Notice.given, kept = True, compiled.stats.cache_path is not None
            print(
                "msmbayes is compiling its kernels, for up to half a minute each. "
                + (
                    "Later runs reuse them."
                    if kept
                    else "To keep them, set NUMBA_CACHE_DIR to a folder that you can write to."
                ),
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk where that is possible."""
    return cast(Function, Kernel(function))


def in_place(function: Function) -> Function:
    """Do the same for one that changes its arguments, and so cannot stop for a deferred part."""
    (kernel := Kernel(function)).link_first = True
    return cast(Function, kernel)


def allocating(function: Function) -> Function:
    """Compile a function that only kernels call, and that creates arrays."""
    return numba.njit(**_OPTIONS, **_NO_WRAPPERS)(function)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call, free of reference counting."""
    return numba.njit(_nrt=False, **_OPTIONS, **_NO_WRAPPERS)(function)

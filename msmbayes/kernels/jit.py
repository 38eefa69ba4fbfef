"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

#: Numba and PyTensor both miss edits to a function's callees, so their cache keys carry this.
SOURCE_HASH = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

# Serial on purpose: numba's thread pools do not survive the fork that starts a NUTS chain.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


#: An integer that numba does not treat as a literal, for each of which it compiles a callee again.
whole: Any = np.int64


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk where that is possible."""
    function.__qualname__ += f"_{SOURCE_HASH}"
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)


def allocating(function: Function) -> Function:
    """Compile a function that only kernels call, and that creates arrays."""
    return numba.njit(**_OPTIONS, **_NO_WRAPPERS)(function)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call, free of reference counting."""
    return numba.njit(_nrt=False, **_OPTIONS, **_NO_WRAPPERS)(function)

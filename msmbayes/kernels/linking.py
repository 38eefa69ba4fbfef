"""Calling a compiled kernel from other compiled code by its address.

A plain call makes numba optimise the whole kernel again inside every caller, which costs ten
seconds or more for each new PyMC model.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from msmbayes.kernels.jit import DEFERRED, Kernel, Unlinked, link_deferred

_CELLS: list[ctypes.c_void_p] = []  # kept alive for the code that reads them


def _address(kernel: Any, kinds: tuple[Any, ...]) -> int:
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _caller(kernel: Any, kinds: tuple[Any, ...], result: Any) -> tuple[Any, ctypes.c_void_p]:
    """Return a function for compiled code, and the cell from which it reads the address."""
    # Callers know the name only, so they can be cached; each process supplies the address.
    symbol = f"msmbayes_{kernel.py_func.__qualname__}"
    _CELLS.append(cell := ctypes.c_void_p())
    llvmlite.binding.add_symbol(symbol, ctypes.addressof(cell))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention, module = context.call_conv, builder.module
        kind = convention.get_function_type(result, kinds).as_pointer()
        function = builder.load(
            module.globals.get(symbol) or ir.GlobalVariable(module, kind, symbol)
        )
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, function)):
            convention.return_user_exc(builder, Unlinked)
        arguments = cgutils.unpack_tuple(builder, values[0])
        status, value = convention.call_function(builder, function, result, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        return result(types.Tuple(kinds)), emit

    return call, cell


def by_address(kernel: Any, kinds: tuple[Any, ...]) -> Any:
    """Return a function for compiled code that takes a tuple of arguments of these types."""
    link_deferred()  # no Python will be at hand to do that later
    address = _address(kernel, kinds)
    call, cell = _caller(kernel, kinds, kernel.overloads[kinds].signature.return_type)
    cell.value = address
    return call


def deferred(*kinds: Any) -> Callable[[Callable[..., None]], Any]:
    """Do the same for a function that is rarely needed, and compile it only then."""

    def decorate(function: Callable[..., None]) -> Any:
        kernel = Kernel(function, no_cpython_wrapper=True, _nrt=False).compiled
        call, cell = _caller(kernel, kinds, types.none)
        DEFERRED.append(lambda: setattr(cell, "value", _address(kernel, kinds)))
        return call

    return decorate

"""Calling a compiled kernel from other compiled code by its address.

A plain call makes numba optimise the whole kernel again inside every caller, which costs ten
seconds or more for each new PyMC model.
"""

from typing import Any

import llvmlite.binding
from numba.core import cgutils
from numba.extending import intrinsic


def by_address(kernel: Any, kinds: tuple[Any, ...]) -> Any:
    """Return a function for compiled code that takes a tuple of arguments of these types."""
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    # Callers know the name only, so they can be cached; each process supplies the address.
    symbol = f"msmbayes_{kernel.py_func.__qualname__}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(symbol, address)
    result = compiled.signature.return_type

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        function = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(result, kinds), symbol
        )
        arguments = cgutils.unpack_tuple(builder, values[0])
        status, value = convention.call_function(builder, function, result, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        return result(arguments), emit

    return call

"""The kernels as PyTensor Ops, with analytic gradients, in numba mode too."""

import secrets
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from msmbayes._threads import using_cores
from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled
from msmbayes.kernels.jit import SOURCE_HASH, Kernel
from msmbayes.kernels.linking import by_address
from msmbayes.kernels.matrices import exponentials

# Raise this on any change to a `_funcify`, whose compiled results PyTensor keeps on disk.
_VERSION = 1


class DifferentiableOp(Op):
    """An Op whose gradient is written once, as ``pullback``, which PyTensor 2 calls ``L_op``."""

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Return the vector-Jacobian product."""
        return self.pullback(inputs, outputs, cotangents)


class KernelOp(DifferentiableOp):
    """An Op whose outputs are some of a kernel's results, each given as (place, dimensions)."""

    __props__ = ("module", "function", "results")

    def __init__(self, kernel: Any, *results: tuple[int, int]) -> None:
        # Names, so that a chain in a new process finds the kernel in its cache.
        self.module, self.function, self.results = kernel.__module__, kernel.__name__, results

    @property
    def kernel(self) -> Any:
        """The compiled function."""
        return getattr(import_module(self.module), self.function)

    def make_node(self, *inputs: Any) -> Apply:
        """Take the kernel's arguments."""
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for _, ndim in self.results]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        """Run the kernel from Python."""
        found = self.kernel(
            *(np.require(x, None, ["C", "W"]) if x.ndim else x.item() for x in inputs)
        )
        for cell, (place, _) in zip(storage, self.results, strict=True):
            cell[0] = np.asarray(found[place])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Say that there is no derivative."""
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Any, **_: Any) -> tuple[Any, int]:
    kinds, names, arguments = [], [], []
    for i, variable in enumerate(node.inputs):
        kind = numba.from_dtype(np.dtype(variable.dtype))
        kinds.append(numba.types.Array(kind, variable.ndim, "C") if variable.ndim else kind)
        names.append(f"x{i}")
        arguments.append(f"np.ascontiguousarray(x{i})" if variable.ndim else f"x{i}.item()")
    source = (
        f"def call_kernel({', '.join(names)}):\n"
        f"    found = kernel(({', '.join(arguments)},))\n"
        f"    return {', '.join(f'np.asarray(found[{place}])' for place, _ in op.results)}"
    )
    scope = {"np": np, "kernel": by_address(op.kernel.compiled, tuple(kinds))}
    function = compile_numba_function_src(source, "call_kernel", scope)
    return numba_njit(function), int(SOURCE_HASH, 16) + _VERSION


class WithGradient(DifferentiableOp):
    """A log-likelihood and its gradient as two outputs, so that the kernel runs once a step."""

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Mark all but the coefficients as constant."""
        return [[i == 0] * 2 for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Reuse the second output."""
        if isinstance(cotangents[1].type, DisconnectedType):
            slope = cotangents[0] * outputs[1]
        else:
            slope = grad_not_implemented(self, 0, inputs[0], "There is no second derivative.")
        return [slope, *(DisconnectedType()() for _ in inputs[1:])]


class LogLikelihood(WithGradient, KernelOp):
    """One that a kernel computes."""


_FUNCTIONS: WeakValueDictionary[int, Any] = WeakValueDictionary()


def _call(coefficients: Array, handle: Array) -> tuple[float, Array]:
    with using_cores(1):  # the chains have the cores
        value, gradient = _FUNCTIONS[handle.item()](np.array(coefficients))[:2]
    return float(value), np.ascontiguousarray(gradient)


class WrappedLikelihood(WithGradient):
    """One that Python puts together from a kernel's results, such as a mixture.

    Compiled code knows the function by a number, its second input, and so serves for any.
    """

    __props__ = ()

    def __init__(self, function: Callable[..., Any], handle: int) -> None:
        self.function, self.handle = _FUNCTIONS.setdefault(handle, partial(function)), handle

    def __reduce__(self) -> tuple[Any, ...]:
        return WrappedLikelihood, (self.function, self.handle)  # for a chain in a new process

    def make_node(self, *inputs: Any) -> Apply:
        """Take the coefficients and the number."""
        return Apply(self, list(inputs), [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        """Call the function."""
        storage[0][0], storage[1][0] = map(np.asarray, _call(*inputs))


@register_funcify_default_op_cache_key(WrappedLikelihood)
def _funcify_wrapped(*_: Any, **__: Any) -> tuple[Any, int]:
    def call_python(coefficients: Array, handle: Array) -> tuple[Array, Array]:
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = _call(coefficients, handle)
        return np.asarray(value), gradient

    return numba_njit(call_python), _VERSION


def log_likelihood(compiled: Compiled, coefficients: Any) -> Any:
    """Return a likelihood as a scalar variable."""
    coefficients = pt.cast(coefficients, "float64")
    if not isinstance(compiled.kernel, Kernel):
        wrapped = WrappedLikelihood(compiled.kernel, secrets.randbits(62))
        return wrapped(coefficients, pytensor.shared(np.asarray(wrapped.handle)))[0]
    op = LogLikelihood(compiled.kernel, (0, 0), (1, 1))
    # Shared variables are arguments, so compiled code is reused for other data; constants are not.
    parts = [
        op(coefficients, *(pytensor.shared(np.asarray(x), borrow=True) for x in call))[0]
        for call in compiled.calls
    ]
    return sum(parts[1:], parts[0])


class TransitionMatrices(KernelOp):
    """exp(hQ) for each row of rates."""

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Mark all but the rates and the lengths as constant."""
        return [[i in (2, 3)] for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Apply the chain rule to the derivative by rate times length."""
        method, edges, rates, lengths, _, n_states = inputs
        weights = pt.cast(cotangents[0], "float64")
        slopes = KernelOp(exponentials, (1, 2))(method, edges, rates, lengths, weights, n_states)
        gradients = [DisconnectedType()() for _ in inputs]
        gradients[2:4] = slopes * lengths[:, None], (slopes * rates).sum(axis=1)
        return gradients


def matrices_of(rates: Any, lengths: Any, edges: Array, method: int, n_states: int) -> Any:
    """Return the transition matrices for rates and lengths whose leading axes broadcast."""
    rates, lengths = (pt.cast(pt.as_tensor(x), "float64") for x in (rates, lengths))
    rates = pt.specify_shape(rates, (*[None] * (rates.ndim - 1), len(edges)))
    rates, lengths = pt.broadcast_arrays(rates, lengths[..., None])
    flat = TransitionMatrices(exponentials, (0, 3))(
        np.int64(method),
        edges,
        rates.reshape((-1, len(edges))),
        lengths[..., 0].ravel(),
        np.empty((0, 0, 0)),
        np.int64(n_states),
    )
    leading = [rates.shape[axis] for axis in range(rates.ndim - 1)]
    return flat.reshape((*leading, n_states, n_states))

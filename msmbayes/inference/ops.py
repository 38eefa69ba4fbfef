"""The kernels as PyTensor Ops, with analytic gradients, in numba mode too."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from msmbayes.inference.compat import DifferentiableOp
from msmbayes.inference.protocol import Compiled
from msmbayes.kernels import matrices
from msmbayes.kernels.jit import SOURCE_HASH, allocating


class KernelOp(DifferentiableOp):
    """An Op that calls a function of `msmbayes.kernels`, as it is or compiled."""

    __props__ = ("name",)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = f"{function.__module__}.{function.__name__}"

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        """Run the kernel from Python."""
        results = self.function(*inputs)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Say that there is no derivative."""
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Any = None, **_: Any) -> tuple[Any, int]:
    kernel = allocating(op.function)

    @numba_njit
    def call_kernel(*arrays: Any) -> Any:
        return kernel(*arrays)

    return call_kernel, int(SOURCE_HASH, 16)


class LogLikelihood(KernelOp):
    """A log-likelihood and its gradient as two outputs, so that the kernel runs once a step."""

    def make_node(self, coefficients: Any, *data: Any) -> Apply:
        """Take the coefficients and the kernel's data."""
        inputs = [pt.cast(coefficients, "float64"), *map(pt.as_tensor_variable, data)]
        return Apply(self, inputs, [pt.dscalar(), pt.tensor(dtype="float64", shape=(None,))])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Mark the data as constant."""
        return [[i == 0] * 2 for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Reuse the second output."""
        if isinstance(cotangents[1].type, DisconnectedType):
            slope = cotangents[0] * outputs[1]
        else:
            slope = grad_not_implemented(self, 0, inputs[0], "There is no second derivative.")
        return [slope, *(DisconnectedType()() for _ in inputs[1:])]


def log_likelihood(compiled: Compiled, coefficients: Any) -> Any:
    """Return a likelihood as a scalar variable."""
    op = LogLikelihood(compiled.function)
    # Shared variables are arguments, so compiled code is reused for other data; constants are not.
    parts = [
        op(coefficients, *(pytensor.shared(array, borrow=True) for array in call))[0]
        for call in compiled.calls
    ]
    return sum(parts[1:], parts[0])


class _MatrixSlopes(KernelOp):
    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix()])


class TransitionMatrices(KernelOp):
    """exp(hQ) for each row of rates."""

    def make_node(self, rates: Any, lengths: Any, edges: Any, settings: Any) -> Apply:
        """Take rates by interval and transition, lengths, the graph, and (method, states)."""
        return Apply(self, [rates, lengths, edges, settings], [pt.dtensor3()])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Mark the graph and the settings as constant."""
        return [[True], [True], [False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Apply the chain rule to the derivative by rate times length."""
        rates, lengths, *_ = inputs
        slopes = _MatrixSlopes(matrices.slopes_for_op)(*inputs, pt.cast(cotangents[0], "float64"))
        constant = DisconnectedType()
        return [slopes * lengths[:, None], (slopes * rates).sum(axis=1), constant(), constant()]


def matrices_of(rates: Any, lengths: Any, edges: Any, method: int, n_states: int) -> Any:
    """Return the transition matrices for rates and lengths whose leading axes broadcast."""
    rates, lengths = (
        pt.cast(pt.as_tensor(rates), "float64"),
        pt.cast(pt.as_tensor(lengths), "float64"),
    )
    rates = pt.specify_shape(rates, (*[None] * (rates.ndim - 1), len(edges)))
    rates, lengths = pt.broadcast_arrays(rates, lengths[..., None])
    flat = TransitionMatrices(matrices.matrices_for_op)(
        rates.reshape((-1, len(edges))),
        lengths[..., 0].ravel(),
        pt.constant(edges),
        pt.constant(np.array([method, n_states], dtype=np.int64)),
    )
    leading = [rates.shape[axis] for axis in range(rates.ndim - 1)]
    return flat.reshape((*leading, n_states, n_states))

"""Transition matrices for users' own PyMC models."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msmbayes._messages import quoted, require_choice, require_count
from msmbayes.errors import ModelError
from msmbayes.kernels.piece import METHODS


def transition_matrices(
    rates: Any,
    lengths: Any,
    transitions: Sequence[tuple[int, int]],
    *,
    n_states: int | None = None,
    kernel: str = "auto",
) -> Any:
    """Build the matrices exp(length × Q) as a PyTensor variable with an analytic gradient.

    Parameters
    ----------
    rates : tensor_like, shape (..., n_transitions)
        The rate of each transition, not its logarithm.
    lengths : tensor_like, shape (...)
        The lengths of time. They broadcast against the leading axes of ``rates``.
    transitions : list of (int, int)
        The source and target of each rate, with states numbered from zero.
    n_states : int, optional
        By default, one more than the highest state in ``transitions``.
    kernel : {"auto", "eigen", "series"}
        As for `MarkovModel`.

    Returns
    -------
    pytensor.tensor.TensorVariable, shape (..., n_states, n_states)
        Differentiable in ``rates`` and ``lengths``. A matrix is NaN if one of its inputs is
        negative or not finite, or if a rate times its length exceeds 1e19.

    Examples
    --------
    >>> import msmbayes as mb
    >>> matrix = mb.transition_matrices([0.2, 0.1, 0.3], 2.0, [(0, 1), (0, 2), (1, 2)])
    >>> matrix.eval()[0].round(3).tolist()
    [0.549, 0.22, 0.232]
    """
    from msmbayes.inference.ops import matrices_of  # PyTensor takes seconds to import

    require_choice("kernel", kernel, METHODS)
    try:
        edges = np.array(transitions)
    except ValueError:
        edges = np.empty(0)
    if not (
        edges.dtype.kind in "iu"
        and edges.shape[1:] == (2,)
        and len(np.unique(edges, axis=0)) == len(edges) > 0
        and edges.min() >= 0
        and (edges[:, 0] != edges[:, 1]).all()
    ):
        raise ModelError(
            "transitions must list distinct pairs of different states, numbered from zero, as in "
            f"[(0, 1), (0, 2), (1, 2)]; not {quoted(transitions)}."
        )
    n_states = int(edges.max()) + 1 if n_states is None else n_states
    require_count("n_states", n_states, int(edges.max()) + 1)
    shape = rates.type.shape if hasattr(rates, "type") else np.shape(rates)
    if not shape or shape[-1] not in (None, len(edges)):
        raise ModelError(
            f"The last axis of rates must have {len(edges)} entries, one for each transition, but "
            f"its shape is {shape}."
        )
    return matrices_of(rates, lengths, edges.astype(np.int64), METHODS[kernel], n_states)

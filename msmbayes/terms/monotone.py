"""Splines that only rise, or only fall.

B-splines are monotone if their coefficients are. So a step the wrong way between two parameters
becomes no step between the two coefficients, and the penalty stays on the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from msmbayes._types import Array
from msmbayes.terms.penalties import Block

# The corner is rounded over this much of the log hazard, so that gradients exist.
_ROUNDING = 0.04


@dataclass(frozen=True)
class Monotone:
    """A map to coefficients that takes the softplus of each such step."""

    inner: Any
    steps: Array  # (coefficient, step) in the right direction, over the rounding
    sums: Array  # (step, coefficient) undoes that

    @classmethod
    def of(cls, inner: Any, blocks: Sequence[Block], units: Array) -> "Monotone":
        """Follow another map, given the blocks and the unit of every coefficient."""
        identity, steps, sums = np.eye(len(units)), [], []
        for block in (block for block in blocks if block.sign):
            own, scale = identity[block.index], block.sign * units[block.index[0]] / _ROUNDING
            steps.append(np.diff(own, axis=0, prepend=0) * scale)
            sums.append(own[::-1].cumsum(axis=0)[::-1] / scale)
        return cls(inner, np.vstack(steps).T, np.vstack(sums))

    def __call__(self, z: Any, xp: Any = np, wrap: Callable[[Array], Any] = np.asarray) -> Any:
        """Map the last axis of ``z``."""
        plain = self.inner(z, xp, wrap)
        return plain + softplus(-plain @ wrap(self.steps), xp) @ wrap(self.sums)

    def jacobian(self, z: Array) -> Array:
        """Differentiate the outputs (columns) by the coordinates (rows)."""
        slopes = self.inner.jacobian(z)
        return slopes - (slopes @ self.steps * expit(-self.inner(z) @ self.steps)) @ self.sums


def straightened(z: Array, sign: int) -> tuple[Array, Array]:
    """Do the same to one block's coordinates; also return each result's derivatives, as rows."""
    steps = np.diff(np.eye(len(z)), axis=0, prepend=0)
    own = sign * steps @ z / _ROUNDING
    return sign * _ROUNDING * softplus(own, np).cumsum(), (expit(own)[:, None] * steps).cumsum(0)


def parameters_of(curves: Array, sign: int) -> Array:
    """Undo that for rows of coefficients, taking a step of zero as a very small one."""
    steps = np.maximum(sign * np.diff(curves, prepend=0) / _ROUNDING, 1e-6)
    return sign * _ROUNDING * (steps + np.log(-np.expm1(-steps))).cumsum(axis=-1)


def softplus(x: Any, xp: Any) -> Any:
    """Return log(1 + exp(x)) without overflow, for complex numbers too."""
    sign = xp.where(x > 0, 1.0, -1.0)
    return (1 + sign) / 2 * x + xp.log1p(xp.exp(-sign * x))

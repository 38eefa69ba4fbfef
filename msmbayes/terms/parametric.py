"""Hazards that are those of a distribution of times, and so not linear in their parameters.

The time since the origin, multiplied by exp(η), has a standard distribution. The transition's
intercept is η, and whatever a formula crosses with the term adds to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from msmbayes._types import Array
from msmbayes.terms.bases import SinceOrigin
from msmbayes.terms.parameters import FORM

# Log hazards are cut off where the kernels' exponential is.
_LIMIT = 700.0
# Only a class that never moves has an η below this, and its hazard is then simply exp(η).
_BARRED = -75.0
# Special functions take no complex step. This one leaves errors of about 1e-9 in a derivative.
_STEP = 5e-5
# Over a span narrower than this share of its time, a difference of integrals would lose digits.
_NARROW = 1e-4


class Parametric(SinceOrigin):
    """A distribution. A new one is a subclass under `register`, with `shapes` and `standard`."""

    kind = FORM

    shapes: ClassVar[tuple[str, ...]]  # which start at zero

    @staticmethod
    def standard(v: Array, *shapes: Array) -> tuple[Array, Array]:
        """Return the log hazard and the cumulative hazard of the log of the standard time, at v."""
        raise NotImplementedError

    def log_hazard(self, arguments: Sequence[Array], width: Array | None = None) -> Array:
        """Evaluate at (log time, η, shapes…); or average over this ``width`` over the time."""
        log_time, pace, *shapes = arguments
        with np.errstate(all="ignore"):
            found = self.standard(log_time + pace, *shapes)[0]
            if width is not None:
                low, high = (
                    self.standard(log_time + pace + np.log(np.maximum(end, 1e-300)), *shapes)[1]
                    for end in (1 - width / 2, 1 + width / 2)
                )
                mean = np.log((high - low) / width)
                found = np.where((width > _NARROW) & np.isfinite(mean), mean, found)
            return np.clip(np.where(pace < _BARRED, pace, found - log_time), -_LIMIT, _LIMIT)

    def slopes(self, arguments: Array, width: Array | None = None) -> Array:
        """Return the log hazard, followed by its derivatives by η and by the shapes."""
        steps = _STEP * np.eye(len(arguments))[1:]
        moves = np.vstack([0 * steps[:1], steps, -steps]).T
        found = self.log_hazard(list(arguments[:, None] + moves[..., None]), width)
        up, down = np.split(found[1:], 2)
        return np.vstack([found[:1], (up - down) / (2 * _STEP)])


@dataclass(frozen=True)
class Curve:
    """One transition's parametric hazard, and where a design has its arguments."""

    transition: int
    basis: Parametric
    columns: Array  # that of the log time, and then one for each coefficient
    coefficients: Array
    argument: Array  # which each column adds to: the log time, η or a shape

    def _multipliers(self, coefficients: Array) -> Array:
        """Return (…, argument, column)."""
        own = np.insert(coefficients[..., self.coefficients], 0, 1.0, axis=-1)
        return np.eye(2 + len(self.basis.shapes))[:, self.argument] * own[..., None, :]

    def values(self, columns: Array, draws: Array) -> Array:
        """Return (row, draw): the log hazard, given its own columns."""
        return self.basis.log_hazard(list(columns @ self._multipliers(draws).transpose(1, 2, 0)))

    def tangent(
        self, columns: Array, coefficients: Array, width: Array | None, slopes: bool
    ) -> Array:
        """Return columns whose linear predictor has its value and slopes at these coefficients."""
        arguments, found = self._multipliers(coefficients) @ columns.T, np.zeros(columns.shape)
        if not slopes:
            found[:, 0] = self.basis.log_hazard(list(arguments), width)
            return found
        value, *derivatives = self.basis.slopes(arguments, width)
        found[:, 1:] = np.transpose(derivatives)[:, self.argument[1:] - 1] * columns[:, 1:]
        found[:, 0] = value - found[:, 1:] @ coefficients[self.coefficients]
        return found

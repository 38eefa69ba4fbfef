"""The terms that shape a hazard: P-splines, Weibull and steps. Each is linear in the log hazard.

A basis is evaluated at ``start + elapsed``, given apart so that no digits are lost near an origin.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb, factorial
from typing import Any

import numpy as np

from msmbayes._messages import is_number, listed, quoted, require_count
from msmbayes._types import Array
from msmbayes.data.spelling import as_list, as_text
from msmbayes.errors import ModelError

_MAX_BASIS = 200
_BLOCK = 100_000


@dataclass(frozen=True)
class PSpline:
    """B-splines on equidistant knots, centred, with the first coefficient held at zero.

    Differences do not see a constant, so this has the penalty of the k plain coefficients.
    """

    variable: str
    k: int
    degree: int
    order: int
    low: float
    high: float
    means: tuple[float, ...] = ()

    @classmethod
    def learn(
        cls, variable: str, values: Array, k: Any = 10, degree: Any = 3, order: Any = 2
    ) -> "PSpline":
        """Place the knots over the range of these values."""
        require_count(f"In pspline({variable}), degree", degree, 1)
        require_count(f"In pspline({variable}), order", order, 1)
        require_count(f"In pspline({variable}), k", k, max(degree, order) + 1)
        if k > _MAX_BASIS:
            raise ModelError(f"pspline({variable}) takes k up to {_MAX_BASIS}; 10 to 20 is usual.")
        values = values[~np.isnan(values)]
        if values.min() == values.max():
            raise ModelError(f"pspline({variable}) needs a column that varies. Remove the term.")
        plain = cls(variable, k, degree, order, float(values.min()), float(values.max()))
        blocks = np.array_split(values, len(values) // _BLOCK + 1)
        means = sum(plain(block, 0.0).sum(axis=0) for block in blocks) / np.float64(len(values))
        return replace(plain, means=tuple(np.asarray(means).tolist()))

    @property
    def name(self) -> str:
        """The term's name."""
        return f"pspline({self.variable})"

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return [f"{self.name}[{i}]" for i in range(1, self.k)]

    @property
    def spacing(self) -> float:
        """The distance between knots."""
        return (self.high - self.low) / (self.k - self.degree)

    @property
    def differences(self) -> Array:
        """The matrix D of the penalty ½λ‖Dα‖²."""
        return np.diff(np.eye(self.k), self.order, axis=0)[:, 1:]

    @cached_property
    def _segments(self) -> Array:
        """Return (spline, power): the polynomials of the splines that cover one gap of knots."""
        d, splines = self.degree, range(self.degree + 1)
        return np.array(
            [
                [
                    sum(
                        (-1) ** m * comb(d + 1, m) * (d - j - m) ** (d - power)
                        for m in range(d - j + 1)
                    )
                    * comb(d, power)
                    / factorial(d)
                    for power in splines
                ]
                for j in splines
            ]
        )

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the columns, which continue as straight lines outside the range."""
        position, gaps = (start - self.low + elapsed) / self.spacing, self.k - self.degree
        gap = np.fmin(np.fmax(position, 0), gaps - 1).astype(np.int64)
        within = np.clip(position - gap, 0, 1)
        powers = np.ones((self.degree + 1, len(gap)))
        for power in range(1, self.degree + 1):
            powers[power] = powers[power - 1] * within
        if len(outside := np.flatnonzero(position - gap != within)):
            slopes = np.arange(1, self.degree + 1)[:, None] * powers[:-1, outside]
            powers[1:, outside] += slopes * (position - gap - within)[outside]
        columns, place = np.zeros((self.k, len(gap))), gap * len(gap) + np.arange(len(gap))
        for j, values in enumerate(self._segments @ powers):
            columns[j:].reshape(-1)[place] = values
        if self.means:
            columns[1:] -= np.array(self.means)[:, None]
        return columns[1:].T


@dataclass(frozen=True)
class Weibull:
    """The column log(t − origin), whose coefficient is the shape less one."""

    variable: str
    origin: float

    @classmethod
    def learn(cls, variable: str, values: Array, origin: Any = 0) -> "Weibull":
        """Check that no value lies before the origin."""
        if not is_number(origin):
            raise ModelError(f"In weibull({variable}), origin must be a number: {quoted(origin)}.")
        if np.nanmin(values) < origin:
            raise ModelError(
                f"weibull({variable}) starts at its origin, {origin:g}, but {quoted(variable)} "
                f"goes down to {np.nanmin(values):g}. Give an origin= no later than that."
            )
        return cls(variable, float(origin))

    @property
    def name(self) -> str:
        """The term's name."""
        return f"weibull({self.variable})"

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return ["log_shape"]

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the column, which is NaN at the origin and before it."""
        age = start - self.origin + elapsed
        return np.log(np.where(age > 0, age, np.nan))[:, None]


@dataclass(frozen=True)
class Piecewise:
    """An indicator for each period after the first."""

    variable: str
    cuts: tuple[float, ...]

    @classmethod
    def learn(cls, variable: str, values: Array, cuts: Any = ()) -> "Piecewise":
        """Check that every cut falls among the values."""
        cuts = as_list(cuts)
        if not cuts or not all(map(is_number, cuts)) or len(set(cuts)) < len(cuts):
            raise ModelError(
                f"piecewise({variable}) needs distinct numbers to cut at, as in "
                f"piecewise({variable}, cuts=[5, 10])."
            )
        low, high = np.nanmin(values), np.nanmax(values)
        if outside := [cut for cut in cuts if not low < cut <= high]:
            raise ModelError(
                f"piecewise({variable}) cuts at {listed(outside)}, but {quoted(variable)} runs "
                f"from {low:g} to {high:g}, so a period would hold no data. Remove or move the "
                "cut."
            )
        return cls(variable, tuple(sorted(map(float, cuts))))

    @property
    def name(self) -> str:
        """The term's name."""
        return f"piecewise({self.variable})"

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        ends = [as_text(cut) for cut in (*self.cuts, np.inf)]
        return [f"{self.name}[{ends[i]}, {ends[i + 1]})" for i in range(len(self.cuts))]

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the columns; a cut belongs to the period that it opens."""
        period = np.searchsorted(self.cuts, start + elapsed, side="right")
        return (period[:, None] == np.arange(1, len(self.cuts) + 1)).astype(float)


Basis = PSpline | Weibull | Piecewise
BASES: dict[str, type[Basis]] = {"pspline": PSpline, "weibull": Weibull, "piecewise": Piecewise}

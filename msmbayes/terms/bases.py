"""The terms that shape a hazard: P-splines, Weibull and steps. Each is linear in the log hazard.

Other code knows a term only as a `Basis`, so a new one is a class under `register`, in any file.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, ClassVar, TypeVar, dataclass_transform

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space
from scipy.special import factorial

from msmbayes._messages import is_number, listed, quoted, require_count
from msmbayes._types import Array
from msmbayes.data.spelling import as_list, as_text
from msmbayes.errors import ModelError
from msmbayes.terms.parameters import EFFECT, GROUP, SHAPE

_MAX_BASIS = 200
_BLOCK = 100_000


@dataclass(frozen=True)
class Basis:
    """Columns that are a function of one variable. Only `__call__` has no default.

    The fields are all that a saved fit keeps of a term. Each is a number, text or a tuple of them.
    """

    variable: str

    function: ClassVar[str]  # what formulas call it
    kind: ClassVar[str] = EFFECT  # of its parameters, unless they are penalised
    of_time: ClassVar[bool] = False  # whether the variable must be the time column or a clock

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Return (row, column) at start + elapsed, given apart to keep the digits near a pole."""
        raise NotImplementedError

    @classmethod
    def learn(cls, variable: str, values: Array, *settings: Any, **named: Any) -> "Basis":
        """Make the term from a formula's settings and all the values of its variable."""
        return cls(variable, *settings, **named)

    @classmethod
    def settings(cls) -> list[str]:
        """Name what a formula may give it after the variable."""
        own = list(inspect.signature(cls.learn).parameters)[2:]
        return list(inspect.signature(cls).parameters)[1:] if own == ["settings", "named"] else own

    @property
    def name(self) -> str:
        """The term's name."""
        return f"{self.function}({self.variable})"

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return [self.name]

    @property
    def steps(self) -> Sequence[float]:
        """If it is constant except at some values, those in order; grids are cut there."""
        return ()

    @property
    def knots(self) -> Sequence[float]:
        """The values, in order, at which smooth parts join."""
        return ()

    @property
    def spacing(self) -> float:
        """The shortest stretch in which it can rise or fall; grids begin finer than that."""
        return inf

    @property
    def pole(self) -> float | None:
        """The value, before all others, at which it is not finite; grids shrink towards it."""
        return None

    @property
    def roots(self) -> Sequence[Array]:
        """If it is penalised, the matrix D of each λ in ½ Σ λ‖Dα‖²."""
        return ()

    def null_space(self, curve: Array) -> dict[str, Array]:
        """Return rows that measure what no D sees, by their effect on the columns in ``curve``."""
        shapes = enumerate(null_space(np.vstack(self.roots)).T, 1)
        return {f"its unpenalised part {i}": v * np.ptp(curve @ v) for i, v in shapes}


BASES: dict[str, type[Basis]] = {}
Kind = TypeVar("Kind", bound=type[Basis])


@dataclass_transform(frozen_default=True)
def register(function: str) -> Callable[[Kind], Kind]:
    """Make a subclass of `Basis` a frozen dataclass, which formulas call by this name."""

    def add(kind: Kind) -> Kind:
        # A class may be defined again, but saved fits would misread another under its name.
        if repr(BASES.get(function, kind)) != repr(kind):
            raise ModelError(f"There is a term called {function}() already. Choose another name.")
        kind.function, BASES[function] = function, dataclass(frozen=True)(kind)
        return kind

    return add


@register("pspline")
class PSpline(Basis):
    """B-splines on equidistant knots, centred, with the first coefficient held at zero.

    Differences do not see a constant, so this has the penalty of the k plain coefficients.
    """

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
    def labels(self) -> list[str]:
        """The name of each column."""
        return [f"{self.name}[{i}]" for i in range(1, self.k)]

    @property
    def spacing(self) -> float:
        """The distance between knots."""
        return (self.high - self.low) / (self.k - self.degree)

    @property
    def knots(self) -> list[float]:
        """The knots within the range."""
        return np.linspace(self.low, self.high, self.k - self.degree + 1).tolist()

    @cached_property
    def roots(self) -> Sequence[Array]:
        """The differences of neighbouring coefficients."""
        return [np.diff(np.eye(self.k), self.order, axis=0)[:, 1:]]

    def null_space(self, curve: Array) -> dict[str, Array]:
        """Return rows that measure its polynomial trends."""
        powers = np.vander(np.linspace(-1, 1, self.k), self.order, increasing=True)
        shapes = np.linalg.qr(powers)[0][1:, 1:]
        curves = curve @ (shapes + shapes.sum(axis=0))  # with the first coefficient at zero
        rows = (shapes * np.ptp(curves, axis=0) * np.sign(shapes[-1])).T
        higher = (f"its part of degree {degree}" for degree in range(2, self.order))
        return dict(zip(["the rise over its range", *higher], rows, strict=False))

    @cached_property
    def _segments(self) -> Array:
        """Return (spline, power): the polynomials of the splines that cover one gap of knots."""
        degree = self.degree
        splines = BSpline(np.arange(-degree, degree + 2), np.eye(degree + 1), degree)
        return np.column_stack([splines(0, n) / factorial(n) for n in range(degree + 1)])

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the columns, which continue as straight lines outside the range."""
        # Calling BSpline here takes up to three times as long, and adds a tenth to a whole fit.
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


@register("re")
class GroupEffect(Basis):
    """Stands for a normal effect of each group. A design gives it one column, and its SD."""

    kind = GROUP

    columns: tuple[str, ...]  # whose combinations are the groups


@register("weibull")
class Weibull(Basis):
    """The column log(t − origin), whose coefficient is the shape less one."""

    kind = SHAPE
    of_time = True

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
    def pole(self) -> float:
        """The origin."""
        return self.origin

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return ["log_shape"]

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the column, which is NaN at the origin and before it."""
        age = start - self.origin + elapsed
        return np.log(np.where(age > 0, age, np.nan))[:, None]


@register("piecewise")
class Piecewise(Basis):
    """An indicator for each period after the first."""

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
    def steps(self) -> tuple[float, ...]:
        """The cuts."""
        return self.cuts

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        ends = [as_text(cut) for cut in (*self.cuts, np.inf)]
        return [f"{self.name}[{ends[i]}, {ends[i + 1]})" for i in range(len(self.cuts))]

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the columns; a cut belongs to the period that it opens."""
        period = np.searchsorted(self.cuts, start + elapsed, side="right")
        return (period[:, None] == np.arange(1, len(self.cuts) + 1)).astype(float)

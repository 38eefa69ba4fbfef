"""P-splines in one variable: on even or uneven knots, of a transformed variable, or cyclic."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import factorial

from msmbayes._messages import is_number, listed, quoted, require_choice, require_count
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.terms.bases import OUTLINE, Basis, register
from msmbayes.terms.transforms import transformed, written

MAX_BASIS = 200
_BLOCK = 100_000
_SIGNS = {"": 0, "increasing": 1, "decreasing": -1}


@register("pspline")
class PSpline(Basis):
    """B-splines, centred, with the first coefficient held at zero.

    Differences do not see a constant, so this has the penalty of the k plain coefficients.
    """

    k: int
    degree: int
    order: int
    low: float  # this, the next and any uneven knots are on the scale of the transform
    high: float
    means: tuple[float, ...] = ()
    uneven: tuple[float, ...] = ()  # the knots, from low to high
    transform: str = ""
    marks: tuple[float, ...] = ()  # the knots on the variable's own scale, if uneven there
    origin: float | None = None  # where the transform is infinite
    cyclic: bool = False
    monotone: str = ""

    @classmethod
    def learn(  # type: ignore[override]
        cls,
        variable: str,
        values: Array,
        k: Any = None,
        degree: Any = 3,
        order: Any = 2,
        knots: Any = None,
        period: Any = None,
        monotone: Any = None,
        *,
        _transform: str = "",
        _events: Array | None = None,
    ) -> "PSpline":
        """Place the knots over these values; ``_events`` has those at which moves were seen."""
        name, values = written(_transform, variable), values[~np.isnan(values)]
        where = f"In pspline({name}),"
        given = _read_knots(where, knots)
        require_count(f"{where} degree", degree, 1)
        require_count(f"{where} order", order, 1)
        if given is not None and k is not None:
            raise ModelError(f"{where} the knots set the number of B-splines. Leave out k.")
        if monotone is not None:
            require_choice(f"{where} monotone", monotone, ["increasing", "decreasing"])
        if period is not None and not (is_number(period) and period > 0):
            raise ModelError(f"{where} period must be a positive number, not {quoted(period)}.")
        if period and (knots is not None or monotone or _transform):
            raise ModelError(
                f"{where} period= goes with a plain column and even knots, and a curve that "
                "repeats cannot be monotone. Leave out the other setting."
            )
        origin, scaled = _finite_part(where, values, transformed(_transform, values))
        if len(scaled) == 0 or (low := float(scaled.min())) == (high := float(scaled.max())):
            raise ModelError(f"pspline({name}) needs a column that varies. Remove the term.")
        if period and high - low < period / 2:
            raise ModelError(
                f"{where} the data cover {high - low:g}, which is under half the period of "
                f"{period:g}. Give the period in the unit of {quoted(variable)}."
            )
        uneven: Any = () if given is None else _within(where, given, low, high)
        k = len(uneven) + degree - 1 if len(uneven) else 10 if k is None else k
        require_count(f"{where} k", k, max(degree, order) + 1)
        if k > MAX_BASIS:
            raise ModelError(f"pspline({name}) takes k up to {MAX_BASIS}; 10 to 20 is usual.")
        if knots is not None and given is None:
            events = scaled if _events is None else transformed(_transform, _events)
            uneven = _quantiles(events, low, high, k - degree)
        plain = cls(
            variable,
            k,
            degree,
            order,
            *((0.0, float(period)) if period else (low, high)),
            uneven=tuple(map(float, uneven)),
            transform=_transform,
            origin=origin,
            cyclic=bool(period),
            monotone=monotone or "",
        )
        marks = plain.on_own_scale(values) if _transform else plain.uneven
        # Far from the moves a hazard may be unknown, and must not make the intercept so.
        values = _events if _events is not None and knots == "quantile" else values
        values = values if origin is None else values[values > origin]
        blocks = np.array_split(values, len(values) // _BLOCK + 1)
        means = sum(plain(block, 0.0).sum(axis=0) for block in blocks) / np.float64(len(values))
        return replace(plain, means=tuple(np.asarray(means).tolist()), marks=marks)

    def on_own_scale(self, values: Array) -> tuple[float, ...]:
        """Return values of the variable between which the transform passes one gap of knots."""
        ladder = values.min() + np.ptp(values) * np.geomspace(1e-12, 1, 400)
        points = np.union1d(ladder, np.linspace(values.min(), values.max(), 400))
        scaled = transformed(self.transform, points)
        points, scaled = points[np.isfinite(scaled)], scaled[np.isfinite(scaled)]
        places = np.interp(scaled, self._joints, np.arange(self._gaps + 1))
        passed = np.append(0, np.abs(np.diff(places)).cumsum())
        first = np.flatnonzero(passed == 0)[-1]
        wanted = np.linspace(0, passed[-1], max(round(passed[-1]), 1) + 1)
        return tuple(np.interp(wanted, passed[first:], points[first:]).tolist())

    @property
    def name(self) -> str:
        """The term's name."""
        return f"{self.function}({self.argument})"

    @property
    def argument(self) -> str:
        """The variable, with any transform."""
        return written(self.transform, self.variable)

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return [f"{self.name}[{i}]" for i in range(1, self.k)]

    @property
    def _gaps(self) -> int:
        return self.k if self.cyclic else self.k - self.degree

    @property
    def _joints(self) -> Array:
        return np.array(self.uneven or np.linspace(self.low, self.high, self._gaps + 1))

    @property
    def spacing(self) -> float:
        """The distance between knots, if it is even."""
        return inf if self.marks else (self.high - self.low) / self._gaps

    @property
    def knots(self) -> list[float]:
        """The knots within the range, or within the first period."""
        return list(self.marks) or self._joints.tolist()

    @cached_property
    def breaks(self) -> Sequence[float]:
        """Uneven knots, and the points halfway between."""
        return self._between(2 * len(self.marks) - 1).tolist() if self.marks else ()

    @property
    def period(self) -> float:
        """After how long it repeats."""
        return self.high if self.cyclic else inf

    @property
    def pole(self) -> float | None:
        """Where the transform is infinite."""
        return self.origin

    @property
    def sign(self) -> int:
        """Whether it must rise or fall."""
        return _SIGNS[self.monotone]

    @property
    def centred(self) -> bool:
        """Whether its own centring must stand."""
        return bool(self.monotone or self.uneven)

    def _between(self, count: int) -> Array:
        knots = self.knots
        return np.interp(np.linspace(0, len(knots) - 1, count), np.arange(len(knots)), knots)

    def outline(self, low: float, high: float) -> tuple[Array, Array]:
        """Return points that are evenly spread among the knots, and the columns there."""
        return (points := self._between(OUTLINE)), self(points, 0.0)

    @property
    def differences(self) -> Array:
        """Those of the k neighbouring coefficients."""
        around = np.arange(self.k + self.order * self.cyclic) % self.k
        return np.diff(np.eye(self.k)[around], self.order, axis=0)

    @cached_property
    def roots(self) -> Sequence[Array]:
        """The same, without the first coefficient."""
        return [self.differences[:, 1:]]

    @property
    def trends(self) -> Array:
        """Orthonormal columns of k coefficients that have no differences; the first is constant."""
        count = 1 if self.cyclic else self.order
        return np.linalg.qr(np.vander(np.linspace(-1, 1, self.k), count, increasing=True))[0]

    def null_space(self, curve: Array) -> dict[str, Array]:
        """Return rows that measure its polynomial trends."""
        higher = (f"its part of degree {degree}" for degree in range(2, self.order))
        names = ["the rise over its range", *higher]
        return dict(zip(names, measures(self.trends, curve), strict=False))

    @cached_property
    def _segments(self) -> Array:
        """Return (spline, power): the polynomials of the splines that cover one gap of knots."""
        degree = self.degree
        splines = BSpline(np.arange(-degree, degree + 2), np.eye(degree + 1), degree)
        return np.column_stack([splines(0, n) / factorial(n) for n in range(degree + 1)])

    def _on_even_knots(self, distance: Array) -> Array:
        # Calling BSpline here takes up to three times as long, and adds a tenth to a whole fit.
        gaps = self._gaps
        position = distance / ((self.high - self.low) / gaps)
        position = position % gaps if self.cyclic else position
        gap = np.fmin(np.fmax(position, 0), gaps - 1).astype(np.int64)
        within = np.clip(position - gap, 0, 1)
        powers = np.ones((self.degree + 1, len(gap)))
        for power in range(1, self.degree + 1):
            powers[power] = powers[power - 1] * within
        if len(outside := np.flatnonzero(position - gap != within)):
            slopes = np.arange(1, self.degree + 1)[:, None] * powers[:-1, outside]
            powers[1:, outside] += slopes * (position - gap - within)[outside]
        columns = np.zeros((gaps + self.degree, len(gap)))
        place = gap * len(gap) + np.arange(len(gap))
        for j, values in enumerate(self._segments @ powers):
            columns[j:].reshape(-1)[place] = values
        columns[: len(columns) - self.k] += columns[self.k :]  # those that wrap round
        return columns[: self.k]

    @cached_property
    def _splines(self) -> Any:
        knots, beyond = self._joints, np.arange(1, self.degree + 1)
        below, above = (knots[1] - knots[0]) * beyond[::-1], (knots[-1] - knots[-2]) * beyond
        knots = np.concatenate([knots[0] - below, knots, knots[-1] + above])
        return BSpline(knots, np.eye(self.k), self.degree)

    def _on_uneven_knots(self, values: Array) -> Array:
        columns = self._splines(inside := np.clip(values, self.low, self.high))
        if len(outside := np.flatnonzero(values != inside)):
            columns[outside] += self._splines(inside[outside], 1) * (values - inside)[outside, None]
        return np.asarray(columns.T)

    def plain(self, start: Array, elapsed: Array | float) -> Array:
        """Return (B-spline, row). They continue as straight lines outside the range."""
        if not self.transform and not self.uneven:
            return self._on_even_knots(start - self.low + elapsed)
        values = transformed(self.transform, start + elapsed)
        values = np.where(np.isfinite(values), values, np.nan)
        if self.uneven:
            return self._on_uneven_knots(values)
        return self._on_even_knots(values - self.low)

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the columns."""
        columns = self.plain(start, elapsed)[1:]
        if self.means:
            columns -= np.array(self.means)[:, None]
        return columns.T


def measures(trends: Array, curve: Array) -> Array:
    """Return rows that measure each trend but the constant, by its range over a curve."""
    shapes = trends[1:, 1:]
    curves = curve @ (shapes + shapes.sum(axis=0))  # with the first coefficient at zero
    return (shapes * np.ptp(curves, axis=0) * np.sign(shapes[-1])).T


def _read_knots(where: str, knots: Any) -> list[float] | None:
    """Return the knots that were written out, if any were."""
    if knots is None or knots == "quantile":
        return None
    listing = isinstance(knots, list | tuple) and all(map(is_number, knots))
    if not listing or not knots or len(set(knots)) < len(knots):
        raise ModelError(
            f"{where} knots must be 'quantile' or a list of distinct numbers, not {quoted(knots)}. "
            "For the number of B-splines, use k=."
        )
    return sorted(knots)


def _within(where: str, knots: list[float], low: float, high: float) -> Array:
    """Add the ends of the range to given knots, unless those reach them."""
    if idle := [k for k in knots[1:] if k <= low] + [k for k in knots[:-1] if k >= high]:
        raise ModelError(
            f"{where} the data run from {low:g} to {high:g}, so the knots {listed(idle)} would "
            "bound no data. Remove them, or check their unit."
        )
    if knots[0] >= high or knots[-1] <= low:
        raise ModelError(f"{where} the knot must lie among the data, from {low:g} to {high:g}.")
    return np.unique([min(low, knots[0]), *knots, max(high, knots[-1])])


def _finite_part(where: str, values: Array, scaled: Array) -> tuple[float | None, Array]:
    """Return any lowest value whose transform is infinite, as a logarithm's is; and the others'."""
    if (finite := np.isfinite(scaled)).all():
        return None, scaled
    if np.isnan(scaled).any() or values[~finite].max() > values.min():
        raise ModelError(
            f"{where} the transform is not a number at {listed(np.unique(values[~finite]), 5)}. "
            "Change it, or the data."
        )
    return float(values.min()), scaled[finite]


def _quantiles(events: Array, low: float, high: float, gaps: int) -> Array:
    """Return quantiles of the events; or of their distinct values, if many are tied.

    The tails get more than their share, since that is where a hazard has far to rise or fall.
    """
    events = np.append(events[(events > low) & (events < high)], [low, high])
    knots = np.quantile(events, shares := np.sin(np.linspace(0, np.pi / 2, gaps + 1)) ** 2)
    if np.diff(knots).min() > 1e-7 * (high - low):
        return knots
    places = np.unique(np.round((events - low) / (high - low), 7))
    return low + (high - low) * np.quantile(places, shares)

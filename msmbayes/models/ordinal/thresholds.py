"""The thresholds of each row, and coordinates in which they are always in order.

A row is estimated as each move's log odds against staying, at the centre of the data. Any such
odds give ordered thresholds, and they are as well-behaved as log hazards. A threshold that is
*given* (fixed, reduced, or with a prior of its own) divides the row into segments, whose
probability the odds then share out.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import ModelError
from msmbayes.terms.graph import Graph
from msmbayes.terms.monotone import softplus
from msmbayes.terms.parameters import INTERCEPT, Coordinates, Parameters, Ties

# A reduced θ, α or 1 − α this small is on its bound.
_BOUND = 0.01
_IMAGINARY = 1e-30


@dataclass(frozen=True)
class Row:
    """A living state, and the states that it can be in after one step, itself included."""

    state: int
    reached: list[int]
    labels: list[str]  # of those states
    first: int  # its first move among the coefficients
    slot: int  # its first parameter
    reduced: bool

    @property
    def stay(self) -> int:
        """The place of the state itself among those reached."""
        return self.reached.index(self.state)

    @property
    def slots(self) -> range:
        """The places of its parameters."""
        return range(self.slot, self.slot + (2 if self.reduced else len(self.reached) - 1))

    @property
    def thresholds(self) -> list[str]:
        """The name of each threshold, without its key."""
        return [f"threshold {label}" for label in self.labels[:-1]]

    def named(self, terms: list[str]) -> list[str]:
        """Put the row's key before these terms."""
        return [f"{self.labels[self.stay]}: {term}" for term in terms]

    def from_reduced(self, theta: Any, alpha: Any) -> list[Any]:
        """Return the thresholds θ αⁱ⁻ʲ."""
        return [theta * alpha ** (self.state - j) for j in self.reached[:-1]]


@dataclass(frozen=True)
class OrdinalParameters(Parameters):
    """The rows' parameters, then the slopes and any others as the design has them."""

    rows: list[Row]

    heading = "Thresholds and slopes"
    ratio = "odds ratio"
    advice = (
        "a move is rare, so that its thresholds meet or run off, or a group makes no moves",
        "Use common_slopes=, drop the term or the move",
    )

    @classmethod
    def of(cls, design: Parameters, graph: Graph, reduced: bool) -> "OrdinalParameters":
        """Put thresholds in the place of a design's intercepts, of which each move has one."""
        rows, names, terms, kept = [], list[str](), list[str](), list[int]()
        for state in np.flatnonzero(graph.living).tolist():
            moves = np.flatnonzero(graph.edges[:, 0] == state).tolist()
            reached = sorted([state, *graph.edges[moves, 1].tolist()])
            labels = [as_text(graph.states[j]) for j in reached]
            # One threshold cannot determine both θ and α.
            row = Row(state, reached, labels, moves[0], len(kept), reduced and len(moves) > 1)
            own = ["theta", "alpha"] if row.reduced else row.thresholds
            rows.append(row)
            names, terms, kept = names + row.named(own), terms + own, kept + moves[: len(own)]
        count, lost = len(graph.edges), len(graph.edges) - len(kept)
        kept += range(count, len(design.names))
        if len(set(names + design.names[count:])) < len(kept):
            raise ModelError("A covariate has the name of a threshold. Rename the column.")
        return cls(
            names + design.names[count:],
            terms + design.terms[count:],
            design.kinds[kept],
            design.units[kept],
            design.centres[np.ix_(kept, kept)],
            design.shapes[np.ix_(kept, kept)],
            [replace(spline, index=spline.index - lost) for spline in design.splines],
            design.parts[kept],
            rows,
            offsets=design.offsets[kept],
        )

    def coordinates(
        self, fixed: Mapping[int, float], uncentred: Collection[int] = (), equal: Ties = ()
    ) -> "OrdinalCoordinates":
        """Return the coordinates, having checked that fixed values are in order."""
        for row in self.rows:
            held = [fixed[i] for i in row.slots if i in fixed]
            names = listed(self.names[i] for i in row.slots)
            if not row.reduced and (np.diff(held) <= 0).any():
                raise ModelError(f"{names} must increase, but were given {listed(held)}.")
            if row.reduced and (min(held, default=1) <= 0 or fixed.get(row.slot + 1, 0) >= 1):
                raise ModelError(f"For {names}, theta must be positive and alpha between 0 and 1.")
        if tied := [self.names[i] for own in equal for i in own if i < self.rows[-1].slots.stop]:
            raise ModelError(
                f"equal cannot tie {listed(tied)}, since each row's thresholds keep an order of "
                "their own. For fewer of them, use intercepts='reduced'."
            )
        return OrdinalCoordinates(self, fixed, uncentred, equal)

    def implied(self, values: Array) -> dict[str, pd.DataFrame]:
        """Return the thresholds that reduced intercepts stand for."""
        found: dict[str, float] = {}
        for row in filter(lambda row: row.reduced, self.rows):
            thresholds = row.from_reduced(*values[row.slots])
            found |= zip(row.named(row.thresholds), thresholds, strict=True)
        return {"Thresholds that theta and alpha imply": pd.Series(found).to_frame("estimate")}

    def limits(self, values: Array, reach: Array) -> tuple[Array, Array]:
        """Return Wald limits; for θ and α by their logarithm and log odds, to stay in range."""
        limits, sides = np.array(super().limits(values, reach)), np.array([-1, 1])
        for i in (row.slot for row in self.rows if row.reduced):
            (theta, alpha), ahead = values[i : i + 2], np.outer(reach[i : i + 2], sides)
            with np.errstate(all="ignore"):  # on a boundary they span the whole range
                limits[:, i] = theta * np.exp(ahead[0] / theta)
                limits[:, i + 1] = expit(logit(alpha) + ahead[1] / (alpha * (1 - alpha)))
        return limits[0], limits[1]

    def intercepts(self, odds: Array) -> Array:
        """Return a typical coordinate for each row's parameters, given one for each move."""
        return np.concatenate(
            [[1.5, 0.0] if r.reduced else odds[r.first :][: len(r.slots)] for r in self.rows]
        )


def _log_sum(logs: list[Any], xp: Any) -> Any:
    return reduce(lambda a, b: a + softplus(b - a, xp), logs)


@dataclass(frozen=True)
class _Analytic:
    """A map that takes complex numbers, so that a tiny imaginary step gives exact derivatives."""

    function: Callable[[Any, Any, Callable[[Array], Any]], Any]

    def __call__(self, z: Any, xp: Any = np, wrap: Callable[[Array], Any] = np.asarray) -> Any:
        with np.errstate(all="ignore"):  # NaN, where given thresholds are out of order
            return self.function(z, xp, wrap)

    def jacobian(self, z: Array) -> Array:
        return self(z + 1j * _IMAGINARY * np.eye(len(z))).imag / _IMAGINARY


class OrdinalCoordinates(Coordinates):
    """Coordinates for thresholds. A reduced row has log θ and the log odds of α."""

    table: OrdinalParameters

    def __init__(
        self,
        table: OrdinalParameters,
        fixed: Mapping[int, float],
        uncentred: Collection[int],
        equal: Ties,
    ) -> None:
        self._count = count = table.rows[-1].slots.stop
        # To the linear maps, the rows' parameters are plain numbers that pass through unchanged.
        plain = {field.name: getattr(table, field.name) for field in fields(Parameters)}
        plain["centres"] = table.centres * (np.arange(len(table.names)) >= count)[:, None]
        plain["offsets"] = table.offsets * (np.arange(len(table.names)) >= count)
        super().__init__(Parameters(**plain), fixed, uncentred, equal)
        self.table, self._given = table, {*fixed, *uncentred}
        self._raw, self._linear = self.parameters, self.coefficients
        self.parameters = _Analytic(self._parameters)
        if any(row.reduced or self._given & set(row.slots) for row in table.rows):
            self.coefficients = _Analytic(self._coefficients)

    def _reduced(self, row: Row, raw: Any, xp: Any) -> tuple[Any, Any]:
        theta, alpha = (raw[..., i] for i in row.slots)
        return (
            theta if row.slot in self._given else xp.exp(theta),
            alpha if row.slot + 1 in self._given else 1 / (1 + xp.exp(-alpha)),
        )

    def _segments(self, row: Row) -> list[tuple[range, int]]:
        """List the runs of a row's cells between given thresholds, each with its reference cell."""
        cuts = [j for j in range(1, len(row.reached)) if row.slot + j - 1 in self._given]
        edges = range(len(row.reached) + 1) if row.reduced else [0, *cuts, len(row.reached)]
        return [(range(a, b), row.stay if a <= row.stay < b else a) for a, b in pairwise(edges)]

    def cells(self, row: Row, raw: Any, centre: Any, xp: Any) -> list[Any]:
        """Return the row's log probabilities where the slopes add ``centre``."""
        own = [raw[..., i] for i in row.slots]
        own = row.from_reduced(*self._reduced(row, raw, xp)) if row.reduced else own
        cells = []
        for run, reference in self._segments(row):
            # σ(high) − σ(low) as a product, which keeps its digits in the tails.
            mass, has_low, has_high = 0.0, run.start > 0, run.stop < len(row.reached)
            if has_low:
                mass = mass - softplus(own[run.start - 1] - centre, xp)
            if has_high:
                mass = mass - softplus(centre - own[run.stop - 1], xp)
            if has_low and has_high:
                mass = mass + xp.log(-xp.expm1(own[run.start - 1] - own[run.stop - 1]))
            odds = [0 * centre if j == reference else own[j - (j > reference)] for j in run]
            cells += [mass + value - _log_sum(odds, xp) for value in odds]
        return cells

    def _rows(self, z: Any, xp: Any, wrap: Any) -> tuple[Any, list[tuple[Row, Any, list[Any]]]]:
        raw = self._raw(z, xp, wrap)
        centres = [
            raw @ wrap(self.table.centres[row.slot]) + self.table.offsets[row.slot]
            for row in self.table.rows
        ]
        return raw, [
            (row, centre, self.cells(row, raw, centre, xp))
            for row, centre in zip(self.table.rows, centres, strict=True)
        ]

    def _coefficients(self, z: Any, xp: Any, wrap: Any) -> Any:
        odds = [
            cell - cells[row.stay]
            for row, _, cells in self._rows(z, xp, wrap)[1]
            for j, cell in enumerate(cells)
            if j != row.stay
        ]
        rest = self._linear(z, xp, wrap)[..., self._count :]
        return xp.concatenate([xp.stack(odds, axis=-1), rest], axis=-1)

    def _parameters(self, z: Any, xp: Any, wrap: Any) -> Any:
        (raw, rows), found = self._rows(z, xp, wrap), list[Any]()
        for row, centre, cells in rows:
            found += (
                self._reduced(row, raw, xp)
                if row.reduced
                else [
                    raw[..., i]
                    if i in self._given
                    else _log_sum(cells[:j], xp) - _log_sum(cells[j:], xp) + centre
                    for j, i in enumerate(row.slots, 1)
                ]
            )
        return xp.concatenate([xp.stack(found, axis=-1), raw[..., self._count :]], axis=-1)

    def start(self, intercepts: Array, given: Mapping[int, float]) -> Array:
        """Return the coordinates with these values, and these odds of each move otherwise."""
        table, pinned = self.table, {**given, **self.fixed}
        others = np.isin(np.arange(len(table.names)), list(pinned), invert=True)
        # With the given values held too, the other thresholds fall into order around them.
        typical = np.zeros(len(table.names))
        typical[table.kinds == INTERCEPT] = intercepts
        values = table.coordinates(pinned).parameters(typical[others])
        raw = values * table.units
        for row in table.rows:
            own = values[row.slots]
            if row.reduced:
                raw[row.slots] = np.log(own[0]), logit(own[1])
                continue
            held = table.coordinates(dict(enumerate(values)))
            centre = values @ table.centres[row.slot] + table.offsets[row.slot]
            logs = held.cells(row, values, centre, np)
            for run, reference in self._segments(row):
                for j in set(run) - {reference}:
                    raw[row.slot + j - (j > reference)] = logs[j] - logs[reference]
        raw[self.uncentred] = values[self.uncentred]
        linear = Coordinates(table, self.fixed, self.uncentred, self.equal)
        return np.where(self.free < self._count, raw[self.free], linear.start(intercepts, given))

    def meaning(self, index: int) -> str:
        """Say what the coordinate of the intercept at this place among the parameters is."""
        row = next((row for row in self.table.rows if index in row.slots), None)
        if row is None or index in self.uncentred:
            return super().meaning(index)
        if row.reduced:
            return "its logarithm" if index == row.slot else "its log odds"
        j = index - row.slot
        reference = next(reference for run, reference in self._segments(row) if j in run)
        return (
            f"the log odds of {row.labels[j + (j >= reference)]} against {row.labels[reference]} "
            "after one step, at mean covariates"
        )

    @property
    def multimodal(self) -> bool:
        """Whether any reduced intercept is free."""
        return any(row.reduced and set(row.slots) - set(self.fixed) for row in self.table.rows)

    def describe_bounds(self, z: Array) -> list[str]:
        """Warn of reduced intercepts that have reached a bound of their range."""
        values, reached = self.parameters(z), []
        for row in filter(lambda row: row.reduced, self.table.rows):
            room = values[row.slot], min(values[row.slot + 1], 1 - values[row.slot + 1])
            reached += [
                self.table.names[i]
                for i, left in zip(row.slots, room, strict=True)
                if left < _BOUND and i not in self.fixed
            ]
        return [
            f"The reduced intercepts lie on a boundary: {listed(reached)}. The reduction needs "
            "theta > 0 and 0 < alpha < 1, which makes every threshold positive, so it depends on "
            "where the covariates are zero. Standard errors and likelihood-ratio tests do not hold "
            "here. Use intercepts='free'."
        ] * bool(reached)

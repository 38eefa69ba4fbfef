"""Cutting spans of time into pieces with constant rates.

A span belongs to a row of a frame, which gives the time and clocks at its start. Every time in
this module is counted from that start.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_GRID_CELLS, MAX_INTERVAL_PIECES, MAX_PIECES
from msmbayes._messages import is_number, quoted, require_choice
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.kernels.magnus import NODES
from msmbayes.terms.design import Design

# The coarsest automatic grid has this many steps over the time range, or two between knots.
_STEPS = 8
# Towards a Weibull's origin, where the hazard may be infinite, steps shrink as this power.
_GRADING = 6
# A cut this close to the end of a span, as a share of its length, is rounding error.
_ROUNDING = 1e-9
# The share by which whole steps may change the person-time.
_DISTORTION = 0.05


def ranks(counts: Array) -> tuple[Array, Array]:
    """For groups of these sizes, return each member's group and its place within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def count_steps(lengths: Array, step: float) -> Array:
    """Return max(1, round(length / step)), and zero for no time at all."""
    # A half goes to the even number in any unit of time, and not as rounding error would have it.
    return np.maximum(np.round(np.round(lengths / step, 8)), lengths > 0)


def describe_rounding(lengths: Array, step: float) -> list[str]:
    """Warn if whole steps add up to a very different person-time than the real one."""
    ratio = step * count_steps(lengths, step).sum() / lengths.sum()
    if abs(ratio - 1) <= _DISTORTION:
        return []
    return [
        f"In whole steps of {step:g}, the intervals add up to {ratio:.2f} times their real length, "
        "so predicted or simulated times are off by about as much. The median interval is "
        f"{np.median(lengths):.3g}. Use a shorter step, which is a length of time and not a "
        "number of steps."
    ]


@dataclass(frozen=True)
class Spans:
    """Stretches of time, in order within each row."""

    row: Array
    low: Array
    high: Array

    def cut(self, starts: Array, points: Any) -> "Spans":
        """Split wherever a clock, which reads ``starts`` at each row, passes one of the points."""
        points, start = np.asarray(points), starts[self.row]
        margin = _ROUNDING * (self.high - self.low)
        first = np.searchsorted(points, start + self.low + margin, side="right")
        counts = np.maximum(np.searchsorted(points, start + self.high - margin) - first, 0) + 1
        span, rank = ranks(counts)
        inner = points[np.minimum(first[span] + rank, len(points) - 1)] - start[span]
        high = np.where(rank == counts[span] - 1, self.high[span], inner)
        return Spans(self.row[span], np.where(rank == 0, self.low[span], np.roll(high, 1)), high)

    def cut_at_steps(self, design: Design, frame: pd.DataFrame) -> "Spans":
        """Split at the cuts of every piecewise term."""
        spans = self
        for basis in design.bases:
            if basis.steps:
                spans = spans.cut(frame[basis.variable].to_numpy(), basis.steps)
        return spans

    def halved(self, marked: Array) -> "Spans":
        """Split the marked ones in two."""
        span, rank = ranks(1 + marked)
        low = np.where(rank == 1, self.middle[span], self.low[span])
        high = np.where(marked[span] & (rank == 0), self.middle[span], self.high[span])
        return Spans(self.row[span], low, high)

    @property
    def middle(self) -> Array:
        """The middle of each span."""
        return 0.5 * (self.low + self.high)


@dataclass(frozen=True)
class Pieces:
    """Pieces in order within each row, and the times at which to evaluate their rates."""

    row: Array
    length: Array
    at: Array  # for smooth terms
    inside: Array  # for steps
    paired: bool  # whether they are the halves of fourth-order steps

    @classmethod
    def constant(cls, spans: Spans, at: Array) -> "Pieces":
        """Make one piece of each span."""
        return cls(spans.row, spans.high - spans.low, at, spans.middle, False)

    @classmethod
    def halves(cls, steps: Spans) -> "Pieces":
        """Make a fourth-order step of each span."""
        length = steps.high - steps.low
        at = (steps.low[:, None] + length[:, None] * NODES).ravel()
        return cls(steps.row.repeat(2), (length / 2).repeat(2), at, steps.middle.repeat(2), True)


def coarsest_step(design: Design, time: str) -> float:
    """Return the longest step of the automatic grid."""
    whole = design.variables[time].high - design.variables[time].low
    return min([whole / _STEPS, *(basis.spacing / 2 for basis in design.bases)])


def _since_pole(design: Design, frame: pd.DataFrame, spans: Spans) -> Array | None:
    """Return how long after the nearest pole each span begins, if any term has one."""
    ages = [
        frame[basis.variable].to_numpy()[spans.row] - basis.pole + spans.low
        for basis in design.bases
        if basis.pole is not None
    ]
    return np.maximum(np.min(ages, axis=0), 0.0) if ages else None


def gauss_nodes(
    design: Design, frame: pd.DataFrame, steps: Spans, count: int
) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss rule in each step, as (step, node)."""
    shares, weights = np.polynomial.legendre.leggauss(count)
    shares, length = (shares + 1) / 2, (steps.high - steps.low)[:, None]
    done, slopes = length * shares, length * np.ones(count)
    if count > 1 and (age := _since_pole(design, frame, steps)) is not None:
        # In this root of the age, a power of it is smooth even at the origin.
        own = length[:, 0] > 0.1 * age
        near, far = (ends[own, None] ** (1 / _GRADING) for ends in (age, age + length[:, 0]))
        roots = near + (far - near) * shares
        done[own] = roots**_GRADING - age[own, None]
        slopes[own] = _GRADING * roots ** (_GRADING - 1) * (far - near)
    return steps.low[:, None] + done, slopes * weights / 2


def smooth_steps(design: Design, frame: pd.DataFrame, spans: Spans, step: Any, level: int) -> Spans:
    """Cut spans at any breaks, and into steps no longer than ``step``; halve ``level`` times."""
    for basis in (basis for basis in design.bases if basis.breaks):
        numbered = Spans(np.arange(len(spans.row)), spans.low, spans.high)
        parts = numbered.cut(frame[basis.variable].to_numpy()[spans.row], basis.breaks)
        spans = Spans(spans.row[parts.row], parts.low, parts.high)
        step = step[parts.row] if np.ndim(step) else step
    step = np.minimum(step, min((basis.period for basis in design.bases), default=np.inf) / 4)
    length = spans.high - spans.low
    age, needed = _since_pole(design, frame, spans), length / step
    if age is not None:
        # Equal steps in this root of the age are short near the origin, and even far from it.
        near, far = age ** (1 / _GRADING), (age + length) ** (1 / _GRADING)
        bent = length > 1e-3 * age
        with np.errstate(invalid="ignore"):
            reach = np.where(bent, _GRADING * (1 - near / far), 0.0)
        needed = np.maximum(needed, reach * np.maximum((age + length) / step, 1.5))
    counts = np.maximum(np.ceil(needed - _ROUNDING), 1).astype(np.int64) << level
    span, rank = ranks(counts)
    share = (rank + 1) / counts[span]
    done = length[span] * share
    if age is not None:
        graded = (near[span] + (far - near)[span] * share) ** _GRADING - age[span]
        done = np.where(bent[span], graded, done)
    high = np.where(share == 1, spans.high[span], spans.low[span] + done)
    return Spans(spans.row[span], np.where(rank == 0, spans.low[span], np.roll(high, 1)), high)


@dataclass(frozen=True)
class Grid:
    """How a likelihood approximates hazards that change with time."""

    design: Design
    time: str
    kind: str  # "exact" if they change only in steps, else "auto", "visits" or "imposed"
    share: float = 0.0  # how far into a cell its hazards are evaluated
    points: Array | None = None
    level: int = 0

    @classmethod
    def choose(cls, design: Design, time: str, grid: Any, evaluate: str | None) -> "Grid":
        """Read a model's ``grid`` and ``evaluate``."""
        if evaluate is not None:
            require_choice("evaluate", evaluate, ["midpoint", "left"])
        if not isinstance(grid, str):
            points = _read_points(design, time, grid)
            chosen = cls(design, time, "imposed", 0.0 if evaluate == "left" else 0.5, points)
        elif grid == "auto" and evaluate is not None:
            raise ModelError(
                "evaluate= does not apply to grid='auto'. Remove it, or give grid= a step or "
                "points."
            )
        else:
            require_choice("grid", grid, ["auto", "visits"])
            chosen = cls(design, time, grid, 0.5 if evaluate == "midpoint" else 0.0)
        return chosen if design.smooth else cls(design, time, "exact")

    def refined(self) -> "Grid | None":
        """Return the automatic grid, its steps halved if this is it already; None if exact."""
        if self.kind == "exact":
            return None
        return Grid(self.design, self.time, "auto", level=self.level + (self.kind == "auto"))

    @property
    def signature(self) -> Hashable:
        """What sets this approximation apart, whatever the origin of time; None if it is exact."""
        if self.points is None:
            return None if self.kind == "exact" else (self.kind, self.share)
        points = (self.points - self.design.variables[self.time].low) / np.ptp(self.points)
        return self.share, tuple(points.round(9).tolist())

    def extent(self, lengths: Array) -> Array:
        """Return all that matters of intervals' lengths."""
        return lengths

    def size(self, lengths: Array) -> Array:
        """Guess how many pieces intervals of these lengths will have."""
        if self.kind == "auto":
            steps = np.ceil(lengths / coarsest_step(self.design, self.time))
            breaks = sum(len(basis.breaks) for basis in self.design.bases) // 2
            return (steps + breaks * (lengths > 0)) * 2 ** (self.level + 1)
        if self.points is not None:
            return 1 + lengths * len(self.points) / np.ptp(self.points)
        return np.ones(len(lengths))

    def require_affordable(self, lengths: Array) -> None:
        """Refuse a grid that cuts intervals of these lengths into too many pieces."""
        size = self.size(lengths)
        if size.max() > MAX_INTERVAL_PIECES or size.sum() > MAX_PIECES:
            raise ModelError(
                f"The grid ({self}) would need about {size.sum():,.0f} pieces, each with a matrix "
                f"of its own, and {size.max():,.0f} in one interval; the limits are {MAX_PIECES:,} "
                f"and {MAX_INTERVAL_PIECES:,}. Use a longer step, or grid='visits'."
            )

    def pieces(self, frame: pd.DataFrame, lengths: Array) -> Pieces:
        """Cut the interval that each row of the frame starts."""
        spans = Spans(np.arange(len(lengths)), np.zeros(len(lengths)), lengths)
        spans = spans.cut_at_steps(self.design, frame)
        if self.kind == "auto":
            step = coarsest_step(self.design, self.time)
            return Pieces.halves(smooth_steps(self.design, frame, spans, step, self.level))
        if self.points is None:
            return Pieces.constant(spans, spans.low + self.share * (spans.high - spans.low))
        starts = frame[self.time].to_numpy()
        cuts = [basis.steps for basis in self.design.bases if basis.variable == self.time]
        points = np.unique(np.concatenate([self.points, *cuts]))
        spans = spans.cut(starts, points)
        cell = np.searchsorted(points, starts[spans.row] + spans.middle, side="right") - 1
        cell = np.clip(cell, 0, len(points) - 2)
        at = points[cell] + self.share * np.diff(points)[cell]
        return Pieces.constant(spans, at - starts[spans.row])

    def __str__(self) -> str:
        where = "midpoints" if self.share else "left ends"
        if self.points is not None:
            return f"imposed, {len(self.points) - 1} cells, hazards at their {where}"
        if self.kind == "auto":
            step = coarsest_step(self.design, self.time) / 2**self.level
            return f"automatic, fourth-order steps of at most {step:.3g}"
        return f"visits, hazards at {where}" if self.kind == "visits" else "none needed"


def _read_points(design: Design, time: str, grid: Any) -> Array:
    """Return the points of an imposed grid."""
    low, high = design.variables[time].low, design.variables[time].high
    if is_number(grid) and grid > 0:
        if (high - low) / grid > MAX_GRID_CELLS:
            raise ModelError(
                f"grid={grid:g} would cut {quoted(time)}, which runs from {low:g} to {high:g}, "
                f"into more than {MAX_GRID_CELLS:,} cells. Use a longer step, or grid='auto'."
            )
        points = low + grid * np.arange(max(np.ceil((high - low) / grid - _ROUNDING), 1) + 1)
    elif np.ndim(grid) == 1 and len(grid) > 1 and all(map(is_number, grid)):
        points = np.unique(np.asarray(grid, dtype=float))
        slack = _ROUNDING * (high - low)
        if points[0] > low + slack or points[-1] < high - slack:
            raise ModelError(
                f"The grid runs from {points[0]:g} to {points[-1]:g}, but {quoted(time)} runs from "
                f"{low:g} to {high:g}. Add points so that the grid covers the data."
            )
    else:
        raise ModelError(
            "grid must be 'auto', 'visits', a positive step or a list of times, not "
            f"{quoted(grid)}."
        )
    return points

"""Where moves were seen: for knots to follow, and for telling when even knots cannot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.starts import seen_pairs
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.splines import PSpline

# A move without a date is spread over its interval at these shares.
_SHARES = (np.arange(8) + 0.5) / 8
# Crude rates are taken in this many bins of equal numbers of moves, of which each needs a few.
_BINS, _FEW = 20, 3
# What the best curve on the knots may leave: a chi-square for each bin, and a miss in a log rate.
_MISFIT, _MISS = 4.0, 0.5


@dataclass(frozen=True)
class SeenMoves:
    """A change of state counts for each transition on a shortest path that explains it."""

    data: Intervals
    graph: Graph
    stays: Array | None = None  # (interval, state) the longest duration that it can end with

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        return seen_pairs(self.data, self.graph)

    def _through(self, source: int, target: int) -> Array:
        """Mark the intervals whose path has this transition, or just this state if they are one."""
        (before, after), distances = self._pairs, self.graph.distances
        length = distances[before, source] + (source != target) + distances[target, after]
        return np.asarray(length == distances[before, after])

    def _spans(self, variable: str, source: int) -> tuple[Array, Array]:
        """Return a variable's values at the start and the end of each interval."""
        data, lengths = self.data, self.data.rows.lengths
        if variable == DURATION and self.stays is not None:
            return np.maximum(self.stays[:, source] - lengths, 0), self.stays[:, source]
        low = data.frame[variable].to_numpy()[data.rows.starts]
        return low, low + lengths * (variable in data.advancing)

    def __call__(self, predictors: Sequence[int], variable: str) -> Array:
        """Return a variable's values at these transitions' moves; if none, over all follow-up."""
        rows, edges = self.data.rows, self.graph.edges[list(predictors)]
        marks = [self._through(*edge) for edge in edges]
        marks = marks if np.any(marks) else [np.ones_like(own) for own in marks]
        found = []
        for (source, target), marked in zip(edges, marks, strict=True):
            low, high = (own[marked, None] for own in self._spans(variable, source))
            dated = (rows.dated[rows.starts + 1] & (self._pairs[1] == target))[marked, None]
            found.append(np.where(dated, high, low + (high - low) * _SHARES).ravel())
        return np.concatenate(found)

    def _outrun(self, spline: PSpline, predictor: int) -> bool:
        """Tell whether most moves crowd within one gap of knots, at rates that it cannot follow."""
        source, target = self.graph.edges[predictor]
        if (count := self._through(source, target).sum()) < _BINS * _FEW:
            return False
        moves = np.sort(self([predictor], spline.variable))
        if (moves[len(moves) // 2 :] - moves[: -(len(moves) // 2)]).min() > spline.spacing:
            return False
        low, high = (
            own[self._through(source, source)] for own in self._spans(spline.variable, source)
        )
        cuts = np.unique([low.min(), *np.quantile(moves, np.arange(1, _BINS + 1) / _BINS)])
        exposure = np.diff([(np.clip(cut, low, high) - low).sum() for cut in cuts])
        events = np.diff(np.searchsorted(moves, cuts, side="right")) * count / len(moves)
        if (used := (exposure > 0) & (events > 0)).sum() < 3:
            return False
        # Within one gap the curve is a cubic, whose every coefficient would bend it elsewhere too.
        columns = spline((cuts[1:] + cuts[:-1])[used] / 2, 0.0)
        roots, logs = np.sqrt(events[used]), np.log(events[used] / exposure[used])
        matrix = np.column_stack([roots, columns * roots[:, None]])
        matrix = np.vstack([matrix, np.pad(spline.roots[0], ((0, 0), (1, 0))) / 3])
        wanted = np.pad(logs * roots, (0, len(spline.roots[0])))
        left = (wanted - matrix @ np.linalg.lstsq(matrix, wanted)[0])[: len(roots)]
        return bool((left**2).mean() > _MISFIT and np.abs(left / roots).max() > _MISS)

    def describe_knots(self, design: Design) -> list[str]:
        """Warn of splines in time whose even knots lie too far apart for the moves."""
        names, variables = list[str](), list[str]()
        for slot, basis in design.shapes:
            even = isinstance(basis, PSpline) and not (basis.marks or basis.cyclic)
            known = basis.variable in self.data.advancing
            if even and known and any(self._outrun(basis, p) for p in slot.columns):  # type: ignore[arg-type]
                names, variables = (
                    [*names, f"{slot.key}: {basis.name}"],
                    [*variables, basis.variable],
                )
        return [
            f"The evenly spaced knots of {listed(dict.fromkeys(names))} cannot follow the moves: "
            "most fall between two knots, where their rate changes faster than the curve can. "
            "Predictions there may be far off, whatever λ is. Place the knots by the moves, with "
            f"pspline({variable}, knots='quantile')."
            for variable in variables[:1]
        ]

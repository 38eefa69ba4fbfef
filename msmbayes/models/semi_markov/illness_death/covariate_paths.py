"""Covariates over time, and the design matrix at the nodes of an integral over it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.prediction.protocol import DURATION
from msmbayes.prediction.schedule import last_before
from msmbayes.terms.design import Design
from msmbayes.terms.grid import Spans, ranks, smooth_steps


def gauss(count: int) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def longest_panel(design: Design, time: str) -> float:
    """Return the longest stretch that one Gauss rule is given at first."""
    whole = design.variables[time].high - design.variables[time].low
    return min([whole / 3, *(b.spacing for b in design.bases)])


@dataclass(frozen=True)
class Panels:
    """Stretches over which hazards are smooth, each counted from the start of a row of a frame."""

    frame: pd.DataFrame
    spans: Spans
    owner: Array  # the integral that each belongs to
    start: Array  # the time at which its row starts

    @property
    def length(self) -> Array:
        """The length of each."""
        return self.spans.high - self.spans.low

    def times(self, nodes: Array) -> Array:
        """Return the time at these shares of each panel, as (panel, node)."""
        return (self.start + self.spans.low)[:, None] + self.length[:, None] * nodes

    def matrix(self, design: Design, nodes: Array) -> Array:
        """Return the design matrix there, a row for each node of each panel."""
        at = self.spans.low[:, None] + self.length[:, None] * nodes
        rows, inside = self.spans.row.repeat(len(nodes)), self.spans.middle.repeat(len(nodes))
        return design.matrix(self.frame, rows, at.ravel(), inside)


@dataclass(frozen=True)
class CovariatePaths:
    """Each person's periods of constant covariates. The first also holds before it begins."""

    design: Design
    time: str
    frame: pd.DataFrame  # a row for each period, sorted by person and time
    person: Array
    begins: Array

    def _period(self, person: Array, time: Array) -> Array:
        if len(self.person) == self.person[-1] + 1:  # one each
            return person
        found = last_before(self.person, self.begins, person, time)
        return np.where(found < 0, np.searchsorted(self.person, person), found)

    def rows(
        self, person: Array, time: Array, onset: Any, period: Array | None = None
    ) -> pd.DataFrame:
        """Return the covariates, time and clocks of people at these times."""
        frame = self.frame.take(self._period(person, time) if period is None else period)
        elapsed = time - frame[self.time].to_numpy()
        clocks = [name for name in self.design.advancing if name not in (self.time, DURATION)]
        moved = {name: frame[name].to_numpy() + elapsed for name in clocks}
        return frame.assign(**moved, **{self.time: time, DURATION: time - onset})

    def at(self, person: Array, time: Array, onset: Any, held: Any = 0.0) -> Array:
        """Return the design matrix for an event, with smooth terms ``held`` from earlier."""
        just = 1e-12 * (np.abs(time) + longest_panel(self.design, self.time))
        frame = self.rows(person, time, onset, self._period(person, time - just))
        return self.design.matrix(frame, np.arange(len(time)), -held + 0 * time, -just)

    def stretches(self, person: Array, low: Array, high: Array, onset: Any) -> Panels:
        """Split integrals where covariates change or hazards step. ``onset`` is −∞ for the well."""
        first = self._period(person, low)
        owner, rank = ranks(
            np.maximum(self._period(person, np.nextafter(high, -np.inf)) - first, 0) + 1
        )
        period = first[owner] + rank
        start = np.where(rank == 0, low[owner], self.begins[period])
        stop = np.where(np.diff(owner, append=-1) != 0, high[owner], np.roll(start, -1))
        # The well are given a duration so long that no term in it has a cut or an origin nearby.
        long_ago = start - 1e4 * longest_panel(self.design, self.time)
        since = np.maximum(np.broadcast_to(onset, low.shape)[owner], long_ago)
        frame = self.rows(person[owner], start, since, period)
        spans = Spans(np.arange(len(owner)), np.zeros(len(owner)), stop - start)
        spans = spans.cut_at_steps(self.design, frame)
        return Panels(frame, spans, owner[spans.row], start[spans.row])

    def panels(
        self, person: Array, low: Array, high: Array, onset: Any, level: int, step: Any = None
    ) -> Panels:
        """Divide those stretches further, for Gauss rules."""
        whole = self.stretches(person, low, high, onset)
        step = longest_panel(self.design, self.time) if step is None else step[whole.owner]
        steps = smooth_steps(self.design, whole.frame, whole.spans, step, level)
        first = np.searchsorted(whole.spans.row, steps.row)
        return Panels(whole.frame, steps, whole.owner[first], whole.start[first])

    def onset_breaks(
        self, low: Array, high: Array, ends: list[Array], level: int
    ) -> tuple[Array, Array, Array]:
        """Split windows of onset where the duration at an end meets a cut or nears zero."""
        spans = Spans(np.arange(len(low)), np.zeros(len(low)), high - low)
        for basis in self.design.bases:
            for end in ends if basis.variable == DURATION else ():
                if basis.steps:
                    spans = spans.cut(low - end, -np.array(basis.steps[::-1]))
                elif basis.pole is not None:
                    shares = 0.25 ** np.arange(
                        min(9 + 2 * level, 14)
                    )  # then ages run out of digits
                    spans = spans.cut(low - end, -longest_panel(self.design, self.time) * shares)
        return spans.row, low[spans.row] + spans.low, low[spans.row] + spans.high

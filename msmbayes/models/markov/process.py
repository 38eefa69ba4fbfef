"""The Markov model without its data: hazards, state probabilities and simulated paths."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_INTERVAL_PIECES, MAX_MOVES, MAX_PIECES
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.kernels.paths import simulate_paths
from msmbayes.models.markov.solver import Solver, require_defined
from msmbayes.models.markov.systems import System
from msmbayes.prediction.protocol import Cases, Paths, Query, Spells
from msmbayes.specs.chunks import divide
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Spans, coarsest_step, smooth_steps

# A cubic through these points of a step is exact for Gompertz hazards and for cubic splines.
_NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(4) + 0.5) / 4)
_CHECKS = np.array([0.15, 0.5, 0.999])
# What a cubic may miss of the expected moves in one step of a parametric hazard.
_MISSED, _MAX_HALVINGS = 1e-4, 30
# Numbers that a batch of cases may hold at once.
_BATCH_SIZE = 4_000_000


def _bernstein(shares: Array) -> Array:
    return np.array(
        [[(1 - u) ** 3, 3 * u * (1 - u) ** 2, 3 * u**2 * (1 - u), u**3] for u in shares]
    )


_TO_BEZIER = np.linalg.inv(_bernstein(_NODES))


def require_simulable(pieces: Array) -> None:
    """Refuse subjects who need these many pieces, each with hazards of its own, if too many."""
    if pieces.max() > MAX_INTERVAL_PIECES or pieces.sum() > MAX_PIECES:
        raise ModelError(
            f"That follow-up would take {pieces.sum():,.0f} steps to simulate, and "
            f"{pieces.max():,.0f} for one subject; the limits are {MAX_PIECES:,} and "
            f"{MAX_INTERVAL_PIECES:,}. Check that it is in the unit of the time column."
        )


def matrix_at(design: Design, time: str, cases: Cases, times: Array) -> Array:
    """Return the design matrix at ``times`` (case, time), with a row for each."""
    case, elapsed = np.arange(len(cases)).repeat(times.shape[1]), times.ravel()
    starts = cases.periods[0][time].to_numpy()[case]
    # A time that is on a cut, give or take rounding, belongs to the period that it opens.
    inside = elapsed + 1e-13 * (np.abs(starts) + np.abs(elapsed))
    matrix = design.matrix(*cases.rows(case, starts + inside), elapsed, inside)
    require_defined(design, matrix)
    return matrix


@dataclass
class MarkovProcess:
    """Implements `prediction.protocol.Process`."""

    graph: Graph
    design: Design
    time: str

    @property
    def step(self) -> None:
        """None: time is continuous."""

    @property
    def reads_duration(self) -> bool | None:
        """None: a Markov process has no notion of it."""
        return None

    def hazards(self, coefficients: Array, cases: Cases, times: Array) -> Array:
        """Return hazards as (draw, case, time, transition)."""
        matrix = matrix_at(self.design, self.time, cases, times)
        with np.errstate(over="ignore"):
            rates = np.exp(np.moveaxis(self.design.log_rates(matrix, coefficients), -1, 0))
        return self.design.folded(rates).reshape(len(coefficients), *times.shape, -1)

    def follow(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array | None
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, state), and whether it met its tolerance."""
        if ends is not None and ends.shape[1] > 1 and query.step is not None:
            # Each end gets its own steps, so that it does not depend on which others were asked.
            each = cases.take(np.arange(len(cases)).repeat(ends.shape[1]))
            values, accurate = self.follow(coefficients, each, query, ends.reshape(-1, 1))
            return values.reshape(len(values), *ends.shape, *values.shape[3:]), accurate
        coefficients = coefficients[:, : len(self.design.parameters.names)]
        system = System.build(self.graph, self.design, query)
        lanes, legs = system.lanes(coefficients), 1 if ends is None else ends.shape[1]
        result = np.empty(
            (len(coefficients), len(cases), legs, len(query.origins), len(query.states))
        )
        span = self.design.variables[self.time]
        longest = 4 * (span.high - span.low) if ends is None else ends.max()
        breaks = 16 * sum(len(basis.breaks) for basis in self.design.bases)
        pieces = 500 + 8 * legs + breaks if query.step is None else 4 * longest / query.step
        size = lanes[:, 0].size * legs * len(query.origins) * len(system.active)
        batch = max(int(_BATCH_SIZE / max(size, pieces * (len(self.design.labels) + 8))), 1)
        stretch = max(_BATCH_SIZE // (size // legs), 1)  # of the ends, where one case is too large
        accurate = True
        for first in range(0, len(cases), batch):
            which = np.arange(first, min(first + batch, len(cases)))
            solver = Solver(self.design, self.time, system, query, cases.take(which), lanes)
            own = np.zeros((len(which), 1)) if ends is None else ends[which]
            begin: Array | float = 0.0
            for places in np.array_split(np.argsort(own, axis=1), -(-legs // stretch), axis=1):
                marks = np.take_along_axis(own, places, axis=1)
                found = solver.for_ever() if ends is None else solver.until(marks, begin)
                by_draw, begin = found.transpose(2, 5, 0, 1, 3, 4), marks[:, -1]
                by_draw = by_draw.reshape(-1, *by_draw.shape[2:])
                result[:, which[:, None], places] = by_draw[: len(coefficients)]
            accurate &= solver.accurate
        return result, accurate

    def simulate(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        """Simulate subjects through their spells."""
        frame, subject, lengths, first = spells
        moves = []
        step = coarsest_step(self.design, self.time) / 4 if self.design.smooth else np.inf
        counts = np.bincount(subject, 1 + lengths / step, len(first))
        require_simulable(counts)
        for who in divide(np.arange(len(first)), counts * len(self.design.labels)):
            base, states = who[0], first[who].astype(np.int64)
            rows = slice(*np.searchsorted(subject, [base, base + len(states)]))
            part = frame.iloc[rows]
            steps, controls = self._cubics(coefficients, part, lengths[rows], step)
            offsets = np.searchsorted(subject[rows][steps.row], base + np.arange(len(states) + 1))
            starts = part[self.time].to_numpy()[steps.row]
            found, count = simulate_paths(
                self.graph.edges[self.design.owners],
                offsets,
                starts + steps.low,
                starts + steps.high,
                controls,
                states,
                rng,
                MAX_MOVES,
            )
            if count < 0:
                raise ModelError(
                    f"These hazards are too high to simulate: a subject would move about "
                    f"{MAX_MOVES:,} times. Check that params are log hazards, on the scale of "
                    "fit.params."
                )
            moves.append(found[:count] + np.array([base, 0, 0]))
        who, when, state = np.concatenate(moves).T
        return Paths(who.astype(np.int64), when, state.astype(np.int64))

    def _cubics(
        self, coefficients: Array, frame: pd.DataFrame, lengths: Array, step: float
    ) -> tuple[Spans, Array]:
        """Return steps, and the Bézier controls of each log hazard in each."""
        design, steps = self.design, Spans(np.arange(len(lengths)), np.zeros(len(lengths)), lengths)
        steps = steps.cut_at_steps(design, frame)
        if design.smooth:
            for basis in (basis for basis in design.bases if basis.knots):
                steps = steps.cut(frame[basis.variable].to_numpy(), basis.knots)
            steps = smooth_steps(design, frame, steps, step, 0)

        def logs(steps: Spans, shares: Array) -> Array:
            at, count = steps.low[:, None] + (steps.high - steps.low)[:, None] * shares, len(shares)
            matrix = design.matrix(
                frame, steps.row.repeat(count), at.ravel(), steps.middle.repeat(count)
            )
            require_defined(design, matrix)
            return design.log_rates(matrix, coefficients[None]).reshape(len(at), count, -1)

        controls = _TO_BEZIER @ logs(steps, _NODES)
        # A distribution's log hazard can be as sharp as its parameters make it.
        doubtful = np.flatnonzero(np.full(len(controls), bool(design.curves)))
        for _ in range(_MAX_HALVINGS * bool(design.curves)):
            own = Spans(steps.row[doubtful], steps.low[doubtful], steps.high[doubtful])
            both = np.minimum([logs(own, _CHECKS), _bernstein(_CHECKS) @ controls[doubtful]], 200)
            missed = np.abs(np.subtract(*np.exp(both))).max(axis=(1, 2)) * (own.high - own.low)
            halved = np.isin(np.arange(len(controls)), doubtful[missed > _MISSED])
            if not halved.any():
                break
            steps, doubtful = steps.halved(halved), np.flatnonzero(halved.repeat(1 + halved))
            controls = controls.repeat(1 + halved, axis=0)
            own = Spans(steps.row[doubtful], steps.low[doubtful], steps.high[doubtful])
            controls[doubtful] = _TO_BEZIER @ logs(own, _NODES)
        return steps, np.ascontiguousarray(controls)

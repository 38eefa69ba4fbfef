"""The ordinal model without its data: powers of the one-step matrix, and simulated paths."""

from dataclasses import dataclass

import numpy as np

from msmbayes._limits import MAX_MOVES, MAX_PREDICTION_STEPS
from msmbayes._types import Array
from msmbayes.errors import ModelError, PredictionError
from msmbayes.models.markov.process import matrix_at, require_simulable
from msmbayes.models.markov.solver import require_defined
from msmbayes.models.ordinal.steps import Steps
from msmbayes.prediction.protocol import (
    ENTRY_TIMES,
    NOTHING,
    PROBABILITY,
    ROUNDING,
    TIME,
    Cases,
    Paths,
    Query,
    Spells,
)
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import count_steps

# Numbers that a batch may hold at once.
_BATCH_SIZE = 2_000_000
# Once so few are left, what they would still add to a total is negligible.
_DIED_OUT = 1e-11
# With no end, steps are taken singly for this many times the data's range. Each later doubling of
# the horizon is cut into blocks, which share the matrix of their middle step.
_EXACT_RANGES, _BLOCKS, _MAX_DOUBLINGS = 8, 256, 13


@dataclass
class OrdinalProcess:
    """Implements `prediction.protocol.Process`. A state holds until the end of its step."""

    graph: Graph
    design: Design
    time: str
    step: float

    @property
    def reads_duration(self) -> None:
        """None: a Markov process has no notion of it."""

    def one_step(self, coefficients: Array, matrix: Array) -> Array:
        """Return (draw, row, from, to) for draws of the coefficients and rows of the design."""
        graph, n = self.graph, len(self.graph.states)
        states, firsts = np.unique(graph.edges[:, 0], return_index=True)
        slopes = np.zeros((matrix.shape[1], n, len(coefficients)))
        slopes[1:, states] = self.design.weights(coefficients)[1:, firsts]
        ratios = np.exp(np.clip(matrix @ slopes.transpose(2, 0, 1), -300, 300))[..., None]
        centre = np.tile(np.eye(n), (len(coefficients), 1, 1, 1))
        odds = np.exp(np.clip(coefficients[:, None, : len(graph.edges)], -300, 300))
        centre[..., graph.edges[:, 0], graph.edges[:, 1]] = odds
        centre /= centre.sum(axis=-1, keepdims=True)
        # The formula of `kernels.steps`, with sums from before the first cell to after the last.
        below, above = (centre @ np.triu(np.ones((n, n + 1)), 1), centre @ np.tri(n, n + 1))
        divisors = below + above * ratios
        return ratios / divisors[..., :-1] * centre / divisors[..., 1:]

    def hazards(self, coefficients: Array, cases: Cases, times: Array) -> Array:
        """Return each move's probability over the step's length, as (draw, case, time, move)."""
        source, target = self.graph.edges.T
        matrices = self.one_step(coefficients, matrix_at(self.design, self.time, cases, times))
        return matrices[..., source, target].reshape(len(matrices), *times.shape, -1) / self.step

    def follow(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array | None
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, state); there is no tolerance to miss."""
        if query.step is not None:
            raise PredictionError("An ordinal model has its own step. Leave out step= and rule=.")
        cost = len(coefficients) * 9 * len(self.graph.states) ** 2
        parts = []
        for which in _batches(np.full(len(cases), cost)):
            walk = _Walk(self, coefficients, cases.take(which), query)
            parts.append(walk.for_ever() if ends is None else walk.until(ends[which]))
        return np.concatenate(parts, axis=1) if parts[1:] else parts[0], True

    def simulate(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        """Simulate subjects; a move is dated at the end of its step."""
        frame, subject, lengths, first = spells
        if not np.isfinite(coefficients).all():
            raise ModelError("These thresholds are not in order, so there is nothing to simulate.")
        grid = Steps.of(self.design, self.time, self.step, held=False)
        require_simulable(counts := np.bincount(subject, grid.size(lengths), len(first)))
        moves = [np.empty((0, 3))]
        for who in _batches(counts * len(self.graph.states) ** 2):
            rows = slice(*np.searchsorted(subject, [who[0], who[-1] + 1]))
            own = Spells(frame.iloc[rows], subject[rows], lengths[rows], first)
            moves += self._moves(coefficients, grid, own, rng)
        found = np.concatenate(moves)
        who, when, state = found[np.argsort(found[:, 0], kind="stable")].T
        return Paths(who.astype(np.int64), when, state.astype(np.int64))

    def _moves(
        self, coefficients: Array, grid: Steps, spells: Spells, rng: np.random.Generator
    ) -> list[Array]:
        """Go from move to move, by inverting the summed log probabilities of staying."""
        frame, subject, lengths, first = spells
        pieces, n = grid.pieces(frame, lengths), len(self.graph.states)
        matrix = self.design.matrix(frame, pieces.row, pieces.at, pieces.inside)
        require_defined(self.design, matrix)
        leaving = self.one_step(coefficients[None], matrix)[0] * (1 - np.eye(n))
        risk = -np.log1p(-np.minimum(leaving.sum(axis=2), 1 - 1e-15))
        totals = np.vstack([np.zeros(n), np.cumsum(risk * pieces.length[:, None], axis=0)])
        owner, starts = subject[pieces.row], frame[self.time].to_numpy()
        who, piece = np.unique(owner, return_index=True)
        stop, state, done = np.searchsorted(owner, who, "right"), first[who], np.zeros(len(who))
        moves: list[Array] = []
        while len(who):
            if len(moves) > MAX_MOVES:
                raise ModelError(
                    f"A subject would move more than {MAX_MOVES:,} times. Check that params are "
                    "on the scale of fit.params."
                )
            goal = totals[piece, state] + done * risk[piece, state] + rng.exponential(size=len(who))
            for own in np.unique(state):
                piece[state == own] = np.searchsorted(totals[:, own], goal[state == own]) - 1
            who, piece, stop, state, goal = (
                array[piece < stop] for array in (who, piece, stop, state, goal)
            )
            done = np.ceil((goal - totals[piece, state]) / risk[piece, state])
            done = np.clip(done, 1, pieces.length[piece])
            chances = leaving[piece, state].cumsum(axis=1)
            state = (chances < rng.random(len(who))[:, None] * chances[:, -1:]).sum(axis=1)
            row, elapsed = pieces.row[piece], pieces.at[piece] + done * self.step
            closing = elapsed > (count_steps(lengths[row], self.step) - 0.5) * self.step
            time = starts[row] + np.where(closing, lengths[row], elapsed)
            moves.append(np.column_stack([who, time, state]))
        return moves


def _batches(costs: Array) -> list[Array]:
    cuts = np.flatnonzero(np.diff(np.cumsum(costs) // _BATCH_SIZE)) + 1
    return np.split(np.arange(len(costs)), cuts)


class _Walk:
    """Carries cases forward, as a longer row vector that also adds up the query's measure.

    It holds the state probabilities; for the times of entries, those times the time elapsed; and,
    unless probabilities are all that is wanted, a running total for each state.
    """

    def __init__(
        self, process: OrdinalProcess, coefficients: Array, cases: Cases, query: Query
    ) -> None:
        self._process, self._coefficients = process, coefficients
        self._cases, self._query, self._n = cases, query, len(process.graph.states)
        width = self._n * {PROBABILITY: 1, ENTRY_TIMES: 3}.get(query.measure, 2)
        starts = np.eye(width)[list(query.origins)]
        self._vectors = np.tile(starts, (len(coefficients), len(cases), 1, 1))
        self._outputs = width - self._n + np.array(query.states)
        self._done = np.zeros(len(cases))
        waits = cases.changes - cases.periods[0][process.time].to_numpy()[:, None]
        self._changes = np.ceil(waits / process.step - ROUNDING)

    def _worth(self, length: Array | float) -> Array | float:
        """Return the discounted length of a time that starts now."""
        rate = self._query.discount
        return -np.expm1(-rate * length) / rate if rate else length

    def _matrices(self, rows: Array, draws: Array | slice) -> Array:
        """Return the matrices that advance the vectors by one step, for these design rows."""
        query, n, step = self._query, self._n, self._process.step
        moves, stays = self._process.one_step(self._coefficients[draws], rows), np.eye(n)
        if query.stop_at is not None:
            moves[..., query.stop_at, :] = stays[query.stop_at]
        if query.measure == PROBABILITY:
            return moves
        width = self._vectors.shape[-1]
        whole, entries = np.zeros((*moves.shape[:2], width, width)), moves * (1 - stays)
        moves = (moves * stays if query.one_move else moves) * np.exp(-query.discount * step)
        whole[..., :n, :n], whole[..., -n:, -n:] = moves, stays
        added = self._worth(step) * stays if query.measure == TIME else entries
        whole[..., -2 * n : -n, -n:] = added
        if query.measure == ENTRY_TIMES:
            whole[..., n : 2 * n, n : 2 * n] = moves
            whole[..., :n, n:] = step * whole[..., n : 2 * n, n:]
        return whole

    def _advance(self, goal: Array, block: float = 1, draws: Array | slice = slice(None)) -> None:
        """Go on until each case has taken ``goal`` steps in all."""
        process, marks = self._process, [self._done]
        while (left := goal - marks[-1]).any():  # each leg has one matrix for each case
            ahead = self._changes - marks[-1][:, None]
            left = np.minimum(left, np.where(ahead > 0, ahead, np.inf).min(axis=1, initial=np.inf))
            marks.append(marks[-1] + (np.minimum(left, block) if process.design.timed else left))
        counts, vectors = np.diff(marks, axis=0), self._vectors[draws]
        cost = np.full(len(counts), len(goal) * len(process.design.labels))
        for legs in _batches(cost) if len(counts) else ():
            middles = np.array(marks[legs[0] : legs[-1] + 1]) + np.maximum(counts[legs] - 1, 0) / 2
            times = (middles.T + ROUNDING) * process.step
            rows = matrix_at(process.design, process.time, self._cases, times)
            for leg, own in zip(legs, rows.reshape(*times.shape, -1).swapaxes(0, 1), strict=True):
                power, count = self._matrices(own, draws), counts[leg].astype(np.int64)
                while True:
                    vectors = np.where(count[:, None, None] & 1, vectors @ power, vectors)
                    if not (count := count >> 1).any():
                        break
                    power = power @ power
        self._vectors[draws], self._done = vectors, goal

    def until(self, ends: Array) -> Array:
        """Return (draw, case, end, origin, state)."""
        step, timing = self._process.step, self._query.measure == TIME
        # Time is added up to the very end, so that the states' times sum to the period.
        goals = np.floor(ends / step + ROUNDING) if timing else count_steps(ends, step)
        if goals.max() > (MAX_PREDICTION_STEPS if self._process.design.timed else 2**50):
            raise PredictionError(
                f"That period has {goals.max():,.0f} steps, which is too many to compute. Check "
                "that the start and the end are in the unit of the time column."
            )
        shape, cases = self._vectors.shape, np.arange(len(ends))
        found = np.empty((*shape[:2], ends.shape[1], shape[2], len(self._outputs)))
        for end in np.argsort(ends, axis=1).T:
            self._advance(goals[cases, end])
            values = self._vectors[..., self._outputs]
            if timing:
                left = np.maximum(ends[cases, end] - self._done * step, 0)
                rest = self._worth(left[:, None, None])
                values += rest * self._vectors[..., list(self._query.states)]
            found[:, cases, end] = values
        return found

    def for_ever(self) -> Array:
        """Go on until nobody is left; a result that is still growing at the horizon is ∞."""
        process, query, graph = self._process, self._query, self._process.graph
        span = process.design.variables[process.time]
        whole = np.ceil((span.high - span.low) / process.step)
        if process.design.timed and whole > MAX_PREDICTION_STEPS / _EXACT_RANGES:
            raise PredictionError("The steps are too many to go on for ever. Give until=.")
        active = graph.living & np.isfinite(graph.distances[:, list(query.states)]).any(axis=1)
        active &= np.arange(self._n) != query.stop_at
        # With terms in time, the horizon moves by half the data's range, and later doubles.
        more = max(query.patience, 10 * (not process.design.timed))
        horizons = whole * 2.0 ** np.arange(_MAX_DOUBLINGS + 1 + more)
        if process.design.timed:
            near = np.ceil(whole / 2 * np.arange(1, 2 * _EXACT_RANGES))
            horizons = np.union1d(near, horizons[horizons >= _EXACT_RANGES * whole])
        draws = np.arange(len(self._vectors))
        for horizon in horizons:
            before = self._vectors[..., self._outputs]
            block = np.ceil(horizon / 2 / _BLOCKS) if horizon > _EXACT_RANGES * whole else 1
            self._advance(np.full(len(self._cases), horizon), block, draws)
            left = self._vectors[draws][..., : self._n] @ active
            if not len(draws := draws[(left > _DIED_OUT).any(axis=(1, 2))]):
                return self._vectors[:, :, None, :, self._outputs]
        total = self._vectors[..., self._outputs]
        growing = total - before > 1e-6 * total.sum(axis=-1, keepdims=True) + NOTHING
        growing &= (self._vectors[..., : self._n] @ active > _DIED_OUT)[..., None]
        return np.where(growing, np.inf, total)[:, :, None]

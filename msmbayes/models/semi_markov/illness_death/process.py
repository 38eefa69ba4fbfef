"""Illness–death without its data: predictions by nested quadrature, and simulated paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.models.markov.process import MarkovProcess
from msmbayes.models.markov.solver import require_defined
from msmbayes.models.semi_markov.illness_death.covariate_paths import (
    CovariatePaths,
    gauss,
    longest_panel,
)
from msmbayes.models.semi_markov.illness_death.histories import Roles
from msmbayes.models.semi_markov.process import SemiMarkovProcess
from msmbayes.prediction.protocol import (
    DURATION,
    ENTRIES,
    OUTFLOW,
    PROBABILITY,
    TIME,
    Cases,
    Paths,
    Query,
    Spells,
)

_NODES, _WEIGHTS = gauss(6)
# Integrates the polynomial through the nodes, from the start of a panel to each node.
_POWERS = np.arange(1, 7)
_PARTIAL = (_NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(_NODES[:, None] ** (_POWERS - 1))
_TOLERANCE, _MAX_HALVINGS = 1e-5, 3
_BATCH_SIZE = 4_000_000


class _Stay(NamedTuple):
    """Stays in one state. Arrays over nodes have the draws on their last axis."""

    owner: Array
    time: Array
    weight: Array  # the quadrature's, times the probability of still being there
    rates: Array  # (node, transition, draw)
    left: Array  # (stay, draw): that probability at the end


def _add_up(owner: Array, values: Array) -> Array:
    return np.add.reduceat(values, np.flatnonzero(opens_run(owner)))


@dataclass
class IllnessDeathProcess(SemiMarkovProcess):
    """The process of an illness–death graph in which only the ill remember their duration."""

    @cached_property
    def roles(self) -> Roles:
        """Where the states and the transitions lie."""
        roles = Roles.of(self.graph)
        assert roles is not None
        return roles

    def _stay(
        self,
        paths: CovariatePaths,
        weights: Array,
        person: Array,
        low: Array,
        high: Array,
        onset: Array | float,
        level: int,
    ) -> _Stay:
        """Follow stays in the well state, if ``onset`` is −∞, or in the ill one."""
        shortest = longest_panel(self.design, self.time) / 2
        # Far ahead few are left, so panels there can be long.
        doublings = np.ceil(np.log2(np.maximum((high - low).max() / (8 * shortest), 1)))
        marks = np.append(0, 8 * shortest * 2 ** np.arange(doublings + 1))
        stay, leg = np.nonzero((marks[:-1] < (high - low)[:, None]) | (marks[:-1] == 0))
        begin, end = low[stay] + marks[leg], np.minimum(low[stay] + marks[leg + 1], high[stay])
        since = np.broadcast_to(onset, low.shape)[stay]
        step = np.maximum(shortest, marks[leg] / 4)
        panels = paths.panels(person[stay], begin, end, since, level, step)
        matrix = panels.matrix(self.design, _NODES)
        matrix[(panels.length == 0).repeat(len(_NODES))] = 0.0
        require_defined(self.design, matrix)
        own = self.roles.transitions[:2] if np.isinf(onset).all() else self.roles.transitions[2:]
        rates = np.exp(np.minimum(np.tensordot(matrix, weights[:, own], 1), 200))
        exits = rates.sum(axis=1).reshape(len(panels.length), len(_NODES), -1)
        exits *= panels.length[:, None, None]
        # Capped, so that one stay's vast hazard does not swamp the running total of the next.
        owner, whole = stay[panels.owner], np.minimum(_WEIGHTS @ exits, 1e3)
        before = np.cumsum(whole, axis=0) - whole
        before -= before[np.searchsorted(owner, owner)]
        remaining = np.exp(-before[:, None] - np.maximum(_PARTIAL @ exits, 0))
        weight = (remaining * np.outer(panels.length, _WEIGHTS)[..., None]).reshape(len(matrix), -1)
        left = np.exp(-_add_up(owner, whole))
        return _Stay(owner.repeat(len(_NODES)), panels.times(_NODES).ravel(), weight, rates, left)

    def _falling_ill(
        self, paths: CovariatePaths, weights: Array, who: Array, low: Array, high: Array, level: int
    ) -> tuple[_Stay, Array]:
        """Follow the well; also return the probability of onset at each node."""
        well = self._stay(paths, weights, who, low, high, -np.inf, level)
        return well, well.weight * well.rates[:, 0]

    def _past_onsets(
        self, paths: CovariatePaths, weights: Array, start: Array, level: int
    ) -> tuple[Array, Array, Array]:
        """Return nodes (person, time) for the onset of those who are ill now, and their shares."""
        person = np.arange(len(start))
        healthy_at = self.healthy_at
        past = None if healthy_at is None else healthy_at.elapsed(paths.rows(person, start, start))
        if past is None or (past <= 0).any():
            raise PredictionError(
                "To average over the time already spent ill, the model needs a healthy_at= before "
                "the start. Or give duration=."
            )
        (owner, time, *_), onsets = self._falling_ill(
            paths, weights, person, start - past, start, level
        )
        onsets *= self._stay(paths, weights, owner, time, start[owner], time, level).left
        return owner, time, onsets / np.maximum(_add_up(owner, onsets), 1e-300)[owner]

    def _measure(
        self,
        paths: CovariatePaths,
        weights: Array,
        query: Query,
        duration: Array,
        ends: Array,
        level: int,
    ) -> Array:
        """Return (draw, case, origin, state) up to one end for each case."""
        roles, person = self.roles, np.arange(len(ends))
        start = paths.frame[self.time].to_numpy()[np.searchsorted(paths.person, person)]
        end, out = start + ends, np.zeros((3, 3, len(ends), weights.shape[-1]))

        def time_in(stay: _Stay, case: Array, discount: float = query.discount) -> Array:
            fading = np.exp(-discount * (stay.time - start[case]))
            return _add_up(stay.owner, stay.weight * fading[:, None])

        def carry_on(case: Array, onset: Array, shares: Array) -> tuple[Array, Array]:
            """Return the probability of being ill at the end, or its outflow, and the time ill."""
            # Onsets that nobody lives to have are most of a long horizon.
            kept = (shares.max(axis=1) > 1e-14) | opens_run(case)
            case, onset, shares = case[kept], onset[kept], shares[kept]
            begin = np.maximum(onset, start[case])
            ill = self._stay(paths, weights, case, begin, end[case], onset, level)
            left = ill.left
            if query.measure == OUTFLOW:
                some = (shares > 0).any(axis=1)  # at the very start, nobody has yet fallen ill
                matrix = paths.at(case, end[case], np.where(some, onset, onset - 1))
                require_defined(self.design, matrix)
                left = left * np.exp(np.minimum(matrix @ weights[:, roles.transitions[2]], 200))
            time = time_in(ill, case[ill.owner])
            return _add_up(case, shares * left), _add_up(case, shares * time)

        whole = -np.expm1(-query.discount * ends) / query.discount if query.discount else ends
        whole = whole[:, None]
        for origin in query.origins:
            present, time, entries, timing = np.zeros((4, 3, *out.shape[2:]))
            if origin == roles.well:
                well, onsets = self._falling_ill(paths, weights, person, start, end, level)
                present[origin], time[origin] = well.left, time_in(well, well.owner)
                entries[roles.ill] = _add_up(well.owner, onsets)
                elapsed = (well.time - start[well.owner])[:, None]
                timing[roles.ill] = _add_up(well.owner, onsets * elapsed)
                if query.one_move or query.stop_at == roles.ill:
                    entries[roles.dead] = _add_up(well.owner, well.weight * well.rates[:, 1])
                else:
                    present[roles.ill], time[roles.ill] = carry_on(well.owner, well.time, onsets)
            elif origin == roles.ill and self.reads_duration and np.isnan(duration).any():
                past = self._past_onsets(paths, weights, start, level)
                present[origin], time[origin] = carry_on(*past)
            elif origin == roles.ill:
                onset = start - np.nan_to_num(duration)
                present[origin], time[origin] = carry_on(person, onset, np.ones((len(person), 1)))
            alive = present.sum(axis=0)
            present[roles.dead] = np.maximum(1 - alive, 0)
            time[roles.dead] = whole - time.sum(axis=0)
            if origin != roles.dead and not (query.one_move and origin == roles.well):
                entries[roles.dead] = present[roles.dead]
                timing[roles.dead] = time[roles.well] + time[roles.ill] - whole * alive
            measures = {PROBABILITY: present, OUTFLOW: present, TIME: time, ENTRIES: entries}
            out[origin] = measures.get(query.measure, timing)
        states = (roles.ill,) if query.measure == OUTFLOW else query.states
        return out[np.ix_(query.origins, states)].transpose(3, 2, 0, 1)

    def _paths(self, cases: Cases) -> CovariatePaths:
        """Interleave the cases' periods; each keeps the time and clocks of the start."""
        count, periods = len(cases), len(cases.periods)
        order = (np.arange(count)[:, None] + count * np.arange(periods)).ravel()
        frame, person = pd.concat(cases.periods).take(order), np.arange(count).repeat(periods)
        begins = np.tile(np.append(-np.inf, cases.changes), count)
        return CovariatePaths(self.design, self.time, frame, person, begins)

    def _until(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array
    ) -> tuple[Array, bool]:
        """Measure with panels that are fine enough for the estimate, a few draws at a time."""
        paths, frame = self._paths(cases), cases.periods[0]
        duration = frame[DURATION].to_numpy() if DURATION in frame else np.full(len(cases), np.nan)

        def run(draws: Array, level: int) -> Array:
            return self._measure(paths, self.design.weights(draws), query, duration, ends, level)

        level, last, accurate = 0, run(coefficients[:1], 0), False
        while not accurate and level < _MAX_HALVINGS:
            found = run(coefficients[:1], level + 1)
            tolerance = _TOLERANCE * max(np.abs(found).max(), 1e-3)
            slack = 1 if cases.slack is None else cases.slack[:, None, None]
            accurate = bool(np.all(np.abs(found - last) <= tolerance * slack))
            level, last = (level, last) if accurate else (level + 1, found)
        batch = max(_BATCH_SIZE // (len(cases) * 4000 * 4**level), 1)
        rest = [run(coefficients[i : i + batch], level) for i in range(1, len(coefficients), batch)]
        return np.concatenate([last, *rest]), accurate

    def follow(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array | None
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, state), and whether it met its tolerance."""
        if query.step is not None:
            raise PredictionError("Semi-Markov predictions are always converged. Leave out step=.")
        if ends is None:
            return self._for_ever(coefficients, cases, query)
        case, flat = np.arange(len(cases)).repeat(ends.shape[1]), ends.ravel()
        batch = 200 if len(coefficients) == 1 else 4
        found = [
            self._until(coefficients, cases.take(case[i : i + batch]), query, flat[i : i + batch])
            for i in range(0, len(flat), batch)
        ]
        values = np.concatenate([values for values, _ in found], axis=1)
        accurate = all(met for _, met in found)
        return values.reshape(len(values), *ends.shape, *values.shape[2:]), accurate

    def _draw_past_onsets(
        self, coefficients: Array, frame: pd.DataFrame, entry: Array, rng: np.random.Generator
    ) -> Array:
        """Draw one of the quadrature's onsets for each row, a subject who is ill at ``entry``."""
        who = np.arange(len(entry))
        paths = CovariatePaths(self.design, self.time, frame, who, entry)
        weights = self.design.weights(coefficients[None])
        person, nodes, shares = self._past_onsets(paths, weights, entry, 0)
        drawn = np.searchsorted(np.cumsum(shares[:, 0]), who + rng.random(len(who)))
        # Rounding in the running total must not pick a neighbour's node.
        first, stop = np.searchsorted(person, who), np.searchsorted(person, who, "right")
        return nodes[np.clip(drawn, first, stop - 1)]

    def simulate(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        """Simulate the first move of the well, and then the death of the ill from their onset."""
        frame, subject, lengths, first = spells
        roles, times = self.roles, frame[self.time].to_numpy()
        healthy = np.where(first == roles.well, first, roles.dead)
        plain = Spells(frame.assign(**{DURATION: 1.0}), subject, lengths, healthy)
        well = MarkovProcess.simulate(self, coefficients, plain, rng)
        keep = opens_run(well.subject)
        onset = np.full(len(first), np.inf)
        onset[well.subject[keep]] = np.where(well.state[keep] == roles.ill, well.time[keep], np.inf)
        paths = CovariatePaths(self.design, self.time, frame, subject, times)
        prevalent = np.flatnonzero(first == roles.ill)
        onset[prevalent] = entry = times[np.searchsorted(subject, prevalent)]
        if len(prevalent) and self.reads_duration:
            at_entry = paths.rows(prevalent, entry, 0.0)
            onset[prevalent] = self._draw_past_onsets(coefficients, at_entry, entry, rng)

        begin = np.maximum(times, onset[subject])
        used = np.flatnonzero(begin < times + lengths)
        moves = [Paths(*(array[keep] for array in well))]
        if len(used):
            rows = paths.rows(subject[used], begin[used], onset[subject[used]], used)
            who, numbered = np.unique(subject[used], return_inverse=True)
            left, states = (times + lengths - begin)[used], np.full(len(who), roles.ill)
            ill = MarkovProcess.simulate(
                self, coefficients, Spells(rows, numbered, left, states), rng
            )
            moves.append(ill._replace(subject=who[ill.subject]))
        merged = [np.concatenate(parts) for parts in zip(*moves, strict=True)]
        order = np.lexsort((merged[1], merged[0]))
        return Paths(*(array[order] for array in merged))

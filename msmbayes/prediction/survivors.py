"""The chance of being in each state at a later time, by which latent values are weighed then."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.latent.structure import Latent, Partition, log_shares
from msmbayes.prediction.protocol import DURATION, PROBABILITY, Cases, Process, Query
from msmbayes.terms.grid import ranks

# Where nobody can be in a state, the latent values keep the distribution that they have at entry.
_NOBODY = 1e-200


@dataclass(frozen=True)
class Survivors:
    """A population that entered earlier, with the covariates that each case has at its start."""

    process: Process
    latent: Latent
    clocks: Sequence[str]
    partitions: Sequence[Partition]  # those whose classes are not given

    def _earlier(self, cases: Cases, by: Array) -> Cases:
        def moved(frame: pd.DataFrame) -> pd.DataFrame:
            return frame.assign(**{n: frame[n].to_numpy() - by for n in self.clocks if n in frame})

        return Cases(list(map(moved, cases.periods)), cases.changes)

    def _entries(self, frame: pd.DataFrame, entered: Array | None) -> tuple[Array, Array]:
        """Return how long before its start each case entered, and the states then, by entries."""
        latent, starts = self.latent, frame[self.process.time].to_numpy()
        first = np.eye(len(self.process.graph.states))[[self.process.graph.initial]]
        if entered is not None:
            return (starts - entered)[None], latent.entry_shares.sum(axis=0, keepdims=True)
        if latent.since is not None:
            return frame[latent.since[0]].to_numpy()[None] - latent.since[1], first
        return starts - latent.entry_times[:, None], latent.entry_shares

    def _shares(self, coefficients: Array, cases: Cases, combination: int) -> Array:
        """Return (draw, case): the probability of a combination of classes, or its like."""
        if not self.partitions:
            return np.ones((1, 1))
        features = self.latent.features(cases.periods[0], self.partitions)
        return np.exp(log_shares(features, coefficients)[combination].T)

    def _probabilities(self, coefficients: Array, cases: Cases, origin: int, ends: Array) -> Array:
        """Return (draw, case, end, state); cases that differ only in their ends are solved once."""
        columns = {(i, n): f[n].array for i, f in enumerate(cases.periods) for n in f}
        table = pd.DataFrame(dict(enumerate(columns.values())))
        kind = (
            table.groupby(list(table), sort=False, dropna=False, observed=True).ngroup().to_numpy()
        )
        pairs = np.column_stack([kind.repeat(ends.shape[1]), ends.ravel()])
        pairs, place = np.unique(pairs, axis=0, return_inverse=True)
        owner, rank = ranks(np.bincount(pairs[:, 0].astype(int)))
        padded = np.zeros((kind.max() + 1, rank.max() + 1))
        padded[owner, rank] = pairs[:, 1]
        query = Query(PROBABILITY, (origin,), tuple(range(len(self.process.graph.states))))
        distinct = cases.take(np.unique(kind, return_index=True)[1])
        found, _ = self.process.follow(coefficients, distinct, query, padded)
        place = place.reshape(ends.shape)
        return found[:, owner[place], rank[place], 0]

    def weights(
        self,
        coefficients: Array,
        cases: Cases,
        combination: int,
        times: Array,
        entered: Array | None,
    ) -> Array:
        """Return (draw, case, time, state), for cases with given latent values.

        It is proportional, across those values, to the share of the population that has them among
        those who are in each state at these times after the start.
        """
        found = self._in_states(coefficients, cases, combination, times, entered)
        frame, graph = cases.periods[0], self.process.graph
        if not self.process.reads_duration or DURATION not in frame or frame[DURATION].isna().any():
            return found
        # Someone who has been ill for a given time was well until then, fell ill, and lived on.
        source, target = graph.edges.T
        (onset,) = np.flatnonzero(graph.living[target])
        well, ill, spent = source[onset], int(target[onset]), frame[DURATION].to_numpy()
        then, now = self._earlier(cases, spent), np.zeros((len(cases), 1))
        before = self._in_states(coefficients, then, combination, now, entered)[..., well]
        rates = self.process.hazards(coefficients, _lasted(then, 1.0), now)[..., onset]
        ends = np.maximum(spent[:, None] + times, 0)
        lived = self._probabilities(coefficients, _lasted(then, 0.0), ill, ends)[..., ill]
        found[..., ill] = before * rates * (lived + 1e-50)
        return found

    def _in_states(
        self,
        coefficients: Array,
        cases: Cases,
        combination: int,
        times: Array,
        entered: Array | None,
    ) -> Array:
        graph, (delays, states) = self.process.graph, self._entries(cases.periods[0], entered)
        own = self._shares(coefficients, cases, combination)
        found = np.zeros((len(coefficients), *times.shape, len(graph.states)))
        found += _NOBODY * own[..., None, None]
        waits, past = delays[..., None] + times, getattr(self.process, "healthy_at", None)
        for origin in np.flatnonzero(states.any(axis=0)).tolist():
            entry, case = np.nonzero((waits >= 0).any(axis=2) & (states[:, origin, None] > 0))
            earlier = _lasted(self._earlier(cases.take(case), delays[entry, case]), np.nan)
            if past is not None and origin != graph.initial:
                possible = np.flatnonzero(past.elapsed(earlier.periods[0]) > 0)
                entry, case, earlier = entry[possible], case[possible], earlier.take(possible)
            if not len(case):
                continue
            ends = waits[entry, case]
            # The classes' shares are regressed on the first row, even if they hold before it.
            first = cases.take(case) if self.latent.since else earlier
            shares = self._shares(coefficients, first, combination) * states[entry, origin]
            reached = self._probabilities(coefficients, earlier, origin, np.maximum(ends, 0))
            reached *= (shares[..., None] * (ends >= 0))[..., None]
            for own_entry in np.unique(entry):
                found[:, case[entry == own_entry]] += reached[:, entry == own_entry]
        return found


def _lasted(cases: Cases, duration: float) -> Cases:
    """Give cases this time spent ill, if they have any."""
    frames = [f.assign(**{DURATION: duration}) if DURATION in f else f for f in cases.periods]
    return Cases(frames, cases.changes)

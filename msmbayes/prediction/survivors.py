"""The chance of being in each state at a later time, by which latent values are weighed then."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.latent.structure import Latent, Partition, log_shares
from msmbayes.prediction.protocol import DURATION, PROBABILITY, Cases, Process, Query, remembering
from msmbayes.prediction.quantities import AtRisk
from msmbayes.terms.grid import ranks

# Where nobody can be in a state, the latent values keep the distribution that they have at entry.
_NOBODY = 1e-200
# Gauss's rule for a spell of entry.
_NODES, _WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


@dataclass(frozen=True)
class Survivors:
    """A population that entered earlier, with the covariates that each case has at its start."""

    process: Process
    latent: Latent
    clocks: Sequence[str]
    partitions: Sequence[Partition]  # those whose classes are not given

    def _earlier(self, cases: Cases, by: Array) -> Cases:
        return cases.moved(self.clocks, -by)

    def _entries(self, frame: pd.DataFrame, entered: Array | None) -> tuple[Array, Array, Array]:
        """Return spells of entry: how long before each case's start they open, and their lengths.

        Also return the share of people who enter during each, by state.
        """
        latent, starts = self.latent, frame[self.process.time].to_numpy()
        first, instant = (
            np.eye(len(self.process.graph.states))[[self.process.graph.initial]],
            np.zeros(1),
        )
        if entered is not None:
            return (starts - entered)[None], instant, latent.entry_shares.sum(axis=0, keepdims=True)
        if latent.since is not None:
            return frame[latent.since[0]].to_numpy()[None] - latent.since[1], instant, first
        low, high = latent.entry_times.T
        return starts - low[:, None], high - low, latent.entry_shares

    def _cohorts(self, frame: pd.DataFrame, times: Array, entered: Array | None) -> list[Array]:
        """Return (node, case, time): how long before the start people entered, and what share.

        The share has a last axis of states. Also mark the spells that are still open at a time.
        Their nodes lie on the part that has passed, so that results are continuous in time.
        """
        opened, lengths, states = self._entries(frame, entered)
        spell, rank = ranks(1 + 2 * (lengths > 0))
        waits, length = opened[spell, :, None] + times, lengths[spell, None, None]
        passed = np.clip(waits, 0, length)
        shares = passed * _WEIGHTS[rank, None, None] / np.where(length > 0, length, 1)
        shares = np.where(length > 0, shares, waits >= 0)
        delays = opened[spell, :, None] - passed * _NODES[rank, None, None]
        return [delays, shares[..., None] * states[spell, None, None], passed < length]

    def _shares(self, coefficients: Array, cases: Cases, combination: int) -> Array:
        """Return (draw, case): the probability of a combination of classes, or its like."""
        if not self.partitions:
            return np.ones((1, 1))
        features = self.latent.features(cases.periods[0], self.partitions)
        return np.exp(log_shares(features, coefficients)[combination].T)

    def _probabilities(
        self, coefficients: Array, cases: Cases, origin: int, ends: Array, arriving: bool
    ) -> Array:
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
        if arriving:
            graph, later = self.process.graph, np.where(padded > 0, padded, 1e-9)
            flows, _ = AtRisk("", [query]).measure(
                self.process, coefficients, distinct, later, False
            )
            found = flows[..., : len(graph.edges)] @ np.eye(len(graph.states))[graph.edges[:, 1]]
            found *= (padded > 0)[..., None, None]
        else:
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
        # Whoever has been in a state for a given time entered it then, and has stayed since. What
        # came before the population's own entry is no news.
        spent, now = frame[DURATION].to_numpy(), np.zeros((len(cases), 1))
        arrivals = self._in_states(
            coefficients, self._earlier(cases, spent), combination, now, entered, True
        )
        watched = np.clip(self._entries(frame, entered)[0].max(axis=0), 0, spent)
        then, ends = (
            _lasted(self._earlier(cases, watched), spent - watched),
            np.maximum(watched[:, None] + times, 0),
        )
        for state in np.unique(graph.edges[remembering(self.process), 0]).tolist():
            query = Query(PROBABILITY, (state,), (state,), one_move=True)
            stayed, _ = self.process.follow(coefficients, then, query, ends)
            found[..., state] = arrivals[..., state] * (stayed[..., 0, 0] + 1e-50)
        return found

    def _in_states(
        self,
        coefficients: Array,
        cases: Cases,
        combination: int,
        times: Array,
        entered: Array | None,
        arriving: bool = False,
    ) -> Array:
        """Return the share in each state or, if ``arriving``, the rate at which people enter it."""
        graph, past = self.process.graph, getattr(self.process, "healthy_at", None)
        delays, states, still_open = self._cohorts(cases.periods[0], times, entered)
        own = self._shares(coefficients, cases, combination)
        found = np.zeros((len(coefficients), *times.shape, len(graph.states)))
        found += _NOBODY * own[..., None, None]
        # Those of closed spells are solved once for all the times, so they are kept apart.
        for origin, among in product(range(len(graph.states)), (still_open, ~still_open)):
            node, case, time = where = np.array(np.nonzero(among & (states[..., origin] > 0)))
            earlier = _lasted(
                self._earlier(cases.take(case), delays[*where]),
                getattr(self.process, "entry_duration", np.nan),
            )
            if past is not None and origin != graph.initial:
                possible = np.flatnonzero(past.elapsed(earlier.periods[0]) > 0)
                (node, case, time), earlier = (where := where[:, possible]), earlier.take(possible)
            if not len(case):
                continue
            ends = np.maximum(delays[*where] + times[case, time], 0)
            # The classes' shares are regressed on the first row, even if they hold before it.
            first = cases.take(case) if self.latent.since else earlier
            shares = self._shares(coefficients, first, combination) * states[*where, origin]
            reached = self._probabilities(coefficients, earlier, origin, ends[:, None], arriving)[
                :, :, 0
            ]
            reached *= shares[..., None]
            for own in (node == each for each in np.unique(node)):
                found[:, case[own], time[own]] += reached[:, own]
        return found


def _lasted(cases: Cases, duration: Array | float) -> Cases:
    """Give cases this time spent in their state, if they have any."""
    frames = [f.assign(**{DURATION: duration}) if DURATION in f else f for f in cases.periods]
    return replace(cases, periods=frames)

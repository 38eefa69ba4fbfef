"""Averaging a prediction over the latent values and group effects that are not given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.latent.posterior import Histories
from msmbayes.latent.quadrature import normal_rule, size
from msmbayes.latent.structure import Latent
from msmbayes.prediction.protocol import NOTHING, Cases, Process
from msmbayes.prediction.survivors import Survivors

# The relative change that more nodes may make: to Gauss rules, and to Sobol's points.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 2e-3
_LEVELS, _MOST_NODES, _BATCH_SIZE = 5, 256, 4_000_000
# An infinite result for fewer people than this comes from far out in a normal's tail.
_NEGLIGIBLE = 1e-7

#: Gives (draw, case, time, state, …) for coefficients, cases, and their places among all cases.
Compute = Callable[[Array, Cases, Array], Array]


class Measure(NamedTuple):
    """What to average, and whose population that is."""

    compute: Compute
    states: Sequence[int]  # in which people are, along the fourth axis of a result
    times: Array | None  # (case, time) when they are, if not at the start
    size: int  # of a result, for one draw and one case


@dataclass
class Population:
    """The people behind some cases, whose frames hold whatever is given of latent values."""

    process: Process
    latent: Latent
    clocks: Sequence[str]
    cases: Cases
    coefficients: Array  # a row for the estimate, and for each draw
    entered: Array | None = None  # when each case did, if not as the subjects
    effects: Array | None = None  # (row, effect), if any groups are given
    histories: Histories | None = None
    rough: bool = False  # whether the first rule is enough
    error: float = field(default=0.0, init=False)  # the largest that the nodes have left

    def __post_init__(self) -> None:
        latent, frame = self.latent, self.cases.periods[0]
        self._codes = latent.codes(frame)
        known = dict(zip(latent.terms, self._codes[:, 0] >= 0, strict=True))
        self._dimensions = [n for n in latent.loadings if n not in frame and not known.get(n)]
        self._partitions = [p for p in latent.partitions if p.name not in frame]
        self._survivors = Survivors(self.process, latent, self.clocks, self._partitions)
        if self.histories is not None:
            rows = range(len(self.coefficients))
            each = [self.histories.weights(self.coefficients[i], self._effects(i)) for i in rows]
            self._posterior = np.zeros((*np.shape(each)[:3], len(self.process.graph.states)))
            self._posterior[..., self.process.graph.living] = each

    def _effects(self, row: int | slice, which: Array | slice = slice(None)) -> Array:
        """Return (…, case, term): the effects of the groups that are given."""
        codes = self._codes[:, which]
        if self.effects is None:
            return np.zeros(codes.T.shape)
        return self.latent.layout.pick(self.effects[row], codes)

    @property
    def start_states(self) -> Array:
        """The probability of each state given a history, as (row, case, state)."""
        return self._posterior.sum(axis=1)

    def mean(self, measure: Measure, rows: slice, which: Array) -> Array:
        """Return the result for some of the rows and cases, with the nodes that it needs."""
        patterns = np.unique(self._codes[:, which], axis=1, return_inverse=True)[1].ravel()
        parts = []
        for pattern in range(patterns.max() + 1):  # each group has coefficients of its own
            own, coefficients = which[patterns == pattern], self.coefficients[rows].copy()
            known = self._codes[:, own[0]] >= 0
            slots = np.array(list(self.latent.design.grouped), dtype=int)[known]
            coefficients[:, slots] = self._effects(rows, own[:1])[..., 0, known]
            parts.append(self._settled(measure, coefficients, rows, own))
        return np.concatenate(parts, axis=1)[:, np.argsort(np.argsort(patterns, kind="stable"))]

    @cached_property
    def _spreads(self) -> Array:
        """A high value, among the draws, of the SD of the log rates in each dimension."""
        latent, found = self.latent, []
        for name in self._dimensions:
            own = latent.loadings[name]
            sizes = np.abs(self.coefficients[:, own]) * latent.design.parameters.units[own]
            # A frailty's unit is two of its SDs.
            found.append(np.quantile(sizes.max(axis=1), 0.9) / (1 + (name in latent.frailties)))
        return np.nan_to_num(found)

    @property
    def patience(self) -> int:
        """How many more doublings of a horizon it takes for the least frail to die."""
        return int(min(np.ceil(12 * np.linalg.norm(self._spreads)), 24))

    def _rule(self, level: int) -> tuple[tuple[int, ...], int]:
        """Return orders that suit the spread in each dimension, and the most nodes."""
        orders = np.minimum(5 * self._spreads * 2**level, 100).astype(int) + 3 + level
        return tuple(orders.tolist()), _MOST_NODES * 2**level

    def _settled(self, measure: Measure, coefficients: Array, rows: slice, which: Array) -> Array:
        """Refine the rule at the estimate, and then use it for every row."""
        level = 0
        if self.histories is None and self._dimensions and not self.rough:
            found = self._mix(measure, coefficients[:1], rows, which, level)
            while True:
                finer = self._mix(measure, coefficients[:1], rows, which, level + 1)
                both = np.isfinite(found) & np.isfinite(finer)
                gaps, sizes = np.abs(finer[both] - found[both]), np.abs(finer[both])
                error = np.max(gaps / (sizes + 1e-3 * sizes.max(initial=0) + 1e-300), initial=0)
                orders, most = self._rule(level + 1)
                if error <= (_TOLERANCE if size(orders) <= most else _ROUGH_TOLERANCE):
                    break
                found, level = finer, level + 1
                if level + 1 == _LEVELS:
                    self.error = max(self.error, error)
                    break
            if len(coefficients) == 1:
                return found
        return self._mix(measure, coefficients, rows, which, level)

    def _nodes(self, which: Array, level: int) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each combination, its cases, (node, case, dimension), and weights or places."""
        latent, frame = self.latent, self.cases.periods[0].take(which)
        for c, codes in enumerate(latent.combinations):
            if self.histories is not None:
                nodes = np.flatnonzero(self.histories.combinations == c)
                values = self.histories.values[which][:, nodes].swapaxes(0, 1)
                yield c, np.arange(len(which)), values, nodes
                continue
            allowed = np.ones(len(which), dtype=bool)
            for partition, code in zip(latent.partitions, codes, strict=True):
                if partition not in self._partitions:
                    allowed &= frame[partition.name].cat.codes.to_numpy() == code
            values, logs = normal_rule(*self._rule(level))
            values, weights = values[logs > -30], np.exp(logs[logs > -30])
            if allowed.any():
                yield c, np.flatnonzero(allowed), values[:, None].repeat(allowed.sum(), 1), weights

    def _mix(
        self, measure: Measure, coefficients: Array, rows: slice, which: Array, level: int
    ) -> Array:
        latent = self.latent
        sums: Any = np.empty(0)
        for c, own, values, masses in self._nodes(which, level):
            barred = latent.barring(coefficients, c)
            batch = max(_BATCH_SIZE // (len(barred) * len(own) * max(measure.size, 30)), 1)
            for nodes in np.array_split(np.arange(len(values)), -(-len(values) // batch)):
                places = np.tile(which[own], len(nodes))
                given = dict(zip(self._dimensions, np.concatenate(values[nodes]).T, strict=True))
                frames = (frame.take(places) for frame in self.cases.periods)
                # Nodes far out have the wildest hazards, and would set the cost of all.
                slack = None if self.histories else 1 + 0.2 / masses[nodes].repeat(len(own))
                periods = [latent.assign(frame, c, given) for frame in frames]
                cases = Cases(periods, self.cases.changes, slack)
                found = measure.compute(barred, cases, places)
                found = found * (found > NOTHING) if len(latent.barred[c]) else found
                found = found.reshape(len(found), len(nodes), len(own), *found.shape[2:])
                if self.histories is not None:
                    weights = self._posterior[rows][:, masses[nodes]][:, :, which, None] + 1e-200
                else:
                    weights = self._weights(measure, barred, cases, c, places)
                    weights = weights.reshape(
                        len(weights), len(nodes), len(own), *weights.shape[2:]
                    )
                    weights = weights * masses[nodes, None, None, None]
                weights = weights[..., measure.states]
                weights = weights.reshape(weights.shape + (1,) * (found.ndim - weights.ndim))
                if not sums.size:
                    sums = np.zeros((3, len(found), len(which), *found.shape[3:]))
                endless = np.isinf(found)
                for i, part in enumerate([np.ones(1), endless, np.where(endless, 0, found)]):
                    sums[i][:, own] += (weights * part).sum(axis=1)
        with np.errstate(invalid="ignore"):
            return np.where(sums[1] > _NEGLIGIBLE * sums[0], np.inf, sums[2] / sums[0])

    def _weights(
        self, measure: Measure, coefficients: Array, cases: Cases, combination: int, places: Array
    ) -> Array:
        if not self._dimensions and not self._partitions:
            return np.ones((1, len(places), 1, len(self.process.graph.states)))
        times = np.zeros((len(places), 1)) if measure.times is None else measure.times[places]
        entered = None if self.entered is None else self.entered[places]
        return self._survivors.weights(coefficients, cases, combination, times, entered)

    def describe(self) -> list[str]:
        """Say whose result this is, if it is a population's."""
        latent, time = self.latent, self.process.time
        names = [*self._dimensions, *(partition.name for partition in self._partitions)]
        if not names:
            return []
        if self.histories is not None:
            return [f"This is the mean over {listed(names)}, given each person's history."]
        first, last = latent.entry_times.min(), latent.entry_times.max()
        since = f"the subjects' entry, at {time} {first:.4g}" + f" to {last:.4g}" * bool(
            last > first
        )
        since = f"{latent.since[0]} {latent.since[1]:g}" if latent.since else since
        since = since if self.entered is None else "the time in entered="
        return [
            f"This is the mean over the population of {listed(names)}, among those who are in the "
            f"state at that time, having been followed from {since}."
        ]

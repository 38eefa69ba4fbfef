"""Each prediction, as queries to a process."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted
from msmbayes._progress import progress
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.outcomes.measure import Measure
from msmbayes.prediction.caveats import check_range
from msmbayes.prediction.draws import Stack
from msmbayes.prediction.passage import first_arrivals
from msmbayes.prediction.protocol import (
    ENTRIES,
    ENTRY_TIMES,
    OUTFLOW,
    PROBABILITY,
    TIME,
    Cases,
    Process,
    Query,
    remembering,
)
from msmbayes.prediction.request import Request, read_by_state
from msmbayes.terms.covariates import Variable
from msmbayes.terms.graph import Graph

# With more states than this, a query for each first arrival is too slow where it can be avoided.
_FEW_STATES = 8


@dataclass(frozen=True)
class Quantity:
    """A result by starting state and state, from queries that between them cover the states."""

    name: str
    queries: Sequence[Query]
    dims: tuple[str | None, str | None] = ("from_state", "state")  # None for an axis of one entry
    states: Sequence[int] | None = None  # the labels of the last axis, if `finish` changes it
    finish: Callable[[Array], Array] | None = None  # linear, and applied before any averaging
    first_arrivals: bool = False  # whether `passage` may answer in place of the queries
    variables: Mapping[str, Variable] = field(default_factory=dict)  # that it reads for itself
    mean: str = "This is the plain mean over the people, each taken to be {} at the start."
    exposure: "Quantity | None" = None  # what judges extrapolation, if it cannot itself

    def prepared(self, request: Request, stack: Stack) -> "Quantity":
        """Return it with whatever it draws for itself."""
        return self

    def labels(self, graph: Graph) -> Array:
        """Name the entries of its last axis."""
        return pd.Index(graph.states).to_numpy()[list(self.states or self.queries[0].states)]

    def notes(self, process: Process, cases: Cases, ends: Array | None) -> list[str]:
        """Return any caveats about its own variables."""
        return []

    def measure(
        self, process: Process, coefficients: Array, cases: Cases, ends: Array | None, shown: bool
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, state), not finished, and whether it is accurate."""
        first, accurate, values = self.queries[0], True, None
        constant = not (process.design.timed or len(cases.changes) or first.step)
        if self.first_arrivals and constant and (ends is None or process.step is None):
            hazards = process.hazards(coefficients, cases, np.zeros((len(cases), 1)))[:, :, 0]
            values = first_arrivals(process.graph, hazards, ends, first.measure == ENTRY_TIMES)
        if values is None and len(self.queries) == 1:
            values, accurate = process.follow(coefficients, cases, first, ends)
        elif values is None:
            shape = len(coefficients), len(cases), 1 if ends is None else ends.shape[1]
            values = np.empty((*shape, len(first.origins), len(process.graph.states)))
            for query in progress(self.queries, "Predicting", shown):
                values[..., list(query.states)], met = process.follow(
                    coefficients, cases, query, ends
                )
                accurate &= met
        return values, accurate


class AtRisk(Quantity):
    """The flow along each transition, and then the share of people in the state that it leaves."""

    def measure(
        self, process: Process, coefficients: Array, cases: Cases, ends: Array | None, shown: bool
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, 2 × transition); nobody is at risk before the start."""
        assert ends is not None
        (query,), source = self.queries, process.graph.edges[:, 0]
        begun, ends = (ends >= 0)[..., None, None], np.maximum(ends, 0)
        shares, accurate = process.follow(coefficients, cases, query, ends)
        # In a wild draw that leaves nobody, people count equally.
        shares = np.maximum(shares, 1e-290 * (shares[:1] > 0))
        shares, plain = shares[..., source] * begun, cases
        if process.reads_duration:  # any duration serves the hazards that do not read it
            plain = cases.assign(duration=1.0)
        hazards = process.hazards(coefficients, plain, np.where(begun[..., 0, 0], ends, 1.0))
        flows = shares * np.where(shares > 0, hazards[..., None, :], 0.0)
        if process.reads_duration:
            later = np.flatnonzero(remembering(process)).tolist()
            query = replace(query, measure=OUTFLOW, states=tuple(later))
            leaving, met = process.follow(coefficients, cases, query, ends)
            flows[..., later], accurate = leaving * begun, accurate and met
        return np.concatenate([flows, shares], axis=-1), accurate


@dataclass(frozen=True, kw_only=True)
class MeanOutcome(Quantity):
    """The share who are alive, and then an outcome's total among them."""

    outcome: Measure
    clocks: Sequence[str]

    @classmethod
    def of(cls, graph: Graph, outcome: Measure, clocks: Sequence[str]) -> "MeanOutcome":
        """Ask for both parts of its mean among survivors."""
        name = f"{'probability' if outcome.levels else 'mean'} of {outcome.column} among survivors"
        queries, parts = (
            [Query(PROBABILITY, _living(graph), _living(graph))],
            range(1 + len(outcome.levels or [0])),
        )
        mean = "This is the mean among the people who survive, each taken to be {} at the start."
        return cls(
            name,
            queries,
            ("from_state", "level"),
            parts,
            variables=outcome.design.variables,
            mean=mean,
            outcome=outcome,
            clocks=clocks,
        )

    def labels(self, graph: Graph) -> Array:
        """Count its parts."""
        return np.array(self.states)

    def _at_ends(self, process: Process, cases: Cases, ends: Array) -> pd.DataFrame:
        case, starts = np.arange(len(cases)).repeat(ends.shape[1]), cases.periods[0][process.time]
        frame, rows = cases.rows(case, starts.to_numpy()[case] + ends.ravel())
        frame = frame.take(rows)
        moved = {n: frame[n].to_numpy() + ends.ravel() for n in self.clocks if n in frame}
        return frame.assign(**moved)

    def notes(self, process: Process, cases: Cases, ends: Array | None) -> list[str]:
        """Note the outcome's own covariates that lie outside the data at the ends."""
        assert ends is not None
        own = {n: v for n, v in self.variables.items() if n not in process.design.variables}
        return check_range(own, [self._at_ends(process, cases, ends)])[0]

    def measure(
        self, process: Process, coefficients: Array, cases: Cases, ends: Array | None, shown: bool
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, 1 + level)."""
        assert ends is not None
        shares, accurate = process.follow(coefficients, cases, self.queries[0], ends)
        frame = self._at_ends(process, cases, ends)
        means = self.outcome.means(coefficients, self.outcome.matrix(frame))
        totals = shares @ means.reshape(len(means), *ends.shape, *means.shape[2:])
        return np.concatenate([shares.sum(axis=-1, keepdims=True), totals], axis=-1), accurate


def _every(graph: Graph) -> tuple[int, ...]:
    return tuple(range(len(graph.states)))


def _living(graph: Graph) -> tuple[int, ...]:
    return tuple(np.flatnonzero(graph.living).tolist())


def transition_probabilities(graph: Graph) -> Quantity:
    """Ask for the probability of each state, from each state."""
    query = Query(PROBABILITY, _every(graph), _every(graph))
    return Quantity("transition probability", [query], ("from_state", "to_state"))


def state_occupancy(graph: Graph) -> Quantity:
    """Ask for the probability of each state, from each living state."""
    return Quantity("state occupancy", [Query(PROBABILITY, _living(graph), _every(graph))])


def survival(graph: Graph) -> Quantity:
    """Ask for the probability of being in any living state."""
    query = Query(PROBABILITY, _living(graph), _living(graph))
    return Quantity(
        "survival", [query], ("from_state", None), [0], lambda v: v.sum(axis=-1, keepdims=True)
    )


def time_in_state(graph: Graph, living_only: bool, discount: Any, weights: Any) -> Quantity:
    """Ask for the time spent in each state, discounted and weighted."""
    if not is_number(discount) or discount < 0:
        raise PredictionError(f"discount must be a rate of zero or more, not {quoted(discount)}.")
    states = _living(graph) if living_only else _every(graph)
    name = "life expectancy" if living_only else "time in state"
    name = "discounted " * bool(discount) + "weighted " * (weights is not None) + name
    query = Query(TIME, states, states, discount=float(discount))
    if weights is None:
        return Quantity(name, [query])
    factors = read_by_state(weights, graph.states, "weights")
    if absent := [graph.states[i] for i in _living(graph) if np.isnan(factors[i])]:
        raise PredictionError(
            f"weights has no value for {listed(absent)}. Give every living state one."
        )
    factors = np.nan_to_num(factors)[list(states)]
    return Quantity(
        name, [query], finish=lambda values: factors * np.where(factors != 0, values, 0.0)
    )


def sojourn_time(graph: Graph) -> Quantity:
    """Ask for the time until the first move."""
    query = Query(TIME, _living(graph), _living(graph), one_move=True)
    return Quantity(
        "sojourn time", [query], (None, "state"), finish=lambda v: v.sum(axis=-2, keepdims=True)
    )


def next_state_probabilities(graph: Graph) -> Quantity:
    """Ask where the first move leads."""
    query = Query(ENTRIES, _living(graph), _every(graph), one_move=True)
    return Quantity("next-state probability", [query], ("from_state", "to_state"))


def expected_visits(graph: Graph) -> Quantity:
    """Ask for the number of entries into each state."""
    return Quantity("expected number of visits", [Query(ENTRIES, _living(graph), _every(graph))])


def at_risk(graph: Graph) -> Quantity:
    """Ask for the two parts of each hazard among those at risk."""
    query = Query(PROBABILITY, _living(graph), _every(graph))
    return AtRisk("hazard", [query], states=range(2 * len(graph.edges)))


def _first_arrivals(graph: Graph, measure: str, name: str) -> Quantity:
    source, target = graph.edges.T
    again = source[np.isfinite(graph.distances[target, source])]
    many = len(graph.states) > _FEW_STATES
    once = tuple(s for s in _every(graph) if many and s not in again)
    queries = [Query(measure, _living(graph), once, apart=True)] * bool(once) + [
        Query(measure, _living(graph), (s,), stop_at=s) for s in _every(graph) if s not in once
    ]
    return Quantity(name, queries, states=_every(graph), first_arrivals=many)


def reach_probability(graph: Graph) -> Quantity:
    """Ask for the probability of being in each state at some time, the start included."""
    already: Array = np.eye(len(graph.states))[graph.living]
    quantity = _first_arrivals(graph, ENTRIES, "probability of reaching")
    return replace(quantity, finish=lambda values: values + already)


def arrival_times(graph: Graph) -> Quantity:
    """Ask for the mean time of first arrival in each state, zero for those who never arrive."""
    mean = (
        "This is the mean among those who arrive, each taken to be {} at the start: a person "
        "counts by their chance of arriving."
    )
    return replace(_first_arrivals(graph, ENTRY_TIMES, "time to reach"), mean=mean)

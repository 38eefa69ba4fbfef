"""Each prediction, as queries to a process."""

from typing import Any

import numpy as np

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.prediction.predictor import Quantity
from msmbayes.prediction.protocol import ENTRIES, ENTRY_TIMES, PROBABILITY, TIME, Query
from msmbayes.prediction.request import read_by_state
from msmbayes.terms.graph import Graph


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


def _first_arrivals(graph: Graph, measure: str) -> list[Query]:
    return [Query(measure, _living(graph), (state,), stop_at=state) for state in _every(graph)]


def reach_probability(graph: Graph) -> Quantity:
    """Ask for the probability of being in each state at some time, the start included."""
    already: Array = np.eye(len(graph.states))[graph.living]
    return Quantity(
        "probability of reaching", _first_arrivals(graph, ENTRIES), finish=lambda v: v + already
    )


def arrival_times(graph: Graph) -> Quantity:
    """Ask for the mean time of first arrival in each state, zero for those who never arrive."""
    return Quantity("time to reach", _first_arrivals(graph, ENTRY_TIMES))

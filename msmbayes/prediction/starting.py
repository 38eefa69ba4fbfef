"""Estimated shares of the starting states: whose they are, and when they hold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.protocol import DURATION, Process
from msmbayes.prediction.request import Request, read_by_state
from msmbayes.terms.graph import Graph


def estimated_shares(
    given: Estimate, process: Process, request: Request
) -> tuple[Array, list[str]]:
    """Return the shares of the living as (estimate and draws, case or 1, state), and any note."""
    living = _among_the_living(given, process.graph, list(request.grid.values))
    point, starts = living.point, request.cases.periods[0][process.time].to_numpy()
    places = {}
    if "person" in point.dims:
        places["person"] = _people(point.get_index("person"), request)
    inner = len(starts) // request.n_people // request.grid.size
    for dim, place in request.grid.places(len(starts), inner).items():
        if dim in point.dims:
            own = point.get_index(dim).get_indexer(request.grid.axes[dim])
            if (own < 0).any():
                raise PredictionError(
                    f"start_states lacks some values of {dim!r}. Give both predictions one over=."
                )
            places[dim] = own[place]
    # Occupancy holds at its end, which is where this prediction starts.
    for dim in {"start", "end"} & {*point.dims}:
        times = point["end" if "end" in point.coords and point["end"].dims == (dim,) else dim]
        wanted, place = np.unique(starts, return_inverse=True)
        same = np.isclose(wanted[:, None], times.values, rtol=1e-12, atol=1e-12)
        if (unclear := same.sum(axis=1) != 1).any():
            raise PredictionError(
                f"start_states holds at the times {listed(times.values)}, so there is no single "
                f"one for the start {listed(wanted[unclear])}. Estimate it with these starts as "
                "its ends, or choose one with sel()."
            )
        places[dim] = same.argmax(axis=1)[place]
    cases = {dim: xr.DataArray(place, dims="case") for dim, place in places.items()}
    point, draws = point.isel(cases), living.draws.isel(cases)
    held = point["end"].values if "end" in point.coords else origin_of(living).end
    notes = []
    if held is not None and not np.allclose(held, starts, rtol=1e-12, atol=1e-12):
        notes.append(
            f"start_states holds at {listed(np.unique(held), 5)}, but is used here for a start at "
            f"{listed(np.unique(starts), 5)}. For the prevalence then, make the start its end."
        )
        _warn(notes[0], PredictionWarning)
    found = np.concatenate(
        [point.transpose(..., "state").values[None], draws.transpose("draw", ..., "state").values]
    ).reshape(1 + len(draws), -1, point.sizes["state"])
    texts = process.graph.texts
    shares = np.zeros((*found.shape[:2], len(texts)))
    shares[..., [texts.index(as_text(state)) for state in point["state"].values]] = found
    return shares, notes + [f"In start_states: {note}" for note in given.notes]


def _among_the_living(given: Estimate, graph: Graph, grid: list[str]) -> Estimate:
    point, draws = given.point, given.draws
    if "to_state" in point.dims:
        point, draws = (array.rename(to_state="state") for array in (point, draws))
    if "state" not in point.dims or not {*point.dims} <= {"person", "start", "end", "state", *grid}:
        raise PredictionError(
            "An Estimate in start_states= needs the dimension 'state', and may have 'person', "
            f"'start', 'end' and those of over=; this has {listed(point.dims)}. Choose with sel(), "
            "as in sel(from_state=...), or give that prediction start_states= of its own."
        )
    states = point["state"].values.tolist()
    read_by_state(dict.fromkeys(states, 1), graph.states, "start_states")
    if (point < 0).any() or (point.sum("state") > 1 + 1e-4).any():
        raise PredictionError(
            f"start_states must hold the probability of each state, and this {given.name} does "
            "not. Use state_occupancy()."
        )
    absorbing = [as_text(state) for state in graph.absorbing]
    kept = {"state": [i for i, state in enumerate(states) if as_text(state) not in absorbing]}
    point, draws = point.isel(kept), draws.isel(kept)
    if not (point.sum("state", skipna=False) > 0).all():
        raise PredictionError(
            "start_states leaves nobody in a living state. Estimate it for an earlier time."
        )
    # A wild draw in which nobody survives says nothing of the survivors.
    draws = draws.where(draws.sum("state", skipna=False) != 0, point)
    living = Estimate(point, draws, _origin=origin_of(given))
    return living / living.sum("state")


def _people(labels: pd.Index, request: Request) -> Array:
    """Return each case's place among the estimate's people."""
    people, place = request.people, np.arange(len(labels))
    if people is not None and not labels.equals(people):
        place = labels.get_indexer(people) if labels.is_unique else np.array([-1])
    if people is None or (place < 0).any():
        raise PredictionError(
            "start_states is for other people than covariates. Give both predictions frames with "
            "the same index, or choose one person with sel(person=...)."
        )
    return place.repeat(len(request.cases) // request.n_people)


@dataclass(frozen=True)
class _Since:
    """When everyone was in the first state, for a process that averages over an unseen past."""

    column: str
    value: float

    def elapsed(self, frame: pd.DataFrame) -> Array:
        return np.maximum(frame[self.column].to_numpy() - self.value, 1e-9 * (1 + abs(self.value)))


def from_earlier(request: Request, since: Any, clocks: list[str]) -> tuple[Request, Request]:
    """Return a request for each case's way from the first state, and the request that follows."""
    process, cases = request.process, request.cases
    if not is_number(since):
        raise PredictionError(f"prevalence_from must be one time, not {quoted(since)}.")
    if ((back := cases.periods[0][process.time].to_numpy() - since) < 0).any():
        raise PredictionError(
            f"prevalence_from={since:g} comes after a start. Both are values of "
            f"{quoted(process.time)}."
        )
    earlier, later = cases.moved(clocks, -back), request
    if process.reads_duration:
        own: Any = process
        earlier = earlier.assign(**{DURATION: 0.0})
        later = replace(request, process=replace(own, healthy_at=_Since(process.time, since)))
    first = np.eye(len(process.graph.states))[process.graph.initial]
    entered = None if request.entered is None else np.minimum(request.entered, since)
    changed = {"cases": earlier, "ends": back[:, None], "n_people": len(cases), "shares": None}
    return replace(request, **changed, start_states=first, entered=entered), later


def among_survivors(occupancy: Array, graph: Graph) -> Array:
    """Turn (row, case, state) into shares of the living."""
    alive = occupancy * graph.living
    if not (alive[0].sum(axis=-1) > 1e-200).all():
        raise PredictionError("Nobody lives from prevalence_from= to the start. Start earlier.")
    # A wild draw in which nobody survives says nothing of the survivors.
    alive = np.where(alive.sum(axis=-1, keepdims=True) > 1e-200, alive, alive[:1])
    return alive / alive.sum(axis=-1, keepdims=True)

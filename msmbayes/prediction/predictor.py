"""The one path from a request to an `Estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.prediction import caveats
from msmbayes.prediction.draws import Stack, Uncertainty
from msmbayes.prediction.estimate import Estimate, Origin
from msmbayes.prediction.protocol import PROBABILITY, TIME, Process, Query
from msmbayes.prediction.request import (
    Options,
    Request,
    Study,
    read_request,
    read_rule,
    read_times,
    require_known,
)
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.terms.parameters import Coordinates

_BATCH_CELLS = 8_000_000


@dataclass(frozen=True)
class Quantity:
    """A result by starting state and state, from queries whose states are laid side by side."""

    name: str
    queries: Sequence[Query]
    dims: tuple[str | None, str | None] = ("from_state", "state")  # None for an axis of one entry
    states: Sequence[int] | None = None  # the labels of the last axis, if `finish` changes it
    finish: Callable[[Array], Array] | None = None  # applied before any averaging


@dataclass(frozen=True)
class Predictor:
    """A process with an estimate of its parameters."""

    process: Process
    coordinates: Coordinates
    uncertainty: Uncertainty
    converged: bool
    study: Study

    def stack(self, options: Options, start_states: Any = None) -> Stack:
        """Return the coordinates to compute at: the fit's, and those of a starting-state model."""
        parts = [self.uncertainty]
        if isinstance(start_states, StateDistribution):
            parts.append(start_states._uncertainty)
        intervals = options.get("intervals", "simulation")
        return Stack(parts, options.get("n_draws"), options.get("random_seed"), intervals)

    def coefficients(self, stack: Stack) -> Array:
        """Return the coefficients of each row of a stack."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.coordinates.coefficients(stack.rows[0])

    def hazard(self, times: Any, options: Options) -> Estimate:
        """Estimate the hazards."""
        require_known(options, ["start_states", "history", "step", "rule"])
        times = np.atleast_1d(read_times(times, "times"))
        request = read_request(self.process, times[0], times, options, self.study, True)
        assert request.ends is not None
        ends, stack, names = request.ends, self.stack(options), self.process.graph.names
        coefficients = self.coefficients(stack)

        def compute(which: Array) -> Array:
            return self.process.hazards(coefficients, request.cases.take(which), ends[which])

        values = _gather(request, compute, (len(coefficients), len(times), len(names)))
        axes = {
            "person": request.axes["person"],
            "start": None,
            "transition": np.array(names, dtype=object),
            "time": times,
        }
        enters, leaves = caveats.observed_window(self.process, request.cases)
        slack = 1e-9 * np.abs(leaves - enters)[:, None]
        share = np.mean((ends < enters[:, None] - slack) | (ends > leaves[:, None] + slack))
        notes = self._caveats(request, float(share), "these times")
        if clocks := [name for name in self.process.design.advancing if name != self.process.time]:
            notes.append(
                f"{listed(clocks)} has the given value at {times[0]:g}, the first of the times, "
                "and advances from there."
            )
        return self.present("hazard", stack, values.swapaxes(-1, -2), axes, {}, notes)

    def follow(self, quantity: Quantity, start: Any, end: Any, options: Options) -> Estimate:
        """Estimate a quantity from a start to an end, or for ever."""
        from_dim, state_dim = quantity.dims
        require_known(options, [] if from_dim else ["start_states", "history"])
        step, rule = read_rule(options)
        queries = [replace(query, step=step, rule=rule) for query in quantity.queries]
        request = read_request(self.process, start, end, options, self.study)
        stack = self.stack(options, request.start_states)
        coefficients, origins = self.coefficients(stack), queries[0].origins
        states = quantity.states or [state for query in queries for state in query.states]
        mixed = request.start_states is not None
        accurate: list[bool] = []
        if callable(request.start_states):  # each person's own, given their history
            request = replace(request, start_states=request.start_states(coefficients))

        def measure(rows: slice, ends: Array | None) -> Array:
            def compute(which: Array) -> Array:
                cases, own_ends = request.cases.take(which), None if ends is None else ends[which]
                found = [
                    self.process.follow(coefficients[rows], cases, q, own_ends) for q in queries
                ]
                accurate.extend(met for _, met in found)
                values = np.concatenate([values for values, _ in found], axis=-1)
                values = quantity.finish(values) if quantity.finish else values
                if not mixed:
                    return values
                shares = self._start_shares(request, stack, rows, which)[..., list(origins)]
                return _weighted_sum(shares[:, :, None, :, None], values, axis=3)

            legs = 1 if ends is None else ends.shape[1]
            return _gather(
                request, compute, (len(coefficients[rows]), legs, len(origins), len(states))
            )

        values = measure(slice(None), request.ends)
        notes = _describe_endless(quantity.name, values, stack)
        share, what = self._extrapolated(
            request, queries[0].measure, values[0], lambda ends: measure(slice(1), ends)[0]
        )
        most = " (at most)" * (len(request.cases) > 1 and request.shares is None)
        notes += self._caveats(request, float(share), what + most)
        if queries[0].measure != TIME and request.ends is not None:
            notes += caveats.describe_whole_steps(self.process, request.ends)
        if isinstance(formula := options.get("start_states"), str):
            notes += caveats.describe_constant_formula(self.process, formula)
        if not all(accurate):
            notes.append(
                "The numerical solution did not reach its tolerance: a hazard changes too "
                "abruptly. Write any jump in time with piecewise(), or give step=."
            )
            _warn(notes[-1], PredictionWarning)

        labels = pd.Index(self.process.graph.states).to_numpy()
        axes = request.axes | {
            from_dim or "_from": labels[list(origins)] if from_dim and not mixed else None,
            state_dim or "_state": labels[list(states)] if state_dim else None,
        }
        return self.present(quantity.name, stack, values, axes, request.coords, notes)

    def _extrapolated(
        self, request: Request, measure: str, point: Array, until: Callable[[Array], Array]
    ) -> tuple[float, str]:
        """Return the largest share of a result that lies outside the data's times, and of what."""
        enters, leaves = caveats.observed_window(self.process, request.cases)
        last = np.full(len(enters), np.inf) if request.ends is None else request.ends.max(axis=1)
        marks = np.clip(
            np.column_stack([0 * enters, enters, np.maximum(enters, leaves)]), 0, last[:, None]
        )
        if not (marks[:, 1] > 0).any() and not (marks[:, 2] < last).any():
            return 0.0, ""
        if measure == PROBABILITY:
            inside, whole, what = marks[:, 2] - marks[:, 1], last, "the period"
        else:
            at_start, entering, leaving = np.moveaxis(until(marks).sum(axis=(-1, -2)), 2, 0)
            inside, whole = leaving - entering, point.sum(axis=(-1, -2)).max(axis=2) - at_start
            what = "this time" if measure == TIME else "the total"
        return float(
            np.max(1 - np.divide(inside, whole, out=np.ones_like(whole), where=whole > 0))
        ), what

    def _start_shares(self, request: Request, stack: Stack, rows: slice, which: Array) -> Array:
        """Return the probability of starting in each state, as (draw, case, state)."""
        given = request.start_states
        if not isinstance(given, StateDistribution):
            assert isinstance(given, np.ndarray)
            return given[None, None] if given.ndim == 1 else given[rows][:, which]
        texts = [as_text(state) for state in self.process.graph.states]
        found = given._probabilities(stack.rows[1][rows], request.cases.periods[0].take(which))
        shares = np.zeros((*found.shape[:2], len(texts)))
        shares[..., [texts.index(as_text(state)) for state in given.states]] = found
        return shares

    def _caveats(self, request: Request, share: float, what: str) -> list[str]:
        extrapolation = caveats.describe_extrapolation(self.process, share, what)
        if share > caveats.MOSTLY_EXTRAPOLATED:
            _warn(extrapolation[0], PredictionWarning)
        return extrapolation + caveats.describe_covariates(self.process, request.cases)

    def present(
        self,
        name: str,
        stack: Stack,
        values: Array,
        axes: dict[str, Array | None],
        coords: dict[str, Any],
        notes: list[str],
        log_se: Array | None = None,
    ) -> Estimate:
        """Label a result for each row of a stack; an axis with no labels is dropped."""
        values = values[
            (slice(None), *(0 if labels is None else slice(None) for labels in axes.values()))
        ]
        shown = {dim: labels for dim, labels in axes.items() if labels is not None}
        point, draws = stack.split(values)
        serious = []
        if not self.converged:
            serious.append("The fit did not converge, so this result must not be used.")
        if stack.probes and len(draws) and np.isnan(draws[0])[~np.isnan(point)].any():
            serious.append(
                "The data put no bound on some parameters (see fit.weak). Results that depend on "
                "them have no interval."
            )
        for message in serious:
            _warn(message, PredictionWarning)
        labelled = xr.DataArray(point, shown | coords, list(shown))
        exact = None if log_se is None else labelled.copy(data=log_se)
        return Estimate(
            labelled,
            xr.DataArray(draws, shown | coords, ["draw", *shown]),
            name,
            serious + notes,
            Origin(stack.source, stack.linear, exact, self.process.time),
        )


def _weighted_sum(weights: Array, values: Array, axis: int) -> Array:
    """Sum along an axis, which is kept; what has no weight may be infinite."""
    return (weights * np.where(weights > 0, values, 0.0)).sum(axis=axis, keepdims=True)


def _gather(request: Request, compute: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Compute batches of people, averaging if asked; return (draw, person, start, …)."""
    per_person = len(request.cases) // request.n_people
    size = int(np.prod(shape)) * per_person
    kept = request.n_people if request.shares is None else 1
    if size * kept > MAX_PREDICTION_CELLS:
        raise PredictionError(
            f"This result would hold {size * kept:,} numbers with its draws; the limit is "
            f"{MAX_PREDICTION_CELLS:,}. Lower n_draws=, ask for fewer times or people, or use "
            "average=."
        )
    parts: list[Array] = []
    batch = max(_BATCH_CELLS // size, 1)
    for first in range(0, request.n_people, batch):
        stop = min(first + batch, request.n_people)
        values = compute(np.arange(first * per_person, stop * per_person))
        values = values.reshape(len(values), stop - first, per_person, *values.shape[2:])
        if request.shares is not None:
            shares = request.shares[first:stop].reshape(-1, *[1] * (values.ndim - 2))
            values = _weighted_sum(shares, values, axis=1) + (parts.pop() if parts else 0.0)
        parts.append(values)
    return np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]


def _describe_endless(name: str, values: Array, stack: Stack) -> list[str]:
    """Refuse an infinite estimate, and warn of infinite draws."""
    endless = np.isinf(values).reshape(len(values), -1).sum(axis=1) > 0
    draws = endless[1 + stack.probes :]
    share = f"{draws.mean():.1%} of the draws" if len(draws) else ""
    remedy = "Give until=, such as the highest plausible age."
    if endless[0]:
        raise PredictionError(
            f"Survival never dies out, so the {name} is infinite: a hazard falls away with time, "
            f"or there is no way out. That holds at the estimate{share and ' and in '}{share}. "
            f"{remedy}"
        )
    if not draws.any():
        return []
    message = (
        f"Survival never dies out in {share}, where the {name} is infinite, as is its standard "
        f"error. {remedy}"
    )
    _warn(message, PredictionWarning)
    return [message]

"""The one path from a request to an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import listed, require_choice
from msmbayes._types import Array
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.inference.result import Result
from msmbayes.latent.posterior import Histories
from msmbayes.prediction import caveats
from msmbayes.prediction.draws import Stack, padded
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.job import Job
from msmbayes.prediction.population import Population
from msmbayes.prediction.protocol import PROBABILITY, TIME, Process
from msmbayes.prediction.quantities import Quantity
from msmbayes.prediction.regression import Regression
from msmbayes.prediction.request import (
    Options,
    Request,
    Subjects,
    read_request,
    read_rule,
    read_times,
    require_known,
)
from msmbayes.prediction.spread import Origin


@dataclass(frozen=True)
class Predictor:
    """A process with an estimate of its parameters."""

    process: Process
    result: Result
    subjects: Subjects

    def stack(self, options: Options, start_states: Any = None) -> Stack:
        """Return the coordinates to compute at: the fit's, and those of a starting-state model."""
        parts = [self.result.uncertainty]
        if isinstance(start_states, Regression):
            parts.append(start_states.uncertainty)
        intervals = options.get("intervals", "simulation")
        return Stack(parts, options.get("n_draws"), options.get("random_seed"), intervals)

    def coefficients(self, stack: Stack) -> Array:
        """Return the coefficients of each row of a stack."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.result.coordinates.coefficients(stack.rows[0])

    def hazard(self, times: Any, since: Any, options: Options) -> Estimate:
        """Estimate the hazards: each person's own, or among those at risk since a start."""
        process, plain = self.process, since is None
        if plain and "start_states" in options:
            raise PredictionError("A hazard takes start_states= only along with at_risk_since=.")
        require_known(options, ["history", "step", "rule"])
        times = np.atleast_1d(read_times(times, "times"))
        if not plain:
            options = _with_start_states(process, since, options)
        start = times[0] if plain else since
        request = read_request(process, start, times, options, self.subjects, True)
        assert request.ends is not None
        job, ends, names = self._job(request, options), request.ends, process.graph.names
        values = job.own_hazards() if plain else job.hazards_at_risk()
        transitions = np.array(names, dtype=object)
        axes = {
            "person": request.axes["person"],
            "start": None,
            "transition": transitions,
            "time": times,
        }
        enters, leaves = caveats.observed_window(process, request.cases)
        slack = 1e-9 * np.abs(leaves - enters)[:, None]
        share = np.mean((ends < enters[:, None] - slack) | (ends > leaves[:, None] + slack))
        job.conclude(float(share), "these times")
        if plain and (clocks := [n for n in process.design.advancing if n != process.time]):
            job.notes.append(
                f"{listed(clocks)} has the given value at {times[0]:g}, the first of the times, "
                "and advances from there."
            )
        values = values.swapaxes(-1, -2)
        return self.present("hazard", job.stack, values, axes, {}, job.notes, origin=job.origin)

    def follow(self, quantity: Quantity, start: Any, end: Any, options: Options) -> Estimate:
        """Estimate a quantity from a start to an end, or for ever."""
        from_dim, state_dim = quantity.dims
        require_known(options, [] if from_dim else ["start_states", "history"])
        step, rule = read_rule(options)
        queries = [replace(query, step=step, rule=rule) for query in quantity.queries]
        quantity, query = replace(quantity, queries=queries), queries[0]
        request = read_request(
            self.process, start, end, options, self.subjects, more=quantity.variables
        )
        job, mixed = self._job(request, options), request.start_states is not None
        values = job.measure(quantity, request.ends)
        job.check_endless(quantity.name, values)
        share, what = self._extrapolated(
            request, query.measure, values[0], lambda ends: job.measure(quantity, ends, True)[0]
        )
        most = " (at most)" * (len(request.cases) > 1 and request.shares is None)
        job.conclude(float(share), what + most)
        job.notes += quantity.notes(self.process, request.cases, request.ends)
        if query.measure != TIME and request.ends is not None:
            job.notes += caveats.describe_whole_steps(self.process, request.ends)
        if request.shares is not None:
            job.notes.append(quantity.mean.format("alive" if mixed else "in the starting state"))

        labels = pd.Index(self.process.graph.states).to_numpy()
        origins = labels[list(query.origins)] if from_dim and not mixed else None
        places = np.array(quantity.states or query.states)
        states = places if state_dim == "level" else labels[places] if state_dim else None
        axes = request.axes | {from_dim or "_from": origins, state_dim or "_state": states}
        single = end is not None and not isinstance(end, str) and not np.ndim(end)
        origin = replace(job.origin, end=float(end) if single else None)
        return self.present(
            quantity.name, job.stack, values, axes, request.coords, job.notes, origin=origin
        )

    def _effects(self, stack: Stack) -> Array:
        """Return (row, effect). Under the delta method there are the further rows of a stack."""
        effects = self.result.effects
        assert effects is not None
        if (stack.count + len(stack.rows[0])) * len(effects.point) > 2 * MAX_PREDICTION_CELLS:
            raise PredictionError(
                f"{stack.count:,} draws of {len(effects.point):,} group effects are too many to "
                "hold. Lower n_draws=."
            )
        remainders = self.result.remainders(stack.count, stack.seed)
        remainders = stack.beside(np.vstack([0 * effects.point, remainders]))
        return padded(effects.given(self.coefficients(stack)), len(remainders)) + remainders

    def group_effects(self, term: str | None, options: Options) -> Estimate:
        """Estimate the effects of one term, or of all."""
        if (latent := self.subjects.latent) is None or not latent.terms:
            raise PredictionError("The model has no re() terms.")
        if term is not None:
            require_choice("term", term, latent.terms, PredictionError)
        terms = range(len(latent.terms)) if term is None else [latent.terms.index(term)]
        places, stack = [latent.layout.of_term(j) for j in terms], self.stack(options)
        coords = {}
        if len(owners := {latent.owners[j] for j in terms}) == 1:
            labels = latent.groupings[owners.pop()].labels
        else:
            places = [np.concatenate(places)]
            labels = np.array(latent.effect_names, dtype=object)[places[0]]
            coords["term"] = "group", np.array(latent.terms)[latent.layout.terms[places[0]]]
        names = np.array(latent.terms, dtype=object) if len(places) > 1 else None
        values = self._effects(stack)[:, np.array(places)]
        axes = {"term": names, "group": labels}
        return self.present("group effect", stack, values, axes, coords, [])

    def _population(self, request: Request, stack: Stack) -> tuple[Population | None, list[str]]:
        """Return the people behind a request, if they differ unseen, and any note on them."""
        if (latent := self.subjects.latent) is None:
            return None, []
        coefficients, effects, notes = self.coefficients(stack), None, []
        known = [grouping.within(request.cases.periods[0]) for grouping in latent.groupings]
        if any(known):
            effects = self._effects(stack)
            coefficients = padded(coefficients, len(effects))
        if (found := self.result.effects) is not None and not all(known):
            coefficients = self.result.marginal(coefficients)
            effects = effects if effects is None else effects + found.effect_shifts
            notes = caveats.describe_shift(self.process, found.shift)
        histories = request.start_states if isinstance(request.start_states, Histories) else None
        clocks = self.process.time, *self.subjects.declaration.clocks
        given = request.cases, coefficients, request.entered, effects, histories
        return Population(request.process, latent, clocks, *given), notes

    def _job(self, request: Request, options: Options) -> Job:
        stack = self.stack(options, request.start_states)
        population, notes = self._population(request, stack)
        coefficients = population.coefficients if population else self.coefficients(stack)
        job = Job(request.process, request, stack, coefficients, population)
        job.notes += notes
        if isinstance(formula := options.get("start_states"), str):
            job.notes += caveats.describe_constant_formula(self.process, formula)
        return job

    def _extrapolated(
        self, request: Request, measure: str, point: Array, until: Callable[[Array], Array]
    ) -> tuple[float, str]:
        """Return the largest share of a result that lies outside the data's times, and of what."""
        enters, leaves = caveats.observed_window(self.process, request.cases)
        last = np.full(len(enters), np.inf) if request.ends is None else request.ends.max(axis=1)
        marks = np.column_stack([0 * enters, enters, np.maximum(enters, leaves)])
        marks = np.clip(marks, 0, last[:, None])
        if not (marks[:, 1] > 0).any() and not (marks[:, 2] < last).any():
            return 0.0, ""
        if measure == PROBABILITY:
            inside, whole, what = marks[:, 2] - marks[:, 1], last, "the period"
        else:
            at_start, entering, leaving = np.moveaxis(until(marks).sum(axis=(-1, -2)), 2, 0)
            inside, whole = leaving - entering, point.sum(axis=(-1, -2)).max(axis=2) - at_start
            what = "this time" if measure == TIME else "the total"
        shares = np.divide(inside, whole, out=np.ones_like(whole), where=whole > 0)
        return float(np.max(1 - shares)), what

    def present(
        self,
        name: str,
        stack: Stack,
        values: Array,
        axes: dict[str, Array | None],
        coords: dict[str, Any],
        notes: list[str],
        log_se: Array | None = None,
        origin: Origin | None = None,
    ) -> Estimate:
        """Label a result for each row of a stack; an axis with no labels is dropped."""
        point, draws = stack.labelled(values, axes, coords)
        serious = []
        if not self.result.converged:
            serious.append("The fit did not converge, so this result must not be used.")
        if stack.probes and len(draws) and (draws[0].isnull() & point.notnull()).any():
            serious.append(
                "The data put no bound on some parameters (see fit.weak). Results that depend on "
                "them have no interval."
            )
        for message in serious:
            _warn(message, PredictionWarning)
        exact = None if log_se is None else point.copy(data=log_se)
        origin = replace(origin or Origin.of(stack), log_se=exact, time=self.process.time)
        return Estimate(point, draws, name, serious + notes, origin)


def _with_start_states(process: Process, since: Any, options: Options) -> Options:
    """Check ``at_risk_since``, and supply the starting state if there can be only one."""
    if not isinstance(since, str) and read_times(since, "at_risk_since").ndim:
        raise PredictionError("at_risk_since must be one time, or name a column of covariates.")
    if options.get("start_states") is not None:
        return options
    first, *others = process.graph.transient
    if others:
        raise PredictionError(
            "Who is at risk depends on the state at at_risk_since. Give start_states=, such as "
            f"{{{listed([first])}: 1}}."
        )
    return {**options, "start_states": {first: 1}}

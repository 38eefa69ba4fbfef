"""The one path from a request to an `Estimate`."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import listed, require_choice
from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.inference.result import Result
from msmbayes.latent.posterior import Histories
from msmbayes.prediction import caveats, median, quantities
from msmbayes.prediction.draws import Stack, padded
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.job import Job
from msmbayes.prediction.panels import over_panel
from msmbayes.prediction.population import Population
from msmbayes.prediction.protocol import ELAPSED, PROBABILITY, TIME, Cases, Process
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
from msmbayes.prediction.scaling import Scale
from msmbayes.prediction.spread import Origin
from msmbayes.prediction.starting import among_survivors, from_earlier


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
        if isinstance(options.get("covariates"), Panel):
            return over_panel(self, "hazard", (times, since), options, plain)
        for name in ("start_states", "prevalence_from") if plain else ():
            if name in options:
                raise PredictionError(f"A hazard takes {name}= only along with at_risk_since=.")
        require_known(options, ["history", "step", "rule"])
        times = np.atleast_1d(read_times(times, "times"))
        if not plain:
            options = _with_start_states(process, since, options)
        start = times[0] if plain else since
        request = read_request(process, start, times, options, self.subjects, True)
        assert request.ends is not None
        stack, ends, names = (
            self.stack(options, request.start_states),
            request.ends,
            process.graph.names,
        )
        job = self._job(request, stack, options, times[0] - times.min() if plain else 0.0)
        values = job.own_hazards() if plain else job.hazards_at_risk()
        transitions = np.array(names, dtype=object)
        axes = {
            "person": request.axes["person"],
            **request.grid.axes,
            "start": None,
            "transition": transitions,
            "time": times,
        }
        enters, leaves = self.observed_window(request.cases)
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
        if isinstance(options.get("covariates"), Panel):
            return over_panel(self, "follow", (quantity, start, end), options)
        from_dim, state_dim = quantity.dims
        require_known(options, [] if from_dim else ["start_states", "prevalence_from", "history"])
        step, rule = read_rule(options)
        queries = [replace(query, step=step, rule=rule) for query in quantity.queries]
        quantity = replace(quantity, queries=queries)
        request = read_request(
            self.process, start, end, options, self.subjects, more=quantity.variables
        )
        stack, mixed = self.stack(options, request.start_states), request.start_states is not None
        quantity = quantity.prepared(request, stack)
        job, query = self._job(request, stack, options), quantity.queries[0]
        values = job.measure(quantity, request.ends)
        job.check_endless(quantity.name, values, "Give an end." if quantity.exposure else "")

        def until(ends: Array | None) -> Array:
            if ends is request.ends and not quantity.exposure:
                return values[0]
            return job.measure(quantity.exposure or quantity, ends, True)[0]

        share, what = self._extrapolated(request, query.measure, until)
        most = " (at most)" * (len(request.cases) > 1 and request.shares is None)
        job.conclude(float(share), what + most)
        job.notes += quantity.notes(self.process, request.cases, request.ends)
        if query.measure != TIME and request.ends is not None:
            job.notes += caveats.describe_whole_steps(self.process, request.ends)
        if request.shares is not None:
            note = quantity.mean.format("alive" if mixed else "in the starting state")
            job.notes.append(note.replace("plain", request.kind_of_mean))

        labels = pd.Index(self.process.graph.states).to_numpy()
        origins = labels[list(query.origins)] if from_dim and not mixed else None
        states = quantity.labels(self.process.graph) if state_dim else None
        axes = request.axes | {from_dim or "_from": origins, state_dim or "_state": states}
        single = end is not None and not isinstance(end, str) and not np.ndim(end)
        origin = replace(job.origin, end=float(end) if single else None)
        return self.present(
            quantity.name, job.stack, values, axes, request.coords, job.notes, origin=origin
        )

    def survival_quantile(self, start: Any, shares: Any, options: Options) -> Estimate:
        """Estimate how long after a start some shares of people have died."""
        if isinstance(options.get("covariates"), Panel):
            return over_panel(self, "survival_quantile", (start, shares), options, False)
        require_known(options, ["step", "rule"])
        process, graph, dead = self.process, self.process.graph, read_times(shares, "quantile")
        if not ((dead > 0) & (dead < 1)).all():
            raise PredictionError("quantile must lie between 0 and 1, such as 0.5 for the median.")
        if graph.living.all():
            raise PredictionError("The model has no absorbing state, so nobody dies.")
        request = read_request(process, start, None, options, self.subjects)
        job = self._job(request, self.stack(options, request.start_states), options)
        people = request.n_people if request.shares is None else 1
        count, span = len(request.cases) // request.n_people * people, process.design.variables
        curves = median.in_whole_steps(job.survival, process.step) if process.step else job.survival
        whole = span[process.time].high - span[process.time].low
        values = median.crossing_times(curves, count, whole, 1 - np.atleast_1d(dead))
        job.check_endless("quantile of survival", values, "Ask for a lower quantile.")
        last = np.resize(values[0].max(axis=(1, 2)), (len(request.cases), 1))
        share, what = self._extrapolated(replace(request, ends=last))
        job.conclude(share, what + " (at most)" * (values[0].size > 1))
        if process.step:
            job.notes.append("Survival is taken to fall in a straight line through each step.")
        if request.shares is not None:
            job.notes.append("This is the quantile of the people's mean curve of survival.")
        origins = pd.Index(graph.transient).to_numpy() if request.start_states is None else None
        axes = request.axes | {"from_state": origins, "quantile": dead if dead.ndim else None}
        name = f"{dead:g} quantile of" if not dead.ndim else "quantile of"
        name = f"{name} survival time".replace("0.5 quantile of", "median")
        return self.present(name, job.stack, values, axes, {}, job.notes, origin=job.origin)

    def observed_window(self, cases: Cases) -> tuple[Array, Array]:
        """Return when, counted from its start, each case enters and leaves the data's range."""
        return caveats.observed_window(self.process, cases)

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

    def _population(
        self, request: Request, stack: Stack, process: Process, coefficients: Array
    ) -> tuple[Population | None, list[str]]:
        """Return the people behind a request, if they differ unseen, and any note on them."""
        if (latent := self.subjects.latent) is None:
            return None, []
        effects, notes = None, []
        known = [grouping.within(request.cases.periods[0]) for grouping in latent.groupings]
        if any(known):
            effects = self._effects(stack)
            coefficients = padded(coefficients, len(effects))
        if (found := self.result.effects) is not None and not all(known):
            coefficients = self.result.marginal(coefficients)
            effects = effects if effects is None else effects + found.effect_shifts
            notes = caveats.describe_shift(self.process, found.shift)
        histories = request.start_states if isinstance(request.start_states, Histories) else None
        given = request.cases, coefficients, request.entered, effects, histories
        return Population(process, latent, self._clocks, *given), notes

    @property
    def _clocks(self) -> list[str]:
        return [self.process.time, *self.subjects.declaration.clocks, ELAPSED]

    def _job(self, request: Request, stack: Stack, options: Options, elapsed: float = 0.0) -> Job:
        given, since, graph = (
            options.get("scale"),
            options.get("prevalence_from"),
            self.process.graph,
        )
        scale = Scale({} if given is None else given, self.process, stack)
        notes = scale.notes
        if since is not None:
            past, request = from_earlier(request, since, self._clocks)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PredictionWarning)  # the main job gives them
                before = self._job(past, stack, {})
            found = before.measure(quantities.state_occupancy(graph), past.ends)
            found = found.reshape(len(found), len(past.cases), -1)
            request = replace(request, start_states=among_survivors(found, graph))
            before.notes.clear()
            before.conclude(0.0, "")
            share = self._extrapolated(past)[0]
            notes += before.notes + caveats.describe_prevalence(self.process, since, share)
        if given is not None:
            request = replace(request, cases=request.cases.assign(**{ELAPSED: elapsed}))
        coefficients = padded(self.coefficients(stack), stack.length)
        process = scale.applied(request.process, coefficients.shape[1])
        population, more = self._population(request, stack, process, coefficients)
        coefficients = population.coefficients if population else coefficients
        job = Job(process, request, stack, coefficients, population)
        job.notes += notes + more
        if isinstance(formula := options.get("start_states"), str):
            job.notes += caveats.describe_constant_formula(self.process, formula)
        return job

    def _extrapolated(
        self, request: Request, measure: str = PROBABILITY, until: Any = None
    ) -> tuple[float, str]:
        """Return the largest share of a result that lies outside the data's times, and of what."""
        enters, leaves = self.observed_window(request.cases)
        last = np.full(len(enters), np.inf) if request.ends is None else request.ends.max(axis=1)
        marks = np.column_stack([0 * enters, enters, np.maximum(enters, leaves)])
        marks = np.clip(marks, 0, last[:, None])
        if not (marks[:, 1] > 0).any() and not (marks[:, 2] < last).any():
            return 0.0, ""
        if measure == PROBABILITY:
            inside, whole, what = marks[:, 2] - marks[:, 1], last, "the period"
        else:
            at_start, entering, leaving = np.moveaxis(until(marks).sum(axis=(-1, -2)), 2, 0)
            inside = leaving - entering
            whole = until(request.ends).sum(axis=(-1, -2)).max(axis=2) - at_start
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
        shape = (1 if labels is None else len(labels) for labels in axes.values())
        point, draws = stack.labelled(values.reshape(len(values), *shape), axes, coords)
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
        exact = None if log_se is None else point.copy(data=log_se.reshape(point.shape))
        origin = replace(origin or Origin.of(stack), log_se=exact, time=self.process.time)
        return Estimate(point, draws, name, serious + notes, origin)


def _with_start_states(process: Process, since: Any, options: Options) -> Options:
    """Check ``at_risk_since``, and supply the starting state if there can be only one."""
    if not isinstance(since, str) and read_times(since, "at_risk_since").ndim:
        raise PredictionError("at_risk_since must be one time, or name a column of covariates.")
    if options.get("start_states") is not None or options.get("prevalence_from") is not None:
        return options
    first, *others = process.graph.transient
    if others:
        raise PredictionError(
            "Who is at risk depends on the state at at_risk_since. Give start_states=, such as "
            f"{{{listed([first])}: 1}}."
        )
    return {**options, "start_states": {first: 1}}

"""One prediction's computation, and what has to be said about it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.latent.posterior import Histories
from msmbayes.prediction import caveats, quantities
from msmbayes.prediction.batches import gather
from msmbayes.prediction.draws import Stack, padded
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.population import Measure, Population
from msmbayes.prediction.protocol import Cases, Process, clocks_of
from msmbayes.prediction.regression import Regression
from msmbayes.prediction.request import Request
from msmbayes.prediction.spread import Origin
from msmbayes.prediction.starting import estimated_shares


class Job:
    """A request at each row of a stack. Making one gives the warnings that need no work.

    Its process is the request's, but for any ``scale=``.
    """

    def __init__(
        self,
        process: Process,
        request: Request,
        stack: Stack,
        coefficients: Array,
        population: Population | None = None,
    ) -> None:
        self._population, self._scaled, process = population, process, request.process
        self._process, self._coefficients, self._accurate = process, coefficients, True
        self.stack, self.origin = stack, Origin.of(stack, grid=tuple(request.grid.values))
        design, cases, given = process.design, request.cases, request.start_states
        own = given.variables if isinstance(given, Regression) else {}
        clocks = {process.time, *clocks_of(process)}
        own = (
            own | (population.latent.membership_variables if population else {}) | design.variables
        )
        variables = {n: v for n, v in own.items() if n not in clocks and n in cases.periods[0]}
        self.notes, self._far = caveats.check_range(variables, cases.periods)
        self.notes += caveats.describe_held(process, cases)
        self.notes += population.describe() if population else []
        if isinstance(given, Regression):
            self.notes += given.warnings + caveats.check_prevalence(process, cases, given.states)
        elif isinstance(given, Estimate):
            shares, notes = estimated_shares(given, process, request)
            if stack.count:
                counts = stack.count, len(shares) - 1
                self.origin, note = self.origin.joined(origin_of(given), counts)
                notes += note
            self.notes += notes
            request = replace(request, start_states=stack.beside(shares[: 1 + stack.count]))
        elif population and isinstance(given, Histories):
            request = replace(request, start_states=population.start_states)
        elif callable(given):  # each person's own, given their history
            request = replace(request, start_states=given(coefficients))
        self._request = request

    def own_hazards(self) -> Array:
        """Return (row, person, start, time, transition), where an average is a plain one."""
        process, request, ends = self._process, self._request, self._request.ends
        assert ends is not None
        if (
            process.reads_duration
            and (request.cases.periods[0]["duration"] + ends.min(1) < 0).any()
        ):
            raise PredictionError(
                "Some times lie before onset, as duration holds at the first of them. Put the "
                "earliest first."
            )
        if request.shares is not None:
            self.notes.append(
                f"This is the {request.kind_of_mean} mean of the people's hazards, as if all were "
                "at risk at each time. For the mean among those still at risk, give at_risk_since=."
            )

        def compute(coefficients: Array, cases: Cases, which: Array) -> Array:
            return self._scaled.hazards(coefficients, cases, ends[which])

        shape = len(self._coefficients), ends.shape[1], len(process.graph.edges)
        measure = Measure(compute, process.graph.edges[:, 0].tolist(), ends, shape[1] * shape[2])
        return gather(request, self._computer(measure, slice(None)), shape)

    def _computer(self, measure: Measure, rows: slice) -> Callable[[Array], Array]:
        """Return what computes a measure for some cases, over any latent values."""
        coefficients, cases = self._coefficients[rows], self._request.cases
        if (population := self._population) is None:
            return lambda which: measure.compute(coefficients, cases.take(which), which)
        return lambda which: population.mean(measure, rows, which)

    def hazards_at_risk(self) -> Array:
        """Return the same, with each person counted by their chance of being at risk."""
        parts = self.measure(quantities.at_risk(self._process.graph), self._request.ends)
        flows, shares = np.split(parts[..., 0, :], 2, axis=-1)
        self.notes.append(
            "This is the hazard among those still at risk: a person counts by their chance of "
            "being in the state that the transition leaves."
            + " It is blank where nobody is."
            * (not shares[0].all())
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            return flows / shares

    def measure(
        self, quantity: quantities.Quantity, ends: Array | None, point: bool = False
    ) -> Array:
        """Return (row, person, start, end, origin, state), for every row or the estimate's."""
        request, rows, query = self._request, slice(1 if point else None), quantity.queries[0]
        if self._population is not None:
            queries = [replace(own, patience=self._population.patience) for own in quantity.queries]
            quantity = replace(quantity, queries=queries)
        given, legs = request.start_states, 1 if ends is None else ends.shape[1]
        shape = legs, len(query.origins), len(quantity.states or query.states)

        def measure(coefficients: Array, cases: Cases, which: Array) -> Array:
            own, shown = None if ends is None else ends[which], request.progressbar
            values, met = quantity.measure(self._scaled, coefficients, cases, own, shown)
            self._accurate &= met
            return values

        measured = self._computer(Measure(measure, query.origins, None, int(np.prod(shape))), rows)

        def compute(which: Array) -> Array:
            values = quantity.finish(measured(which)) if quantity.finish else measured(which)
            if request.start_states is None:
                return values
            shares = self._start_shares(rows, which)
            if len(shares) not in (1, len(values)):
                shares, values = padded(shares, len(values)), padded(values, len(shares))
            total = np.zeros_like(values[:, :, :, :1])
            for place, origin in enumerate(query.origins):  # what has no weight may be infinite
                weights = shares[:, :, origin, None, None]
                total[:, :, :, 0] += weights * np.where(weights != 0, values[:, :, :, place], 0.0)
            return total

        count = len(given[rows]) if isinstance(given, np.ndarray) and given.ndim == 3 else 0
        return gather(request, compute, (max(count, len(self._coefficients[rows])), *shape))

    def survival(self, times: Array, point: bool) -> Array:
        """Return (row, curve's place, time, origin), at times for each person's or mean's start."""
        request, quantity = self._request, quantities.survival(self._process.graph)
        ends = np.tile(times, (len(request.cases) // len(times), 1))
        self._request = replace(request, ends=ends)
        found = self.measure(quantity, ends, point)
        return found.reshape(len(found), *times.shape, -1)

    def _start_shares(self, rows: slice, which: Array) -> Array:
        """Return the probability of starting in each state, as (row, case, state)."""
        given, people = self._request.start_states, self._request.cases.periods[0]
        if isinstance(given, np.ndarray):
            return given[None, None] if given.ndim == 1 else given[rows, which % given.shape[1]]
        assert isinstance(given, Regression)
        texts = self._process.graph.texts
        found = given.probabilities(self.stack.rows[1][rows], people.take(which))
        shares = np.zeros((*found.shape[:2], len(texts)))
        shares[..., [texts.index(as_text(state)) for state in given.states]] = found
        return shares

    def _remedy(self, usual: str) -> str:
        far = f"The likely cause is the value of {listed(self._far)}, far outside the data."
        return far if self._far else usual

    def _alarm(self, note: str) -> None:
        self.notes.append(note)
        _warn(note, PredictionWarning)

    def check_endless(self, name: str, values: Array, remedy: str = "") -> None:
        """Refuse an infinite estimate, and warn of infinite draws."""
        endless = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
        draws = endless[1 + self.stack.probes :]
        share = f"{draws.mean():.1%} of the draws" if len(draws) else ""
        remedy = self._remedy(remedy or "Give until=, such as the highest plausible age.")
        if endless[0]:
            raise PredictionError(
                f"Survival never dies out, so the {name} is infinite: a hazard falls away with "
                "time, or there is no way out. That holds at the estimate"
                f"{share and ' and in '}{share}. {remedy}"
            )
        if draws.any():
            self._alarm(
                f"Survival never dies out in {share}, where the {name} is infinite, as is its "
                f"standard error. {remedy}"
            )

    def conclude(self, share: float, what: str) -> None:
        """Say that this share of the result lies outside the data's times, and if it is rough."""
        extrapolation = caveats.describe_extrapolation(self._process, share, what)
        if self._far:  # which comes first, as the likely cause of this too
            self.notes += extrapolation
        else:
            self.notes[:0] = extrapolation
            if share > caveats.MOSTLY_EXTRAPOLATED:
                _warn(extrapolation[0], PredictionWarning)
        if self._population and self._population.error > 1e-3:
            self._alarm(
                "The mean over the latent values did not settle: more nodes move it by "
                f"{self._population.error:.1%}. Their SDs are very large, or it rests on a few "
                "people who hardly ever move. Give until=, or give their values in covariates."
            )
        if not self._accurate:
            remedy = self._remedy("Write any jump in time with piecewise(), or give step=.")
            self._alarm(
                "The numerical solution did not reach its tolerance: a hazard changes too "
                f"abruptly. {remedy}"
            )

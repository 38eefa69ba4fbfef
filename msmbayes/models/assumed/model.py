"""A model from published rates and ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import is_number, listed, quoted, require_count
from msmbayes._types import Array, Seed
from msmbayes.data.labels import StateCodes
from msmbayes.data.panel import Panel
from msmbayes.data.spelling import as_list, as_text
from msmbayes.errors import ModelError, PredictionError
from msmbayes.inference.uncertainty import Uncertainty, read_seed
from msmbayes.models.assumed import scaffold
from msmbayes.models.assumed.inputs import Inputs, read_at
from msmbayes.prediction.draws import Stack
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.predictor import Predictor
from msmbayes.prediction.protocol import DURATION, ELAPSED, Cases, Spells
from msmbayes.prediction.request import Options, read_request, read_times
from msmbayes.prediction.scaling import Scale
from msmbayes.prediction.schedule import last_before
from msmbayes.prediction.uncertain import describe_shared, drawn
from msmbayes.results.predictions import Predictions
from msmbayes.specs.spec import Spec
from msmbayes.summary import Summary, excerpt
from msmbayes.terms.graph import Graph, parse_key

_MAX_ROWS = 100_000_000


@dataclass(frozen=True)
class _Nobody:
    """Implements `prediction.request.Subjects`, of whom there are none."""

    declaration: Any
    latent: None = None

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise PredictionError(
            "This model has no data, so it takes no history= and no formula in start_states=. Give "
            "start_states= as probabilities, or use prevalence_from=."
        )

    start_distribution = history = _refuse


@dataclass(frozen=True)
class _Assumed(Predictor):
    """Its coefficients are drawn as any outside numbers are."""

    inputs: Inputs
    weights: Array  # (term, coefficient)

    def values(self, stack: Stack) -> list[Array]:
        return [drawn(term.amount, stack, term.name, True) for term in self.inputs.terms]

    def coefficients(self, stack: Stack) -> Array:
        pairs = zip(self.inputs.terms, self.values(stack), strict=True)
        return (
            np.transpose([term.link(np.maximum(own, 1e-150)) for term, own in pairs]) @ self.weights
        )

    def observed_window(self, cases: Cases) -> tuple[Array, Array]:
        time, earliest = self.process.time, self.inputs.earliest
        if (first := cases.periods[0][time].min()) < earliest:
            raise PredictionError(
                f"The rates are given from {time} {earliest:g}, but this starts at {first:g}. Add "
                "an earlier step."
            )
        return np.full(len(cases), -1e300), np.full(len(cases), np.inf)


class AssumedModel(Predictions):
    """A model with no data, from rates and hazard ratios in the literature.

    It makes every prediction that a `Fit` does, with the same keywords. Each input is a number, a
    distribution (see `Uncertain`), or an `Estimate` from a fit.

    Parameters
    ----------
    rates : mapping
        From keys such as ``"well->ill"`` to hazards: events for each unit of time at risk, and not
        probabilities. `Varying` gives steps by ``"time"``, as in a life table, or ``"duration"``.
    ratios : mapping, optional
        From keys to each covariate's hazard ratio: ``{"well->ill": {"smoker": 1.8}}`` for one unit,
        or ``{"sex": {"f": 1, "m": 1.4}}`` by level. A ratio for the time, a clock or ``"duration"``
        makes the hazard Gompertz.
    shapes : mapping, optional
        From keys to Weibull shapes k. The cumulative hazard is then rate × durationᵏ.
    time : str
        The name of the time scale.
    at : mapping, optional
        The values of covariates at which the rates hold, as in ``{"age": 65}``; otherwise zero.
    clocks : list of str, optional
        Covariates that advance with time.

    Attributes
    ----------
    states : tuple
        In the order in which ``rates`` names them.
    transitions : list of str
    """

    def __init__(
        self,
        rates: Mapping[Any, Any],
        *,
        ratios: Mapping[Any, Mapping[str, Any]] | None = None,
        shapes: Mapping[Any, Any] | None = None,
        time: str = "time",
        at: Mapping[str, float] | None = None,
        clocks: Sequence[str] | str | None = None,
    ) -> None:
        if not isinstance(rates, Mapping) or not rates:
            raise ModelError("rates must map transitions to hazards, as in {'well->dead': 0.02}.")
        clocks = [] if clocks is None else as_list(clocks)
        for name in time, *clocks:
            if not isinstance(name, str) or name in ("", "id", "state", DURATION) or "`" in name:
                raise ModelError(f"{quoted(name)} cannot name the time or a clock. Try 'age'.")
        moves = [move for key in rates for move in parse_key(key)]
        texts = dict.fromkeys(text for move in moves for text in move)
        numbered = all(text.isdecimal() and as_text(int(text)) == text for text in texts)
        states = tuple(sorted(map(int, texts)) if numbered else texts)
        graph = Graph.from_moves(moves, StateCodes(states, True, {}, (), True))
        inputs = Inputs(graph, time, clocks, read_at(at))
        try:
            inputs.read_rates(rates)
            inputs.read_shapes({} if shapes is None else shapes)
            inputs.read_ratios({} if ratios is None else ratios)
            for term in inputs.terms:  # so that a slip is refused now
                if not isinstance(term.amount, Estimate):
                    drawn(
                        term.amount, Stack([_certain()], None, None, "simulation"), term.name, True
                    )
                if term.amount == 0 and term.kind != "rate":
                    raise ModelError(f"{term.name} must be above zero.")
        except PredictionError as error:
            raise ModelError(str(error)) from error
        self._spec: Spec
        self._spec, weights = scaffold.build(inputs)
        result = cast(Any, SimpleNamespace(uncertainty=_certain(), converged=True))
        given = self._spec.process, result, _Nobody(self._spec.schema.declaration)
        self._assumed = _Assumed(*given, inputs, weights)
        super().__init__(self._assumed)
        self.states, self.transitions = graph.states, list(graph.names)

    def inputs(self, *, n_draws: int | None = None, random_seed: Seed = None) -> Estimate:
        """Return the rates, ratios and shapes, with the draws that predictions use.

        Parameters
        ----------
        n_draws, random_seed : int, optional
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimension ``parameter``.
        """
        own, terms = self._assumed, self._assumed.inputs.terms
        stack = own.stack({"n_draws": n_draws, "random_seed": random_seed})
        values = dict(zip((term.name for term in terms), own.values(stack), strict=True))
        axes: dict[str, Array | None] = {"parameter": np.array(list(values), dtype=object)}
        notes = describe_shared({term.name: term.amount for term in terms})
        return own.present("input", stack, np.transpose([*values.values()]), axes, {}, notes)

    def summary(self, level: float = 0.95) -> Summary:
        """Describe the model and its inputs.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        Summary
        """
        own = self._assumed.inputs
        counts = [len(t.amount.draws) for t in own.terms if isinstance(t.amount, Estimate)]
        inputs = self.inputs(n_draws=counts[0] if counts else None)
        limits = dict(zip(("lower", "upper"), inputs.interval(level), strict=True))
        table = xr.Dataset({"estimate": inputs.point, **limits}).to_dataframe()
        facts = {"States": listed(self.states, 30), "Time": quoted(own.time)}
        facts |= {f"Rates hold at {name}": f"{value:g}" for name, value in own.at.items()}
        tables = excerpt(f"Inputs, with {100 * level:g}% intervals", table, "inputs()")
        return Summary(f"{self._spec.title}, with no data", facts, tables, notes=inputs.notes)

    def simulate(
        self,
        people: int | pd.DataFrame,
        start: float | str,
        follow_up: float,
        *,
        visits: Sequence[float] | None = None,
        covariates: Mapping[str, Any] | None = None,
        start_states: Mapping[Any, float] | None = None,
        duration: float | None = None,
        scale: Mapping[Any, Any] | None = None,
        uncertainty: bool = False,
        random_seed: Seed = None,
    ) -> Panel:
        """Simulate a study.

        Parameters
        ----------
        people : int or pandas.DataFrame
            How many, or a row of covariates for each.
        start : float or str
            The time of entry, or a column of it.
        follow_up : float
            How long after entry to go on.
        visits : list of float, optional
            The times since entry at which people are seen; only deaths are then dated. By default
            every move is.
        covariates : mapping, optional
            Values that everyone has.
        start_states, duration, scale
            As for a prediction. By default everyone has just entered the first state.
        uncertainty : bool
            Whether to use one random draw of the inputs in place of their estimates.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        Panel
            With the columns ``id``, ``state``, the time and the covariates.
        """
        own, graph, rng = self._assumed, self._graph, np.random.default_rng(random_seed)
        if not isinstance(people, pd.DataFrame):
            require_count("people", people, 1, PredictionError)
        if not (is_number(follow_up) and follow_up > 0) or np.ndim(start):
            raise PredictionError("simulate takes one start, and a positive follow_up.")
        seen = np.union1d([0, follow_up], [] if visits is None else read_times(visits, "visits"))
        if seen[0] < 0 or seen[-1] > follow_up:
            raise PredictionError("visits are times since entry, from 0 to follow_up.")
        many = isinstance(people, pd.DataFrame)
        if (count := len(cast(Any, people)) if many else cast(int, people)) * len(seen) > _MAX_ROWS:
            raise PredictionError(f"That would be more than {_MAX_ROWS:,} rows. Simulate fewer.")
        given: Any = cast(Any, people).assign(**covariates or {}) if many else covariates
        if start_states is None and own.process.reads_duration and duration is None:
            duration = None if many and DURATION in given else 0.0
        first = {graph.states[graph.initial]: 1} if start_states is None else start_states
        options: Options = {"covariates": given, "start_states": first, "duration": duration}
        request = read_request(own.process, start, None, options, own.subjects)
        own.observed_window(request.cases)
        frame = request.cases.periods[0].take(np.arange(count) % len(request.cases))
        if not isinstance(request.start_states, np.ndarray):
            raise PredictionError("simulate takes start_states= as probabilities.")
        if DURATION in frame and frame[DURATION].isna().any():
            raise PredictionError("Give duration=, the time already spent in the starting state.")

        stack = own.stack({"n_draws": int(uncertainty), "random_seed": read_seed(rng)})
        coefficients = own.coefficients(stack)[-1]
        ratios = Scale({} if scale is None else scale, own.process, stack)
        process = ratios.applied(own.process, len(coefficients), int(uncertainty))
        states = rng.choice(len(graph.states), count, p=request.start_states)
        lengths, who = np.full(count, float(follow_up)), np.arange(count)
        spells = Spells(frame.assign(**{ELAPSED: 0.0}), who, lengths, states)
        paths = process.simulate(coefficients, spells, rng)

        entry = frame[process.time].to_numpy()
        subject, time = who.repeat(len(seen)), (entry[:, None] + seen).ravel()
        latest = last_before(paths.subject, paths.time, subject, time)
        state = np.where(latest < 0, states[subject], np.append(paths.state, 0)[latest])
        alive, dated = graph.living[state], ~graph.living[paths.state] | (visits is None)
        subject, time, state = (
            np.append(a[alive], b[dated])
            for a, b in zip((subject, time, state), paths, strict=True)
        )
        order = np.lexsort((time, subject))
        subject, time, state = subject[order], time[order], state[order]
        rows = frame.drop(columns=DURATION, errors="ignore").take(subject).reset_index(drop=True)
        clocks = [name for name in own.inputs.clocks if name in rows]
        rows = rows.assign(**{name: rows[name] + time - entry[subject] for name in clocks})
        labels = {
            "id": subject + 1,
            process.time: time,
            "state": pd.Index(graph.states).take(state),
        }
        if taken := [name for name in ("id", "state") if name in rows]:
            raise PredictionError(f"A simulated panel has its own {listed(taken)}. Rename that.")
        return Panel(
            pd.DataFrame(labels).join(rows.drop(columns=process.time)),
            subject="id",
            time=process.time,
            state="state",
            exact="all" if visits is None else graph.absorbing,
            states=graph.states,
            clocks=clocks,
            date_format=False,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the states and the transitions between them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from msmbayes.plots.models import plot_diagram

        return plot_diagram(self._graph, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _certain() -> Uncertainty:
    return Uncertainty(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))

"""What every model can do, given its likelihood and its process."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from msmbayes._messages import listed, require_choice, require_count, suggestion
from msmbayes._progress import counting_passes
from msmbayes._threads import serial_blas, using_cores
from msmbayes._types import Array, Seed
from msmbayes.data.labels import as_text
from msmbayes.data.panel import Panel
from msmbayes.data.rows import require_column
from msmbayes.errors import DataError, FitWarning, ModelError, _warn
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.priors import build_priors
from msmbayes.inference.protocol import Likelihood, Problem
from msmbayes.inference.refinement import settle
from msmbayes.models.decoding import extend_history, most_likely_path
from msmbayes.models.intervals import Intervals, build_intervals
from msmbayes.models.observation import Observation
from msmbayes.models.outline import Outline, without_rows
from msmbayes.models.simulator import Simulator
from msmbayes.models.starts import crude_log_rates
from msmbayes.prediction.protocol import Process
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.results.nuts_fit import NutsFit
from msmbayes.results.scoring_fit import ScoringFit
from msmbayes.terms.covariates import read_people
from msmbayes.terms.parameters import Parameters

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """A multi-state model of a panel."""

    _TITLE: str

    def __init__(
        self, outline: Outline, process: Process, observation: Observation, table: Parameters
    ) -> None:
        self._outline, self._process, self._observation = outline, process, observation
        self._parameters = observation.parameters(table)
        self._rows: tuple[Intervals, Problem, Simulator] | None = None

    def _likelihood_of(self, data: Intervals, level: int = 0) -> Likelihood:
        """Return the likelihood of these intervals, refined this many times."""
        raise NotImplementedError

    def _intercepts(self, data: Intervals) -> Sequence[Array]:
        """Return crude values of the main intercepts: each one's own, and pooled ones."""
        return crude_log_rates(data, self._process.graph)

    def _attach(self, panel: Panel, data: Intervals) -> None:
        """Take these as the model's own rows."""
        self._outline, observation = replace(self._outline, panel=panel), self._observation
        likelihood, (starts, pooled) = self._likelihood_of(data), self._intercepts(data)
        likelihood.require_defined()
        problem = Problem(
            likelihood,
            self._parameters,
            np.append(starts, observation.starts),
            np.append(pooled, observation.prior_centres),
        )
        self._rows = data, problem, Simulator(panel, data, self._process, observation)

    @property
    def _held(self) -> tuple[Intervals, Problem, Simulator]:
        if self._rows is None:
            raise without_rows()
        return self._rows

    @property
    def _data(self) -> Intervals:
        return self._held[0]

    @property
    def _problem(self) -> Problem:
        return self._held[1]

    @property
    def _simulator(self) -> Simulator:
        return self._held[2]

    @property
    def panel(self) -> Panel:
        """The data."""
        return self._simulator.panel

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, in order."""
        return self._process.graph.states

    @property
    def transitions(self) -> list[str]:
        """The transitions, in the order of their states."""
        return list(self._process.graph.names)

    @property
    def parameter_names(self) -> list[str]:
        """The name of each parameter."""
        return list(self._parameters.names)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows that were left out for missing values, with the reason for each."""
        panel, reasons = self.panel, self._data.dropped
        rows = panel._frame[[panel.subject, panel.time, panel.state]].iloc[list(reasons)]
        return rows.assign(reason=list(reasons.values()))

    def loglik(self, params: Mapping[str, float] | pd.Series | Sequence[float] | Array) -> float:
        """Compute the log-likelihood, with no penalty.

        Parameters
        ----------
        params : mapping, pandas.Series or list of float
            Every parameter, by name or in the order of `parameter_names`.

        Returns
        -------
        float
            With a warning, −∞ if a subject's probability is too small to represent.
        """
        return float(
            self._subject_values(
                self._problem.likelihood, self._parameters.coefficients(params)
            ).sum()
        )

    @overload
    def fit(self, method: Literal["scoring"] = ..., **options: Any) -> ScoringFit: ...
    @overload
    def fit(self, method: Literal["nuts"], **options: Any) -> NutsFit: ...
    def fit(self, method: str = "scoring", **options: Any) -> ScoringFit | NutsFit:
        """Fit the model.

        Parameters
        ----------
        method : {"scoring", "nuts"}
            Penalised Fisher scoring, or sampling from the posterior.
        init, fixed : mapping, optional
            Starting values, and values to hold fixed, by parameter name.
        random_seed : int or numpy.random.Generator, optional
            Repeats a run of NUTS, or sets the random starts of scoring.
        cores : int, optional
            How many threads work through large data, and how many NUTS chains run at once. By
            default, one for each processor. Results do not depend on it.
        progressbar : bool, default True
            Whether to show progress: always for NUTS, and for scoring after two seconds.

        Other Parameters
        ----------------
        smoothing : "aic", "reml", float, list or mapping, default "aic"
            Scoring. A criterion for λ; one λ; candidates to search in every combination; or a λ
            or candidates for each spline by name.
        covariance : {"auto", "observed", "scoring", "sandwich"}
            Scoring. ``"auto"`` is the sandwich under a survey design; otherwise the observed
            information or, with a warning, ``"scoring"``.
        starts : int, default 1
            Scoring. With more, the rest start at random, and ``fit.modes`` lists the maxima found.
        max_iterations : int, default 500
            Scoring. The limit on each climb.
        priors : mapping, optional
            NUTS. Replacements for `default_priors`, by name: each a PyMC distribution such as
            ``pm.Normal.dist(0, 1)``, or the ``(mean, sd)`` of a normal.
        sampler : {"pymc", "nutpie"}
            NUTS. Whose implementation runs. nutpie is an extra.
        draws, tune, chains : int, default 1000, 500 and 4
            NUTS. Kept and warm-up draws in each chain, and the number of chains.
        target_accept : float, default 0.9
            NUTS. Raise it to remove divergences.
        log_likelihood : bool, optional
            NUTS. Whether ``idata`` holds each subject's log-likelihood. By default it does, up to
            100 million values.

        Returns
        -------
        ScoringFit or NutsFit

        Warns
        -----
        FitWarning
            If the fit did not converge, or parts of it are poorly determined.
        """
        require_choice("method", method, ["scoring", "nuts"])
        fit: ScoringFit | NutsFit
        if (cores := options.get("cores")) is not None:
            require_count("cores", cores, 1)
        if method == "scoring":
            _require_keywords(fit_by_scoring, method, options)
            options.pop("cores", None)
            bar = counting_passes("Fitting", options.pop("progressbar", True))
            with serial_blas(), using_cores(cores), bar:
                scored = fit_by_scoring(self._problem, **options)
                fit, messages = ScoringFit(self, scored), scored.warnings
        else:
            from msmbayes.inference.nuts import fit_by_nuts  # PyMC takes seconds to import

            _require_keywords(fit_by_nuts, method, options)
            with serial_blas(), using_cores(cores):
                sampled = fit_by_nuts(self._problem, **options)
            fit, messages = NutsFit(self, sampled), sampled.warnings
        for message in messages:
            _warn(message, FitWarning)
        return fit

    def default_priors(self) -> pd.DataFrame:
        """List the priors that NUTS uses unless it is given others.

        Returns
        -------
        pandas.DataFrame
            Indexed by the names that ``priors=`` takes.
        """
        return build_priors(self._problem, None, {}).table()

    def to_pymc(
        self, priors: Mapping[str, Any] | None = None, *, fixed: Mapping[str, float] | None = None
    ) -> "pm.Model":
        """Build the PyMC model that NUTS samples, to extend or to sample as you like.

        Parameters
        ----------
        priors, fixed : mapping, optional
            As for `fit`.

        Returns
        -------
        pymc.Model
            Its deterministics are ``params`` and, with splines, ``spline_scale``. Its potentials
            are ``likelihood`` and ``prior``. Its free variables are standardised about the mode.
        """
        from msmbayes.inference.pymc_model import Posterior  # PyMC takes seconds to import

        return Posterior.prepare(self._problem, priors, fixed=fixed).model()

    def from_pymc(self, idata: Any, *, log_likelihood: bool | None = None) -> NutsFit:
        """Turn draws of the model from `to_pymc`, however you extended it, into a fit.

        Parameters
        ----------
        idata : arviz.InferenceData or xarray.DataTree
            What ``pm.sample`` returned. It is not changed.
        log_likelihood : bool, optional
            As for `fit`.

        Returns
        -------
        NutsFit
            It predicts from the draws of ``params``. Its ``idata`` keeps your own variables, whose
            convergence is for you to check.
        """
        from msmbayes.inference.nuts import adopt_draws  # PyMC takes seconds to import

        fit = NutsFit(self, sampled := adopt_draws(self._problem, idata, log_likelihood))
        for message in sampled.warnings:
            _warn(message, FitWarning)
        return fit

    def simulate(
        self,
        params: Mapping[str, float] | pd.Series | Sequence[float] | Array,
        *,
        visits: Sequence[float] | None = None,
        random_seed: Seed = None,
    ) -> Panel:
        """Simulate the panel's subjects again, from their first rows and with their covariates.

        Parameters
        ----------
        params : mapping, pandas.Series or list of float
            Every parameter, by name or in the order of `parameter_names`.
        visits : list of float, optional
            The times since entry at which everyone is seen. By default each keeps the study's own
            visits, continued to the end of the study for those who outlive their real selves.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        Panel
            With the same columns, and the exact time of entry into each ``exact`` state.
        """
        coefficients = self._parameters.coefficients(params)
        simulated = self._simulator.study(coefficients, visits, np.random.default_rng(random_seed))
        return self._simulator.to_panel(simulated)

    def simulate_paths(
        self,
        params: Mapping[str, float] | pd.Series | Sequence[float] | Array,
        *,
        follow_up: float,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Simulate every move of the panel's subjects, with its exact time.

        Parameters
        ----------
        params : mapping, pandas.Series or list of float
            As for `simulate`.
        follow_up : float
            How long after entry to go on.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            Subject, time and state: a row for the entry, then one for each move.
        """
        coefficients = self._parameters.coefficients(params)
        return self._simulator.moves(coefficients, follow_up, np.random.default_rng(random_seed))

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

        return plot_diagram(self._process.graph, ax)

    def __repr__(self) -> str:
        facts = self._outline.facts | {"Parameters": len(self.parameter_names)}
        sizes = ", ".join(f"{count:,} {name.lower()}" for name, count in facts.items())
        return f"<{type(self).__name__} of {', '.join(self.transitions)}; {sizes}>"

    def _groups(self, column: str | None, role: str) -> tuple[Array, list[Any]]:
        """Return each subject's group, by a column's value at entry, and the groups' values."""
        if column is None:
            return np.zeros(len(self._data.subjects), dtype=np.int64), [None]
        first = self._data.rows.position[self._data.rows.first]
        codes, labels = pd.factorize(
            require_column(self.panel._frame, column, role).iloc[first], sort=True
        )
        if (codes < 0).any():
            raise DataError(
                f"Column {column!r} is missing at entry for "
                f"{self.panel._where(first[codes < 0])}. Fill it in."
            )
        return codes, list(labels)

    def _intervals_of(self, panel: Panel) -> Intervals:
        """Prepare another panel as this model's own was, with the same levels."""
        outline, design, graph = self._outline, self._process.design, self._process.graph
        own = outline.panel
        if not isinstance(panel, Panel):
            raise DataError(f"New subjects must come as a Panel, not {type(panel).__name__}.")
        clocks = [{*p.clocks} & {*outline.variables} for p in (own, panel)]
        exact = [
            {as_text(s) for s in p.exact} & {*map(as_text, graph.states)} for p in (own, panel)
        ]
        alike = (panel.time, bool(panel.every_entry_dated)) == (
            own.time,
            bool(own.every_entry_dated),
        )
        if not alike or clocks[0] != clocks[1] or exact[0] != exact[1]:
            raise DataError(
                f"The new panel must be declared as the fitted one was: time={own.time!r}, "
                f"exact={list(own.exact)} and clocks={list(own.clocks)}."
            )
        labels = {as_text(state): state for state in panel.states}
        graph = replace(graph, states=tuple(labels.get(as_text(s), s) for s in graph.states))
        data, span = build_intervals(panel, graph, outline.needs), design.variables[own.time]
        if np.ptp(np.append(data.rows.time, [span.low, span.high])) > 10 * (span.high - span.low):
            raise DataError(
                f"The new times, {data.rows.time.min():g} to {data.rows.time.max():g}, lie far "
                f"outside the fitted {span.describe(own.time)}. Use the same unit and origin."
            )
        data = replace(data, frame=read_people(data.frame, outline.variables, None))
        return self._observation.adopt(data, outline.models_entry)

    @staticmethod
    def _subject_values(likelihood: Likelihood, coefficients: Array) -> Array:
        """Return each subject's log-likelihood, on a grid that suits these coefficients."""
        _, values, settled = settle(likelihood, coefficients)
        if not settled:
            _warn(
                "The automatic grid did not settle at these values: a hazard changes too abruptly.",
                FitWarning,
            )
        if not np.isfinite(values).all():
            _warn(
                "At these values the probability of subjects "
                f"{listed(likelihood.subjects[~np.isfinite(values)])} is below 1e-290, or a rate "
                "is beyond reach, so the log-likelihood is given as −∞.",
                FitWarning,
            )
        return values

    def _decode(
        self, likelihood: Likelihood, coefficients: Array, panel: Panel | None
    ) -> pd.DataFrame:
        data = self._data if panel is None else self._intervals_of(panel)
        likelihood, panel = (
            likelihood if panel is None else likelihood.of(data),
            panel or self.panel,
        )
        self._subject_values(likelihood, coefficients)  # warns of any subject that is impossible
        table = panel._frame[[panel.subject, panel.time, panel.state]].take(data.rows.position)
        path = most_likely_path(data.rows, likelihood.row_matrices(coefficients))
        chances = likelihood.state_probabilities(coefficients)[1].T
        columns = {f"p_{state}": values for state, values in zip(self.states, chances, strict=True)}
        return table.assign(most_likely=pd.Index(self.states).take(path), **columns)

    def _start_distribution(
        self, likelihood: Likelihood, coefficients: Array, formula: str
    ) -> StateDistribution:
        """Regress the true state at entry on a formula, weighing hidden ones by the later rows."""
        if self._rows is None:
            raise without_rows(
                f"The regression of the starting state on {formula!r}",
                f"call fit.start_distribution({formula!r}) before saving, which keeps it",
            )
        panel, data, graph = self.panel, self._data, self._process.graph
        if data.models_entry:
            first, drawn = data.rows[data.rows.first], data.modelled[data.rows.first]
            evidence = likelihood.state_probabilities(coefficients)[1, data.rows.first]
            prior = self._observation.entry.probabilities(
                coefficients[None], data.own[data.rows.first][drawn]
            )
            evidence[drawn] /= np.maximum(prior[0, :, self._observation.reference], 1e-300)
        else:  # subjects with one row count too
            first = panel._rows[panel._rows.first]
            evidence = data.members[first.code] * 1.0
        alive = evidence[:, graph.living].any(axis=1)
        living = [state for state in graph.states if state not in graph.absorbing]
        frame = panel._frame.take(first.position[alive])
        return StateDistribution._from_evidence(
            frame, formula, living, evidence[alive][:, graph.living], panel._design
        )

    def _history(
        self, likelihood: Likelihood, rows: Any, start: Any
    ) -> tuple[pd.DataFrame, Callable[[Array], Array]]:
        """Return people as they are at the start, and their state probabilities by coefficients."""
        declared, variables = self._outline.panel, self._outline.variables
        span = variables[declared.time]
        panel, people = extend_history(
            declared, self._process.graph, rows, start, 1e-9 * (span.high - span.low)
        )
        read_people(people, variables, declared.time)
        data = self._intervals_of(panel)
        own = likelihood.of(data)

        def shares(draws: Array) -> Array:
            return np.array(
                [own.state_probabilities(np.ascontiguousarray(c))[0, data.rows.last] for c in draws]
            )

        return people.loc[data.subjects], shares


def _require_keywords(
    function: Callable[..., Any], method: str, options: Mapping[str, Any]
) -> None:
    known = [*dict.fromkeys([*inspect.signature(function).parameters, "cores", "progressbar"])][1:]
    for name in options:
        if name not in known:
            raise ModelError(
                f"method={method!r} has no keyword {name!r}.{suggestion(name, known)} It takes "
                f"{listed(known, 20)}."
            )

"""What every model can do, given its spec and its rows."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from msmbayes._messages import listed, require_choice, require_count, suggestion
from msmbayes._progress import counting_passes
from msmbayes._threads import serial_blas, using_cores
from msmbayes._types import Array, Seed
from msmbayes._workers import client_of
from msmbayes.data.panel import Panel, data_of, shards_of
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.posterior import Posterior
from msmbayes.inference.priors import build_priors
from msmbayes.inference.protocol import Likelihood, Problem, tuned
from msmbayes.inference.result import Result
from msmbayes.results.bayesian import context_of
from msmbayes.results.nuts_fit import LaplaceFit, NutsFit
from msmbayes.results.scoring_fit import ScoringFit
from msmbayes.specs.fitted import Fitted, settled
from msmbayes.specs.shards.cohort import scattered
from msmbayes.specs.shards.learning import study_of_shards
from msmbayes.specs.spec import Spec
from msmbayes.specs.study import Study

if TYPE_CHECKING:
    import pymc as pm

_CLASSES: dict[type[Spec], type["Model"]] = {}


def _for_shards_too(constructor: Any) -> Any:
    """Let a kind of model take a panel in shards, though it knows only those in memory."""

    @wraps(constructor)
    def construct(self: Model, panel: Any, *arguments: Any, **keywords: Any) -> None:
        def built(rows: Panel) -> Study:
            constructor(self, rows, *arguments, **keywords)
            return study_of(self)

        Model.__init__(self, study_of_shards(panel, built) if shards_of(panel) else built(panel))

    return construct


class Model:
    """A multi-state model of a panel. Each kind names its spec, and reads its own arguments."""

    def __init_subclass__(cls, spec: type[Spec] | None = None) -> None:
        if spec is not None:
            _CLASSES[spec] = cls
            cls.__init__ = _for_shards_too(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, study: Study) -> None:
        self._study = study

    @property
    def panel(self) -> Panel:
        """The data."""
        return self._study.panel

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, in order."""
        return self._study.spec.graph.states

    @property
    def transitions(self) -> list[str]:
        """The transitions, in the order of their states."""
        return list(self._study.spec.graph.names)

    @property
    def parameter_names(self) -> list[str]:
        """The name of each parameter."""
        return list(self._study.spec.parameters.names)

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows that were left out for missing values, with the reason for each."""
        if self._study.shards:
            return self._study.shards.dropped()
        reasons = self._study.data.dropped
        return data_of(self.panel).shown(list(reasons)).assign(reason=list(reasons.values()))

    def loglik(self, params: Mapping[str, float] | pd.Series | Sequence[float] | Array) -> float:
        """Compute the log-likelihood, with no penalty.

        Latent values are integrated out, and so are group effects, by Laplace's approximation.

        Parameters
        ----------
        params : mapping, pandas.Series or list of float
            Every parameter, by name or in the order of `parameter_names`.

        Returns
        -------
        float
            With a warning, −∞ if a subject's probability is too small to represent.
        """
        problem = self._study.problem
        coefficients = problem.parameters.coefficients(params)
        likelihood, values = settled(problem.likelihood, coefficients, problem.subjects)
        return float(likelihood.evaluate(coefficients).value if problem.effects else values.sum())

    @overload
    def fit(self, method: Literal["scoring"] = ..., **options: Any) -> ScoringFit: ...
    @overload
    def fit(self, method: Literal["nuts"], **options: Any) -> NutsFit: ...
    @overload
    def fit(self, method: Literal["laplace"], **options: Any) -> LaplaceFit: ...
    def fit(self, method: str = "scoring", **options: Any) -> ScoringFit | NutsFit | LaplaceFit:
        """Fit the model.

        Parameters
        ----------
        method : {"scoring", "nuts", "laplace"}
            Penalised Fisher scoring; sampling from the posterior; or a quick approximation to that,
            which says when it is not good enough.
        init, fixed : mapping, optional
            Starting values, and values to hold fixed, by parameter name.
        equal : list of lists, optional
            The parameters in each list are one, as in ``[["1->3: Intercept", "2->3: Intercept"]]``.
        random_seed : int or numpy.random.Generator, optional
            Repeats a Bayesian fit, or sets the random starts of scoring.
        cores : int, optional
            How many threads work through large data, and how many NUTS chains run at once. By
            default, one for each processor. Results do not depend on it.
        executor : distributed.Client, optional
            Scoring and Laplace. A Dask cluster whose workers each keep some of the subjects, and
            return sums over them. A panel in shards uses its own by default.
        progressbar : bool, default True
            Whether to show progress: always for NUTS, and otherwise after two seconds.

        Other Parameters
        ----------------
        smoothing : "aic", "reml", float, list or mapping, default "aic"
            Scoring. A criterion for λ; one λ; candidates to search in every combination; or a λ
            or candidates for each spline by name. The SDs of group effects come from REML, unless
            one λ, or one by name, fixes 1/σ².
        covariance : {"auto", "observed", "scoring", "sandwich"}
            Scoring. ``"auto"`` is the sandwich under a survey design; otherwise the observed
            information or, with a warning, ``"scoring"``. From 50,000 subjects on, it takes
            shortcuts that are good to about 1%, and ``"observed"`` does not.
        starts : int, optional
            Scoring. All but one start at random, and ``fit.modes`` lists the maxima found. The
            default is 1; with no ``init``, it is 10 for latent classes, and 20 for an ordinal
            model with reduced intercepts.
        max_iterations : int, default 500
            Scoring. The limit on each climb.
        priors : mapping, optional
            NUTS and Laplace. Replacements for `default_priors`, by name: each a PyMC distribution
            such as ``pm.Normal.dist(0, 1)``, or the ``(mean, sd)`` of a normal. A `Belief` or a
            `Horseshoe` goes under a name of your own.
        evidence : list or mapping of Evidence, optional
            NUTS and Laplace. Counts from outside the study, which join the likelihood.
        sampler : {"pymc", "nutpie"}
            NUTS. Whose implementation runs. nutpie is an extra.
        draws : int, optional
            NUTS: exactly this many in each chain. By default 1,000, doubled up to three times while
            R-hat or an effective sample size falls short. Laplace: 2,000 by default, in all.
        tune, chains : int, default 150 and 4
            NUTS. Warm-up draws in each chain, and the number of chains.
        target_accept : float, optional
            NUTS. Higher values take shorter steps. By default 0.8; after any divergence, sampling
            starts again at 0.95, and then at 0.99.
        log_likelihood : bool, optional
            NUTS and Laplace. Whether ``idata`` holds each subject's log-likelihood. By default it
            does, up to 100 million values.

        Returns
        -------
        ScoringFit, NutsFit or LaplaceFit

        Warns
        -----
        FitWarning
            If the fit did not converge, or parts of it are poorly determined.
        """
        require_choice("method", method, ["scoring", "nuts", "laplace"])
        if (cores := options.get("cores")) is not None:
            require_count("cores", cores, 1)
        client = client_of(options.pop("executor", None))
        if method != "scoring":
            return self._bayesian(method, options, client)
        _require_keywords(fit_by_scoring, method, options)
        options.pop("cores", None)
        bar = counting_passes("Fitting", options.pop("progressbar", True))
        with serial_blas(), using_cores(cores), bar:
            outcome = fit_by_scoring(self._problem(client), **options)
        return ScoringFit(self, self._fitted(*outcome, client))

    def _problem(self, client: Any) -> Problem:
        if self._study.shards:
            return self._study.shards.problem(client)
        return self._study.problem if client is None else scattered(self._study, client)

    def _bayesian(self, method: str, options: dict[str, Any], client: Any) -> NutsFit | LaplaceFit:
        run: Any
        if client or self._study.shards:
            if method == "nuts" or options.get("log_likelihood"):
                raise ModelError(
                    "NUTS, and each subject's log-likelihood, need all the rows in this process. "
                    "For shards or an executor, use method='laplace' or 'scoring'."
                )
            options["log_likelihood"] = False
        if method == "nuts":  # PyMC and ArviZ take seconds to import
            from msmbayes.inference.nuts import fit_by_nuts as run
        else:
            from msmbayes.inference.laplace import fit_by_laplace as run
        _require_keywords(run, method, options)
        own = {k: v for k, v in options.items() if k != "cores" or method == "nuts"}
        with serial_blas(), using_cores(options.get("cores")):
            result, likelihood = run(self._problem(client), context_of(self._study), **own)
        result.options = {"method": method} | {k: copy.copy(v) for k, v in options.items()}
        fitted = self._fitted(result, likelihood, client)
        return (NutsFit if method == "nuts" else LaplaceFit)(self, fitted)

    def _fitted(self, result: Result, likelihood: Likelihood, client: Any = None) -> Fitted[Any]:
        if client and not self._study.shards:  # the fit outlives the cluster
            likelihood = tuned(
                self._study.spec.bind(self._study.data, result.level), result.coefficients
            )
        for message in result.warnings:
            _warn(message, FitWarning)
        return Fitted.of(self._study, result, likelihood)

    def default_priors(self) -> pd.DataFrame:
        """List the priors that a Bayesian fit uses unless it is given others.

        Returns
        -------
        pandas.DataFrame
            Indexed by the names that ``priors=`` takes.
        """
        return build_priors(self._study.problem, None, {}).table()

    def to_pymc(
        self,
        priors: Mapping[str, Any] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        equal: Sequence[Sequence[str]] | None = None,
        evidence: Any = None,
    ) -> "pm.Model":
        """Build the PyMC model that NUTS samples, to extend or to sample as you like.

        Parameters
        ----------
        priors, fixed, equal, evidence : optional
            As for `fit`.

        Returns
        -------
        pymc.Model
            Its deterministics are ``params`` and, if it has them, ``spline_scale`` and
            ``group_effects``. Its potentials are ``likelihood`` and ``prior``. Its one free
            variable is standardised about the mode.
        """
        from msmbayes.inference.pymc_model import pymc_model  # PyMC takes seconds to import

        data_of(self.panel)  # refuses shards
        given = priors, None, fixed, equal, evidence, context_of(self._study).targets
        return pymc_model(Posterior.prepare(self._study.problem, *given))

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

        data_of(self.panel)  # refuses shards
        return NutsFit(self, self._fitted(*adopt_draws(self._study.problem, idata, log_likelihood)))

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
        coefficients = self._study.spec.parameters.coefficients(params)
        simulator, rng = self._study.simulator, np.random.default_rng(random_seed)
        return simulator.to_panel(simulator.study(coefficients, visits, rng))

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
        coefficients = self._study.spec.parameters.coefficients(params)
        return self._study.simulator.moves(
            coefficients, follow_up, np.random.default_rng(random_seed)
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

        return plot_diagram(self._study.spec.graph, ax)

    def __repr__(self) -> str:
        facts = self._study.facts | {"Parameters": len(self.parameter_names)}
        sizes = ", ".join(f"{count:,} {name.lower()}" for name, count in facts.items())
        return f"<{type(self).__name__} of {', '.join(self.transitions)}; {sizes}>"


def study_of(model: Model) -> Study:
    """Return what a model holds."""
    return model._study  # noqa: SLF001


def model_of(study: Study, like: Model | None = None) -> Model:
    """Present a study as a model of its spec's kind, or as a copy of another."""
    kind = _CLASSES[type(study.spec)]
    model = kind.__new__(kind) if like is None else copy.copy(like)
    Model.__init__(model, study)
    return model


def _require_keywords(
    function: Callable[..., Any], method: str, options: Mapping[str, Any]
) -> None:
    own = [n for n, p in inspect.signature(function).parameters.items() if p.kind == p.KEYWORD_ONLY]
    known = [*dict.fromkeys([*own, "cores", "executor", "progressbar"])]
    for name in options:
        if name in ("priors", "evidence") and name not in known:
            raise ModelError(
                f"method={method!r} has no keyword {name!r}. Use method='laplace' or 'nuts'."
            )
        if name not in known:
            raise ModelError(
                f"method={method!r} has no keyword {name!r}.{suggestion(name, known)} It takes "
                f"{listed(known, 20)}."
            )

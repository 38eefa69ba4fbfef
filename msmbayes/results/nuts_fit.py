"""Fits that are draws from the posterior: by NUTS, or by the Laplace approximation."""

from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from msmbayes._messages import require_choice, require_count
from msmbayes._types import Seed
from msmbayes.errors import ModelError
from msmbayes.inference.result import LaplaceResult, NutsResult
from msmbayes.inference.uncertainty import quantiles
from msmbayes.results import bayesian
from msmbayes.results.fit import Fit
from msmbayes.specs.fitted import Fitted

_GROUPS = "prior", "prior_predictive", "posterior_predictive"
_PRIOR_DRAWS = 2000
_Description: TypeAlias = tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]


class BayesianFit(Fit):
    """Draws from the posterior: a `NutsFit` or a `LaplaceFit`. It has all that `Fit` has.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        Whichever the installed ArviZ uses. Its posterior has ``params`` (the free ones) and, where
        the model has them, ``baseline_rate``, ``hazard_ratio`` or ``odds_ratio``, ``time_ratio``, a
        ``curve_`` for each variable with splines, ``spline_scale``, ``group_sd``,
        ``group_effects``, ``shrinkage_scale`` and ``stated``. Its log-likelihood is by ``subject``,
        with latent values integrated out. It has ``log_prior`` and ``observed_data`` too.
    priors : pandas.DataFrame
        The priors that were used, and any evidence.
    """

    def __init__(self, model: Any, fitted: Fitted[NutsResult]) -> None:
        super().__init__(model, fitted)
        self._result = fitted.result
        self.priors = fitted.result.priors

    @property
    def idata(self) -> Any:
        """The draws, for ArviZ."""
        if isinstance(self._result.idata, dict):
            from msmbayes.inference.compat import inference_data  # ArviZ takes seconds to import

            self._result.idata = inference_data(self._result.idata)
        return self._result.idata

    @idata.setter
    def idata(self, value: Any) -> None:
        self._result.idata = value

    def add_groups(
        self, *groups: str, n_draws: int = 200, random_seed: Seed = None, progressbar: bool = True
    ) -> Self:
        """Add draws from the prior, or simulated studies, to `idata`.

        Parameters
        ----------
        *groups : {"prior", "prior_predictive", "posterior_predictive"}
            By default all three. The prior has 2,000 draws of the posterior's variables, but for
            group effects. The others have those of `checks.posterior_predictive`.
        n_draws : int
            How many studies to simulate.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool

        Returns
        -------
        BayesianFit
            The same fit.
        """
        from msmbayes.inference.compat import group, inference_data  # ArviZ is slow to import

        for name in (groups := groups or _GROUPS):
            require_choice("group", name, _GROUPS)
        require_count("n_draws", n_draws, 1)
        study, result, rng = self._fitted.study, self._result, np.random.default_rng(random_seed)
        found = {name: group(self.idata, name) for name in self.idata}
        if {"prior", "prior_predictive"} & {*groups}:
            if result.options is None:
                raise ModelError(
                    "A fit that was loaded, or made by from_pymc, does not hold its priors. Call "
                    "fit.add_groups('prior') before saving, or use mb.checks.prior_predictive."
                )
            count = max(_PRIOR_DRAWS, n_draws)
            found["prior"], at = bayesian.prior(study, result.options, count, rng)
        if "prior_predictive" in groups:
            own, kept = bayesian.simulated(study, at[:n_draws], rng, progressbar)
            found["prior_predictive"] = own.assign_coords(draw=kept)
        if "posterior_predictive" in groups:
            at = result.coordinates.coefficients(result.draws(n_draws, rng))
            found["posterior_predictive"] = bayesian.simulated(study, at, rng, progressbar)[0]
        if set(groups) != {"prior"}:
            found["observed_data"] = bayesian.observed(study)
        self.idata = inference_data(found)
        return self

    def _tables(self, level: float, mixing: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the table of parameters, and the others."""
        result = self._result
        remarks = self._remarks(result.leaning, "leans on its prior")
        scales = quantiles(result.scales.to_numpy(), [0.5, 0.5 - level / 2, 0.5 + level / 2]).T
        splines = pd.DataFrame(scales, list(result.scales), ["median", "lower", "upper"])
        tables = {"Splines": splines.join(mixing), "Priors": self.priors}
        return result.table(level).join(mixing).assign(**remarks), tables


class NutsFit(BayesianFit):
    """A sample from the posterior. It has all that `BayesianFit` has.

    Attributes
    ----------
    diagnostics : pandas.DataFrame
        R-hat, and the bulk and tail effective sample sizes.
    divergences : int
    """

    def __init__(self, model: Any, fitted: Fitted[NutsResult]) -> None:
        super().__init__(model, fitted)
        self.diagnostics, self.divergences = fitted.result.diagnostics, fitted.result.divergences

    def _describe(self, level: float) -> _Description:
        result = self._result
        mixing = self.diagnostics[["r_hat", "ess_bulk"]].round({"r_hat": 3, "ess_bulk": 0})
        facts = {
            "Converged": "yes" if self.converged else "NO",
            "Draws": f"{result.chains} chains of {len(result.scales) // result.chains:,}",
            "Divergences": self.divergences,
            "Largest R-hat": f"{self.diagnostics['r_hat'].max():.3f}",
            "Smallest bulk ESS": f"{self.diagnostics['ess_bulk'].min():,.0f}",
        }
        return "sampled by NUTS", facts, *self._tables(level, mixing)


class LaplaceFit(BayesianFit):
    """Draws from an approximation to the posterior, resampled by their importance.

    It has all that `BayesianFit` has. Some draws are repeated, so ArviZ's R-hat, effective sample
    sizes and Monte Carlo errors do not apply to them.

    Attributes
    ----------
    pareto_k : float
        How heavy the weights' tail is. Above 0.7 the fit counts as not converged: use NUTS.
    effective_draws : float
        How many independent draws the weighted ones are worth.
    mode : pandas.Series
        The parameters about which the approximation was made: their most probable values given
        the most probable scales, with a normal in the place of any other prior.
    """

    def __init__(self, model: Any, fitted: Fitted[LaplaceResult]) -> None:
        super().__init__(model, fitted)
        result, self._proposals = fitted.result, fitted.result.proposals
        self.pareto_k, self.effective_draws = result.pareto_k, result.effective_draws
        values = result.coordinates.parameters(result.maximum.z)
        self.mode = pd.Series(values, self.params.index, name="mode")

    def _describe(self, level: float) -> _Description:
        facts = {
            "Converged": "yes" if self.converged else "NO",
            "Draws": f"{len(self._result.scales):,}, from {self._proposals:,} proposals",
            "Pareto k": self.pareto_k,
            "Effective draws": f"{self.effective_draws:,.0f}",
        }
        return "by the Laplace approximation", facts, *self._tables(level, pd.DataFrame())

"""A fit by NUTS."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes.inference.penalised import label
from msmbayes.prediction.draws import Uncertainty
from msmbayes.prediction.estimate import normal_quantile, quantiles
from msmbayes.results.fit import Fit

if TYPE_CHECKING:
    from msmbayes.inference.nuts import Sampled
    from msmbayes.models.base import Model


class NutsFit(Fit):
    """A sample from the posterior. It has all that `Fit` has.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        Whichever the installed ArviZ uses. Its posterior has ``params`` (the free ones, by
        ``parameter``) and ``spline_scale`` (by ``spline``); its log-likelihood is by ``subject``.
    priors : pandas.DataFrame
        The priors that were used.
    diagnostics : pandas.DataFrame
        R-hat, and the bulk and tail effective sample sizes.
    divergences : int
    """

    def __init__(self, model: "Model", sampled: "Sampled") -> None:
        coordinates = sampled.priors.coordinates
        self._params = coordinates.parameters(sampled.z)
        centred = self._params - self._params[0]
        reported = label(
            coordinates, self._params[0] + centred.mean(axis=0), np.atleast_2d(np.cov(centred.T))
        )
        uncertainty = Uncertainty.from_sample(sampled.z.mean(axis=0), sampled.z)
        super().__init__(
            model,
            sampled.likelihood,
            sampled.mode,
            uncertainty,
            reported,
            sampled.converged,
            sampled.warnings,
        )
        self.idata, self.priors = sampled.idata, sampled.priors.table()
        self.diagnostics, self.divergences = sampled.diagnostics, sampled.divergences
        priors, posterior = sampled.priors, sampled.idata["posterior"]
        spreads = (sampled.z @ priors.transform.T).std(axis=0)
        self._leaning = [
            p.name
            for p, sd in zip(priors.components, spreads, strict=False)
            if sd > 0.5 * p.sd * p.unit and not sampled.extended
        ]
        if sampled.extended:
            self.priors = self.priors.assign(prior="as in your PyMC model", on="").iloc[:1]
            self.priors.index = pd.Index(["all"])
        self._chains = int(posterior.sizes["chain"])
        scales = posterior["spline_scale"].values if priors.scales else np.empty(0)
        names = [prior.name for prior in priors.scales]
        self._scales = pd.DataFrame(scales.reshape(len(sampled.z), len(names)), columns=names)

    _idata: Any  # in a loaded fit, a plain mapping of its groups until it is first wanted

    @property
    def idata(self) -> Any:
        """The draws, for ArviZ."""
        if isinstance(self._idata, dict):
            from msmbayes.inference.compat import inference_data  # ArviZ takes seconds to import

            self._idata = inference_data(self._idata)
        return self._idata

    @idata.setter
    def idata(self, value: Any) -> None:
        self._idata = value

    def _current_groups(self) -> dict[str, xr.Dataset]:
        """Return the groups of ``idata``, with whatever has been added to it."""
        if isinstance(self._idata, dict):
            return self._idata
        from msmbayes.inference.compat import group

        return {name: group(self._idata, name) for name in self._idata}

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        normal_quantile(level)
        tails = [0.5 - level / 2, 0.5 + level / 2]
        mixing = pd.DataFrame(
            {
                "r_hat": self.diagnostics["r_hat"].round(3),
                "ess_bulk": self.diagnostics["ess_bulk"].round(),
            }
        )
        lower, upper = quantiles(self._params, tails)
        parameters = pd.DataFrame(
            {"estimate": self.params, "se": self.se, "lower": lower, "upper": upper}
        ).join(mixing)
        parameters = parameters.assign(**self._remarks(self._leaning, "leans on its prior"))
        scales = quantiles(self._scales.to_numpy(), [0.5, *tails]).T
        splines = pd.DataFrame(scales, list(self._scales), ["median", "lower", "upper"])
        facts = {
            "Converged": "yes" if self.converged else "NO",
            "Draws": f"{self._chains} chains of {len(self._params) // self._chains:,}",
            "Divergences": self.divergences,
            "Largest R-hat": f"{self.diagnostics['r_hat'].max():.3f}",
            "Smallest bulk ESS": f"{self.diagnostics['ess_bulk'].min():,.0f}",
        }
        return (
            "sampled by NUTS",
            facts,
            parameters,
            {"Splines": splines.join(mixing), "Priors": self.priors},
        )

"""A fit by NUTS."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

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
        self._sampled, self._params = sampled, coordinates.parameters(sampled.z)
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

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        normal_quantile(level)
        tails, priors = [0.5 - level / 2, 0.5 + level / 2], self._sampled.priors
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
        spreads = (self._sampled.z @ priors.transform.T).std(axis=0)
        leaning = [
            p.name
            for p, sd in zip(priors.components, spreads, strict=False)
            if sd > 0.5 * p.sd * p.unit
        ]
        parameters = parameters.assign(**self._remarks(leaning, "leans on its prior"))

        posterior = self.idata["posterior"]
        tables = {}
        if priors.scales:
            scales = posterior["spline_scale"].values.reshape(-1, len(priors.scales))
            table = pd.DataFrame(
                quantiles(scales, [0.5, *tails]).T,
                [p.name for p in priors.scales],
                ["median", "lower", "upper"],
            )
            tables["Splines"] = table.join(mixing)
        facts = {
            "Converged": "yes" if self.converged else "NO",
            "Draws": f"{posterior.sizes['chain']} chains of {posterior.sizes['draw']:,}",
            "Divergences": self.divergences,
            "Largest R-hat": f"{self.diagnostics['r_hat'].max():.3f}",
            "Smallest bulk ESS": f"{self.diagnostics['ess_bulk'].min():,.0f}",
        }
        return "sampled by NUTS", facts, parameters, tables | {"Priors": self.priors}

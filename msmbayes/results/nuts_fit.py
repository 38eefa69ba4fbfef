"""A fit by NUTS."""

from typing import Any

import pandas as pd

from msmbayes.inference.result import NutsResult
from msmbayes.inference.uncertainty import quantiles
from msmbayes.results.fit import Fit
from msmbayes.specs.fitted import Fitted


class NutsFit(Fit):
    """A sample from the posterior. It has all that `Fit` has.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        Whichever the installed ArviZ uses. Its posterior has ``params`` (the free ones, by
        ``parameter``), ``spline_scale`` (by ``spline``) and ``group_effects`` (by ``effect``). Its
        log-likelihood is by ``subject``, with latent values integrated out.
    priors : pandas.DataFrame
        The priors that were used.
    diagnostics : pandas.DataFrame
        R-hat, and the bulk and tail effective sample sizes.
    divergences : int
    """

    def __init__(self, model: Any, fitted: Fitted[NutsResult]) -> None:
        super().__init__(model, fitted)
        self._result = result = fitted.result
        self.priors, self.diagnostics = result.priors, result.diagnostics
        self.divergences = result.divergences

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

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        result = self._result
        mixing = self.diagnostics[["r_hat", "ess_bulk"]].round({"r_hat": 3, "ess_bulk": 0})
        remarks = self._remarks(result.leaning, "leans on its prior")
        parameters = result.table(level).join(mixing).assign(**remarks)
        scales = quantiles(result.scales.to_numpy(), [0.5, 0.5 - level / 2, 0.5 + level / 2]).T
        splines = pd.DataFrame(scales, list(result.scales), ["median", "lower", "upper"])
        facts = {
            "Converged": "yes" if self.converged else "NO",
            "Draws": f"{result.chains} chains of {len(result.scales) // result.chains:,}",
            "Divergences": self.divergences,
            "Largest R-hat": f"{self.diagnostics['r_hat'].max():.3f}",
            "Smallest bulk ESS": f"{self.diagnostics['ess_bulk'].min():,.0f}",
        }
        tables = {"Splines": splines.join(mixing), "Priors": self.priors}
        return "sampled by NUTS", facts, parameters, tables

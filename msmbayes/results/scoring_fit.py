"""A fit by penalised scoring."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmbayes.inference.penalised import Scored
from msmbayes.prediction.draws import Uncertainty
from msmbayes.prediction.estimate import normal_quantile
from msmbayes.results.fit import Fit

if TYPE_CHECKING:
    from msmbayes.models.base import Model


class ScoringFit(Fit):
    """The maximum of the penalised likelihood. It has all that `Fit` has.

    Attributes
    ----------
    loglik, penalised_loglik : float
    edf : float
        The effective degrees of freedom, tr[M (M + J)⁻¹].
    spline_edf : pandas.Series
        Each spline's share of them. A straight line has one.
    aic, penalised_aic : float
        −2 ``loglik`` + 2 ``edf``, and the same from ``penalised_loglik``, as in the paper.
    smoothing : pandas.Series
        Each spline's λ.
    smoothing_search : pandas.DataFrame or None
        After a search over candidates: each one's λ, ``edf``, ``aic`` and ``penalised_aic``.
    covariance : str
        The kind of covariance that was used.
    modes : pandas.DataFrame or None
        After several starts: each maximum, how many starts reached it, and its parameters.
    weak : list of str
        The parameters about which the data say almost nothing.
    iterations : int
        The steps of the last climb.
    """

    def __init__(self, model: "Model", scored: Scored) -> None:
        mode, spread = scored.mode, scored.covariance
        likelihood, coordinates = mode.objective.likelihood, mode.objective.coordinates
        uncertainty = Uncertainty(mode.z, spread.root, spread.flat)
        super().__init__(
            model,
            likelihood,
            coordinates,
            uncertainty,
            scored.reported(),
            mode.converged,
            scored.warnings,
        )
        self._scored = scored
        self.loglik, self.penalised_loglik = float(mode.at.value), float(mode.value)
        self.edf = float(mode.edf.sum())
        self.aic, self.penalised_aic = -2 * self.loglik + 2 * self.edf, mode.penalised_aic
        names = pd.Index([spline.name for spline in coordinates.splines], name="spline")
        self.smoothing = pd.Series(mode.smoothing, names, float, "smoothing")
        self.spline_edf = pd.Series(
            [mode.edf[s.index].sum() for s in coordinates.splines], names, float, "edf"
        )
        self.smoothing_search, self.modes, self.weak = scored.candidates, scored.modes, scored.weak
        self.covariance, self.iterations = spread.kind, mode.iterations

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        reach = normal_quantile(level) * self.se.replace([np.inf, 0], np.nan)
        parameters = pd.DataFrame(
            {
                "estimate": self.params,
                "se": self.se,
                "lower": self.params - reach,
                "upper": self.params + reach,
            }
            | self._remarks(self.weak)
        )
        facts: dict[str, Any] = {
            "Converged": "yes" if self.converged else "NO",
            "−2 log L": -2 * self.loglik,
            "Effective df": self.edf,
            "AIC": self.aic,
        }
        if len(self.smoothing):
            facts |= {"Penalised AIC": self.penalised_aic, "Smoothing": self._scored.rule}
        facts["Covariance"] = self.covariance
        return (
            "fitted by scoring",
            facts,
            parameters,
            {"Splines": pd.concat([self.smoothing, self.spline_edf], axis=1)},
        )

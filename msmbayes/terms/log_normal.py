"""The log-normal hazard, which rises from zero to one peak, and then falls."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from msmbayes._types import Array
from msmbayes.terms.bases import register
from msmbayes.terms.parametric import Parametric


@register("lognormal")
class LogNormal(Parametric):
    """S(t) = Φ(−log t / σ)."""

    shapes = ("log_sigma",)

    @staticmethod
    def standard(v: Array, *shapes: Array) -> tuple[Array, Array]:
        """Return the log hazard and the cumulative hazard of log t, at v."""
        z = v * np.exp(-shapes[0])
        cumulative = -log_ndtr(-z)
        # Far up, the logs of the density and of survival would cancel.
        logs = np.where(z < 5, cumulative - z**2 / 2, -np.log(erfcx(z / np.sqrt(2)) / 2))
        return logs - shapes[0] - np.log(2 * np.pi) / 2, cumulative

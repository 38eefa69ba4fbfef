"""The generalised gamma hazard, in Prentice's form: log-normal at Q = 0, and Weibull at Q = 1."""

import numpy as np

from msmbayes._types import Array
from msmbayes.terms.bases import register
from msmbayes.terms.gamma import log_gamma
from msmbayes.terms.parametric import Parametric

# Nearer zero than this, Q is taken to be this, since the formula has only a limit there.
_LEAST = 1e-7


@register("gengamma")
class GeneralisedGamma(Parametric):
    """exp(Q log t / σ) / Q² is a standard gamma of shape 1 / Q²."""

    shapes = ("log_sigma", "Q")

    @staticmethod
    def standard(v: Array, *shapes: Array) -> tuple[Array, Array]:
        """Return the log hazard and the cumulative hazard of log t, at v."""
        log_sigma, q = shapes[0], np.where(np.abs(shapes[1]) < _LEAST, _LEAST, shapes[1])
        logs, cumulative = log_gamma(q * v * np.exp(-log_sigma), q**-2.0, q > 0)
        return logs + np.log(np.abs(q)) - log_sigma, cumulative

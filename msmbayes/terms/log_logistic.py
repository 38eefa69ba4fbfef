"""The log-logistic hazard, which falls throughout or, for a shape above one, has one peak."""

import numpy as np
from scipy.special import log_expit

from msmbayes._types import Array
from msmbayes.terms.bases import register
from msmbayes.terms.parametric import Parametric


@register("loglogistic")
class LogLogistic(Parametric):
    """S(t) = 1 / (1 + tᵃ)."""

    shapes = ("log_shape",)

    @staticmethod
    def standard(v: Array, *shapes: Array) -> tuple[Array, Array]:
        """Return the log hazard and the cumulative hazard of log t, at v."""
        z = v * np.exp(shapes[0])
        return shapes[0] + log_expit(z), -log_expit(-z)

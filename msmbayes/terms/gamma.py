"""The gamma hazard, which rises or falls towards a constant."""

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln

from msmbayes._types import Array
from msmbayes.terms.bases import register
from msmbayes.terms.parametric import Parametric

_UNDERFLOW = 1e-280


def log_gamma(x: Array, shape: Array, upper: Array | bool) -> tuple[Array, Array]:
    """Return the log hazard and the cumulative hazard at x of log(G / shape), or of its negative.

    G is a standard gamma. Its ``upper`` tail is survival, or else its lower one is.
    """
    x = np.clip(x, -600, 600)
    y = shape * np.exp(x)
    # What Stirling's formula leaves, since its other terms cancel for large shapes.
    exact = gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    rest = np.where(shape > 100, (1 - 1 / (30 * shape**2)) / (12 * shape), exact)
    density = np.log(shape / (2 * np.pi)) / 2 - rest - shape * (np.expm1(x) - x)
    shape, y, upper, above = np.broadcast_arrays(shape, y, upper, y > shape)
    tail = np.empty(y.shape)  # whichever is the smaller, so that the other keeps its digits
    tail[above], tail[~above] = (
        gammaincc(shape[above], y[above]),
        gammainc(shape[~above], y[~above]),
    )
    cumulative = np.where(upper == above, -np.log(tail), -np.log1p(-tail))
    far = (upper == above) & (tail < _UNDERFLOW)
    limit = np.where(upper, y - shape + y / (y - shape), shape - y - y / (y - shape - 1))
    logs = np.where(far, np.log(limit), density + cumulative)
    return logs, np.where(far, logs - density, cumulative)


@register("gamma")
class Gamma(Parametric):
    """The density is tᵃ⁻¹ exp(−t) / Γ(a)."""

    shapes = ("log_shape",)

    @staticmethod
    def standard(v: Array, *shapes: Array) -> tuple[Array, Array]:
        """Return the log hazard and the cumulative hazard of log t, at v."""
        return log_gamma(v - shapes[0], np.exp(shapes[0]), True)

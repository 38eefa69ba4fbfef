"""Draws from the prior."""

import numpy as np
from scipy.special import logit

from msmbayes._types import Array
from msmbayes.inference.priors import Prior, Priors, half_normal_sd


def prior_draws(priors: Priors, count: int, rng: np.random.Generator) -> Array:
    """Return draws of the coordinates."""

    def draw(prior: Prior, default: Array) -> Array:
        if prior.distribution is None:
            return default
        import pymc as pm  # it takes seconds to import, and the defaults do not need it

        values = np.reshape(pm.draw(prior.distribution, count, rng, mode="FAST_COMPILE"), count)
        return logit(values) if prior.logit else values

    columns = [p.unit * draw(p, rng.normal(p.mean, p.sd, count)) for p in priors.components]
    for prior, spline in zip(priors.scales, priors.coordinates.splines, strict=True):
        scale = draw(prior, np.abs(rng.normal(0, half_normal_sd(spline), count)))
        columns += list(scale * rng.standard_normal((len(spline.differences), count)))
    return np.linalg.solve(priors.transform, columns).T

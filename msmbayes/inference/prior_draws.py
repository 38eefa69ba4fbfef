"""Draws from the prior."""

import numpy as np
from scipy.special import logit

from msmbayes._types import Array
from msmbayes.inference.priors import Prior, Priors, half_normal_sd
from msmbayes.terms.parameters import GROUP
from msmbayes.terms.penalties import by_block


def prior_draws(priors: Priors, count: int, rng: np.random.Generator) -> Array:
    """Return draws of the coordinates."""

    def draw(prior: Prior, default: Array) -> Array:
        if prior.distribution is None:
            return default
        import pymc as pm  # it takes seconds to import, and the defaults do not need it

        values = np.reshape(pm.draw(prior.distribution, count, rng, mode="FAST_COMPILE"), count)
        return logit(values) if prior.logit else values

    columns = [p.unit * draw(p, rng.normal(p.mean, p.sd, count)) for p in priors.components]
    for block, own in by_block(priors.coordinates.splines, priors.scales):
        sd = half_normal_sd(block)
        scales = np.array([draw(p, np.abs(rng.normal(0, sd, count))) for p in own])
        noise = rng.standard_normal((len(block.differences), count))
        if len(own) == 1:
            columns += list(scales * noise)
        else:
            triangles = (block.factorise(scale**-2.0)[1] for scale in scales.T)
            columns += list(np.transpose(list(map(np.linalg.solve, triangles, noise.T))))
    z = np.linalg.solve(priors.transform, columns).T
    return np.where(priors.coordinates.kinds == GROUP, np.abs(z), z)

"""Draws from the prior."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit, ndtr, softmax

from msmbayes._types import Array
from msmbayes.inference.priors import Prior, Priors
from msmbayes.inference.standard import Unknowns
from msmbayes.terms.parameters import GROUP
from msmbayes.terms.penalties import by_block

# Draws that stand for a user's distribution; particles at least; and their moves at each stage.
_TABLE, _PARTICLES, _MOVES = 20_000, 1000, 12


class PriorMap:
    """Turns rows of independent standard normals into draws from the prior, beliefs aside."""

    def __init__(self, priors: Priors, rng: np.random.Generator) -> None:
        self._priors, self._tables = priors, {}
        self.size = len(priors.transform) + len(priors.scales) + len(priors.cauchy_scales)
        for prior in [*priors.components, *priors.scales]:
            if prior.distribution is not None:
                import pymc as pm  # it takes seconds to import, and the defaults do not need it
                from pymc.distributions.shape_utils import change_dist_size

                many = change_dist_size(prior.distribution, _TABLE)
                values = np.sort(pm.draw(many, random_seed=rng, mode="FAST_COMPILE"))
                self._tables[prior.name] = logit(values) if prior.logit else values

    def _draw(self, prior: Prior, normals: Array, default: Array) -> Array:
        if (table := self._tables.get(prior.name)) is None:
            return default
        return np.interp(ndtr(normals), (np.arange(_TABLE) + 0.5) / _TABLE, table)

    def __call__(self, normals: Array) -> Unknowns:
        """Return the draws, with no group effects."""
        priors, count = self._priors, len(self._priors.components)
        ends = np.cumsum([len(priors.transform), len(priors.scales)])
        own, scales, shrinkage = np.split(normals.copy(), ends, axis=1)
        for j, (prior, sd) in enumerate(zip(priors.scales, priors.half_normal_sds, strict=True)):
            scales[:, j] = self._draw(prior, scales[:, j], sd * np.abs(scales[:, j]))
        shrinkage = priors.cauchy_scales * np.tan(np.pi / 2 * ndtr(shrinkage))
        for j, prior in enumerate(priors.components):
            if prior.shrunk < 0:
                default = prior.mean + prior.sd * own[:, j]
                own[:, j] = prior.unit * self._draw(prior, own[:, j], default)
        if priors.horseshoes:
            own[:, priors.shrunk] *= priors.shrunk_sds(shrinkage)
        for block, each in by_block(priors.coordinates.splines, scales.T):
            noise = own[:, count : (count := count + len(block.differences))]
            if len(each) == 1:
                noise *= each[0][:, None]
            else:
                triangles = [block.factorise(scale**-2.0)[1] for scale in np.transpose(each)]
                noise[:] = np.linalg.solve(triangles, noise[..., None])[..., 0]
        z = np.linalg.solve(priors.transform, own.T).T
        z = np.where(priors.coordinates.kinds == GROUP, np.abs(z), z)
        return Unknowns(z, scales, shrinkage, None, None)


def prior_draws(priors: Priors, count: int, rng: np.random.Generator) -> Array:
    """Return draws of the coordinates, beliefs aside."""
    return reshaped_draws(priors, None, count, rng).z


def reshaped_draws(
    priors: Priors,
    log_factor: Callable[[Array], Array] | None,
    count: int,
    rng: np.random.Generator,
) -> Unknowns:
    """Draw from the prior times a function of the coordinates, by sequential Monte Carlo."""
    convert = PriorMap(priors, rng)
    if log_factor is None:
        return convert(rng.standard_normal((count, convert.size)))

    def factor(normals: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_factor(convert(normals).z), nan=-1e30, neginf=-1e30)

    size = max(count, _PARTICLES)
    particles = rng.standard_normal((size, convert.size))
    logs, power, step = factor(particles), 0.0, 0.5
    while power < 1:
        more = _next_power(logs, 1 - power)
        power = 1.0 if more == 1 - power else power + more
        chosen = resampled(softmax(more * logs), size, rng)
        particles, logs = particles[chosen], logs[chosen]
        for _ in range(_MOVES * (1 + 2 * (power == 1))):
            # The gap between two particles is a move along whatever ridge they all lie on.
            gaps = particles[rng.permutation(size)] - particles[rng.permutation(size)]
            trial = particles + step * gaps
            found = factor(trial)
            gain = power * (found - logs) - (trial**2 - particles**2).sum(axis=1) / 2
            taken = -rng.exponential(size=size) < gain
            particles[taken], logs[taken] = trial[taken], found[taken]
            step *= np.exp(taken.mean() - 0.3)
    return convert(particles[:count])


def _next_power(logs: Array, most: float) -> float:
    """Return the power of these weights that halves the effective number of possible particles."""
    logs = logs[logs > max(logs.max() - 1e12, -1e29)] if logs.max() > -1e29 else logs

    def surplus(power: float) -> float:
        return 1 / (softmax(power * logs) ** 2).sum() - len(logs) / 2

    return most if surplus(most) >= 0 else brentq(surplus, 0, most, xtol=1e-15)


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose places in proportion to their weights, systematically, and shuffle them."""
    marks = (rng.random() + np.arange(count)) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], marks))

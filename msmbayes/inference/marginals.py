"""Approximate marginal posteriors, from which the warps are made."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logit, logsumexp

from msmbayes._types import Array
from msmbayes.inference.effects import Quadratic
from msmbayes.inference.priors import Prior, Priors
from msmbayes.inference.scoring import Mode
from msmbayes.inference.warps import SCORES, confined, quantiles_of
from msmbayes.inference.whitening import Whitening, log_marginal
from msmbayes.terms.parameters import GROUP

# A profile is followed until the log posterior has fallen by this much.
_DROP = 7.0

Density = Callable[[Array], Array]


def _within(bounds: tuple[float, float], *terms: Density) -> Array:
    """Return the quantiles of a bounded variable, on the real line that `confined` maps to it."""

    def log_density(t: Array) -> Array:
        values, slopes = confined(t, np.array(bounds))
        return sum((term(values) for term in terms), slopes)

    return quantiles_of(log_density, -30, 15)


def _prior(prior: Prior, mean: float, sd: float) -> Density:
    default = prior.distribution is None
    return (lambda x: -0.5 * ((x - mean) / sd) ** 2) if default else prior.log_density


def of_scales(mode: Mode, priors: Priors, whitening: Whitening) -> list[Array]:
    """Integrate out each block, with the likelihood taken as normal and other scales held."""
    count = whitening.owner.shape[1]

    def likelihood(j: int, values: Array) -> Array:
        scales = np.where(np.arange(len(priors.scales)) == j, values[:, None], mode.smoothing**-0.5)
        sds = whitening.sds(scales)
        return log_marginal(sds, whitening.precision[:count], whitening.pull[:count]).sum(axis=1)

    return [
        _within(prior.bounds, partial(likelihood, j), _prior(prior, 0.0, sd))
        for j, (prior, sd) in enumerate(zip(priors.scales, priors.half_normal_sds, strict=True))
    ]


def of_bounded(mode: Mode, priors: Priors, spread: Array, groups: Quadratic | None) -> list[Array]:
    """Put each bounded prior in the place of its stand-in. SDs integrate out their effects."""
    coordinates = priors.coordinates

    def likelihood(prior: Prior, row: Array, values: Array) -> Array:
        if groups is not None and coordinates.kinds[place := row.argmax()] == GROUP:
            own = groups.slots == coordinates.coefficients.jacobian(mode.z)[place].argmax()
            pull = groups.pull[own] + groups.slopes[own] @ coordinates.coefficients(mode.z)
            each = log_marginal(values[:, None], groups.precision[own], pull)
            # The effects' mean is not known either, which costs one of them.
            return each.sum(axis=1) + np.log1p(values**2 * groups.precision[own].mean()) / 2
        values = logit(values) if prior.logit else values
        variance = row @ spread @ row / prior.unit**2
        precision = max(1 / variance - prior.sd**-2, 0.0)
        pull = row @ mode.z / prior.unit / variance - prior.mean / prior.sd**2
        return values * (pull - precision * values / 2) * (precision > 0)

    return [
        _within(prior.bounds, partial(likelihood, prior, row), _prior(prior, prior.mean, prior.sd))
        for prior, row in zip(priors.components, priors.transform, strict=False)
        if prior.bounded
    ]


def of_shrinkage(priors: Priors, whitening: Whitening) -> list[Array]:
    """Return those of the log of each horseshoe's global scale, and then of each local one."""
    first, owners = whitening.owner.shape[1], [priors.components[i].shrunk for i in priors.shrunk]
    precision, pull = whitening.precision[first:], whitening.pull[first:]
    horseshoes, grid = list(priors.horseshoes.values()), np.linspace(-7, 9, 40)

    def joint(j: int, log_global: Array | float, log_local: Array) -> Array:
        sds = (np.exp(-2 * (log_global + log_local)) + horseshoes[owners[j]].slab ** -2) ** -0.5
        return log_marginal(sds, precision[j], pull[j]) - np.logaddexp(log_local, -log_local)

    def overall(place: int, logs: Array) -> Array:
        own = [j for j, owner in enumerate(owners) if owner == place]
        gaps = logs - np.log(horseshoes[place].scale)
        each = (logsumexp(joint(j, logs[:, None], grid), axis=1) for j in own)
        return sum(each, -np.logaddexp(gaps, -gaps))

    found = [quantiles_of(partial(overall, place), -25, 12) for place in range(len(horseshoes))]
    medians = np.median(found, axis=1) if found else np.empty(0)
    each = (partial(joint, j, medians[owner]) for j, owner in enumerate(owners))
    return found + [quantiles_of(density, -20, 20) for density in each]


def of_coordinate(mode: Mode, prior: Prior, spread: Array, place: int) -> Array:
    """Follow the profile of one coordinate, with a Newton step for the others at each point."""

    def swap(x: Array) -> Array:
        """Return what the prior itself adds to the log density of its stand-in."""
        if prior.distribution is None:
            return 0 * x
        value = x / prior.unit
        return prior.log_density(value) + ((value - prior.mean) / prior.sd) ** 2 / 2

    sd, along = np.sqrt(spread[place, place]), spread[place] / spread[place, place]
    given, profile = spread - np.outer(along, spread[place]), {mode.z[place]: 0.0}
    top = centre = float(swap(mode.z[place]))
    for side in -1, 1:
        z, step, last, heading = mode.z, sd, centre, along
        for _ in range(14):
            trial = z + side * step * heading
            at, (cost, slope) = mode.objective.evaluate(trial), mode.penalty(trial)
            move = given @ (gradient := at.gradient - slope)
            gain = max(move @ gradient / 2, 0.0)
            value = at.value - cost - mode.value + min(gain, 1.0)
            height = float(value + swap(trial[place]))
            # How many SDs a normal would have to move, to fall as far.
            fall = np.sqrt(2 * max(top - height, 0)) - np.sqrt(2 * (top - last))
            if not np.isfinite(height) or fall > 2.0:  # over a cliff
                step /= 2
                continue
            trial = trial + move / max(1.0, np.sqrt(gain))
            z, heading = trial, (trial - z) / (side * step)
            profile[z[place]], last, top = value, height, max(top, height)
            if top - height > _DROP:
                break
            step *= np.clip(1.2 / max(fall, 0.1), 0.5, 2.0)
    if min(profile) == mode.z[place] or max(profile) == mode.z[place]:
        return mode.z[place] + sd * SCORES
    places = sorted(profile)
    curve = CubicSpline(places, [profile[x] for x in places])
    return quantiles_of(lambda x: curve(x) + swap(x), places[0], places[-1])

"""Draws for a scoring fit with monotone splines.

Where a curve is flat the likelihood is far from normal in its parameters, and normal draws of them
would climb where the data rule that out. So curves are drawn about the fitted one as if they were
free, and each is moved to the nearest monotone curve, in the metric of that covariance.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from msmbayes.inference.covariance import estimate_covariance
from msmbayes.inference.scoring import Mode
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.terms.monotone import parameters_of, straightened

_DRAWS = 2_000


def with_monotone_draws(normal: Uncertainty, mode: Mode, kind: str, chosen: bool) -> Uncertainty:
    """Add a sample, if any spline is monotone; the last arguments are the covariance's."""
    coordinates, identity = mode.objective.coordinates, np.eye(len(mode.z))
    blocks = [block for block in coordinates.splines if block.sign]
    if not blocks or not mode.converged:
        return normal
    unbound = [replace(block, sign=0) for block in coordinates.table.splines]
    table, z = replace(coordinates.table, splines=unbound), mode.z.copy()
    for block in blocks:
        z[block.index] = straightened(z[block.index], block.sign)[0]
    free = table.coordinates(coordinates.fixed, coordinates.uncentred, coordinates.equal)
    objective = replace(mode.objective, coordinates=free)
    linear = replace(mode, objective=objective, z=z, at=objective.evaluate(z, True))
    spread = estimate_covariance(linear, kind, chosen)[0]
    draws = Uncertainty(z, spread.root, spread.probes).draws(_DRAWS, None)

    steps = np.vstack([b.sign * np.diff(identity[b.index], axis=0, prepend=0) for b in blocks])
    values, vectors = np.linalg.eigh(steps @ spread.root @ spread.root @ steps.T)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))).T
    follow = spread.root @ spread.root @ steps.T @ whiten.T @ whiten
    for draw in draws:
        if (own := steps @ draw).min() < 0:
            draw += follow @ (nnls(whiten, whiten @ own, maxiter=100 * len(own))[0] - own)
    for block in blocks:
        draws[:, block.index] = parameters_of(draws[:, block.index], block.sign)
    return replace(normal, probes=spread.probes, sample=draws)

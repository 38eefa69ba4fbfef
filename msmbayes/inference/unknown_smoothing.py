"""What not knowing λ adds to the covariance of a scoring fit.

Near the fit the likelihood is taken to be quadratic. Each block's λ then has a posterior, under the
prior that NUTS gives it, and the estimate's expected squared error is averaged over that. Unlike a
correction by derivatives, this still works where λ is chosen at infinity, and the curve is a line.
"""

from itertools import product

import numpy as np
from scipy.special import softmax

from msmbayes._types import Array
from msmbayes.inference.objective import RIDGE, definite, invert
from msmbayes.inference.scoring import FLAT, Mode
from msmbayes.terms.penalties import Block, by_block

# Multiples of the prior's SD at which the scale 1 / √λ is tried; a surface takes every second one.
_SCALES = np.exp(np.linspace(-6.0, 1.5, 31))


def _block_excess(block: Block, own: Array, information: Array, z: Array) -> Array:
    """Return the excess within a block, given its λ and the data's information on it."""
    roots, rungs = block.roots, _SCALES[:: len(block.roots)]
    matrices = np.array([root.T @ root for root in roots])
    given = invert(information + np.tensordot(own, matrices, 1))[0]
    pull = sum(value * (root @ z) @ root for value, root in zip(own, roots, strict=True))
    # Data may insist on a curve that is rougher than the prior expects.
    sds = np.maximum(block.typical_scale, own**-0.5)
    shares = np.array(list(product(rungs, repeat=len(roots))))
    penalties = np.tensordot(smoothing := (shares * sds) ** -2, matrices, 1)
    inverses, log_determinants = map(
        np.array, zip(*map(invert, information + penalties), strict=True)
    )
    moves = np.einsum("nij,nj->ni", inverses, pull - penalties @ z)
    roughness = np.transpose([(((z + moves) @ root.T) ** 2).sum(axis=1) for root in roots])
    fits = ((2 * pull - moves @ information) * moves).sum(axis=1) - (smoothing * roughness).sum(1)
    evidence = (
        fits + [block.log_determinant(own)[0] for own in np.log(smoothing)] - log_determinants
    )
    weights = softmax(evidence / 2 + (np.log(shares) - shares**2 / 2).sum(axis=1))
    # Only what widens is kept, so that the blocks' parts add up to a covariance.
    values, vectors = np.linalg.eigh(given)
    root = vectors * np.sqrt(values := np.maximum(values, 1e-6 * values.max()))
    excess = np.tensordot(weights, inverses, 1) + moves.T * weights @ moves - given
    ratios, axes = np.linalg.eigh((root / values).T @ excess @ (root / values))
    return (root @ axes * np.maximum(ratios, 0)) @ (root @ axes).T


def smoothing_excess(mode: Mode) -> Array:
    """Return what to add to the covariance of the coordinates."""
    size, blocks = len(mode.z), mode.objective.coordinates.splines
    observed, total = definite(mode.observed), np.zeros((size, size))
    whole = observed + mode.penalty.matrix
    for block, own in by_block(blocks, mode.smoothing):
        rest = np.setdiff1d(np.arange(size), index := block.index)
        # How the other coordinates follow this block's; one without curvature stays put.
        follow = np.eye(size)[:, index]
        others = whole[np.ix_(rest, rest)] + FLAT * np.eye(len(rest))
        follow[rest] = -np.linalg.solve(others, whole[np.ix_(rest, index)])
        information = definite(observed[index] @ follow) + RIDGE * np.eye(len(index))
        total += follow @ _block_excess(block, np.array(own), information, mode.z[index]) @ follow.T
    return total

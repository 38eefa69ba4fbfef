"""Rules for the mean over independent standard normal values."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from msmbayes._types import Array
from msmbayes.inference.covariance import symmetric_root

# A node of less weight than this lies where hazards are absurd, and adds nothing.
_NEGLIGIBLE = 1e-12


@cache
def normal_rule(orders: tuple[int, ...], most: int) -> tuple[Array, Array]:
    """Return nodes (node, dimension) and log weights: Gauss–Hermite rules of these orders.

    If their product has more than ``most`` nodes, Sobol's points take its place.
    """
    if size(orders) > most:
        return _sobol(len(orders), most)
    rules = [roots_hermitenorm(order) for order in orders]
    nodes = np.reshape(list(product(*(rule[0] for rule in rules))), (size(orders), len(orders)))
    weights = np.array([np.prod(own) for own in product(*(rule[1] for rule in rules))])
    kept = weights > _NEGLIGIBLE * weights.sum()
    return nodes[kept], np.log(weights[kept] / weights[kept].sum())


def size(orders: Sequence[int]) -> int:
    """Count the nodes of a product of rules."""
    return int(min(np.prod(orders, dtype=float), 1e18))


def _sobol(dimensions: int, count: int) -> tuple[Array, Array]:
    """Return points in opposite pairs, whose first three moments are exact."""
    from scipy.stats import qmc  # half a second to import

    power = int(np.log2(max(count // 2, 4 * dimensions)))
    half = ndtri(qmc.Sobol(dimensions, seed=0).random_base2(power))
    half = np.linalg.solve(symmetric_root(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half)))

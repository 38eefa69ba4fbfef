"""The observed information of chains that each have one row of the design matrix throughout.

Such a chain sees the coefficients only through its log rates. So differences are needed by those
alone, and the chain rule gives the rest.
"""

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.likelihood import SCORES, Chunk, forward_backward

_STEP = 1e-6


def _by_log_rates(chunk: Chunk, coefficients: Array) -> Array:
    """Return minus each chain's weighted Hessian by its log rates, as (rate, rate, chain)."""
    transition, column, coefficient = chunk.wiring.T
    moves = np.arange(count := chunk.bounds[0, 0])
    # In this design column j + 1 is log rate j, and coefficient j shifts that.
    mixing = np.zeros((count + 1, chunk.design.shape[1]))
    mixing[0, 0] = 1.0
    np.add.at(mixing, (transition + 1, column), coefficients[coefficient])
    wiring = np.array([link for j in moves for link in ((j, 0, j), (j, j + 1, count))])
    bounds = np.array([chunk.bounds[0], [len(wiring)] * 3])
    reduced = chunk._replace(wiring=wiring, bounds=bounds, design=mixing @ chunk.design)
    points = np.column_stack([_STEP * np.eye(count + 1, count), np.ones(count + 1)])
    scores = np.array([forward_backward(point, SCORES, *reduced)[3][:-1] for point in points])
    changes = (scores[-1] - scores[:-1]) * (chunk.weights / (2 * _STEP))
    return (changes + changes.swapaxes(0, 1)).reshape(count, count, -1)


def chunk_curvature(chunk: Chunk, coefficients: Array) -> Array:
    """Return minus the Hessian of a chunk's total, in one pass for each transition and one more."""
    transition, column, coefficient = chunk.wiring.T
    used = np.where(chunk.lengths > 0, np.arange(len(chunk.lengths))[:, None], 0)
    stage = np.maximum.reduceat(used, chunk.offsets[:-1])
    rows = chunk.design[stage, :, np.arange(stage.shape[1])].reshape(stage.size, -1).T
    by_rates = _by_log_rates(chunk, coefficients)
    links = [np.flatnonzero(transition == j) for j in range(len(by_rates))]
    columns = [rows[column[own]] for own in links]
    by_links = np.empty((len(transition),) * 2)
    for j, k in zip(*np.triu_indices(len(links)), strict=True):
        block = (columns[j] * by_rates[j, k]) @ columns[k].T
        by_links[np.ix_(links[j], links[k])] = block
        by_links[np.ix_(links[k], links[j])] = block.T
    serves = np.eye(len(coefficients))[coefficient]
    return serves.T @ by_links @ serves

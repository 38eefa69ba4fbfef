"""The times by which given shares of people have died, in every draw."""

from collections.abc import Callable

import numpy as np

from msmbayes._types import Array

_POINTS, _MAX_DOUBLINGS = 48, 12

#: Gives survival as (row, start, time, curve) at times (start, time), for the estimate or all rows.
Curves = Callable[[Array, bool], Array]


def in_whole_steps(curves: Curves, step: float) -> Curves:
    """Join by straight lines the values of curves that only move at whole steps."""

    def joined(times: Array, point: bool) -> Array:
        whole, part = np.divmod(times / step, 1)
        low, high = np.split(curves(np.hstack([whole, whole + 1]) * step, point), 2, axis=2)
        return low + (high - low) * part[..., None]

    return joined


def _crossing(times: Array, survival: Array, levels: Array) -> Array:
    """Return (row, start, curve, level), by a parabola in log time and log cumulative hazard."""
    x = np.moveaxis(np.log(-np.log(np.clip(survival, 1e-300, 1 - 1e-16))), 2, -1)[..., None, :]
    goal, count = np.log(-np.log(levels)), times.shape[1]
    after = (survival[..., None] > levels).sum(axis=2)
    near = np.clip(after, 1, count - 1)[..., None] + np.array([-1, 0, 1])
    near[..., 2] = np.where(near[..., 2] == count, count - 3, near[..., 2])
    x0, x1, x2 = np.moveaxis(np.take_along_axis(x, near, -1), -1, 0)
    y0, y1, y2 = np.moveaxis(
        np.take_along_axis(np.log(times)[None, :, None, None], near, -1), -1, 0
    )
    with np.errstate(all="ignore"):
        slope = (y1 - y0) / (x1 - x0)
        line = y0 + slope * (goal - x0)
        bent = line + ((y2 - y1) / (x2 - x1) - slope) / (x2 - x0) * (goal - x0) * (goal - x1)
        found = np.where((bent >= y0) & (bent <= y1), bent, np.minimum(np.fmax(line, -700), y1))
    return np.where(after == count, np.inf, np.exp(found))


def crossing_times(curves: Curves, starts: int, span: float, levels: Array) -> Array:
    """Return (row, start, curve, level): when each curve falls to each level; ∞ if never."""
    top = 0
    for point in True, False:  # the estimate goes first, so that draws are seldom tried twice
        while top < _MAX_DOUBLINGS:
            if curves(np.full((starts, 1), span * 2.0**top), point).max() <= levels.min():
                break
            top += 1 if point else 2
    times = np.tile(span * 2.0 ** np.arange(top % 2 - 14, top + 1, 2), (starts, 1))
    found = _crossing(times, curves(times, False), levels)
    if np.isinf(found[0]).any():
        return found
    # Finer grids span nearly all the draws; the others keep their rougher times.
    for margin, count in (4, _POINTS // 2), (1.2, _POINTS):
        ends = np.quantile(np.where(np.isinf(found), found[:1], found), [0.002, 0.998], axis=0)
        ends = np.concatenate([ends, found[:1]])
        low, high = ends.min(axis=(0, 2, 3)) / margin, ends.max(axis=(0, 2, 3)) * margin
        times = np.geomspace(low, high, count).T
        finer = _crossing(times, curves(times, False), levels)
        found = np.where((finer >= times[:, :1, None]) & np.isfinite(finer), finer, found)
    return found * _polished(curves, found[0], levels) / found[0]


def _polished(curves: Curves, guess: Array, levels: Array) -> Array:
    """Close in on the estimate's own times, (start, curve, level), which a kink may have missed."""
    for width in 0.1, 0.005:
        times = guess[..., None] * np.exp(width * np.linspace(-1, 1, 5))
        survival = curves(times.reshape(len(times), -1), True)[0].reshape(*times.shape, -1)
        own = np.einsum("sclpc->sclp", survival)
        for j in range(len(levels)):
            flat = times[:, :, j].reshape(-1, 5), own[:, :, j].reshape(1, -1, 5, 1)
            found = _crossing(*flat, levels[j : j + 1]).reshape(guess.shape[:2])
            guess = guess.copy()
            guess[..., j] = np.clip(found, times[:, :, j, 0], times[:, :, j, -1])
    return guess

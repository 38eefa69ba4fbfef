"""Computing a request's cases: each distinct one once, a batch at a time."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._progress import muted, progress, tick
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.prediction.request import Request

# A batch's numbers, and its cases times draws: about a second's work.
_BATCH_CELLS, _BATCH_WORK = 8_000_000, 64_000


def gather(request: Request, compute: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Return (draw, person, start, …), averaged if asked; ``shape`` is that of one case."""
    count, starts = len(request.cases), len(request.cases) // request.n_people
    size, kept = int(np.prod(shape)), count if request.shares is None else starts
    if size * kept > MAX_PREDICTION_CELLS:
        raise PredictionError(
            f"This result would hold {size * kept:,} numbers with its draws; the limit is "
            f"{MAX_PREDICTION_CELLS:,}. Lower n_draws=, ask for fewer times or people, or use "
            "average=."
        )
    if count == 1:
        return compute(np.arange(1))[:, None]
    kind = _kinds(request, np.arange(count) % starts)
    members = np.argsort(kind, kind="stable")
    bounds = np.searchsorted(kind[members], np.arange(kind.max() + 2))
    distinct = members[bounds[:-1]]
    weights = None if request.shares is None else np.bincount(kind, request.shares.repeat(starts))
    batch = max(min(_BATCH_CELLS // size, _BATCH_WORK // max(shape[0], 8)), 1)
    found, firsts = np.empty(0), range(0, len(distinct), batch)
    for first in progress(firsts, "Predicting", request.progressbar and len(firsts) > 1):
        with muted() if len(firsts) > 1 else nullcontext():  # one bar at a time
            values = compute(which := distinct[first : first + batch])
        tick(0)  # lets a cluster's worker stop, if it was told to
        if not first:
            found = np.zeros((len(values), kept, *values.shape[2:]))
        if weights is None:
            cases = members[bounds[first] : bounds[first + len(which)]]
            for part in np.array_split(cases, -(-len(cases) // batch)):
                found[:, part] = values[:, kind[part] - first]
            continue
        for start in np.unique(which % starts):
            own = (which % starts == start) & (weights[kind[which]] > 0)
            found[:, start] += np.tensordot(weights[kind[which[own]]], values[:, own], (0, 1))
    return found.reshape(len(found), -1, starts, *found.shape[2:])


def _kinds(request: Request, start: Array) -> Array:
    """Return a number for each case, the same where all that decides their result is."""
    keys = [frame[name].array for frame in request.cases.periods for name in frame] + [start]
    if request.ends is not None:
        keys += [request.ends[:, 0], request.ends[:, -1]]
    if isinstance(shares := request.start_states, np.ndarray) and shares.ndim == 3:
        own = np.array([case.tobytes() for case in shares.swapaxes(0, 1)], dtype=object)
        keys.append(np.resize(pd.factorize(own)[0], len(start)))
    table = pd.DataFrame(dict(enumerate(keys)))
    return table.groupby(list(table), sort=False, dropna=False, observed=True).ngroup().to_numpy()

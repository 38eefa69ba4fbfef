"""Studies with measurements, and their likelihood by enumeration. Nothing here uses the package."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import expm

STATES = ["well", "ill", "dead"]
LIVING = STATES[:2]
HAZARDS = {"well->ill, well->dead, ill->well, ill->dead": "1"}
RATES = {"well->ill": 0.3, "well->dead": 0.04, "ill->well": 0.15, "ill->dead": 0.2}
MOVES = {f"{move}: Intercept": np.log(rate) for move, rate in RATES.items()}
ENTRY = {"well": 0.7, "ill": 0.3}
MEANS, SDS, SHIFT = np.array([10.0, 14.0]), np.array([1.0, 1.5]), -0.8
COLUMNS = {"subject": "id", "time": "t", "state": "state", "exact": ["dead"], "states": STATES}


def by_state(term, values, column="y"):
    return {f"{column} in {state}: {term}": v for state, v in zip(LIVING, values, strict=True)}


TRUTH = MOVES | by_state("Intercept", MEANS) | {"y: x": SHIFT} | by_state("log_sd", np.log(SDS))


def generator(onset=1.0):
    q = np.zeros((3, 3))
    q[[0, 0, 1, 1], [1, 2, 0, 2]] = list(RATES.values())
    q[0, 1] *= onset
    return q - np.diag(q.sum(axis=1))


def simulate(n, seed, visits=6):
    """Yearly visits and dated deaths. The living states are blank, and are kept in ``true``."""
    rng, q, rows = np.random.default_rng(seed), generator(), []
    for subject in range(n):
        state, now, visit = int(rng.random() < ENTRY["ill"]), 0.0, 0
        while visit < visits and state < 2:
            now += rng.exponential(-1 / q[state, state])
            while visit < min(now, visits):
                rows.append((subject, visit, state))
                visit += 1
            state = 2 if rng.random() < -q[state, 2] / q[state, state] else 1 - state
        if state == 2 and now < visits - 1:
            rows.append((subject, now, 2))
    frame = pd.DataFrame(rows, columns=["id", "t", "true"]).astype({"t": float})
    alive, place = frame["true"] < 2, frame["true"] % 2
    x = rng.integers(2, size=len(frame)) * 1.0
    return frame.assign(
        state=pd.Series("dead", frame.index, object).mask(alive, None),
        x=x,
        age=60 + frame["id"] % 20 + frame["t"],
        y=pd.Series(rng.normal(MEANS[place] + SHIFT * x, SDS[place])).where(alive),
    )


def named(frame):
    return frame["true"].map(dict(enumerate(STATES)))


def normal(row):
    return stats.norm.pdf(row.y, MEANS + SHIFT * row.x, SDS)


def evidence(frame, density=normal):
    """Return P(what a row shows | its true state), if its state is blank or free of error."""
    found = np.array(
        [[s == r or (pd.isna(r) and s != "dead") for s in STATES] for r in frame.state]
    )
    measured = [[1, 1, 1] if pd.isna(r.y) else [*density(r), 0] for r in frame.itertuples()]
    return found * np.array(measured, dtype=float)


def joint(times, seen, q, start, dated):
    """Return the probability of what is seen with each path, as an array with an axis per row."""
    steps = [expm(q * gap) for gap in np.diff(times)]
    if dated:
        steps[-1] = steps[-1][:, :2] @ q[:2]
    found = np.zeros([3] * len(times))
    for path in product(*map(np.flatnonzero, seen)):
        moves = [step[a, b] for step, a, b in zip(steps, path, path[1:], strict=False)]
        found[path] = start[path[0]] * np.prod(moves) * seen[range(len(path)), path].prod()
    return found


def joints(frame, seen=None, q=None, start=(0.7, 0.3, 0), dated=True):
    seen, q = evidence(frame) if seen is None else seen, generator() if q is None else q
    return [
        joint(frame.t.values[at], seen[at], q, start, dated and frame.true.values[at[-1]] == 2)
        for at in frame.groupby("id").indices.values()
    ]


def chances(*given, **more):
    return np.array([own.sum() for own in joints(*given, **more)])


def loglik(*given, **more):
    return np.log(chances(*given, **more)).sum()


def margin(paths, row):
    return np.moveaxis(paths, row, 0).reshape(3, -1).sum(axis=1) / paths.sum()

"""Simulated studies, from a simulator that shares no code with the package."""

from itertools import pairwise

import numpy as np
import pandas as pd

import msmbayes as mb

STATES = ["well", "ill", "dead"]
EDGES = [(0, 1), (0, 2), (1, 0), (1, 2)]
NAMES = ["well->ill", "well->dead", "ill->well", "ill->dead"]
ALL = ", ".join(NAMES)
CONSTANT = {ALL: "1"}
GOMPERTZ = {
    "hazards": {"well->ill": "age + x", "well->dead, ill->well, ill->dead": "1"},
    "shared": {"well->dead, ill->dead": "age"},
}
TRUTH = {
    "well->ill: Intercept": -5.8,
    "well->ill: age": 0.05,
    "well->ill: x": 0.5,
    "well->dead: Intercept": -9.7,
    "ill->well: Intercept": -1.6,
    "ill->dead: Intercept": -8.5,
    "well->dead, ill->dead: age": 0.085,
}


def gompertz(params):
    """The hazards of GOMPERTZ as a function of age and x, with transitions on the last axis."""

    def rates(age, x):
        age, x = np.broadcast_arrays(age, x)
        ageing = params["well->dead, ill->dead: age"] * age
        logs = [
            params["well->ill: age"] * age + params["well->ill: x"] * x,
            ageing,
            0 * age,
            ageing,
        ]
        return np.exp(np.stack(logs, axis=-1) + [params[f"{name}: Intercept"] for name in NAMES])

    return rates


def paths(rates, start, end, state, x, rng, edges=EDGES, window=1.0):
    """Simulate by thinning, for hazards that are monotone within a window.

    Returns rows of (person, time, new state), sorted.
    """
    source, target = np.array(edges).T
    time, end, state, x = (np.array(v) for v in np.broadcast_arrays(start * 1.0, end, state, x))
    moves = [np.empty((0, 3))]
    while len(who := np.flatnonzero((time < end) & np.isin(state, source))):
        allowed = state[who, None] == source
        stop = np.minimum(time[who] + window, end[who])
        bound = 1.2 * (np.maximum(rates(time[who], x[who]), rates(stop, x[who])) * allowed).sum(1)
        proposed = time[who] + rng.exponential(1 / bound)
        time[who] = np.minimum(proposed, stop)
        chances = np.cumsum(rates(time[who], x[who]) * allowed, axis=1)
        edge = (chances < (rng.random(len(who)) * bound)[:, None]).sum(axis=1)
        moved = (proposed < stop) & (edge < len(source))
        state[who[moved]] = target[edge[moved]]
        moves.append(np.column_stack([who[moved], time[who[moved]], state[who[moved]]]))
    moves = np.vstack(moves)
    return moves[np.lexsort((moves[:, 1], moves[:, 0]))]


def study(n, truth, seed, visits=6):
    """People who enter at 60 to 85 and are seen about every two years."""
    rng = np.random.default_rng(seed)
    rates = truth if callable(truth) else gompertz(truth)
    gaps = rng.uniform(1, 3, (n, visits)) * (np.arange(visits) > 0)
    ages = rng.uniform(60, 85, (n, 1)) + gaps.cumsum(axis=1)
    x, first = rng.integers(0, 2, n), (rng.random(n) < (ages[:, 0] - 50) / 100).astype(int)
    states, death = np.repeat(first[:, None], visits, axis=1), np.full(n, np.inf)
    for who, time, state in paths(rates, ages[:, 0], ages[:, -1], first, x, rng):
        states[int(who), ages[int(who)] >= time] = state
        death[int(who)] = time if state == 2 else np.inf
    who, visit = np.nonzero(np.cumsum(states == 2, axis=1) <= 1)
    return pd.DataFrame(
        {
            "id": who + 100,
            "age": np.minimum(ages[who, visit], death[who]),
            "state": np.array(STATES)[states[who, visit]],
            "x": x[who],
            "score": rng.normal(size=n)[who],
            "region": rng.choice(["north", "south", "west"], n)[who],
        }
    )


def panel_of(frame, **keywords):
    defaults = {
        "subject": "id",
        "time": "age",
        "state": "state",
        "exact": ["dead"],
        "states": STATES,
    }
    return mb.Panel(frame, **defaults | keywords)


def small(rows, **keywords):
    """A panel from rows of (id, age, state)."""
    return panel_of(pd.DataFrame(rows, columns=["id", "age", "state"]), **keywords)


def intervals(frame):
    """Yield the first and second row of each interval."""
    for _, rows in frame.sort_values(["id", "age"]).groupby("id"):
        records = list(rows.itertuples())
        yield from pairwise(records)

"""Simulated studies of people who differ unseen, and their likelihoods by brute force."""

import numpy as np
import pandas as pd
from scipy.linalg import expm
from studies import EDGES, NAMES, STATES, paths

import msmbayes as mb

BASE = np.array([-2.0, -3.5, -1.5, -2.2])
HAZARDS = {"well->ill": "x", "well->dead, ill->well, ill->dead": "1"}
KEY = "well->ill, well->dead, ill->dead"
FRAIL = {"shared": {KEY: "u"}, "latent": {"u": mb.Frailty()}}
LOADS, ONSET = np.array([1.0, 1, 0, 1]), np.array([1.0, 0, 0, 0])
PARAMS = {f"{name}: Intercept": b for name, b in zip(NAMES, BASE, strict=True)}
PARAMS |= {"well->ill: x": 0.5}
SD = f"{KEY}: u"

# The trapezium rule, whose error falls exponentially for such integrands.
U = np.linspace(-7.5, 7.5, 51)
MASS = np.exp(-(U**2) / 2) / np.exp(-(U**2) / 2).sum()


def frailty(people, rng):
    return 0.8 * np.outer(rng.normal(size=len(people)), LOADS)


def classes(people, rng):
    return np.outer((rng.random(len(people)) < 0.4) - 0.4, [2.5, 0, 0, 2.5])


def centres(people, rng):
    return np.outer(rng.normal(size=len(people))[people["centre"]], 0.6 * ONSET)


def nothing(people, rng):
    return 0.0


def simulate(n, differences, seed, visits=6, entry=(60, 70), ill=0.0, edges=EDGES, base=BASE):
    """People with constant hazards, to whose logs ``differences`` adds."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"x": rng.integers(0, 2, n), "centre": np.arange(n) % 12})
    people["w"] = rng.uniform(0.5, 2, n)
    logs = base + np.outer(0.5 * people["x"], ONSET) + differences(people, rng)
    rates = np.exp(logs[:, [EDGES.index(edge) for edge in edges]])
    gaps = rng.uniform(1, 3, (n, visits)) * (np.arange(visits) > 0)
    ages, first = rng.uniform(*entry, (n, 1)) + gaps.cumsum(axis=1), 1 * (rng.random(n) < ill)
    states, death = np.repeat(first[:, None], visits, axis=1), np.full(n, np.inf)
    moves = paths(lambda _, i: rates[i], ages[:, 0], ages[:, -1], first, np.arange(n), rng, edges)
    for who, time, state in moves:
        states[int(who), ages[int(who)] >= time] = state
        death[int(who)] = time if state == 2 else np.inf
    who, visit = np.nonzero(np.cumsum(states == 2, axis=1) <= 1)
    age, state = np.minimum(ages[who, visit], death[who]), np.array(STATES)[states[who, visit]]
    return people.iloc[who].assign(id=who, age=age, state=state).reset_index(drop=True)


def logs_of(params, x, shifts):
    """Return (node, transition): the log hazards of HAZARDS, with these shifts."""
    base = np.array([params[f"{name}: Intercept"] for name in NAMES])
    return base + params["well->ill: x"] * x * ONSET + np.atleast_2d(shifts)


def frail_logs(params, x, u=U):
    return logs_of(params, x, params[SD] * np.outer(u, LOADS))


def generators(logs):
    found = np.zeros((len(logs), 3, 3))
    found[:, *np.transpose(EDGES)] = np.exp(logs)
    return found - found.sum(axis=2)[..., None] * np.eye(3)


def forward(rows, logs, start=None, reports=None):
    """Return (node, state): the chance of a subject's later rows, and of ending in each state."""
    q, codes = generators(logs), [STATES.index(state) for state in rows["state"]]
    reports = np.eye(3) if reports is None else reports
    start = np.eye(3)[codes[0]] if start is None else start
    found = np.tile(start * reports[:, codes[0]], (len(q), 1))
    for length, code in zip(np.diff(rows["age"]), codes[1:], strict=True):
        found = np.einsum("ni,nij->nj", found, expm(q * length))
        if code == 2:
            found = np.einsum("ni,nij->nj", found, q)
        found = found * reports[:, code]
    return found


def subjects(frame):
    """Yield each subject's rows, and their first."""
    for _, rows in frame.groupby("id"):
        yield rows, rows.iloc[0]

"""The coverage of pooled intervals, and the size of a spline's test, on simulated studies.

Usage: python tests/calibration/imputed.py [DATA SETS [IMPUTATIONS]]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import msmbayes as mb

MOVES = "well->ill, well->dead, ill->dead"
RATES = np.array([[0.1, 0.05, 0.2], [0.2, 0.05, 0.35]])  # by x
EVENTS = {"events": {"ill": ("left", "ill"), "dead": ("last", "dead")}, "initial": "well"}
SPLINES = [("pspline(z)", "reml"), ("pspline(z)", "aic"), ("pspline(z, w, k=5)", "reml")]


def lives(x, rng):
    """Follow people for ten years; also return their moves and time at risk, by transition."""
    onset, direct, later = rng.exponential(1 / RATES[x]).T
    ill = onset < np.minimum(direct, 10)
    death = np.where(ill, onset + later, direct)
    last, dead = np.minimum(death, 10), death < 10
    left = np.where(ill, onset, last)
    frame = pd.DataFrame({"left": left, "ill": ill, "last": last, "dead": dead})
    moves = np.column_stack([ill, dead & ~ill, dead & ill])
    return frame, moves, np.column_stack([left, left, last - left])


def imputations(x, lost, moves, exposure, count, rng):
    """Draw the lost values from their posterior, by a Gibbs sampler that uses no package code."""
    x = np.where(lost, rng.integers(2, size=len(x)), x)
    for _ in range(count):
        for _ in range(25):
            member = np.eye(2)[x]
            rates = rng.gamma(member.T @ moves + 0.01, 1 / (member.T @ exposure))
            logs = (
                moves @ np.log(rates.T)
                - exposure @ rates.T
                + np.log(rng.dirichlet(1 + member.sum(0)))
            )
            x = np.where(lost, (logs + rng.gumbel(size=logs.shape)).argmax(axis=1), x)
        yield x


def quantities(fit):
    options = {"over": {"x": [0, 1]}, "start_states": {"well": 1}}
    years = fit.life_expectancy(0, 10, **options).sel(state="well")
    cost = fit.value(0, 10, per_time={"ill": 1}, per_move={"well->ill": 2}, **options)
    ratios = fit.ratios().sel(term="x").to_frame().rename("hazard ratio, {}".format)
    found = {
        "years well, x = 1": years.sel(x=1),
        "years well, contrast": years.contrast("x"),
        "cost, contrast": cost.contrast("x"),
    }
    return pd.concat([ratios, *(own.to_frame().set_axis([name]) for name, own in found.items())])


def truth():
    (onset, _, death), leaving = RATES.T, RATES[:, :2].sum(axis=1)
    well, other = (-np.expm1(-10 * rate) / rate for rate in (leaving, death))
    cost = onset * (well - other) / (death - leaving) + 2 * onset * well
    return np.array([*RATES[1] / RATES[0], well[1], well[1] - well[0], cost[1] - cost[0]])


def pooled_coverage(datasets, count):
    """600 people; x is missing for half of those who die and a quarter of the others."""
    tables, true = [], truth()
    for seed in range(datasets):
        rng = np.random.default_rng(seed)
        frame, moves, exposure = lives(x := rng.integers(2, size=600), rng)
        lost = rng.random(len(x)) < np.where(frame["dead"], 0.5, 0.25)
        each = imputations(x, lost, moves, exposure, count, rng)
        panels = (mb.Panel.from_events(frame.assign(x=own), **EVENTS) for own in each)
        table = quantities(mb.pool([mb.MarkovModel(p, {MOVES: "x"}).fit() for p in panels]))
        tables.append(table.assign(coverage=(table["lower"] < true) & (true < table["upper"])))
    return (
        pd.concat(tables).groupby(level=0, sort=False)[["coverage", "missing_information"]].mean()
    )


def spline_rejections(datasets, term, rule):
    """How often a spline in covariates with no effect has a p-value under 0.05."""
    rejected = 0
    for seed in range(datasets):
        rng = np.random.default_rng(seed)
        frame = lives(np.zeros(600, dtype=int), rng)[0]
        panel = mb.Panel.from_events(
            frame.assign(z=rng.normal(size=600), w=rng.normal(size=600)), **EVENTS
        )
        fit = mb.MarkovModel(panel, {MOVES: "1", "well->ill": term}).fit(smoothing=rule)
        rejected += fit.term_tests()["p_value"].item() < 0.05
    return rejected / datasets


if __name__ == "__main__":
    given = [int(text) for text in sys.argv[1:]]
    datasets, count = given + [1000, 5][len(given) :]
    warnings.simplefilter("ignore", mb.MsmBayesWarning)
    with threadpool_limits(1):
        print(pooled_coverage(datasets, count).round(3), flush=True)
        for case in SPLINES:
            print(*case, "is rejected in", spline_rejections(datasets, *case), flush=True)

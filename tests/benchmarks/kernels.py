"""The likelihood and predictions, beside NumPy and SciPy."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm
from timing import report, timed

import msmbayes as mb

# Rates like those of the heart transplant data, and of the P-spline paper's memory states.
RATES = {
    4: {
        (0, 1): 0.13,
        (0, 3): 0.04,
        (1, 0): 0.23,
        (1, 2): 0.34,
        (1, 3): 0.04,
        (2, 1): 0.13,
        (2, 3): 0.31,
    },
    5: {
        (0, 1): 0.75,
        (0, 4): 0.007,
        (1, 0): 0.26,
        (1, 2): 0.34,
        (1, 4): 0.01,
        (2, 1): 0.53,
        (2, 3): 0.11,
        (2, 4): 0.018,
        (3, 2): 0.66,
        (3, 4): 0.03,
    },
}


def by_eig(edges, log_rates, lengths, before, after):
    """The paper's formula for all intervals at once: the total, and slopes by log rate."""
    (source, target), n, every = edges.T, edges.max() + 1, np.arange(len(lengths))
    rates, q = np.exp(log_rates), np.zeros((len(lengths), n, n))
    q[:, source, target] = rates
    q[:, range(n), range(n)] = -q.sum(axis=2)
    b, a = np.linalg.eig(q)
    inverse, growth = np.linalg.inv(a), np.exp(b * lengths[:, None])
    left, right = a[every, before], inverse[every, :, after]
    chance = (left * growth * right).sum(axis=1).real
    gaps = b[:, :, None] - b[:, None] + np.eye(n)
    v = (growth[:, :, None] - growth[:, None]) / gaps
    v[:, range(n), range(n)] = lengths[:, None] * growth
    # Only the observed entry of A V A⁻¹ is needed, and each dQ has a single row.
    by_entry = inverse.swapaxes(1, 2) @ (left[:, :, None] * v * right[:, None]) @ a.swapaxes(1, 2)
    slopes = (by_entry[:, source, target] - by_entry[:, source, source]).real
    return np.log(chance).sum(), slopes * rates / chance[:, None]


def peak():
    """Return the operations a second of BLAS's matrix product, which is near a core's limit."""
    matrix = np.ones((1000, 1000))
    return 2e9 / timed(lambda: matrix @ matrix, 15)[1]


def arithmetic(edges, rates, lengths, before):
    """Count the operations that the series needs, if each interval stopped at its own last term."""
    (source, target), n, count = edges.T, edges.max() + 1, len(lengths)
    step = np.zeros((count, n, n))
    step[:, source, target] = rates * lengths[:, None]
    exits = step.sum(axis=2)
    step[:, range(n), range(n)] = exits.max(axis=1, keepdims=True) - exits
    term, terms = np.eye(n)[before], 0
    total = term.copy()
    for k in range(1, 100):
        total += (term := np.einsum("ij,ijk->ik", term, step) / k)
        terms += (term > 4e-15 * total).any(axis=1).sum()
    # A term forward and back; and for each rate its predictor, exponential and scores.
    return terms * (6 * n + 7 * len(edges)) + count * len(edges) * 45


def value_and_gradient():
    """Each interval has its own covariate, and so its own Q."""
    for n, rates in RATES.items():
        rng, edges, count = np.random.default_rng(0), np.array(list(rates)), 5000
        lengths, x = rng.uniform(1, 2.5, count), rng.normal(size=count)
        x -= x.mean()
        before = rng.integers(n - 1, size=count)
        plan = pd.DataFrame(
            {"id": np.arange(count).repeat(2), "s": before.repeat(2), "x": x.repeat(2)}
        )
        plan["t"] = np.column_stack([0 * lengths, lengths]).ravel()
        declared = mb.Panel(plan, subject="id", time="t", state="s", exact=[], states=range(n))
        params = np.column_stack([np.log(list(rates.values())), np.full(len(rates), 0.2)])
        panel = mb.MarkovModel(declared, {tuple(rates): "x"}).simulate(
            params.ravel(), random_seed=0
        )
        after = panel.to_frame()["s"].to_numpy()[1::2]
        matrix = np.column_stack([np.ones(count), x])

        def baseline(data=(lengths, before, after), edges=edges, matrix=matrix, params=params):
            value, slopes = by_eig(edges, matrix @ params.T, *data)
            return value, (slopes.T @ matrix).ravel()

        (value, gradient), theirs = timed(baseline, 15)
        for kernel, target in ("auto", 30), ("eigen", 1):
            likelihood = mb.MarkovModel(
                panel, {tuple(rates): "x"}, kernel=kernel
            )._study.problem.likelihood
            found, ours = timed(partial(likelihood.evaluate, params.ravel()), 101)
            np.testing.assert_allclose(found.value, value, rtol=1e-9)
            np.testing.assert_allclose(found.gradient, gradient, rtol=1e-6, atol=1e-6)
            work = f"Value and gradient per interval, {n} states, kernel={kernel!r}"
            report(work, ours / count, theirs / count, "numpy.linalg.eig", target)
            if kernel == "auto":
                done = arithmetic(edges, np.exp(matrix @ params.T), lengths, before) / ours
                print(
                    f"  {done / 1e9:.1f} GFLOP/s, {done / peak():.0%} of a large matrix product's"
                )


def life_expectancy():
    """The example of van den Hout, Chan and Matthews (2019), on data simulated from its fit."""
    rng = np.random.default_rng(0)
    plan = pd.DataFrame({"id": np.arange(150).repeat(7), "state": 1})
    plan["age"] = (rng.uniform(1, 22, (150, 1)) + 2 * np.arange(7)).ravel()
    plan["x"] = plan["id"] % 2
    declared = {"subject": "id", "time": "age", "state": "state", "exact": [3], "states": [1, 2, 3]}
    hazards = {"1->2, 1->3, 2->3": "age + x"}
    truth = [-3.21, 0.046, 0.18, -3.84, 0.022, 0.57, -2.75, 0.045, 0.84]
    panel = mb.MarkovModel(mb.Panel(plan, **declared), hazards).simulate(truth, random_seed=rng)
    fit, same = mb.MarkovModel(panel, hazards).fit(), {"covariates": {"x": 1}, "n_draws": 500}
    found, ours = timed(lambda: fit.life_expectancy(0, 50, step=0.1, rule="step", **same), 15)

    ends = np.log(fit.hazard([5, 6], **same).draws.values)
    slopes = ends[..., 1] - ends[..., 0]
    rates = np.exp(ends[:, None, :, 0] + slopes[:, None] * (0.1 * np.arange(500)[:, None] - 5))
    start, totals = time.perf_counter(), np.zeros((500, 3, 3))
    for draw in range(500):
        matrix = np.eye(3)
        for a, b, c in rates[draw]:
            matrix = matrix @ expm(0.1 * np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]))
            totals[draw] += 0.1 * matrix
    theirs = time.perf_counter() - start
    np.testing.assert_allclose(found.draws, totals[:, :2, :2], atol=1e-7)
    report("Life expectancy, 500 draws of 500 steps", ours, theirs, "a loop over expm")

"""Simulated histories, and likelihoods by SciPy, for the tests of hazards' shapes."""

import itertools

import numpy as np
import pandas as pd
from oracles import generator
from scipy import stats
from scipy.integrate import quad, solve_ivp
from studies import paths

import msmbayes as mb

EDGES = [(0, 1), (0, 2), (1, 2)]
#: Each term's distribution, given the log of its scale and its shapes; and some shapes.
LAWS = {
    "loglogistic": (lambda m, a: stats.fisk(np.exp(a), scale=np.exp(m)), {"log_shape": 0.6}),
    "lognormal": (lambda m, s: stats.lognorm(np.exp(s), scale=np.exp(m)), {"log_sigma": -0.2}),
    "gamma": (lambda m, a: stats.gamma(np.exp(a), scale=np.exp(m)), {"log_shape": -0.4}),
    "gengamma": (
        lambda m, s, q: stats.gengamma(
            q**-2, q / np.exp(s), scale=np.exp(m) * (q**2) ** (np.exp(s) / q)
        ),
        {"log_sigma": -0.1, "Q": -0.6},
    ),
}


def hazard_of(law):
    return lambda t: np.exp(law.logpdf(t) - law.logsf(t))


def survival_frame(law, count, seed, end=6.0):
    """Times to one event, stretched by exp(0.5 x) and censored at random."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, count)
    times, limits = law.rvs(count, rng) * np.exp(0.5 * x), rng.uniform(end / 3, end, count)
    last = {"t": np.minimum(times, limits), "state": 1 + (times < limits)}
    rows = [
        pd.DataFrame({"id": range(count), "x": x} | own) for own in ({"t": 0, "state": 1}, last)
    ]
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)


def histories(rates, count, seed, end=8.0, window=0.1):
    """Fully observed illness and death, with a second clock and a covariate."""
    rng = np.random.default_rng(seed)
    x, age, ends = rng.integers(0, 2, count), rng.uniform(60, 80, count), rng.uniform(2, end, count)
    moves = paths(rates, np.zeros(count), ends, 0, x, rng, EDGES, window)
    moves = pd.DataFrame(moves, columns=["id", "t", "state"])
    final = moves.groupby("id")["state"].last().reindex(range(count), fill_value=0)
    rows = [pd.DataFrame({"id": range(count), "t": 0.0, "state": 0}), moves]
    rows.append(pd.DataFrame({"id": range(count), "t": ends, "state": final})[final < 2])
    frame = pd.concat(rows).astype({"id": int, "state": int}).sort_values(["id", "t"])
    who = frame["id"].to_numpy()
    return frame.assign(state=frame["state"] + 1, x=x[who], age=age[who] + frame["t"]).reset_index(
        drop=True
    )


def at_visits(frame, gap=1.0):
    """What regular visits and dated deaths show of those histories."""
    rows = []
    for _, own in frame.groupby("id"):
        times = np.append(np.arange(0, own["t"].iloc[-1], gap), own["t"].iloc[-1])
        seen = own.iloc[own["t"].searchsorted(times, side="right") - 1]
        rows.append(seen.assign(t=times, age=own["age"].iloc[0] + times))
    return pd.concat(rows, ignore_index=True)


def panel_of(frame, exact="all", **keywords):
    clocks = [name for name in ("age", "year") if name in frame]
    return mb.Panel(
        frame, subject="id", time="t", state="state", exact=exact, clocks=clocks, **keywords
    )


def stays(frame):
    rows = list(frame.itertuples())
    return [(a, b) for a, b in itertools.pairwise(rows) if a.id == b.id]


def history_loglik(frame, rates, points=lambda row: ()):
    """``rates(row, t)`` gives the three hazards at t, within the stay that starts at the row."""
    total = 0.0
    for a, b in stays(frame):
        leaving = [source == a.state - 1 for source, _ in EDGES]
        inside = [p for p in points(a) if a.t < p < b.t]
        total -= quad(lambda t, a=a, w=leaving: np.dot(rates(a, t), w), a.t, b.t, points=inside)[0]
        if a.state != b.state:
            total += np.log(rates(a, b.t)[EDGES.index((a.state - 1, b.state - 1))])
    return total


def visit_loglik(frame, rates):
    """``rates(x, t)`` gives the three hazards; the forward equations are solved once for each x."""
    total = 0.0
    for x, own in frame.groupby("x"):

        def slope(u, flat, x=x):  # in log time, where a pole is harmless
            q = generator(EDGES, rates(x, np.exp(u)), 3)
            return np.exp(u) * (flat.reshape(3, 3) @ q).ravel()

        solved = solve_ivp(
            slope, (-30, 2.1), np.eye(3).ravel(), "DOP853", None, True, rtol=1e-9, atol=1e-12
        )
        for a, b in stays(own):
            early, late = solved.sol(np.log([max(a.t, np.exp(-30)), b.t])).T.reshape(2, 3, 3)
            chances = np.linalg.solve(early, late)[a.state - 1]
            dying = chances[:2] @ rates(x, b.t)[1:]
            total += np.log(dying if b.state == 3 else chances[b.state - 1])
    return total


def settled(model, level=2):
    """The likelihood on a fine grid, and the map from parameters to its coefficients."""
    study = model._study
    return study.spec.bind(study.data, level), study.spec.parameters.coefficients


def require_right_gradient(likelihood, coefficients, rtol=2e-5):
    steps = 1e-5 * np.eye(len(coefficients))
    value = lambda c: likelihood.evaluate(c).value  # noqa: E731
    numeric = [(value(coefficients + h) - value(coefficients - h)) / 2e-5 for h in steps]
    found = likelihood.evaluate(coefficients).gradient
    np.testing.assert_allclose(found, numeric, rtol=rtol, atol=1e-5)
    scores = np.vstack(list(likelihood.subject_scores(coefficients)))
    np.testing.assert_allclose(scores.sum(axis=0), found, rtol=1e-8, atol=1e-8)


def require_saved_whole(fit, path, **asked):
    fit.save(path / "fit.nc", data=True)
    loaded = mb.load(path / "fit.nc")
    assert loaded.model.loglik(fit.params) == fit.model.loglik(fit.params)
    ours, theirs = (own.hazard([1, 3], n_draws=20, **asked) for own in (fit, loaded))
    np.testing.assert_array_equal(ours.draws, theirs.draws)

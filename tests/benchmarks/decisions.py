"""A probabilistic cost-effectiveness analysis, beside a loop over SciPy's ODE solver."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from timing import once, report, timed

import msmbayes as mb

U = mb.Uncertain
DRAWS, PROFILES, SOLVED, DISCOUNT = 1000, 100, 300, np.log(1.035)


def two_strategies():
    """Lifetime costs and QALYs of each profile. The loop is timed on a random few, and scaled."""
    rates = {"well->ill": 0.03, "well->dead": 0.01, "ill->well": 0.1, "ill->dead": 0.06}
    slopes = {"well->ill": 1.06, "well->dead": 1.09, "ill->dead": 1.07}
    ratios = {key: {"age": U.lognormal(r, r / 1.01, r * 1.01)} for key, r in slopes.items()}
    ratios["well->ill"]["risk"] = U.lognormal(1.4, 1.2, 1.63)
    uncertain = {key: U.lognormal(rate, rate / 1.2, rate * 1.2) for key, rate in rates.items()}
    model = mb.AssumedModel(uncertain, ratios=ratios, time="age", at={"age": 65})
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.uniform(55, 80, PROFILES), "risk": rng.normal(size=PROFILES)})
    outside = {
        "ratio": U.lognormal(0.7, 0.55, 0.9),
        "care": U.gamma(6000, 800),
        "onset": U.gamma(9000, 1500),
        "well": U.beta(0.85, 0.02),
        "ill": U.beta(0.6, 0.05),
    }
    common = {"covariates": people, "start_states": {"well": 1}, "discount": DISCOUNT}
    common |= {"n_draws": DRAWS, "progressbar": False}

    def ours():
        found = []
        for scale, price in (None, 0), ({"well->ill": outside["ratio"]}, 1200):
            costs = {"well": price, "ill": outside["care"]}, {"well->ill": outside["onset"]}
            cost = model.value("age", per_time=costs[0], per_move=costs[1], scale=scale, **common)
            utilities = {state: outside[state] for state in ("well", "ill")}
            effect = model.value("age", per_time=utilities, scale=scale, **common)
            found.append([cost.draws.values, effect.draws.values])
        return np.array(found)

    inputs = model.inputs(n_draws=DRAWS).draws.to_pandas()
    levels = inputs[[f"{key}: rate" for key in rates]].to_numpy()
    growth = np.log(inputs.reindex(columns=[f"{key}: age" for key in rates], fill_value=1).values)
    risk = inputs["well->ill: risk"].to_numpy()
    # A distribution has the same draws wherever it stands.
    amounts = np.column_stack(
        [mb.AssumedModel({"a->b": u}).inputs().draws for u in outside.values()]
    )

    def solve(treated, draw, person):
        (age, score), (ratio, care, onset, well, ill) = people.values[person], amounts[draw]
        start = levels[draw] * np.exp(growth[draw] * (age - 65))
        start[0] *= risk[draw] ** score * (ratio if treated else 1)

        def slope(t, y):
            a, b, c, d = start * np.exp(growth[draw] * t)
            fading = np.exp(-DISCOUNT * t)
            cost = y[0] * (1200 * treated + a * onset) + y[1] * care
            effect = y[0] * well + y[1] * ill
            moves = [c * y[1] - (a + b) * y[0], a * y[0] - (c + d) * y[1]]
            return [*moves, fading * cost, fading * effect]

        return solve_ivp(slope, (0, 125 - age), [1, 0, 0, 0], rtol=1e-6, atol=1e-9).y[2:, -1]

    found, fast = timed(ours, 3)
    chosen = rng.integers([2, DRAWS, PROFILES], size=(SOLVED, 3))
    expected, slow = once(lambda: np.array([solve(*row) for row in chosen]))
    error = np.abs(found[chosen[:, 0], :, chosen[:, 1], chosen[:, 2]] / expected - 1).max()
    assert error < 1e-4, error
    work = f"Two strategies, {DRAWS:,} draws, {PROFILES} profiles (agreeing to {error:.0e})"
    report(work, fast, slow * 2 * DRAWS * PROFILES / SOLVED, "a loop over solve_ivp", 100)

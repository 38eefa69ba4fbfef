"""Random small and malformed input gives a result, or one of the package's own errors."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import ALL, TRUTH, panel_of, study

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")
TERMS = [
    "1",
    "age",
    "x",
    "region",
    "age:x",
    "weibull(age)",
    "pspline(age, k=5)",
    "piecewise(age, cuts=[78])",
    "C(x)",
    "np.log(age)",
]
JUNK = [None, np.nan, "", "?", -1, 0, 1e300, np.inf, True, "dead", "alive", "well", 70.5]


def exercise(seed):
    """Fit a random model to a few damaged rows, and ask for predictions; return the fit."""
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    frame = study(pick([2, 5, 25]), TRUTH, seed).assign(w=1.0, sure=False, how=None).astype(object)
    for _ in range(pick([0, 0, 1, 3])):
        frame.iloc[rng.integers(len(frame)), rng.integers(frame.shape[1])] = pick(JUNK)
    frame.index = pick([frame.index, np.zeros(len(frame), int), frame.index.astype(str)])
    extras = pick(
        [{}, {}, {"weights": "w"}, {"known": "sure"}, {"scheme": "how"}, {"cluster": "region"}]
    )
    panel = panel_of(
        frame,
        exact=pick([["dead"], ["dead"], [], "all", ["ill", "dead"]]),
        censored={"alive": ["well", "ill"]},
        **extras,
    )
    str(panel.summary())
    model = mb.MarkovModel(
        panel,
        {ALL: "1", pick(["well->ill", "ill->dead, well->dead"]): f"{pick(TERMS)} + {pick(TERMS)}"},
        grid=pick(["visits", "visits", 4.0]),
        misclassification=pick(
            [None, None, "well->ill", {"ill->well": 0.1}, {"well->ill, ill->well": "x"}]
        ),
    )
    fit = model.fit(
        smoothing=pick([10, "aic", "reml"]),
        covariance=pick(["auto", "scoring", "sandwich"]),
        max_iterations=100,
    )
    str(fit.summary())
    person = {
        name: panel.to_frame()[name].dropna().iloc[0]
        for name in model._data.variables
        if name != "age"
    }
    str(fit.hazard_ratios())
    fit.decode()
    str(fit.life_expectancy(75, 90, covariates=person, n_draws=20, start_states=pick([None, "1"])))
    return fit


@settings(max_examples=80)
@given(st.integers(0, 10**6))
def test_only_the_packages_own_errors(seed):
    with contextlib.suppress(mb.MsmBayesError):
        fit = exercise(seed)
        assert np.isfinite(fit.loglik)
        assert fit.warnings or (fit.converged and np.isfinite(fit.se).all())


def test_many_states_and_transitions():
    moves = [(a, b) for a in range(8) for b in (a - 1, a + 1, 8) if b >= 0 and (a, b) != (7, 8)] + [
        (7, 8)
    ]
    plan = pd.DataFrame({"id": np.arange(3000).repeat(5), "t": np.tile(np.arange(5), 3000)})
    panel = mb.Panel(
        plan.assign(s=plan["id"] % 8), subject="id", time="t", state="s", exact=[8], states=range(9)
    )
    hazards = {tuple(moves): "1"}
    truth = np.random.default_rng(0).normal(-2, 0.5, len(moves))
    fit = mb.MarkovModel(
        mb.MarkovModel(panel, hazards).simulate(truth, random_seed=0), hazards
    ).fit()
    assert ((fit.params - truth).abs() / fit.se).max() < 3.5

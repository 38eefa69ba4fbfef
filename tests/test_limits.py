"""Sizes past the limits are refused before they exhaust the machine, and Ctrl-C gets through."""

import signal

import numpy as np
import pandas as pd
import pytest
from studies import ALL, panel_of, small

import msmbayes as mb

WIDE = [f"v{i}" for i in range(600)]


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("age", {"grid": 1e-9}, "more than 1,000,000 cells"),
        ("x + " * 3000 + "x", {}, "characters"),
        (" * ".join(WIDE[:40]), {}, "expands to more than"),
        (f"({' + '.join(WIDE[:30])}) ** 12", {}, "expands to more than"),
        ("(" * 3000 + "x" + ")" * 2999, {}, "cannot be read"),
        ("C(age)", {}, "Group the levels"),
        ("C(id):region:C(score)", {}, "Group the levels"),
        ("poly(score, 100000)", {}, "Group the levels"),
        ("bs(score, df=10**6)", {}, "Group the levels"),
        (" + ".join(WIDE), {}, "2,404 parameters"),
    ],
    ids=range(10),
)
def test_vast_models(frame, formula, keywords, message):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 600)), columns=WIDE)
    with pytest.raises(mb.ModelError, match=message):
        mb.MarkovModel(panel_of(frame.join(wide)), {ALL: formula}, **keywords)


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f.survival(60, 70, n_draws=10**10),
        lambda f: f.hazard(np.linspace(60, 90, 10**6)),
        lambda f: f.survival(60, 70, step=1e-9),
        lambda f: f.life_expectancy(60, step=1e-9),
        lambda f: f.survival(
            np.linspace(60, 90, 10**5), 95, covariates=pd.DataFrame(index=range(10**5))
        ),
        lambda f: f.simulate(visits=np.arange(10.0**6)),
        lambda f: f.survival(0, range(10**10)),
        lambda f: mb.checks.prevalence(f, range(10**6)),
    ],
)
def test_vast_predictions(constant_fit, call):
    with pytest.raises(mb.MsmBayesError, match="too many|limit|more than"):
        call(constant_fit)


def test_a_follow_up_that_is_far_too_long(panel):
    for model in (
        mb.MarkovModel(panel, {ALL: "age"}),
        mb.OrdinalModel(panel, ALL, step=0.5, common_slopes="age"),
    ):
        with pytest.raises(mb.ModelError, match="steps to simulate.*unit of the time"):
            model.simulate_paths(model.fit().params, follow_up=1e6)


def test_too_many_pieces_in_one_interval():
    with pytest.raises(mb.ModelError, match=r"about 500,00\d pieces"):
        mb.MarkovModel(
            small([(1, 0, "well"), (1, 50, "ill")]), {"well->ill": "age"}, grid=1.000002e-4
        )


def test_a_semi_markov_step_that_is_far_too_fine():
    hazards = {"1->2, 1->3": "age", "2->3": "duration"}
    for keyword in "grid", "quadrature_step":
        with pytest.raises(mb.ModelError, match="too fine"):
            mb.SemiMarkovModel(
                mb.datasets.stroke_like(100), hazards, healthy_at=40, **{keyword: 1e-9}
            )


ENDLESS = {
    "starts": lambda f: f.model.fit(starts=10**6),
    "bootstrap": lambda f: f.bootstrap(10**5, progressbar=False),
    "prediction": lambda f: f.survival(60, 90, covariates={"x": 0}, step=1e-4, n_draws=10**5),
    "check": lambda f: mb.checks.transitions(f, n_simulations=10**6, progressbar=False),
}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("call", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_stops_calls_that_would_take_hours(fit, call):
    """Each would outlast any test run if the interrupt were swallowed or held up by a kernel."""
    fit.survival(60, 61, covariates={"x": 0}), fit.simulate()  # compiled beforehand
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            # It repeats, since Python drops an interrupt that lands in the garbage collector.
            signal.setitimer(signal.ITIMER_REAL, 1.0, 2.0)
            call(fit)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)

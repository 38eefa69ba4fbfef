"""Every shape of hazard under NUTS, the bootstrap, a survey and the checks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from terms import shaped

import msmbayes as mb


def rates(t, x):
    return np.column_stack([0.15 * np.exp(0.25 * t + 0.4 * x), 0 * t + 0.12, 0 * t + 0.3])


FRAME = shaped.histories(rates, 500, seed=1, end=6).assign(z=lambda f: np.sin(f["id"]) / 5)
TABLE = mb.LifeTable(pd.DataFrame({"age": [60, 70, 80], "mx": [0.01, 0.02, 0.05]}), "mx")
HAZARDS = {
    "1->2": "pspline(t, knots='quantile', k=6, monotone='increasing') + x + offset(z)",
    "1->3": "loglogistic(t) + loglogistic(t):x",
    "2->3": "pspline(t, period=2, k=5)",
}
ASKED = {"covariates": {"x": 1, "z": 0, "age": 65}, "start_states": {1: 1}}

SHORT = {"draws": 200, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}


def model_of(frame=FRAME, exact="all", **design):
    panel = shaped.panel_of(frame, exact, **design)
    return mb.MarkovModel(panel, HAZARDS, background={"1->3, 2->3": TABLE})


@pytest.fixture(scope="module")
def fit():
    return model_of().fit(smoothing="reml")


def require_alike(other, fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")  # by a short run's R-hat
        ours, theirs = (own.state_occupancy(0, [1, 4], **ASKED) for own in (other, fit))
    assert (abs(ours.point - theirs.point) < 0.8 * theirs.se).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.35)


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning", "ignore:The fit did not converge")
def test_nuts_agrees_with_scoring(fit, tmp_path):
    sampled = fit.model.fit("nuts", **SHORT)
    require_alike(sampled, fit)
    assert sampled.divergences <= 2
    shaped.require_saved_whole(sampled, tmp_path, covariates=ASKED["covariates"])


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning", "ignore:The fit did not converge")
@pytest.mark.parametrize(("way", "by"), [("increasing", ""), ("decreasing", ":one")])
def test_a_monotone_estimate_and_curve_are_those_of_the_draws(way, by):
    """The hazard is constant, so most draws have steps the wrong way."""
    hazards = {"1->2, 2->3": "1", "1->3": f"pspline(t, k=5, monotone='{way}'){by}"}
    panel = shaped.panel_of(FRAME[FRAME["id"] < 150].assign(one=lambda f: 3.0 * f["x"]))
    post = mb.MarkovModel(panel, hazards).fit("laplace", draws=200, random_seed=0)
    draws, person = post.idata["posterior"], {"one": 1} if by else {}
    logs = np.log(post.hazard(draws["at_t"].values, covariates=person).sel(transition="1->3"))
    np.testing.assert_allclose(logs.point, logs.draws.mean("draw"), atol=1e-5)
    np.testing.assert_allclose(np.diff(draws["curve_t"][0, :, 0]), np.diff(logs.draws), atol=1e-3)


def test_a_parametric_hazard_has_time_ratios_and_no_baseline_rate():
    hazards = {"1->2": "x + offset(z)", "1->3": HAZARDS["1->3"], "2->3": "1"}
    model = mb.MarkovModel(shaped.panel_of(FRAME), hazards, background={"2->3": TABLE})
    post, fit = model.fit("laplace", draws=800, random_seed=0), model.fit()
    assert (abs(post.params - fit.params) < 0.3 * fit.se).all()
    assert post.idata["posterior"]["transition"].values.tolist() == ["1->2", "2->3"]
    ratio = post.idata["posterior"]["time_ratio"].median().item()
    assert ratio == pytest.approx(fit.summary().tables["Time ratios"]["estimate"].item(), rel=0.05)


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")
def test_the_bootstrap_agrees_with_scoring(fit):
    require_alike(fit.bootstrap(60, progressbar=False), fit)


def test_weights_count_subjects():
    frame = FRAME.assign(w=1 + FRAME["id"] % 2)
    twice = frame[frame["w"] == 2].assign(id=lambda f: f["id"] + 1000)
    hazards = {"1->2": "x + offset(z)", "1->3": HAZARDS["1->3"], "2->3": "1"}
    panels = shaped.panel_of(frame, weights="w"), shaped.panel_of(pd.concat([frame, twice]))
    a, b = (mb.MarkovModel(p, hazards, background={"1->3": TABLE}).fit() for p in panels)
    np.testing.assert_allclose(a.params, b.params, atol=1e-4)


def test_simulated_visits_give_the_hazards_back(fit):
    frame = fit.simulate(random_seed=1).to_frame()
    again = model_of(shaped.at_visits(frame), [3]).fit(smoothing=30)
    ours, truth = (own.state_occupancy(0, [1, 4], **ASKED) for own in (again, fit))
    assert (abs(ours.point - truth.point) < 3 * ours.se).all()
    table = mb.checks.survival(again).table.iloc[5::5]
    assert table["model"].between(table["lower"], table["upper"]).all()
    assert mb.checks.markov_assumption(again).p_value > 0.01


def test_the_checks_find_nothing_wrong(fit):
    table = mb.checks.aalen_johansen(fit, [1, 2, 4]).table
    assert table["model"].between(table["lower"], table["upper"]).all()
    assert mb.checks.influence(fit).table["loglik"].sum() == pytest.approx(fit.loglik)
    assert (fit.decode()["most_likely"] == FRAME["state"]).all()


@pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")  # of so short a run
def test_a_surface_has_a_posterior():
    hazards = {"1->2": "pspline(t, age, k=4)", "1->3, 2->3": "1"}
    model = mb.MarkovModel(shaped.panel_of(FRAME[FRAME["id"] < 250]), hazards)
    fits = model.fit("laplace", draws=400, random_seed=0), model.fit(smoothing="reml")
    ours, theirs = (own.hazard([1, 3], covariates={"age": 70}) for own in fits)
    assert (abs(ours.point - theirs.point) < theirs.se).all()

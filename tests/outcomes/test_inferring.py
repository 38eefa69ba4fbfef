"""Fitting a model with outcomes, and what the fit then offers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from outcomes.fitting import model_of, panel_of, require_gradient
from outcomes.markers import (
    COLUMNS,
    MEANS,
    SDS,
    SHIFT,
    TRUTH,
    by_state,
    chances,
    generator,
    named,
    simulate,
)
from scipy.linalg import expm
from scipy.special import softmax

import msmbayes as mb

FRAME = simulate(200, 4)
RARE = "well->dead: Intercept"  # some resamples have no such death
X = {"covariates": {"x": 1}}


@pytest.fixture(scope="module")
def fit():
    return model_of(FRAME).fit()


def errors(fit):
    return pd.Series(np.sqrt(np.diag(fit.cov)), fit.cov.index)


def test_no_starting_values_are_needed(fit):
    assert (abs(fit.params - pd.Series(TRUTH)) < 3 * errors(fit)).all()
    assert fit.loglik == pytest.approx(model_of(FRAME).fit(init=TRUTH).loglik, abs=1e-4)
    assert "y in ill: log_sd" in repr(fit.summary())


@pytest.mark.parametrize("settings", [{}, {"detection": 9.0}, {"shared": "pspline(age, k=9)"}])
def test_the_unit_of_the_values_does_not_matter(settings):
    frame, fits = FRAME.assign(y=FRAME["y"] + np.sin(FRAME["age"] / 3)), []
    for unit in 1e-5, 1e5:
        limit = {"detection": (9.0 * unit, None)} if "detection" in settings else {}
        outcome = mb.Outcome("normal", **settings | limit)
        fits.append(model_of(frame.assign(y=frame["y"] * unit), outcome).fit(smoothing="reml"))
    first, second = fits
    np.testing.assert_allclose(second.params[:4], first.params[:4], atol=2e-3)
    np.testing.assert_allclose(errors(second)[:4], errors(first)[:4], rtol=5e-3)
    name = "y in ill: Intercept"
    assert errors(second)[name] / 1e10 == pytest.approx(errors(first)[name], rel=5e-3)


def test_a_spline_finds_its_curve():
    frame = FRAME.assign(y=FRAME["y"] + np.sin(FRAME["age"] / 3))
    model = model_of(frame, mb.Outcome("normal", shared="x + pspline(age, k=8)"))
    require_gradient(model)
    ages = np.arange(63.0, 80, 2)
    found = model.fit().outcome_by_state(covariates=pd.DataFrame({"x": 0, "age": ages}), n_draws=0)
    np.testing.assert_allclose(found.point, MEANS + np.sin(ages / 3)[:, None], atol=0.35)


@pytest.mark.parametrize(("order", "sign"), [(None, -1), ("increasing", -1), ("decreasing", 1)])
def test_states_that_could_be_swapped_are_put_in_order(order, sign):
    outcome = mb.Outcome("normal", shared="x", order=order)
    fit = model_of(FRAME.assign(y=sign * FRAME["y"]), outcome, entry="1").fit()
    means = fit.params[list(by_state("Intercept", MEANS))]
    wanted = np.sort(sign * MEANS)[:: -1 if order == "decreasing" else 1]
    np.testing.assert_allclose(means, wanted, atol=0.3)


def test_an_order_that_known_states_contradict_is_reported():
    model = model_of(
        FRAME.assign(state=named(FRAME)), mb.Outcome("normal", order="decreasing"), entry=None
    )
    with pytest.warns(mb.FitWarning, match="order="):
        model.fit()


def warnings_of(model, **options):
    with pytest.warns(mb.FitWarning) as caught:
        model.fit(**options)
    return " ".join(str(warning.message) for warning in caught)


def test_a_variance_that_collapses_is_reported():
    frame = FRAME[FRAME["id"] < 40]
    frame = frame.assign(y=frame["y"].mask(frame["true"] == 0, 10.0))
    assert "collapsed on a few values in 'well'" in warnings_of(
        model_of(frame, mb.Outcome("normal")), starts=1, max_iterations=60
    )


def test_a_state_that_empties_is_reported():
    model = model_of(FRAME[FRAME["id"] < 40])
    fixed = {"y in ill: Intercept": 100, "y in ill: log_sd": 0}
    assert "measured rows are in 'ill'" in warnings_of(model, fixed=fixed)


def test_nuts_agrees_with_scoring(fit, tmp_path):
    settings = {"draws": 150, "tune": 150, "chains": 1, "cores": 1, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)  # of so short a run
        sampled = fit.model.fit("nuts", random_seed=0, **settings)
    assert (abs(sampled.params - fit.params) < 0.6 * errors(fit)).all()
    # The rare rate has a long tail that a Wald error misses, so its SD comes from its profile.
    wanted, logs = errors(fit), np.linspace(-10, -2.5, 11)
    profile = [fit.model.fit(fixed={RARE: x}, init=fit.params.drop(RARE)).loglik for x in logs]
    weights = softmax(profile - ((logs - fit.model._study.problem.prior_centres[1]) / 2.5) ** 2 / 2)
    wanted[RARE] = np.sqrt(np.cov(logs, aweights=weights, ddof=0))
    np.testing.assert_allclose(errors(sampled), wanted, rtol=0.35)
    sampled.save(tmp_path / "fit.nc")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")  # by so short a run's R-hat
        found = mb.load(tmp_path / "fit.nc").mean_outcome(0, 2, **X).point
    np.testing.assert_allclose(found, fit.mean_outcome(0, 2, **X).point, atol=0.1)


def test_the_bootstrap_agrees_with_scoring(fit):
    fit = fit.model.fit(fixed={RARE: TRUTH[RARE]}, init=fit.params.drop(RARE))
    found = fit.bootstrap(50, random_seed=0, progressbar=False)
    np.testing.assert_allclose(errors(found), errors(fit), rtol=0.35)


def test_weights_count_subjects_and_give_the_sandwich():
    frame = FRAME[FRAME["id"] < 100].assign(w=lambda f: 1 + f["id"] % 2, site=lambda f: f["id"])
    copies = pd.concat([frame, frame[frame["w"] == 2].assign(id=lambda f: f["id"] + 1000)])
    weighted = model_of(panel_of(frame, weights="w", cluster="site")).fit()
    clustered = model_of(panel_of(copies, cluster="site")).fit()
    np.testing.assert_allclose(weighted.params, clustered.params, atol=1e-3)
    np.testing.assert_allclose(errors(weighted), errors(clustered), rtol=5e-3)


def test_each_subjects_loglik():
    few = FRAME[FRAME["id"] < 10]
    found = mb.checks.loglik(model_of(FRAME).fit(fixed=TRUTH), panel_of(few)).table["loglik"]
    np.testing.assert_allclose(found, np.log(chances(few)))


def among_survivors(years, means):
    alive = expm(years * generator())[:2, :2]
    return alive @ means / alive.sum(axis=1)


def test_the_mean_among_survivors_follows_clocks_and_changes():
    slopes = np.array([0.1, -0.2])
    model = model_of(panel_of(FRAME, clocks="age"), mb.Outcome("normal", "age", "x + t"))
    fit = model.fit(fixed=TRUTH | by_state("age", slopes) | {"y: t": 0.5})
    person = {"covariates": {"x": 0, "age": 70}, "n_draws": 0}
    found = fit.mean_outcome(1, [1, 2, 4], changes={3: {"x": 1}}, **person).point
    for end in 1, 2, 4:
        means = MEANS + slopes * (69 + end) + 0.5 * end + SHIFT * (end > 3)
        np.testing.assert_allclose(found.sel(end=end), among_survivors(end - 1, means))


def test_the_mean_warns_of_covariates_far_from_the_data(fit):
    with pytest.warns(mb.PredictionWarning, match="outside the data's range of 'x'"):
        fit.mean_outcome(0, 2, covariates={"x": 10}, n_draws=0)


def test_hidden_first_states_are_not_counted_as_ill(fit):
    table = mb.checks.microsimulation(fit, n_simulations=2, progressbar=False).table
    assert table.index.unique("curve").tolist() == ["share who have died"]


def test_undated_deaths_after_blanks_are_not_taken_for_dated_moves():
    assert "Nearly every row" not in repr(panel_of(FRAME, exact=[]).summary())


def test_three_states_are_found_from_their_means():
    frame = FRAME.assign(y=FRAME["y"] + 5 * (FRAME["true"] == 1) * (FRAME["id"] % 2))
    panel = mb.Panel(frame, **COLUMNS | {"states": ["well", "mild", "severe", "dead"]})
    hazards = {"well->mild, well->severe, mild->well, severe->well, mild->dead, severe->dead": "1"}
    fit = model_of(panel, hazards=hazards, entry="1").fit()
    means = fit.outcome_by_state(covariates={"x": 0}, n_draws=0).point
    np.testing.assert_allclose(means, [10, 14, 19], atol=0.4)


@pytest.mark.parametrize("means", [[0, 6, 3], [3, 0, 6]])
def test_means_need_not_run_with_the_states(means):
    hazards = {"well->mild, mild->severe, well->dead, severe->dead": "1"}
    panel = mb.Panel(FRAME, **COLUMNS | {"states": ["well", "mild", "severe", "dead"]})
    model = model_of(panel, mb.Outcome("normal"), hazards, entry="1")
    params = {name: -3.0 if "dead" in name else -1.0 for name in model.parameter_names}
    names = [f"y in {state}: Intercept" for state in ("well", "mild", "severe")]
    panel = model.simulate(params | dict(zip(names, means, strict=True)), random_seed=0)
    fit = model_of(panel, mb.Outcome("normal"), hazards, entry="1").fit()
    np.testing.assert_allclose(fit.params[names], means, atol=0.15)


def test_the_mean_of_a_mixed_group_weights_by_survival(fit):
    fixed, people = fit.model.fit(fixed=TRUTH), pd.DataFrame({"x": [0, 1]})
    found = fixed.mean_outcome(0, 3, covariates=people, start_states={"well": 0.5, "ill": 0.5})
    alive = expm(3 * generator())[:2, :2].mean(axis=0)
    wanted = alive @ MEANS / alive.sum() + SHIFT * people["x"]
    np.testing.assert_allclose(found.point, wanted)
    simulated, delta = (
        fit.mean_outcome(0, 3, intervals=way, **X).to_frame() for way in ("simulation", "delta")
    )
    np.testing.assert_allclose(simulated, delta, atol=0.05)


@pytest.mark.parametrize("visits", [None, [0, 1, 2, 3]])
def test_simulation(visits):
    frame = simulate(2500, 5)
    found = model_of(frame).simulate(TRUTH, visits=visits, random_seed=0).to_frame()
    assert not found["state"].isin(["well", "ill"]).any()
    assert found["y"].isna().equals(found["state"] == "dead")
    alive, last = np.array([0.7, 0.3, 0]) @ expm(3 * generator())[:, :2], found.query("t == 3")
    shares, values = alive / alive.sum(), last["y"] - SHIFT * last["x"]
    assert len(last) / 2500 == pytest.approx(alive.sum(), abs=0.03)
    assert values.mean() == pytest.approx(shares @ MEANS, abs=0.17)
    assert values.var() == pytest.approx(shares @ (SDS**2 + MEANS**2) - (shares @ MEANS) ** 2, 0.1)


def test_residuals_show_subjects_who_differ(fit):
    assert not mb.checks.residuals(fit).notes
    frame = FRAME.assign(y=FRAME["y"] + 4 * np.sin(FRAME["id"]), state=named(FRAME))
    check = mb.checks.residuals(model_of(frame, entry=None).fit())
    assert "subjects differ" in check.notes[0]
    assert len(check.plot()[0].lines[0].get_xdata()) == frame["y"].count()


def test_plot_subject(fit):
    rows, axis = FRAME[FRAME["id"] == 7], fit.plot_subject(7)
    np.testing.assert_array_equal(axis.lines[-1].get_xydata(), rows[["t", "y"]])
    with pytest.raises(mb.PredictionError, match="no rows of a subject"):
        fit.plot_subject("nobody")


def test_saving(tmp_path):
    rng = np.random.default_rng(0)
    grade = np.array(["a", "b", "c"])[rng.binomial(2, 0.3 + 0.4 * (FRAME["true"] == 1))]
    frame = FRAME.assign(grade=pd.Series(grade).where(FRAME["true"] < 2), floor=8.5)
    outcomes = {
        "y": mb.Outcome("normal", shared="x", detection=("floor", None), truncated=(0, None)),
        "grade": mb.Outcome("categorical"),
    }
    fit = model_of(frame, outcomes=outcomes).fit(starts=1)
    fit.save(tmp_path / "fit.nc")
    loaded, history = mb.load(tmp_path / "fit.nc"), frame[frame["t"] == 0].head(3)
    assert repr(loaded) == repr(fit)
    for ask in (
        lambda f: f.mean_outcome(1, 3, "grade", history=history, n_draws=5).to_frame(),
        lambda f: f.outcome_by_state("y", {"x": 1}, n_draws=5).to_frame(),
        lambda f: f.decode(panel_of(frame)),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))


def test_only_likelihoods_of_the_same_values_compare(fit):
    table = mb.compare({"normal": fit, "log": model_of(FRAME, mb.Outcome("lognormal")).fit()})
    assert len(table) == 2
    with pytest.raises(mb.ModelError, match="differ in their outcomes"):
        mb.compare({"y": fit, "log y": model_of(FRAME.assign(y=np.log(FRAME["y"]))).fit()})

"""Penalised scoring."""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from studies import ALL, CONSTANT, GOMPERTZ, TRUTH, gompertz, panel_of, small, study

import msmbayes as mb
from msmbayes.inference.objective import Objective
from msmbayes.inference.search import Search


def humped(age, x):
    rates = gompertz(TRUTH)(age, x)
    rates[..., 0] = 0.1 * np.exp(1.5 * np.exp(-(((age - 75) / 5) ** 2)))
    return rates


@pytest.fixture(scope="module")
def splines():
    hazards = {"well->ill, ill->dead": "pspline(age)", "well->dead": "age", "ill->well": "1"}
    return mb.MarkovModel(
        panel_of(study(1000, humped, seed=2)), hazards, grid="visits", evaluate="midpoint"
    )


def test_exponential_survival_has_its_closed_form():
    times = np.minimum(np.random.default_rng(0).exponential(5, 200), 6)
    rows = [
        r
        for i, t in enumerate(times)
        for r in [(i, 0, "well"), (i, t, "dead" if t < 6 else "well")]
    ]
    fit = mb.MarkovModel(small(rows), {"well->dead": "1"}).fit()
    deaths = (times < 6).sum()
    assert fit.params.iloc[0] == pytest.approx(np.log(deaths / times.sum()), abs=1e-7)
    assert fit.se.iloc[0] == pytest.approx(deaths**-0.5, rel=1e-5)
    assert (fit.edf, fit.aic) == (1, pytest.approx(2 - 2 * fit.loglik))


def test_recovers_the_truth():
    fit = mb.MarkovModel(panel_of(study(6000, TRUTH, seed=3)), **GOMPERTZ).fit()
    assert fit.converged
    assert ((fit.params - pd.Series(TRUTH)).abs() / fit.se).max() < 3


def test_a_general_optimiser_finds_nothing_higher(fit):
    root = np.linalg.cholesky(fit.cov)
    found = minimize(lambda u: -fit.model.loglik(fit.params + root @ u), np.full(7, 0.5))
    assert -found.fun == pytest.approx(fit.loglik, abs=1e-7)


@pytest.mark.parametrize("formula", ["age + x", "weibull(age, origin=40) + x"])
def test_every_covariance_against_finite_differences(frame, formula):
    frame = frame[frame["id"] < 400]
    hazards = {ALL: "1", "well->ill": formula}
    model = mb.MarkovModel(panel_of(frame), hazards, grid="visits")
    fit = model.fit()
    # Each interval as a subject of its own gives the scores that M is made of.
    starts = frame[frame["id"].duplicated(keep="last")]
    split = pd.concat(
        [starts.assign(id=starts.index), frame.loc[starts.index + 1].assign(id=starts.index)]
    )
    by_interval = mb.MarkovModel(panel_of(split), hazards, grid="visits")._study.problem

    def values(params):
        return by_interval.likelihood.subject_values(by_interval.parameters.coefficients(params))

    steps = 1e-3 * np.linalg.cholesky(fit.cov).T
    scores = np.array([values(fit.params + s) - values(fit.params - s) for s in steps]) / 2
    hessian = [
        [
            (
                values(fit.params + a + b)
                - values(fit.params + a - b)
                - values(fit.params - a + b)
                + values(fit.params - a - b)
            ).sum()
            / 4
            for a in steps
        ]
        for b in steps
    ]
    bread = np.linalg.inv(-np.array(hessian))
    by_subject = pd.DataFrame(scores.T).groupby(starts["id"].to_numpy()).sum().to_numpy()
    expected = {
        "observed": bread,
        "scoring": np.linalg.inv(scores @ scores.T),
        "sandwich": bread @ by_subject.T @ by_subject @ bread,
    }
    for kind, matrix in expected.items():
        other = model.fit(covariance=kind)
        assert other.covariance == kind
        np.testing.assert_allclose(other.se, np.sqrt(np.diag(steps.T @ matrix @ steps)), rtol=2e-3)
    assert fit.covariance == "observed"


@settings(max_examples=8)
@given(
    st.sampled_from([1 / 100, 12, 365.25, 3.15e7]),
    st.sampled_from([0, -70, 1950]),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_units_and_origins_change_nothing(panel, unit, origin, scale):
    hazards = {
        "well->ill": "age * x + score",
        "well->dead": "age",
        "ill->dead": "pspline(age)",
        "ill->well": "1",
    }
    frame = panel.to_frame()
    moved = frame.assign(
        age=(frame["age"] + origin) * unit, score=frame["score"] * scale + 5 * scale
    )
    base, other = (mb.MarkovModel(panel_of(f), hazards).fit(smoothing=5) for f in (frame, moved))
    assert other.loglik + (frame["state"] == "dead").sum() * np.log(unit) == pytest.approx(
        base.loglik, abs=1e-5
    )
    assert other.edf == pytest.approx(base.edf, abs=1e-4)
    for name, factor in ("well->ill: age:x", unit), ("well->ill: score", scale):
        assert other.params[name] * factor == pytest.approx(
            base.params[name], abs=1e-3 * base.se[name]
        )
        assert other.se[name] * factor == pytest.approx(base.se[name], rel=1e-3)


@pytest.mark.parametrize("kernel", ["auto", "eigen", "series"])
@pytest.mark.parametrize("start", [-12, -3, 3])
def test_any_start_and_kernel(panel, constant_fit, kernel, start):
    model = mb.MarkovModel(panel, CONSTANT, kernel=kernel)
    fit = model.fit(init=dict.fromkeys(model.parameter_names, start))
    np.testing.assert_allclose(fit.params, constant_fit.params, atol=1e-5)


@pytest.mark.parametrize("name", ["well->ill: Intercept", "well->ill: log_shape", "well->ill: x"])
def test_fixed_values(panel, name):
    model = mb.MarkovModel(
        panel, {ALL: "1", "well->ill": "weibull(age, origin=40) + x"}, grid="visits"
    )
    free = model.fit()
    same = model.fit(fixed={name: free.params[name]})
    np.testing.assert_allclose(same.params, free.params, atol=1e-4)
    assert (same.se[name], same.edf) == (0, free.edf - 1)
    value = free.params[name] + 0.2 * free.se[name]
    held = model.fit(fixed={name: value})
    assert held.params[name] == pytest.approx(value, abs=1e-12)
    assert 2 * (free.loglik - held.loglik) == pytest.approx(0.04, rel=0.1)


def test_everything_fixed(fit):
    held = fit.model.fit(fixed=TRUTH)
    assert (held.loglik, held.edf) == (pytest.approx(fit.model.loglik(TRUTH)), 0)
    assert held.hazard(70, covariates={"x": 0}).se.max() == 0


def test_grid_search_keeps_every_candidate(splines):
    candidates = [0.1, 10, 1000]
    fit = splines.fit(smoothing=candidates, covariance="scoring")
    table = fit.smoothing_search.set_index(list(fit.smoothing.index))
    assert list(table.index) == list(itertools.product(candidates, repeat=2))
    assert fit.penalised_aic == pytest.approx(table["penalised_aic"].min())
    alone = splines.fit(smoothing=dict(zip(fit.smoothing.index, [1000, 10], strict=True)))
    assert table.loc[(1000, 10), "aic"] == pytest.approx(alone.aic, abs=1e-4)
    assert alone.penalised_aic == pytest.approx(-2 * alone.penalised_loglik + 2 * alone.edf)
    assert alone.edf == pytest.approx(5 + alone.spline_edf.sum())


def test_edf_is_the_papers_trace(splines):
    fit = splines.fit(smoothing=4.0, covariance="scoring")
    differences, penalty = (
        np.diff(np.eye(10), 2, axis=0)[:, 1:],
        pd.DataFrame(0.0, fit.cov.index, fit.cov.index),
    )
    for name in fit.smoothing.index:
        own = fit.params.index.str.startswith(name)
        penalty.loc[own, own] = 4 * differences.T @ differences
    assert fit.edf == pytest.approx(len(fit.params) - np.trace(fit.cov @ penalty), abs=1e-6)


def test_aic_beats_a_fine_grid(splines):
    fit = splines.fit()
    assert (
        fit.penalised_aic
        <= splines.fit(smoothing=10.0 ** np.arange(-2, 7.1, 0.75)).penalised_aic + 1e-3
    )


def test_reml_is_at_the_laplace_optimum(splines):
    fit, name = splines.fit(smoothing="reml"), "well->ill: pspline(age)"

    def criterion(factor):
        other = splines.fit(smoothing={**fit.smoothing, name: fit.smoothing[name] * factor})
        return -2 * other.penalised_loglik - np.linalg.slogdet(other.cov)[1] - 8 * np.log(factor)

    assert criterion(1) < min(criterion(1.5), criterion(1 / 1.5))


@pytest.mark.parametrize("rule", ["aic", "reml"])
def test_a_spline_finds_a_hump(splines, rule):
    ages = np.arange(63, 90, 2)
    found = splines.fit(smoothing=rule).hazard(ages).sel(transition="well->ill")
    assert (np.abs(found.point - humped(ages, 0)[:, 0]) < 3 * found.se).all()
    assert found.point.max() > 2.5 * found.point[-1]


def test_automatic_grid_is_refined_until_it_is_the_smooth_fit():
    times = np.minimum((np.random.default_rng(0).exponential(size=3000) / 0.4) ** (1 / 0.3), 2.0)
    rows = [
        r
        for i, t in enumerate(times)
        for r in [(i, 0, "well"), (i, t, "dead" if t < 2 else "well")]
    ]
    fit = mb.MarkovModel(small(rows), {"well->dead": "weibull(age)"}).fit()

    def deviance(p):
        shape = np.exp(p[1])
        return -2 * np.sum(
            (p.sum() + (shape - 1) * np.log(times)) * (times < 2) - np.exp(p[0]) * times**shape
        )

    exact = minimize(deviance, [-1, -1])
    assert fit._fitted.likelihood.grid.level > 0
    assert (np.abs(fit.params - exact.x) < 0.1 * fit.se).all()
    assert -2 * fit.loglik == pytest.approx(exact.fun, abs=0.5)


def test_not_converging_is_loud(fit):
    with pytest.warns(mb.FitWarning, match="DID NOT CONVERGE"):
        stopped = fit.model.fit(max_iterations=1)
    assert not stopped.converged
    assert "DID NOT CONVERGE" in str(stopped.summary())
    with pytest.warns(mb.PredictionWarning, match="did not converge"):
        stopped.hazard_ratios()


def test_a_group_with_no_events_spoils_nothing_else(frame):
    died = frame["id"].isin(frame.loc[frame["state"] == "dead", "id"])
    frame["spared"] = (~died & (frame["id"] % 4 == 0)).astype(int)
    model = mb.MarkovModel(
        panel_of(frame), {ALL: "1", "well->ill": "x"}, shared={"well->dead, ill->dead": "spared"}
    )
    name = "well->dead, ill->dead: spared"
    with pytest.warns(mb.FitWarning, match=f"nothing about '{name}':.*[Ss]hare.*drop.*prior"):
        fit = model.fit()
    assert (fit.converged, fit.weak, fit.se[name]) == (True, [name], np.inf)
    np.testing.assert_allclose(
        fit.se.drop(name), model.fit(fixed={name: -40}).se.drop(name), rtol=1e-3
    )
    with pytest.warns(mb.PredictionWarning, match="no bound"):
        spared, others = (fit.hazard(70, covariates={"x": 0, "spared": s}).se[:, 0] for s in (1, 0))
    assert np.isnan(spared).values.tolist() == [False, True, False, True]
    with pytest.warns(mb.PredictionWarning, match="no bound"):
        assert np.isnan(fit.survival(70, 80, covariates={"x": 0, "spared": 1}).se).all()
    assert np.isfinite(others).all()


def test_a_wild_spline_is_named_with_a_remedy_that_works():
    rng = np.random.default_rng(1)
    times = np.minimum(
        np.where(rng.random(400) < 0.3, rng.exponential(0.1, 400), np.inf), rng.uniform(8, 10, 400)
    )
    times[:3] = 7.5
    rows = [
        r
        for i, t in enumerate(times)
        for r in [(i, 0, "well"), (i, t, "dead" if t < 8 else "well")]
    ]
    model = mb.MarkovModel(small(rows), {"well->dead": "pspline(age)"})
    with pytest.warns(mb.FitWarning) as caught:
        model.fit()
    assert any("lower end" in str(w.message) and "smoothing=10" in str(w.message) for w in caught)
    assert any("'well->dead: pspline(age)' is poorly determined" in str(w.message) for w in caught)
    assert mb.MarkovModel(small(rows), {"well->dead": "weibull(age)"}).fit().converged


def test_several_starts_report_other_modes():
    # Two stages in series can swap their rates with almost no effect on the time of death.
    rng = np.random.default_rng(0)
    times = np.minimum(rng.exponential(1, 500) + rng.exponential(5, 500), 9)
    rows = [
        r
        for i, t in enumerate(times)
        for r in [(i, 0, "well"), (i, t, "dead" if t < 9 else "alive")]
    ]
    rows += [(900, 0, "well"), (900, 0.5, "ill")]
    model = mb.MarkovModel(
        small(rows, censored={"alive": ["well", "ill"]}), {"well->ill, ill->dead": "1"}
    )
    wrong = {"well->ill: Intercept": -2, "ill->dead: Intercept": 0.5}
    with pytest.warns(mb.FitWarning, match="at least 2 maxima"):
        fit = model.fit(init=wrong, starts=12)
    assert fit.loglik > model.fit(init=wrong).loglik + 0.5
    assert fit.modes["starts"].sum() == 12
    np.testing.assert_allclose(fit.modes.iloc[0, 2:], fit.params, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcmc"}, "Choose from"),
        ({"smoothng": 1}, "Did you mean 'smoothing'"),
        ({"priors": {}}, "method='scoring' has no keyword 'priors'"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"smoothing": "gcv"}, "smoothing must be"),
        ({"smoothing": {"well->ill": 1}}, "not a spline"),
        ({"smoothing": {"well->ill: pspline(age)": 1}}, "no λ for 'ill->dead: pspline"),
        ({"smoothing": list(range(1, 500))}, "combinations"),
        ({"covariance": "robust"}, "Choose from"),
        ({"fixed": {"well->dead: Age": 0}}, "Did you mean 'well->dead: age'"),
        ({"fixed": {"well->ill: pspline(age)[2]": 0}}, "Fix all the coefficients"),
        ({"init": {"well->dead: age": np.nan}}, "not a finite number"),
        ({"init": {"well->dead: Intercept": 20, "ill->dead: Intercept": 20}}, "probability zero"),
    ],
)
def test_bad_options(splines, options, message):
    with pytest.raises(mb.ModelError, match=message):
        splines.fit(**options)


def test_summary_shows_the_figures(fit):
    summary = fit.summary(level=0.9)
    row = summary.tables["Hazard ratios"].loc["well->ill: x"]
    assert np.log(row["upper"]) == pytest.approx(
        fit.params["well->ill: x"] + 1.6448536 * fit.se["well->ill: x"]
    )
    assert f"{fit.aic:,.2f}" in str(summary)


def test_scoring_imports_neither_pymc_nor_matplotlib():
    code = """
import sys, msmbayes as mb
mb.MarkovModel(mb.datasets.elsa_like(200), {"1->2, 2->3, 3->4, 2->1, 3->2, 4->3, 4->5": "1"}).fit()
sys.exit(bool({"pymc", "pytensor", "arviz", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_rates_that_run_off_are_named_and_not_pursued(monkeypatch):
    """Only the rows that bound each onset are kept, so nobody is seen to stay ill."""
    truth = {"well->ill: Intercept": -14.0, "well->ill: age": 0.12, "ill->dead: Intercept": -9}
    frame = study(400, TRUTH | truth | {"ill->well: Intercept": -30}, seed=0, visits=10)
    frame = frame[frame.groupby("id")["state"].transform("first") == "well"]
    before, after = (frame.groupby("id")["state"].shift(n) for n in (1, -1))
    state = frame["state"].mask(after.isna() & (frame["state"] == "ill") & (before == "ill"), "?")
    frame = frame.assign(state=state)[(state != before) | (state == "well") & (after != "well")]
    model = mb.MarkovModel(
        panel_of(frame, censored={"?": ["well", "ill"]}),
        {"well->ill, well->dead, ill->dead": "age", "ill->well": "1"},
    )
    real, passes = Objective.evaluate, []

    def counted(self, *arguments):
        passes.append(2**self.likelihood.level)
        assert sum(passes) < 1000
        return real(self, *arguments)

    monkeypatch.setattr(Objective, "evaluate", counted)
    with pytest.warns(mb.FitWarning) as caught:
        assert not model.fit().converged
    assert "rates of 'well->ill', 'ill->well' run off" in str(caught[1].message)


def test_rates_that_run_off_only_on_a_coarse_grid_do_not_cost_the_maximum(fit, monkeypatch):
    real = Search.__call__

    def misled(self, likelihood, earlier):
        mode = real(self, likelihood, earlier)
        if likelihood.level == 0:
            fast = np.isin(self.coordinates.names, ["well->ill: Intercept", "ill->well: Intercept"])
            mode.z, mode.converged, mode.ran_off = mode.z + 15 * fast, False, True
        return mode

    monkeypatch.setattr(Search, "__call__", misled)
    with pytest.warns(mb.FitWarning, match="'well->ill', 'ill->well' ran off .* until the grid"):
        again = fit.model.fit()
    assert again.converged
    assert ((again.params - fit.params).abs() < 0.03 * fit.se).all()


def test_ageing_like_has_the_hazards_that_it_states():
    hazards = {"well->ill": "age + smoker", "well->dead, ill->dead": "age"}
    fit = mb.MarkovModel(mb.datasets.ageing_like(20_000), hazards).fit()
    assert ((fit.params - [-8, 0.07, 0.6, -10, 0.09, -7.5, 0.07]).abs() < 3 * fit.se).all()

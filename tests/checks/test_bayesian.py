"""Sensitivity, cross-validation and stacking."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp
from studies import ALL, CONSTANT, GOMPERTZ, small

import msmbayes as mb

LAPLACE = {"method": "laplace", "random_seed": 0, "draws": 1000}
DEATH, X = "well->dead: Intercept", np.linspace(-8, 2, 4001)


def lifetimes(times):
    rows = [r for i, t in enumerate(times) for r in [(f"p{i}", 0, "well"), (f"p{i}", t, "dead")]]
    return mb.MarkovModel(small(rows), {"well->dead": "1"})


def predictive(times, folds):
    """Each subject's log density given those of the other folds, under a Normal(-1, 1) prior."""
    each = X - np.outer(times, np.exp(X))
    others = (folds[:, None] != folds) @ each + stats.norm.logpdf(X, -1, 1)
    return logsumexp(others + each, axis=1) - logsumexp(others, axis=1)


@pytest.mark.filterwarnings("ignore:Everyone dies")
def test_loo_names_an_outlier_and_both_match_quadrature():
    times = np.append(np.random.default_rng(0).exponential(1, 19), 60)
    fit = lifetimes(times).fit(**LAPLACE | {"draws": 4000}, priors={DEATH: (-1, 1)})
    labels = [f"p{i}" for i in range(20)]
    with pytest.warns(mb.FitWarning, match=r"1 subject of the fit.*: 'p19'\..*kfold"):
        check = mb.checks.loo(fit)
    assert check.table.index[0] == "p19"
    found = check.table["elpd"][labels]
    np.testing.assert_allclose(found[:19], predictive(times, np.arange(20))[:19], atol=0.01)
    assert check.plot().texts[0].get_text() == "p19"

    table = mb.checks.kfold(fit, 4).table.loc[labels]
    assert table["fold"].value_counts().tolist() == [5] * 4
    wanted = predictive(times, table["fold"].to_numpy())
    np.testing.assert_allclose(table["elpd"][:19], wanted[:19], atol=0.04)
    compared = mb.compare({"only": fit}, folds=4)
    assert compared["elpd_kfold"].item() == pytest.approx(table["elpd"].sum())


def test_kfold_needs_to_know_how_to_refit(constant_fit):
    with pytest.raises(mb.ModelError, match="refit=lambda"):
        mb.checks.kfold(constant_fit)
    check = mb.checks.kfold(constant_fit, 5, refit=lambda model: model.fit())
    assert check.facts["elpd"] == pytest.approx(-constant_fit.aic / 2, abs=4)
    with pytest.raises(mb.ModelError, match="needs draws from a posterior"):
        mb.checks.loo(constant_fit)


@pytest.fixture(scope="module")
def fits(panel):
    """Each has what the other lacks."""
    hazards = {
        "x": CONSTANT | {"well->ill": "x"},
        "age": CONSTANT | {"well->ill": "age"},
    }
    return {name: mb.MarkovModel(panel, own).fit(**LAPLACE) for name, own in hazards.items()}


def test_stacking_weights_maximise_the_loo_score(fits):
    a, b = (np.exp(mb.checks.loo(fit).table["elpd"].sort_index()) for fit in fits.values())
    best = minimize_scalar(lambda w: -np.log(w * a + (1 - w) * b).sum(), bounds=(0, 1)).x
    assert 0.02 < best < 0.98
    np.testing.assert_allclose(mb.stack(fits).weights, [best, 1 - best], atol=1e-3)


def test_a_stack_mixes_predictions_and_keeps_them_paired(fits):
    both = mb.stack(fits)
    weight, ask = both.weights["x"], {"start": 70, "end": 80}
    high, low = (both.survival(**ask, covariates={"x": x}) for x in (1, 0))
    own = fits["x"].survival(**ask, covariates={"x": 1}), fits["age"].survival(**ask)
    np.testing.assert_allclose(high.point, weight * own[0].point + (1 - weight) * own[1].point)
    first, second = ((high.draws == each.draws).all("from_state") for each in own)
    assert (first ^ second).all()
    assert first.mean() == pytest.approx(weight, abs=1e-3)
    assert ((high - low).draws[second.values] == 0).all()
    assert "weight" in repr(both)
    with pytest.raises(mb.PredictionError, match="'y' is not a covariate"):
        both.survival(**ask, covariates={"x": 1, "y": 0})
    with pytest.raises(mb.PredictionError, match="different labels"):
        both.hazard_ratios()
    with pytest.raises(mb.ModelError, match="needs posteriors"):
        mb.stack({"a": fits["x"], "b": fits["x"].model.fit()})


def test_a_stack_predicts_over_a_covariate_that_one_fit_lacks(fits):
    both = mb.stack(dict(reversed(fits.items())))
    found = both.survival(70, 80, over={"x": [0, 1]})
    high, low = (both.survival(70, 80, covariates={"x": x}) for x in (1, 0))
    assert found.point.dims == fits["x"].survival(70, 80, over={"x": [0, 1]}).point.dims
    np.testing.assert_allclose(found.sel(x=1).point, high.point, rtol=1e-6)
    np.testing.assert_allclose(found.contrast("x").draws.squeeze(), (high - low).draws, atol=1e-6)
    with pytest.raises(AttributeError, match="See each of its fits"):
        both.term_tests()
    alone = mb.stack({"x": fits["x"]})
    pd.testing.assert_frame_equal(alone.ratios().to_table(), fits["x"].ratios().to_table())


def test_power_scaling_finds_a_prior_that_matters(panel):
    priors = {"well->ill: x": (-0.5, 0.1), "ill->dead: score": (0, 0.005)}
    model = mb.MarkovModel(panel, {ALL: "1", "well->ill": "x", "ill->dead": "score"})
    fit = model.fit(**LAPLACE | {"draws": 2000}, priors=priors)
    table = mb.checks.prior_sensitivity(fit).table
    assert table.loc["well->ill: x", "diagnosis"] == "prior and data may conflict"
    only = mb.checks.prior_sensitivity(fit, priors=["ill->dead: score"]).table
    assert only["prior"].idxmax() == "ill->dead: score"
    assert only.loc["well->ill: x", "diagnosis"] == ""
    # For a normal posterior the distance is proportional to the shift of the mean, in SDs.
    draws = fit.idata["posterior"]["params"].to_series().unstack("parameter")
    shifts = draws.corrwith(-((draws["well->ill: x"] + 0.5) ** 2)).abs()
    own = mb.checks.prior_sensitivity(fit, priors=["well->ill: x"]).table["prior"]
    assert own.corr(shifts) > 0.99

    person = {"covariates": {"x": 1, "score": 0}}
    asked = {"ratio": np.log(fit.hazard_ratios()), "alive": fit.survival(70, 75, **person)}
    check = mb.checks.prior_sensitivity(fit, asked)
    pd.testing.assert_series_equal(
        check.table.loc["ratio [well->ill: x]"], table.loc["well->ill: x"], check_names=False
    )
    assert len(check.plot().get_yticks()) == 4
    ratios = mb.checks.prior_sensitivity(fit, np.log(fit.ratios())).table  # with gaps
    np.testing.assert_allclose(np.sort(ratios["prior"]), np.sort(check.table["prior"][:2]))
    for wrong in fit.survival(70, 75, n_draws=50, **person), model.fit().hazard_ratios():
        with pytest.raises(mb.ModelError, match="prediction of this fit with all of its draws"):
            mb.checks.prior_sensitivity(fit, wrong)


def test_default_priors_matter_little_with_ample_data(panel, tmp_path):
    fit = mb.MarkovModel(panel, **GOMPERTZ).fit(**LAPLACE)
    table = mb.checks.prior_sensitivity(fit).table
    assert table["prior"].max() < 0.05 < table["likelihood"].min()
    fit.save(tmp_path / "bare.nc", data=True)
    with pytest.raises(mb.ModelError, match="before saving"):
        mb.checks.prior_posterior(mb.load(tmp_path / "bare.nc"))
    before = mb.checks.prior_posterior(fit).table
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        mb.checks.prior_posterior(mb.load(tmp_path / "fit.nc")).table, before
    )

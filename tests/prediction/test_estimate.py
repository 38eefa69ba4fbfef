"""Intervals and arithmetic."""

import numpy as np
import pytest
from studies import GOMPERTZ, TRUTH, panel_of, study

import msmbayes as mb


def at(fit, x, **keywords):
    return fit.hazard(70, covariates={"x": x}, **keywords).sel(transition="well->ill", time=70)


def test_hazard_ratios_have_exact_intervals(fit):
    table = fit.hazard_ratios().to_frame(0.9)
    assert list(table.index) == ["well->ill: age", "well->ill: x", "well->dead, ill->dead: age"]
    np.testing.assert_allclose(
        np.log(table["lower"]), (fit.params - 1.6448536 * fit.se)[table.index], atol=1e-7
    )


def test_contrasts_are_paired(fit):
    ratio = at(fit, 1) / at(fit, 0)
    np.testing.assert_allclose(ratio.draws, fit.hazard_ratios().sel(parameter="well->ill: x").draws)
    assert np.log(ratio.draws).std(ddof=1) == pytest.approx(fit.se["well->ill: x"])
    assert (at(fit, 1) - at(fit, 1)).se == 0


def test_unpaired_draws_are_refused(fit):
    assert (at(fit, 1, random_seed=1) - at(fit, 1, random_seed=1)).se == 0
    for other in {"random_seed": 2}, {"n_draws": 10}, {"intervals": "delta"}:
        with pytest.raises(mb.PredictionError, match="not paired"):
            at(fit, 1) - at(fit, 0, **other)
    with pytest.raises(mb.PredictionError, match="different labels"):
        fit.hazard(70, covariates={"x": 0}) / fit.hazard(80, covariates={"x": 0})


def test_different_fits_are_independent(fit):
    other = mb.MarkovModel(panel_of(study(600, TRUTH, seed=9)), **GOMPERTZ).fit()
    a, b = at(fit, 1), at(other, 1)
    assert (a - b).se.item() == pytest.approx(np.hypot(a.se, b.se).item(), rel=0.06)
    assert "independent" in (a - b).notes[0]


def test_the_delta_method(fit):
    names, slope = ["well->ill: Intercept", "well->ill: age", "well->ill: x"], np.array([1, 70, 1])
    found = at(fit, 1, intervals="delta")
    row = found.to_frame().iloc[0]
    assert row["se"] == pytest.approx(
        row["estimate"] * np.sqrt(slope @ fit.cov.loc[names, names] @ slope), rel=1e-6
    )
    assert row["upper"] == pytest.approx(row["estimate"] + 1.959964 * row["se"])
    ratio = found / at(fit, 0, intervals="delta")
    assert ratio.se.item() == pytest.approx(ratio.point.item() * fit.se["well->ill: x"], rel=1e-4)
    a, b = (
        fit.life_expectancy(70, covariates={"x": 1}, start_states="age", intervals=i)
        for i in ("delta", "simulation")
    )
    np.testing.assert_allclose(a.se, b.se, rtol=0.07)


def test_selection_sums_and_numbers(fit):
    found = fit.life_expectancy([65, 70], covariates={"x": 0})
    assert found.total().point.dims == ("start", "from_state")
    np.testing.assert_allclose((np.float64(2) * found + 1 - found / 2).draws, 1.5 * found.draws + 1)
    share = found.sel(state="well") / found.total()
    np.testing.assert_allclose(
        (1 - share).point, (found.sel(state=["ill"]).sum("state") / found.total()).point
    )
    table = found.to_frame(0.5, mean_and_median=True)
    assert list(table) == ["estimate", "se", "lower", "upper", "mean", "median"]
    assert table.loc[(70, "ill", "well"), "lower"] == pytest.approx(
        np.quantile(found.draws[:, 1, 1, 0], 0.25)
    )
    for mistake in (
        lambda: found.total().total(),
        lambda: found.sel(state="gone"),
        lambda: found.to_frame(95),
    ):
        with pytest.raises(mb.PredictionError):
            mistake()


def test_numpy_functions(fit):
    log_ratio = np.log(at(fit, 1) / at(fit, 0))
    assert (float(log_ratio), float(log_ratio.se)) == pytest.approx(
        (fit.params["well->ill: x"], fit.se["well->ill: x"])
    )
    assert log_ratio.name == "log of ratio of hazard"
    with pytest.raises(mb.PredictionError, match="not with ndarray"):
        log_ratio * np.ones(2)


def test_no_draws(fit):
    table = at(fit, 1, n_draws=0).to_frame()
    assert table.notna().iloc[0].tolist() == [True, False, False, False]


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
def test_the_mean_of_a_comparison_is_a_probability(fit, intervals):
    more, less = (at(fit, x, intervals=intervals, n_draws=20_000) for x in (1, 0))
    effect, mean, se = np.log(more / less), fit.params["well->ill: x"], fit.se["well->ill: x"]
    edge = np.float64(mean - se)
    for holds in effect > edge, effect >= edge, edge < effect, ~(effect <= edge), -effect < -edge:
        assert float(holds.mean()) == pytest.approx(0.8413, abs=0.01)
    between = (effect > edge) & (effect < mean + se)
    assert between.to_frame()["probability"].item() == pytest.approx(0.6827, abs=0.01)
    assert ((more > less) | (more <= less)).mean() == 1
    assert (more > less).mean() == (more - less > 0).mean()
    assert "Probability that" in str(more > less)


def test_a_comparison_has_no_single_truth(fit):
    ratios = fit.hazard_ratios()
    holds = (ratios > 1).sel(parameter="well->ill: x")
    for use in bool, float, lambda _: max(at(fit, 0), at(fit, 1)):
        with pytest.raises(mb.PredictionError, match=r"mean\(\)"):
            use(holds)
    with pytest.raises(mb.PredictionError, match="needs draws"):
        (at(fit, 0, n_draws=0) > 0).mean()
    assert np.isnan((np.log(-ratios) > 0).mean()).all()
    assert ratios
    assert ratios in {ratios}
    assert ratios != fit.hazard_ratios()


def test_a_long_tail_is_pointed_out(fit):
    effect = np.log(at(fit, 1) / at(fit, 0))
    wild = 1 / (effect - 0.9 * float(effect))
    assert "long tail" in str(wild)
    with pytest.warns(mb.PredictionWarning, match="long tail"):
        wild.to_frame()
    assert "long tail" not in str(effect)

"""Plots show the right numbers under the user's own labels."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from studies import ALL, panel_of

import msmbayes as mb
from msmbayes.inference import refinement

X = {"covariates": {"x": 1}, "n_draws": 50}
AGES = np.linspace(65, 90, 6)
ODD = r"_cost $\oops$"  # neither valid mathematics nor a label that legends show
PLOTS = {
    "diagram": lambda f: f.model.plot(),
    "trajectories": lambda f: f.model.panel.plot(),
    "hazards": lambda f: f.hazard(AGES, **X).plot(),
    "probabilities": lambda f: f.transition_probabilities(65, AGES, **X).plot(),
    "stacked": lambda f: f.state_occupancy(65, AGES, start_states="1", **X).plot(kind="stacked"),
    "life expectancy": lambda f: f.life_expectancy(AGES[:4], start_states="age", **X).plot(),
    "draws": lambda f: f.survival(65, 80, **X).plot(kind="draws"),
    "forest": lambda f: f.hazard_ratios().plot(),
    "smoothing": lambda f: f.plot_smoothing(),
    "survival": lambda f: mb.checks.survival(f, [0, 5]).plot(),
    "prevalence": lambda f: mb.checks.prevalence(f, by="x", n_simulations=5).plot(),
    "transitions": lambda f: mb.checks.transitions(f, n_simulations=5).plot(),
    "grid": lambda f: mb.checks.grid(f).plot(),
}


@pytest.fixture(scope="module")
def odd_fit(panel):
    renamed = panel_of(
        panel.to_frame().replace({"state": {"ill": ODD}}), states=["well", ODD, "dead"]
    )
    hazards = {ALL.replace("ill", ODD): "1", f"well->{ODD}": "pspline(age, k=5) + x"}
    return mb.MarkovModel(renamed, hazards, shared={f"well->dead, {ODD}->dead": "age"}).fit(
        smoothing=100
    )


@pytest.mark.parametrize("name", PLOTS)
def test_labels_stay_text(odd_fit, name):
    figure = np.ravel(PLOTS[name](odd_fit))[0].figure
    figure.canvas.draw()
    assert any(r"_cost \$\oops\$" in text.get_text() for text in figure.findobj(Text))


def test_curves_hold_the_estimates_and_overlay(fit, constant_fit):
    hazard = fit.hazard(AGES, **X)
    axes = constant_fit.hazard(AGES).plot(hazard.plot(label="Gompertz"), label="constant")
    assert [ax.get_title() for ax in axes] == [
        t.replace("->", " → ") for t in fit.model.transitions
    ]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), hazard.point[1])
    band = axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(hazard.to_frame().loc["well->dead", "upper"].max())
    assert axes[0].lines[0].get_color() != axes[0].lines[1].get_color()
    assert [t.get_text() for t in axes[0].get_legend().get_texts()] == ["Gompertz", "constant"]
    assert axes[0].get_xlabel() == "age"


def test_given_axes_are_used(fit):
    _, ax = plt.subplots()
    assert fit.hazard(AGES, **X).plot(ax) is ax
    assert len(ax.lines) == 4
    assert len(plt.get_fignums()) == 1
    with pytest.raises(mb.PredictionError, match="2 panels"):
        mb.checks.survival(fit, [1]).plot(ax)


def test_other_plots(fit, odd_fit):
    assert len(fit.model.plot().patches) == 4
    assert (
        sum(bar.get_height() for bar in fit.model.panel.plot(kind="histograms")[0].patches) == 600
    )
    influence = mb.checks.influence(fit)
    assert influence.plot().texts[0].get_text() == str(influence.table.index[0])
    assert sum(bar.get_height() for bar in mb.checks.loglik(fit, n_draws=2).plot().patches) == 600
    searched = odd_fit.model.fit(smoothing=[1, 100, 1e4])
    np.testing.assert_array_equal(
        searched.plot_smoothing().lines[0].get_ydata(), searched.smoothing_search["penalised_aic"]
    )


def test_infinite_limits_are_shown(fit):
    survival = fit.survival(65, AGES, **X).sel(from_state="well")
    draws = survival.draws.copy()
    draws[:5, -2:] = np.inf
    estimate = mb.Estimate(survival.point, draws)
    ax = estimate.plot()
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == ax.get_ylim()[1]
    assert "infinite" in ax.texts[0].get_text()
    assert [t.get_text() for t in estimate.plot(kind="forest").texts] == ["infinite interval"] * 2
    assert estimate.sel(end=90).plot().texts[0].get_text() == "10.0% of draws are infinite"


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")
def test_the_profile_of_smoothing_is_that_of_separate_fits(odd_fit, monkeypatch):
    monkeypatch.setattr(refinement, "_DEVIANCE", 1e-4)  # so that the fit's own grid will not do
    drawn = odd_fit.plot_smoothing().lines[0].get_xydata()
    for smoothing, value in drawn[[0, 3, -1]]:
        assert value == pytest.approx(
            odd_fit.model.fit(smoothing=smoothing).penalised_aic, abs=5e-4
        )

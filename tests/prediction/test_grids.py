"""Grids of covariates, contrasts, quantiles of survival, and the model's own prevalence."""

import numpy as np
import pandas as pd
import pytest
from oracles import ode_matrix
from scipy.integrate import quad
from scipy.optimize import brentq
from studies import ALL, EDGES, gompertz

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolation")
FEW = {"n_draws": 20}


@pytest.fixture(scope="module")
def wide(panel):
    return mb.MarkovModel(panel, {ALL: "1", "well->ill": "age + x + region"}).fit()


def test_each_cell_of_a_grid_is_its_own_prediction(wide):
    over, path = {"region": ["west", "north"], "x": [0, 1]}, {"changes": {80: {"x": 0}}}
    grid = wide.life_expectancy([65, 75], 95, over=over, **path, **FEW)
    assert grid.point.dims == ("region", "x", "start", "from_state", "state")
    alone = wide.life_expectancy(75, 95, covariates={"region": "west", "x": 1}, **path, **FEW)
    np.testing.assert_allclose(grid.sel(region="west", x=1, start=75).draws, alone.draws, 1e-4)
    hazards = wide.hazard([70, 80], over="region", covariates={"x": 1}, **FEW)
    assert hazards.point["region"].values.tolist() == ["north", "south", "west"]
    alone = wide.hazard([70, 80], covariates={"region": "south", "x": 1}, **FEW)
    np.testing.assert_allclose(hazards.sel(region="south").draws, alone.draws)


def test_standardising_gives_the_whole_cohort_each_value(wide, frame):
    cohort = frame.drop_duplicates("id").head(6).assign(w=np.arange(1, 7))
    options = {"average": "w", "start_states": "age + x", **FEW}
    both = wide.survival("age", 95, covariates=cohort, over={"x": [0, 1]}, **options)
    no, yes = (wide.survival("age", 95, covariates=cohort.assign(x=x), **options) for x in (0, 1))
    np.testing.assert_allclose(both.contrast("x").sel(x=1).draws, (yes - no).draws, atol=1e-5)
    ratio = both.contrast("x", 1, ratio=True).sel(x=0)
    np.testing.assert_allclose(ratio.draws, (no / yes).draws, rtol=1e-4)
    stacked = mb.Estimate.stack({0: no, 1: yes}, "x")
    np.testing.assert_allclose(stacked.draws, both.draws, rtol=1e-4)
    with pytest.raises(mb.PredictionError, match="not paired"):
        mb.Estimate.stack(
            {"a": no, "b": wide.survival(70, 80, over="region", covariates={"x": 0})}, "y"
        )


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"regoin": ["west"]}, "Did you mean 'region'"),
        ({"age": [70]}, "give a list as the start"),
        (["region", "x"], "the values of 'x'"),
        ({"x": [0, 0]}, "twice"),
        ({"region": ["east"]}, "never took the value 'east'"),
    ],
)
def test_bad_grids(wide, over, message):
    with pytest.raises(mb.PredictionError, match=message):
        wide.survival(70, 80, over=over, covariates={"x": 0, "region": "west"})


def test_quantiles_of_survival_match_roots_of_an_ode(fit):
    def alive(t, x):
        return 1 - ode_matrix(EDGES, lambda a: gompertz(fit.params)(a, x), 70, 70 + t, 3)[:2, 2]

    found = fit.survival_quantile(70, [0.1, 0.5], covariates={"x": 1}, n_draws=0)
    assert found.point.dims == ("from_state", "quantile")
    for (origin, place), value in np.ndenumerate(found.point):
        assert alive(value, 1)[origin] == pytest.approx([0.9, 0.5][place], abs=2e-6)
    people, shares = pd.DataFrame({"x": [0, 1]}), {"well": 0.7, "ill": 0.3}
    mean = fit.survival_quantile(70, covariates=people, average=True, start_states=shares, **FEW)
    root = brentq(lambda t: (alive(t, 0) + alive(t, 1)) @ [0.35, 0.15] - 0.5, 5, 30)
    assert float(mean) == pytest.approx(root, rel=1e-5)


@pytest.mark.parametrize("shape", [None, 0.6])
def test_each_draw_of_a_median_has_its_closed_form(shape):
    rate = mb.Uncertain.lognormal(0.2, 0.1, 0.4)
    model = mb.AssumedModel({"a->b": rate}, shapes=shape and {"a->b": shape})
    found = model.survival_quantile(0, **({"duration": 0} if shape else {}), n_draws=50)
    rates = model.inputs(n_draws=50).sel(parameter="a->b: rate").draws
    np.testing.assert_allclose(found.draws[:, 0], (np.log(2) / rates) ** (1 / (shape or 1)), 1e-4)


def test_a_median_beside_a_jump_and_one_that_is_never_reached():
    rate = mb.Varying({0: 0.069, 10: 1.0}, by="time")
    found = mb.AssumedModel({"a->b": rate}).survival_quantile(0, n_draws=0)
    assert float(found) == pytest.approx(10 + np.log(2) - 0.69, rel=1e-4)
    cured = mb.AssumedModel({"a->b": mb.Varying({0: 0.1, 2: 0}, by="time")})
    with pytest.raises(mb.PredictionError, match="lower quantile"):
        cured.survival_quantile(0, n_draws=0)


def test_an_ordinal_median_lies_within_its_step(panel):
    fit = mb.OrdinalModel(panel, ALL, step=0.25).fit()
    options = {"start_states": {"well": 1}, "n_draws": 0}
    step = 70 + float(fit.survival_quantile(70, **options)) // 0.25 * 0.25
    before, after = fit.survival(70, [step, step + 0.25], **options).point.values
    assert before > 0.5 > after


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
def test_prevalence_from_is_the_cohorts_own_future(fit, intervals):
    options = {"over": {"x": [0, 1]}, "intervals": intervals, **FEW}
    found = fit.life_expectancy([70, 80], 100, prevalence_from=62, **options)
    cohort = options | {"start_states": {"well": 1}}
    years = fit.life_expectancy(62, [80, 100], **cohort)
    expected = (years.sel(end=100) - years.sel(end=80)) / fit.survival(62, 80, **cohort)
    np.testing.assert_allclose(found.sel(start=80).draws, expected.draws, rtol=2e-3)
    shares = fit.state_occupancy(62, [70, 80], **cohort)
    by_hand = fit.life_expectancy([70, 80], 100, start_states=shares, **options)
    np.testing.assert_allclose(found.draws, by_hand.draws, rtol=1e-4)
    assert "all in 'well' at age 62" in " ".join(found.notes)
    with pytest.raises(mb.PredictionError, match="comes after a start"):
        fit.life_expectancy(70, prevalence_from=75, **options)


def test_semi_markov_prevalence_carries_the_durations():
    model = mb.AssumedModel({"1->2": 0.1, "1->3": 0.02, "2->3": 0.2}, shapes={"2->3": 1.6})

    def ill(t):
        return quad(lambda u: 0.1 * np.exp(-0.12 * u - 0.2 * (t - u) ** 1.6), 0, t)[0]

    found = model.life_expectancy(8, 20, prevalence_from=0, n_draws=0).sel(state=2)
    assert float(found) == pytest.approx(quad(ill, 8, 20)[0] / (ill(8) + np.exp(-0.96)), rel=5e-4)
    grid = model.survival(0, 2, over={"duration": [0, 3]}, start_states={2: 1}, n_draws=0)
    np.testing.assert_allclose(grid.point, np.exp([-0.2 * 2**1.6, 0.2 * (3**1.6 - 5**1.6)]), 1e-4)


def test_plots_give_each_dimension_its_place(wide):
    over = {"x": [0, 1], "region": ["north", "south", "west"]}
    years = wide.life_expectancy([65, 70, 75], 95, over=over, start_states={"well": 1}, **FEW)
    axes = years.plot(hue="x", col="region", row="state")
    assert axes[0].get_subplotspec().get_geometry()[:2] == (2, 3)
    assert axes[4].get_title() == "ill, region = south"
    own = years.sel(region="south", state="ill")
    np.testing.assert_array_equal(axes[4].lines[1].get_ydata(), own.sel(x=1).point)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["x = 0", "x = 1"]
    forest = years.sel(start=70).plot(hue="x", col="state")
    np.testing.assert_array_equal(forest[1].lines[1].get_xdata(), years.point[1, :, 1, 1])
    along = years.sel(start=70, state="well").plot(x="x")
    assert along.get_xlabel() == "x" and len(along.lines) == 3
    with pytest.raises(mb.PredictionError, match="no dimension 'sex'"):
        years.plot(hue="sex")

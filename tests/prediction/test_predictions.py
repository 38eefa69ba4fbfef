"""Predictions against closed forms, an ODE solver and brute-force simulation."""

import numpy as np
import pandas as pd
import pytest
from oracles import generator, ode_matrix
from scipy.integrate import quad
from scipy.linalg import expm
from studies import ALL, EDGES, GOMPERTZ, STATES, TRUTH, gompertz, panel_of, paths, small

import msmbayes as mb

X = {"covariates": {"x": 1}}
PAIR = pd.DataFrame({"x": [0, 1], "region": "west", "score": 0})
PEOPLE = 60_000
pytestmark = pytest.mark.filterwarnings("ignore:Extrapolation")


def rates_of(fit):
    """The fit's hazards, written out independently."""
    if "well->ill: x" in fit.params:
        return gompertz(fit.params)
    return lambda age, x: np.exp(fit.params.to_numpy()) + 0 * np.asarray(age)[..., None]


@pytest.fixture(scope="module", params=["constant", "gompertz"])
def case(request, constant_fit, fit):
    """A fit, its keywords, and every stay in a state of people who start well at 70."""
    chosen, keywords = (constant_fit, {}) if request.param == "constant" else (fit, X)
    moves = paths(
        rates_of(chosen), np.full(PEOPLE, 70), np.inf, 0, 1, np.random.default_rng(0), window=3
    )
    rows = np.vstack(
        [np.column_stack([np.arange(PEOPLE), np.full(PEOPLE, 70), np.zeros(PEOPLE)]), moves]
    )
    stays = pd.DataFrame(rows, columns=["person", "begin", "state"]).sort_values(
        ["person", "begin"]
    )
    stays["end"] = stays.groupby("person")["begin"].shift(-1).fillna(np.inf)
    return chosen, keywords | {"n_draws": 0}, stays


def assert_mean(predicted, values):
    """Compare with the mean of each column, to within four Monte Carlo standard errors."""
    values = np.asarray(values, float).reshape(len(values), -1)
    errors = np.nanstd(values, axis=0) / np.sqrt(np.isfinite(values).sum(axis=0))
    assert (np.abs(np.ravel(predicted) - np.nanmean(values, axis=0)) <= 4 * errors + 1e-9).all()


def by_state(stays, values, how="sum", empty=0):
    return pd.crosstab(stays["person"], stays["state"], values, aggfunc=how).fillna(empty)


def test_probabilities_match_simulation(case):
    fit, keywords, stays = case
    there = by_state(stays, (stays["begin"] <= 82) & (stays["end"] > 82))
    assert_mean(fit.transition_probabilities(70, 82, **keywords).point[0], there)
    assert_mean(fit.state_occupancy(70, 82, start_states={"well": 1}, **keywords).point, there)
    assert_mean(fit.survival(70, 82, **keywords).point[0], 1 - there[2])


def test_times_match_simulation(case):
    fit, keywords, stays = case
    begin, end = stays["begin"] - 70, stays["end"] - 70
    assert_mean(fit.life_expectancy(70, **keywords).point[0], by_state(stays, end - begin)[[0, 1]])
    assert_mean(
        fit.time_in_state(70, 85, **keywords).point[0],
        by_state(stays, end.clip(upper=15) - begin.clip(upper=15)),
    )
    discounted = by_state(stays, (np.exp(-0.05 * begin) - np.exp(-0.05 * end)) / 0.05)
    adjusted = fit.life_expectancy(70, discount=0.05, weights={"well": 0.9, "ill": 0.4}, **keywords)
    assert_mean(adjusted.total().point[0], discounted @ [0.9, 0.4, 0])
    assert_mean(fit.sojourn_time(70, **keywords).point[0], end.groupby(stays["person"]).first())


@pytest.mark.parametrize("until", [None, 80])
def test_passages_match_simulation(case, until):
    fit, keywords, stays = case
    stays = stays[stays["begin"] <= (until or np.inf)]
    first = by_state(stays, stays["begin"] - 70, "min", np.nan)
    assert_mean(fit.reach_probability(70, until, **keywords).point[0], first.notna())
    assert_mean(fit.time_to_reach(70, until, **keywords).point[0], first)
    assert_mean(
        fit.expected_visits(70, until, **keywords).point[0], by_state(stays, stays["begin"] > 70)
    )
    assert_mean(
        fit.next_state_probabilities(70, until, **keywords).point[0],
        by_state(stays, stays.groupby("person").cumcount() == 1),
    )


def test_closed_forms_of_a_constant_model(constant_fit):
    q = generator(EDGES, np.exp(constant_fit.params), 3)
    np.testing.assert_allclose(
        constant_fit.transition_probabilities(70, 75).point, expm(5 * q), atol=1e-13
    )
    np.testing.assert_allclose(
        constant_fit.life_expectancy(70).point, np.linalg.inv(-q[:2, :2]), rtol=1e-9
    )
    np.testing.assert_allclose(
        constant_fit.life_expectancy(70, discount=0.1).point,
        np.linalg.inv(0.1 * np.eye(2) - q[:2, :2]),
        rtol=1e-9,
    )
    np.testing.assert_allclose(constant_fit.sojourn_time(70).point, -1 / np.diag(q)[:2], rtol=1e-9)
    np.testing.assert_allclose(
        constant_fit.time_to_reach(70).point[:, 2], np.linalg.inv(-q[:2, :2]).sum(axis=1), rtol=1e-5
    )


def test_transition_probabilities_are_converged(fit):
    rates = gompertz(fit.params)
    found = fit.transition_probabilities(65, [90, 65, 71.5], **X)
    assert found.point.dims == ("end", "from_state", "to_state")
    for end in 90, 71.5:
        np.testing.assert_allclose(
            found.sel(end=end).point,
            ode_matrix(EDGES, lambda t: rates(t, 1), 65, end, 3),
            atol=2e-6,
        )
    np.testing.assert_array_equal(found.sel(end=65).point, np.eye(3))
    np.testing.assert_allclose(found.total().draws, 1, atol=1e-12)


@pytest.mark.parametrize("until", [80, 80.2])
def test_the_papers_step_rule(fit, until):
    rates, matrix, total = gompertz(fit.params), np.eye(3), 0
    for left in np.arange(70, until, 0.5):
        width = min(0.5, until - left)
        matrix = matrix @ expm(width * generator(EDGES, rates(left, 1), 3))
        total += width * matrix
    np.testing.assert_allclose(
        fit.time_in_state(70, until, step=0.5, rule="step", **X).point, total, atol=1e-11
    )
    np.testing.assert_allclose(
        fit.transition_probabilities(70, [70.3, until], step=0.5, rule="step", **X).point[1],
        matrix,
        atol=1e-12,
    )


@pytest.mark.parametrize("until", [94, None])
@pytest.mark.parametrize(("rule", "order"), [("step", 1), ("midpoint", 2), ("simpson", 4)])
def test_each_rule_converges_at_its_order(fit, rule, order, until):
    def at(**keywords):
        return fit.life_expectancy(70, until, n_draws=0, **X, **keywords).point.values

    coarse, fine = (np.abs(at(step=h, rule=rule) - at()).max() for h in (2.0, 1.0))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def test_a_later_period_of_a_piecewise_model(panel):
    fit = mb.MarkovModel(panel, {ALL: "piecewise(age, cuts=[75])"}).fit()
    base, jump = fit.params.to_numpy().reshape(4, 2).T
    early, late = (generator(EDGES, np.exp(logs), 3) for logs in (base, base + jump))
    found = fit.transition_probabilities([80, 72], [84, 79])
    np.testing.assert_allclose(
        found.point, [expm(4 * late), expm(3 * early) @ expm(4 * late)], atol=1e-13
    )
    np.testing.assert_allclose(fit.hazard([60.1, 75]).point.T, np.exp([base, base + jump]))


def test_a_clock_advances_in_predictions(frame, fit):
    frame["since"] = frame["age"] - frame.groupby("id")["age"].transform("min")
    clocked = mb.MarkovModel(panel_of(frame, time="since", clocks=["age"]), **GOMPERTZ).fit()
    person = {"covariates": {"x": 1, "age": 70}}
    np.testing.assert_allclose(
        clocked.life_expectancy(3, **person).point, fit.life_expectancy(70, **X).point, rtol=1e-3
    )
    np.testing.assert_allclose(
        clocked.hazard([3, 8], **person).point, fit.hazard([70, 75], **X).point, rtol=1e-3
    )


def test_weibull_from_its_origin_with_two_causes_of_death():
    rows = [
        (1, 0, "well"),
        (1, 2, "dead"),
        (2, 0, "well"),
        (2, 9, "other"),
        (3, 0, "well"),
        (3, 5, "well"),
    ]
    panel = small(rows, states=["well", "dead", "other"], exact=["dead", "other"])
    model = mb.MarkovModel(panel, {"well->dead": "weibull(age)", "well->other": "1"})
    fit = model.fit(fixed=dict(zip(model.parameter_names, np.log([0.3, 0.4, 0.05]), strict=True)))
    expected = quad(lambda t: np.exp(-0.3 * t**0.4 - 0.05 * t), 0, np.inf)[0]
    assert fit.life_expectancy(0, n_draws=0).point.item() == pytest.approx(expected, rel=1e-5)
    assert fit.reach_probability(0, n_draws=0).point[0, 2] == pytest.approx(
        0.05 * expected, rel=1e-5
    )
    with pytest.raises(mb.PredictionError, match="only after its origin"):
        fit.hazard(0)


def test_many_people_and_ages_in_one_call(fit):
    people = pd.DataFrame(
        {"x": [0, 1, 1], "entry": [65, 70, 80], "w": [1, 0, 3]}, index=["a", "b", "c"]
    )
    found = fit.life_expectancy([65, 80], covariates=people, n_draws=50)
    assert found.point.dims == ("person", "start", "from_state", "state")
    np.testing.assert_allclose(
        found.sel(person="b", start=80).draws,
        fit.life_expectancy(80, n_draws=50, **X).draws,
        rtol=1e-4,
    )
    own = fit.life_expectancy("entry", covariates=people, n_draws=50)
    np.testing.assert_allclose(own.point[2], found.point[2, 1], rtol=1e-5)
    average = fit.life_expectancy("entry", covariates=people, average="w", n_draws=50)
    np.testing.assert_allclose(
        average.draws, (own.draws[:, 0] + 3 * own.draws[:, 2]) / 4, rtol=1e-9
    )


def test_a_covariate_path(fit):
    path = fit.transition_probabilities(70, 85, changes={74.5: {"x": 0}, 80: {"x": 1}}, **X)
    legs = [(70, 74.5, 1), (74.5, 80, 0), (80, 85, 1)]
    matrices = [
        fit.transition_probabilities(a, b, covariates={"x": x}).point.values for a, b, x in legs
    ]
    np.testing.assert_allclose(path.point, np.linalg.multi_dot(matrices), atol=3e-6)


def test_discounting_with_a_path_reaches_its_tolerance(fit):
    found = fit.life_expectancy([70, 85], changes={80: {"x": 0}}, discount=np.log(1.03), **X)
    later = fit.life_expectancy(85, covariates={"x": 0}, discount=np.log(1.03))
    np.testing.assert_allclose(found.point[1], later.point, rtol=1e-5)


def test_start_states(fit, frame):
    by_start = fit.life_expectancy(70, **X)
    fixed = fit.life_expectancy(70, start_states={"well": 0.8, "ill": 0.2}, **X)
    np.testing.assert_allclose(fixed.draws, 0.8 * by_start.draws[:, 0] + 0.2 * by_start.draws[:, 1])
    first = frame.drop_duplicates("id")
    own = mb.StateDistribution(first, "age + region", state="state", states=STATES)
    person = {"covariates": {"x": 1, "region": "west"}}
    modelled = fit.life_expectancy(70, start_states="age + region", **person)
    np.testing.assert_allclose(
        fit.life_expectancy(70, start_states=own, **person).draws, modelled.draws
    )
    shares = own.probabilities({"age": 70, "region": "west"})
    assert shares.se.min() > 0.01
    expected = np.einsum("df,dfs->ds", shares.draws, by_start.draws)
    np.testing.assert_allclose(modelled.draws, expected, rtol=1e-9)


def test_a_saturated_state_distribution_has_closed_forms(frame):
    found = mb.StateDistribution(frame, "x", state="region")
    counts = pd.crosstab(frame["x"], frame["region"])
    assert found.params["west: Intercept"] == pytest.approx(
        np.log(counts["west"][0] / counts["north"][0]), abs=1e-6
    )
    assert found.se["south: x"] == pytest.approx(
        np.sqrt((1 / counts[["north", "south"]]).sum().sum()), rel=1e-4
    )
    np.testing.assert_allclose(
        found.probabilities({"x": 1}).point, counts.loc[1] / counts.loc[1].sum(), atol=1e-6
    )
    assert "south: x" in str(found.summary())


def test_no_model_is_needed_where_everyone_starts_well(frame):
    frame = frame[frame.groupby("id")["state"].transform("first") == "well"]
    fit = mb.MarkovModel(panel_of(frame), **GOMPERTZ).fit()
    with pytest.warns(mb.PredictionWarning, match="nothing of prevalence"):
        found = fit.life_expectancy(70, start_states="age", **X)
    np.testing.assert_array_equal(found.draws, fit.life_expectancy(70, **X).draws[:, 0])


def test_survival_that_never_dies_out(panel, fit):
    falling = fit.model.fit(fixed={"well->dead, ill->dead: age": -0.05})
    with pytest.raises(mb.PredictionError, match=r"never dies out.*100.0% of the draws.*until="):
        falling.life_expectancy(70, n_draws=40, **X)
    assert falling.life_expectancy(70, 100, **X).total().point.max() < 30
    rows = [
        r
        for i, t in enumerate([1, 2, 3, 4, 5, 6, 6, 6])
        for r in [(i, 0, "well"), (i, t, "dead" if i < 5 else "well")]
    ]
    unsure = mb.MarkovModel(small(rows), {"well->dead": "age"}).fit()
    with pytest.warns(mb.PredictionWarning, match=r"never dies out in \d+\.\d% of the draws"):
        found = unsure.life_expectancy(0)
    slopes = np.diff(np.log(unsure.hazard([0, 1]).draws.values[:, 0]), axis=1)[:, 0]
    endless = np.isinf(found.draws.values.ravel())
    assert endless[slopes < -0.05].all()
    assert not endless[slopes > 0].any()
    row = found.to_frame().iloc[0]
    assert 0 < row["lower"] < row["estimate"] < row["upper"] == row["se"] == np.inf


def test_extrapolation_is_quantified(fit, frame):
    oldest = frame["age"].max()
    assert not fit.transition_probabilities(70, 80, **X).notes
    whole, inside = (
        fit.life_expectancy(88, until, start_states={"well": 1}, **X) for until in (None, oldest)
    )
    share = 1 - inside.total().point.item() / whole.total().point.item()
    assert f"{share:.1%} of this time lies outside" in whole.notes[0]
    with pytest.warns(mb.PredictionWarning, match="75.0% of the period"):
        fit.survival(oldest - 5, oldest + 15, **X)
    assert not fit.reach_probability(60.1, oldest + 0.01, **X).notes
    assert "3.0 lies outside" in fit.hazard(70, covariates={"x": 3}).notes[0]


def test_a_covariate_that_is_held_fixed_is_mentioned(frame):
    frame["x"] = np.random.default_rng(0).integers(0, 2, len(frame))
    fit = mb.MarkovModel(panel_of(frame), **GOMPERTZ).fit()
    assert "'x' varied within subjects" in str(fit.survival(70, 80, **X))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariates": None}, r"no value for 'x', 'region', 'score'.*'north', 'south', 'west'"),
        ({"covariates": {"x": 1, "regoin": "west", "score": 0}}, "Did you mean 'region'"),
        ({"covariates": {"x": 1, "region": "east", "score": 0}}, "never took the value 'east'"),
        ({"covariates": {"x": 1, "region": 1, "score": 0}}, "never took the value 1"),
        ({"covariates": {"x": 2, "region": "west", "score": 0}}, r"C\(x\) has 0.0, 1.0"),
        (
            {"covariates": {"x": 1, "region": "west", "score": "high"}},
            "'score' must be a finite number",
        ),
        ({"covariates": {"x": 1, "region": "west", "score": np.nan}}, "no value for 'score'"),
        ({"covariates": {"x": [0, 1], "region": "west", "score": 0}}, "DataFrame"),
        ({"covariates": {"age": 70}}, "time scale"),
        ({"x": 1}, "no keyword 'x'"),
        ({"end": 10}, "before the start"),
        ({"end": [80, 81], "start": [70, 71, 72]}, "equally long"),
        ({"start": np.nan}, "finite number"),
        ({"rule": "step"}, "needs step="),
        ({"step": 1e-9}, "more than 1,000,000 steps"),
        ({"start_states": {"well": 0.5}}, "sum to 1"),
        ({"start_states": {"dead": 1}}, "living states"),
        ({"start_states": "well"}, "To start everyone in one state"),
        ({"average": True}, "DataFrame"),
        ({"covariates": PAIR, "average": pd.Series([1, 2], [1, 0])}, "same index"),
        ({"covariates": PAIR.assign(score=[0, None])}, "'score' is missing in rows 1"),
        ({"changes": {75: {"age": 3}}}, "covariates that can change"),
        ({"weights": {"well": 1}}, "no value for 'ill'"),
        ({"discount": -0.1}, "zero or more"),
        ({"n_draws": -1}, "whole number"),
    ],
)
def test_bad_requests(covariate_fit, keywords, message):
    defaults = {"start": 70, "end": 80, "covariates": {"x": 1, "region": "west", "score": 0}}
    with pytest.raises(mb.PredictionError, match=message):
        covariate_fit.time_in_state(**defaults | keywords)


@pytest.fixture(scope="module")
def covariate_fit(panel):
    return mb.MarkovModel(panel, {ALL: "1", "well->ill": "C(x) + region + score"}).fit()


def test_the_estimate_is_near_the_truth(fit):
    truth = fit.model.fit(fixed=TRUTH).life_expectancy(70, n_draws=0, **X)
    found = fit.life_expectancy(70, **X)
    assert (np.abs(found.point - truth.point) < 3 * found.se).all()


def test_the_intensity_matrix_generates_the_transition_probabilities(constant_fit):
    matrix, year = constant_fit.intensity_matrix(70), constant_fit.transition_probabilities(70, 71)
    assert matrix.point.dims == ("from_state", "to_state")
    origins = {"from_state": year.point["from_state"]}
    for ours, theirs in [(matrix.point, year.point), (matrix.draws[7], year.draws[7])]:
        np.testing.assert_allclose(
            ours.copy(data=expm(ours.values)).sel(origins), theirs, atol=1e-8
        )
    assert constant_fit.intensity_matrix([70, 80]).point.sizes["time"] == 2

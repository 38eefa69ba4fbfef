"""Outside ratios, costs and utilities, against closed forms, an ODE solver and simulated lives."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from oracles import generator
from scipy import stats
from scipy.integrate import quad, solve_ivp
from studies import ALL, EDGES, gompertz

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolation")
U = mb.Uncertain
WELL = {"covariates": {"x": 1}, "start_states": {"well": 1}}
POINT = WELL | {"n_draws": 0}
RATE = np.log(1.035)


def by_ode(rates, marks, per_time, per_move, discount):
    """Start well at the first mark; amounts are functions of age, smooth between marks."""

    def slope(age, y, low, high):
        at = np.clip(age, low + 1e-9, high - 1e-9)
        own = rates(at)
        flows = y[np.array(EDGES)[:, 0]] * own
        worth = y[:3] @ per_time(at) + flows @ per_move(at)
        return [*(y[:3] @ generator(EDGES, own, 3)), worth * np.exp(-discount * (age - marks[0]))]

    y = np.array([1.0, 0, 0, 0])
    for span in pairwise(marks):
        y = solve_ivp(slope, span, y, "LSODA", args=span, rtol=1e-10, atol=1e-12).y[:, -1]
    return y


def waning(age):
    return 0.6 ** np.clip((78 - age) / 5, 0, 1)


@pytest.mark.parametrize("end", [82, None])
def test_value_under_a_waning_effect_matches_an_ode(fit, end):
    def rates(age):
        return gompertz(fit.params)(age, 1) * [waning(age), 1, 1, 2 if 75 <= age < 80 else 1]

    expected = by_ode(
        rates,
        [70, 72, 73, 75, 78, 80, end or 150],
        lambda age: [500 * (age < 72), 2000 if age < 80 else -300, 0],
        lambda age: [7000, 900 * (age >= 75), 0, 900 * (age >= 75)],
        RATE,
    )
    scale = {
        "well->ill": mb.TreatmentEffect(0.6, lasts=3, wanes=5),
        "ill->dead": mb.TreatmentEffect(2, lasts=5, begins=75),
    }
    amounts = {
        "per_time": {
            "well": mb.Varying({0: 500, 2: 0}, by="elapsed"),
            "ill": mb.Varying({60: 2000, 80: -300}, by="time"),
        },
        "per_move": {
            "well->ill": 7000,
            "well->dead, ill->dead": mb.Varying({0: 0, 75: 900}, "time"),
        },
    }
    found = fit.value(70, end, **amounts, scale=scale, discount=RATE, **POINT)
    assert float(found) == pytest.approx(expected[3], rel=1e-5)
    items = fit.value(70, end, **amounts, scale=scale, discount=RATE, itemised=True, **POINT)
    assert items.point["item"].values.tolist()[:3] == ["well", "ill", "well->ill"]
    assert float(items.sum("item")) == pytest.approx(float(found))
    if end:
        shares = fit.state_occupancy(70, end, scale=scale, **POINT).point
        np.testing.assert_allclose(shares, expected[:3], atol=2e-6)
        ages = np.array([70, 74, 77, 90])
        hazards = fit.hazard(ages, scale=scale, covariates={"x": 1}, n_draws=0).point
        np.testing.assert_allclose(hazards.T, [rates(age) for age in ages], rtol=1e-10)


def test_a_constant_ratio_is_a_covariate_in_every_prediction(fit):
    scale, common = {"well->ill": np.exp(fit.params["well->ill: x"])}, {"n_draws": 0}
    for name in "life_expectancy", "sojourn_time", "reach_probability", "time_to_reach":
        scaled = getattr(fit, name)(70, 95, covariates={"x": 0}, scale=scale, **common)
        own = getattr(fit, name)(70, 95, covariates={"x": 1}, **common)
        np.testing.assert_allclose(scaled.point, own.point, rtol=1e-5, atol=1e-9)
    never = fit.reach_probability(70, 95, scale={"well->ill": 0}, **POINT).sel(state="ill")
    assert float(never) < 1e-100


def test_a_fits_own_ratio_keeps_its_draws(fit):
    ratio, options = fit.hazard_ratios(n_draws=40).sel(parameter="well->ill: x"), {"n_draws": 40}
    scaled = fit.survival(70, 85, covariates={"x": 0}, scale={"well->ill": ratio}, **options)
    own = fit.survival(70, 85, covariates={"x": 1}, **options)
    np.testing.assert_allclose(scaled.draws, own.draws, rtol=1e-4)
    with pytest.raises(mb.PredictionError, match="not paired"):
        fit.survival(70, 85, covariates={"x": 0}, scale={"well->ill": ratio})


def test_uncertain_inputs_have_their_closed_form_distribution():
    ratio, rate = U.lognormal(0.7, 0.49, 1), U.lognormal(0.1, 0.08, 0.125)
    model, cost = mb.AssumedModel({"alive->dead": rate}), stats.lognorm(0.1, scale=50)
    options = {"per_time": cost, "scale": {"alive->dead": ratio}, "n_draws": 4000}
    found = model.value(0, **options)  # cost / (rate × ratio), which is log-normal
    sd = np.linalg.norm([0.1, np.log(1 / 0.7) / 1.96, np.log(1.25) / 1.96])
    assert float(found) == pytest.approx(50 / 0.07)
    limits = np.ravel(found.interval())
    np.testing.assert_allclose(limits, 50 / 0.07 * np.exp([-1.96 * sd, 1.96 * sd]), rtol=0.03)
    narrow = {"alive->dead": U.normal(0.7, 0.007)}
    delta = mb.AssumedModel({"alive->dead": U.normal(0.1, 0.002)}).value(
        0, per_time=U.gamma(50, 1), scale=narrow, intervals="delta"
    )
    assert delta.se.item() == pytest.approx(50 / 0.07 * 0.03, rel=0.05)


def test_equal_distributions_are_one_quantity_unless_named(constant_fit):
    def years(well, ill):
        return constant_fit.value(70, 80, per_time={"well": well, "ill": ill}, n_draws=50)

    one = years(U.gamma(10, 2), U.gamma(10, 2))
    assert "one quantity" in " ".join(one.notes)
    twice = years(2 * U.gamma(10, 2) - 1, 2 * U.gamma(10, 2) - 1) + years(1, 1)
    np.testing.assert_allclose(twice.draws, 2 * one.draws)
    apart = years(U.gamma(10, 2, name="a"), U.gamma(10, 2, name="b"))
    assert (apart.se < 0.9 * one.se).all()
    assert not apart.notes


def lives(shape, count, rng, spent=0.0, first=0):
    """Yield stays of well <-> ill -> dead; leaving ill is Weibull, and the rest constant."""
    now, state, since = np.zeros(count), np.full(count, first), np.full(count, spent)
    who = np.arange(count)
    while len(who):
        e = rng.exponential(size=(2, len(who)))
        ill = (since**shape + e / [[0.3], [0.25]]) ** (1 / shape) - since
        waits = np.where(state == 1, ill, e / [[0.2], [0.05]])
        target = np.where(waits.argmin(axis=0) == 0, 1 - state, 2)
        yield who, state, target, now, since, waits.min(axis=0)
        on = target != 2
        who, state, now, since = who[on], target[on], (now + waits.min(axis=0))[on], 0 * since[on]


@pytest.mark.parametrize(
    ("shape", "first", "end"), [(1, 0, None), (1, 1, 6), (0.7, 0, 12), (1.5, 1, None)]
)
def test_amounts_by_duration_match_simulated_lives(shape, first, end):
    count, stop, r = 400_000, end or np.inf, 0.05
    total = np.zeros((3, count))
    for who, state, target, now, since, wait in lives(
        shape, count, np.random.default_rng(1), 0.4 * first, first
    ):
        ill, moved = state == 1, (now + wait <= stop) * np.exp(-r * (now + wait))
        marks = np.minimum(now + np.clip([[0], [1], [3], [np.inf]] - since, 0, wait), stop)
        total[0, who] += ill * ([9, 4, 1] @ -np.diff(np.exp(-r * marks), axis=0) / r)
        total[1, who] += ~ill * (target == 1) * moved * 2
        total[2, who] += ill * (target == 2) * moved * np.where(since + wait < 1, 5, 1)
    rates = {"well->ill": 0.2, "well->dead": 0.05, "ill->well": 0.3, "ill->dead": 0.25}
    model = mb.AssumedModel(rates, shapes={"ill->well, ill->dead": shape} if shape != 1 else None)
    found = model.value(
        0,
        end,
        per_time={"ill": mb.Varying({0: 9, 1: 4, 3: 1}, by="duration")},
        per_move={"well->ill": 2, "ill->dead": mb.Varying({0: 5, 1: 1}, by="duration")},
        discount=r,
        itemised=True,
        start_states={["well", "ill"][first]: 1},
        duration=0.4 * first,
        n_draws=0,
    )
    errors = (found.point.values - total.mean(axis=1)) / total.std(axis=1) * np.sqrt(count)
    assert np.abs(errors).max() < 3.5


@pytest.mark.parametrize("term", ["duration", "weibull(duration)"])
def test_semi_markov_fits_match_nested_integrals(term):
    """The first has one integral over onset, and the second cohorts."""
    model = mb.SemiMarkovModel(
        mb.datasets.stroke_like(60), {"1->2, 1->3": "1", "2->3": term}, healthy_at=40
    )
    slope = 0.1 if term == "duration" else np.log(0.8)
    fit = model.fit(fixed=dict(zip(model.parameter_names, [-2, -3, -1.5, slope], strict=True)))
    onset, death, base = np.exp([-2, -3, -1.5])

    def risk(d):
        return base * (np.expm1(0.1 * d) / 0.1 if term == "duration" else d**0.8)

    def share(t):
        return np.clip((6 - t) / 4, 0, 1)

    def falling(t):
        cumulative = quad(lambda s: onset * 0.5 ** share(s), 0, t, points=[2, 6])[0]
        return onset * 0.5 ** share(t) * np.exp(-cumulative - death * t - RATE * t)

    def afterwards(t):
        def ill(d):
            return np.exp(-risk(d) - RATE * d)

        first, rest = quad(ill, 0, min(1, 10 - t))[0], quad(ill, min(1, 10 - t), 10 - t)[0]
        return 3 + 8 * first + 2 * rest + 5 * (1 - ill(10 - t) - RATE * (first + rest))

    expected = quad(lambda t: falling(t) * afterwards(t), 0, 10, points=[2, 6, 9])[0]
    found = fit.value(
        70,
        80,
        per_time={2: mb.Varying({0: 8, 1: 2}, by="duration")},
        per_move={"1->2": 3, "2->3": 5},
        scale={"1->2": mb.TreatmentEffect(0.5, lasts=2, wanes=4)},
        discount=RATE,
        start_states={1: 1},
        n_draws=0,
    )
    assert float(found) == pytest.approx(expected, rel=3e-4)
    # The effect begins at the start, so it leaves alone how long the ill have been so.
    ill = {"start_states": {2: 1}, "n_draws": 0}
    scaled = fit.survival(70, 75, scale={"1->2": 0.1}, **ill)
    assert float(scaled) == pytest.approx(float(fit.survival(70, 75, **ill)), rel=2e-4)


def test_many_people_ends_and_draws_agree_with_single_calls(fit):
    people = pd.DataFrame({"x": [0, 1, 1], "age": [66.0, 71.5, 80.0]})
    amounts = {
        "per_time": {"ill": mb.Varying({0: 5, 2: U.gamma(2, 0.3)}, by="duration")},
        "per_move": {"ill->dead": mb.Varying({0: 1, 82: 3}, by="time")},
        "scale": {"well->ill": mb.TreatmentEffect(U.lognormal(0.5, 0.25, 1), lasts=3)},
        "start_states": {"well": 1},
        "n_draws": 5,
    }
    together = fit.value("age", [85, 90], covariates=people, **amounts)
    for person, end in (0, 90), (2, 85):
        age, x = people.loc[person, ["age", "x"]]
        alone = fit.value(age, end, covariates={"x": x}, **amounts)
        np.testing.assert_allclose(together.sel(person=person, end=end).draws, alone.draws, 1e-4)


def test_an_ordinal_fit_counts_moves_at_the_ends_of_steps(panel):
    fit = mb.OrdinalModel(panel, ALL, step=0.25).fit()
    p = fit.transition_probabilities(70, 70.25, n_draws=0).point.values
    shares = np.array([np.linalg.matrix_power(p, k)[0] for k in range(20)])
    late = np.exp(-RATE * 0.25 * np.arange(1, 21))
    options = {"discount": RATE, "start_states": {"well": 1}, "n_draws": 0}
    found = fit.value(70, 75, per_move={"ill->dead": 1}, **options)
    assert float(found) == pytest.approx(shares[:, 1] * p[1, 2] @ late)
    first = fit.value(
        70, 75, per_move={"ill->dead": mb.Varying({0: 1, 0.3: 0}, "duration")}, **options
    )
    assert float(first) == pytest.approx(shares[:-1, 0] * p[0, 1] * p[1, 2] @ late[1:])
    with pytest.raises(mb.PredictionError, match="no hazards"):
        fit.survival(70, 75, scale={"well->ill": 0.5})


def test_a_population_with_a_frailty_is_the_mean_of_its_members(panel):
    model = mb.MarkovModel(
        panel, {ALL: "1"}, shared={"well->dead": "u"}, latent={"u": mb.Frailty()}
    )
    fit = model.fit(fixed=dict(zip(model.parameter_names, [-2, -3, 0.6, -1.5, -1.5], strict=True)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    options = {
        "per_time": {"well": -1},
        "per_move": {"ill->dead": 4},
        "scale": {"well->dead": mb.TreatmentEffect(0.4, wanes=5)},
        "start_states": {"well": 1},
        "n_draws": 0,
    }
    members = fit.value(70, 80, over={"u": nodes}, **options)
    population = fit.value(70, 80, entered=70, **options)
    assert float(population) == pytest.approx(np.average(members.point, weights=weights), rel=2e-4)


def test_a_total_that_never_stops_growing_is_refused():
    model = mb.AssumedModel({"a->b, b->a": 1.0})
    with pytest.raises(mb.PredictionError, match="infinite.*Give an end"):
        model.value(0, per_move={"a->b": 1}, n_draws=0)
    found = model.value(0, per_move={"a->b": 1}, discount=0.1, start_states={"a": 1}, n_draws=0)
    assert float(found) == pytest.approx(0.5 / 0.1 + 0.5 / 2.1, rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "some amounts"),
        ({"per_time": {"sick": 1}}, "'sick', which is not among"),
        ({"per_time": {"dead": 1}}, "absorbing"),
        ({"per_time": {"ill": "1,000"}}, "must be a number"),
        ({"per_time": {"ill": np.nan}}, "must be a number"),
        ({"per_time": {"ill": {0: 1, 1: 2}}}, "mb.Varying"),
        ({"per_time": {"ill": mb.Varying({75: 1}, "time")}}, "begin at 75"),
        ({"per_time": {"well": mb.Varying({0: 1, 1: 0}, "duration")}}, "Give duration="),
        ({"per_move": {"dead->ill": 1}}, "not a transition"),
        ({"per_time": 1, "step": 1}, "always converged"),
        ({"per_time": 1, "scale": {"well->ill": -0.3}}, "not its logarithm"),
        ({"per_time": 1, "scale": {"well->ill": stats.norm(0.3, 0.3)}}, "in some draws"),
        ({"per_time": 1, "scale": {"well->ill": (0.7, 0.5, 0.9)}}, "Uncertain.lognormal"),
        ({"per_time": 1, "scale": 0.7}, "must map transitions"),
        ({"per_time": stats.gamma}, "all its parameters"),
    ],
)
def test_refusals(fit, keywords, message):
    with pytest.raises(mb.PredictionError, match=message):
        fit.value(70, 80, **keywords, **WELL)


def test_distributions_are_checked():
    for call in lambda: U.lognormal(0.5, 0.7, 0.9), lambda: U.beta(0.9, 0.4), lambda: U.gamma(5, 0):
        with pytest.raises(mb.PredictionError, match="takes"):
            call()
    with pytest.warns(mb.PredictionWarning, match="far from the middle"):
        U.lognormal(0.85, 0.5, 0.9)

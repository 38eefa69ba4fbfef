"""Uneven knots, transforms, surfaces, monotone and cyclic splines, and offsets."""

import numpy as np
import pandas as pd
import pytest
from oracles import ode_matrix
from scipy.interpolate import BSpline
from terms import shaped
from terms.shaped import EDGES, panel_of

import msmbayes as mb

OTHERS = {"1->3, 2->3": "1"}
X = {"covariates": {"x": 0}}


def with_onset(onset):
    return lambda t, x: np.column_stack([onset(t, x), 0.08 + 0 * t, 0.25 + 0 * t])


def peak(t, x=0):
    return 0.02 + 5 * np.exp(-0.5 * (np.log((t + 1e-9) / 0.12) / 0.4) ** 2)


PEAKED = shaped.histories(with_onset(peak), 1500, seed=1, window=0.01)
STEADY = shaped.histories(with_onset(lambda t, x: 0.1 * np.exp(0.2 * t + 0.5 * x)), 600, seed=2)


def onset_of(fit, times, **asked):
    return fit.hazard(times, **asked).sel(transition="1->2")


def fitted(frame, term, exact="all", **options):
    return mb.MarkovModel(panel_of(frame, exact), {"1->2": term} | OTHERS).fit(**options)


@pytest.mark.parametrize(
    "term",
    [
        "pspline(t, knots='quantile')",
        "pspline(t, knots=[0.05, 0.08, 0.12, 0.17, 0.25, 0.4, 1])",
        "pspline(np.log(t + 0.04), k=12)",
    ],
)
@pytest.mark.filterwarnings("ignore:The spline .* poorly determined where t is 0 ")
def test_a_sharp_early_peak_is_followed(term, tmp_path):
    fit, ends = fitted(PEAKED, term, smoothing="reml"), [0.05, 0.1, 0.15, 0.3, 2]
    rates = lambda t: [peak(t), 0.08, 0.25]  # noqa: E731
    truth = [ode_matrix(EDGES, rates, 0, end, 3)[0] for end in ends]
    found = fit.state_occupancy(0, ends, start_states={1: 1}, n_draws=0).point
    np.testing.assert_allclose(found, truth, atol=0.025)
    grid = np.append(0, np.geomspace(1e-3, 2, 3000))
    own = onset_of(fit, grid, n_draws=0).point.values + np.exp(fit.params["1->3: Intercept"])
    assert found[-1, 0] == pytest.approx(np.exp(-np.trapezoid(own, grid)), rel=2e-5)
    shaped.require_saved_whole(fit, tmp_path)


def test_even_knots_that_cannot_follow_the_moves_warn_whatever_the_smoothing():
    with pytest.warns(mb.DataWarning, match=r"pspline\(t, knots='quantile'\)"):
        model = mb.MarkovModel(panel_of(PEAKED), {"1->2": "pspline(t)"} | OTHERS)
    assert "cannot follow the moves" in " ".join(model.fit(smoothing=1e4).warnings)


def test_moves_that_are_early_only_because_the_rate_is_high_do_not_warn():
    frame = shaped.survival_frame(shaped.stats.expon(scale=0.3), 3000, seed=1, end=30)
    frame.loc[1, ["t", "state"]] = 8.0, 1
    assert not mb.MarkovModel(panel_of(frame), {"1->2": "pspline(t)"})._study.warnings


def test_each_transition_has_the_quantiles_of_its_own_moves():
    model = mb.MarkovModel(
        panel_of(PEAKED), {"1->2, 1->3, 2->3": "pspline(t, knots='quantile', k=9)"}
    )
    moves = [(a.state, b.state, b.t) for a, b in shaped.stays(PEAKED)]
    for basis, pair in zip(model._study.spec.design.bases, [(1, 2), (1, 3), (2, 3)], strict=True):
        median = np.median([t for *own, t in moves if tuple(own) == pair])
        assert basis.knots[3] == pytest.approx(median, rel=1e-6)


def test_visits_place_knots_in_the_intervals_with_moves():
    frame = shaped.at_visits(PEAKED[PEAKED["id"] < 300], 0.25)
    model = mb.MarkovModel(panel_of(frame, [3]), {"1->2": "pspline(t, knots='quantile')"} | OTHERS)
    assert 0 < model._study.spec.design.bases[0].knots[4] < 0.25
    likelihood, coefficients = shaped.settled(model, 0)
    shaped.require_right_gradient(likelihood, coefficients(np.linspace(-2, -1, 12)))


def test_given_knots_span_scipys_splines_and_continue_as_lines():
    model = mb.MarkovModel(panel_of(STEADY), {"1->2": "pspline(t, knots=[1, 1.5, 5])"} | OTHERS)
    basis, high = model._study.spec.design.bases[0], STEADY["t"].max()
    t = np.linspace(0, high, 50)
    theirs = BSpline.design_matrix(t, [0] * 4 + [1, 1.5, 5] + [high] * 4, 3).toarray()
    ours = np.column_stack([np.ones(50), basis(t, 0.0)])
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-10)
    beyond = basis(high + np.array([-1e-6, 0, 3, 6]), 0.0)
    np.testing.assert_allclose(
        (beyond[3] - beyond[2]) / 3, (beyond[1] - beyond[0]) / 1e-6, atol=1e-5
    )


def test_a_straight_line_in_log_time_is_a_weibull():
    line, weibull = (
        fitted(STEADY, "pspline(np.log(t))", smoothing=1e10),
        fitted(STEADY, "weibull(t)"),
    )
    assert line.loglik == pytest.approx(weibull.loglik, abs=1e-3)


def test_a_transformed_covariate_is_that_column():
    frame = STEADY.assign(dose=1.0 + STEADY["id"] % 37).assign(own=lambda f: np.sqrt(f["dose"]) * 2)
    a, b = (fitted(frame, f"pspline({x})", smoothing=3) for x in ("np.sqrt(dose) * 2", "own"))
    np.testing.assert_allclose(a.params, b.params, atol=1e-8)


def test_a_peak_in_the_duration_is_predicted_as_it_is_fitted():
    hazards = {"1->2": "pspline(duration, knots='quantile')"} | OTHERS
    fit = mb.SemiMarkovModel(panel_of(PEAKED), hazards, duration_at_entry=0).fit(smoothing=0.1)
    markov = fitted(PEAKED, "pspline(t, knots='quantile')", smoothing=0.1)
    assert fit.loglik == pytest.approx(markov.loglik, abs=1e-3)
    asked = {"start_states": {1: 1}, "n_draws": 0}
    ours = fit.state_occupancy(0, [0.1, 5], duration=0, **asked).point
    np.testing.assert_allclose(ours, markov.state_occupancy(0, [0.1, 5], **asked).point, atol=2e-4)


def lexis(count=2500):
    """Mortality that rises with age, and falls with the year only for the young."""
    rng = np.random.default_rng(3)
    age, year = rng.uniform(60, 85, count), rng.uniform(1990, 2010, count)
    t = np.linspace(0, 10, 2001)
    totals = np.cumsum(mortality(age[:, None] + t, year[:, None] + t), axis=1) * t[1]
    end = (totals < rng.exponential(size=(count, 1))).sum(axis=1).clip(1, 2000) * t[1]
    first = pd.DataFrame({"id": range(count), "t": 0.0, "state": 1, "age": age, "year": year})
    last = first.assign(t=end, state=1 + (end < 10), age=age + end, year=year + end)
    return pd.concat([first, last]).sort_values(["id", "t"], ignore_index=True)


def mortality(age, year):
    return np.exp(-2.7 + 0.08 * (age - 75) + 0.002 * (age - 90) * (year - 2005))


def test_a_surface_of_age_and_year(tmp_path):
    model = mb.MarkovModel(panel_of(lexis()), {"1->2": "pspline(age, year, k=(6, 5))"})
    fit, t = model.fit(smoothing="reml"), np.array([0.0, 5, 10])
    assert list(fit.smoothing.index) == [f"1->2: pspline(age, year) penalty {i}" for i in (1, 2)]
    assert len(fit.params) == 30
    asked = {"covariates": {"age": 65, "year": 1995}}
    found = onset_of(fit, t, **asked)
    errors = np.log(found.point / mortality(65 + t, 1995 + t)) / np.log(found.draws).std("draw")
    assert (np.abs(errors) < 2.5).all()
    alive = fit.transition_probabilities(0, 10, n_draws=0, **asked).point[0, 0]
    t = np.linspace(0, 10, 401)
    own = onset_of(fit, t, n_draws=0, **asked).point
    assert alive == pytest.approx(np.exp(-np.trapezoid(own, t)), rel=1e-5)
    plane = mb.MarkovModel(model.panel, {"1->2": "I(age - 75) * I(year - 2000)"}).fit()
    assert model.fit(smoothing=1e10).loglik == pytest.approx(plane.loglik, abs=1e-3)
    shaped.require_saved_whole(fit, tmp_path, **asked)

    axis = fit.plot_surface()
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("age", "year")
    mesh = axis.collections[0]
    age, year = np.moveaxis(mesh.get_coordinates(), -1, 0)[:, 20, 40]
    drawn = onset_of(fit, 0, covariates={"age": age, "year": year}, n_draws=0).point
    assert mesh.get_array()[20, 40] == pytest.approx(drawn.item())
    with pytest.raises(mb.PredictionError, match="no surface"):
        plane.plot_surface()


def test_each_margin_has_its_own_smoothing():
    model = mb.MarkovModel(panel_of(lexis(800)), {"1->2": "pspline(age, year, k=5)"})
    names = [f"1->2: pspline(age, year) penalty {i}" for i in (1, 2)]
    fit = model.fit(smoothing=dict(zip(names, [1e10, 0.3], strict=True)))

    def bend(age, year):
        people = pd.DataFrame({"age": age, "year": year})
        logs = np.log(onset_of(fit, 0, covariates=people, n_draws=0).point.values.ravel())
        return abs(logs @ [1, -2, 1])

    assert bend([65, 75, 85], 2000) < 1e-5 < 1e-2 < bend(75, [1995, 2005, 2015])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_monotone_curve_and_all_its_draws_keep_their_direction(sign, tmp_path):
    step = lambda t, x: 0.2 * np.exp(sign * 0.9 * np.tanh(2 * (t - 2)))  # noqa: E731
    frame, t = shaped.histories(with_onset(step), 1500, seed=4), np.linspace(0, 9, 46)
    word = "increasing" if sign > 0 else "decreasing"
    fit = fitted(frame, f"pspline(t, k=14, monotone='{word}')", smoothing="reml")
    found = onset_of(fit, t)
    assert (sign * np.log(found.draws).diff("time") > -1e-12).all()
    assert np.abs(np.log(found.point / step(t, 0)))[:25].max() < 0.3
    free = onset_of(fitted(frame, "pspline(t, k=14)", smoothing="reml"), t).point
    assert (sign * free.diff("time") < 0).any()
    coordinates, z = fit._fitted.result.coordinates, fit._fitted.result.uncertainty.point
    steps = 1e-6 * np.eye(len(z))
    numeric = (coordinates.coefficients(z + steps) - coordinates.coefficients(z - steps)) / 2e-6
    np.testing.assert_allclose(coordinates.coefficients.jacobian(z), numeric, atol=1e-7)
    shaped.require_saved_whole(fit, tmp_path)


def test_a_constraint_against_the_data_is_flat_and_says_so():
    with pytest.warns(mb.FitWarning) as caught:
        fit = fitted(STEADY, "pspline(t, monotone='decreasing')")
    assert "go against its direction" in " ".join(str(w.message) for w in caught)
    assert fit.loglik == pytest.approx(fitted(STEADY, "1").loglik, abs=0.01)


@pytest.mark.filterwarnings("ignore:Extrapolation")
def test_a_cyclic_curve_repeats(tmp_path):
    season = lambda t, x=0: 0.2 * np.exp(np.sin(2 * np.pi * t))  # noqa: E731
    frame = shaped.histories(with_onset(season), 1200, seed=5, window=0.02)
    fit, t = fitted(frame, "pspline(t, period=1, k=8)"), np.linspace(0, 1, 13)
    found = onset_of(fit, t).point.values
    np.testing.assert_allclose(onset_of(fit, t + 40).point, found, rtol=1e-9)
    assert np.abs(np.log(found / season(t))).max() < 0.3
    around = np.log(onset_of(fit, [1 - 1e-4, 1, 1 + 1e-4]).point.values)
    assert abs(around @ [1, -2, 1]) < 1e-5
    yearly = onset_of(fit, np.arange(400) / 400, n_draws=0).point.mean().item()
    rate = yearly + np.exp(fit.params["1->3: Intercept"])
    alive = fit.transition_probabilities(0, 16, n_draws=0).point[0, 0]
    assert alive == pytest.approx(np.exp(-16 * rate), abs=2e-6)
    flat = fitted(frame, "pspline(t, period=1)", smoothing=1e10)
    assert flat.loglik == pytest.approx(fitted(frame, "1").loglik, abs=1e-3)
    shaped.require_saved_whole(fit, tmp_path)


FEW = STEADY[STEADY["id"] < 150].assign(z=lambda f: 20 + np.sin(f["id"]))
SEEN = shaped.at_visits(FEW)


@pytest.mark.parametrize(
    ("build", "key"),
    [
        (lambda z: mb.MarkovModel(panel_of(FEW), {"1->2": f"t + {z}"} | OTHERS), "1->2"),
        (lambda z: mb.MarkovModel(panel_of(SEEN, [3]), {"1->2": f"x + {z}"} | OTHERS), "1->2"),
        (
            lambda z: mb.SemiMarkovModel(
                panel_of(SEEN, [3]), {"1->2, 1->3": "1", "2->3": f"weibull(duration) + {z}"}
            ),
            "2->3",
        ),
        (
            lambda z: mb.OrdinalModel(
                panel_of(SEEN, [3]), "1->2, 1->3, 2->3", step=0.25, common_slopes=f"x + {z}"
            ),
            "all",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:In whole steps")
def test_an_offset_is_a_coefficient_held_at_one(build, key, tmp_path):
    ours, held = build("offset(z)").fit(), build("z").fit(fixed={f"{key}: z": 1})
    np.testing.assert_allclose(ours.params, held.params.drop(f"{key}: z"), atol=1e-4)
    np.testing.assert_allclose(ours.se, held.se.drop(f"{key}: z"), rtol=1e-3)
    person = {
        name: {"z": 20.5, "x": 1}[name]
        for name in {"z", "x"} & {*ours._fitted.spec.design.variables}
    }
    asked = {"covariates": person} | ({"duration": 1} if key == "2->3" else {})
    a, b = (fit.transition_probabilities(0, 3, n_draws=0, **asked).point for fit in (ours, held))
    np.testing.assert_allclose(a, b, atol=1e-5)
    shaped.require_saved_whole(ours, tmp_path, **asked)
    fixed = {ours.params.index[0]: ours.params.iloc[0]}
    assert ours.model.fit(fixed=fixed).loglik == pytest.approx(ours.loglik, abs=1e-5)


def test_an_offset_in_an_outcome():
    rng = np.random.default_rng(0)
    frame = SEEN.assign(
        y=rng.poisson(SEEN["z"] * SEEN["state"]) + np.where(SEEN["state"] < 3, 0, np.nan)
    )
    outcomes = {"y": mb.Outcome("poisson", shared="offset(np.log(z))")}
    fit = mb.MarkovModel(panel_of(frame, [3]), {"1->2": "1"} | OTHERS, outcomes=outcomes).fit()
    totals = frame[frame["state"] == 2][["y", "z"]].sum()
    assert fit.params["y in 2: Intercept"] == pytest.approx(np.log(totals["y"] / totals["z"]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("pspline(t, knots=5)", "use k="),
        ("pspline(t, knots='quantiles')", "must be 'quantile'"),
        ("pspline(t, knots=[1, 200, 400])", "would bound no data"),
        ("pspline(t, knots=[1, 2], k=8)", "Leave out k"),
        ("pspline(t, period=365)", "under half the period"),
        ("pspline(t, period=1, monotone='increasing')", "cannot be monotone"),
        ("pspline(t, monotone=True)", "monotone"),
        ("pspline(np.log(t - 1))", "not a number at"),
        ("pspline(np.sin(t))", "cannot take"),
        ("pspline(t * z)", "one column"),
        ("pspline(t, t)", "two different columns"),
        ("pspline(t, age, z)", "two different columns"),
        ("pspline(t, age, k=30)", "limit is 400"),
        ("pspline(t, age, monotone='increasing')", "cannot be monotone"),
        ("pspline(t, age) + pspline(t)", "collinear"),
        ("offset(z):x", "must stand alone"),
        ("I(2 * offset(z))", "inside an expression"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.MarkovModel(panel_of(FEW), {"1->2": term} | OTHERS)


def test_an_offset_has_no_place_among_the_errors():
    with pytest.raises(mb.ModelError, match="belongs in the formulas of the transitions"):
        mb.MarkovModel(
            panel_of(SEEN, [3]), {"1->2": "1"} | OTHERS, misclassification={"1->2": "offset(z)"}
        )

"""The likelihood against plain loops over `scipy.linalg.expm`, an ODE solver and closed forms."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from oracles import generator, ode_matrix
from scipy.linalg import expm
from studies import (
    ALL,
    CONSTANT,
    EDGES,
    GOMPERTZ,
    STATES,
    TRUTH,
    gompertz,
    intervals,
    panel_of,
    small,
)

import msmbayes as mb
from msmbayes.specs import chunks as chunking

RATES = gompertz(TRUTH)


@pytest.fixture
def few(frame):
    return frame[frame["id"] < 140].copy()


def by_cells(frame, points, where, dated=True):
    """The log-likelihood with hazards held in cells; ``where(low, high, a)`` is their time."""
    total = 0.0
    for a, b in intervals(frame):
        matrix = np.eye(3)
        for low, high in pairwise([a.age, *(p for p in points if a.age < p < b.age), b.age]):
            q = generator(EDGES, RATES(where(low, high), a.x), 3)
            matrix = matrix @ expm(q * (high - low))
        matrix = matrix @ q if dated and b.state == "dead" else matrix
        total += np.log(matrix[STATES.index(a.state), STATES.index(b.state)])
    return total


def by_ode(frame, rates):
    total = 0.0
    for a, b in intervals(frame):
        matrix = ode_matrix(EDGES, lambda t, a=a: rates(t, a), a.age, b.age, 3)
        matrix = matrix @ generator(EDGES, rates(b.age, a), 3) if b.state == "dead" else matrix
        total += np.log(matrix[STATES.index(a.state), STATES.index(b.state)])
    return total


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(("evaluate", "share"), [(None, 0), ("midpoint", 0.5)])
def test_visits_grid(few, dated, evaluate, share):
    panel = panel_of(few, exact=["dead"] * dated)
    model = mb.MarkovModel(panel, **GOMPERTZ, grid="visits", evaluate=evaluate)
    expected = by_cells(few, [], lambda low, high: low + share * (high - low), dated)
    assert model.loglik(TRUTH) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("evaluate", "share"), [(None, 0.5), ("left", 0)])
@pytest.mark.parametrize("grid", [1.5, [55, 70, 71, 80.5, 110]])
def test_imposed_grid(few, grid, evaluate, share):
    points = np.array(grid) if np.ndim(grid) else few["age"].min() + grid * np.arange(60)

    def where(low, high):
        cell = np.searchsorted(points, (low + high) / 2) - 1
        return points[cell] + share * (points[cell + 1] - points[cell])

    model = mb.MarkovModel(panel_of(few), **GOMPERTZ, grid=grid, evaluate=evaluate)
    assert model.loglik(TRUTH) == pytest.approx(by_cells(few, points, where), rel=1e-12)


def test_automatic_grid_converges_at_fourth_order(few):
    model = mb.MarkovModel(panel_of(few), **GOMPERTZ)
    exact = by_ode(few, lambda t, row: RATES(t, row.x))
    coarse, coefficients = (
        model._study.problem.likelihood,
        model._study.problem.parameters.coefficients(TRUTH),
    )
    errors = [
        abs(lik.evaluate(coefficients).value - exact)
        for lik in (coarse, coarse.refined, coarse.refined.refined)
    ]
    assert errors[0] < 0.01
    assert 12 < errors[0] / errors[1] < 20
    assert 12 < errors[1] / errors[2] < 20


@pytest.mark.parametrize("shape", [0.2, 0.5, 3.0])
def test_weibull_from_its_origin_matches_the_closed_form(shape):
    rng = np.random.default_rng(0)
    times = np.minimum((rng.exponential(size=300) / 0.4) ** (1 / shape), 2.0)
    rows = [
        r
        for i, t in enumerate(times)
        for r in [(i, 0, "well"), (i, t, "dead" if t < 2 else "well")]
    ]
    model = mb.MarkovModel(small(rows), {"well->dead": "weibull(age)"})
    expected = np.sum(np.log(0.4 * shape * times ** (shape - 1)) * (times < 2) - 0.4 * times**shape)
    assert model.loglik([np.log(0.4), np.log(shape)]) == pytest.approx(expected, abs=0.1)


def test_a_spike_between_the_nodes_is_found():
    rows = [r for i in range(50) for r in [(i, 0, "well"), (i, 8 + i / 50, "well")]]
    rows += [(99, 0, "well"), (99, 0.001, "dead")]
    model = mb.MarkovModel(small(rows), {"well->dead": "age"})
    expected = -50 * 20 / 50 - 0.4 * (1 - np.exp(-0.05)) + np.log(20) - 0.05
    assert model.loglik([np.log(20), -50]) == pytest.approx(expected, abs=0.1)


def test_clocks_advance_and_covariates_hold_from_the_start_of_an_interval(few):
    few["since"] = few["age"] - few.groupby("id")["age"].transform("min")
    few["x"] = np.random.default_rng(0).normal(size=len(few))
    model = mb.MarkovModel(panel_of(few, time="since", clocks=["age"]), **GOMPERTZ)
    assert model.loglik(TRUTH) == pytest.approx(
        by_ode(few, lambda t, row: RATES(t, row.x)), abs=0.01
    )


@pytest.mark.parametrize("grid", ["auto", "visits", 7.0])
@pytest.mark.parametrize("time", ["age", "since"])
def test_piecewise_is_exact_on_any_grid(few, grid, time):
    few["since"] = few["age"] - few.groupby("id")["age"].transform("min")
    panel = panel_of(few, time=time, clocks=["age"] * (time != "age"))
    model = mb.MarkovModel(
        panel, {ALL: "1", "well->ill": "piecewise(age, cuts=[80, 70])"}, grid=grid
    )
    assert model.parameter_names[1:3] == [
        "well->ill: piecewise(age)[70, 80)",
        "well->ill: piecewise(age)[80, inf)",
    ]
    total = 0.0
    for a, b in intervals(few):
        matrix = np.eye(3)
        for low, high in pairwise([a.age, *(c for c in (70, 80) if a.age < c < b.age), b.age]):
            q = generator(
                EDGES, np.exp([-2 + [0, 0.5, -1][(low >= 70) + (low >= 80)], -3, -1, -2]), 3
            )
            matrix = matrix @ expm(q * (high - low))
        total += np.log(
            (matrix @ q if b.state == "dead" else matrix)[
                STATES.index(a.state), STATES.index(b.state)
            ]
        )
    assert model.loglik([-2, 0.5, -1, -3, -1, -2]) == pytest.approx(total, rel=1e-12)


def test_a_death_on_a_cut_belongs_to_the_period_that_ends_there():
    panel = small([(1, 0, "well"), (1, 5, "dead"), (2, 0, "well"), (2, 9, "well")])
    model = mb.MarkovModel(panel, {"well->dead": "piecewise(age, cuts=[5])"})
    assert model.loglik(np.log([0.1, 3])) == pytest.approx(np.log(0.1) - 0.5 - 0.5 - 1.2)


def test_censored_codes_and_two_causes_of_death():
    rows = [(1, 0, "well"), (1, 1, "alive"), (1, 3, "alive"), (1, 4, "ill"), (1, 6, "alive")]
    rows += [(2, 0, "well"), (2, 2, "alive"), (2, 3, "cancer"), (3, 0, "ill"), (3, 2, "either")]
    codes = {"alive": ["well", "ill"], "either": ["dead", "cancer"]}
    panel = small(rows, states=[*STATES, "cancer"], exact=["dead", "cancer"], censored=codes)
    model = mb.MarkovModel(panel, {f"{ALL}, ill->cancer": "1"})
    rates = [0.3, 0.1, 0.2, 0.25, 0.15]
    q = generator([*EDGES, (1, 3)], rates, 4)
    expected = expm(4 * q)[0, 1] * expm(2 * q)[1, :2].sum() * (expm(3 * q) @ q)[0, 3]
    expected *= (expm(2 * q) @ q)[1, 2:].sum()
    assert model.loglik(np.log(rates)) == pytest.approx(np.log(expected), rel=1e-12)


def test_a_long_chain_of_censored_codes_does_not_underflow():
    rows = [(1, 0, "well"), *((1, t, "alive") for t in range(1, 3001))]
    model = mb.MarkovModel(small(rows, censored={"alive": ["well", "ill"]}), CONSTANT)
    value, gradient, _ = model._study.problem.likelihood.evaluate(np.log([0.3, 0.5, 0.2, 0.5]))
    assert value == pytest.approx(-1500)
    assert gradient[[1, 3]].sum() == pytest.approx(-1500)


@pytest.mark.parametrize("kernel", ["auto", "eigen", "series"])
@pytest.mark.parametrize("grid", ["auto", "visits", 0.2])
def test_gradient_and_scores_match_finite_differences(few, kernel, grid):
    few.loc[(few.index % 5 == 2) & (few["state"] != "dead") & few["id"].duplicated(), "state"] = (
        "alive"
    )
    hazards = {
        "well->ill": "pspline(age, k=5) + x",
        "well->dead": "weibull(age, origin=50)",
        "ill->well, ill->dead": "age:score",
    }
    panel = panel_of(few, censored={"alive": ["well", "ill"]})
    model = mb.MarkovModel(panel, hazards, shared={ALL: "region"}, grid=grid, kernel=kernel)
    likelihood, names = model._study.problem.likelihood, model.parameter_names
    at = np.random.default_rng(0).normal(size=len(names)) * [
        0.01 if "score" in n else 0.5 for n in names
    ]
    at[names.index("ill->well: Intercept")] = 3.5  # stiff enough to leave the series
    steps = 1e-6 * np.eye(len(at))
    slopes = (
        np.array(
            [likelihood.subject_values(at + s) - likelihood.subject_values(at - s) for s in steps]
        )
        / 2e-6
    )
    np.testing.assert_allclose(
        np.vstack(list(likelihood.subject_scores(at))), slopes.T, rtol=1e-4, atol=1e-4
    )
    np.testing.assert_allclose(
        likelihood.evaluate(at).gradient, slopes.sum(axis=1), rtol=1e-5, atol=1e-4
    )


@pytest.mark.parametrize("cache", [0, 1 << 30])
def test_chunks_change_nothing(panel, fit, monkeypatch, cache):
    monkeypatch.setattr(chunking, "CHUNK_SIZE", 3000)
    monkeypatch.setattr(chunking, "CACHE_BYTES", cache)
    model = mb.MarkovModel(panel, **GOMPERTZ)
    assert len(model._study.problem.likelihood._totals) > 3
    other = model.fit(covariance="sandwich")
    pd.testing.assert_series_equal(other.params, fit.params, rtol=1e-6)
    pd.testing.assert_series_equal(other.se, fit.model.fit(covariance="sandwich").se, rtol=1e-5)


def test_underflow_is_reported(panel):
    with pytest.warns(mb.FitWarning, match="below 1e-290"):
        assert mb.MarkovModel(panel, CONSTANT).loglik([0, 10, 0, 10]) == -np.inf


def test_params_must_be_complete(fit):
    assert fit.model.loglik(fit.params[::-1]) == pytest.approx(fit.loglik, abs=1e-9)
    with pytest.raises(mb.ModelError, match="no value for 'well->ill: Intercept'"):
        fit.model.loglik(fit.params[1:])
    with pytest.raises(mb.ModelError, match="a number for each"):
        fit.model.loglik([0.0])

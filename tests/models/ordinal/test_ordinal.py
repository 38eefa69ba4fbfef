"""The ordinal model, against matrix powers written straight from the paper."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import chi2

import msmbayes as mb
from msmbayes.datasets.retinopathy import _TRUTH as RETINOPATHY

MOVES = "1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4"
REACHED = {1: [1, 2, 4], 2: [1, 2, 3, 4], 3: [2, 3, 4]}
THRESHOLDS = {
    "1: threshold 1": 2.8,
    "1: threshold 2": 4.5,
    "2: threshold 1": -2.4,
    "2: threshold 2": 2.6,
    "2: threshold 3": 4.0,
    "3: threshold 2": -2.5,
    "3: threshold 3": 2.5,
}
TRUTH = THRESHOLDS | {"1: x": 0.5, "2: x": -0.2, "3: x": 0.3, "all: z": 0.25}
FORMULAS = {"slopes": "x", "common_slopes": "z"}
AGEING = THRESHOLDS | {"all: t": 0.06, "all: z": 0.25}
EYES = {"moves": "1->2, 2->1, 2->3, 3->2, 3->4", "step": 1 / 12}
PERSON = {"x": 1, "z": 0.4}


def one_step(params, row):
    """Equation 4."""
    matrix = np.diag([0, 0, 0, 1.0])
    for i, reached in REACHED.items():
        shift = sum(params.get(f"{k}: {c}", 0) * v for k in (i, "all") for c, v in row.items())
        cuts = [params[f"{i}: threshold {j}"] - shift for j in reached[:-1]]
        matrix[i - 1, np.array(reached) - 1] = np.diff([0, *expit(cuts), 1])
    return matrix


def reference(params, frame, step, exact=(4,), advance=True, codes=None, watched=False):
    """Equations 6 and 7, as a forward recursion."""
    total = 0.0
    for _, rows in frame.groupby("id"):
        rows = rows.to_dict("records")
        vector = np.eye(4)[rows[0]["state"] - 1]
        for a, b in itertools.pairwise(rows):
            n = max(1, round((b["t"] - a["t"]) / step))
            dated = (watched or b["state"] in exact) and b["state"] != a["state"]
            if advance and "all: t" in params:
                matrices = [one_step(params, a | {"t": a["t"] + k * step}) for k in range(n)]
                last, before = matrices[-1], matrices[:-1]
            else:
                last = one_step(params, a)
                before = [np.linalg.matrix_power(last, n - 1)]
                before = [last ** (n - 1)] if watched else before
            for matrix in before:
                vector = vector @ (np.diag(np.diag(matrix)) if watched else matrix)
            vector = vector @ (last * (1 - np.eye(4)) if dated else last)
            vector = vector * np.isin([1, 2, 3, 4], (codes or {}).get(b["state"], b["state"]))
        total += np.log(vector.sum())
    return total


def declare(frame, exact=(4,), **keywords):
    keywords = {"states": [1, 2, 3, 4]} | keywords
    return mb.Panel(frame, subject="id", time="t", state="state", exact=exact, **keywords)


def plan(n, seed=0, visits=5):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": np.arange(n).repeat(visits),
            "t": rng.uniform(0.6, 3, (n, visits)).cumsum(axis=1).ravel(),
            "state": rng.choice([1, 1, 2, 3], n).repeat(visits),
            "x": rng.integers(0, 2, n).repeat(visits),
            "z": rng.normal(1, 1, n * visits),
        }
    )


def study(n, params=TRUTH, formulas=FORMULAS, seed=0, exact=(4,), **keywords):
    frame = plan(n, seed)
    if exact == "all":  # a dated state that nobody leaves would be taken for death
        frame.loc[4::25, "state"] = 4
    model = mb.OrdinalModel(declare(frame, exact, **keywords), MOVES, step=0.25, **formulas)
    return model.simulate(params, random_seed=seed)


@pytest.fixture(scope="module")
def graded():
    return study(700)


@pytest.fixture(scope="module")
def model(graded):
    return mb.OrdinalModel(graded, MOVES, step=0.25, **FORMULAS)


@pytest.fixture(scope="module")
def fitted(model):
    return model.fit()


@pytest.fixture(scope="module")
def ageing():
    formulas = {"common_slopes": "t + z"}
    return mb.OrdinalModel(study(500, AGEING, formulas), MOVES, step=0.25, **formulas).fit()


def require_gradient(model, params):
    coordinates = model._study.problem.parameters.coordinates({})
    z = coordinates.start(
        model._study.problem.starts, model._study.problem.parameters.read(params, "init")
    )
    jacobian, likelihood = coordinates.coefficients.jacobian(z), model._study.problem.likelihood
    found = jacobian @ likelihood.evaluate(coordinates.coefficients(z)).gradient
    numeric = [
        (model.loglik(coordinates.parameters(z + h)) - model.loglik(coordinates.parameters(z - h)))
        / 2e-5
        for h in 1e-5 * np.eye(len(z))
    ]
    np.testing.assert_allclose(found, numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("exact", [(4,), (), (3, 4)])
@pytest.mark.parametrize("step", [0.25, 0.1, 0.0004])
def test_likelihood_and_gradient(exact, step):
    frame = study(40).to_frame()
    params = {k: v + np.sign(v) * np.log(0.25 / step) * (k in THRESHOLDS) for k, v in TRUTH.items()}
    model = mb.OrdinalModel(
        declare(frame, exact, every_entry_dated=False), MOVES, step=step, **FORMULAS
    )
    assert model.parameter_names == list(TRUTH)
    assert model.loglik(params) == pytest.approx(reference(params, frame, step, exact), rel=1e-9)
    require_gradient(model, params)


@pytest.mark.parametrize("grid", ["auto", "visits"])
def test_time_advances_at_each_step_unless_held(grid):
    frame = study(40).to_frame()
    model = mb.OrdinalModel(declare(frame), MOVES, step=0.13, common_slopes="t + z", grid=grid)
    expected = reference(AGEING, frame, 0.13, advance=grid == "auto")
    assert model.loglik(AGEING) == pytest.approx(expected, rel=1e-11)
    require_gradient(model, AGEING)


def test_censored_codes():
    frame, codes = study(60).to_frame(), {99: [1, 2, 3], 23: [2, 3]}
    later = frame.duplicated("id") & (frame["state"] < 4)
    frame.loc[later & (frame.index % 3 == 0), "state"] = 99
    frame.loc[later & frame["state"].isin([2, 3]) & (frame.index % 3 == 1), "state"] = 23
    model = mb.OrdinalModel(declare(frame, censored=codes), MOVES, step=0.25, **FORMULAS)
    assert model.loglik(TRUTH) == pytest.approx(
        reference(TRUTH, frame, 0.25, codes=codes), rel=1e-11
    )
    require_gradient(model, TRUTH)


def test_fully_observed_histories():
    panel = study(50, exact="all")
    model = mb.OrdinalModel(panel, MOVES, step=0.25, **FORMULAS)
    expected = reference(TRUTH, panel.to_frame(), 0.25, watched=True)
    assert model.loglik(TRUTH) == pytest.approx(expected, rel=1e-11)
    require_gradient(model, TRUTH)


@given(st.floats(-30, 8), st.integers(3, 5000))
def test_a_matrix_that_cannot_be_diagonalised(log_odds, n):
    """Equal chances of moving on make one Jordan block, whose powers are binomial."""
    p = expit(log_odds) / n
    frame = pd.DataFrame({"id": 1, "t": [0, n], "state": [1, 3]})
    model = mb.OrdinalModel(declare(frame, []), "1->2, 2->3, 3->4", step=1)
    expected = np.log(n * (n - 1) / 2) + 2 * np.log(p) + (n - 2) * np.log1p(-p)
    assert model.loglik([np.log1p(-p) - np.log(p)] * 3) == pytest.approx(expected, rel=1e-9)


def test_the_fit_is_the_maximum_with_its_curvature():
    panel = study(150, seed=3)
    model = mb.OrdinalModel(panel, MOVES, step=0.25, common_slopes="z")
    fit, frame = model.fit(), panel.to_frame()
    assert fit.loglik == pytest.approx(reference(fit.params, frame, 0.25), rel=1e-11)
    other = minimize(lambda v: -model.loglik(v), fit.params + 0.02, method="BFGS")
    np.testing.assert_allclose(other.x, fit.params, atol=2e-3)
    shifts = 1e-3 * np.eye(len(fit.params))
    hessian = [
        [
            sum(s * t * model.loglik(fit.params + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in shifts
        ]
        for b in shifts
    ]
    np.testing.assert_allclose(np.linalg.inv(-np.array(hessian) / 4e-6), fit.cov, atol=2e-4)


@pytest.mark.parametrize(
    "fixed",
    [{"2: threshold 2": 2.0}, {"2: threshold 1": -2.0, "2: threshold 3": 1.0, "all: z": 0.1}],
)
def test_fixed_thresholds_keep_the_others_in_order(model, fixed):
    fit = model.fit(fixed=fixed)
    assert fit.converged
    assert fit.params[list(fixed)].to_dict() == fixed
    assert (fit.se[list(fixed)] == 0).all()
    assert fit.params.filter(like="2: threshold").is_monotonic_increasing
    for name in fit.params.index.difference(list(fixed)):
        for shift in (-0.01, 0.01):
            assert model.loglik({**fit.params, name: fit.params[name] + shift}) < fit.loglik


def test_starting_values_are_on_the_papers_scale(model, fitted):
    table = model._study.problem.parameters
    for fixed in {}, {3: 2.6}:
        coordinates = table.coordinates(fixed)
        z = coordinates.start(model._study.problem.starts, table.read(TRUTH, "init"))
        np.testing.assert_allclose(coordinates.parameters(z), list(TRUTH.values()), atol=1e-10)
    assert model.fit(init={"2: threshold 1": 3.0}).loglik == pytest.approx(fitted.loglik)
    with pytest.raises(mb.ModelError, match="'1: threshold 1', '1: threshold 2' must increase"):
        model.loglik(TRUTH | {"1: threshold 2": 1.0})


def test_reduced_intercepts():
    reduced = {"1: theta": 5.0, "1: alpha": 0.8, "2: theta": 5.0, "2: alpha": 0.6}
    reduced |= {"3: theta": 6.0, "3: alpha": 0.3, "all: z": 0.5}
    params = {"all: z": 0.5} | {
        f"{i}: threshold {j}": reduced[f"{i}: theta"] * reduced[f"{i}: alpha"] ** (i - j)
        for i in REACHED
        for j in REACHED[i][:-1]
    }
    frame = plan(1500).assign(z=lambda f: f["z"] + 6)
    keywords = {"step": 0.25, "common_slopes": "z"}
    planned = mb.OrdinalModel(declare(frame), MOVES, **keywords, intercepts="reduced")
    panel = planned.simulate(reduced, random_seed=1)
    model, free = (
        mb.OrdinalModel(panel, MOVES, **keywords, intercepts=kind) for kind in ("reduced", "free")
    )
    assert model.loglik(reduced) == pytest.approx(free.loglik(params), rel=1e-12)
    require_gradient(model, reduced)
    fit = model.fit()
    assert ((fit.params - pd.Series(reduced)).abs() < 3 * fit.se).all()
    implied = fit.summary().tables["Thresholds that theta and alpha imply"]["estimate"]
    assert free.loglik({**implied, "all: z": fit.params["all: z"]}) == pytest.approx(fit.loglik)
    limits = fit._fitted.result.table(0.95)[["lower", "estimate", "upper"]]
    for name, link, slope in ("theta", np.log, lambda x: x), ("alpha", logit, lambda x: x - x * x):
        reach = 1.959964 * fit.se[f"3: {name}"] / slope(fit.params[f"3: {name}"])
        np.testing.assert_allclose(np.diff(link(limits.loc[f"3: {name}"])), reach, rtol=1e-6)
    table = mb.compare({"reduced": fit, "free": free.fit()})
    assert table.loc["free", ["against", "df"]].tolist() == ["reduced", 1]
    assert table.loc["free", "p_value"] > 0.01


def test_reduced_intercepts_on_a_boundary_say_so(graded):
    model = mb.OrdinalModel(graded, MOVES, step=0.25, intercepts="reduced")
    with pytest.warns(mb.FitWarning) as caught:
        fit = model.fit()
    assert any("on a boundary: " in str(w.message) and "3: alpha" in str(w.message) for w in caught)
    free = mb.OrdinalModel(graded, MOVES, step=0.25).fit()
    assert mb.compare({"reduced": fit, "free": free})["p_value"].isna().all()
    with pytest.warns(mb.FitWarning, match="on a boundary, and have no test: '.none.'"):
        assert np.isnan(model.screen("z").loc["z", ("common", "p_value")])


def test_a_climb_that_ends_on_a_boundary_starts_again():
    planned = mb.OrdinalModel(declare(plan(200)), MOVES, step=0.25, **FORMULAS)
    frame = planned.simulate(TRUTH, random_seed=0).to_frame()
    panel = declare(frame.assign(z=frame["z"] - 3))
    model = mb.OrdinalModel(panel, MOVES, step=0.25, slopes="z", intercepts="reduced")
    with pytest.warns(mb.FitWarning):
        assert model.fit().loglik > model.fit(init={}).loglik + 10


def test_a_lower_maximum_off_the_boundary_is_left_too():
    planned = mb.OrdinalModel(declare(plan(200)), MOVES, step=0.25, **FORMULAS)
    frame = planned.simulate(TRUTH, random_seed=4).to_frame()
    panel = declare(frame.assign(z=frame["z"] + 8))
    model = mb.OrdinalModel(panel, MOVES, step=0.25, slopes="z", intercepts="reduced")
    with pytest.warns(mb.FitWarning, match="maxima"):
        fit = model.fit(progressbar=False)
    assert fit.loglik > model.fit(starts=1).loglik + 3


def test_simulated_visits_that_whole_steps_distort(model):
    with pytest.warns(mb.DataWarning, match="3.00 times their real length"):
        model.simulate(TRUTH, visits=np.arange(1, 13) / 12, random_seed=0)


@pytest.mark.parametrize("method", ["scoring", pytest.param("nuts", marks=pytest.mark.slow)])
def test_both_methods_recover_the_retinopathy_truth(method):
    panel = mb.datasets.retinopathy_like(600)
    model = mb.OrdinalModel(panel, **EYES, slopes="duration", common_slopes="hba1c + diastolic")
    nuts = {"draws": 800, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}
    fit = model.fit(method, random_seed=2, **(nuts if method == "nuts" else {}))
    assert fit.converged
    assert ((fit.params - pd.Series(RETINOPATHY)).abs() < 3 * fit.se).all()
    assert (fit.se.filter(like="all") < [0.06, 0.012]).all()
    if method == "nuts":
        scored = model.fit()
        assert ((fit.params - scored.params).abs() < 0.3 * scored.se).all()
        np.testing.assert_allclose(fit.se, scored.se, rtol=0.15)


def test_a_prior_on_a_threshold_is_about_the_threshold(model):
    assert "log odds of 4 against 2" in model.default_priors().loc["2: threshold 3", "on"]
    priors = {"2: threshold 2": (2.2, 0.001)}
    post = model.fit(
        "nuts",
        priors=priors,
        chains=2,
        cores=1,
        draws=600,
        tune=200,
        random_seed=1,
        progressbar=False,
    )
    held = model.fit(fixed={"2: threshold 2": 2.2})
    assert post.params["2: threshold 2"] == pytest.approx(2.2, abs=0.001)
    assert ((post.params - held.params).abs() <= 0.4 * held.se + 0.001).all()


@pytest.mark.parametrize("exact", [(4,), (), "all"])
def test_simulated_studies_give_back_their_truth(exact):
    fit = mb.OrdinalModel(study(6000, exact=exact), MOVES, step=0.25, **FORMULAS).fit()
    error = fit.params - pd.Series(TRUTH)
    assert error @ np.linalg.solve(fit.cov, error) < chi2.ppf(0.999, len(error))


def test_simulation_with_terms_in_time_and_other_visits():
    planned = mb.OrdinalModel(declare(plan(5000)), MOVES, step=0.25, common_slopes="t + z")
    panel = planned.simulate(AGEING, visits=[0.1, 1.4, 3, 7], random_seed=0)
    fit = mb.OrdinalModel(panel, MOVES, step=0.25, common_slopes="t + z").fit()
    error = fit.params - pd.Series(AGEING)
    assert error @ np.linalg.solve(fit.cov, error) < chi2.ppf(0.999, len(error))
    paths = planned.simulate_paths(AGEING, follow_up=5, random_seed=0)
    moves = {f"{a}->{b}" for _, s in paths.groupby("id")["state"] for a, b in itertools.pairwise(s)}
    assert moves == set(planned.transitions)


def test_predictions_with_one_matrix(fitted):
    matrix, same = one_step(fitted.params, PERSON), {"covariates": PERSON, "n_draws": 0}
    powers = np.array([np.linalg.matrix_power(matrix, n) for n in (0, 1, 8, 20)])
    ends = [2, 2.05, 4, 7.1]
    np.testing.assert_allclose(fitted.transition_probabilities(2, ends, **same).point, powers)
    np.testing.assert_allclose(fitted.survival(2, ends, **same).point, 1 - powers[:, :3, 3])
    overall = fitted.survival(2, ends, start_states={1: 0.7, 3: 0.3}, **same)
    np.testing.assert_allclose(overall.point, 1 - powers[:, :3, 3] @ [0.7, 0, 0.3])
    hazards = fitted.hazard(3, **same).sel(transition="2->3").point
    np.testing.assert_allclose(hazards, matrix[1, 2] / 0.25)

    fundamental, moving = np.linalg.inv(np.eye(3) - matrix[:3, :3]), matrix * (1 - np.eye(4))
    leaving = moving.sum(axis=1)[:3]
    discounted = np.linalg.inv(np.eye(3) - np.exp(-0.01) * matrix[:3, :3]) * -np.expm1(-0.01) / 0.04
    before_three = np.linalg.inv(np.eye(2) - matrix[:2, :2])
    reaches = before_three @ matrix[:2, 2]
    with pytest.warns(mb.PredictionWarning, match="Extrapolation"):
        checks = [
            (fitted.life_expectancy(14, **same), 0.25 * fundamental),
            (fitted.life_expectancy(14, discount=0.04, **same), discounted),
            (fitted.sojourn_time(14, **same), 0.25 / leaving),
            (fitted.next_state_probabilities(14, **same), moving[:3] / leaving[:, None]),
            (fitted.expected_visits(14, **same), fundamental @ moving[:3]),
            (fitted.reach_probability(14, **same).sel(state=3), [*reaches, 1]),
            (
                fitted.time_to_reach(14, **same).sel(state=3),
                [*0.25 * before_three @ reaches / reaches, 0],
            ),
        ]
    for found, expected in checks:
        np.testing.assert_allclose(found.point, expected, rtol=1e-8)
    np.testing.assert_allclose(fitted.time_in_state(2, 7.1, **same).total().point, 5.1)


def test_predictions_advance_time_and_follow_changes(ageing):
    product, time = np.eye(4), np.zeros((4, 4))
    for k in range(1500):
        time += 0.25 * product
        product = product @ one_step(ageing.params, {"t": 2 + k / 4, "z": 0 if k < 5 else 2})
        if k == 15:
            at_six = product
    same = {"covariates": {"z": 0}, "changes": {3.1: {"z": 2}}, "n_draws": 50}
    np.testing.assert_allclose(ageing.transition_probabilities(2, 6, **same).point, at_six)
    found = ageing.life_expectancy(2, **same)
    np.testing.assert_allclose(found.point, time[:3, :3], rtol=1e-8)
    assert (found.se > 0).all()


def test_survival_that_never_dies_out_is_refused(ageing):
    falling = ageing.model.fit(fixed={"all: t": -0.3})
    with pytest.raises(mb.PredictionError, match="never dies out"):
        falling.life_expectancy(2, covariates={"z": 0}, n_draws=5)


def test_odds_ratios(fitted, constant_fit):
    ratios, slopes = fitted.odds_ratios().to_frame(), ["1: x", "2: x", "3: x", "all: z"]
    np.testing.assert_allclose(
        ratios["upper"], np.exp(fitted.params + 1.959964 * fitted.se)[slopes], rtol=1e-6
    )
    assert fitted.hazard_ratios().name == "odds ratio"
    assert list(fitted.summary().tables["Odds ratios"].index) == slopes
    with pytest.raises(mb.PredictionError, match="Only an OrdinalModel"):
        constant_fit.odds_ratios()
    with pytest.raises(mb.PredictionError, match="own step"):
        fitted.survival(2, 3, covariates=PERSON, step=0.1)


def test_bootstrap_and_checks(fitted, graded):
    np.testing.assert_allclose(fitted.bootstrap(150).se, fitted.se, rtol=0.3)
    assert mb.checks.transitions(fitted, n_simulations=40).p_value > 0.02
    curves = mb.checks.survival(fitted).table.dropna()
    assert (curves["model"] - curves["kaplan_meier"]).abs().mean() < 0.03
    shares = mb.checks.prevalence(fitted, n_simulations=30).table.dropna()
    assert (shares["observed"] - shares["expected"]).abs().mean() < 0.02
    assert mb.checks.loglik(fitted, graded, n_draws=2).facts["Log-likelihood"] == pytest.approx(
        fitted.loglik
    )
    assert len(mb.checks.influence(fitted).table) == graded.n_subjects
    assert mb.checks.grid(fitted).facts["Change in −2 log L"] == 0
    assert (
        mb.checks.prior_predictive(fitted.model, n_draws=3, random_seed=0)["prior"]["params"].size
        == 33
    )
    assert fitted.odds_ratios().plot().get_xscale() == "log"


def test_survival_is_checked_at_whole_steps():
    model = mb.OrdinalModel(declare(plan(3000)), MOVES, step=1)
    truth = {name: value / 2 for name, value in THRESHOLDS.items()}
    fit = mb.OrdinalModel(model.simulate(truth, random_seed=0), MOVES, step=1).fit()
    table = mb.checks.survival(fit).table.loc[3]
    assert table.index.tolist() == list(range(len(table)))
    assert (table["model"] - table["kaplan_meier"]).abs().max() < 0.04
    between = mb.checks.survival(fit, [0.7, 1.6]).table.loc[3]
    np.testing.assert_allclose(between, table[:2])


def test_an_interaction_apart_from_its_main_effect_says_how_to_write_it(graded):
    panel = declare(graded.to_frame().assign(group=lambda f: f["id"] % 3))
    keywords = {"step": 0.25, "slopes": "x"}
    with pytest.raises(mb.ModelError, match="or write each contrast"):
        mb.OrdinalModel(panel, MOVES, **keywords, common_slopes="x:C(group)")
    contrasts = "I(x * (group == 1)) + I(x * (group == 2))"
    assert mb.OrdinalModel(panel, MOVES, **keywords, common_slopes=contrasts).fit().converged


def test_hidden_states():
    keywords = {"step": 0.25, "misclassification": "1->2, 2->1", "entry": {1: 0.5, 2: 0.3, 3: 0.2}}
    truth = THRESHOLDS | {"1 seen as 2: Intercept": -2.5, "2 seen as 1: Intercept": -2.0}
    panel = mb.OrdinalModel(declare(plan(4000)), MOVES, **keywords).simulate(truth, random_seed=0)
    model = mb.OrdinalModel(panel, MOVES, **keywords)
    fit = model.fit()
    assert ((fit.params - pd.Series(truth)).abs() < 3.3 * fit.se).all()
    require_gradient(model, truth)
    np.testing.assert_allclose(fit.decode().filter(like="p_").sum(axis=1), 1)


def test_comparisons(graded, fitted):
    common = mb.OrdinalModel(graded, MOVES, step=0.25, common_slopes="x + z").fit()
    other = mb.OrdinalModel(graded, MOVES, step=0.25, common_slopes="I(z**2)").fit()
    table = mb.compare({"other": other, "common": common, "each": fitted})
    assert table["against"].fillna("").tolist() == ["", "", "common"]
    assert table.loc["each", "df"] == 2
    for unlike in mb.OrdinalModel(graded, MOVES, step=0.1), mb.MarkovModel(graded, {MOVES: "1"}):
        with pytest.raises(mb.ModelError, match="different steps"):
            mb.compare({"a": fitted, "b": unlike.fit()})


def test_screening_uses_the_same_rows_throughout(graded):
    frame = graded.to_frame()
    frame.loc[::9, "z"] = np.nan
    with pytest.warns(mb.DataWarning, match="Left out") as caught:
        table = mb.OrdinalModel(declare(frame), MOVES, step=0.25).screen(["x", "z"])
    assert len(caught) == 1
    complete = declare(frame[frame["z"].notna() | ~frame.duplicated("id", keep="last")])
    none, each, common = (
        -2 * mb.OrdinalModel(complete, MOVES, step=0.25, **formula).fit().loglik
        for formula in ({}, {"slopes": "x"}, {"common_slopes": "x"})
    )
    tests = [
        [lr, df, chi2.sf(lr, df)]
        for lr, df in ((none - each, 3), (none - common, 1), (common - each, 2))
    ]
    np.testing.assert_allclose(
        table.loc["x"], [each, *tests[0], common, *tests[1], *tests[2]], rtol=1e-6
    )
    assert table.loc["(none)", ("common", "minus2loglik")] == pytest.approx(none)
    with pytest.raises(mb.ModelError, match="no likelihood-ratio test"):
        mb.OrdinalModel(graded, MOVES, step=0.25).screen("pspline(z)")


@pytest.mark.parametrize("candidate", ["z:group", "~ group * z"])
def test_screening_an_interaction_with_the_models_terms(graded, candidate):
    frame = graded.to_frame()
    frame["group"] = np.array(["a", "b"])[frame["id"] % 2]
    frame.loc[::9, "z"] = np.nan
    with pytest.warns(mb.DataWarning, match="Left out"):
        model, crossed = (
            mb.OrdinalModel(declare(frame), MOVES, step=0.25, common_slopes=f"z {sign} group")
            for sign in "+*"
        )
    row = model.screen([candidate]).loc[candidate]  # with no second warning of the same rows
    assert row.xs("df", level=1).tolist() == [3, 1, 2]
    assert row["common", "minus2loglik"] == pytest.approx(-2 * crossed.fit().loglik)
    with pytest.raises(mb.ModelError, match="'z' adds no term"):
        model.screen(["x", "z"])


def test_moves_that_need_more_steps_are_listed_with_a_step_that_works():
    rows = [(1, 0, 1), (1, 0.3, 3), (2, 0, 1), (2, 0.1, 23), (2, 0.6, 1), (2, 2, 3), (3, 0, 1)]
    rows += [(3, 0.2, 99), (3, 0.4, 4)]
    frame = pd.DataFrame(rows, columns=["id", "t", "state"])
    panel = declare(frame, censored={23: [2, 3], 99: [1, 2, 3]})
    moves = "1->2, 2->1, 2->3, 3->2, 3->4"
    with pytest.raises(mb.DataError) as caught:
        mb.OrdinalModel(panel, moves, step=0.25)
    text = str(caught.value)
    assert "2 observed moves" in text
    assert "1->3 in 0.3 (1 step), 99->4 in 0.2 (1 step)" in text
    assert "subjects 1 (rows 0, 1), 3 (rows 7, 8). step=0.1 would work" in text
    assert np.isfinite(mb.OrdinalModel(panel, moves, step=0.1).loglik([1, -1, 1, -1, 1]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"step": 0}, "positive length"),
        ({"step": 1e-12}, "Use a longer step"),
        ({"step": 1e-6, "slopes": "t"}, "grid='visits'"),
        ({"slopes": "x", "common_slopes": "x"}, "collinear"),
        ({"slopes": "weibull(t)"}, "is a hazard"),
        ({"slopes": "x - 1"}, "removes the intercept"),
        ({"intercepts": "few"}, "Choose from"),
    ],
)
def test_bad_settings(graded, keywords, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.OrdinalModel(graded, MOVES, **{"step": 0.25} | keywords)


def test_words_need_an_order(graded):
    words = {1: "none", 2: "mild", 3: "severe", 4: "dead"}
    frame = graded.to_frame().assign(state=lambda f: f["state"].map(words))
    moves = [(words[i], words[j]) for i in REACHED for j in REACHED[i] if i != j]
    with pytest.raises(mb.ModelError, match="states="):
        mb.OrdinalModel(declare(frame, ["dead"], states=None), moves, step=0.25)
    fit = mb.OrdinalModel(
        declare(frame, ["dead"], states=list(words.values())), moves, step=0.25
    ).fit()
    assert fit.params.index[2] == "mild: threshold none"
    # Reversing the order mirrors the thresholds, with the absorbing state now the lowest.
    backwards = declare(frame, ["dead"], states=list(words.values())[::-1])
    mirrored = mb.OrdinalModel(backwards, moves, step=0.25).fit()
    np.testing.assert_allclose(mirrored.params[::-1], -fit.params, atol=1e-5)


def test_a_step_that_distorts_time_is_a_warning(graded):
    with pytest.warns(mb.DataWarning, match="times their real length.*not a number of steps"):
        model = mb.OrdinalModel(graded, f"{MOVES}, 1->3, 3->1", step=12)
    assert "times their real length" in model.fit().warnings[0]


def test_notes_say_when_a_period_is_rounded_or_a_formula_looks_like_a_state(fitted):
    assert not any("rounded" in n for n in fitted.survival(2, 3, covariates=PERSON).notes)
    notes = " ".join(fitted.survival(2, [3, 2.01], covariates=PERSON, start_states="1").notes)
    assert "0.01 counts as 0.25" in notes
    assert "start_states='1' is a formula" in notes

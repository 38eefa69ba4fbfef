"""Parameters that are one, against a general optimiser on the model's own log-likelihood."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2
from studies import ALL, CONSTANT, TRUTH, panel_of

import msmbayes as mb

DEATHS = ["well->dead: Intercept", "ill->dead: Intercept"]
AGES = ["well->dead: age", "ill->dead: age"]
SEXES = ["well->dead: x", "ill->dead: x"]
SEPARATE = {"well->dead, ill->dead": "age + x", "well->ill, ill->well": "1"}
pytestmark = [
    pytest.mark.filterwarnings("ignore:The effective sample size"),
    pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS"),
]


@pytest.fixture(scope="module")
def model(panel):
    return mb.MarkovModel(panel, SEPARATE, grid="visits")


def assert_constrained_maximum(fit, equal):
    """BFGS, from two standard errors away, finds the same maximum and curvature."""
    leader = {name: own[0] for own in equal for name in own}
    sources = [leader.get(name, name) for name in fit.params.index]
    free = list(dict.fromkeys(sources))
    root = np.linalg.cholesky(fit.cov.loc[free, free])

    def loss(z):
        return -fit.model.loglik(list((fit.params[free] + root @ z)[sources]))

    found = minimize(loss, np.full(len(free), 2 / np.sqrt(len(free))), options={"gtol": 1e-3})
    assert np.abs(found.x).max() < 0.01
    assert -found.fun == pytest.approx(fit.loglik, abs=1e-4)
    for step in 0.02 * np.eye(len(free)):
        assert loss(step) + loss(-step) - 2 * loss(0 * step) == pytest.approx(0.02**2, rel=0.01)
    assert fit.edf == len(free)
    assert fit.aic == pytest.approx(2 * len(free) - 2 * fit.loglik)
    for own in equal:
        assert np.ptp(fit.params[own]) < 1e-12
        assert np.ptp(fit.se[own]) < 1e-12


@pytest.mark.parametrize(
    "equal",
    [
        [DEATHS],
        [DEATHS[::-1], AGES],
        [["well->ill: Intercept", *DEATHS], ["ill->dead: x", AGES[0]]],
    ],
)
def test_it_is_the_reported_values_that_are_one(model, equal):
    assert_constrained_maximum(model.fit(equal=equal), equal)


def test_shapes_and_the_intercepts_beside_them(frame):
    frame["age"] -= 55
    hazards = {"well->dead, ill->dead": "weibull(age)", "well->ill, ill->well": "1"}
    model = mb.MarkovModel(panel_of(frame), hazards, grid="visits")
    shapes = [name for name in model.parameter_names if "Intercept" not in name]
    for equal in ([shapes], [DEATHS]):
        assert_constrained_maximum(model.fit(equal=equal), equal)


def test_errors_and_ordinal_slopes(panel):
    errors = ["well seen as ill: Intercept", "ill seen as well: Intercept"]
    declared = {"misclassification": "well->ill, ill->well", "entry": {"well": 0.8, "ill": 0.2}}
    model = mb.MarkovModel(panel, {"well->ill, well->dead, ill->dead": "1"}, **declared)
    tied = model.fit(equal=[errors])
    assert_constrained_maximum(tied, [errors])
    other = model.fit(equal=[errors, DEATHS])
    assert mb.compare({"both": other, "errors": tied}).loc["errors", "against"] == "both"

    ordinal = mb.OrdinalModel(panel, ALL, step=1, slopes="x")
    slopes = [name for name in ordinal.parameter_names if name.endswith(": x")]
    common = mb.OrdinalModel(panel, ALL, step=1, common_slopes="x").fit()
    assert ordinal.fit(equal=[slopes]).loglik == pytest.approx(common.loglik, abs=1e-6)
    with pytest.raises(mb.ModelError, match="thresholds keep an order"):
        ordinal.fit(equal=[ordinal.parameter_names[:2]])


def test_tied_effects_are_a_shared_one(panel, fit):
    hazards = {"well->ill": "age + x", "well->dead, ill->dead": "age", "ill->well": "1"}
    tied = mb.MarkovModel(panel, hazards).fit(equal=[AGES])
    assert tied.aic == pytest.approx(fit.aic, abs=1e-6)
    assert tied.se[AGES[1]] == pytest.approx(fit.se[list(TRUTH)[-1]], rel=1e-4)
    asked = {"covariates": {"x": 1}, "intervals": "delta", "until": 90}
    ours, theirs = (own.life_expectancy(70, **asked).to_frame() for own in (tied, fit))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)


def test_it_survives_saving_the_bootstrap_and_a_test(model, tmp_path):
    tied, free = model.fit(equal=[DEATHS]), model.fit()
    assert f"= {DEATHS[0]}" in str(tied.summary())
    tied.save(tmp_path / "fit.nc", data=True)
    loaded = mb.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(tied.summary())
    refits = loaded.bootstrap(5, progressbar=False).refits[DEATHS]
    assert np.ptp(refits, axis=1).max() < 1e-12 < np.ptp(refits[DEATHS[0]])
    tests = mb.compare({"tied": tied, "free": free, "other": model.fit(equal=[AGES, SEXES])})
    assert tests.loc["free", "p_value"] == pytest.approx(
        chi2.sf(2 * (free.loglik - tied.loglik), 1)
    )
    assert pd.isna(tests.loc["tied", "p_value"])


def test_overlapping_lists_join_and_a_fixed_member_fixes_all(panel):
    model = mb.MarkovModel(panel, CONSTANT)
    a, b, c, _ = model.parameter_names
    assert model.fit(equal=[[a, b], [c, b]]).edf == 2
    held = model.fit(equal=[[a, b]], fixed={b: -3.0})
    pd.testing.assert_series_equal(held.params, model.fit(fixed={a: -3.0, b: -3.0}).params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equal": DEATHS}, "a list of lists"),
        ({"equal": [DEATHS[:1]]}, "needs two parameters"),
        ({"equal": [[DEATHS[0], "ill->dead: intercept"]]}, "not a parameter"),
        ({"equal": [[DEATHS[0], AGES[0]]]}, "different kinds"),
        (
            {"equal": [DEATHS], "fixed": dict(zip(DEATHS, [-3, -4], strict=True))},
            "different values",
        ),
        ({"equal": [AGES], "method": "nuts", "priors": dict.fromkeys(AGES, (0, 1))}, "one prior"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(mb.ModelError, match=message):
        model.fit(**options)


def test_nuts_has_one_parameter_and_one_prior(panel):
    model, prior = mb.MarkovModel(panel, CONSTANT), (-2.0, 0.05)
    scored, quick = model.fit(equal=[DEATHS]), {"draws": 1500, "tune": 200, "chains": 2, "cores": 1}
    compiled = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "NUMBA"}}
    with model.to_pymc({DEATHS[1]: prior}, equal=[DEATHS]):
        post = model.from_pymc(pm.sample(**quick, **compiled, random_seed=1, progressbar=False))
    precisions = np.array([scored.se[DEATHS[0]], prior[1]]) ** -2
    expected = np.average([scored.params[DEATHS[0]], prior[0]], weights=precisions)
    assert len(post.diagnostics) == 3
    assert post.params[DEATHS].to_numpy() == pytest.approx(expected, abs=0.03)
    assert post.se[DEATHS].to_numpy() == pytest.approx(precisions.sum() ** -0.5, rel=0.15)

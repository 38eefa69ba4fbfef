"""Each family's likelihood, against SciPy and a sum over paths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from outcomes.fitting import model_of, require_gradient
from outcomes.markers import COLUMNS, LIVING, MOVES, by_state, evidence, loglik, named, simulate
from scipy import stats
from scipy.integrate import quad_vec
from scipy.special import expit, ndtr, softmax

import msmbayes as mb
from msmbayes.outcomes.families import FAMILIES

ETA, A, B, SLOPE = np.array([0.2, 1.1]), np.array([0.3, 0.6]), np.array([1.2, 1.8]), -0.3
exp = np.exp
LAWS = {
    "normal": (["log_sd"], lambda e, n: stats.norm(e, exp(A))),
    "lognormal": (["log_sd"], lambda e, n: stats.lognorm(exp(A), scale=exp(e))),
    "t": (["log_scale", "log_df"], lambda e, n: stats.t(exp(B), e, exp(A))),
    "gamma": (["log_shape"], lambda e, n: stats.gamma(exp(A), scale=exp(e) / exp(A))),
    "weibull": (["log_shape"], lambda e, n: stats.weibull_min(exp(A), scale=exp(e))),
    "exponential": ([], lambda e, n: stats.expon(scale=exp(e))),
    "beta": (["log_precision"], lambda e, n: stats.beta(expit(e) * exp(A), expit(-e) * exp(A))),
    "poisson": ([], lambda e, n: stats.poisson(exp(e))),
    "negative_binomial": (
        ["log_size"],
        lambda e, n: stats.nbinom(exp(A), exp(A) / (exp(A) + exp(e))),
    ),
    "binomial": ([], lambda e, n: stats.binom(n, expit(e))),
    "beta_binomial": (
        ["log_precision"],
        lambda e, n: stats.betabinom(n, expit(e) * exp(A), expit(-e) * exp(A)),
    ),
}
FEW = simulate(8, 1, visits=4).assign(n=lambda f: 5 + f.index % 3)
BOUNDS, LOW, HIGH = {"well": (None, 1.0), "ill": (0.0, 4.0)}, [-np.inf, 0], [1, 4]


def params_of(extras):
    found = MOVES | by_state("Intercept", ETA) | {"y: x": SLOPE}
    for name, values in zip(extras, (A, B), strict=False):
        found |= by_state(name, values)
    return found


def drawn(law):
    """Return the few rows with values from this law, one of which is missing."""
    rng = np.random.default_rng(0)
    values = [law(r).rvs(size=2, random_state=rng)[r.true % 2] for r in FEW.itertuples()]
    return FEW.assign(y=pd.Series(values).where((FEW["true"] < 2) & (FEW.index != 1)))


def test_every_family_is_tested():
    assert set(FAMILIES) == {*LAWS, "categorical", "normal_with_error"}


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("family", LAWS)
def test_likelihood_gradient_and_mean(family, limited):
    extras, given = LAWS[family]
    counts = isinstance(given(ETA, 5).dist, stats.rv_discrete)
    trials = "n" if family in ("binomial", "beta_binomial") else None
    frame = drawn(law := lambda row: given(ETA + SLOPE * row.x, row.n))
    ends = frame["y"].quantile([0.2, 0.8], interpolation="nearest").tolist()
    low, high = ends if limited else (-np.inf, np.inf)

    def density(row):
        own = law(row)
        if row.y <= low or row.y >= high:
            return own.cdf(low) if row.y <= low else own.sf(high - counts)
        return own.pmf(row.y) if counts else own.pdf(row.y)

    detection = ("floor", high) if limited else None
    outcome = mb.Outcome(family, shared="x", trials=trials, detection=detection)
    model, params = model_of(frame.assign(floor=low), outcome), params_of(extras)
    assert model.loglik(params) == pytest.approx(loglik(frame, evidence(frame, density)), abs=1e-8)
    require_gradient(model, params)
    if not limited:
        means = model.fit(fixed=params).outcome_by_state(covariates={"x": 1}, n_draws=0)
        np.testing.assert_allclose(means.point, given(ETA + SLOPE, 1).mean())


def truncated(row):
    mean = ETA + SLOPE * row.x
    return stats.truncnorm((LOW - mean) / exp(A), (HIGH - mean) / exp(A), mean, exp(A))


@pytest.mark.parametrize("floor", [None, -0.5])
def test_a_truncated_normal(floor):
    def density(row):
        return truncated(row).cdf(floor) if floor and row.y <= floor else truncated(row).pdf(row.y)

    frame, params = drawn(truncated), params_of(["log_sd"])
    outcome = mb.Outcome("normal", shared="x", truncated=BOUNDS, detection=(floor, None))
    model = model_of(frame, outcome)
    assert (frame["y"] < -0.5).any()
    assert model.loglik(params) == pytest.approx(loglik(frame, evidence(frame, density)), abs=1e-8)
    require_gradient(model, params)


@pytest.mark.parametrize("ceiling", [None, 0.5])
def test_a_normal_with_error(ceiling):
    def density(row):
        def blurred(u, state):
            true = exp(-0.5 * ((u - ETA[state] - SLOPE * row.x) / exp(A[state])) ** 2)
            if ceiling and row.y >= ceiling:
                return np.array([true * ndtr((u - ceiling) / exp(B[state])), true])
            error = exp(-0.5 * ((row.y - u) / exp(B[state])) ** 2 - B[state])
            return np.array([true * error / np.sqrt(2 * np.pi), true])

        return [np.divide(*quad_vec(blurred, LOW[s], HIGH[s], args=(s,))[0]) for s in (0, 1)]

    frame, params = drawn(truncated), params_of(["log_sd", "log_error_sd"])
    settings = {"truncated": BOUNDS, "detection": (None, ceiling)}
    model = model_of(frame, mb.Outcome("normal_with_error", shared="x", **settings))
    assert (frame["y"] > 0.5).any()
    assert model.loglik(params) == pytest.approx(loglik(frame, evidence(frame, density)), abs=1e-6)
    require_gradient(model, params)


def test_a_categorical():
    levels = ["low", "mid", "top"]
    values = pd.Categorical(np.array(levels)[FEW.index**2 // 3 % 3], levels)
    frame = FEW.assign(y=pd.Series(values).where(FEW["true"] < 2))
    params = MOVES | {"y is mid: x": 0.4, "y is top: x": SLOPE}
    params |= by_state("Intercept", ETA, "y is mid") | by_state("Intercept", -B, "y is top")

    def shares(x):
        return softmax([[0, 0], ETA + 0.4 * x, SLOPE * x - B], axis=0)

    model = model_of(frame, mb.Outcome("categorical", shared="x"))
    wanted = loglik(frame, evidence(frame, lambda row: shares(row.x)[levels.index(row.y)]))
    assert model.loglik(params) == pytest.approx(wanted, abs=1e-8)
    require_gradient(model, params)
    found = model.fit(fixed=params).outcome_by_state(covariates={"x": 1}, n_draws=0)
    np.testing.assert_allclose(found.point.sel(state=LIVING, level=levels), shares(1).T)


def test_two_outcomes_each_with_its_own_gaps_and_slopes():
    frame = drawn(lambda row: stats.norm(ETA, 1)).assign(k=FEW.index % 4.0)
    frame["k"] = frame["k"].where((frame["true"] < 2) & (frame.index % 5 > 0))
    outcomes = {"y": mb.Outcome("normal", "age", "x"), "k": mb.Outcome("poisson", "t")}
    params = params_of(["log_sd"]) | by_state("age", A / 50)
    params |= by_state("Intercept", A, "k") | by_state("t", ETA / 5, "k")
    seen = evidence(
        frame, lambda r: stats.norm.pdf(r.y, ETA + SLOPE * r.x + A * r.age / 50, exp(A))
    )
    seen *= evidence(
        frame.assign(y=frame["k"]), lambda r: stats.poisson.pmf(r.y, exp(A + ETA * r.t / 5))
    )
    model = model_of(frame, outcomes=outcomes)
    assert model.loglik(params) == pytest.approx(loglik(frame, seen), abs=1e-8)
    require_gradient(model, params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(x=f["x"].mask(f.index == 0)), "'x' is missing where 'y' has a value"),
        (lambda f: pd.concat([f, f[:1].assign(y=3.0)], ignore_index=True), "one time differ"),
        (lambda f: f.assign(y=1.0).query("true < 2"), "takes 1 values"),
    ],
)
@pytest.mark.filterwarnings("ignore::msmbayes.DataWarning")
def test_rows_that_cannot_be_read(change, message):
    with pytest.raises(mb.DataError, match=message):
        model_of(change(FEW))


def test_values_are_not_dropped_with_their_blank_states():
    frame = FEW.assign(state=named(FEW).mask(FEW.index == 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.DataWarning)
        with pytest.raises(mb.DataError, match="has values where the state is blank"):
            model_of(mb.Panel(frame, **COLUMNS), entry=None)


MANY = simulate(150, 2)


@pytest.mark.parametrize("family", [*LAWS, "normal_with_error", "categorical"])
def test_default_starts_reach_the_maximum_and_residuals_are_normal(family):
    settings = {"trials": 12} if family in ("binomial", "beta_binomial") else {}
    extras = LAWS[family][0] if family in LAWS else ["log_sd", "log_error_sd"]
    own = {"log_sd": -0.5, "log_scale": -0.5, "log_error_sd": -1.2, "log_df": 1, "log_shape": 1}
    params = MOVES | by_state("Intercept", [-0.7, 1.8])
    params |= {f"y in {s}: {name}": own.get(name, 1.5) for s in LIVING for name in extras}
    values = MANY.index % 2 if FAMILIES[family].discrete else 0.2 + MANY.index % 7 / 10
    if family == "normal_with_error":
        settings = {"truncated": {"well": (None, -0.5), "ill": (1.5, None)}}
    if family == "categorical":
        values = MANY.index % 3
        params = MOVES | by_state("Intercept", [-2, 1], "y is 1")
        params |= by_state("Intercept", [-3, 2], "y is 2")
    outcome = mb.Outcome(family, **settings)
    blank = model_of(MANY.assign(y=pd.Series(values).where(MANY["true"] < 2)), outcome)
    model = model_of(blank.simulate(params, random_seed=1), outcome)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)  # some shapes are weakly determined
        fit, helped = model.fit(), model.fit(init=params)
    assert fit.loglik > helped.loglik - 0.01
    found = mb.checks.residuals(model.fit(fixed=params)).table["residual"]
    assert stats.kstest(found, "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("family", "value", "settings"),
    [
        *[(name, 0, {}) for name in ("lognormal", "gamma", "weibull", "beta")],
        *[(name, 0.5, {}) for name in ("poisson", "negative_binomial", "binomial")],
        ("exponential", -1, {}),
        ("beta_binomial", 4, {"trials": 3}),
        ("normal", 9, {"truncated": (0, 5)}),
        ("normal", np.inf, {}),
        ("exponential", 0, {"detection": (0, None)}),
        ("normal", 0, {"truncated": (0, 5), "detection": (0, None)}),
        ("normal", 5, {"truncated": (0, 5), "detection": (None, 5)}),
    ],
)
def test_a_value_outside_the_support_names_its_row(family, value, settings):
    values = FEW.index % 2.0 if FAMILIES[family].discrete else 0.2 + FEW.index % 7 / 10
    frame = FEW.assign(y=pd.Series(values).where(FEW["true"] < 2))
    row = frame.index[(frame["id"] == 5) & (frame["t"] == 0)][0]
    frame.loc[row, "y"] = value
    with pytest.raises(mb.DataError, match=rf"(?s)'y'.*\b{row}\b"):
        model_of(frame, mb.Outcome(family, **settings)).loglik({})

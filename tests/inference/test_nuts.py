"""Sampling, priors and ArviZ."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from studies import ALL, CONSTANT, GOMPERTZ, panel_of, small

import msmbayes as mb
from msmbayes.inference.compat import group, inference_data
from msmbayes.inference.posterior import Posterior
from msmbayes.inference.priors import build_priors

pytestmark = [
    pytest.mark.filterwarnings("error:Numba will use object mode"),
    pytest.mark.filterwarnings("ignore:The effective sample size"),
    pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS"),
]
QUICK = {
    "method": "nuts",
    "draws": 600,
    "tune": 250,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}
SPLINE = "well->ill: pspline(age)"
DEATH = "well->dead: Intercept"


@pytest.fixture(scope="module")
def model(panel):
    hazards = GOMPERTZ["hazards"] | {"well->ill": "pspline(age) + x"}
    return mb.MarkovModel(panel, hazards, shared=GOMPERTZ["shared"], grid="visits")


@pytest.fixture(scope="module")
def post(model):
    return model.fit(**QUICK | {"cores": 2})


def lifetimes(deaths):
    rows = [
        r for i in range(8) for r in [(i, 0, "well"), (i, 2.5, "dead" if i < deaths else "well")]
    ]
    return mb.MarkovModel(small(rows), {"well->dead": "1"})


@pytest.mark.parametrize(
    ("deaths", "prior", "density"),
    [
        (3, lambda: pm.Normal.dist(-1, 0.5), stats.norm(-1, 0.5)),
        (0, lambda: (-2, 2), stats.norm(-2, 2)),  # no maximum-likelihood estimate
        (3, lambda: pm.Uniform.dist(-1.5, 0), stats.uniform(-1.5, 1.5)),
        (
            3,
            lambda: pm.NormalMixture.dist([0.3, 0.7], mu=[-2.5, -1], sigma=0.7),
            SimpleNamespace(
                pdf=lambda x: 0.3 * stats.norm.pdf(x, -2.5, 0.7) + 0.7 * stats.norm.pdf(x, -1, 0.7)
            ),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:R-hat is above")
def test_posterior_against_quadrature(deaths, prior, density):
    fit = lifetimes(deaths).fit(
        **QUICK | {"draws": 1500, "target_accept": 0.97}, priors={DEATH: prior()}
    )
    x = np.linspace(-14, 2, 40001)
    weights = density.pdf(x) * np.exp(deaths * x - 20 * np.exp(x))
    mean = np.average(x, weights=weights)
    sd = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    assert fit.params.iloc[0] == pytest.approx(
        mean, abs=4 * sd / np.sqrt(fit.diagnostics["ess_bulk"].iloc[0])
    )
    assert fit.se.iloc[0] == pytest.approx(sd, rel=0.1)


def test_the_pymc_density_is_the_stated_posterior(panel):
    """Up to a constant, and whatever the change of variables inside."""
    hazards = {
        ALL: "1",
        "well->ill": "pspline(age, k=6) + x",
        "well->dead": "weibull(age, origin=40)",
    }
    model = mb.MarkovModel(panel, hazards, grid="visits")
    given = {
        "well->ill: x": pm.HalfNormal.dist(0.7),
        "Intercept": pm.StudentT.dist(4, mu=-3, sigma=5),
        "log_shape": (0.5, 2),
        f"{SPLINE} scale": pm.Exponential.dist(2.0),
        f"{SPLINE} trend": (1, 3),
    }
    built = model.to_pymc(given)
    outputs = built.replace_rvs_by_values(
        [built[name] for name in ("params", "likelihood", "spline_scale")]
    )
    function = built.compile_fn(
        [built.logp(), *outputs],
        inputs=built.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    rng, names = np.random.default_rng(0), model.parameter_names

    def variables(flat):
        return np.concatenate(function({"whitened": flat})[1::2])

    gaps = []
    for _ in range(4):
        flat = rng.normal(size=len(names) + 1)
        logp, params, loglik, (scale,) = function({"whitened": flat})
        assert loglik == pytest.approx(model.loglik(params), abs=1e-8)
        p = dict(zip(names, params, strict=True))
        alpha = np.array([0, *(v for n, v in p.items() if "pspline" in n)])
        rise = 3 * np.polyfit(np.arange(6), alpha, 1)[0]
        expected = (
            loglik
            + stats.norm(0, scale).logpdf(np.diff(alpha, 2)).sum()
            + stats.expon(scale=0.5).logpdf(scale)
        )
        expected += stats.norm(1, 3).logpdf(rise) + stats.halfnorm(scale=0.7).logpdf(
            p["well->ill: x"]
        )
        expected += stats.norm(0.5, 2).logpdf(p["well->dead: log_shape"])
        expected += sum(stats.t(4, -3, 5).logpdf(v) for n, v in p.items() if "Intercept" in n)
        jacobian = [
            (variables(flat + s) - variables(flat - s)) / 2e-5 for s in 1e-5 * np.eye(len(flat))
        ]
        gaps.append(logp - expected - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5


def test_splines_sample_cleanly_and_agree_with_scoring(model, post):
    fit = model.fit(smoothing="reml")
    assert post.converged
    assert post.divergences == 0
    assert post.diagnostics["ess_bulk"].min() > 300
    for name in "well->ill: x", "well->dead, ill->dead: age":
        assert post.params[name] == pytest.approx(fit.params[name], abs=0.25 * fit.se[name])
        assert post.se[name] == pytest.approx(fit.se[name], rel=0.15)
    a, b = (f.life_expectancy(70, 100, covariates={"x": 1}).total() for f in (post, fit))
    assert a.draws.sizes["draw"] == 1200
    assert (np.abs(a.point - b.point) < 0.3 * b.se).all()
    np.testing.assert_allclose(a.se, b.se, rtol=0.2)


def test_arviz_takes_idata_as_it_is(model, post):
    assert "params[well->ill: x]" in az.summary(post.idata).index
    assert f"spline_scale[{SPLINE}]" in az.summary(post.idata).index
    assert az.plot_trace(post.idata) is not None
    assert "diverging" in post.idata["sample_stats"]
    values = post.idata["log_likelihood"]["panel"]
    assert values["subject"].values.tolist() == list(range(100, 700))
    assert float(values[1, 7].sum()) == pytest.approx(
        model.loglik(post.idata["posterior"]["params"][1, 7].values)
    )


@pytest.mark.filterwarnings("ignore:R-hat is above")
def test_compare_by_loo_and_side_by_side(panel, model, post):
    simple = mb.MarkovModel(panel, CONSTANT).fit(**QUICK | {"draws": 300})
    table = mb.compare({"constant": simple, "spline": post})
    assert (
        table.loc["constant", "elpd_difference"] < -3 * table.loc["constant", "difference_se"] < 0
    )
    assert table.loc["constant", "elpd_loo"] == pytest.approx(
        -mb.MarkovModel(panel, CONSTANT).fit().aic / 2, abs=1
    )
    beside = mb.compare({"scoring": model.fit(smoothing=10), "nuts": post})
    assert beside["nuts", "estimate"].equals(post.params)
    with pytest.raises(mb.ModelError, match="same method"):
        mb.compare({"a": model.fit(smoothing=10), "b": simple})


def test_checks_take_a_nuts_fit(model, post):
    fit = model.fit(smoothing="reml")
    for check, column in (
        (mb.checks.influence, "distance"),
        (mb.checks.grid, "shift"),
        (mb.checks.survival, "model"),
    ):
        a, b = check(post).table[column], check(fit).table[column]
        assert a.corr(b) > 0.9
    a, b = (mb.checks.transitions(f, n_simulations=30, random_seed=0) for f in (post, fit))
    assert min(a.p_value, b.p_value) > 0.1  # the least possible is 1/31, and the model is true
    np.testing.assert_array_equal(a.table["observed"], b.table["observed"])
    expected = b.table["expected"]
    assert ((a.table["expected"] - expected).abs() < 1 + np.sqrt(expected)).all()


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning", "ignore:Estimated shape parameter")
def test_arviz_settings_change_nothing(panel):
    def results():
        short = QUICK | {"draws": 60, "tune": 40}
        fits = {
            term: mb.MarkovModel(panel, {ALL: term}, grid="visits").fit(**short)
            for term in ("1", "age")
        }
        return mb.compare(fits), fits["age"]

    settings = {
        "stats.ic_scale": "deviance",
        "stats.ci_prob": 0.6,
        "data.index_origin": 1,
        "data.save_warmup": True,
        "data.sample_dims": ["draw"],
    }
    table, fit = results()
    with az.rc_context({key: value for key, value in settings.items() if key in az.rcParams}):
        other_table, other = results()
        assert az.rcParams["stats.ic_scale"] == "deviance"
    assert table["elpd_difference"].idxmax() == "age"
    pd.testing.assert_frame_equal(other_table, table)
    pd.testing.assert_frame_equal(other.diagnostics, fit.diagnostics)
    assert list(other.idata) == list(fit.idata)
    tails = az.ess(fit.idata, method="tail", prob=(0.05, 0.95))["params"]
    np.testing.assert_allclose(fit.diagnostics["ess_tail"], tails)

    # Importance ratios with Pareto tails, some between the limit for 120 draws and 0.7.
    values = fit.idata["log_likelihood"]["panel"].values
    values[:] = 0.6 * np.log(np.random.default_rng(0).random(values.shape))
    groups = {name: group(fit.idata, name) for name in ("posterior", "log_likelihood")}
    groups["posterior"] = groups["posterior"][["params"]]  # whose mixing sets the tail's length
    k = az.loo(inference_data(groups), pointwise=True).pareto_k
    with pytest.warns(mb.FitWarning, match="Pareto k"):
        high = mb.compare({"a": fit})["high_pareto_k"].item()
    assert high == (k > 1 - 1 / np.log10(120)).sum() > (k > 0.7).sum()


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")
@pytest.mark.parametrize("prior", [lambda: (-2, 2), lambda: pm.Uniform.dist(-9, 3)])
def test_each_chain_of_nutpie_starts_at_a_point_of_its_own(monkeypatch, prior):
    from nutpie import compiled_pyfunc

    real, starts = compiled_pyfunc.from_pyfunc, []

    def watched(*arguments, make_initial_point_fn):
        def start(seed):
            starts.append(point := make_initial_point_fn(seed))
            return point

        return real(*arguments, make_initial_point_fn=start)

    monkeypatch.setattr(compiled_pyfunc, "from_pyfunc", watched)
    sizes = {"draws": 12, "tune": 10, "chains": 12, "cores": 2}
    lifetimes(3).fit(**QUICK | sizes, sampler="nutpie", priors={DEATH: prior()})
    assert len(np.unique(starts)) == len(starts) == 12


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")
def test_a_seed_repeats_a_run(panel):
    model, short = (
        mb.MarkovModel(panel, CONSTANT),
        QUICK | {"draws": 20, "tune": 20, "fixed": {DEATH: -3.0}},
    )
    a, b, c = (
        model.fit(**short | other)
        for other in ({}, {"cores": 2}, {"random_seed": 2, "log_likelihood": False})
    )
    assert a.params.equals(b.params)
    assert not a.params.equals(c.params)
    assert (a.params[DEATH], a.se[DEATH]) == (-3, 0)
    assert "log_likelihood" not in c.idata


def test_divergences_and_poor_mixing_warn(panel):
    with pytest.warns(mb.FitWarning) as caught:
        fit = mb.MarkovModel(panel, CONSTANT).fit(
            **QUICK | {"draws": 30, "tune": 40, "target_accept": 0.01}
        )
    messages = " ".join(str(w.message) for w in caught)
    assert "divergence" in messages
    assert "R-hat" in messages
    assert not fit.converged
    assert "DID NOT CONVERGE" in str(fit.summary())


def test_default_priors_do_not_depend_on_units(frame):
    hazards = {ALL: "1", "well->ill": "pspline(age) + score", "ill->dead": "age + x"}
    moved = frame.assign(
        age=365.25 * (frame["age"] + 1900), score=frame["score"] / 1000 + 4, x=7 * frame["x"]
    )
    a, b = (
        Posterior.prepare(mb.MarkovModel(panel_of(f), hazards)._study.problem)
        for f in (frame, moved)
    )
    per_day = np.log(365.25) * (a.priors.coordinates.kinds == "intercept")
    np.testing.assert_allclose(a.mode.z, b.mode.z + per_day, atol=1e-4)
    np.testing.assert_allclose(a.priors.normal.root, b.priors.normal.root, atol=1e-8)


def test_an_interaction_far_from_zero_keeps_its_prior_weak(frame):
    model = mb.MarkovModel(
        panel_of(frame.assign(age=frame["age"] + 1900)), {ALL: "1", "well->ill": "age * x"}
    )
    fit, mode = model.fit(), Posterior.prepare(model._study.problem).mode
    assert (np.abs(mode.objective.coordinates.parameters(mode.z) - fit.params) < 0.1 * fit.se).all()


@pytest.mark.parametrize("k", [6, 10, 25])
def test_the_default_scale_means_the_same_for_any_k(panel, k):
    model = mb.MarkovModel(panel, {ALL: "1", "well->ill": f"pspline(age, k={k})"})
    (spline,) = build_priors(model._study.problem, None, {}).coordinates.splines
    steps = np.random.default_rng(0).normal(0, spline.typical_scale, (k - 2, 4000))
    alpha = np.linalg.pinv(np.diff(np.eye(k), 2, axis=0)) @ steps
    assert (spline.curve @ (alpha[1:] - alpha[0])).var(axis=0).mean() == pytest.approx(1, rel=0.1)


def test_priors_are_printed(model, post):
    names = model.default_priors().index
    assert {"well->ill: x", f"{SPLINE} trend", f"{SPLINE} scale", DEATH} <= set(names)
    assert all(name in str(post.summary()) for name in names)
    assert "HalfNormal" in post.summary()._repr_html_()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"well->ill: X": (0, 1)}, "Did you mean 'well->ill: x'"),
        (lambda: {"x": 3}, "continuous PyMC distribution"),
        (lambda: {"x": (0, -1)}, "continuous PyMC distribution"),
        (lambda: {"x": pm.Poisson.dist(2)}, "continuous PyMC distribution"),
        (lambda: {"x": pm.Flat.dist()}, "proper distribution"),
        (lambda: {"x": pm.Normal.dist(0, pm.HalfNormal.dist(1))}, "itself random.*to_pymc"),
        (lambda: {"x": pm.Normal.dist(pm.Bernoulli.dist(0.999))}, "itself random"),
        (
            lambda: {"x": pm.NormalMixture.dist(pm.Dirichlet.dist([1, 1]), [0, 1], 1)},
            "itself random",
        ),
        (lambda: {"x": pm.Censored.dist(pm.Normal.dist(), 0, 1)}, "single values.*Truncated"),
        (
            lambda: {"x": pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(a, 2) for a in (0, 1)])},
            "same bounds",
        ),
        (lambda: {f"{SPLINE} scale": pm.Normal.dist()}, "must be positive"),
    ],
)
def test_bad_priors(model, priors, message):
    with pytest.raises(mb.ModelError, match=message):
        model.to_pymc(priors())


def test_nutpie_agrees_with_scoring_and_repeats(frame):
    model = mb.MarkovModel(
        panel_of(frame[frame["id"] < 400]),
        {ALL: "1", "well->ill": "pspline(age, k=5)"},
        grid="visits",
    )
    priors = {"ill->well: Intercept": pm.Uniform.dist(-6, 2)}
    post, other = (
        model.fit(
            "nuts",
            sampler="nutpie",
            draws=1500,
            priors=priors,
            chains=2,
            cores=cores,
            random_seed=1,
            progressbar=False,
        )
        for cores in (1, 2)
    )
    pd.testing.assert_series_equal(post.params, other.params, check_exact=True)
    scored = model.fit(smoothing="reml")
    assert ((post.params - scored.params).abs() < 0.4 * scored.se).filter(like="Intercept").all()
    np.testing.assert_allclose(
        post.se.filter(like="Intercept"), scored.se.filter(like="Intercept"), rtol=0.2
    )
    assert {"diverging", "energy", "lp"} <= set(post.idata["sample_stats"].data_vars)
    assert (post.idata["posterior"]["spline_scale"] > 0).all()


def test_an_extended_model_becomes_a_fit(panel, tmp_path):
    model = mb.MarkovModel(panel, {ALL: "1", "well->ill": "age + x"})
    fixed, place = {"ill->well: Intercept": -1.6}, model.parameter_names.index("well->ill: x")
    with model.to_pymc(fixed=fixed) as extended:
        pm.Normal("trial", extended["params"][place], 0.05, observed=1.0)
        pm.Normal("own", shape=3), pm.Normal("level")
        idata = pm.sample(
            1200,
            tune=400,
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            nuts_sampler="pymc",
            compile_kwargs={"mode": "NUMBA"},
        )
    fit, scored = model.from_pymc(idata), model.fit(fixed=fixed)
    np.testing.assert_allclose(fit.params, idata["posterior"]["params"].mean(["chain", "draw"]))
    precisions = np.array([scored.se.iloc[place] ** -2, 0.05**-2])
    pooled = precisions @ [scored.params.iloc[place], 1.0] / precisions.sum()
    assert fit.params.iloc[place] == pytest.approx(pooled, abs=0.01)
    ratios = fit.hazard_ratios().sel(parameter="well->ill: x").draws
    np.testing.assert_allclose(
        np.log(ratios), idata["posterior"]["params"].values[..., place].ravel()
    )
    assert "own" in fit.idata["posterior"]
    assert "log_likelihood" not in idata
    with pytest.warns(mb.DataWarning, match="leaves out the draws of 'own', which"):
        fit.save(tmp_path / "fit.nc")
    assert set(mb.load(tmp_path / "fit.nc").idata["posterior"].data_vars) == {"params", "level"}
    with pytest.raises(mb.ModelError, match="not NUTS draws of this model"):
        mb.MarkovModel(panel, CONSTANT).from_pymc(idata)


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")
@pytest.mark.parametrize("step", [10, 150])
def test_ctrl_c_stops_every_chain(panel, monkeypatch, step):
    real, calls = pm.NUTS.step, []

    def interrupted(self, point):
        calls.append(point)
        if len(calls) == step:
            raise KeyboardInterrupt
        return real(self, point)

    monkeypatch.setattr(pm.NUTS, "step", interrupted)
    model, sizes = mb.MarkovModel(panel, CONSTANT), {"tune": 100, "chains": 3, "cores": 1}
    if step < sizes["tune"]:
        with pytest.raises(KeyboardInterrupt):
            model.fit("nuts", **sizes, progressbar=False)
    else:
        fit = model.fit("nuts", **sizes, progressbar=False)
        assert not fit.converged
        assert "interrupted after 49 of 3,000" in fit.warnings[1]
    assert len(calls) == step + 2  # each later chain stops at its first step

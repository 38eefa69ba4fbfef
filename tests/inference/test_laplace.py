"""The Laplace approximation, against quadrature and against closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from inference.test_nuts import DEATH, lifetimes
from inference.test_penalties import RIDGE, Gaussian
from latent.test_groups import model_of, survival_data
from latent.unequal import FRAIL, HAZARDS, SD, frailty, simulate
from scipy import stats
from scipy.special import logsumexp, softmax
from studies import ALL, CONSTANT, panel_of

import msmbayes as mb
from msmbayes.inference.compat import smoothed_weights
from msmbayes.inference.laplace import fit_by_laplace
from msmbayes.inference.posterior import Context

LAPLACE = {"method": "laplace", "random_seed": 0}


def assert_follows(draws, grid, log_density):
    """The mean is within 0.1 SDs, and so are the quantiles, in probability, within 0.03."""
    weights = softmax(log_density)
    sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert np.mean(draws) == pytest.approx(weights @ grid, abs=0.1 * sd)
    assert np.std(draws) == pytest.approx(sd, rel=0.1)
    shares = np.interp(np.quantile(draws, [0.025, 0.5, 0.975]), grid, np.cumsum(weights))
    assert (np.abs(shares - [0.025, 0.5, 0.975]) < [0.012, 0.04, 0.012]).all()


@pytest.mark.parametrize(
    ("deaths", "prior", "density"),
    [
        (3, lambda: (-1, 0.5), stats.norm(-1, 0.5)),
        (0, lambda: (-2, 2), stats.norm(-2, 2)),  # skewed, with no maximum-likelihood estimate
        (3, lambda: pm.Uniform.dist(-1.5, 0), stats.uniform(-1.5, 1.5)),
        (1, lambda: pm.StudentT.dist(4, mu=-1, sigma=0.3), stats.t(4, -1, 0.3)),
        (3, lambda: pm.TruncatedNormal.dist(0, 2, upper=-2), stats.truncnorm(-99, -1, 0, 2)),
    ],
)
def test_one_rate_against_quadrature(deaths, prior, density):
    fit = lifetimes(deaths).fit(**LAPLACE, priors={DEATH: prior()})
    x = np.linspace(-14, 2, 40001)
    assert fit.converged
    assert_follows(
        fit.idata["posterior"]["params"].values, x, density.logpdf(x) + deaths * x - 20 * np.exp(x)
    )


def test_a_scale_is_integrated_over():
    model = Gaussian([RIDGE])
    model.subject_values = lambda c: np.array([model.evaluate(c).value])
    result, _ = fit_by_laplace(model.problem, Context(), random_seed=0)
    scales, noise = np.linspace(0.005, 4, 800), np.linalg.inv(model.information)
    priors = [np.diag([2.5**2] + [scale**2] * 7) for scale in scales]
    logs = [stats.multivariate_normal.logpdf(model.estimate, cov=own + noise) for own in priors]
    logs = logs + stats.halfnorm.logpdf(scales, scale=model.blocks[0].typical_scale)
    assert_follows(result.scales.to_numpy(), scales, logs)
    means = softmax(logs) @ [own @ np.linalg.solve(own + noise, model.estimate) for own in priors]
    assert (np.abs(result.params - means) < 0.1 * result.se).all()


def test_the_sd_of_groups_is_integrated_over():
    people = survival_data(4, 150).assign(x=0)
    fit = model_of(people, "re(centre)").fit(**LAPLACE, fixed={"1->2: Intercept": -1.0}, draws=6000)
    deaths, exposure = people.groupby("centre")[["died", "t"]].sum().to_numpy(float).T[..., None]
    sds, u = np.linspace(0.002, 3, 1000), np.linspace(-7, 7, 141)
    effects = sds[:, None, None] * u
    logs = deaths * effects - exposure * np.exp(effects - 1) - u**2 / 2
    marginal = logsumexp(logs, axis=2).sum(axis=1) - sds**2 / 2
    assert_follows(fit.idata["posterior"]["group_sd"].values, sds, marginal)
    found = fit.group_effects().to_frame()
    wanted = softmax(marginal) @ (softmax(logs, axis=2) * effects).sum(axis=2)
    assert (np.abs(found["estimate"] - wanted) < 0.1 * found["se"]).all()


def test_a_frailty_keeps_its_sign():
    model = mb.MarkovModel(panel_of(simulate(60, frailty, 1)), HAZARDS, **FRAIL)
    held = model.fit().params.drop(SD)
    fit, sds = model.fit(**LAPLACE, fixed=held, draws=1000), np.linspace(0, 2.5, 26)
    logs = [model.loglik({**held, SD: sd}) - 0.5 * (sd / 1.25) ** 2 for sd in sds]
    fine = np.linspace(0, 2.5, 2000)
    assert_follows(fit.idata["posterior"]["params"].values, fine, np.interp(fine, sds, logs))


def test_weights_with_a_known_tail():
    ratios = -0.6 * np.log(np.random.default_rng(0).random(20000))
    weights, k = smoothed_weights(ratios)
    assert k == pytest.approx(0.6, abs=0.15)
    body = ratios < np.quantile(ratios, 0.9)
    np.testing.assert_allclose(np.ptp(np.log(weights[body]) - ratios[body]), 0, atol=1e-9)


def test_it_says_when_to_use_nuts():
    """Each of 150 groups has one subject, whose effect is far from normal."""
    people = survival_data(4, 150).assign(centre=np.arange(150))
    with pytest.warns(mb.FitWarning) as caught:
        fit = model_of(people, "re(centre)").fit(**LAPLACE, fixed={"1->2: re(centre)": 3.0})
    assert "FAILED" in str(caught[0].message)
    assert "method='nuts'" in str(caught[0].message)
    assert fit.pareto_k > 0.7
    assert not fit.converged


@pytest.fixture(scope="module")
def post(panel):
    hazards = {ALL: "1", "well->ill": "pspline(age, k=6) + x"}
    return mb.MarkovModel(panel, hazards).fit(**LAPLACE, draws=1000)


def test_idata_holds_what_predictions_give(post, frame):
    draws = post.idata["posterior"]
    np.testing.assert_allclose(draws["hazard_ratio"][0], post.hazard_ratios().draws)
    hazards = post.hazard(draws["at_age"].values, covariates={"x": 0}).draws
    np.testing.assert_allclose(
        draws["baseline_rate"].sel(transition="ill->dead")[0],
        hazards.sel(transition="ill->dead")[:, 0],
    )
    curve = draws["curve_age"].sel(spline_of_age="well->ill: pspline(age)").values[0]
    np.testing.assert_allclose(
        np.diff(curve), np.diff(np.log(hazards.sel(transition="well->ill"))), atol=0.01
    )
    lengths = frame.groupby("id")["age"].agg(np.ptp)
    np.testing.assert_allclose(post.idata["observed_data"]["follow_up"], lengths)
    assert "hazard_ratio[well->ill: x]" in az.summary(post.idata).index
    total = post.idata["log_likelihood"]["panel"][0, 5].sum()
    assert total == pytest.approx(post.model.loglik(draws["params"][0, 5].values), abs=0.06)


def test_groups_on_request(post):
    assert "prior" not in post.idata
    idata = post.add_groups(n_draws=8, random_seed=0).idata
    assert set(idata["prior"].data_vars) == set(idata["posterior"].data_vars)
    assert np.log(idata["prior"]["hazard_ratio"]).std() == pytest.approx(2.5, rel=0.05)
    means = {
        g: idata[f"{g}_predictive"]["follow_up"].mean("subject") for g in ("prior", "posterior")
    }
    np.testing.assert_allclose(means["posterior"], idata["observed_data"]["follow_up"].mean(), 0.1)
    assert means["prior"].std() > 5 * means["posterior"].std()
    with pytest.raises(mb.ModelError, match="not known"):
        post.add_groups("priors")


@pytest.mark.parametrize("data", [False, True])
def test_it_is_saved(post, tmp_path, data):
    post.save(tmp_path / "fit.nc", data=data)
    loaded = mb.load(tmp_path / "fit.nc")
    assert isinstance(loaded, mb.LaplaceFit)
    assert repr(loaded) == repr(post)
    assert loaded.mode.equals(post.mode)
    for name, values in post.idata["posterior"].data_vars.items():
        xr.testing.assert_equal(loaded.idata["posterior"][name], values)
    assert ("observed_data" in loaded.idata) == ("log_likelihood" in loaded.idata) == data
    a, b = (f.survival(70, 80, covariates={"x": 1}).draws for f in (post, loaded))
    xr.testing.assert_allclose(a, b)


def test_a_seed_repeats_it_and_keywords_are_checked(panel):
    model = mb.MarkovModel(panel, CONSTANT)
    a, b = (model.fit(**LAPLACE, draws=500, cores=cores) for cores in (1, 2))
    assert a.params.equals(b.params)
    with pytest.raises(mb.ModelError, match="no keyword 'chains'"):
        model.fit("laplace", chains=2)
    with pytest.raises(mb.ModelError, match="at least 100"):
        model.fit("laplace", draws=10)

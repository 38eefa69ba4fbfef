"""Beliefs, outside evidence and the horseshoe."""

from functools import partial

import numpy as np
import pytest
from inference.test_laplace import LAPLACE, assert_follows
from inference.test_nuts import DEATH, QUICK, lifetimes
from latent.unequal import FRAIL, HAZARDS, SD, frailty, simulate
from scipy import stats
from scipy.special import logsumexp, softmax
from studies import ALL, CONSTANT, GOMPERTZ, panel_of

import msmbayes as mb
from msmbayes.inference.laplace import fit_by_laplace
from msmbayes.inference.nuts import fit_by_nuts
from msmbayes.inference.posterior import Context, Posterior
from msmbayes.inference.protocol import Compiled, Evaluation, Problem
from msmbayes.results import bayesian
from msmbayes.results.bayesian import context_of
from msmbayes.terms.parameters import EFFECT, Parameters
from msmbayes.terms.parameters import HAZARDS as PART

X = np.linspace(-9, 2, 20001)
PERSON = {"at": 70, "covariates": {"x": 1}}
BELIEFS = {
    "onset": mb.Belief.rate("well->ill", 0.1, (0.04, 0.2), **PERSON),
    "stay": mb.Belief.sojourn_time("ill", 3, (2, 5), level=0.9, **PERSON),
    "recovery": mb.Belief.next_state("ill->well", 0.7, (0.4, 0.85), **PERSON),
    "ageing": mb.Belief.hazard_ratio("well->dead, ill->dead: age", 2, (1.5, 3), per=10),
}
OLD = {"from_state": "ill", "start": 95, "end": 99, "covariates": {"x": 0}}
EVIDENCE = [
    mb.Evidence(n=300, r=200, to_state="dead", **OLD),
    mb.Evidence(n=50, r=20, to_state=["well", "ill"], **OLD | {"from_state": "well"}),
]


def survivors(n, r):
    return mb.Evidence(n=n, r=r, from_state="well", to_state="well", start=10, end=14)


@pytest.mark.parametrize(
    ("options", "r"),
    [(LAPLACE, 12), (LAPLACE, 0), pytest.param(QUICK | {"draws": 3000}, 0, marks=pytest.mark.slow)],
)
def test_evidence_is_a_binomial(options, r):
    fit = lifetimes(3).fit(**options, priors={DEATH: (-2, 2)}, evidence=[survivors(40, r)])
    logs = stats.norm.logpdf(X, -2, 2) + 3 * X - 20 * np.exp(X)
    logs += stats.binom.logpmf(r, 40, np.exp(-4 * np.exp(X)))
    assert_follows(fit.idata["posterior"]["params"].values, X, logs)
    assert fit.priors.loc["evidence 1", "prior"] == f"{r} of 40"


def test_a_belief_replaces_the_default():
    """It is wide, so that a product with the default would be well off."""
    belief = mb.Belief.sojourn_time("well", 200, (200 / 15, 200 * 15))
    fit = lifetimes(0).fit(**LAPLACE, priors={"stay": belief})
    logs = stats.norm.logpdf(-X, np.log(200), np.log(15) / 1.96) - 20 * np.exp(X)
    assert_follows(fit.idata["posterior"]["params"].values, X, logs)


@pytest.fixture(scope="module")
def model(panel):
    return mb.MarkovModel(panel, **GOMPERTZ)


@pytest.fixture(scope="module")
def informed(model):
    return model.fit(**LAPLACE, priors=BELIEFS, evidence=EVIDENCE)


@pytest.mark.filterwarnings("ignore:Extrapolation")
def test_statements_are_about_the_fits_own_predictions(informed):
    person, fit = {"covariates": {"x": 1}}, informed
    later = fit.transition_probabilities(95, 99, covariates={"x": 0})
    wanted = [
        fit.hazard(70, **person).sel(transition="well->ill", time=70),
        fit.sojourn_time(70, **person).sel(state="ill"),
        fit.next_state_probabilities(70, **person).sel(from_state="ill", to_state="well"),
        fit.hazard_ratios().sel(parameter="well->dead, ill->dead: age") ** 10,
        later.sel(from_state="ill", to_state="dead"),
        1 - later.sel(from_state="well", to_state="dead"),
    ]
    stated = fit.idata["posterior"]["stated"].values[0].T
    np.testing.assert_allclose(stated, [own.draws for own in wanted], rtol=1e-3)


def test_the_prior_has_the_stated_medians_and_intervals(informed):
    draws = informed.add_groups("prior", random_seed=0).idata["prior"]["stated"]
    for name, belief in BELIEFS.items():
        own, tail = draws.sel(statement=name).values, 0.5 - belief.level / 2
        assert (own < belief.median).mean() == pytest.approx(0.5, abs=0.06)
        outside = [(own < belief.interval[0]).mean(), (own > belief.interval[1]).mean()]
        np.testing.assert_allclose(outside, tail, rtol=0.6)
    check = mb.checks.prior_posterior(informed)
    assert check.table.loc["stay", "prior_median"] == pytest.approx(3, rel=0.05)
    assert check.table.loc["stay", "posterior_median"] == pytest.approx(
        informed.sojourn_time(70, covariates={"x": 1}).sel(state="ill").draws.median().item(),
        rel=2e-3,
    )
    assert check.plot()[1].get_title() == "stay"


def test_nuts_samples_the_density_that_laplace_weights(model):
    """PyTensor's form of each formula, and its gradient, against NumPy's."""
    study = model._study
    given = {"priors": BELIEFS, "evidence": EVIDENCE}
    own = Posterior.prepare(study.problem, **given, targets=context_of(study).targets)
    assert own.outside.quick
    built = model.to_pymc(**given)
    outputs = [built.logp(), built.dlogp()]
    function = built.compile_fn(outputs, mode="FAST_COMPILE")
    u = np.random.default_rng(0).normal(size=7)
    found = own.standard(u + 1e-6 * np.eye(8, 7, -1))
    logs = found.log_density + own.outside.log_density(found.z)
    logs += own.subject_values(found.z, None).sum(axis=1)
    value, gradient = function({"whitened": u})
    assert value == pytest.approx(logs[0], abs=1e-8)
    np.testing.assert_allclose(gradient, (logs[1:] - logs[0]) / 1e-6, atol=1e-4)


def test_evidence_under_a_frailty_is_about_the_population():
    model = mb.MarkovModel(panel_of(simulate(60, frailty, 1)), HAZARDS, **FRAIL)
    held, person = model.fit().params.drop(SD), {"covariates": {"x": 0}}
    count = mb.Evidence(
        n=400, r=200, from_state="well", to_state="dead", start=65, end=85, **person
    )
    study = model._study
    outside = Posterior.prepare(
        study.problem, fixed=held, evidence=count, targets=context_of(study).targets
    ).outside
    assert not outside.quick

    def wanted(sd):
        later = model.fit(fixed={**held, SD: sd}).transition_probabilities(65, 85, **person)
        share = float(later.sel(from_state="well", to_state="dead"))
        return 200 * np.log(share) + 200 * np.log1p(-share)

    below, at, above = map(wanted, [0.79, 0.8, 0.81])
    value, slope = outside.with_gradient(np.array([0.8]) * outside.coordinates.units)
    assert value == pytest.approx(at, abs=0.01)
    assert slope * outside.coordinates.units == pytest.approx((above - below) / 0.02, rel=0.02)


def test_a_formula_that_misses_is_given_up(panel):
    """A step in the formula lies between the ends of the pieces."""
    model = mb.MarkovModel(panel, {ALL: "1", "ill->dead": "I(1.0 * (age > 80.3))"}, grid="visits")
    count = mb.Evidence(n=1e7, r=7e6, from_state="ill", to_state="dead", start=70, end=99)
    study = model._study
    targets = context_of(study).targets
    assert not Posterior.prepare(study.problem, evidence=count, targets=targets).outside.quick


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.Belief.rate("well->ill", 0.1, (0.2, 0.3)), "lower < median < upper"),
        (lambda: mb.Belief.next_state("well->ill", 0.5, (0.2, 1)), "upper < 1"),
        (lambda: mb.Belief.rate("well->ill", 0.1, (0.099, 0.3)), "lopsided"),
        (lambda: mb.Belief.rate("well->ill", 0.1, (0.05, 0.2), level=95), "level must"),
        (lambda: mb.Belief.rate("well->ill", 0.1, (0.05, 0.2), covariates={"x": 0}), "give at="),
        (lambda: mb.Belief.rate("well->ill", 0.1, (0.05, 0.2), at=70), "no value for 'x'"),
        (lambda: mb.Belief.rate("well->il", 0.1, (0.05, 0.2)), "Did you mean 'well->ill'"),
        (lambda: mb.Belief.sojourn_time("dead", 2, (1, 4)), "not among the living states"),
        (lambda: mb.Belief.hazard_ratio("x", 2, (1, 4)), "not among the effects"),
        (lambda: mb.Belief.hazard_ratio("well->ill: x", 1, (1e-4, 1e4)), "as vague as"),
        (lambda: mb.Belief.rate("well->ill", 1e12, (5e11, 2e12), **PERSON), "all but rule out"),
        (lambda: survivors(10, 3), "goes in evidence="),
        (lambda: survivors(10, 11), "between 0 and n"),
        (lambda: mb.Evidence(n=9, r=3, to_state="dead", **OLD | {"end": 5}), "not durations"),
        (lambda: mb.Horseshoe(["y"]), "not a free effect"),
        (lambda: mb.Horseshoe([]), "must list"),
    ],
)
def test_bad_statements(model, make, message):
    with pytest.raises(mb.ModelError, match=message):
        model.fit("laplace", priors={"mine": make()})


def test_statements_that_cannot_stand_together(panel, model):
    rates = {str(age): mb.Belief.rate("well->ill", 0.1, (0.05, 0.2), at=age) for age in (60, 80)}
    with pytest.raises(mb.ModelError, match="'60', '80' are about much the same thing"):
        mb.MarkovModel(panel, CONSTANT).fit("laplace", priors=rates)
    with pytest.raises(mb.ModelError, match="a Horseshoe and another prior"):
        model.fit("laplace", priors={"x": (0, 1), "all": mb.Horseshoe(["x"])})
    with pytest.raises(mb.ModelError, match="certain or impossible"):
        model.fit(
            "laplace", evidence=mb.Evidence(n=9, r=3, to_state=["well", "ill", "dead"], **OLD)
        )
    with pytest.raises(mb.ModelError, match="Use method='laplace' or 'nuts'"):
        model.fit(evidence=EVIDENCE)


class Means:
    """Independent normal estimates of some effects."""

    survey = type("Survey", (), {"columns": (), "weights": np.ones(1)})
    estimates, se = np.array([0.0, 0.1, -0.25, 0.5, 1.5]), 0.2

    def evaluate(self, coefficients, information=False):
        gaps = (self.estimates - coefficients) / self.se
        return Evaluation(-gaps @ gaps / 2, gaps / self.se, np.eye(5) / self.se**2)

    def compiled(self):
        return Compiled(self.evaluate, [()])

    def subject_values(self, coefficients):
        return np.array([self.evaluate(coefficients).value])


@pytest.mark.parametrize("method", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_horseshoe_against_quadrature(method):
    names, zeros = list("abcde"), np.zeros((5, 5))
    table = Parameters(
        names, names, np.full(5, EFFECT), np.full(5, 2.0), zeros, zeros, [], np.full(5, PART)
    )
    problem = Problem(Means(), table, np.empty(0), np.empty(0), np.arange(1))
    priors = {"all": mb.Horseshoe(names, scale=0.3, slab=3)}
    run = fit_by_laplace if method == "laplace" else partial(fit_by_nuts, chains=1, cores=1)
    options = {"random_seed": 0, "draws": 8000, "log_likelihood": False}
    result, _ = run(problem, Context(), priors=priors, **options)
    grid = np.linspace(-9, 8, 500)
    local = np.exp(grid)[:, None]
    variances = 1 / ((local[..., None] * local) ** -2 + 1 / 9) / 4  # by global, local, effect
    logs = stats.norm.logpdf(Means.estimates, 0, np.sqrt(variances + Means.se**2))
    logs += stats.halfcauchy.logpdf(local) + np.log(local)
    marginal = logsumexp(logs, axis=1).sum(axis=1) + stats.halfcauchy.logpdf(local[:, 0], 0, 0.3)
    marginal += grid
    kept = (softmax(logs, axis=1) * variances / (variances + Means.se**2)).sum(axis=1)
    wanted = softmax(marginal) @ kept * Means.estimates
    assert (np.abs(result.params - wanted) < 0.06 * result.se).all()
    if method == "nuts":  # importance sampling is short of the global scale's upper tail
        assert_follows(np.log(result.idata["posterior"]["shrinkage_scale"].values), grid, marginal)


@pytest.mark.slow
def test_a_horseshoe_takes_terms_on_every_transition(panel):
    model = mb.MarkovModel(panel, {ALL: "age + score + region"}, grid="visits")
    priors = {"all": mb.Horseshoe(["age", "score", "region"])}
    fit, plain = model.fit(**QUICK | {"draws": None}, priors=priors), model.fit()
    assert fit.priors["prior"].str.startswith("Horseshoe").sum() == 16
    noise = fit.params.filter(regex="score|region").index
    assert (fit.params[noise] ** 2).sum() < 0.25 * (plain.params[noise] ** 2).sum()
    assert fit.params["well->dead: age"] > 0.85 * plain.params["well->dead: age"] > 0
    draws = mb.checks.prior_predictive(model, priors, n_draws=3)["prior"]
    assert draws["shrinkage_scale"].shape == (1, 3, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effective sample size", "ignore:R-hat is above")
def test_nuts_with_a_whole_prediction_at_each_step(panel):
    model = mb.OrdinalModel(panel, ALL, step=1)
    priors = {"stay": mb.Belief.sojourn_time("ill", 2, (1.8, 2.2))}
    sampled, quick = (
        model.fit(**o, priors=priors)
        for o in (QUICK | {"draws": 150, "tune": 60, "chains": 1}, LAPLACE)
    )
    assert ((sampled.params - quick.params).abs() < 0.35 * quick.se).all()
    assert np.abs((model.fit().params - quick.params) / quick.se).max() > 2


def test_a_probability_that_rounds_past_one_keeps_its_prior():
    hazards = {"well->ill": "age", "well->dead": "pspline(age)", "ill->dead": "age"}
    model = mb.MarkovModel(mb.datasets.ageing_like(250), hazards)
    late = {"n": 150, "r": 103, "from_state": "ill", "to_state": "dead", "start": 95, "end": 98}
    # The second has no formula that holds under the prior, so predictions serve for both.
    evidence = [
        mb.Evidence(**late),
        mb.Evidence(**late | {"from_state": "well", "to_state": "ill"}),
    ]
    rng = np.random.default_rng(0)
    draws = bayesian.prior(model._study, {"evidence": evidence}, 1000, rng)[0].isel(chain=0)
    level, slope = (draws["params"].sel(parameter=f"ill->dead: {t}") for t in ("Intercept", "age"))
    risk = np.exp(level + 95 * slope) * np.expm1(3 * slope) / slope
    np.testing.assert_allclose(draws["stated"][:, 0], -np.expm1(-risk), atol=1e-3)

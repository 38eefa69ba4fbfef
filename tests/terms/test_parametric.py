"""Log-logistic, log-normal, gamma and generalised gamma hazards, against SciPy's distributions."""

import mpmath
import numpy as np
import pytest
from oracles import ode_matrix
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize
from terms import shaped
from terms.shaped import EDGES, LAWS, hazard_of, panel_of

import msmbayes as mb
from msmbayes.terms.bases import BASES

EACH = pytest.mark.parametrize("name", LAWS)
HISTORIES = shaped.histories(lambda t, x: np.broadcast_to([0.3, 0.1, 0.3], (len(t), 3)), 25, 1)
VISITS = shaped.at_visits(HISTORIES, 1.5)


def law_of(name, location=0.8):
    return LAWS[name][0](location, *LAWS[name][1].values())


def params_of(name, key, others):
    own = {f"{key}: {shape}": value for shape, value in LAWS[name][1].items()}
    return own | {f"{k}: Intercept": v for k, v in (others | {key: -0.8}).items()}


@EACH
@pytest.mark.filterwarnings("ignore:Extrapolation")
def test_fits_are_those_of_accelerated_failure_time_models(name, tmp_path):
    frame = shaped.survival_frame(law_of(name), 400, seed=2)
    last = frame.groupby("id").last()

    def minus_loglik(p):
        law = LAWS[name][0](p[0] + p[1] * last["x"], *p[2:])
        return -np.where(last["state"] == 2, law.logpdf(last["t"]), law.logsf(last["t"])).sum()

    best = minimize(minus_loglik, [0.8, 0.5, *LAWS[name][1].values()], method="BFGS")
    fit = mb.MarkovModel(panel_of(frame), {"1->2": f"{name}(t) + {name}(t):x"}).fit()
    names = [f"1->2: {n}" for n in ("Intercept", f"{name}(t):x", *LAWS[name][1])]
    signs = np.array([-1, -1, 1, 1])[: len(names)]
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(fit.params[names] * signs, best.x, atol=1e-3)
    assert not fit.hazard_ratios().point.size
    shown = repr(fit).split("Time ratios")[1].split()[-3:]
    assert float(shown[1]) < float(shown[0]) == pytest.approx(np.exp(best.x[1]), abs=3e-3)

    law = LAWS[name][0](*(fit.params[names] * signs).iloc[[0, *range(2, len(names))]])
    asked = {"covariates": {"x": 0}}
    alive = fit.transition_probabilities(0, [1, 4, 30], **asked).sel(from_state=1, to_state=1)
    np.testing.assert_allclose(alive.point, law.sf([1, 4, 30]), atol=3e-6)
    np.testing.assert_allclose(alive.draws.median("draw"), alive.point, atol=0.01)
    assert (alive.draws.std("draw")[:2] > 0.01).all()
    np.testing.assert_allclose(fit.hazard([1, 9], **asked).point.squeeze(), hazard_of(law)([1, 9]))
    shaped.require_saved_whole(fit, tmp_path, **asked)


@pytest.mark.parametrize("q", [-2.0, -1e-3, 0.0, 1e-4, 0.3, 3.0])
def test_the_generalised_gamma_holds_in_its_tails_and_near_the_log_normal(q):
    v = np.array([-6.0, -1.0, 0.0, 0.7, 4.0, 9.0, 40.0])
    with np.errstate(all="ignore"):
        found = BASES["gengamma"].standard(v, np.array(0.0), np.array(q))[0]
    if abs(q) < 0.01:
        normal = stats.norm.logpdf(v) - stats.norm.logsf(v)
        assert (np.abs(found - normal) <= abs(q) * (1 + np.abs(v) ** 3) + 1e-4).all()
        return
    with mpmath.workdps(150):
        a = mpmath.mpf(q) ** -2
        for own, y in zip(found, (a * mpmath.exp(q * mpmath.mpf(w)) for w in v), strict=True):
            tail = mpmath.gammainc(a, *((y, mpmath.inf) if q > 0 else (0, y)))
            assert own == pytest.approx(
                float(a * mpmath.log(y) - y + mpmath.log(abs(q) / tail)), abs=1e-5
            )


@EACH
def test_visits_have_the_likelihood_of_the_forward_equations(name):
    model = mb.MarkovModel(panel_of(VISITS, [3]), {"1->2": f"{name}(t)", "1->3, 2->3": "1"})
    params, onset = params_of(name, "1->2", {"1->3": -2.0, "2->3": -1.0}), hazard_of(law_of(name))
    likelihood, coefficients = shaped.settled(model, 4)
    wanted = shaped.visit_loglik(VISITS, lambda _, t: np.array([onset(t), *np.exp([-2, -1])]))
    assert likelihood.evaluate(coefficients(params)).value == pytest.approx(wanted, abs=2e-4)
    shaped.require_right_gradient(model._study.problem.likelihood, coefficients(params))


@EACH
def test_in_the_duration(name):
    hazards, law = {"1->2, 1->3": "1", "2->3": f"{name}(duration)"}, law_of(name)
    params = params_of(name, "2->3", {"1->2": -1.0, "1->3": -2.0})
    onset, well = np.exp(-1), stats.expon(scale=1 / (np.exp(-1) + np.exp(-2)))
    watched = mb.SemiMarkovModel(panel_of(HISTORIES), hazards)
    wanted = shaped.history_loglik(
        HISTORIES, lambda a, t: [onset, np.exp(-2), hazard_of(law)(t - a.t)]
    )
    assert watched.loglik(params) == pytest.approx(wanted, abs=1e-4)

    def through_illness(low, high, end, dead):
        last = law.pdf if dead else law.sf
        return quad(lambda u: well.sf(u) * onset * last(end - u), low, high)[0]

    wanted = 0.0
    for _, own in VISITS.groupby("id"):
        low, end, state = own["t"][own["state"] == 1].max(), *own[["t", "state"]].iloc[-1]
        high = own["t"][own["state"] > 1].min()
        direct = well.sf(end) * (np.exp(-2) if state == 3 else 1) * (2 not in own["state"].values)
        wanted += np.log(direct + (state > 1 and through_illness(low, high, end, state == 3)))
    model = mb.SemiMarkovModel(panel_of(VISITS, [3]), hazards)
    likelihood, coefficients = shaped.settled(model)
    assert likelihood.evaluate(coefficients(params)).value == pytest.approx(wanted, abs=2e-3)
    shaped.require_right_gradient(model._study.problem.likelihood, coefficients(params))

    fit = model.fit(fixed={k: v for k, v in params.items() if k != "1->2: Intercept"})
    onset = np.exp(fit.params["1->2: Intercept"])
    well = stats.expon(scale=1 / (onset + np.exp(-2)))
    ill = fit.state_occupancy(0, 4, start_states={1: 1}, n_draws=20).sel(state=2)
    assert ill.point == pytest.approx(through_illness(0, 4, 4, False), rel=5e-4)
    assert ill.draws.min() < ill.point < ill.draws.max()


@pytest.mark.parametrize(("name", "shape"), [("lognormal", -2.5), ("loglogistic", -0.7)])
def test_simulated_times_have_the_distribution(name, shape):
    frame = shaped.survival_frame(stats.expon(scale=1e4), 4000, seed=1, end=40)
    frame.loc[1, "state"] = 2
    model, law = mb.MarkovModel(panel_of(frame), {"1->2": f"{name}(t)"}), LAWS[name][0](0.8, shape)
    last = model.simulate([-0.8, shape], random_seed=1).to_frame().groupby("id").last()
    early = last["t"][(last["state"] == 2) & (last["t"] < 13)]
    assert len(early) / 4000 == pytest.approx(law.cdf(13), abs=0.025)
    assert stats.kstest(early, lambda t: law.cdf(t) / law.cdf(13)).pvalue > 0.01


def test_other_terms_multiply_the_hazard_about_their_means():
    frame = shaped.survival_frame(law_of("lognormal"), 300, seed=3)
    fits = [
        mb.MarkovModel(panel_of(frame.assign(x=own)), {"1->2": "lognormal(t) + x"}).fit()
        for own in (frame["x"], 1000 - 7 * frame["x"])
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    one, none = (fits[0].hazard([0.5, 4], covariates={"x": x}).point for x in (1, 0))
    np.testing.assert_allclose(one / none, fits[0].hazard_ratios().point.item())


def test_a_class_that_never_moves_is_a_cure_model():
    law = law_of("loglogistic")
    frame = shaped.survival_frame(law, 60, seed=4)
    last = frame.groupby("id").last()
    cured = mb.Classes(["ill", "cured"], never={"cured": "1->2"})
    model = mb.MarkovModel(panel_of(frame), {"1->2": "loglogistic(t)"}, latent={"kind": cured})
    each = np.where(last["state"] == 2, law.pdf(last["t"]), 1 + law.sf(last["t"])) / 2
    assert model.loglik([-0.8, 0.6, 0.0]) == pytest.approx(np.log(each).sum(), abs=2e-3)


def test_shared_shapes_with_a_frailty_have_their_gradient():
    model = mb.MarkovModel(
        panel_of(VISITS, [3]),
        {"1->2": "u", "1->3, 2->3": "1"},
        shared={"1->2, 2->3": "gamma(t) + gamma(t):x"},
        latent={"u": mb.Frailty()},
    )
    params = dict(zip(model.parameter_names, [-1, 1e-7, -2, -1.2, 0.4, 0.3], strict=True))

    laws = [LAWS["gamma"][0](np.array([1, 1.2]) - 0.3 * x, 0.4) for x in (0, 1)]

    def rates(x, t):
        own = hazard_of(laws[x])(t)
        return np.array([own[0], np.exp(-2), own[1]])

    assert model.loglik(params) == pytest.approx(shaped.visit_loglik(VISITS, rates), abs=5e-3)
    likelihood, coefficients = shaped.settled(model, 0)
    shaped.require_right_gradient(likelihood, coefficients(params | {"1->2: u": 0.5}))


def test_predictions_beside_other_hazards_solve_the_forward_equations():
    model = mb.MarkovModel(panel_of(HISTORIES), {"1->2": "gengamma(t)", "1->3, 2->3": "1"})
    fit = model.fit(fixed=params_of("gengamma", "1->2", {"1->3": -2.0}))
    onset, death = hazard_of(law_of("gengamma")), np.exp(fit.params["2->3: Intercept"])
    wanted = ode_matrix(EDGES, lambda t: [onset(t), np.exp(-2), death], 1, 7, 3)
    np.testing.assert_allclose(fit.transition_probabilities(1, 7).point, wanted, atol=2e-6)


def test_only_the_same_distribution_nests():
    panel = panel_of(shaped.survival_frame(law_of("lognormal"), 200, seed=5))
    terms = {
        "a": "1",
        "b": "lognormal(t)",
        "c": "lognormal(t) + lognormal(t):x",
        "d": "gamma(t) + x",
    }
    table = mb.compare({n: mb.MarkovModel(panel, {"1->2": t}).fit() for n, t in terms.items()})
    assert table["against"].dropna().to_dict() == {"c": "b"}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("gamma(t) + lognormal(t)", "one distribution"),
        ("gamma(t):x", "needs it in the same formula"),
        ("gamma(x)", "time column or a clock"),
        ("gamma(t, origin=1)", "starts at its origin"),
        ("gamma(t) + gamma(t):u", "cannot stretch"),
    ],
)
def test_refusals(formula, message):
    latent = {"u": mb.Frailty()} if ":u" in formula else None
    with pytest.raises(mb.ModelError, match=message):
        mb.MarkovModel(panel_of(HISTORIES), {"1->2": formula, "1->3, 2->3": "1"}, latent=latent)


def test_the_origin_has_no_hazard():
    model = mb.MarkovModel(panel_of(HISTORIES), {"1->2": "gamma(t)", "1->3, 2->3": "1"})
    with pytest.raises(mb.PredictionError, match=r"gamma\(t\) is defined only after its origin"):
        model.fit().hazard([0, 1])
    with pytest.raises(mb.ModelError, match="ordinal model lacks"):
        mb.OrdinalModel(panel_of(VISITS, [3]), "1->2, 1->3, 2->3", step=0.5, slopes="gamma(t)")

"""Likelihoods with frailties and classes, against sums over a fine grid of latent values."""

import numpy as np
import pytest
from latent.unequal import (
    BASE,
    FRAIL,
    HAZARDS,
    KEY,
    LOADS,
    MASS,
    ONSET,
    PARAMS,
    SD,
    U,
    centres,
    classes,
    forward,
    frail_logs,
    frailty,
    generators,
    logs_of,
    simulate,
    subjects,
)
from scipy.linalg import expm
from scipy.special import expit, roots_legendre, softmax
from studies import ALL, STATES, panel_of

import msmbayes as mb
from msmbayes.inference.protocol import tuned
from msmbayes.models.base import study_of

TRUTH = PARAMS | {SD: 0.9}
# The quadrature stops once more nodes change the log-likelihood by less than this.
PROMISED = 0.004
STAYERS = {"k": mb.Classes(["mover", "stayer"], "x", never={"stayer": "well->ill"})}
SHARES = {"k is stayer: Intercept": -0.7, "k is stayer: x": 0.4}


@pytest.fixture(scope="module")
def few():
    return simulate(25, frailty, 1, visits=4, ill=0.3)


def total(frame, chance):
    return sum(np.log(chance(rows, first)) for rows, first in subjects(frame))


def given_u(rows, first, **more):
    return forward(rows, frail_logs(TRUTH, first.x), **more).sum(axis=1)


def entering(first, logs, since):
    return expm(generators(logs) * (first.age - since))[:, 0, STATES.index(first.state)]


def test_a_frailty(few):
    found = mb.MarkovModel(panel_of(few), HAZARDS, **FRAIL).loglik(TRUTH)
    assert found == pytest.approx(total(few, lambda *s: MASS @ given_u(*s)), abs=PROMISED)


def test_weights_apply_to_the_integrated_likelihood(few):
    found = mb.MarkovModel(panel_of(few, weights="w"), HAZARDS, **FRAIL).loglik(TRUTH)
    weights = few.groupby("id")["w"].first()
    each = [np.log(MASS @ given_u(*subject)) for subject in subjects(few)]
    assert found == pytest.approx(weights @ each / weights.mean(), abs=PROMISED)


def test_misclassification(few):
    hidden = {"misclassification": {"ill->well": 0.1}, "entry": {"well": 0.7, "ill": 0.3}}
    found = mb.MarkovModel(panel_of(few), HAZARDS, **FRAIL, **hidden).loglik(TRUTH)
    seen = {
        "start": np.array([0.7, 0.3, 0]),
        "reports": np.array([[1, 0, 0], [0.1, 0.9, 0], [0, 0, 1]]),
    }
    assert found == pytest.approx(total(few, lambda *s: MASS @ given_u(*s, **seen)), abs=PROMISED)


@pytest.mark.parametrize("on_a_clock", [False, True])
def test_latent_at_conditions_on_the_state_at_entry(few, on_a_clock):
    def chance(rows, first):
        before = MASS * entering(first, frail_logs(TRUTH, first.x), 57)
        return before @ given_u(rows, first) / before.sum()

    panel, at = panel_of(few), 57
    if on_a_clock:
        timed = few.assign(t=few["age"] - few.groupby("id")["age"].transform("min"))
        panel, at = panel_of(timed, time="t", clocks=["age"]), {"age": 57}
    found = mb.MarkovModel(panel, HAZARDS, **FRAIL, latent_at=at).loglik(TRUTH)
    assert found == pytest.approx(total(few, chance), abs=PROMISED)


def test_two_frailties_with_opposed_loadings(few):
    few, mass = few[few["id"] < 8], MASS[::2] / MASS[::2].sum()
    hazards = HAZARDS | {"well->ill": "x + u", "ill->well": "u + v"}
    latent = {"u": mb.Frailty(), "v": mb.Frailty()}
    params = PARAMS | {"well->ill: u": 0.9, "ill->well: u": -0.6, "ill->well: v": 0.7}
    u, v = (grid.ravel() for grid in np.meshgrid(U[::2], U[::2]))
    shifts = np.outer(u, [0.9, 0, -0.6, 0]) + np.outer(v, [0, 0, 0.7, 0])

    def chance(rows, first):
        return np.kron(mass, mass) @ forward(rows, logs_of(params, first.x, shifts)).sum(axis=1)

    found = mb.MarkovModel(panel_of(few), hazards, latent=latent).loglik(params)
    assert found == pytest.approx(total(few, chance), abs=PROMISED)


def test_subjects_with_hundreds_of_rows():
    frame = simulate(3, frailty, 2, visits=300, base=np.array([-1, -30, -1, -30]))
    frame = frame.assign(age=frame.groupby("id").cumcount(), x=frame["id"] % 2)
    hazards, u = {"well->ill": "u", "ill->well": "1"}, np.linspace(-6, 6, 1201)
    panel = panel_of(frame, states=STATES[:2], exact=[])
    model, wanted = mb.MarkovModel(panel, hazards, latent=FRAIL["latent"]), 0.0
    up, down = np.exp(-1 + 1.2 * u), np.exp(-0.5)
    left = -np.expm1(-up - down) * np.array([up, down + 0 * up]) / (up + down)
    for rows, _ in subjects(frame):
        codes = (rows["state"] == "ill").to_numpy() * 1
        steps = np.where(np.diff(codes)[:, None], left[codes[:-1]], 1 - left[codes[:-1]])
        wanted += np.log(steps.prod(axis=0) @ softmax(-(u**2) / 2))
    assert model.loglik([-1, 1.2, -0.5]) == pytest.approx(wanted, abs=PROMISED)


def test_three_classes_with_a_membership_regression(few):
    latent = {"k": mb.Classes(["a", "b", "c"], membership="x")}
    model = mb.MarkovModel(panel_of(few), HAZARDS, shared={KEY: "k"}, latent=latent)
    params = PARAMS | {f"{KEY}: k[T.b]": 0.7, f"{KEY}: k[T.c]": 1.5}
    params |= {"k is b: Intercept": 0.2, "k is b: x": -1, "k is c: Intercept": -1, "k is c: x": 0.6}

    def chance(rows, first):
        logs = logs_of(params, first.x, np.outer([0, 0.7, 1.5], LOADS))
        return softmax([0, 0.2 - first.x, -1 + 0.6 * first.x]) @ forward(rows, logs).sum(axis=1)

    assert model.loglik(params) == pytest.approx(total(few, chance), abs=1e-8)


@pytest.mark.parametrize("since", [None, 57])
def test_stayers_with_a_frailty(few, since):
    def chance(rows, first):
        logs, stays = frail_logs(TRUTH, first.x), expit(-0.7 + 0.4 * first.x)
        logs = np.vstack([logs, np.where(ONSET, -np.inf, logs)])
        before = np.kron([1 - stays, stays], MASS) * (entering(first, logs, since) if since else 1)
        return before @ forward(rows, logs).sum(axis=1) / before.sum()

    latent = {"shared": FRAIL["shared"], "latent": FRAIL["latent"] | STAYERS, "latent_at": since}
    found = mb.MarkovModel(panel_of(few), HAZARDS, **latent).loglik(TRUTH | SHARES)
    assert found == pytest.approx(total(few, chance), abs=PROMISED)


@pytest.mark.filterwarnings("ignore:In whole steps")
@pytest.mark.parametrize("stayers", [False, True])
def test_an_ordinal_model(few, stayers):
    slope = 0.0 if stayers else 0.5

    def chance(rows, first):
        # A stayer has the same odds of dying against staying well, at the centre of the data.
        kept = np.log(expit(1.5) / expit(-3.2))
        cuts = np.array([[[1.5, 3.2], [-1.2, 2.5]], [[kept, kept], [-1.2, 2.5]]])[:, None]
        below = expit(cuts - slope * first.x - 0.9 * U[:, None, None]).reshape(-1, 2, 2)
        steps, stays = np.tile(np.eye(3), (len(below), 1, 1)), stayers * expit(-0.7 + 0.4 * first.x)
        steps[:, :2] = np.diff(below, prepend=0, append=1)
        mass = np.kron([1 - stays, stays], MASS)
        codes = [STATES.index(state) for state in rows["state"]]
        counts = np.maximum(np.rint(np.diff(rows["age"])), 1).astype(int)
        for count, i, j in zip(counts, codes, codes[1:], strict=False):
            before = np.linalg.matrix_power(steps, count - 1)[:, i, :2]
            mass = mass * (before * steps[:, :2, j]).sum(axis=1)
        return mass.sum()

    latent = FRAIL["latent"] | (STAYERS if stayers else {})
    model = mb.OrdinalModel(panel_of(few), ALL, step=1, common_slopes="x + u", latent=latent)
    params = [1.5, 3.2, -1.2, 2.5, slope, 0.9, *[-0.7, 0.4] * stayers]
    assert model.loglik(params) == pytest.approx(total(few, chance), abs=PROMISED)


@pytest.mark.parametrize("since", [None, 55])
def test_a_semi_markov_model(since):
    frame = simulate(25, frailty, 3, ill=0.3 if since else 0, edges=[(0, 1), (0, 2), (1, 2)])
    nodes, weights = roots_legendre(40)

    def chance(rows, first):
        onset, dying, _, later = np.exp(frail_logs(TRUTH, first.x)).T[..., None]
        origin, ages, states = since or first.age, rows["age"].to_numpy(), rows["state"].to_numpy()

        def well(age):
            return np.exp(-(onset + dying) * (age - origin))

        def ill(low, high, age, dies):
            at = low + (high - low) * (nodes + 1) / 2
            lives = np.exp(-later * np.expm1(0.1 * (age - at)) / 0.1)
            density = well(at) * onset * lives * (later * np.exp(0.1 * (age - at)) if dies else 1)
            return density @ weights * (high - low) / 2

        low, dies = max(ages[states == "well"], default=origin), states[-1] == "dead"
        if "ill" in states:
            found = ill(low, min(ages[states == "ill"]), ages[-1], dies)
        else:
            found = (well(ages[-1]) * (dying if dies else 1))[:, 0]
            found = found + dies * ill(low, ages[-1], ages[-1], dies)
        entered = well(first.age)[:, 0]
        entered = ill(origin, first.age, first.age, False) if first.state == "ill" else entered
        return MASS @ found / (MASS @ entered)

    hazards = {"well->ill": "x", "well->dead": "1", "ill->dead": "duration"}
    model = mb.SemiMarkovModel(panel_of(frame), hazards, **FRAIL, latent_at=since)
    params = {n: (TRUTH | {"ill->dead: duration": 0.1})[n] for n in model.parameter_names}
    assert model.loglik(params) == pytest.approx(total(frame, chance), abs=PROMISED)


def models():
    frame = simulate(40, lambda *a: frailty(*a) + centres(*a), 4, ill=0.2)
    panel, both = panel_of(frame, weights="w"), FRAIL["latent"] | STAYERS
    timed = HAZARDS | {"well->ill": "x + age + u:x"}
    yield mb.MarkovModel(panel, timed, shared=FRAIL["shared"], latent=both, latent_at=58)
    yield mb.MarkovModel(panel, HAZARDS, **FRAIL, misclassification="ill->well")
    yield mb.OrdinalModel(panel, ALL, step=1, slopes="u", latent=both)
    yield mb.MarkovModel(panel, HAZARDS | {"well->ill": "x + re(centre)"}, **FRAIL)
    progressive = panel_of(simulate(30, frailty, 3, edges=[(0, 1), (0, 2), (1, 2)]))
    hazards = {"well->ill": "x", "well->dead": "1", "ill->dead": "duration"}
    yield mb.SemiMarkovModel(progressive, hazards, shared=FRAIL["shared"], latent=both)


def test_gradients_are_those_of_the_values():
    rng = np.random.default_rng(0)
    for model in models():
        problem = study_of(model).problem
        coordinates = problem.parameters.coordinates({})
        at = coordinates.coefficients(problem.start(coordinates, {}))
        likelihood = tuned(problem.likelihood, at)
        at = at + 0.02 * rng.normal(size=len(at))  # away from where the nodes were placed
        slopes = [
            (likelihood.evaluate(at + step).value - likelihood.evaluate(at - step).value) / 2e-5
            for step in 1e-5 * np.eye(len(at))
        ]
        np.testing.assert_allclose(likelihood.evaluate(at).gradient, slopes, rtol=1e-4, atol=1e-3)


def test_latent_values_and_decoding_are_the_posteriors(few):
    unseen = few.groupby("id").cumcount().eq(2) & few.duplicated("id", keep="last")
    few = few.assign(state=few["state"].mask(unseen, "alive"))
    panel = panel_of(few, censored={"alive": ["well", "ill"]})
    latent = {"shared": FRAIL["shared"], "latent": FRAIL["latent"] | STAYERS}
    fit = mb.MarkovModel(panel, HAZARDS, **latent).fit(fixed=TRUTH | SHARES)
    wanted, chances = [], []
    for rows, first in subjects(few):
        logs, stays = frail_logs(TRUTH, first.x), expit(-0.7 + 0.4 * first.x)
        logs, u = np.vstack([logs, np.where(ONSET, -np.inf, logs)]), np.tile(U, 2)
        ways = [rows.replace({"alive": state}) for state in ("well", "ill")]
        joint = np.kron([1 - stays, stays], MASS) * [forward(w, logs).sum(axis=1) for w in ways]
        weights = joint.sum(axis=0) / joint.sum()
        mean = weights @ u
        wanted.append([mean, np.sqrt(weights @ (u - mean) ** 2), weights[len(U) :].sum()])
        chances += [joint[1].sum() / joint.sum()] * ("alive" in rows["state"].values)
    np.testing.assert_allclose(fit.latent()[["u_mean", "u_sd", "k_stayer"]], wanted, atol=1e-3)
    decoded = fit.decode()
    np.testing.assert_allclose(decoded.loc[few["state"] == "alive", "p_ill"], chances, atol=1e-3)


def test_a_fit_recovers_opposed_loadings_with_the_first_positive():
    def opposed(people, rng):
        return np.outer(rng.normal(size=len(people)), [1, 0, -1, 0])

    hazards = HAZARDS | {"well->ill": "x + u", "ill->well": "u"}
    model = mb.MarkovModel(panel_of(simulate(700, opposed, 5)), hazards, latent=FRAIL["latent"])
    fit, truth = model.fit(), PARAMS | {"well->ill: u": 1, "ill->well: u": -1}
    assert fit.se.max() < 0.4
    assert ((fit.params - [truth[n] for n in fit.params.index]).abs() < 3 * fit.se).all()
    mirrored = model.fit(init={"well->ill: u": -1, "ill->well: u": 1})
    assert ((mirrored.params - fit.params).abs() < 0.03 * fit.se).all()


def test_classes_keep_their_order_across_starts_and_refits():
    panel, latent = panel_of(simulate(600, classes, 6)), {"k": mb.Classes(["slow", "fast"], "x")}
    model = mb.MarkovModel(panel, HAZARDS, shared={"well->ill, ill->dead": "k"}, latent=latent)
    fit, name = model.fit(starts=1), "well->ill, ill->dead: k[T.fast]"
    truth = {name: 2.5, "k is fast: Intercept": -0.4}
    truth |= {"well->ill: Intercept": BASE[0] - 1, "k is fast: x": 0}
    assert all(abs(fit.params[n] - value) < 3 * fit.se[n] < 1.5 for n, value in truth.items())
    for seed in 1, 2:
        other = model.fit(starts=5, random_seed=seed)
        np.testing.assert_allclose(other.params, fit.params, atol=1e-3)
        assert len(other.modes) == 1
    assert (fit.bootstrap(12, progressbar=False).refits[name] > 1).all()
    share = expit(fit.params["k is fast: Intercept"] + fit.params["k is fast: x"])
    np.testing.assert_allclose(fit.class_shares({"x": 1}).point, [1 - share, share])


@pytest.mark.parametrize("since", [None, 55])
def test_simulation_draws_each_subject_a_frailty(since):
    frame = simulate(3000, frailty, 7, visits=2, entry=(60, 60))
    model = mb.MarkovModel(panel_of(frame), HAZARDS, **FRAIL, latent_at=since)
    params = TRUTH | {SD: 1.5, "well->ill: x": 0.0}
    last = model.simulate(params, visits=[20], random_seed=0).to_frame().groupby("id").last()
    q = generators(frail_logs(params, 0))
    before = MASS * expm(q * (60 - (since or 60)))[:, 0, 0]
    dead = before @ expm(q * 20)[:, 0, 2] / before.sum()
    assert (last["state"] == "dead").mean() == pytest.approx(dead, abs=3 * 0.5 / np.sqrt(3000))

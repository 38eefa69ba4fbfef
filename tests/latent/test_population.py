"""Predictions for people who differ unseen, against sums over a fine grid of latent values."""

import numpy as np
import pandas as pd
import pytest
from latent.unequal import (
    FRAIL,
    HAZARDS,
    MASS,
    ONSET,
    PARAMS,
    SD,
    U,
    forward,
    frail_logs,
    frailty,
    generators,
    logs_of,
    simulate,
)
from scipy.linalg import expm
from scipy.special import expit, roots_legendre
from studies import ALL, EDGES, panel_of

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolation")

TRUTH = PARAMS | {SD: 0.9}
MAN = {"covariates": {"x": 1}, "n_draws": 0}
Q = generators(frail_logs(TRUTH, 1))
# The nodes are refined until they change a result by less than 1e-4 of it.
CLOSE = {"rtol": 3e-4, "atol": 1e-9}


def fixed(frame, **keywords):
    return mb.MarkovModel(panel_of(frame), HAZARDS, **FRAIL, **keywords).fit(fixed=TRUTH)


@pytest.fixture(scope="module")
def cohort():
    """Everyone enters well at 60."""
    return simulate(300, frailty, 1, entry=(60, 60))


@pytest.fixture(scope="module")
def known(cohort):
    return fixed(cohort)


def among(waited, q=Q, mass=MASS):
    """Return (node, living state): the latent distribution of those there, having been well."""
    weights = mass[:, None] * expm(q * waited)[:, 0, :2]
    return weights / weights.sum(axis=0)


def lifetimes(q=Q):
    return np.linalg.inv(-q[:, :2, :2])


def alive(length, q=Q):
    return expm(q * length)[:, :2, :2].sum(axis=2)


def test_the_frail_are_lost_first(known):
    wanted = np.einsum("ni,nij->ij", among(8), lifetimes())
    np.testing.assert_allclose(known.life_expectancy(68, **MAN).point, wanted, **CLOSE)
    found = known.survival([63, 68], 72, **MAN).point
    wanted = [(among(start - 60) * alive(72 - start)).sum(axis=0) for start in (63, 68)]
    np.testing.assert_allclose(found, wanted, **CLOSE)


def test_hazards_are_those_of_whoever_is_left(known):
    source, target = np.transpose(EDGES)
    wanted = [(among(t)[:, source] * Q[:, source, target]).sum(axis=0) for t in (9, 1, 4)]
    found = known.hazard([69, 61, 64], **MAN).point.transpose(..., "transition")
    np.testing.assert_allclose(found, wanted, **CLOSE)


def test_entered_and_latent_at_say_when_the_distribution_holds(cohort, known):
    for found, waited in (
        (known.survival(68, 72, entered=65, **MAN), 3),
        (known.survival(68, 72, entered="age", **MAN), 0),
        (fixed(cohort, latent_at=55).survival(68, 72, **MAN), 13),
    ):
        wanted = among(waited) * alive(4) if waited else MASS[:, None] * alive(4)
        np.testing.assert_allclose(found.point, wanted.sum(axis=0), **CLOSE)


def test_a_given_value_is_not_integrated_out(known):
    found = known.life_expectancy(68, covariates={"x": 1, "u": 1.5}, n_draws=0).point
    np.testing.assert_allclose(found, lifetimes(generators(frail_logs(TRUTH, 1, [1.5])))[0], 1e-6)


def test_averages_start_states_and_changes(known):
    people = pd.DataFrame({"x": [1, 0, 1], "w": [1, 2, 3]})
    options = {"average": "w", "start_states": {"well": 0.7, "ill": 0.3}, "n_draws": 0}
    found = known.survival(64, 72, covariates=people, changes={67: {"x": 0}}, **options)
    spared = generators(frail_logs(TRUTH, 0))
    each = [
        np.einsum("ni,nij,nj->i", among(4, q), expm(3 * q)[:, :2, :2], alive(5, spared))
        for q in (Q, spared)
    ]
    np.testing.assert_allclose(found.point, np.array([2, 1]) / 3 @ each @ [0.7, 0.3], **CLOSE)


def test_staggered_entry_gives_a_smooth_curve(cohort):
    entries = np.linspace(60, 85, 300)
    fit, ages = (
        fixed(cohort.assign(age=cohort["age"] + entries[cohort["id"]] - 60)),
        np.arange(61, 90, 0.5),
    )
    found = fit.hazard(ages, **MAN).sel(transition="well->ill").point
    values, vectors = np.linalg.eig(Q[:, :2, :2])
    shares = np.real(vectors[:, 0] * np.linalg.inv(vectors)[:, :, 0])[..., None]
    rates = np.real(values)[..., None]
    spans = np.exp(rates * (ages - 60)) - np.exp(rates * np.maximum(ages - 85, 0))
    well = MASS[:, None] * (shares * spans / rates).sum(axis=1)
    np.testing.assert_allclose(found, Q[:, 0, 1] @ well / well.sum(axis=0), rtol=0.01)


def test_a_history_weighs_the_latent_values(known):
    states = ["well", "ill", "well", "ill", "well", "well"]
    history = pd.DataFrame({"id": [1] * 4 + [2] * 2, "age": [60, 61, 63, 64, 60, 65], "x": 1})
    history = history.assign(state=states)
    wanted = []
    for _, rows in history.groupby("id"):
        joint = MASS[:, None] * forward(rows, frail_logs(TRUTH, 1))
        joint = np.einsum("ni,nij->nj", joint, expm(Q * (66 - rows["age"].max())))[:, :2]
        wanted.append((joint * alive(5)).sum() / joint.sum())
    found = known.survival(66, 71, history=history, n_draws=0).point
    np.testing.assert_allclose(found, wanted, **CLOSE)


def test_stayers(cohort):
    latent = {"k": mb.Classes(["mover", "stayer"], "x", never={"stayer": "well->ill"})}
    params = PARAMS | {"k is stayer: Intercept": -0.7, "k is stayer: x": 0.4}
    fit = mb.MarkovModel(panel_of(cohort), HAZARDS, latent=latent).fit(fixed=params)
    q = generators(logs_of(params, 1, [0 * ONSET, np.where(ONSET, -np.inf, 0)]))
    wanted = np.einsum("ni,nij->ij", among(8, q, expit(np.array([0.3, -0.3]))), lifetimes(q))
    np.testing.assert_allclose(fit.life_expectancy(68, **MAN).point, wanted, rtol=1e-6)
    given = fit.life_expectancy(68, covariates={"x": 1, "k": "stayer"}, n_draws=0).point
    np.testing.assert_allclose(given, lifetimes(q)[1], rtol=1e-6, atol=1e-12)


def test_hazards_that_rise_with_age_and_delta_intervals():
    def survival(params):
        rates = np.exp(params[0] + params[2] * U) / params[1]
        to_start, to_end = (
            MASS @ np.exp(-rates * (np.exp(params[1] * age) - np.exp(params[1] * 60)))
            for age in (66, 71)
        )
        return to_end / to_start

    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 1500))
    lives = np.log1p(0.15 * rng.exponential(np.exp(3 - 1.5 * x - u))) / 0.15
    people = pd.DataFrame({"id": np.arange(1500), "x": x, "age": 60.0, "state": 1})
    ends = people.assign(age=60 + np.minimum(lives, 15), state=1 + (lives < 15))
    rows = pd.concat([people, ends]).sort_values(["id", "age"], ignore_index=True)
    panel = mb.Panel(rows, subject="id", time="age", state="state", exact=[2])
    fit = mb.MarkovModel(panel, {"1->2": "age + u + x"}, latent=FRAIL["latent"]).fit()
    at, steps = fit.params.to_numpy(), 1e-6 * np.eye(4)
    slopes = np.array([survival(at + step) - survival(at - step) for step in steps]) / 2e-6
    found = fit.survival(66, 71, covariates={"x": 0}, intervals="delta").to_frame().iloc[0]
    np.testing.assert_allclose(found["estimate"], survival(at), **CLOSE)
    np.testing.assert_allclose(found["se"], np.sqrt(slopes @ fit.cov @ slopes), rtol=3e-3)


def test_an_ordinal_population(cohort):
    model = mb.OrdinalModel(
        panel_of(cohort), ALL, step=1, common_slopes="x + u", latent=FRAIL["latent"]
    )
    fit = model.fit(
        fixed=dict(zip(model.parameter_names, [1.5, 3.2, -1.2, 2.5, 0.5, 0.9], strict=True))
    )
    below = expit(np.array([[1.5, 3.2], [-1.2, 2.5]]) - 0.5 - 0.9 * U[:, None, None])
    steps = np.diff(below, prepend=0)
    weights = MASS[:, None] * np.linalg.matrix_power(steps, 6)[:, 0]
    lives = np.linalg.matrix_power(steps, 4).sum(axis=2)
    wanted = (weights * lives).sum(axis=0) / weights.sum(axis=0)
    np.testing.assert_allclose(fit.survival(66, 70, **MAN).point, wanted, **CLOSE)


def test_time_spent_ill_says_something_of_frailty():
    frame = simulate(60, frailty, 3, entry=(60, 60), edges=[(0, 1), (0, 2), (1, 2)])
    hazards = {"well->ill": "x", "well->dead": "1", "ill->dead": "duration"}
    model = mb.SemiMarkovModel(panel_of(frame), hazards, **FRAIL)
    fit = model.fit(
        fixed={n: (TRUTH | {"ill->dead: duration": 0.1})[n] for n in model.parameter_names}
    )
    onset, dying, _, later = np.exp(frail_logs(TRUTH, 1)).T[..., None]

    def well(time):
        return MASS[:, None] * np.exp(-(onset + dying) * time)

    def ill(time):
        return np.exp(-later * np.expm1(0.1 * time) / 0.1)

    nodes, weights = roots_legendre(60)
    waits = 2 * (nodes + 1)
    fallen = (well(6 + waits) * onset * ill(4 - waits)).sum(axis=0) @ weights * 2
    from_well = (well(10).sum() + fallen) / well(6).sum()
    from_ill = (well(4) * onset * ill(6)).sum() / (well(4) * onset * ill(2)).sum()
    found = fit.survival(66, 70, duration=2, **MAN).point
    np.testing.assert_allclose(found, [from_well, from_ill], **CLOSE)


def test_the_survival_check_is_for_the_population(cohort, known):
    table = mb.checks.survival(known, [2, 8]).table
    share = cohort.groupby("id")["x"].first().mean()
    spared = generators(frail_logs(TRUTH, 0))
    wanted = [MASS @ (share * alive(t) + (1 - share) * alive(t, spared))[:, 0] for t in (2, 8)]
    np.testing.assert_allclose(table["model"], wanted, atol=1e-3)


def test_those_at_risk_and_those_in_a_state_are_one_population(known):
    well = {"start_states": {"well": 1}}
    reached = known.state_occupancy(60, 66, **well, **MAN)
    later = known.survival(66, 72, start_states=reached, **MAN).point
    np.testing.assert_allclose(later, MASS @ alive(12)[:, 0] / (MASS @ alive(6)[:, 0]), **CLOSE)
    weights = np.einsum("n,nj->nj", among(3)[:, 1], expm(4 * Q)[:, 1, :2])
    source, target = np.transpose(EDGES)
    wanted = (weights[:, source] * Q[:, source, target]).sum(axis=0) / weights.sum(axis=0)[source]
    found = known.hazard(67, at_risk_since=63, start_states={"ill": 1}, **MAN).point.squeeze()
    np.testing.assert_allclose(found, wanted, **CLOSE)


def test_first_moves_and_their_times(known):
    weights, leaving = among(8)[:, 0], -Q[:, 0, 0]
    chances = Q[:, 0, 1] / leaving
    for name, wanted in (
        ("reach_probability", weights @ chances),
        ("next_state_probabilities", weights @ chances),
        ("time_to_reach", weights @ (chances / leaving) / (weights @ chances)),
    ):
        found = getattr(known, name)(68, **MAN).point.values[0, 1]
        np.testing.assert_allclose(found, wanted, **CLOSE, err_msg=name)
    np.testing.assert_allclose(
        known.sojourn_time(68, **MAN).point[0], weights @ (1 / leaving), **CLOSE
    )


def test_a_history_with_errors_or_a_late_entry(cohort):
    rows = pd.DataFrame({"id": 1, "age": [62, 63, 66], "state": ["ill", "well", "well"], "x": 1})
    logs, reports = frail_logs(TRUTH, 1), np.array([[1, 0, 0], [0.2, 0.8, 0], [0, 0, 1]])
    hidden = {"misclassification": {"ill->well": 0.2}, "entry": {"well": 0.7, "ill": 0.3}}
    for keywords, joint in (
        (hidden, MASS[:, None] * forward(rows, logs, np.array([0.7, 0.3, 0]), reports)),
        ({"latent_at": 55}, among(7)[:, 1:] * forward(rows, logs)),
    ):
        found = fixed(cohort, **keywords).survival(66, 71, history=rows, n_draws=0).point
        np.testing.assert_allclose(found, (joint[:, :2] * alive(5)).sum() / joint.sum(), **CLOSE)

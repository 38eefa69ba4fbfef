"""Fully observed histories, by cumulative hazards and against the Aalen–Johansen estimate."""

from dataclasses import replace

import numpy as np
import pytest
from terms import shaped
from terms.shaped import panel_of

import msmbayes as mb
from msmbayes.models.markov.histories import HistoryLikelihood

FRAME = shaped.histories(lambda t, x: np.outer(1 + x, [0.2, 0.1, 0.3]), 200, seed=1)
FRAME["w"] = FRAME["id"] % 4
CONSTANT = {"1->2, 1->3, 2->3": "1"}


@pytest.mark.parametrize(
    "term",
    [
        "pspline(t) + x",
        "age * x + t",
        "pspline(age, t, k=4)",
        "piecewise(t, cuts=[2]) + weibull(t)",
    ],
)
def test_everything_is_as_the_kernel_has_it_on_a_fine_grid(term):
    study = mb.MarkovModel(panel_of(FRAME, weights="w"), CONSTANT | {"1->2, 2->3": term})._study
    ours, theirs = (
        study.spec.bind(study.data, 1),
        replace(study.spec, cumulative=False).bind(study.data, 4),
    )
    assert isinstance(ours, HistoryLikelihood)
    assert not isinstance(theirs, HistoryLikelihood)
    coordinates, counts = study.spec.parameters.coordinates({}), np.arange(200) % 3
    z = study.problem.start(coordinates, {}) + 0.2 * np.cos(np.arange(len(coordinates)))
    at = coordinates.coefficients(z)
    for a, b in (ours, theirs), (ours.reweighted(counts), theirs.reweighted(counts)):
        for x, y in zip(a.evaluate(at, True), b.evaluate(at, True), strict=True):
            np.testing.assert_allclose(x, y, rtol=1e-4, atol=1e-3)
        np.testing.assert_allclose(a.subject_values(at), b.subject_values(at), atol=1e-4)
        scores = [np.vstack(list(own.subject_scores(at))) for own in (a, b)]
        np.testing.assert_allclose(*scores, atol=1e-3)
    up, down = (ours.gradients(at + h * np.eye(len(at))) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(ours.curvature(at), (down - up) / 2e-6, rtol=1e-5, atol=1e-4)


def test_stays_that_share_a_curve_share_its_nodes():
    frame = shaped.histories(lambda t, x: np.outer(1 + x, [0.2, 0.1, 0.3]), 2000, seed=1)
    frame = frame.assign(t=np.ceil(frame["t"] * 12) + frame.groupby("id").cumcount()).drop(
        columns="age"
    )
    model = mb.MarkovModel(panel_of(frame), CONSTANT | {"1->2": "pspline(t) + x"})
    assert len(model._study.problem.likelihood._stays[0].hazards[0].weights) <= 3 * frame["t"].max()


def aalen_johansen(frame, weights, times):
    stays = [(a.id, a.t, b.t, a.state - 1, b.state - 1) for a, b in shaped.stays(frame)]
    who, low, high, source, target = map(np.array, zip(*stays, strict=True))
    shares, found = np.eye(3)[0], {}
    for moment in np.union1d(high, times):
        step = np.eye(3)
        for i in np.flatnonzero(high == moment):
            at_risk = weights[who[(low < moment) & (high >= moment) & (source == source[i])]].sum()
            step[source[i]] += (
                (np.eye(3)[target[i]] - np.eye(3)[source[i]]) * weights[who[i]] / at_risk
            )
        found[moment] = shares = shares @ step
    return np.array([found[t] for t in times])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_estimate_and_its_limits_are_those_of_the_definition(weighted):
    frame, times = (
        FRAME[FRAME["id"] < 40].assign(w=lambda f: 1.0 + weighted * f["w"]),
        [1.0, 2.5, 4.0],
    )
    frame = frame.assign(t=np.ceil(frame["t"] * 4) / 4 + frame.groupby("id").cumcount() / 4)
    panel = panel_of(frame.drop(columns="age"), **({"weights": "w"} if weighted else {}))
    fit, weights = mb.MarkovModel(panel, CONSTANT).fit(), frame.groupby("id")["w"].first().values
    table = mb.checks.aalen_johansen(fit, times).table.loc[1].unstack("state")
    wanted = aalen_johansen(frame, weights, times)
    np.testing.assert_allclose(table["aalen_johansen"], wanted, atol=1e-12)
    nudged = [aalen_johansen(frame, weights * (1 + 1e-7 * own), times) for own in np.eye(40)]
    variance = (((nudged - wanted) / 1e-7) ** 2).sum(axis=0)
    odds = np.log(table["upper"] / (1 - table["upper"]) * (1 - wanted) / wanted)
    np.testing.assert_allclose(
        odds * wanted * (1 - wanted) / 1.96, np.sqrt(variance), rtol=0.015 if weighted else 1e-4
    )
    model = fit.state_occupancy(0, times, start_states={1: 1}, n_draws=0).point
    np.testing.assert_allclose(table["model"], model, atol=1e-9)


def test_a_wrong_shape_leaves_the_band_and_the_right_one_does_not():
    frame = shaped.survival_frame(shaped.LAWS["lognormal"][0](0.3, -0.7), 800, seed=1)
    outside = {}
    for term in "1", "lognormal(t) + lognormal(t):x":
        check = mb.checks.aalen_johansen(mb.MarkovModel(panel_of(frame), {"1->2": term}).fit())
        table = check.table.query("0.02 < aalen_johansen < 0.98")
        outside[term[0]] = 1 - table["model"].between(table["lower"], table["upper"]).mean()
    assert outside["l"] < 0.05 < 0.7 < outside["1"]
    assert [axis.get_title() for axis in check.plot()] == ["in 1, from 1", "in 2, from 1"]


def test_visits_are_refused():
    fit = mb.MarkovModel(panel_of(shaped.at_visits(FRAME), [3]), CONSTANT).fit()
    with pytest.raises(mb.ModelError, match="checks.prevalence"):
        mb.checks.aalen_johansen(fit)

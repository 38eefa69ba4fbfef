"""A fit does not depend on row order, labels, the unit and origin of time, or covariates' scale."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import STATES, TRUTH, study

import msmbayes as mb

LABELS = [
    (0, 1, 2),
    (30, 2.5, 7),
    ("z", "Y", "x"),
    ("健康", "больной", "نهاية"),
    ("a, b", "c->d", "e"),
]


def markov(panel, well, ill, dead, unit):
    hazards = {((well, ill),): "age + score", ((well, dead), (ill, well), (ill, dead)): "1"}
    return mb.MarkovModel(panel, hazards, shared={((well, dead), (ill, dead)): "age"})


def semi_markov(panel, well, ill, dead, unit):
    hazards = {((well, ill),): "age + score", ((well, dead),): "age", ((ill, dead),): "duration"}
    youngest = panel.to_frame()["age"].min()
    return mb.SemiMarkovModel(panel, hazards, healthy_at=youngest - 10 * unit)


def ordinal(panel, well, ill, dead, unit):
    moves = ((well, ill), (well, dead), (ill, well), (ill, dead))
    return mb.OrdinalModel(panel, moves, step=0.5 * unit, slopes="score", common_slopes="age")


@cache
def data(build):
    truth = TRUTH | {"ill->well: Intercept": -50} if build is semi_markov else TRUTH
    return study(200, truth, seed=4)


def results(build, order=None, labels=STATES, unit=1, origin=0, scale=1, shift=0):
    """Fit transformed data; return what is to stay the same, on the original scales."""
    frame = data(build)
    frame = frame.assign(
        age=(frame["age"] + origin) * unit,
        score=(frame["score"] + shift) * scale,
        state=frame["state"].map(dict(zip(STATES, labels, strict=True))),
    )
    if order is not None:
        rng = np.random.default_rng(order)
        frame = frame.assign(id=rng.permutation(1000)[frame["id"]]).sample(frac=1, random_state=rng)
    # Only the ordinal model gives the order of the states a meaning.
    states = labels if build is ordinal else None
    panel = mb.Panel(
        frame, subject="id", time="age", state="state", exact=labels[2:], states=states
    )
    fit = build(panel, *labels, unit).fit()
    slopes = {}
    for term, factor in ("age", unit), ("duration", unit), ("score", scale):
        names = [name for name in fit.params.index if name.endswith(f": {term}")]
        slopes[term] = sorted(
            zip(fit.params[names] * factor, fit.se[names] * abs(factor), strict=True)
        )
    start, end = (70 + origin) * unit, (80 + origin) * unit
    person = {"covariates": {"score": (0.5 + shift) * scale}, "n_draws": 0}
    person |= {"duration": 2 * unit} if build is semi_markov else {}
    chances = fit.transition_probabilities(start, end, **person).point
    # A dated death has a density, which is per unit of time; in a chain it has a probability.
    densities = (build is not ordinal) * (data(build)["state"] == "dead").sum()
    return (
        fit.loglik + densities * np.log(unit),
        np.array([pair for pairs in slopes.values() for pair in pairs]),
        [float(chances.sel(from_state=a, to_state=b)) for a in labels[:2] for b in labels],
    )


plain_results = cache(results)


@pytest.mark.parametrize("build", [markov, semi_markov, ordinal])
@pytest.mark.parametrize(
    "changes",
    [
        {"order": st.integers(0, 100)},
        {"labels": st.sampled_from(LABELS)},
        {"unit": st.sampled_from([12, 365.25, 0.01]), "origin": st.sampled_from([1950, 0, -70])},
        {"scale": st.sampled_from([1e6, 1e-6, -3]), "shift": st.sampled_from([2000, 0, -5])},
    ],
    ids=["rows", "labels", "time", "covariate"],
)
@settings(max_examples=5)
@given(st.data())
def test_the_fit_is_the_same(build, changes, draws):
    loglik, slopes, chances = results(build, **draws.draw(st.fixed_dictionaries(changes)))
    expected = plain_results(build)
    assert loglik == pytest.approx(expected[0], abs=1e-5)
    np.testing.assert_allclose(
        slopes / expected[1][:, 1:], expected[1] / expected[1][:, 1:], atol=1e-3
    )
    np.testing.assert_allclose(chances, expected[2], atol=1e-4)

"""Intervals that allow for not knowing λ, against refits at many values of it."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import halfnorm
from terms import shaped

import msmbayes as mb

TIMES = np.array([0.3, 1.5, 3, 5])


@pytest.mark.parametrize("bend", [0.0, 0.5])
def test_the_covariance_is_the_expected_squared_error_over_refits(bend):
    def rates(t, x):
        return np.column_stack([0.2 * np.exp(0.1 * t + bend * np.sin(t)), 0 * t + 0.1, 0 * t + 0.2])

    frame = shaped.histories(rates, 3000, seed=3, end=6)
    model = mb.MarkovModel(shaped.panel_of(frame), {"1->2": "pspline(t)", "1->3, 2->3": "1"})

    def curve(fit):
        found = fit.hazard(TIMES).sel(transition="1->2")
        return np.log(found.point.values), np.log(found.draws.values).var(axis=0, ddof=1)

    fit = model.fit(smoothing="reml")
    (point, variance), given = curve(fit), curve(model.fit(smoothing="reml", covariance="observed"))
    prior, logs, errors = fit._fitted.result.coordinates.splines[0].typical_scale, [], []
    for scale in prior * np.geomspace(0.003, 4, 25):
        other = model.fit(smoothing=scale**-2)
        evidence = other.penalised_loglik + np.linalg.slogdet(other.cov)[1] / 2 - 8 * np.log(scale)
        logs.append(evidence + halfnorm.logpdf(scale, scale=prior) + np.log(scale))
        errors.append((curve(other)[0] - point) ** 2 + curve(other)[1])
    np.testing.assert_allclose(variance, np.maximum(softmax(logs) @ errors, given[1]), rtol=0.08)
    assert (variance / given[1]).max() > (1.03 if bend else 1.3)


def test_a_given_smoothing_is_taken_as_known():
    frame = shaped.histories(lambda t, x: np.tile([0.2, 0.1, 0.2], (len(t), 1)), 300, seed=3)
    model = mb.MarkovModel(shaped.panel_of(frame), {"1->2": "pspline(t)", "1->3, 2->3": "1"})
    default, observed = (model.fit(smoothing=10, covariance=c) for c in ("auto", "observed"))
    np.testing.assert_array_equal(default.cov, observed.cov)

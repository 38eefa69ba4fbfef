"""Short ways to a model of the study in `markers`."""

import numpy as np
from outcomes.markers import COLUMNS, ENTRY, HAZARDS, LIVING

import msmbayes as mb
from msmbayes.inference.protocol import tuned
from msmbayes.models.base import study_of

NORMAL = {"y": mb.Outcome("normal", shared="x")}


def panel_of(frame, **keywords):
    return mb.Panel(frame, **COLUMNS | {"censored": {None: LIVING}} | keywords)


def model_of(frame, outcome=NORMAL["y"], hazards=HAZARDS, kind=mb.MarkovModel, **keywords):
    panel = frame if isinstance(frame, mb.Panel) else panel_of(frame)
    return kind(panel, hazards, **{"entry": ENTRY, "outcomes": {"y": outcome}} | keywords)


def require_gradient(model, params=None, rtol=1e-5):
    """Compare the gradient with finite differences, near these values or the default start."""
    problem = study_of(model).problem
    coordinates = problem.parameters.coordinates({})
    given = {model.parameter_names.index(name): v for name, v in (params or {}).items()}
    at = coordinates.coefficients(problem.start(coordinates, given))
    likelihood = tuned(problem.likelihood, at)
    at = at + 0.02 * np.random.default_rng(0).normal(size=len(at))
    slopes = [
        (likelihood.evaluate(at + step).value - likelihood.evaluate(at - step).value) / 2e-5
        for step in 1e-5 * np.eye(len(at))
    ]
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(likelihood.evaluate(at).gradient, slopes, rtol=rtol, atol=rtol)

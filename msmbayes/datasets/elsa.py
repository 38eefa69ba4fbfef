"""Simulated data in the image of the ELSA sample of Machado and van den Hout."""

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Seed
from msmbayes.data.panel import Panel
from msmbayes.models.markov.model import MarkovModel

# For a man of 60 with ten or more years of education: the rate that reproduces the paper's matrix
# (15), then the effects of a year of age, of being a man and of education from its table 3.
_TRUTH = {
    "1->2": (0.7453, 0.030, 0.552, -0.281),
    "2->3": (0.3405, 0.045, 0.178, -0.836),  # the paper prints no trend here, so this is ours
    "3->4": (0.1064, 0.020, 0.141, -0.445),  # and so is this, with the bend below
    "2->1": (0.2610, -0.031, 0.0, 0.0),
    "3->2": (0.5258, -0.031, 0.0, 0.0),
    "4->3": (0.6609, -0.031, 0.0, 0.0),
    "1->5": (0.0074, 0.042, 0.477, 0.0),
    "2->5": (0.0099, 0.042, 0.477, 0.0),
    "3->5": (0.0176, 0.042, 0.477, 0.0),
    "4->5": (0.0295, 0.042, 0.477, 0.0),
}
# The log hazard of 3->4 rises by this much more, in an S-shape around the age of 75.
_BEND, _BEND_HEIGHT = "np.tanh((age - 75) / 5)", 0.5
_WAVES = 5


def elsa_like(n_subjects: int = 1000, *, random_seed: Seed = 0) -> Panel:
    """Simulate a study of word recall like the English Longitudinal Study of Ageing.

    No real person is in it. States 1 to 4 are 7–10, 5–6, 2–4 and 0–1 words remembered, and 5 is
    death, whose time is known. People enter between 50 and 90 and are seen about every two years,
    up to five times. The hazards follow the estimates of Machado and van den Hout, except for the
    age trends of 2->3 and 3->4, which they do not print: here 2->3 rises by 4.5% a year, and 3->4
    by 2% a year with a further S-shaped rise around 75.

    Parameters
    ----------
    n_subjects : int
    random_seed : int or numpy.random.Generator, optional
        The default always gives the same data.

    Returns
    -------
    Panel
        With the columns ``id``, ``age``, ``state``, ``sex`` (1 for men) and ``education`` (1 for
        ten years or more).
    """
    require_count("n_subjects", n_subjects, 50)
    rng = np.random.default_rng(random_seed)
    entry = 50 + 40 * rng.beta(1.1, 1.7, n_subjects)
    sex, education = rng.random(n_subjects) < 0.456, rng.random(n_subjects) < 0.442
    decline = 0.06 * (entry - 65) - 0.8 * education + 0.3 * sex + rng.logistic(size=n_subjects)
    gaps = rng.gamma(12, 2.15 / 12, (n_subjects, _WAVES)) * (np.arange(_WAVES) > 0)
    waves = np.minimum(1 + rng.geometric(0.12, n_subjects), _WAVES)
    subject, wave = np.nonzero(np.arange(_WAVES) < waves[:, None])
    plan = pd.DataFrame(
        {
            "id": subject + 1,
            "age": (entry[:, None] + gaps.cumsum(axis=1))[subject, wave],
            "state": 1 + np.searchsorted([-2.2, -0.4, 2.1], decline)[subject],
            "sex": sex[subject].astype(int),
            "education": education[subject].astype(int),
        }
    )
    panel = Panel(plan, subject="id", time="age", state="state", exact=[5], states=[1, 2, 3, 4, 5])
    params = {f"3->4: {_BEND}": _BEND_HEIGHT}
    for name, (rate, age, man, educated) in _TRUTH.items():
        bend = _BEND_HEIGHT * np.tanh((60 - 75) / 5) * (name == "3->4")
        params[f"{name}: Intercept"] = np.log(rate) - 60 * age - man - educated - bend
        params |= {f"{name}: age": age, f"{name}: sex": man, f"{name}: education": educated}
    model = MarkovModel(panel, {", ".join(_TRUTH): "age + sex + education", "3->4": _BEND})
    return model.simulate(params, random_seed=rng)

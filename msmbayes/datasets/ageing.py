"""A simulated study of ageing, with three states in words."""

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Seed
from msmbayes.data.panel import Panel
from msmbayes.datasets.stroke import _waits


def ageing_like(n_subjects: int = 1000, *, random_seed: Seed = 0) -> Panel:
    """Simulate a study of a lasting illness in older people. No real person is in it.

    The states are "well", "ill" and "dead", and the time of death is known. People enter between
    60 and 85, a fifth of them ill, and are seen every two years until year 10. The log hazards are
    −8 + 0.07 age + 0.6 smoker (well->ill), −10 + 0.09 age (well->dead) and −7.5 + 0.07 age
    (ill->dead).

    Parameters
    ----------
    n_subjects : int
    random_seed : int or numpy.random.Generator, optional
        The default always gives the same data.

    Returns
    -------
    Panel
        With the columns ``id``, ``age``, ``state`` and ``smoker`` (1 or 0).
    """
    require_count("n_subjects", n_subjects, 50)
    rng = np.random.default_rng(random_seed)
    entry, smoker = rng.integers(60, 86, n_subjects), rng.binomial(1, 0.3, n_subjects)
    well = rng.random(n_subjects) > 0.2
    onset = entry + well * _waits(rng, -8 + 0.07 * entry + 0.6 * smoker, 0.07)
    death = entry + _waits(rng, -10 + 0.09 * entry, 0.09)
    death = np.where(onset < death, onset + _waits(rng, -7.5 + 0.07 * onset, 0.07), death)
    ages = entry[:, None] + np.arange(0, 11, 2)
    states = np.select([ages >= death[:, None], ages >= onset[:, None]], ["dead", "ill"], "well")
    subject, visit = np.nonzero(np.cumsum(states == "dead", axis=1) <= 1)
    frame = pd.DataFrame(
        {
            "id": subject + 1,
            "age": np.minimum(ages[subject, visit], death[subject]),
            "state": states[subject, visit],
            "smoker": smoker[subject],
        }
    )
    order = ["well", "ill", "dead"]
    return Panel(frame, subject="id", time="age", state="state", exact=["dead"], states=order)

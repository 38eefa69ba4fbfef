"""Simulated data from the two scenarios of Kapetanakis et al."""

import numpy as np
import pandas as pd

from msmbayes._messages import require_choice, require_count
from msmbayes._types import Array, Seed
from msmbayes.data.panel import Panel

# The age at which everyone is well, and the mean and SD of age at entry.
_SCENARIOS = {"I": (60.0, 65.0, 2.0), "II": (40.0, 75.0, 6.5)}
_YOUNGEST, _FOLLOW_UP, _GAP = 64.0, 12.0, 2.0


def _waits(rng: np.random.Generator, log_rates: Array, slope: float) -> Array:
    """Draw Gompertz waiting times by inversion; infinite if the hazard fades first."""
    inside = 1 + slope * rng.exponential(size=len(log_rates)) / np.exp(log_rates)
    return np.where(inside > 0, np.log(np.maximum(inside, 1e-300)) / slope, np.inf)


def stroke_like(n_subjects: int = 1500, *, scenario: str = "II", random_seed: Seed = 0) -> Panel:
    """Simulate a study of stroke in older people. No real person is in it.

    State 1 is well, 2 is after a stroke and 3 is death, whose time is known. People are seen every
    two years until year 12, when survivors get the code 99. The log hazards are −8.78 + 0.065 age
    (1->2), −10.31 + 0.093 age (1->3) and −5.92 + 0.052 age − 0.11 duration (2->3).

    Parameters
    ----------
    n_subjects : int
    scenario : {"I", "II"}
        Everyone is well at 60 and enters at about 65; or is well at 40 and enters at about 75.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Panel
        With the columns ``id``, ``age`` and ``state``.
    """
    require_count("n_subjects", n_subjects, 50)
    require_choice("scenario", scenario, _SCENARIOS)
    rng, (healthy_at, mean, sd) = np.random.default_rng(random_seed), _SCENARIOS[scenario]
    entry = rng.normal(mean, sd, 4 * n_subjects + 200)
    entry, start = entry[entry >= _YOUNGEST], np.full((entry >= _YOUNGEST).sum(), healthy_at)
    onset = start + _waits(rng, -8.78 + 0.065 * start, 0.065)
    death = start + _waits(rng, -10.31 + 0.093 * start, 0.093)
    death = np.where(onset < death, onset + _waits(rng, -5.92 + 0.052 * onset, 0.052 - 0.11), death)
    entry, onset, death = (a[death > entry][:n_subjects, None] for a in (entry, onset, death))
    ages = entry + np.arange(0, _FOLLOW_UP + 1, _GAP)
    states = np.where(ages >= onset, 2, 1)
    states[:, -1] = 99
    states = np.where(ages >= death, 3, states)
    subject, visit = np.nonzero(np.cumsum(states == 3, axis=1) <= 1)
    frame = pd.DataFrame(
        {
            "id": subject + 1,
            "age": np.minimum(ages, death)[subject, visit],
            "state": states[subject, visit],
        }
    )
    return Panel(frame, subject="id", time="age", state="state", exact=[3], censored={99: [1, 2]})

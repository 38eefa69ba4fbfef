"""Simulated illness–death studies: one of ageing, and the two scenarios of Kapetanakis et al."""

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


def _until_death(ages: Array, states: Array, death: Array, dead: int | str) -> pd.DataFrame:
    """List each subject's visits. The first that finds them dead is put at their death."""
    subject, visit = np.nonzero(np.cumsum(states == dead, axis=1) <= 1)
    age = np.minimum(ages, death)[subject, visit]
    return pd.DataFrame({"id": subject + 1, "age": age, "state": states[subject, visit]})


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
    frame = _until_death(ages, states, death[:, None], "dead")
    frame["smoker"] = smoker[frame["id"] - 1]
    order = ["well", "ill", "dead"]
    return Panel(frame, subject="id", time="age", state="state", exact=["dead"], states=order)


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
    frame = _until_death(ages, states, death, 3)
    return Panel(frame, subject="id", time="age", state="state", exact=[3], censored={99: [1, 2]})

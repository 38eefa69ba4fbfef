"""A simulated register, in start–stop rows."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Seed

_FOLLOW_UP = 15.0
_EDUCATION = ["primary", "secondary", "university"]


def register_like(n_subjects: int = 2000, *, random_seed: Seed = 0) -> pd.DataFrame:
    """Simulate a register that dates every illness and death. No real person is in it.

    People enter well, between 55 and 80, and are followed for up to 15 years. Smokers give up at a
    rate of 0.05 a year. Ages are rounded to months, so a few fall ill and die at one time.

    At 70, the hazards of a woman with primary education who does not smoke are 0.03 (well->ill),
    0.01 (well->dead) and 0.1 (ill->dead). Their logs rise by 0.07, 0.09 and 0.05 a year. Smoking
    multiplies them by 1.8, 1.6 and 1.3, and being a man by 1.2, 1.5 and 1.3. Secondary and
    university education multiply the first by 0.8 and 0.6.

    Parameters
    ----------
    n_subjects : int
    random_seed : int or numpy.random.Generator, optional
        The default always gives the same data.

    Returns
    -------
    pandas.DataFrame
        A row for each spell, for `Panel.from_intervals`: ``id``, ``start``, ``stop``, ``event``
        (``"ill"``, ``"dead"`` or ``"none"``), ``sex``, ``education`` and ``smoker``.
    """
    require_count("n_subjects", n_subjects, 50)
    rng, who = np.random.default_rng(random_seed), np.arange(n_subjects)
    age, level = rng.uniform(55, 80, n_subjects), rng.choice(3, n_subjects, p=[0.4, 0.4, 0.2])
    man, smoker = rng.random(n_subjects) < 0.45, rng.random(n_subjects) < 0.35 - 0.08 * level
    end, ill, spells = age + _FOLLOW_UP, np.zeros(n_subjects, dtype=bool), []
    slopes = np.array([[0.07], [0.09], [0.05]])
    while len(who):
        rates = np.array([[0.03], [0.01], [0.1]]) * np.exp(slopes * (age - 70))
        rates *= np.array([[1.8], [1.6], [1.3]]) ** smoker * np.array([[1.2], [1.5], [1.3]]) ** man
        rates[0] *= np.array([1, 0.8, 0.6])[level]
        waits = np.log1p(slopes * rng.exponential(size=rates.shape) / rates) / slopes
        waits = np.vstack([waits, rng.exponential(20, len(who)), end - age])
        waits[:4][~np.array([~ill, ~ill, ill, smoker])] = np.inf
        cause, stop = waits.argmin(axis=0), age + waits.min(axis=0)
        columns = {
            "id": who + 1,
            "start": np.round(12 * age) / 12,
            "stop": np.round(12 * stop) / 12,
            "event": np.array(["ill", "dead", "dead", "none", "none"])[cause],
            "sex": np.where(man, "man", "woman"),
            "education": np.array(_EDUCATION)[level],
            "smoker": smoker.astype(int),
        }
        spells.append(pd.DataFrame(columns))
        smoker, ill = smoker & (cause != 3), ill | (cause == 0)
        later: list[Any] = [who, stop, level, man, smoker, end, ill]
        who, age, level, man, smoker, end, ill = (own[np.isin(cause, [0, 3])] for own in later)
    return pd.concat(spells).sort_values("id", kind="stable", ignore_index=True)

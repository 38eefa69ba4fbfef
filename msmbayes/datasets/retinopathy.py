"""Simulated data in the image of the retinopathy study of Marshall and Guo."""

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Seed
from msmbayes.data.panel import Panel
from msmbayes.models.ordinal.model import OrdinalModel

# The paper's table 2, with the zero that its diastolic coefficient lost put back.
_TRUTH = {
    "1: threshold 1": 7.643,
    "2: threshold 1": 1.172,
    "2: threshold 2": 9.760,
    "3: threshold 2": 3.775,
    "3: threshold 3": 13.24,
    "1: duration": 0.0667,
    "2: duration": 0.1286,
    "3: duration": 0.2193,
    "all: hba1c": 0.2364,
    "all: diastolic": 0.01856,
}
_VISITS = 6


def retinopathy_like(n_subjects: int = 277, *, random_seed: Seed = 0) -> Panel:
    """Simulate a study of diabetic retinopathy in young people. No real person is in it.

    States 1 to 4 are grades I, II–III, IV–V and VI. The last is absorbing, and is found at a visit.
    People are seen two to six times, a year or more apart, for about three years in all. Moves
    follow table 2 of Marshall and Guo: a slope of ``duration`` for each state, and common slopes of
    ``hba1c`` and ``diastolic``. The paper gives neither its step nor the covariates' distributions,
    so these are chosen here; the step is a month.

    Parameters
    ----------
    n_subjects : int
    random_seed : int or numpy.random.Generator, optional
        The default always gives the same data.

    Returns
    -------
    Panel
        With the columns ``id``, ``years`` (since entry) and ``state``; the clocks ``duration`` (of
        diabetes) and ``age``; ``hba1c`` (%) and ``diastolic`` (mmHg); and ``systolic``,
        ``cholesterol``, ``sex`` and ``smoker``, which like ``age`` have no effect of their own.
    """
    require_count("n_subjects", n_subjects, 50)
    rng = np.random.default_rng(random_seed)
    duration, hba1c = 5 + rng.gamma(2, 2.6, n_subjects), rng.normal(11.8, 1.7, n_subjects)
    diastolic = rng.normal(70, 8, n_subjects)
    damage = 0.35 * (duration - 10) + 0.3 * (hba1c - 11.8) + rng.logistic(size=n_subjects)
    people = pd.DataFrame(
        {
            "id": 1 + np.arange(n_subjects),
            "years": 0.0,
            "state": 1 + np.searchsorted([-0.4, 3.2], damage),
            "duration": duration.round(2),
            "age": (duration + rng.uniform(2, 14, n_subjects)).round(2),
            "hba1c": hba1c.round(1),
            "diastolic": diastolic.round(),
            "systolic": (115 + 0.8 * (diastolic - 70) + rng.normal(0, 9, n_subjects)).round(),
            "cholesterol": rng.normal(175, 30, n_subjects).round(),
            "sex": rng.integers(0, 2, n_subjects),
            "smoker": (rng.random(n_subjects) < 0.2).astype(int),
        }
    )
    months = (12 + rng.poisson(3, (n_subjects, _VISITS))) * (np.arange(_VISITS) > 0)
    visits = 2 + rng.binomial(_VISITS - 2, 0.33, n_subjects)
    subject, visit = np.nonzero(np.arange(_VISITS) < visits[:, None])
    plan = people.take(subject).reset_index(drop=True)
    for clock in "years", "duration", "age":
        plan[clock] += months.cumsum(axis=1)[subject, visit] / 12
    panel = Panel(
        plan,
        subject="id",
        time="years",
        state="state",
        exact=[],
        states=[1, 2, 3, 4],
        clocks=["duration", "age"],
    )
    model = OrdinalModel(
        panel,
        "1->2, 2->1, 2->3, 3->2, 3->4",
        step=1 / 12,
        slopes="duration",
        common_slopes="hba1c + diastolic",
    )
    return model.simulate(_TRUTH, random_seed=rng)

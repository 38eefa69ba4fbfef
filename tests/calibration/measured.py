"""A known truth in which no living state is seen, but only a measurement of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from outcomes.fitting import model_of
from outcomes.markers import LIVING, MEANS, TRUTH, generator, simulate
from scipy.linalg import expm

import msmbayes as mb
from msmbayes.checks.study import attempt, parameter_table
from msmbayes.checks.tally import flatten


@dataclass(frozen=True)
class Marker:
    """Each fit finds its own starting values, and estimates the distribution at entry too."""

    stream: int
    subjects: int = 500

    def truth(self):
        alive = expm(3 * generator())[:2, :2]
        means = zip(LIVING, alive @ MEANS / alive.sum(axis=1), strict=True)
        totals = np.linalg.solve(generator()[:2, :2], alive - np.eye(2)).sum(axis=1)
        years = zip(LIVING, totals, strict=True)
        found = TRUTH | {f"mean at 3 years [{state}]": value for state, value in means}
        return pd.Series(found | {f"years alive of 3 [{state}]": value for state, value in years})

    def __call__(self, number):
        frame = simulate(self.subjects, [self.stream, number])
        outcome = mb.Outcome("normal", shared="x")
        return attempt(lambda: model_of(frame, outcome, entry="1").fit(), self._report)

    def _report(self, fit):
        found = {
            "mean at 3 years": fit.mean_outcome(0, 3, covariates={"x": 0}, intervals="delta"),
            "years alive of 3": fit.life_expectancy(0, until=3, intervals="delta").total(),
        }
        return pd.concat([parameter_table(fit, 0.95).loc[list(TRUTH)], flatten(found, 0.95)])


MEASURED = {"outcomes": Marker(12)}

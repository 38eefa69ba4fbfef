"""Known truths with recovery, in which hazards may depend on the time since an illness began."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.integrate import quad
from studies import EDGES, NAMES, STATES, panel_of

import msmbayes as mb
from msmbayes.checks.study import attempt, parameter_table
from msmbayes.checks.tally import flatten

SOURCES, TARGETS = np.transpose(EDGES)
PLAIN = {", ".join(NAMES): "1", "well->ill": "x"}
RATIO = 0.5  # the log hazard ratio of x for onset


@dataclass(frozen=True)
class Stays:
    """Each hazard, in the order of NAMES, is a rate times exp(slope × duration)."""

    stream: int
    rates: tuple = (0.2, 0.03, 0.6, 0.1)
    slopes: tuple = (0.0, 0.0, -0.4, 0.15)
    subjects: int = 1000
    visits: int = 9
    markov: bool = False  # whether the fit ignores duration

    def frame(self, number):
        """Follow people from the start of a stay, 30% of them ill, at visits about a year apart."""
        rng, count = np.random.default_rng([self.stream, number]), self.subjects
        gaps = rng.uniform(0.5, 1.5, (count, self.visits)) * (np.arange(self.visits) > 0)
        times, x = gaps.cumsum(axis=1), rng.integers(0, 2, count)
        state, now = (rng.random(count) < 0.3).astype(int), np.zeros(count)
        seen, slopes = np.repeat(state[:, None], self.visits, axis=1), np.array(self.slopes)
        rates = self.rates * np.exp(np.outer(x, [RATIO, 0, 0, 0]))
        while len(who := np.flatnonzero((state < 2) & (now < times[:, -1]))):
            flat = rng.exponential(size=(len(who), 4)) / rates[who]
            with np.errstate(all="ignore"):  # a falling hazard may never fire
                waits = np.where(slopes == 0, flat, np.log1p(slopes * flat) / slopes)
            waits[np.isnan(waits) | (state[who, None] != SOURCES)] = np.inf
            now[who], state[who] = now[who] + waits.min(axis=1), TARGETS[waits.argmin(axis=1)]
            seen[who] = np.where(times[who] >= now[who, None], state[who, None], seen[who])
        who, visit = np.nonzero(np.cumsum(seen == 2, axis=1) <= 1)
        ages = np.where(seen == 2, now[:, None], times)[who, visit]
        states = np.array(STATES)[seen[who, visit]]
        return pd.DataFrame({"id": who, "age": ages, "state": states, "x": x[who]})

    def years(self):
        """Return (first state, state): the mean stays, times their number in the chain of moves."""
        rates, slopes = np.array(self.rates), np.array(self.slopes)

        def staying(d, state):
            spent = np.divide(np.expm1(slopes * d), slopes, out=np.full(4, d), where=slopes != 0)
            return np.exp(-(rates * spent)[state == SOURCES].sum())

        def moving(d, move):
            return staying(d, SOURCES[move]) * rates[move] * np.exp(slopes[move] * d)

        chain = np.zeros((3, 3))
        chain[SOURCES, TARGETS] = [quad(moving, 0, 200, (move,))[0] for move in range(4)]
        stays = [quad(staying, 0, 200, (state,))[0] for state in range(2)]
        return np.linalg.inv(np.eye(2) - chain[:2, :2]) * stays

    def _terms(self):
        slopes = zip(NAMES, self.slopes, strict=True)
        found = {f"{name}: duration": slope for name, slope in slopes if slope and not self.markov}
        return found | {"well->ill: x": RATIO}

    def truth(self):
        found, years = self._terms(), self.years()
        found |= {f"years [{STATES[i]}, {STATES[j]}]": v for (i, j), v in np.ndenumerate(years)}
        found |= {f"total years [{STATES[i]}]": v for i, v in enumerate(years.sum(axis=1))}
        return pd.Series(found)

    def fit(self, number):
        panel = panel_of(self.frame(number))
        if self.markov:
            return mb.MarkovModel(panel, PLAIN).fit()
        hazards = PLAIN | {"ill->well, ill->dead": "duration"}
        return mb.SemiMarkovModel(panel, hazards, duration_at_entry=0).fit()

    def __call__(self, number):
        return attempt(lambda: self.fit(number), self._report)

    def _report(self, fit):
        given = {} if self.markov else {"duration": 0}
        years = fit.life_expectancy(0, covariates={"x": 0}, intervals="delta", **given)
        found = flatten({"years": years, "total years": years.total()}, 0.95)
        return pd.concat([parameter_table(fit, 0.95).loc[list(self._terms())], found])


@dataclass(frozen=True)
class Memoryless:
    """The score test of the Markov assumption, on data in which that holds."""

    design: Stays

    def __call__(self, number):
        def test(fit):
            check = mb.checks.markov_assumption(fit)
            table = check.table[["p_value"]].copy()
            table.loc["joint"] = np.nan if check.p_value is None else check.p_value
            return table

        return attempt(lambda: self.design.fit(number), test)


_MARKOV = Stays(10, slopes=(0.0,) * 4, subjects=500, visits=6, markov=True)
DURATIONS = {"duration": Stays(9), "duration-ignored": Stays(9, markov=True)}
MEMORYLESS = {
    "no-duration": Memoryless(_MARKOV),
    "no-duration-rare": Memoryless(replace(_MARKOV, stream=11, rates=(0.2, 0.008, 0.6, 0.1))),
}

"""Known truths in which people, or their groups, differ in ways that nobody measured."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from designs import PERSON, START, VISITS, record
from scipy.linalg import expm
from scipy.special import logit
from scipy.stats import norm
from studies import EDGES, GOMPERTZ, TRUTH, gompertz, panel_of

import msmbayes as mb
from msmbayes.checks.study import attempt, parameter_table
from msmbayes.checks.tally import flatten

ENTRY, LATER = (60.0, 80.0), 80.0  # everyone enters well, between these ages
FAST = 0.4  # the share of the second class
RATIO = "well->ill: x"


def marginal_years(rates, values, masses, step=0.1):
    """Return the years well and ill of the well: of entrants at START, and survivors at LATER."""
    ages = np.arange(ENTRY[0], 200, step)
    hazards = rates(ages[:, None] + step / 2, PERSON["x"], values)
    blocks = np.zeros((*hazards.shape[:2], 4, 4))  # the living states, and the time spent in each
    for (source, target), hazard in zip(EDGES, np.moveaxis(hazards, 2, 0), strict=True):
        blocks[..., source, source] -= hazard
        blocks[..., source, target] += hazard * (target < 2)
    blocks[..., :2, 2:] = np.eye(2)
    moves, spent = np.split(expm(step * blocks)[..., :2, :], 2, axis=-1)
    years = np.zeros((len(ages) + 1, len(values), 2, 2))
    for i in reversed(range(len(ages))):
        years[i] = spent[i] + moves[i] @ years[i + 1]
    start, last, later = (round((age - ENTRY[0]) / step) for age in (START, ENTRY[1], LATER))
    present = np.zeros((len(values), 1, 2))
    for i in range(later + 1):  # the trapezoid rule over the age at entry
        present = present @ moves[i - 1]
        present[..., 0] += (i <= last) / (1 + (i in (0, last)))
    left = masses * present[:, 0, 0]
    return masses @ years[start, :, 0], left @ years[later, :, 0] / left.sum()


@dataclass(frozen=True)
class Unseen:
    """The Gompertz truth, with each log hazard moved by its loading times an unseen value."""

    stream: int
    loadings: tuple
    coefficients: dict  # the truth of the terms that are added
    shared: dict
    latent: dict = field(default_factory=dict)
    subjects: int = 1000
    groups: int = 0  # whose members share a value; otherwise each subject has their own
    classes: bool = False  # whether the value is 0 or 1, and not standard normal
    sampled: bool = False  # whether only a third of those never seen ill are kept, with weights
    intervals: str = "simulation"

    def rates(self, age, x, value):
        return gompertz(TRUTH)(age, x) * np.exp(np.multiply.outer(value, self.loadings))

    def truth(self):
        values = np.array([0.0, 1.0]) if self.classes else np.linspace(-6, 6, 41)
        masses = np.array([1 - FAST, FAST]) if self.classes else norm.pdf(values)
        found = self.coefficients | {RATIO: TRUTH[RATIO]}
        each = marginal_years(self.rates, values, masses / masses.sum())
        for age, years in zip((START, LATER), each, strict=True):
            found |= {f"years well at {age:g}": years[0], f"total years at {age:g}": years.sum()}
        return pd.Series(found)

    def panel(self, number):
        rng, count = np.random.default_rng([self.stream, number]), self.subjects
        gaps = rng.uniform(1, 3, (count, VISITS)) * (np.arange(VISITS) > 0)
        ages = rng.uniform(*ENTRY, (count, 1)) + gaps.cumsum(axis=1)
        x, group = rng.integers(0, 2, count), np.arange(count) % (self.groups or count)
        value = (1.0 * (rng.random(count) < FAST) if self.classes else rng.normal(size=count))[
            group
        ]
        people = np.arange(count)  # the simulator hands these back in place of x
        frame = record(lambda age, i: self.rates(age, x[i], value[i]), ages, 0 * x, people, rng)
        frame = frame.assign(x=x[frame["id"]], group=group[frame["id"]])
        if not self.sampled:
            return panel_of(frame)
        frame["w"] = np.where(frame["id"].isin(frame.query("state == 'ill'")["id"]), 1.0, 3.0)
        return panel_of(frame[rng.random(count)[frame["id"]] < 1 / frame["w"]], weights="w")

    def fit(self, panel):
        shared = GOMPERTZ["shared"] | self.shared
        model = mb.MarkovModel(panel, GOMPERTZ["hazards"], shared=shared, latent=self.latent)
        return model.fit(random_seed=1, progressbar=False)

    def ignored(self):
        """The same data sets, fitted as if everyone were alike."""
        return replace(self, coefficients={}, shared={}, latent={})

    def __call__(self, number):
        return attempt(lambda: self.fit(self.panel(number)), self._report)

    def _report(self, fit):
        found = {}
        for age, entry in (START, {"entered": START} if self.shared else {}), (LATER, {}):
            years = fit.life_expectancy(
                age, covariates=PERSON, intervals=self.intervals, progressbar=False, **entry
            ).sel(from_state="well")
            found[f"years well at {age:g}"] = years.sel(state="well")
            found[f"total years at {age:g}"] = years.total()
        parameters = parameter_table(fit, 0.95).loc[[*self.coefficients, RATIO]]
        return pd.concat([parameters, flatten(found, 0.95)])


@dataclass(frozen=True)
class Null:
    """The test of a design's added term, on data in which everyone is alike."""

    design: Unseen

    def __call__(self, number):
        panel = replace(self.design, loadings=(0, 0, 0, 0)).panel(number)

        def test(fit):
            table = mb.compare({"plain": self.design.ignored().fit(panel), "added": fit})
            return table.loc[["added"], ["lr", "p_value"]]

        return attempt(lambda: self.design.fit(panel), test)


_ALL = "well->ill, well->dead, ill->dead"
_FRAILTY = Unseen(5, (0.8, 0.8, 0, 0.8), {f"{_ALL}: u": 0.8}, {_ALL: "u"}, {"u": mb.Frailty()})
_FRAILTY = replace(_FRAILTY, intervals="delta")  # the default takes ten times as long as the fit
_CENTRES = Unseen(
    6, (0.5, 0, 0, 0), {"well->ill: re(group)": 0.5}, {"well->ill": "re(group)"}, {}, 1500, 30
)
_FAMILIES = replace(_CENTRES, stream=7, groups=500)
_CLASSES = Unseen(
    8,
    (1.5, 1.5, 0, 1.5),
    {f"{_ALL}: kind[T.fast]": 1.5, "kind is fast: Intercept": logit(FAST)},
    {_ALL: "kind"},
    {"kind": mb.Classes(["slow", "fast"])},
    classes=True,
)
UNSEEN = {
    "frailty": _FRAILTY,
    "frailty-ignored": _FRAILTY.ignored(),
    "centres": _CENTRES,
    "centres-weighted": replace(_CENTRES, sampled=True),
    "families": _FAMILIES,
    "families-weighted": replace(_FAMILIES, sampled=True),
    "classes": _CLASSES,
}
NULLS = {"no-frailty": Null(_FRAILTY), "no-centres": Null(_CENTRES), "no-families": Null(_FAMILIES)}

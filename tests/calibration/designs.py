"""Known truths, the studies that observe them, and the models that are fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from oracles import generator
from scipy.integrate import solve_ivp
from scipy.special import expit, logit
from studies import EDGES, GOMPERTZ, NAMES, STATES, TRUTH, gompertz, panel_of, paths

import msmbayes as mb
from msmbayes.checks.study import attempt, parameter_table
from msmbayes.checks.tally import flatten

SUBJECTS, VISITS = 1000, 6
AGES = np.arange(62.0, 91, 2)  # at which hazards are checked
START, PERSON = 65.0, {"x": 0}  # whose life expectancy is checked


def record(rates, ages, first, x, rng):
    """Return the rows of people who are seen at these ages, and whose deaths are dated."""
    states, death = np.repeat(first[:, None], ages.shape[1], axis=1), np.full(len(ages), np.inf)
    for who, time, state in paths(rates, ages[:, 0], ages[:, -1], first, x, rng):
        states[int(who), ages[int(who)] >= time] = state
        death[int(who)] = time if state == 2 else np.inf
    who, visit = np.nonzero(np.cumsum(states == 2, axis=1) <= 1)
    return pd.DataFrame(
        {
            "id": who,
            "age": np.minimum(ages[who, visit], death[who]),
            "state": np.array(STATES)[states[who, visit]],
            "x": x[who],
        }
    )


def cohort(subjects, visits, rng):
    """Return the visit ages, first states and x of people who enter at 60 to 85."""
    gaps = rng.uniform(1, 3, (subjects, visits)) * (np.arange(visits) > 0)
    ages = rng.uniform(60, 85, (subjects, 1)) + gaps.cumsum(axis=1)
    first = (rng.random(subjects) < expit(-5 + 0.05 * ages[:, 0])).astype(int)
    return ages, first, rng.integers(0, 2, subjects)


def life_expectancies(rates):
    """Solve the forward equations, with the time in each state, until nobody is left."""

    def slope(age, flat):
        chances = flat[:9].reshape(3, 3)
        return np.append(chances @ generator(EDGES, rates(age, PERSON["x"]), 3), chances)

    def extinct(_, flat):
        return flat[:9].reshape(3, 3)[:2, :2].sum() - 1e-12

    extinct.terminal = True
    start = np.append(np.eye(3), np.zeros(9))
    found = solve_ivp(slope, (START, 500), start, "DOP853", events=extinct, rtol=1e-10, atol=1e-15)
    assert found.status == 1
    return found.y[9:, -1].reshape(3, 3)[:2, :2]


@dataclass(frozen=True)
class Design:
    """A truth, and how it is fitted. Designs of one ``stream`` see the same data sets."""

    stream: int
    rates: Callable
    coefficients: dict
    model: dict
    fit: dict = field(default_factory=dict)
    errors: tuple = ()  # the chances that the well are seen as ill, and the ill as well

    def truth(self):
        values, years = dict(self.coefficients), life_expectancies(self.rates)
        for name, curve in zip(NAMES, self.rates(AGES, PERSON["x"]).T, strict=True):
            if curve.any():
                values |= {f"hazard [{name}, {a:g}]": v for a, v in zip(AGES, curve, strict=True)}
        for i, j in zip(*np.nonzero(years), strict=True):
            values[f"years [{STATES[i]}, {STATES[j]}]"] = years[i, j]
        values |= {f"total years [{STATES[i]}]": v for i, v in enumerate(years.sum(axis=1))}
        if not years[1, 0]:  # without recovery, the ill spend all their years ill
            del values["total years [ill]"]
        return pd.Series(values)

    def __call__(self, number):
        rng = np.random.default_rng([self.stream, number])
        frame = record(self.rates, *cohort(SUBJECTS, VISITS, rng), rng)
        if self.errors:
            chance = frame["state"].map(dict(zip(STATES, [*self.errors, 0.0], strict=True)))
            wrong = rng.random(len(frame)) < chance
            frame.loc[wrong, "state"] = frame["state"].map({"well": "ill", "ill": "well"})
        return attempt(
            lambda: mb.MarkovModel(panel_of(frame), **self.model).fit(**self.fit), _report
        )


def _report(fit):
    years = fit.life_expectancy(START, covariates=PERSON)
    hazards = fit.hazard(AGES, covariates=PERSON)
    found = {"hazard": hazards, "years": years, "total years": years.total()}
    return pd.concat([parameter_table(fit, 0.95), flatten(found, 0.95)])


# β and τ of β τ (age − 50)^(τ − 1), in the order of NAMES.
_SCALES, _SHAPES = np.array([-5.3, -12.5, -0.3, -9.0]), np.array([1.8, 3.4, 0.7, 2.7])


def _weibull(age, x):
    age, x = (v[..., None] for v in np.broadcast_arrays(age, x))
    return _SHAPES * (age - 50.0) ** (_SHAPES - 1) * np.exp(_SCALES + x * [0.5, 0, 0, 0])


def _hump(age, x):
    """The Gompertz truth, but with onset that rises threefold to a peak at 75 and falls again."""
    rates = gompertz(TRUTH)(age, x)
    rates[..., 0] = np.exp(-2.8 + 1.1 * np.exp(-0.5 * ((age - 75) / 6) ** 2) + 0.5 * x)
    return rates


def _progressive(age, x):
    return gompertz(TRUTH)(age, x) * [1, 1, 0, 1]


def _without(*names):
    return {name: value for name, value in TRUTH.items() if name not in names}


def _plateau(age, x):
    """The same, but onset rises threefold around 72, and is level before and after."""
    rates = gompertz(TRUTH)(age, x)
    rates[..., 0] = np.exp(-2.8 + 1.1 * expit((age - 72) / 2.5) + 0.5 * x)
    return rates


def _spline(smoothing, term="pspline(age)", rates=_hump):
    return Design(
        3,
        rates,
        _without("well->ill: Intercept", "well->ill: age"),
        GOMPERTZ | {"hazards": GOMPERTZ["hazards"] | {"well->ill": f"{term} + x"}},
        {"smoothing": smoothing},
    )


DESIGNS = {
    "gompertz": Design(1, gompertz(TRUTH), TRUTH, GOMPERTZ),
    "visits": Design(1, gompertz(TRUTH), TRUTH, GOMPERTZ | {"grid": "visits"}),
    "weibull": Design(
        2,
        _weibull,
        {f"{name}: Intercept": value for name, value in zip(NAMES, _SCALES, strict=True)}
        | {f"{name}: log_shape": np.log(v) for name, v in zip(NAMES, _SHAPES, strict=True)}
        | {"well->ill: x": 0.5},
        {"hazards": {", ".join(NAMES): "weibull(age, origin=50)", "well->ill": "x"}},
    ),
    "spline-aic": _spline("aic"),
    "spline-reml": _spline("reml"),
    "spline-quantile": _spline("reml", "pspline(age, knots='quantile')"),
    "spline-monotone": _spline("reml", "pspline(age, monotone='increasing')", _plateau),
    "misclassification": Design(
        4,
        _progressive,
        _without("ill->well: Intercept")
        | {
            "well seen as ill: Intercept": logit(0.05),
            "ill seen as well: Intercept": logit(0.15),
            "entry in ill: Intercept": -5.0,
            "entry in ill: age": 0.05,
        },
        {
            "hazards": {"well->ill": "age + x", "well->dead, ill->dead": "1"},
            "shared": GOMPERTZ["shared"],
            "misclassification": "well->ill, ill->well",
            "entry": "age",
        },
        errors=(0.05, 0.15),
    ),
}

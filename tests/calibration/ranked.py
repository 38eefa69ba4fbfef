"""Simulation-based calibration with a frailty, group effects, durations and a normal outcome.

Every prior is stated for the parameter as it is reported, so none depends on the data. Each data
set is fitted by NUTS and by the Laplace approximation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from durations import Stays
from latent import unequal
from studies import NAMES, STATES, panel_of

import msmbayes as mb
from msmbayes._tasks import collected_warnings
from msmbayes.checks.study import Outcome

KEPT = 99
NUTS = {"draws": 300, "chains": 1, "cores": 1, "target_accept": 0.8}
RATES = dict(zip((f"{name}: Intercept" for name in NAMES), unequal.BASE, strict=True))
BASE = {name: (mean, 0.4) for name, mean in RATES.items()}
CENTRES = "well->ill: re(centre)"


def people(count, truth, differences, rng, **options):
    """Simulate by `unequal`, whose own effect of x is taken out."""

    def shifts(frame, rng):
        return differences(frame, rng) - np.outer(0.5 * frame["x"], unequal.ONSET)

    base = np.array([truth[name] for name in RATES])
    return unequal.simulate(count, shifts, rng, visits=5, base=base, **options)


def frail(truth, rng):
    def differences(frame, rng):
        return truth[unequal.SD] * np.outer(rng.normal(size=len(frame)), unequal.LOADS)

    panel = panel_of(people(60, truth, differences, rng))
    return mb.MarkovModel(panel, {", ".join(NAMES): "1"}, **unequal.FRAIL), {}


def grouped(truth, rng):
    effects = truth[CENTRES] * rng.normal(size=12)
    frame = people(120, truth, lambda f, _: np.outer(effects[f["centre"]], unequal.ONSET), rng)
    hazards = {", ".join(NAMES): "1", "well->ill": "re(centre)"}
    return mb.MarkovModel(panel_of(frame), hazards), {"effect of the first centre": effects[0]}


def timed(truth, rng):
    rates = tuple(np.exp([truth[name] for name in RATES]))
    slopes = (0.0, 0.0, truth["ill->well: duration"], 0.0)
    frame = Stays(int(rng.integers(2**31)), rates, slopes, subjects=120, visits=5).frame(0)
    frame = frame[frame["x"] == 0]  # for whom its own effect is nil
    hazards = {", ".join(NAMES): "1", "ill->well": "duration"}
    return mb.SemiMarkovModel(panel_of(frame), hazards, duration_at_entry=0), {}


def measured(truth, rng):
    frame = people(80, truth, unequal.nothing, rng)
    state = frame["state"].map(STATES.index)
    means, sds = (
        np.array([truth[f"y in {own}: {term}"] for own in STATES[:2]] + [np.nan])
        for term in ("Intercept", "log_sd")
    )
    frame["y"] = means[state] + np.exp(sds[state]) * rng.normal(size=len(frame))
    frame["state"] = frame["state"].where(state == 2, "alive")
    panel = panel_of(frame, censored={"alive": STATES[:2]})
    options = {"entry": {"well": 1}, "outcomes": {"y": mb.Outcome("normal")}}
    return mb.MarkovModel(panel, {", ".join(NAMES): "1"}, **options), {}


@dataclass(frozen=True)
class Ranked:
    """Normal priors by name; those in ``sds`` are half-normal."""

    stream: int
    simulate: Callable
    priors: dict
    sds: tuple = ()

    def __call__(self, number):
        import pymc as pm

        rng = np.random.default_rng([self.stream, number])
        truth = {name: rng.normal(*prior) for name, prior in self.priors.items()}
        truth |= {name: abs(truth[name]) for name in self.sds}
        priors = dict(self.priors)
        if CENTRES in priors:
            priors[CENTRES] = pm.HalfNormal.dist(priors[CENTRES][1])
        options = {"priors": priors, "random_seed": rng, "progressbar": False}
        with collected_warnings():
            model, others = self.simulate(truth, rng)
            fits = {
                "NUTS": model.fit("nuts", **options, **NUTS, log_likelihood=False),
                "Laplace": model.fit("laplace", **options, draws=500, log_likelihood=False),
            }
        ranks = {}
        for method, fit in fits.items():
            if method == "Laplace" and not fit.converged:  # it has said not to use it
                continue
            posterior = fit.idata["posterior"]
            kept = np.arange(KEPT) * posterior.sizes["draw"] // KEPT
            draws = {n: posterior["params"].sel(parameter=n).values[0] for n in truth}
            if others:
                draws |= dict.fromkeys(others, posterior["group_effects"].values[0, :, 0])
            for name, true in (truth | others).items():
                ranks[f"{method}, {name}"] = int((draws[name][kept] < true).sum())
        failed = [] if fits["Laplace"].converged else ["Laplace said to use NUTS"]
        return Outcome(pd.DataFrame({"rank": ranks}), None, failed)


MARKER = {"y in well: Intercept": (0, 0.3), "y in ill: Intercept": (3, 0.3)}
MARKER |= {f"y in {state}: log_sd": (0, 0.2) for state in STATES[:2]}
RANKED = {
    "ranks-frailty": Ranked(21, frail, BASE | {unequal.SD: (0, 0.6)}, (unequal.SD,)),
    "ranks-groups": Ranked(22, grouped, BASE | {CENTRES: (0, 0.6)}, (CENTRES,)),
    "ranks-duration": Ranked(23, timed, BASE | {"ill->well: duration": (-0.2, 0.2)}),
    "ranks-outcome": Ranked(24, measured, BASE | MARKER),
}

"""Frailties, latent classes and group effects, beside the plain fit to the same data."""

import re
import time
import warnings
from functools import partial

import numpy as np
from scale import AT_SIXTY, BACK, DEATHS, DECLARED, HAZARDS, SHARED, plan
from timing import met, seconds

import msmbayes as mb

ONWARD = "1->2, 2->3, 3->4"
MODELS = {
    "Constant hazards": ({ONWARD: "x", f"{BACK}, {DEATHS}": "1"}, {DEATHS: "x"}),
    "Gompertz hazards and a P-spline": (HAZARDS, SHARED),
}
# Each term on the onward moves, with its declaration and its true coefficient.
FRAILTY = "u", {"u": mb.Frailty()}, 0.8
CLASSES = "kind", {"kind": mb.Classes(["slow", "fast"])}, 1.5
CENTRES = "re(centre)", None, 0.5
STARTS = 10


def simulate(hazards, shared, added, count, groups):
    term, latent, size = added
    frame = plan(count, 4, ["x"]).assign(centre=lambda rows: rows["id"] % groups)
    bend, timed = "np.tanh((age - 75) / 5)", hazards is HAZARDS
    hazards = hazards | {"3->4": f"age + {bend} + x"} if timed else hazards
    model = mb.MarkovModel(
        mb.Panel(frame, **DECLARED), hazards, shared=shared | {ONWARD: term}, latent=latent
    )
    values = {"x": 0.2, "age": 0.04, bend: 0.5, "Intercept": 0.0}
    truth = {name: values.get(name.split(": ")[1], size) for name in model.parameter_names}
    truth |= {f"{BACK}: age": -0.03} if timed else {}
    for move, rate in AT_SIXTY.items():
        slope = timed * (-0.03 if move in BACK else 0.04)
        slower = size / 2 * (added is CLASSES and move in ONWARD)
        truth[f"{move}: Intercept"] = np.log(rate) - 60 * slope - slower
    return model.simulate(truth, random_seed=1)


def side_by_side(hazards, shared, added, count, groups=1, rounds=3):
    """Return the richer fit, and the median processor time of it and of the plain one."""
    (term, latent, size), panel = added, simulate(hazards, shared, added, count, groups)
    rich = partial(mb.MarkovModel, panel, hazards, shared=shared | {ONWARD: term}, latent=latent)
    taken = []
    for build in (partial(mb.MarkovModel, panel, hazards, shared=shared), rich) * rounds:
        start = time.process_time()
        starts = STARTS if build is rich and added is CLASSES else 1
        fit = build().fit(cores=1, starts=starts, random_seed=1, progressbar=False)
        taken.append(time.process_time() - start)
        assert fit.converged
    assert ((fit.params - size).abs() < 4 * fit.se).filter(like=f"{ONWARD}: {term}").item()
    return fit, *np.median(np.reshape(taken, (-1, 2)), axis=0)[::-1]


def show(work, ours, theirs, most=None):
    verdict = "" if most is None else f" (at most {most}×: {met(ours <= most * theirs)})"
    ratio = f"{ours / theirs:.3g}×{verdict}"
    print(f"  {work}: {seconds(ours)} against {seconds(theirs)}, {ratio}", flush=True)


def against_plain():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "λ fell")  # the plain model is the wrong one
        for name, model in MODELS.items():
            print(f"{name}, against the plain fit:")
            fit, *taken = side_by_side(*model, FRAILTY, 2000)
            nodes = re.search(r"(\d+) adaptive nodes", str(fit.summary()))[1]
            show(f"One frailty, 2,000 subjects, {nodes} nodes", *taken, 12)
            _, ours, plain = side_by_side(*model, CLASSES, 2000)
            show("Two classes, 2,000 subjects, each start", ours / STARTS, plain, 3)
            show("200 centres, 4,000 subjects", *side_by_side(*model, CENTRES, 4000, 200)[1:], 5)
            _, few, plain = side_by_side(*model, CENTRES, 5000, 500)
            show("500 centres, 5,000 subjects", few, plain)
            _, many, plain = side_by_side(*model, CENTRES, 50_000, 5000, rounds=1)
            show("5,000 centres, 50,000 subjects", many, plain)
            show("The same, against 500 centres", many, few, 15)

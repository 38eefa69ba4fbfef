"""NUTS beside plain PyMC, an earlier release and the Laplace approximation; and nutpie."""

import json
import os
import subprocess
import sys
import time
import warnings
from importlib.util import find_spec

import numpy as np
from timing import once, report

import msmbayes as mb

MOVES = "1->2, 1->3, 2->3"
# A thread that waits for Python's lock sleeps, and one that waits for a busy core does not.
WATCH = """
import glob, os, select, statistics, sys
both = []
while not select.select([sys.stdin], [], [], 0.02)[0]:
    try:
        states = [open(path).read() for path in glob.glob(f"/proc/{os.getppid()}/task/*/stat")]
    except OSError:  # a thread has just ended
        continue
    both.append(sum(") R " in state for state in states) > 1)
print(f"Five states by nutpie: two threads are awake for {statistics.mean(both):.0%} of the fit")
"""


def plain_model(frame):
    """The illness–death model with dated deaths, as a PyMC user would write it."""
    import pymc as pm
    import pytensor.tensor as pt

    later = frame.duplicated("id").to_numpy()
    before, after = (
        frame["state"].to_numpy()[np.roll(later, -1)] - 1,
        frame["state"][later].to_numpy() - 1,
    )
    lengths = frame["age"].diff().to_numpy()[later]
    with pm.Model() as model:
        rates = pt.exp(pm.Normal("params", -2, 2, shape=3))
        q = pt.zeros((3, 3))[[0, 0, 1], [1, 2, 2]].set(rates)
        q = q - pt.diag(q.sum(axis=1))
        rows = pt.linalg.expm(lengths[:, None, None] * q)[np.arange(len(lengths)), before]
        ends = pt.where((after == 2)[:, None], q[:, 2], np.eye(3)[after])
        pm.Potential("likelihood", pt.log((rows * ends).sum(axis=1)).sum())
    return model


def against_plain_pymc():
    import arviz as az
    import pymc as pm

    frame = mb.datasets.stroke_like(100).to_frame().query("state != 99").copy()
    frame["age"] += np.random.default_rng(0).uniform(0, 1e-3, len(frame))  # no two intervals alike
    frame = frame[frame.duplicated("id", keep=False)]
    panel = mb.Panel(frame, subject="id", time="age", state="state", exact=[3])
    same = {"chains": 1, "cores": 1, "target_accept": 0.9, "random_seed": 0, "progressbar": False}

    def ours(**sizes):
        return mb.MarkovModel(panel, {MOVES: "1"}).fit(
            "nuts", priors={"Intercept": (-2, 2)}, **same, **sizes
        )

    def theirs(**sizes):
        with plain_model(frame):
            return pm.sample(**same, **sizes, nuts_sampler="pymc", compute_convergence_checks=False)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours(draws=10, tune=10), theirs(draws=10, tune=10)  # so that neither pays for compiling
        (fit, quick), (idata, slow) = (
            once(lambda f=f: f(draws=1000, tune=500)) for f in (ours, theirs)
        )
    draws, sizes = idata["posterior"]["params"].values[0], az.ess(idata)["params"].values
    error = fit.se * np.sqrt(1 / sizes + 1 / fit.diagnostics["ess_bulk"])
    assert (np.abs(draws.mean(axis=0) - fit.params) < 4 * error).all()
    work = f"NUTS on {len(frame) - panel.n_subjects} intervals, time per effective draw"
    report(
        work,
        quick / fit.diagnostics["ess_bulk"].min(),
        slow / sizes.min(),
        "plain PyMC with expm",
        50,
    )


def five_states():
    """The P-spline paper's model."""
    deaths, recoveries = "1->5, 2->5, 3->5, 4->5", "2->1, 3->2, 4->3"
    hazards = {
        "1->2": "age + sex + education",
        "2->3, 3->4": "pspline(age) + sex + education",
        f"{recoveries}, {deaths}": "1",
    }
    shared = {deaths: "age + sex", recoveries: "age"}
    return mb.MarkovModel(mb.datasets.elsa_like(), hazards, shared=shared)


def processor_time(model, method, seed, **options):
    """Fit at the defaults, on one core, after a short run that pays for any compiling."""
    same = {"cores": 1, "random_seed": seed, "progressbar": False} | options
    short = {"draws": 10, "tune": 10, "chains": 1} if method == "nuts" else {"draws": 100}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(method, **same, **short)
    start = time.process_time()
    return model.fit(method, **same), time.process_time() - start


def costs(fit, taken):
    """Return the time for one effective draw of the worst parameter: in the bulk, and the tails."""
    return [taken / fit.diagnostics[kind].min() for kind in ("ess_bulk", "ess_tail")]


def describe(fit, taken):
    steps, sizes = fit.idata["sample_stats"]["n_steps"], fit.diagnostics.min()
    return (
        f"{len(fit.params)} parameters, {taken:.0f} s, {steps.size} draws of "
        f"{float(steps.mean()):.1f} steps, worth {sizes['ess_bulk']:.0f} and in the tails "
        f"{sizes['ess_tail']:.0f}; {len(fit.warnings)} warnings"
    )


def against_release_and_laplace():
    """MSMBAYES_BASELINE may name a folder that holds the source of release 0.2.0."""
    model = five_states()
    runs = [processor_time(model, "nuts", seed) for seed in range(2)]
    for fit, taken in runs:
        print(f"NUTS: {describe(fit, taken)}", flush=True)
    if folder := os.environ.get("MSMBAYES_BASELINE"):
        paths = {"PYTHONPATH": os.pathsep.join([folder, os.path.dirname(__file__)])}
        printed = subprocess.check_output([sys.executable, __file__], env=os.environ | paths)
        *_, text, theirs = printed.decode().splitlines()
        print(f"Release 0.2.0: {text}")
        ours, theirs = np.mean([costs(*run) for run in runs], axis=0), json.loads(theirs)
        report("Five states, time per effective draw", ours[0], theirs[0], "release 0.2.0", 4)
        report("The same in the tails", ours[1], theirs[1], "release 0.2.0")
    means, sds = (np.mean([getattr(f, part) for f, _ in runs], axis=0) for part in ("params", "se"))
    quick = [processor_time(model, "laplace", seed) for seed in range(5)]
    times = [np.mean([taken for _, taken in own]) for own in (quick, runs)]
    report("Five states, the Laplace approximation", *times, "NUTS", 20)
    for fit, _ in quick:
        gap, ratios = np.abs((fit.params - means) / sds).max(), fit.se / sds
        print(
            f"Pareto k {fit.pareto_k:.2f}, {fit.effective_draws:.0f} effective draws; means within "
            f"{gap:.3f} SDs, and SDs {ratios.min():.2f} to {ratios.max():.2f} times NUTS's"
        )


def against_nutpie():
    if find_spec("nutpie") is None:
        print("Skipped nutpie, which is not installed.")
        return
    model = mb.MarkovModel(mb.datasets.stroke_like(500), {MOVES: "pspline(age)"}, grid="visits")
    runs = [processor_time(model, "nuts", 0, sampler=name) for name in ("pymc", "nutpie")]
    assert ((runs[0][0].params - runs[1][0].params).abs() < 0.25 * runs[0][0].se).all()
    report("Three splines, PyMC per effective draw", *(costs(*run)[0] for run in runs), "nutpie")

    if sys.platform == "linux":
        model, same = five_states(), {"sampler": "nutpie", "chains": 2, "progressbar": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit("nuts", draws=10, tune=10, cores=2, **same)
            with subprocess.Popen([sys.executable, "-c", WATCH], stdin=-1):
                model.fit("nuts", draws=250, cores=2, log_likelihood=False, **same)


if __name__ == "__main__":
    run = processor_time(five_states(), "nuts", 0)
    print(describe(*run), json.dumps(costs(*run)), sep="\n")

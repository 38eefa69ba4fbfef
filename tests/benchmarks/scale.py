"""Large simulated studies. Each fit has a process of its own, to measure its memory."""

import io
import resource
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import met, once, report, seconds, timed

import msmbayes as mb
from msmbayes._threads import using_cores

BEFORE_STAGES = "5d7ae55"
DECLARED = {"subject": "id", "time": "age", "state": "state", "exact": [5], "states": range(1, 6)}
BACK, DEATHS = "2->1, 3->2, 4->3", "1->5, 2->5, 3->5, 4->5"
HAZARDS = {"1->2, 2->3": "age + x", "3->4": "pspline(age) + x", f"{BACK}, {DEATHS}": "1"}
SHARED = {BACK: "age", DEATHS: "age + x"}
AT_SIXTY = {
    "1->2": 0.75, "2->3": 0.34, "3->4": 0.17, "2->1": 0.26, "3->2": 0.53, "4->3": 0.66,
    "1->5": 0.0074, "2->5": 0.01, "3->5": 0.018, "4->5": 0.03,
}  # fmt: skip


def plan(count, n_living, covariates):
    """Six visits, about two years apart, so that no two intervals are alike."""
    rng = np.random.default_rng(0)
    gaps = rng.uniform(1.5, 2.5, (count, 6)) * (np.arange(6) > 0)
    return pd.DataFrame(
        {
            "id": np.arange(count).repeat(6),
            "age": (rng.uniform(50, 85, (count, 1)) + gaps.cumsum(axis=1)).ravel(),
            "state": rng.integers(1, n_living + 1, count).repeat(6),
        }
        | {name: rng.normal(size=count).repeat(6) for name in covariates}
    )


def simulate(count, path):
    bend = "np.tanh((age - 75) / 5)"
    panel = mb.Panel(plan(count, 4, ["x"]), **DECLARED)
    model = mb.MarkovModel(panel, HAZARDS | {"3->4": f"age + {bend} + x"}, shared=SHARED)
    truth = {name: 0.2 if name.endswith(" x") else 0.04 for name in model.parameter_names}
    truth |= {f"{BACK}: age": -0.03, f"3->4: {bend}": 0.5}
    for move, rate in AT_SIXTY.items():
        truth[f"{move}: Intercept"] = np.log(rate) - 60 * (-0.03 if move in BACK else 0.04)
    model.simulate(truth, random_seed=1).to_frame().to_pickle(path)


def fit(path, cores):
    """Return the estimates and their errors, the seconds from frame to fit, and the peak GB."""
    frame = pd.read_pickle(path)
    return measured(lambda: mb.Panel(frame, **DECLARED), frame.head(20_000), cores=cores)


def measured(panel, some, **options):
    warnings.filterwarnings("ignore", "λ fell")  # with so much data the curve needs no smoothing

    def whole():
        return mb.MarkovModel(panel(), HAZARDS, shared=SHARED).fit(progressbar=False, **options)

    mb.MarkovModel(mb.Panel(some, **DECLARED), HAZARDS).loglik(np.zeros(24))  # warm
    with threadpool_limits(1):
        found, taken = once(whole)
    assert found.converged
    return found.params, found.se, taken, peak_bytes() / 1e9


def peak_bytes():
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cohorts():
    with tempfile.TemporaryDirectory() as folder:
        path, last = Path(folder, "panel.pickle"), None
        for count in 10**4, 10**5, 10**6:
            apart(simulate, count, path)
            params, se, taken, peak = apart(fit, path, 1)
            assert ((params - 0.2).abs() < 4 * se).filter(like=": x").all()
            print(f"{count:,} subjects: {seconds(taken)}; peak {peak:.2f} GB", flush=True)
            if last is not None:
                print(f"  {taken / last:.3g}× the last (at most 10×: {met(taken <= 10 * last)})")
                same, _, shared, _ = apart(fit, path, 2)
                pd.testing.assert_series_equal(same, params, check_exact=True)
                report("  The same on two threads", shared, taken, "one", 1.8)
            last = taken
        before, errors, slower, _ = in_earlier_version(path)
        report("  The same", taken, slower, f"commit {BEFORE_STAGES}", 4)
        gaps = ((params - before) / errors).abs().max(), (se / errors - 1).abs().max()
        print(
            "  Estimates differ by up to {:.3f} standard errors, and those by {:.1%}".format(*gaps)
        )


def two_cores():
    """Time what bounds the gain from threads: the kernel alone, on rows that are laid out."""
    with tempfile.TemporaryDirectory() as folder:
        simulate(50_000, path := Path(folder, "panel.pickle"))
        model = mb.MarkovModel(mb.Panel(pd.read_pickle(path), **DECLARED), HAZARDS, shared=SHARED)
    problem = model._study.problem
    coordinates = problem.parameters.coordinates({})
    at = coordinates.coefficients(problem.start(coordinates, {}))

    def on(cores):
        with using_cores(cores):
            return timed(lambda: problem.likelihood.evaluate(at), 3)[1]

    two, one = np.median([(on(2), on(1)) for _ in range(10)], axis=0)
    report("A pass of the kernel on two threads", two, one, "one")


def in_earlier_version(path):
    """Fit with the last commit whose every pass saw all subjects."""
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "-C", root, "archive", BEFORE_STAGES, "msmbayes"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(path.parent, filter="data")
    with mock.patch("sys.path", [str(path.parent), *sys.path]):  # which a new process inherits
        return apart(fit, path, 1)


def many_states():
    moves = [
        (s, t) for s in range(1, 10) for t in (s - 1, s + 1, 10) if t > 0 and (s, t) != (9, 10)
    ]
    moves, covariates = (*moves, (9, 10)), ["x", "y", "z"]
    declared = DECLARED | {"exact": [10], "states": range(1, 11)}
    hazards, rng = {moves: " + ".join(covariates)}, np.random.default_rng(0)
    model = mb.MarkovModel(mb.Panel(plan(20_000, 9, covariates), **declared), hazards)
    truth = rng.normal(0, 0.15, (len(moves), 4))
    truth[:, 0] += [-3.2 if name.endswith("->10") else -1.5 for name in model.transitions]
    frame = model.simulate(truth.ravel(), random_seed=0).to_frame()
    found, taken = once(
        lambda: mb.MarkovModel(mb.Panel(frame, **declared), hazards).fit(cores=1, progressbar=False)
    )
    assert found.converged
    assert ((found.params - truth.ravel()).abs() < 4 * found.se).all()
    print(
        f"10 states, {len(moves)} transitions, {len(truth.ravel())} parameters, 20,000 subjects: "
        f"{seconds(taken)}",
        flush=True,
    )

"""Time the package beside R's msm and plain SciPy, check that they agree, and print ratios.

Usage: python tests/benchmarks/run.py
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import msmbayes as mb

R_SCRIPT = """
library(msm)
write.csv(cav, commandArgs(TRUE)[1], row.names = FALSE)
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
seconds <- system.time(fit <- msm(state ~ years, subject = PTNUM, data = cav, qmatrix = q,
  deathexact = 4, covariates = ~ years + dage,
  control = list(fnscale = 4000, maxit = 1000)))[["elapsed"]]
cat(seconds, fit$minus2loglik)
"""


def timed(function, repeats):
    """Return the result and the median time, after a run to warm up."""
    result, times = function(), []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return result, np.median(times)


def report(work, ours, theirs, baseline):
    print(
        f"{work}: {1000 * ours:.1f} ms against {theirs:.2f} s for {baseline}, {theirs / ours:.0f}×"
    )


def fit_against_msm():
    rscript = shutil.which("Rscript")
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(msm)"], capture_output=True).returncode
    ):
        print("Skipped the fit: Rscript with msm was not found (conda-forge has r-msm).")
        return
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "cav.csv")
        script.write_text(R_SCRIPT)
        output = subprocess.run([rscript, script, data], capture_output=True, text=True, check=True)
        seconds, deviance = map(float, output.stdout.split())
        frame = pd.read_csv(data)

    def fit():
        panel = mb.Panel(frame, subject="PTNUM", time="years", state="state", exact=[4])
        hazards = {"1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4": "years + dage"}
        return mb.MarkovModel(panel, hazards, grid="visits").fit()

    found, ours = timed(fit, 15)
    # At its default tolerance msm stops a little short of the maximum.
    assert -1e-3 < deviance + 2 * found.loglik < 0.5, (deviance, -2 * found.loglik)
    report("21 parameters on cav, frame to fit", ours, seconds, "msm")


def life_expectancy_against_expm():
    """The example of van den Hout, Chan and Matthews (2019), on data simulated from its fit."""
    rng = np.random.default_rng(0)
    plan = pd.DataFrame({"id": np.arange(150).repeat(7), "state": 1})
    plan["age"] = (rng.uniform(1, 22, (150, 1)) + 2 * np.arange(7)).ravel()
    plan["x"] = plan["id"] % 2
    declared = {"subject": "id", "time": "age", "state": "state", "exact": [3], "states": [1, 2, 3]}
    hazards = {"1->2, 1->3, 2->3": "age + x"}
    truth = [-3.21, 0.046, 0.18, -3.84, 0.022, 0.57, -2.75, 0.045, 0.84]
    panel = mb.MarkovModel(mb.Panel(plan, **declared), hazards).simulate(truth, random_seed=rng)
    fit, same = mb.MarkovModel(panel, hazards).fit(), {"covariates": {"x": 1}, "n_draws": 500}
    found, ours = timed(lambda: fit.life_expectancy(0, 50, step=0.1, rule="step", **same), 15)

    ends = np.log(fit.hazard([5, 6], **same).draws.values)
    slopes = ends[..., 1] - ends[..., 0]
    rates = np.exp(ends[:, None, :, 0] + slopes[:, None] * (0.1 * np.arange(500)[:, None] - 5))
    start, totals = time.perf_counter(), np.zeros((500, 3, 3))
    for draw in range(500):
        matrix = np.eye(3)
        for a, b, c in rates[draw]:
            matrix = matrix @ expm(0.1 * np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]))
            totals[draw] += 0.1 * matrix
    theirs = time.perf_counter() - start
    np.testing.assert_allclose(found.draws, totals[:, :2, :2], atol=1e-7)
    report("Life expectancy, 500 draws of 500 steps", ours, theirs, "a loop over expm")


if __name__ == "__main__":
    with threadpool_limits(1):
        fit_against_msm()
        life_expectancy_against_expm()

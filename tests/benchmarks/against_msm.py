"""Fits of the heart and lung transplant data, which R supplies, beside R's msm."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import once, report, timed

import msmbayes as mb

# Without this scaling msm overflows, or stops far short, on the models with covariates.
CONTROL = "control = list(fnscale = 4000, maxit = 1000)"
GOMPERTZ = f"""msm(state ~ years, subject = PTNUM, data = data, deathexact = 4, {CONTROL},
  qmatrix = rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0),
  covariates = ~ years + dage)"""
HIDDEN = """msm(state ~ years, subject = PTNUM, data = data, deathexact = 4, obstrue = firstobs,
  qmatrix = rbind(c(0, .148, 0, .0171), c(0, 0, .202, .081), c(0, 0, 0, .126), 0),
  ematrix = rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0))"""
ILLNESS_DEATH = f"""msm(state ~ years, subject = PTNUM, data = data, deathexact = 3, {CONTROL},
  qmatrix = rbind(c(0, .1, .05), c(0, 0, .1), 0), covariates = ~ years + dage + pdiag)"""
LUNGS = """msm(fev ~ days, subject = ptnum, data = data, deathexact = 3,
  qmatrix = rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0),
  hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999)),
  hcovariates = list(~acute, ~acute, NULL), hcovinits = list(-8, -8, NULL),
  hconstraint = list(acute = c(1, 1)))"""
COLUMNS = {"subject": "PTNUM", "time": "years", "state": "state"}
HAZARDS = {"1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4": "years + dage"}
SCRIPT = f"""import sys, msmbayes as mb
panel = mb.read_panel(sys.argv[1], **{COLUMNS}, exact=[4])
print(-2 * mb.MarkovModel(panel, {HAZARDS}, grid="visits").fit(cores=1).loglik)"""


def run(*command, **environment):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | threads | environment
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


def msm(call, path):
    """Return msm's −2 log L, and the seconds of the fit alone and of the whole process."""
    code = f"""library(msm); data <- read.csv("{path.as_posix()}")
      seconds <- system.time(fit <- {call})[["elapsed"]]
      cat(format(fit$minus2loglik, digits = 12), seconds)"""
    path.with_suffix(".R").write_text(code)
    output, whole = once(lambda: run("Rscript", path.with_suffix(".R")))
    return *map(float, output.stdout.split()), whole


def in_turns(call, path, fit, repeats):
    """Run msm and ``fit`` three times each, in turns, so that a busy spell slows both alike.

    Return our fit and msm's −2 log L, then the median seconds: ours, msm's, and its process's.
    """
    rounds = [(*timed(fit, repeats), *msm(call, path)) for _ in range(3)]
    found, ours, deviance, theirs, whole = zip(*rounds, strict=True)
    return found[0], deviance[0], *np.median([ours, theirs, whole], axis=1)


def require_agreement(ours, theirs):
    """At its default tolerance msm stops a little short of the maximum."""
    assert -1e-3 < theirs - ours < 0.5, (ours, theirs)


def fits():
    try:
        exported = run("Rscript", "-e", "write.csv(msm::cav, row.names = FALSE)").stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        print(
            "Skipped the fits beside msm: Rscript with msm was not found (conda-forge has r-msm)."
        )
        return
    folder = Path(tempfile.mkdtemp())
    try:
        (folder / "cav.csv").write_text(exported)
        gompertz(folder / "cav.csv")
        misclassification(folder / "cav.csv")
        splines(folder / "cav.csv")
        outcomes(folder / "fev.csv")
    finally:
        shutil.rmtree(folder)


def gompertz(path):
    frame = pd.read_csv(path)

    def fit():
        return mb.MarkovModel(mb.Panel(frame, **COLUMNS, exact=[4]), HAZARDS, grid="visits").fit()

    found, deviance, ours, theirs, whole = in_turns(GOMPERTZ, path, fit, 25)
    require_agreement(-2 * found.loglik, deviance)
    report("21 parameters on cav, frame to fit", ours, theirs, "msm", 1000)

    def process():
        cache = {"NUMBA_CACHE_DIR": str(path.with_name("cache"))}
        output = run(sys.executable, "-c", SCRIPT, path, **cache)
        require_agreement(float(output.stdout), deviance)
        return output.stderr

    note, first = once(process)
    assert "compiling" in note
    note, warm = timed(process, 3)
    assert "compiling" not in note
    report("The same as a whole process", warm, whole, "Rscript", 4)
    report("The first ever run, compiling included", first, whole, "Rscript", 1.5)


def misclassification(path):
    frame = pd.read_csv(path)

    def fit():
        panel = mb.Panel(frame, **COLUMNS, exact=[4], known="firstobs")
        hazards, errors = {"1->2, 1->4, 2->3, 2->4, 3->4": "1"}, "1->2, 2->1, 2->3, 3->2"
        return mb.MarkovModel(panel, hazards, misclassification=errors).fit()

    found, deviance, ours, theirs, _ = in_turns(HIDDEN, path, fit, 25)
    require_agreement(-2 * found.loglik, deviance)
    report("Misclassification on cav", ours, theirs, "msm", 300)


def splines(path):
    """As an illness–death process over 15 years, which is flexmsm's IDM_cav."""
    frame = pd.read_csv(path).dropna(subset="pdiag").query("years <= 15")
    frame["state"] = np.array([0, 1, 2, 2, 3])[frame["statemax"]]
    frame["pdiag"] = (frame["pdiag"] == "IHD").astype(int)
    frame = frame[["PTNUM", "years", "state", "dage", "pdiag"]]
    frame.to_csv(path := path.with_name("idm.csv"), index=False)

    def fit(term, **keywords):
        hazards = {"1->2, 1->3, 2->3": f"{term} + dage + pdiag"}
        panel = mb.Panel(frame, **COLUMNS, exact=[3])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.FitWarning)  # one curve is barely smoothed
            return mb.MarkovModel(panel, hazards, grid="visits").fit(**keywords)

    for rule in "aic", "reml":
        smooth = partial(fit, "pspline(years)", smoothing=rule)
        found, deviance, ours, theirs, _ = in_turns(ILLNESS_DEATH, path, smooth, 5)
        require_agreement(-2 * fit("years").loglik, deviance)
        assert found.converged
        assert -2 * found.loglik < deviance + 1e-2  # straight lines are among its curves
        report(f"Three P-splines, λ by {rule}", ours, theirs, "msm's Gompertz fit", 30)


def outcomes(path):
    """Lung function, from no starting values and from those that msm is given."""
    path.write_text(run("Rscript", "-e", "write.csv(msm::fev, row.names = FALSE)").stdout)
    frame = pd.read_csv(path)
    dead = frame["fev"] == 999
    frame = frame.assign(state=np.where(dead, 3, np.nan), fev=frame["fev"].mask(dead))
    init = {"1->2: Intercept": -6, "1->3: Intercept": -9, "2->3: Intercept": -6, "fev: acute": -8}
    for state, mean, sd in (1, 100, 16), (2, 54, 18):
        init |= {f"fev in {state}: Intercept": mean, f"fev in {state}: log_sd": np.log(sd)}

    def fit(init):
        measured = {"entry": {1: 1}, "outcomes": {"fev": mb.Outcome("normal", shared="acute")}}
        columns = {"subject": "ptnum", "time": "days", "state": "state", "states": [1, 2, 3]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.DataWarning)  # some deaths are long after a visit
            panel = mb.Panel(frame, **columns, exact=[3])
            return mb.MarkovModel(panel, {"1->2, 1->3, 2->3": "1"}, **measured).fit(init=init)

    for name, given in ("no starting values", None), ("msm's starting values", init):
        found, deviance, ours, theirs, _ = in_turns(LUNGS, path, partial(fit, given), 3)
        require_agreement(-2 * found.loglik, deviance)
        report(f"A normal outcome on fev, from {name}", ours, theirs, "msm", 100)

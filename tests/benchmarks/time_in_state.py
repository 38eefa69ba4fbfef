"""Hazards that depend on the time in a state: beside msm, as data grow, and by each computation."""

import io
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from against_msm import COLUMNS, CONTROL, require_agreement, run
from timing import report, seconds

import msmbayes as mb
from msmbayes.models.base import study_of
from msmbayes.models.semi_markov import model as constructor
from msmbayes.results.fit import fitted_of

PLAIN = """msm(state ~ years, subject = PTNUM, data = cav, deathexact = 4,
  qmatrix = rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0))"""
# msm numbers death after the phases. With phases in state 1 too, it overflows.
PHASES = f"{PLAIN[:-1].replace('exact = 4', 'exact = 5')}, phase.states = 2, {CONTROL})"
CAV = {"1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4": "1"}
RECOVERY = {"1->2, 1->3, 2->1, 2->3": "1", "2->1": "duration"}
TRUTH = [-1.6, -5.0, -0.5, -0.2, -4.0]


def cpu(function, repeats=3):
    """Return the result and the median processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, np.median(times)


def msm(call):
    """Return msm's −2 log L, its optimiser's code, and the processor time of the fit."""
    code = f"""library(msm); seconds <- system.time(fit <- {call})
      cat(format(fit$minus2loglik, digits = 12), fit$opt$convergence, sum(seconds[1:2]))"""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fit.R")).write_text(code)
        return tuple(map(float, run("Rscript", path).stdout.split()))


def beside_msm():
    try:
        exported = run("Rscript", "-e", "write.csv(msm::cav, row.names = FALSE)").stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        print("Skipped the fits beside msm: Rscript with msm was not found.")
        return
    panel = partial(mb.Panel, pd.read_csv(io.StringIO(exported)), **COLUMNS, exact=[4])
    hazards = CAV | {"1->2, 2->1, 2->3": "duration"}
    model = partial(mb.SemiMarkovModel, hazards=hazards, duration_at_entry=0)
    # In turns, so that a busy spell slows both alike.
    rounds = [(*cpu(lambda: model(panel()).fit(), 1), *msm(PLAIN)) for _ in range(5)]
    fit, (ours, deviance, _, theirs) = rounds[0][0], np.median([own[1:] for own in rounds], axis=0)
    require_agreement(-2 * mb.MarkovModel(panel(), CAV).fit().loglik, deviance)
    assert fit.converged
    report("Three duration terms on cav", ours, theirs, "msm's seven rates", 1)
    phased, code, theirs = msm(PHASES)
    report("The same", ours, theirs, "msm's two phases in state 2")
    print(f"−2 log L: {-2 * fit.loglik:.1f}; msm {deviance:.1f} and {phased:.1f} (code {code:g})")


def model_of(subjects, visits):
    """Simulate yearly visits of people who all begin well, and of whom few die."""
    rng = np.random.default_rng(0)
    times = (rng.uniform(0.5, 1.5, (subjects, visits + 1)) * (np.arange(visits + 1) > 0)).cumsum(1)
    frame = pd.DataFrame({"id": np.arange(subjects).repeat(visits + 1), "t": times.ravel()})
    plan = mb.Panel(
        frame.assign(state=1), subject="id", time="t", state="state", states=[1, 2, 3], exact=[3]
    )
    model = partial(mb.SemiMarkovModel, hazards=RECOVERY, duration_at_entry=0)
    return partial(model, model(plan).simulate(TRUTH, random_seed=1))


def growth():
    sizes = [(250, 5), (1000, 5), (4000, 5), (250, 10), (250, 20), (250, 40)]
    for subjects, visits in sizes:
        model = model_of(subjects, visits)
        fit, whole = cpu(lambda model=model: model().fit(), 1)
        likelihood = study_of(model()).problem.likelihood
        _, each = cpu(partial(likelihood.evaluate, fitted_of(fit).result.coefficients), 5)
        print(
            f"{subjects} subjects, {visits} years: {seconds(whole)} for the fit "
            f"({fit.summary().facts['Grid']}), {seconds(each)} for a pass on the first grid",
            flush=True,
        )


def fully_observed():
    paths = model_of(5000, 1)().simulate_paths(TRUTH, follow_up=10, random_seed=1)
    panel = mb.Panel(paths, subject="id", time="t", state="state", exact="all")
    plain = {"1->2, 1->3, 2->1, 2->3": "1"}
    for term, clock in ("weibull(duration)", "weibull(t)"), ("duration", "t"):
        reset = partial(mb.SemiMarkovModel, panel, plain | {"2->1": term}, duration_at_entry=0)
        forward = partial(mb.MarkovModel, panel, plain | {"2->1": clock})
        ours, theirs = (cpu(lambda m=m: m().fit())[1] for m in (reset, forward))
        report(f"{len(paths):,} dated rows, {term}", ours, theirs, f"a Markov fit of {clock}", 1)


def illness_death():
    panel = mb.datasets.stroke_like(500)
    for term in "duration", "pspline(duration, k=6)", "piecewise(duration, cuts=[2])":
        hazards = {"1->2, 1->3, 2->3": "age", "2->3": term}
        model = partial(mb.SemiMarkovModel, panel, hazards, healthy_at=40)
        onset, ours = cpu(lambda model=model: model().fit())
        with mock.patch.object(constructor, "_not_illness_death", return_value="it is timed"):
            cohorts, theirs = cpu(lambda model=model: model().fit())
        assert "onset" in onset.summary().facts["Grid"]
        assert "cells" in cohorts.summary().facts["Grid"]
        report(f"Illness–death with {term}, over onset", ours, theirs, "cohorts")
        assert abs(onset.loglik - cohorts.loglik) < 0.1


def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.DataWarning)  # of unseen returns
        model_of(250, 5)().fit()  # loads the kernels
        for part in growth, fully_observed, illness_death, beside_msm:
            part()

"""What makes large data quick changes no result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import ALL, GOMPERTZ, TRUTH, panel_of, study

import msmbayes as mb
from msmbayes.inference import refinement
from msmbayes.inference.objective import Objective
from msmbayes.models.markov import distinct
from msmbayes.specs import chunks

MOVES = "1->2, 1->3, 2->3"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_SIZE", 3000)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: mb.MarkovModel(p, {MOVES: "center(age)"}),
        lambda p: mb.SemiMarkovModel(p, {MOVES: "age", "2->3": "duration"}, healthy_at=40),
        lambda p: mb.OrdinalModel(p, MOVES, step=1, common_slopes="age"),
    ],
)
def test_results_do_not_depend_on_the_number_of_threads(small_chunks, build):
    panel = mb.datasets.stroke_like(300)
    one, three = (build(panel).fit(cores=cores, covariance="sandwich") for cores in (1, 3))
    assert one.loglik == three.loglik
    pd.testing.assert_frame_equal(one.cov, three.cov, check_exact=True)


def test_the_cache_is_bounded_for_the_whole_process(small_chunks, monkeypatch, panel, fit):
    monkeypatch.setattr(chunks, "CACHE_BYTES", 400_000)
    models = [mb.MarkovModel(panel, **GOMPERTZ) for _ in range(3)]
    values = [
        model._study.problem.likelihood.evaluate(fit._fitted.result.coefficients).value
        for model in models * 2
    ]
    assert len(set(values)) == 1
    held = [sum(map(chunks._size, cache.kept.values())) for cache in chunks._everyone]
    assert 300_000 < sum(held) <= 400_000
    assert models[
        -1
    ]._study.problem.likelihood._totals.kept  # the latest has taken the others' room


@pytest.mark.parametrize(
    ("hazards", "keywords"),
    [
        ({ALL: "x + region"}, {}),
        ({ALL: "1", "well->ill": "age"}, {}),
        ({ALL: "1", "well->ill": "age"}, {"grid": 3.0}),
        ({ALL: "1", "well->ill": "piecewise(age, cuts=[75.5])"}, {}),
    ],
)
def test_identical_intervals_are_computed_once(frame, monkeypatch, hazards, keywords):
    frame["age"] = frame["age"].round() + 0.5 * (frame["state"] == "dead")
    frame = frame.drop_duplicates(["id", "age"]).assign(w=lambda f: 1 + f["id"] % 4)
    frame.loc[
        (frame.index % 11 == 0) & frame.duplicated("id") & (frame["state"] != "dead"), "state"
    ] = "alive"
    panel = panel_of(frame, weights="w", censored={"alive": ["well", "ill"]})
    once = mb.MarkovModel(panel, hazards, **keywords)._study.problem.likelihood
    monkeypatch.setattr(distinct, "_WORTHWHILE", -1.0)
    each = mb.MarkovModel(panel, hazards, **keywords)._study.problem.likelihood
    assert len(once._totals[0].rows) < 0.6 * len(each._totals[0].rows)
    rng = np.random.default_rng(0)
    at, counts = rng.normal(-0.05, 0.02, once._size), rng.integers(3, size=len(once.subjects))
    for a, b in (once, each), (once.reweighted(counts), each.reweighted(counts)):
        for found, expected in zip(a.evaluate(at, True), b.evaluate(at, True), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)
        np.testing.assert_array_equal(a.subject_values(at), b.subject_values(at))


@pytest.mark.parametrize(
    ("declared", "keywords", "quick"),
    [
        ({}, {"grid": "visits"}, True),
        ({"weights": "w"}, {"grid": "visits", "evaluate": "midpoint", "kernel": "eigen"}, True),
        ({"exact": "all"}, {"grid": "visits"}, True),
        ({"exact": ["ill", "dead"], "every_entry_dated": False}, {"grid": "visits"}, True),
        ({}, {}, False),
        ({}, {"grid": 3.0}, False),
        ({}, {"grid": "visits", "misclassification": "well->ill"}, False),
        ({}, {"grid": "visits", "shared": {ALL: "piecewise(age, cuts=[75])"}}, False),
        ({}, {"grid": "visits", "shared": {ALL: "weibull(age)"}}, False),
    ],
)
def test_curvature_by_log_rates_is_that_by_coordinates(
    small_chunks, frame, declared, keywords, quick
):
    panel = panel_of(frame.assign(w=1 + frame["id"] % 4), **declared)
    hazards = {ALL: "x", "well->ill": "pspline(age, k=5) + region"}
    problem = mb.MarkovModel(panel, hazards, **{"shared": {ALL: "score"}} | keywords)._study.problem
    coordinates, rng = problem.parameters.coordinates({1: 0.2}), np.random.default_rng(0)
    z = coordinates.start(problem.starts, {}) + rng.normal(0, 0.1, len(coordinates))
    counts = rng.integers(3, size=panel.n_subjects)
    objective = Objective(problem.likelihood.reweighted(counts), coordinates)
    expected = [
        (objective.evaluate(z - step).gradient - objective.evaluate(z + step).gradient) / 2e-4
        for step in 1e-4 * np.eye(len(z))
    ]
    found = objective.observed_information(z, objective.evaluate(z, True))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)
    assert objective.quick == quick


def test_chunks_are_merged_for_the_op(small_chunks, panel):
    errors = {"well->ill": "x + score + region"}
    model = mb.MarkovModel(panel, {ALL: "1"}, misclassification=errors)
    likelihood, at = model._study.problem.likelihood, np.full(len(model.parameter_names), -1.0)
    kernel, (call,) = likelihood.compiled()
    assert len(likelihood._totals) > 3
    for found, expected in zip(kernel(at, *call)[:2], likelihood.evaluate(at), strict=False):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(("slope", "deviance", "spared"), [(0.25, 1e-3, 0), (0.1, 2e-5, 1)])
def test_a_large_fit_is_carried_to_the_finer_grid_as_a_refit_would_be(
    monkeypatch, slope, deviance, spared
):
    """A check is spared only where errors fall at fourth order; the steep hazard's do not."""
    truth = TRUTH | {"well->ill: age": slope, "well->ill: Intercept": -76 * slope}
    model = mb.MarkovModel(panel_of(study(1500, truth, seed=0)), **GOMPERTZ)
    monkeypatch.setattr(refinement, "_DEVIANCE", deviance)
    seen, real = [], refinement.discrepancy
    monkeypatch.setattr(refinement, "discrepancy", lambda *a: seen.append(real(*a)) or seen[-1])
    refitted, checks = model.fit(), len(seen)
    monkeypatch.setattr(refinement, "_LARGE", 1000)
    carried = model.fit()
    assert len(seen) - checks == checks - spared, seen
    assert carried._fitted.likelihood.level == refitted._fitted.likelihood.level > 0
    assert carried.iterations > refitted.iterations  # those of the first climb, which was the last
    assert carried.loglik == pytest.approx(refitted.loglik, abs=1e-5)
    assert ((carried.params - refitted.params).abs() < 0.004 * refitted.se).all()
    np.testing.assert_allclose(carried.se, refitted.se, rtol=0.001)


def test_an_install_that_cannot_be_written_to_runs_and_says_that_it_compiles(tmp_path):
    """A file in the place of each cache folder stops even the superuser."""
    package, blocked = tmp_path / "msmbayes", tmp_path / "blocked"
    shutil.copytree(Path(mb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for file in blocked, package / "kernels" / "__pycache__":
        file.touch()
    folders = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"], str(blocked)
    )
    code = (
        "import msmbayes as mb; panel = mb.datasets.stroke_like(200); "
        "print(mb.__file__, mb.SemiMarkovModel(panel, {'1->2, 1->3, 2->3': '1'}).fit().converged); "
        "from msmbayes.kernels.jit import entry; entry(lambda: 1)()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | folders,
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == [str(package / "__init__.py"), "True"]
    assert done.stderr.count("compiling") == 1  # for two kernels
    assert "NUMBA_CACHE_DIR" in done.stderr

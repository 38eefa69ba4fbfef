"""NUTS, beside the same model in plain PyMC; and PyMC's sampler beside nutpie."""

import warnings
from importlib.util import find_spec

import numpy as np
from timing import once, report

import msmbayes as mb

MOVES = "1->2, 1->3, 2->3"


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


def against_nutpie():
    if find_spec("nutpie") is None:
        print("Skipped nutpie, which is not installed.")
        return
    panel = mb.datasets.stroke_like(500)
    for term in "age", "pspline(age)":
        model = mb.MarkovModel(panel, {MOVES: term}, grid="visits")
        for cores in 1, 2:
            costs, fits = [], []
            for sampler in "pymc", "nutpie":
                same = {"sampler": sampler, "cores": cores, "random_seed": 0, "progressbar": False}
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    model.fit("nuts", draws=10, tune=10, chains=1, **same)
                    fit, taken = once(lambda model=model, same=same: model.fit("nuts", **same))
                costs.append(taken / fit.diagnostics["ess_bulk"].min())
                fits.append(fit)
            assert ((fits[0].params - fits[1].params).abs() < 0.25 * fits[0].se).all()
            divergences = " and ".join(str(fit.divergences) for fit in fits)
            work = f"PyMC per effective draw, {term}, cores={cores} ({divergences} divergences)"
            report(work, *costs, "nutpie")

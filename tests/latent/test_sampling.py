"""NUTS with latent values and group effects."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from latent.test_groups import model_of, survival_data
from latent.unequal import (
    FRAIL,
    HAZARDS,
    MASS,
    SD,
    classes,
    forward,
    frail_logs,
    frailty,
    nothing,
    simulate,
)
from scipy.special import logsumexp, softmax
from studies import panel_of

import msmbayes as mb
from msmbayes.inference.compat import inference_data

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")  # the runs are short

SHORT = {"draws": 200, "tune": 100, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def test_the_posterior_of_an_sd_and_of_its_effects():
    people = survival_data(4, 150).assign(x=0)
    fit = model_of(people, "re(centre)").fit("nuts", fixed={"1->2: Intercept": -1.0}, **SHORT)
    deaths, exposure = people.groupby("centre")[["died", "t"]].sum().to_numpy(float).T[..., None]
    sds, u = np.linspace(0.005, 3, 300), np.linspace(-7, 7, 281)
    effects = sds[:, None, None] * u
    logs = deaths * effects - exposure * np.exp(effects - 1) - u**2 / 2
    weights = softmax(logsumexp(logs, axis=2).sum(axis=1) - sds**2 / 2)
    draws = fit.idata["posterior"]["params"].values.ravel()
    ranks = np.interp(draws, sds, np.cumsum(weights) - weights / 2)
    # They are uniform. With an effective sample of a hundred, these are three Monte Carlo errors.
    assert ranks.mean() == pytest.approx(0.5, abs=0.3 / np.sqrt(12))
    assert np.abs(ranks - 0.5).mean() == pytest.approx(0.25, abs=0.15 / np.sqrt(12))
    found = fit.group_effects().to_frame()
    wanted = weights @ (softmax(logs, axis=2) * effects).sum(axis=2)
    assert (np.abs(found["estimate"] - wanted) < 0.3 * found["se"]).all()


def test_a_frailty_is_integrated_out_and_keeps_its_sign():
    frame = simulate(60, frailty, 1)
    model = mb.MarkovModel(panel_of(frame), HAZARDS, **FRAIL)
    fit, scoring = model.fit("nuts", **SHORT | {"draws": 100, "chains": 1}), model.fit()
    draws = fit.idata["posterior"]["params"]
    assert (draws.sel(parameter=SD) >= 0).all()
    assert ((fit.params - scoring.params).abs() < 0.7 * scoring.se).all()
    params = draws.isel(chain=0, draw=7).to_pandas()
    wanted = [
        np.log(MASS @ forward(rows, frail_logs(params, rows["x"].iloc[0])).sum(axis=1))
        for _, rows in frame.query("id < 10").groupby("id")
    ]
    (stored,) = fit.idata["log_likelihood"].data_vars.values()
    np.testing.assert_allclose(stored.isel(chain=0, draw=7)[:10], wanted, atol=2e-3)


def adopted(model, chains):
    """Return what a model makes of these draws, as (chain, draw, parameter)."""
    coords = {"chain": [0, 1], "draw": range(len(chains[0])), "parameter": model.parameter_names}
    posterior = xr.Dataset({"params": (tuple(coords), chains)}, coords)
    stats = xr.Dataset({"diverging": posterior["params"].isel(parameter=0, drop=True) > np.inf})
    found = model.from_pymc(inference_data({"posterior": posterior, "sample_stats": stats}))
    return found.idata["posterior"]["params"].values


def test_a_frailty_that_is_not_there_is_still_positive():
    for seed in range(3):
        model = mb.MarkovModel(panel_of(simulate(100, nothing, seed)), HAZARDS, **FRAIL)
        params = model.fit().params
        draws = params.to_numpy() + 0.1 * np.random.default_rng(0).normal(size=(2, 8, len(params)))
        assert params[SD] >= 0
        np.testing.assert_allclose(
            adopted(model, draws)[..., -1], np.abs(draws[..., -1]), atol=1e-6
        )


def test_chains_in_opposite_labellings_are_brought_together():
    key, latent = "well->ill, ill->dead", {"k": mb.Classes(["slow", "fast"], "x")}
    model = mb.MarkovModel(
        panel_of(simulate(300, classes, 6)), HAZARDS, shared={key: "k"}, latent=latent
    )
    fit, effect = model.fit(starts=1), f"{key}: k[T.fast]"
    normals = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov, 20)
    draws = pd.DataFrame(normals, columns=fit.params.index)
    swapped = draws.copy()
    for name in key.split(", "):
        swapped[f"{name}: Intercept"] += draws[effect]
    swapped[[effect, "k is fast: Intercept", "k is fast: x"]] *= -1
    assert model.loglik(swapped.iloc[0]) == pytest.approx(model.loglik(draws.iloc[0]))
    np.testing.assert_allclose(adopted(model, [draws, swapped]), [draws, draws], atol=1e-6)

"""Simulation-based calibration of NUTS: the truth's rank among posterior draws is uniform.

Knots, centring and default priors depend on the data, and the prior that is fitted must be the
one that generated. So one template fixes them, and each data set is fitted in its terms.
"""

from functools import cache

import numpy as np
import pandas as pd
from designs import cohort, record
from scipy.interpolate import BSpline
from scipy.stats import chisquare
from studies import panel_of

import msmbayes as mb
from msmbayes._tasks import collected_warnings
from msmbayes.checks.study import Outcome
from msmbayes.models.base import model_of

SUBJECTS, VISITS, K = 150, 4, 6
SPLINE = "well->ill: pspline(age)"
PRIORS = {
    "well->ill: Intercept": (-2.3, 0.5),
    "well->ill: x": (0.0, 0.5),
    "well->dead: Intercept": (-3.5, 0.5),
    "ill->dead: Intercept": (-2.3, 0.5),
    f"{SPLINE} trend": (0.0, 1.0),
}
SAMPLER = {"cores": 1, "log_likelihood": False}  # otherwise the defaults
KEPT, BINS = 99, 10  # spread over the draws, so that they are nearly independent
AGES = [62.0, 75.0, 88.0]


@cache
def template():
    """Return the cohort, a model of it, and the prior SD of the spline's scale."""
    rng = np.random.default_rng(5)
    people = cohort(SUBJECTS, VISITS, rng)
    frame = record(lambda age, x: np.outer(age * 0 + 1, [0.1, 0.03, 0, 0.1]), *people, rng)
    hazards = {"well->ill": f"pspline(age, k={K}) + x", "well->dead, ill->dead": "1"}
    model = mb.MarkovModel(panel_of(frame), hazards)
    return people, model, model._study.problem.parameters.splines[0].typical_scale


def draw_truth(rng):
    """Draw from the prior as the manual describes it; return parameters, scale and hazards."""
    _, model, spread = template()
    params = {name: rng.normal(*prior) for name, prior in PRIORS.items()}
    scale = abs(rng.normal(0, spread))
    # The least-norm solution has these second differences, and no level or trend of its own.
    alpha = np.linalg.pinv(np.diff(np.eye(K), 2, axis=0)) @ rng.normal(0, scale, K - 2)
    alpha += params.pop(f"{SPLINE} trend") * np.arange(K) / (K - 3)
    alpha -= alpha[0]
    params |= {f"{SPLINE}[{i}]": alpha[i] for i in range(1, K)}

    seen = model.panel.to_frame()["age"].to_numpy()
    low, high = seen.min(), seen.max()
    curve = BSpline(low + (high - low) * np.arange(-3, K + 1) / (K - 3), alpha, 3)
    level = params["well->ill: Intercept"] - curve(seen).mean()
    deaths = np.exp([params["well->dead: Intercept"], params["ill->dead: Intercept"]])

    def rates(age, x):
        inside = np.clip(age, low, high)
        shape = curve(inside) + curve(inside, 1) * (age - inside)
        onset = np.exp(level + shape + params["well->ill: x"] * x)
        return np.stack(np.broadcast_arrays(onset, deaths[0], 0.0, deaths[1]), axis=-1)

    return pd.Series(params)[model.parameter_names], scale, rates


def replicate(number, sampler=SAMPLER):
    """Rank the truth. A run that did not converge is reported, and ranked like any other."""
    rng = np.random.default_rng([6, number])
    people, model, _ = template()
    params, scale, rates = draw_truth(rng)
    with collected_warnings() as messages:
        try:
            model = model_of(model._study.repeated(panel_of(record(rates, *people, rng))))
            fit = model.fit("nuts", priors=PRIORS, random_seed=rng, progressbar=False, **sampler)
        except mb.MsmBayesError as error:
            return Outcome(None, f"{type(error).__name__}: {error}", messages)
        posterior = fit.idata["posterior"]
        draws = pd.DataFrame(
            posterior["params"].values.reshape(-1, len(params)), columns=params.index
        )
        kept = np.arange(KEPT) * len(draws) // KEPT
        pairs = {name: (draws[name].to_numpy()[kept], value) for name, value in params.items()}
        pairs[f"{SPLINE} scale"] = posterior["spline_scale"].values.ravel()[kept], scale
        onset = fit.hazard(AGES, covariates={"x": 0}).sel(transition="well->ill").draws.values
        for age, values, true in zip(AGES, onset.T, rates(np.array(AGES), 0)[:, 0], strict=True):
            pairs[f"hazard [well->ill, {age:g}]"] = values[kept], true
        # Parameters alone would pass a sampler that ignored the data; the likelihood would not.
        pairs["log-likelihood"] = (
            np.array([model.loglik(draws.iloc[i]) for i in kept]),
            model.loglik(params),
        )
    ranks = {name: int((values < true).sum()) for name, (values, true) in pairs.items()}
    failure = None if fit.converged else "The sampler did not converge."
    return Outcome(pd.DataFrame({"rank": ranks}), failure, messages)


def uniformity(outcomes):
    """Test each quantity's ranks by χ² in equal bins, and count the central 90% of them."""
    ranks = pd.DataFrame([found.table["rank"] for found in outcomes if found.table is not None])
    counts = ranks.apply(
        lambda r: np.bincount(r.dropna().astype(int) * BINS // (KEPT + 1), minlength=BINS)
    )
    return pd.DataFrame(
        {
            "ranks in each tenth": counts.apply(lambda c: " ".join(map(str, c))),
            "p": pd.Series(chisquare(counts).pvalue, counts.columns),
            "central 90%": 100 * ((ranks >= 5) & (ranks <= KEPT - 5)).sum() / ranks.count(),
        }
    ).rename_axis("quantity")

"""Checks of the semi-Markov model: the Markov assumption, and the paper's microsimulation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, band, require_fit, simulations
from msmbayes.checks.curves import product_limit, read_times_since_entry
from msmbayes.errors import ModelError
from msmbayes.prediction.protocol import DURATION
from msmbayes.results.fit import Fit
from msmbayes.specs.intervals import Intervals


def markov_assumption(fit: Fit) -> Check:
    """Test that the risk of death does not depend on the time spent ill, by a Wald test.

    With a spline the test is approximate: it uses the leading directions of the curve, as many as
    its effective degrees of freedom. For a NUTS fit it takes the posterior as normal. Under
    clusters or strata it is the adjusted Wald test, on the F distribution.

    Parameters
    ----------
    fit : Fit
        Of a `SemiMarkovModel` with terms in ``duration``.

    Returns
    -------
    Check
        With ``p_value``. Its table has the ``estimate`` and ``se`` of those terms.
    """
    fitted = require_fit(fit)
    result = fitted.result
    coordinates, uncertainty = result.coordinates, result.uncertainty
    own = np.flatnonzero(np.isin(coordinates.free, fitted.spec.design.parameters_using(DURATION)))
    if not len(own):
        raise ModelError(
            "The fit has no free term in duration to test. Fit a SemiMarkovModel with one."
        )
    metric = np.eye(len(coordinates))
    for spline in coordinates.splines:
        metric[np.ix_(spline.index, spline.index)] = np.linalg.qr(spline.curve, mode="r")
    metric, rank = metric[own], int(np.clip(round(result.edf_shares[own].sum()), 1, len(own)))
    if (spare := uncertainty.df - rank + 1) < 1:
        raise ModelError(
            f"There are too few clusters to test {rank} terms in duration together. Fit one term."
        )
    directions, spreads, _ = np.linalg.svd(metric @ uncertainty.root, full_matrices=False)
    scores = (metric @ uncertainty.point) @ directions[:, :rank] / spreads[:rank]
    statistic = float((scores**2).sum())
    table = pd.concat([fit.params, fit.se], axis=1).iloc[coordinates.free[own]]
    facts = {"Wald statistic": statistic, "Degrees of freedom": rank}
    p_value = chdtrc(rank, statistic)
    if np.isfinite(spare):
        p_value = fdtrc(rank, spare, statistic * spare / (rank * uncertainty.df))
    return Check("markov", "Test of no effect of duration", table, facts, p_value=float(p_value))


def microsimulation(
    fit: Fit,
    times: Any = None,
    *,
    n_simulations: int = 100,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Check:
    """Set two Kaplan–Meier curves against those of studies simulated from the fit.

    They are the survival of those who enter in a later living state than the first (the ill), and
    the share of everyone who has died: figures 5 and 6 of Kapetanakis et al.

    Parameters
    ----------
    fit : Fit
    times : list of float, optional
        Times since entry.
    n_simulations : int
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Check
        Its table has ``observed``, and the mean (``expected``) and central 95% of the simulations.
    """
    fitted = require_fit(fit)
    data, graph = fitted.data, fitted.spec.graph
    times, weights = read_times_since_entry(times, data.rows, 61), data.survey.weights
    ill = (data.state[data.rows.first] != graph.initial) & (weights > 0)

    def curves(data: Intervals) -> Array:
        rows, found = data.rows, []
        died = data.possible[rows.last][:, graph.living].sum(axis=1) == 0
        for who in [ill] * bool(ill.any()) + [weights > 0]:
            exits, _, _, surviving = product_limit(rows.follow_up[who], died[who], weights[who])
            found.append(np.append(1, surviving)[np.searchsorted(exits, times, "right")])
        return np.concatenate([*found[:-1], 1 - found[-1]])

    studies = simulations(fitted, n_simulations, random_seed, progressbar)
    simulated = np.array([curves(study) for study in studies])
    names = ["survival of the ill at entry"] * bool(ill.any()) + ["share who have died"]
    index = pd.MultiIndex.from_product([names, times], names=["curve", "time"])
    table = band(curves(data), simulated, index)
    facts = {"Simulated studies": n_simulations}
    title, each = "Observed and simulated survival", pd.DataFrame(simulated.T, index)
    return Check("microsimulation", title, table, facts, simulated=each)

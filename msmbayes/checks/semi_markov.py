"""The microsimulation of Kapetanakis et al."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, band, require_fit, simulations
from msmbayes.checks.curves import product_limit, read_times_since_entry
from msmbayes.results.fit import Fit
from msmbayes.specs.intervals import Intervals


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
    first = data.state[data.rows.first]  # −1 where it is hidden
    ill = (first >= 0) & (first != graph.initial) & (weights > 0)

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

"""Counts of observed moves against those of simulated studies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from msmbayes._messages import require_count
from msmbayes._threads import serial_blas
from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, band, require_fit, simulations, warn_of_bounds
from msmbayes.inference.objective import invert
from msmbayes.inference.protocol import Likelihood, groups_of, tuned
from msmbayes.inference.scoring import FLAT
from msmbayes.prediction.request import read_times
from msmbayes.results.fit import Fit
from msmbayes.specs.intervals import Intervals


def transitions(
    fit: Fit,
    *,
    lengths: int | Sequence[float] = 3,
    n_simulations: int = 200,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Check:
    """Test the counts of successive states, by interval length, by a parametric bootstrap.

    The statistic is Pearson's. A model fitted to the data agrees with them better than with a
    fresh study, so each simulated study is compared with its own refit, taken as one scoring step.

    Parameters
    ----------
    fit : Fit
    lengths : int or list of float
        The number of equally full classes of interval length, or the lengths that divide them.
    n_simulations : int
        The smallest possible p-value is 1 / (``n_simulations`` + 1).
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Check
        With ``p_value``. Its table has ``observed``, and the mean (``expected``) and central 95%
        of the simulated counts, by length and pair of states.
    """
    fitted = require_fit(fit)
    coefficients, observed_lengths = fitted.result.coefficients, fitted.data.rows.lengths
    labels = fitted.declaration.codes.labels
    if isinstance(lengths, Sequence | np.ndarray):
        cuts = np.unique(read_times(lengths, "lengths"))
    else:
        require_count("lengths", lengths, 1)
        quantiles = np.quantile(observed_lengths, np.arange(1, lengths) / lengths)
        rounded = [float(f"{cut:.3g}") for cut in quantiles]
        cuts = np.unique([cut for cut in rounded if cut * (1 + 1e-9) < observed_lengths.max()])
    shape = (len(cuts) + 1, len(labels), len(labels))
    jacobian = fitted.result.coordinates.coefficients.jacobian(fitted.result.uncertainty.point)

    def tally(data: Intervals, likelihood: Likelihood) -> tuple[Array, Array, Array, Array]:
        """Return the counts, the score, and the sums over subjects of their products."""
        rows, starts = data.rows, data.rows.starts
        length = np.searchsorted(cuts * (1 + 1e-9), rows.lengths)
        cell = np.ravel_multi_index((length, rows.code[starts], rows.code[starts + 1]), shape)
        groups, unit = groups_of(likelihood), rows.subject[starts]
        each = (groups.block_scores if groups else likelihood.subject_scores)(coefficients)
        scores = np.vstack(list(each)) @ jacobian.T
        if groups is not None:  # subjects are then not independent
            unit, scores = (
                groups.blocks[unit],
                pd.DataFrame(scores).groupby(groups.blocks).sum().values,
            )
        entries = data.weights[starts], (cell, unit)
        counts = csr_array(entries, (np.prod(shape), len(scores)))
        return counts.sum(axis=1), scores.sum(axis=0), counts @ scores, scores.T @ scores

    def bind(data: Intervals) -> Likelihood:
        if fitted.result.effects is None:
            return fitted.bind(data)
        return tuned(fitted.spec.bind(data, fitted.result.level), coefficients)

    counts, scores, _, _ = ([part] for part in tally(fitted.data, fitted.likelihood))
    response, information = np.zeros((len(counts[0]), len(jacobian))), FLAT * np.eye(len(jacobian))
    with serial_blas():
        for simulated in simulations(fitted, n_simulations, random_seed, progressbar):
            count, score, cross, products = tally(simulated, bind(simulated))
            counts.append(count)
            scores.append(score)
            # Expected counts respond to the parameters as the counts covary with the score.
            response += cross / n_simulations
            information += products / n_simulations
    expected = np.mean(counts[1:], axis=0)
    residuals = np.array(counts) - np.array(scores) @ invert(information)[0] @ response.T
    statistics = ((residuals - residuals[1:].mean(axis=0)) ** 2 / (expected + 0.5)).sum(axis=1)

    edges = [f"{edge:g}" for edge in (0, *cuts, np.inf)]
    classes = [f"({edges[i]}, {edges[i + 1]}]" for i in range(shape[0])]
    names = ["length", "from_state", "to_state"]
    table = band(
        counts[0], counts[1:], pd.MultiIndex.from_product([classes, labels, labels], names=names)
    )
    notes = warn_of_bounds(fitted.study)
    if fitted.data.survey.columns:
        notes.append("There is no p-value, as simulated studies cannot copy the survey design.")
    return Check(
        "transitions",
        "Observed and simulated counts of successive states",
        table[counts[0] + expected > 0],
        {"Pearson statistic": float(statistics[0]), "Simulated studies": n_simulations},
        notes,
        None if notes else float(np.mean(statistics >= statistics[0])),
    )

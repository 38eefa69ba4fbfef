"""What a fit depends on: single subjects and the grid. And how it does on new subjects."""

from collections.abc import Iterable
from itertools import repeat
from typing import Any, cast

import numpy as np
import pandas as pd

from msmbayes._threads import serial_blas
from msmbayes._types import Seed
from msmbayes.checks.base import Check, require_fit
from msmbayes.data.panel import Panel
from msmbayes.inference.refinement import fit_until_settled
from msmbayes.inference.scoring import maximise
from msmbayes.inference.search import Search
from msmbayes.inference.uncertainty import read_seed
from msmbayes.latent.mixture import Mixture
from msmbayes.results.fit import Fit
from msmbayes.specs.fitted import settled
from msmbayes.specs.spec import ModelLikelihood


def influence(fit: Fit) -> Check:
    """Estimate how far leaving out each subject would move the fit, from one Newton step.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Check
        Its table has a row for each subject, the most influential first: ``distance`` (the squared
        move of all the parameters together, in standard errors), the ``parameter`` that moves
        most, its ``shift`` in standard errors, and the subject's ``loglik``. With group
        effects, that is given their estimates.
    """
    fitted = require_fit(fit)
    likelihood, result = fitted.likelihood, fitted.result
    coordinates, z = result.coordinates, result.uncertainty.point
    inverse, jacobian = (
        result.inverse_information(fitted.mode),
        coordinates.coefficients.jacobian(z),
    )
    errors = fit.se.where(fit.se > 0, np.inf).to_numpy()
    to_shifts = -inverse @ coordinates.parameters.jacobian(z) / errors
    parts = []
    for block in likelihood.subject_scores(fitted.result.coefficients):
        scores = block @ jacobian.T
        shifts = scores @ to_shifts
        most = np.abs(shifts).argmax(axis=1)
        distance = np.einsum("ij,ij->i", scores @ inverse, scores)
        moves = {"parameter": fit.params.index[most], "shift": shifts[np.arange(len(most)), most]}
        parts.append(pd.DataFrame({"distance": distance} | moves))
    table = pd.concat(parts).set_axis(fitted.data.subjects.rename("subject"))
    table["loglik"] = likelihood.subject_values(fitted.result.coefficients)
    table = table.sort_values("distance", ascending=False)
    return Check("influence", "Influence of each subject", table)


def grid(fit: Fit) -> Check:
    """Refit on a finer grid, with the same λ, to see how far the estimates move.

    The finer grid is the automatic one for a fit on ``"visits"`` or an imposed grid, so the shifts
    are the whole cost of that approximation. For a NUTS fit they are those of the posterior mode.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Check
        Its table has each parameter's ``estimate``, its value on the ``finer`` grid, and the
        ``shift`` in standard errors.
    """
    fitted = require_fit(fit)
    mode, coordinates, finer = fitted.mode, fitted.result.coordinates, fitted.likelihood.finer()
    own = other = mode
    notes = ["Nothing is approximated between known times, so the likelihood is exact."]
    if finer is not None:
        smoothing = mode.smoothing[:, None].tolist()
        search = Search(coordinates, mode.z, smoothing, prior=mode.objective.prior)
        with serial_blas():
            own = maximise(mode.objective, mode.smoothing, mode.z)
            own = search(mode.objective.likelihood, None) if fitted.latent else own
            other, notes = fit_until_settled(search, finer)
        if not other.converged:
            notes.append("The refit did not converge, so its figures must not be used.")
    moved = coordinates.parameters(other.z) - coordinates.parameters(own.z)
    columns = {"estimate": fit.params, "finer": fit.params + moved, "shift": moved / fit.se}
    table = pd.DataFrame(columns).iloc[coordinates.free]
    facts = {
        "Grid": fitted.likelihood.describe()["Grid"],
        "Finer grid": cast(ModelLikelihood, other.objective.likelihood).describe()["Grid"],
        "Change in −2 log L": -2 * float(other.at.value - own.at.value),
        "Largest shift, in standard errors": float(table["shift"].abs().max()),
    }
    return Check("grid", "Effect of a finer grid", table, facts, notes)


def loglik(
    fit: Fit, panel: Panel | None = None, *, n_draws: int = 200, random_seed: Seed = None
) -> Check:
    """Compute the log-likelihood of each of a panel's subjects, such as those held out of the fit.

    Latent values are integrated out. So is the effect of a group that the fit has not seen.

    Parameters
    ----------
    fit : Fit
    panel : Panel, optional
        With the same time column, covariates and ``exact`` states. By default, the fit's own.
    n_draws : int
        How many draws of the parameters to average over, at most.
    random_seed : int, optional

    Returns
    -------
    Check
        Its table has each subject's ``loglik`` at the estimate and, in ``predictive``, the log of
        the likelihood averaged over the draws. Its facts have their totals.
    """
    fitted = require_fit(fit)
    data, likelihood = fitted.read(panel)
    _, values = settled(likelihood, fitted.coefficients_for(likelihood), data.subjects)
    result, seed = fitted.result, read_seed(random_seed)
    draws = result.coordinates.coefficients(result.draws(n_draws, seed))
    likelihoods: Iterable[Any] = repeat(likelihood)
    if result.effects is not None and fitted.latent is not None:
        effects = result.effects.given(draws) + result.remainders(len(draws), seed)
        own = (fitted.latent.effects_of(data.groups, draw) for draw in effects)
        likelihoods = map(cast(Mixture, likelihood).given, own)
    averaged = np.full(len(values), -np.inf)
    for coefficients, given in zip(
        fitted.coefficients_for(likelihood, draws), likelihoods, strict=False
    ):
        each = given.subject_values(coefficients)
        averaged = np.logaddexp(averaged, each - np.log(len(draws)))
    index = data.subjects.rename("subject")
    table = pd.DataFrame({"loglik": values, "predictive": averaged}, index)
    facts = {
        "Subjects": len(table),
        "Log-likelihood": float(values.sum()),
        "Log predictive density": float(averaged.sum()),
    }
    return Check("loglik", "Log-likelihood of each subject", table, facts)

"""Checks of a fit against the data. Each takes a scoring, bootstrap or NUTS fit."""

from msmbayes.checks.base import Check
from msmbayes.checks.counts import transitions
from msmbayes.checks.crossvalidation import kfold, loo
from msmbayes.checks.curves import prevalence, survival
from msmbayes.checks.markov import markov_assumption
from msmbayes.checks.occupancy import aalen_johansen
from msmbayes.checks.outcomes import residuals
from msmbayes.checks.predictive import posterior_predictive, prior_predictive
from msmbayes.checks.priors import prior_posterior, prior_sensitivity
from msmbayes.checks.semi_markov import microsimulation
from msmbayes.checks.sensitivity import grid, influence, loglik
from msmbayes.checks.study import recovery

__all__ = [
    "Check",
    "aalen_johansen",
    "grid",
    "influence",
    "kfold",
    "loglik",
    "loo",
    "markov_assumption",
    "microsimulation",
    "posterior_predictive",
    "prevalence",
    "prior_posterior",
    "prior_predictive",
    "prior_sensitivity",
    "recovery",
    "residuals",
    "survival",
    "transitions",
]

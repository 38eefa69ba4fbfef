"""What Bayesian fits and their checks need of a study: its context, and simulations for ArviZ."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from msmbayes._progress import progress
from msmbayes._types import Array
from msmbayes.data.rows import Rows
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.outside import Outside
from msmbayes.inference.posterior import Context
from msmbayes.inference.prior_draws import reshaped_draws
from msmbayes.inference.priors import build_priors
from msmbayes.inference.variables import dataset, labelled
from msmbayes.results.targets import targets
from msmbayes.specs.study import Study


def context_of(study: Study) -> Context:
    """Return what a Bayesian fit may use, beyond the likelihood."""
    return Context(partial(targets, study), xr.Dataset() if study.shards else observed(study))


def _describe(rows: Rows) -> dict[str, Array]:
    changed = rows.code[rows.starts] != rows.code[rows.starts + 1]
    return {
        "follow_up": rows.follow_up,
        "changes": np.bincount(rows.subject[rows.starts], changed).astype(int),
        "last_state": rows.code[rows.last] + 1,
    }


def observed(study: Study) -> xr.Dataset:
    """Describe each subject's real follow-up."""
    found = {name: ("subject", values) for name, values in _describe(study.data.rows).items()}
    return xr.Dataset(found, {"subject": study.data.subjects.to_numpy()})


def prior(
    study: Study, options: Mapping[str, Any], count: int, rng: np.random.Generator
) -> tuple[xr.Dataset, Array]:
    """Draw from the priors of a fit's keywords; also return the coefficients."""
    problem, build = study.problem, partial(targets, study)
    constraints = problem.parameters.constraints(options.get("fixed"), options.get("equal"))
    priors = build_priors(problem, options.get("priors"), *constraints)
    coordinates = priors.coordinates
    start = problem.start(coordinates, {})
    stated = Outside.of(priors, options.get("evidence"), build, start)
    beliefs = Outside.of(priors, None, build, start) if options.get("evidence") else stated
    found = reshaped_draws(priors, beliefs.log_density if beliefs else None, count, rng)
    if beliefs and (checked := beliefs.checked(found.z[:100])) is not beliefs:
        found = reshaped_draws(priors, checked.log_density, count, rng)
    named = labelled(priors, stated and stated.checked(found.z[:100]), found, 1)
    return named, coordinates.coefficients(found.z)


def simulated(
    study: Study, coefficients: Array, rng: np.random.Generator, progressbar: bool
) -> tuple[xr.Dataset, list[int]]:
    """Simulate the study at each row; also return the rows at which that could be done."""
    studies, kept = [], []
    for i in progress(range(len(coefficients)), "Simulating", progressbar):
        try:
            rows = study.simulator.study(coefficients[i], None, rng).rows
        except ModelError:
            continue
        studies.append(_describe(rows))
        kept.append(i)
    if lost := len(coefficients) - len(kept):
        message = (
            f"{lost} of {len(coefficients)} draws were left out: their hazards are so high that a "
            "subject would move thousands of times. Tighter priors would exclude them."
        )
        if not kept:
            raise ModelError(message)
        _warn(message, FitWarning)
    subjects = {"subject": study.data.subjects.to_numpy()}
    each = {key: (np.array([one[key] for one in studies]), subjects) for key in studies[0]}
    return dataset(1, each), kept

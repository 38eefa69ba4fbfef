"""Turning draws from the posterior into a result, however they were made."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._types import Array
from msmbayes.inference.compat import inference_data
from msmbayes.inference.effects import GroupEffects
from msmbayes.inference.posterior import Context, Posterior
from msmbayes.inference.protocol import Problem, grid_of
from msmbayes.inference.result import Maximum, label
from msmbayes.inference.standard import Unknowns
from msmbayes.inference.statements import Evidence, describe, question_of
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.inference.variables import dataset, labelled, log_priors, straightened_rows
from msmbayes.inference.weakness import describe_splines
from msmbayes.terms.monotone import parameters_of
from msmbayes.terms.penalties import by_block

_MAX_STORED_VALUES = 100_000_000


def groups_for(
    posterior: Posterior, context: Context, found: Unknowns, chains: int
) -> dict[str, xr.Dataset]:
    """Return the groups of ``idata`` that do not depend on the method."""
    given = posterior.priors, posterior.outside, found, chains
    groups = {
        "posterior": labelled(*given, posterior.effects),
        "log_prior": log_priors(*given),
        "observed_data": context.observed,
    }
    return {name: own for name, own in groups.items() if own.data_vars}


def keeps_subjects(wanted: bool | None, count: int) -> bool:
    """Tell whether to keep this many values of subjects' log-likelihoods."""
    return count <= _MAX_STORED_VALUES if wanted is None else bool(wanted)


def conclude(
    problem: Problem,
    posterior: Posterior,
    groups: dict[str, xr.Dataset],
    found: Unknowns,
    grid_shift: float,
    warnings: Sequence[str],
    log_likelihood: bool | None,
    values: Array | None = None,
) -> dict[str, Any]:
    """Return the fields that the results share.

    The method's own warnings come first. ``values`` are subjects' log-likelihoods, if it has them.
    """
    priors, z, warnings = posterior.priors, found.z, list(warnings)
    coordinates, chains = priors.coordinates, groups["posterior"].sizes["chain"]
    mean, judged = z.mean(0), z.mean(0)
    for block in (block for block in coordinates.splines if block.sign):
        # The mean of the curves, since the curve of the mean is flatter.
        curves = straightened_rows(z[:, block.index], block.sign)
        mean[block.index] = parameters_of(curves.mean(0), block.sign)
        judged[block.index] = posterior.mode.z[block.index]  # flat, if the data go the other way
    if posterior.likelihood.survey.columns:
        warnings.append(
            "Under a survey design this is a pseudo-posterior: it uses the weights, but its "
            "spread ignores their variation, clusters and strata. For valid intervals use scoring, "
            "with its sandwich or its bootstrap."
        )
    if grid_shift:
        warnings.append(
            f"The automatic grid did not settle: a finer one could move posterior means by "
            f"{grid_shift:.2g} SDs. A hazard changes too abruptly. Write any jump in time with "
            "piecewise(), tighten the prior on a spline's scale, or impose a grid."
        )
    if keeps_subjects(log_likelihood, count := len(z) * len(problem.subjects)):
        values = posterior.subject_values(z, found.effects) if values is None else values
        own = dataset(chains, {"panel": (values, {"subject": problem.subjects.to_numpy()})})
        groups["log_likelihood"] = own.assign_coords(
            {name: groups["posterior"][name] for name in ("chain", "draw")}
        )
    elif log_likelihood is None:
        warnings.append(
            f"Each subject's log-likelihood, which LOO needs, was left out of idata: it would take "
            f"{count * 8e-9:.1f} GB. Set log_likelihood= to True or False."
        )
    remedies = [
        f"Tighten its prior, as in priors={{{own[0].name!r}: pm.HalfNormal.dist(0.05)}}; or use a "
        "simpler hazard, such as a constant, or weibull() for a spike at the start."
        for _, own in by_block(coordinates.splines, priors.scales)
    ]
    warnings += problem.describe(posterior.likelihood, coordinates, mean)
    warnings += describe_splines(coordinates, judged, np.atleast_2d(np.cov(z.T)), remedies)
    params, table, effects = coordinates.parameters(z), priors.table(), None
    for name, stated in posterior.outside.statements.items() if posterior.outside else ():
        if isinstance(stated, Evidence):
            table.loc[name] = describe(stated), str(question_of(stated))
    if found.effects is not None:
        centre = coordinates.coefficients(mean)
        effects = GroupEffects.from_sample(centre, coordinates.coefficients(z), found.effects)
    centred = params - params[0]
    moments = label(coordinates, params[0] + centred.mean(0), np.atleast_2d(np.cov(centred.T)))
    spreads = zip(priors.components, (z @ priors.transform.T).std(axis=0), strict=False)
    return dict(zip(("params", "se", "cov"), moments, strict=True)) | {
        "coordinates": coordinates,
        "level": grid_of(posterior.likelihood).level,
        "maximum": Maximum.of(posterior.mode),
        "uncertainty": Uncertainty.from_sample(mean, z),
        "warnings": warnings,
        "idata": inference_data(groups),
        "priors": table,
        "leaning": [p.name for p, sd in spreads if sd > 0.5 * p.sd * p.unit and p.shrunk < 0],
        "chains": chains,
        "scales": pd.DataFrame(found.scales, columns=[prior.name for prior in priors.scales]),
        "effects": effects,
    }

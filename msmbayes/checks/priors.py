"""What the priors say, and how much a posterior owes to them."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, require_fit
from msmbayes.errors import ModelError
from msmbayes.inference.uncertainty import normal_quantile
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.results.nuts_fit import BayesianFit

# What is shown of each variable, and the words that follow each of its labels.
_SHOWN = {
    "stated": "",
    "baseline_rate": " baseline rate",
    "hazard_ratio": " ratio",
    "odds_ratio": " ratio",
    "time_ratio": " ratio",
    "spline_scale": " scale",
    "group_sd": "",
    "shrinkage_scale": " scale",
}
# The threshold of Kallioinen, Paananen, Bürkner and Vehtari (2024).
_SENSITIVE = 0.05


def _require_posterior(fit: Any, name: str) -> BayesianFit:
    require_fit(fit)
    if not isinstance(fit, BayesianFit):
        raise ModelError(f"{name} needs a fit with priors. Use method='nuts' or 'laplace'.")
    return fit


def _columns(draws: Any, variables: Mapping[str, str]) -> dict[str, Array]:
    """Return each entry of some variables by its name, as (chain, draw)."""
    return {
        f"{label}{suffix}": draws[name].values[..., i]
        for name, suffix in variables.items()
        if name in draws.data_vars
        for i, label in enumerate(draws[name][draws[name].dims[-1]].values)
    }


def _choose(columns: Mapping[str, Array], names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence | pd.Index) or not len(names):
        raise ModelError(f"Give a list of names, from {listed(columns, 40)}; not {quoted(names)}.")
    for name in names:
        if not isinstance(name, str) or name not in columns:
            raise ModelError(
                f"The fit has no draws of {quoted(name)}.{suggestion(name, columns)} It has "
                f"{listed(columns, 60)}."
            )
    return list(dict.fromkeys(names))


def prior_posterior(
    fit: Fit, names: Sequence[str] | None = None, *, level: float = 0.95, random_seed: Seed = 0
) -> Check:
    """Set what the priors imply beside what the posterior says. Its ``plot`` overlays the two.

    Parameters
    ----------
    fit : NutsFit or LaplaceFit
        If its ``idata`` has no prior draws, they are added.
    names : list of str, optional
        Of beliefs, evidence or parameters, or as in the default table. That has the beliefs and
        evidence, and then the baseline rates, ratios and scales.
    level : float
        The probability of the intervals.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Check
        Its table has the ``median``, ``lower`` and ``upper`` of the ``prior`` and the
        ``posterior``. The prior is that of all beliefs together, without any evidence.
    """
    fit = _require_posterior(fit, "prior_posterior")
    normal_quantile(level)
    if "prior" not in fit.idata:
        fit.add_groups("prior", random_seed=random_seed)
    draws = {g: _columns(fit.idata[g], {"params": ""} | _SHOWN) for g in ("prior", "posterior")}
    positive = _columns(fit.idata["posterior"], _SHOWN)
    names = _choose(
        draws["posterior"], list(positive or draws["posterior"]) if names is None else names
    )
    shares = [0.5, 0.5 - level / 2, 0.5 + level / 2]
    rows = [
        np.ravel([np.quantile(own[name], shares, method="nearest") for own in draws.values()])
        for name in names
    ]
    columns = [f"{group}_{part}" for group, part in product(draws, ["median", "lower", "upper"])]
    table = pd.DataFrame(rows, pd.Index(names, name="quantity"), columns)
    details: dict[str, Any] = {"draws": draws, "positive": set(positive)}
    return Check(
        "prior_posterior", f"Prior and posterior, with {100 * level:g}% intervals", table, **details
    )


def prior_sensitivity(fit: Fit, of: Any = None, *, priors: Sequence[str] | None = None) -> Check:
    """Measure how far results move if the priors, or the likelihood, are raised to a power near 1.

    This is ArviZ's power-scaling (Kallioinen, Paananen, Bürkner and Vehtari, 2024), which needs no
    refit. Outside evidence counts among the priors here.

    Parameters
    ----------
    fit : NutsFit or LaplaceFit
    of : Estimate, mapping of them, or list of str, optional
        Predictions of this fit, with all of its draws; or names, as for `prior_posterior`. By
        default, every parameter and scale, and what beliefs and evidence are about.
    priors : list of str, optional
        Scale only these, as ``fit.priors`` names them.

    Returns
    -------
    Check
        Its table has the sensitivity to the ``prior`` and to the ``likelihood``, and a
        ``diagnosis`` where the first is 0.05 or more.
    """
    from msmbayes.inference.compat import power_sensitivity  # ArviZ takes seconds to import

    fit = _require_posterior(fit, "prior_sensitivity")
    idata = fit.idata
    if "log_prior" not in idata or "priors" not in idata["log_prior"].data_vars:
        raise ModelError(
            "The fit does not hold its priors' densities, since it came from from_pymc or from an "
            "earlier release. Fit it again with model.fit."
        )
    if "log_likelihood" not in idata:
        raise ModelError(
            "Power-scaling needs the log-likelihood. Refit with log_likelihood=True; a saved fit "
            "keeps it only with fit.save(path, data=True)."
        )
    terms = _columns(idata["log_prior"], {"priors": ""})
    scaled = _choose(terms, list(terms) if priors is None else priors)
    densities = {
        "prior": np.sum([terms[name] for name in scaled], axis=0),
        "likelihood": idata["log_likelihood"]["panel"].values.sum(axis=-1),
    }
    if isinstance(of, Estimate | Mapping):
        columns = _predicted(fit, {of.name: of} if isinstance(of, Estimate) else of)
    else:
        columns = _columns(idata["posterior"], {"params": ""} | _SHOWN)
        plain = {"params": ""} | {n: v for n, v in _SHOWN.items() if v in ("", " scale")}
        names = _choose(columns, list(_columns(idata["posterior"], plain)) if of is None else of)
        columns = {name: columns[name] for name in names}
    values = np.stack([own.reshape(densities["prior"].shape) for own in columns.values()], axis=-1)
    if not (finite := np.isfinite(values).all(axis=(0, 1))).all():
        raise ModelError(
            f"Some draws of {listed(np.array(list(columns))[~finite])} are not finite. Give the "
            "prediction an until=, or leave those entries out with sel()."
        )
    table = pd.DataFrame(0.0, pd.Index(list(columns), name="quantity"), list(densities))
    for name, own in densities.items():
        if (varies := np.ptp(values, axis=(0, 1)) > 1e-12).any() and np.ptp(own) > 0:
            table.loc[varies, name] = power_sensitivity(values[..., varies], own)
    prior, likelihood = (table[name] >= _SENSITIVE for name in densities)
    words = ["prior and data may conflict", "the prior decides it"]
    table["diagnosis"] = np.select([prior & likelihood, prior], words, "")
    facts = {"Sensitive to the priors": f"{prior.sum():,} of {len(table):,}"}
    return Check(
        "prior_sensitivity", "Sensitivity to power-scaling", table, facts, limit=_SENSITIVE
    )


def _predicted(fit: BayesianFit, estimates: Mapping[Any, Any]) -> dict[str, Array]:
    """Return the draws of each entry, which must be in the order of the fit's own."""
    uncertainty, found = fitted_of(fit).result.uncertainty, {}
    for name, own in estimates.items():
        origin = origin_of(own) if isinstance(own, Estimate) else None
        if (
            origin is None
            or origin.linear
            or uncertainty.fingerprint not in origin.seeds
            or len(own.draws) != len(uncertainty.sample)
        ):
            raise ModelError(
                f"{quoted(name)} must be a prediction of this fit with all of its draws. Leave out "
                "n_draws= and intervals=."
            )
        labels = product(*(own.point[dim].values for dim in own.point.dims))
        columns = own.draws.values.reshape(len(own.draws), -1).T
        for label, values in zip(labels, columns, strict=True):
            if not np.isnan(values).all():  # as for a term that a transition lacks
                found[f"{name}" + f" [{', '.join(map(str, label))}]" * bool(label)] = values
    if not found:
        raise ModelError("of= holds no prediction.")
    return found

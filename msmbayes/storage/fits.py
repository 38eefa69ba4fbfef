"""Saving and loading a fit."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from msmbayes._messages import listed, quoted, without_particulars
from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.data.survey import Survey
from msmbayes.errors import DataError, DataWarning, MsmBayesError, StorageError, _warn
from msmbayes.inference.covariance import Covariance
from msmbayes.inference.objective import Objective, Penalty
from msmbayes.inference.penalised import Scored
from msmbayes.inference.protocol import Evaluation, Likelihood, reimputed
from msmbayes.inference.scoring import Mode
from msmbayes.inference.smoothing import Criterion
from msmbayes.models.base import Model
from msmbayes.models.outline import without_rows
from msmbayes.results.fit import Fit
from msmbayes.results.nuts_fit import NutsFit
from msmbayes.results.scoring_fit import BootstrapFit, ScoringFit
from msmbayes.storage import container
from msmbayes.storage.designs import (
    Record,
    fields_of,
    record_distribution,
    record_uncertainty,
    restore_distribution,
    restore_uncertainty,
    set_fields,
)
from msmbayes.storage.migrations import MIGRATIONS
from msmbayes.storage.models import record_model, restore_model, restore_panel
from msmbayes.storage.values import Encoder, decode

# What each kind of fit reports is stored as it is, and never worked out again.
_COMMON = "params se cov converged warnings _facts"
_SCORING = (
    "loglik penalised_loglik edf aic penalised_aic smoothing spline_edf smoothing_search modes "
    "weak covariance iterations"
)
_KINDS: dict[str, tuple[type[Fit], str]] = {
    "bootstrap": (BootstrapFit, f"{_SCORING} refits n_failed _errors _own_errors"),
    "scoring": (ScoringFit, _SCORING),
    "nuts": (NutsFit, "priors diagnostics divergences _leaning _chains _scales"),
}


def save(fit: Fit, path: str | os.PathLike[str], data: bool) -> None:
    """Write a fit, having made sure that it would open."""
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"save takes the path of a file, not {quoted(path)}.")
    if not isinstance(data, bool):
        raise StorageError(f"data must be True or False, not {type(data).__name__}.")
    encode = Encoder()
    document = encode(_record(fit, data), "")
    try:
        again = _restore(decode(document, encode.arrays))
    except StorageError:
        raise
    except (MsmBayesError, LookupError, TypeError, ValueError) as error:
        raise StorageError(
            f"The fit was not saved, since it would not open again: {error}"
        ) from error
    if fit.model._rows is not None:
        _require_same_terms(fit.model, again.model)
    container.write(path, document, encode.arrays, fit)


def load(path: str | os.PathLike[str], *, panel: Panel | None = None) -> Any:
    """Open a fit that ``fit.save`` wrote, in this release or an earlier one.

    Nothing in the file is run: it holds no pickle, and its formulas pass an allow-list.

    Parameters
    ----------
    path : str or path
    panel : Panel, optional
        The data that were fitted, if the file does not hold them. Checks, comparisons, the
        bootstrap and simulation need them; summaries and predictions do not.

    Returns
    -------
    ScoringFit, BootstrapFit or NutsFit

    Raises
    ------
    StorageError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    DataError
        If ``panel`` is not what was fitted.
    """
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"load takes the path of a file, not {quoted(path)}.")
    version, document, arrays = container.read(path)
    try:
        record = decode(document, arrays)
        for earlier in range(version, container.VERSION):
            record = MIGRATIONS[earlier](record)
        fit = _restore(record)
    except StorageError:
        raise
    except (
        MsmBayesError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        SyntaxError,
        RecursionError,
    ) as error:
        raise container.damaged(path, error) from error
    return fit if panel is None else _restore(record, panel)


@dataclass
class _Absent:
    """Stands for the likelihood of rows that were not saved, and can still serve other rows."""

    model: Model
    level: int
    checks: Record
    survey = Survey.simple(0)

    def of(self, data: Any) -> Likelihood:
        return self.model._likelihood_of(data, self.level).of(data)

    def describe(self) -> dict[str, str]:
        return {}

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else without_rows()


def _record(fit: Fit, data: bool) -> Record:
    kind = next(name for name, (own, _) in _KINDS.items() if isinstance(fit, own))
    mode, coordinates, prior = fit._mode, fit._coordinates, fit._mode.objective.prior
    record: Record = fields_of(fit, f"{_COMMON} {_KINDS[kind][1]}") | {
        "kind": kind,
        "model": record_model(fit.model),
        "rows": fit.model.panel._frame if data else None,
        "level": fit._likelihood.level,
        **_checks(fit),
        **fields_of(coordinates, "fixed uncentred"),
        "uncertainty": record_uncertainty(fit._uncertainty),
        "mode": fields_of(mode, "smoothing z iterations converged observed")
        | fields_of(mode.at, "value gradient information")
        | {"prior": prior and [prior.root, prior.target]},
        "start_distributions": list(map(record_distribution, fit._study.distributions.values())),
    }
    for part in () if data else (record, record["model"], *record["start_distributions"]):
        part["warnings"] = without_particulars(part["warnings"])
    if isinstance(fit, ScoringFit):
        scored = fit._scored
        choice = scored.choice.name if isinstance(scored.choice, Criterion) else scored.choice
        record["search"] = fields_of(scored, "rule warnings") | {"choice": choice}
        record["curvature"] = fields_of(scored.covariance, "kind matrix flat probes")
    elif isinstance(fit, NutsFit):
        groups = fit._current_groups()
        record["idata"] = groups if data else _impersonal(groups)
    return record


def _impersonal(groups: dict[str, Any]) -> dict[str, Any]:
    """Leave out the other groups, and a user's own arrays, which may describe single subjects."""
    posterior = groups["posterior"]
    kept = [n for n, v in posterior.items() if v.ndim == 2 or n in ("params", "spline_scale")]
    if lost := [name for name in posterior if name not in (*kept, "whitened")]:
        _warn(
            f"The file leaves out the draws of {listed(lost)}, which could describe single "
            "subjects. Save fit.idata itself too, or give data=True.",
            DataWarning,
        )
    return {"posterior": posterior[kept], "sample_stats": groups["sample_stats"]}


def _checks(fit: Fit) -> Record:
    if isinstance(fit._likelihood, _Absent):
        return fit._likelihood.checks
    likelihood = reimputed(fit._likelihood, fit._coefficients) or fit._likelihood
    return _fingerprint(likelihood, fit._coefficients)


def _fingerprint(likelihood: Likelihood, coefficients: Array) -> Record:
    """Return the log-likelihood, and its spread over any clusters: these identify the rows."""
    found = {"checksum": float(likelihood.evaluate(coefficients).value)}
    if likelihood.survey.grouped:
        totals = likelihood.survey.spread(likelihood.subject_values(coefficients)[:, None])
        found["cluster_spread"] = float(np.linalg.norm(totals))
    return found


def _require_same_rows(found: Record, saved: Record) -> None:
    if not np.isclose(found["checksum"], saved["checksum"], rtol=1e-8, atol=1e-4):
        raise DataError(
            "This panel is not the one that was fitted: its log-likelihood is "
            f"{found['checksum']:.4f}, and not {saved['checksum']:.4f}. Give the same rows, "
            "declared in the same way. For new subjects, use mb.checks.loglik(fit, panel) or "
            "fit.decode(panel)."
        )
    spread = saved.get("cluster_spread")
    if spread is not None and not np.isclose(found["cluster_spread"], spread, rtol=1e-7):
        raise DataError(
            "This panel groups its subjects into other clusters or strata than the one that was "
            "fitted. Give the same values in those columns."
        )


def _attach(model: Model, panel: Panel, level: int, coefficients: Any) -> Likelihood:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the fit holds those that were given
        model._attach(panel, model._intervals_of(panel))
    likelihood = model._likelihood_of(model._data, level) if level else model._problem.likelihood
    return reimputed(likelihood, coefficients) or likelihood


def _require_same_design(declared: Panel, panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise DataError(f"panel must be the Panel that was fitted, not a {type(panel).__name__}.")
    if panel._design != declared._design:
        raise DataError(
            f"The fit's survey design is {declared._design or 'none'}, and this panel's is "
            f"{panel._design or 'none'}. Declare the panel as the fitted one was."
        )


def _restore(record: Record, supplied: Panel | None = None) -> Fit:
    model, saved = restore_model(record["model"]), record["mode"]
    coordinates = model._parameters.coordinates(record["fixed"], record["uncentred"])
    uncertainty = restore_uncertainty(record["uncertainty"])
    coefficients = coordinates.coefficients(uncertainty.point)
    checks: Record = {n: record[n] for n in ("checksum", "cluster_spread") if n in record}
    likelihood: Any = _Absent(model, record["level"], checks)
    if supplied is not None:
        _require_same_design(model._outline.panel, supplied)
        likelihood = _attach(model, supplied, record["level"], coefficients)
        _require_same_rows(_fingerprint(likelihood, coefficients), checks)
    elif record["rows"] is not None:
        panel = restore_panel(record["model"]["panel"], record["rows"])
        likelihood = _attach(model, panel, record["level"], coefficients)

    objective = Objective(likelihood, coordinates, saved["prior"] and Penalty(*saved["prior"]))
    at = Evaluation(saved["value"], saved["gradient"], saved["information"])
    penalty = objective.penalty(saved["smoothing"])
    mode = Mode(
        objective,
        saved["smoothing"],
        penalty,
        saved["z"],
        at,
        saved["iterations"],
        saved["converged"],
    )
    mode.observed = saved["observed"]
    kind, fields = _KINDS[record["kind"]]
    fit = object.__new__(kind)
    reported = record["params"], record["se"], record["cov"]
    Fit.__init__(fit, model, likelihood, mode, uncertainty, reported, record["converged"], [])
    set_fields(fit, f"{_COMMON} {fields}", record)
    for distribution in map(restore_distribution, record["start_distributions"]):
        fit._study.distributions[distribution._formula] = distribution
    if isinstance(fit, ScoringFit):
        search = record["search"]
        choice = search["choice"]
        fit._scored = Scored(
            mode,
            Covariance(*(record["curvature"][n] for n in ("kind", "matrix", "flat", "probes"))),
            search["rule"],
            Criterion(choice, coordinates.splines) if isinstance(choice, str) else choice,
            fit.smoothing_search,
            fit.modes,
            fit.weak,
            search["warnings"],
        )
    elif isinstance(fit, NutsFit):
        fit._idata, fit._params = record["idata"], coordinates.parameters(uncertainty.sample)
    return fit


def _require_same_terms(model: Model, again: Model) -> None:
    """Check, on some real rows, that the formulas give the same columns without their data."""
    frame = model._data.frame.iloc[:: len(model._data.frame) // 500 + 1]
    designs = model._process.design, again._process.design
    frame = frame.assign(**{name: 1.0 for name in designs[0].variables if name not in frame})
    ours, theirs = (design.matrix(frame, np.arange(len(frame)), 0.0, 0.0) for design in designs)
    if not np.allclose(ours, theirs, rtol=1e-12, atol=1e-12, equal_nan=True):
        raise StorageError(
            "The fit was not saved, since a formula would not give the same values again. Compute "
            "its terms as columns of the data, and use the columns."
        )

"""Saving and reading a fit: its spec, its result and, on request, its rows."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from msmbayes._messages import quoted, without_particulars
from msmbayes._types import Record
from msmbayes.data.panel import Panel, data_of, declared_as
from msmbayes.errors import DataError, DataWarning, MsmBayesError, StorageError
from msmbayes.inference.protocol import reimputed, tuned
from msmbayes.specs.fitted import Fitted
from msmbayes.specs.spec import Spec
from msmbayes.specs.study import Study
from msmbayes.storage import container
from msmbayes.storage.designs import record_regression, restore_regression
from msmbayes.storage.migrations import MIGRATIONS
from msmbayes.storage.results import record_result, restore_result
from msmbayes.storage.specs import record_spec, restore_spec
from msmbayes.storage.values import Encoder, decode

# What a record that makes no sense can raise.
_NONSENSE = (MsmBayesError, LookupError, TypeError, ValueError)
_CHECKS = "checksum", "cluster_spread", "latent_checksum"


def save(fitted: Fitted[Any], path: str | os.PathLike[str], data: bool) -> None:
    """Write a fit, having made sure that it would open."""
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"save takes the path of a file, not {quoted(path)}.")
    if not isinstance(data, bool):
        raise StorageError(f"data must be True or False, not {type(data).__name__}.")
    encode = Encoder()
    document = encode(_record(fitted, data), "")
    try:
        again = _restore(decode(document, encode.arrays))
    except StorageError:
        raise
    except _NONSENSE as error:
        raise StorageError(
            f"The fit was not saved, since it would not open again: {error}"
        ) from error
    if fitted.study.cohort or fitted.study.shards:
        _require_same_terms(fitted.of_sample(True).study, again.spec)
    container.write(path, document, encode.arrays, fitted.result)


def read(path: str | os.PathLike[str], panel: Panel | None) -> Fitted[Any]:
    """Open a saved fit of any version; a ``panel`` must be the one that was fitted."""
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"load takes the path of a file, not {quoted(path)}.")
    version, document, arrays = container.read(path)
    try:
        record = decode(document, arrays)
        for earlier in range(version, container.VERSION):
            record = MIGRATIONS[earlier](record)
        fitted = _restore(record)
    except StorageError:
        raise
    except (*_NONSENSE, AttributeError, SyntaxError, RecursionError) as error:
        raise container.damaged(path, error) from error
    if panel is None:
        return fitted
    if record["checksum"] is None:
        raise DataError("This fit is of a panel in shards, so it opens only without panel=.")
    _require_same_design(fitted.spec, panel)
    fitted = _with_rows(fitted, panel)
    _require_same_rows(_fingerprint(fitted), record)
    return fitted


def _record(fitted: Fitted[Any], data: bool) -> Record:
    study = fitted.study
    checks: Record = {"checksum": None}  # no rows in memory are those of shards
    if study.shards is None:
        checks = fitted.fingerprint if fitted.settled is None else _fingerprint(fitted)
    record: Record = record_result(fitted.result, data) | {
        "facts": fitted.facts,
        "model": record_spec(study.spec) | {"facts": study.facts, "warnings": study.warnings},
        "rows": data_of(study.panel).frame if data else None,
        "start_distributions": list(map(record_regression, fitted.regressions.values())),
    }
    for part in () if data else (record, record["model"], *record["start_distributions"]):
        part["warnings"] = without_particulars(part["warnings"])
    return record | checks


def _restore(record: Record) -> Fitted[Any]:
    model = record["model"]
    study = Study(spec := restore_spec(model), model["facts"], model["warnings"])
    checks: Record = {key: record[key] for key in _CHECKS if key in record}
    regressions = {r["formula"]: restore_regression(r) for r in record["start_distributions"]}
    result = restore_result(record, spec.parameters)
    fitted = Fitted(study, result, record["facts"], None, checks, regressions)
    if record["rows"] is None:
        return fitted
    return _with_rows(fitted, declared_as(spec.schema.declaration, record["rows"]))


def _with_rows(fitted: Fitted[Any], panel: Panel) -> Fitted[Any]:
    spec, result = fitted.spec, fitted.result
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the fit holds those that were given
        own = Study.of(spec, panel, spec.read(panel))
    likelihood = spec.bind(own.data, result.level) if result.level else own.problem.likelihood
    likelihood = tuned(likelihood, result.coefficients)
    return replace(fitted, study=replace(fitted.study, cohort=own.cohort), settled=likelihood)


def _fingerprint(fitted: Fitted[Any]) -> Record:
    """Return the log-likelihood, and its spread over any clusters: these identify the rows."""
    likelihood: Any = fitted.likelihood
    coefficients, found = fitted.result.coefficients, {}
    if (latent := fitted.latent) is not None:
        # The model's own likelihood, which no quadrature enters, and what else each subject has.
        data, shares = fitted.data, sum(own.membership.size for own in latent.partitions)
        marks = (
            latent.features(data.own[data.rows.first]).sum(axis=0)
            @ coefficients[len(coefficients) - shares :]
        )
        marks += np.cos(latent.codes(data.groups)).sum(axis=0)
        likelihood, coefficients = (
            getattr(likelihood, "inner", likelihood).parts[0],
            coefficients[: len(coefficients) - shares],
        )
        values = np.nan_to_num(likelihood.subject_values(coefficients), neginf=0.0)
        found["latent_checksum"] = float(values @ marks)
    likelihood = reimputed(likelihood, coefficients) or likelihood
    found["checksum"] = float(likelihood.evaluate(coefficients).value)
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
    if not np.isclose(found.get(_CHECKS[2], 0), saved.get(_CHECKS[2], 0), rtol=1e-8, atol=1e-4):
        raise DataError(
            "This panel has other groups, or other covariates of membership=, than the one that "
            "was fitted. Give the same values in those columns."
        )
    spread = saved.get("cluster_spread")
    if spread is not None and not np.isclose(found["cluster_spread"], spread, rtol=1e-7):
        raise DataError(
            "This panel groups its subjects into other clusters or strata than the one that was "
            "fitted. Give the same values in those columns."
        )


def _require_same_design(spec: Spec, panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise DataError(f"panel must be the Panel that was fitted, not a {type(panel).__name__}.")
    ours, theirs = spec.schema.declaration.survey_columns, data_of(panel).survey_columns
    if ours != theirs:
        raise DataError(
            f"The fit's survey design is {ours or 'none'}, and this panel's is "
            f"{theirs or 'none'}. Declare the panel as the fitted one was."
        )


def _require_same_terms(study: Study, again: Spec) -> None:
    """Check, on some real rows, that the formulas give the same columns without their data."""
    frame = study.data.frame.iloc[:: len(study.data.frame) // 500 + 1]
    designs = study.spec.design, again.design
    frame = frame.assign(**{name: 1.0 for name in designs[0].variables if name not in frame})
    ours, theirs = (design.matrix(frame, np.arange(len(frame)), 0.0, 0.0) for design in designs)
    if not np.allclose(ours, theirs, rtol=1e-12, atol=1e-12, equal_nan=True):
        raise StorageError(
            "The fit was not saved, since a formula would not give the same values again. Compute "
            "its terms as columns of the data, and use the columns."
        )

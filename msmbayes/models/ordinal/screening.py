"""Candidate covariates one at a time: table 1 of Marshall and Guo."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from msmbayes._messages import listed, quoted
from msmbayes._progress import progress
from msmbayes._threads import serial_blas
from msmbayes.data.panel import data_of
from msmbayes.data.panel_data import PanelData
from msmbayes.data.spelling import as_list
from msmbayes.errors import DataWarning, FitWarning, ModelError, _warn
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.result import ScoringResult
from msmbayes.models.ordinal.slopes import read_slopes
from msmbayes.models.ordinal.spec import OrdinalSpec
from msmbayes.specs.intervals import build_intervals
from msmbayes.specs.spec import Spec
from msmbayes.specs.study import Study
from msmbayes.terms.design import Assignment

_TEST = "lr", "df", "p_value"
_COLUMNS = [(form, name) for form in ("per_state", "common") for name in ("minus2loglik", *_TEST)]
_COLUMNS += [("per_state_vs_common", name) for name in _TEST]


def _testable(fit: ScoringResult) -> bool:
    return fit.converged and not fit.coordinates.describe_bounds(fit.maximum.z)


def _test(small: ScoringResult, large: ScoringResult) -> list[float]:
    """Return the likelihood ratio, its degrees of freedom and its p-value."""
    ratio = 2 * (large.loglik - small.loglik)
    extra = len(large.maximum.z) - len(small.maximum.z)
    if not (_testable(small) and _testable(large) and extra):
        return [np.nan, extra, np.nan]
    return [ratio, extra, chdtrc(extra, max(ratio, 0))]


def _forms(panel: PanelData, spec: Spec, text: str) -> tuple[list[Assignment], list[Assignment]]:
    """Return a candidate's slopes by state and in common, coded as beside the model's terms."""
    graph, design = spec.graph, spec.design
    own = {a.syntax.text: a.syntax for a in design.assignments}
    held = [set(term) for syntax in own.values() for term in syntax.terms]
    if all(set(term) in held for term in read_slopes(panel, graph, text, None)[0].syntax.terms):
        raise ModelError(
            f"The candidate {quoted(text)} adds no term to the model. Leave it out, or screen it "
            "in a model that lacks it."
        )
    joint = " + ".join(f"({formula.strip().removeprefix('~')})" for formula in [*own, text])
    each, common = (
        [replace(assignment, given=design.terms) for assignment in read_slopes(panel, graph, *form)]
        for form in ((joint, None), (None, joint))
    )
    return each, common


def screen(study: Study, candidates: Any, progressbar: bool) -> pd.DataFrame:
    """Fit each candidate both ways, on the rows that are complete for them all."""
    panel, spec = data_of(study.panel), cast(OrdinalSpec, study.spec)
    candidates = as_list(candidates)
    if panel.survey_columns:
        raise ModelError(
            "Likelihood-ratio tests do not allow for a survey design. Fit each model, and use "
            "its Wald intervals or mb.compare, whose AIC does."
        )
    if spec.latent is not None or spec.observation.measures:
        raise ModelError(
            "screen() is for models with no outcomes, latent values or group effects. Screen "
            "without them, or fit each candidate and use mb.compare."
        )
    if not candidates or not all(isinstance(text, str) for text in candidates):
        raise ModelError(
            f"candidates must list formulas, as in ['age', 'sex']; not {quoted(candidates)}."
        )
    forms = [_forms(panel, spec, text) for text in candidates]
    names = [name for own, _ in forms for name in own[0].syntax.variables]
    needs = replace(spec.schema.needs, hazards=[*spec.schema.needs.hazards, *names])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        data = build_intervals(panel, spec.graph, needs)
    spec.check(panel, data)
    for message in (m for m in data.warnings if m not in study.warnings):
        _warn(message, DataWarning)
    troubled: dict[str, list[str]] = {
        "did not converge or lie on a boundary, and have no test": [],
        "have weak parameters or several maxima, so their tests are rough": [],
    }

    def fit(name: str, more: list[Assignment], inner: ScoringResult | None) -> ScoringResult:
        problem = Study.of(spec.extended(data, more), study.panel, data).problem
        if problem.parameters.splines:
            raise ModelError("A penalised spline has no likelihood-ratio test. Use mb.compare.")
        found, _ = fit_by_scoring(problem)
        if inner is not None and found.loglik < inner.loglik - 1e-6:
            found, _ = fit_by_scoring(problem, starts=20)  # it stopped at a local maximum
        if not found.converged or found.warnings:
            list(troubled.values())[_testable(found)].append(name)
        return found

    with serial_blas():
        null = fit("(none)", [], None)
        rows = [[-2 * null.loglik, np.nan, np.nan, np.nan] * 2 + [np.nan] * 3]
        for text, (own, shared) in progress(
            list(zip(candidates, forms, strict=True)), "Screening", progressbar
        ):
            common = fit(f"{text}, common", shared, null)
            each = fit(f"{text}, per state", own, common)
            tests = [v for f in (each, common) for v in (-2 * f.loglik, *_test(null, f))]
            rows.append(tests + _test(common, each))
    for trouble, fits in troubled.items():
        if fits:
            _warn(
                f"These fits {trouble}: {listed(fits, 30)}. Fit them alone to see why.", FitWarning
            )
    index = pd.Index(["(none)", *candidates], name="candidate")
    return pd.DataFrame(rows, index, pd.MultiIndex.from_tuples(_COLUMNS))

"""Comparing fits of the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.checks.base import require_fit
from msmbayes.data.panel import data_of
from msmbayes.data.rows import SCHEMES
from msmbayes.data.spelling import as_text
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.result import ScoringResult
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.results.nuts_fit import NutsFit
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.parameters import HAZARDS, Map

_BLOCK = 20_000


def compare(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Compare fits of the same rows.

    Parameters
    ----------
    fits : mapping
        From names to fits.

    Returns
    -------
    pandas.DataFrame
        For scoring fits, a row for each: ``parameters``, ``edf``, ``minus2loglik``, ``aic`` and
        their penalised forms, and ``delta_aic``. A fit that holds another as a special case gets a
        likelihood-ratio test ``against`` the largest such, if neither has splines or weak
        parameters and both have the same transitions.

        For NUTS fits, a row for each: the leave-one-subject-out ``elpd_loo`` with its ``se``,
        ``p_loo``, the difference from the best with its standard error, and the number of subjects
        whose Pareto k is above ArviZ's limit, which is 0.7, or lower for under 2,155 draws.

        For fits of one model by both methods, a row for each parameter, with every fit's
        ``estimate`` and ``se`` side by side.

    Raises
    ------
    ModelError
        If the fits used different rows, or different approximations to the likelihood.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError(
            "compare takes a mapping from names to fits: {'constant': a, 'gompertz': b}."
        )
    held = {name: require_fit(fit) for name, fit in fits.items()}
    _require_comparable(held)
    sampled = {name: fit for name, fit in fits.items() if isinstance(fit, NutsFit)}
    if not sampled:
        return _by_aic(held)
    return _by_loo(sampled) if len(sampled) == len(fits) else _side_by_side(held)


def _observations(fit: Fitted[Any]) -> tuple[list[str], Array, Array, Array]:
    """Return what the likelihood is a probability of: subjects, their rows, lengths and states."""
    data, codes = fit.data, data_of(fit.study.panel).codes
    members = codes.members(codes.states)
    texts = [
        repr(sorted(as_text(s) for s, inside in zip(codes.states, row, strict=True) if inside))
        for row in members
    ]
    barred = repr(
        sorted(
            as_text(s)
            for s, marked in zip(fit.spec.graph.states, data.barred, strict=True)
            if marked
        )
    )
    states = (
        np.array(texts, dtype=object)[data.rows.code]
        + np.array([f"{scheme}{barred}" for scheme in SCHEMES], dtype=object)[data.rows.scheme]
    )
    return list(map(as_text, data.subjects)), data.rows.subject, data.rows.lengths, states


def _same_step(a: Fitted[Any], b: Fitted[Any]) -> bool:
    steps = [fit.spec.process.step or 0.0 for fit in (a, b)]
    return bool(np.isclose(steps[0], steps[1], rtol=1e-9, atol=0))


def _require_comparable(fits: Mapping[Any, Fitted[Any]]) -> None:
    (first, reference), *others = fits.items()
    subjects, rows, lengths, states = _observations(reference)
    for name, fit in others:
        own = _observations(fit)
        if own[0] != subjects or not np.array_equal(own[1], rows):
            raise ModelError(
                f"{quoted(first)} and {quoted(name)} were fitted to different rows ({len(rows):,} "
                f"and {len(own[1]):,}), so their likelihoods do not compare. See each "
                "model.dropped, and fit both to the rows that are complete for both."
            )
        if not np.allclose(own[2], lengths, rtol=1e-7, atol=0) or not np.array_equal(
            own[3], states
        ):
            raise ModelError(
                f"The rows of {quoted(first)} and {quoted(name)} differ in their states, the unit "
                "of time or exact=, so their likelihoods do not compare. Fit both to one Panel."
            )
        ours, theirs = reference.data, fit.data
        if not np.array_equal(ours.modelled, theirs.modelled):
            raise ModelError(
                f"Of {quoted(first)} and {quoted(name)}, one models first observations that the "
                "other conditions on, so their likelihoods do not compare. If first rows are "
                "free of error, mark them in the panel's known=."
            )
        if ours.rows.dated.any() and not _same_step(reference, fit):
            raise ModelError(
                f"{quoted(first)} and {quoted(name)} have different steps, or only one has steps. "
                "A dated move's probability depends on the step, so their likelihoods do not "
                "compare."
            )
        if ours.survey.columns.keys() != theirs.survey.columns.keys() or not np.allclose(
            ours.weights, theirs.weights
        ):
            raise ModelError(
                f"{quoted(first)} and {quoted(name)} have different survey designs, so they do "
                "not compare."
            )
    grids = {name: kind for name, fit in fits.items() if (kind := fit.likelihood.approximation)}
    if len(set(grids.values())) > 1:
        described = [
            f"{quoted(name)} ({', '.join(fits[name].likelihood.describe().values())})"
            for name in grids
        ]
        raise ModelError(
            f"These fits use different grids or imputation, so their likelihoods do not compare: "
            f"{'; '.join(described)}. Give them the same settings. A semi-Markov fit compares with "
            "a Markov one only at the defaults."
        )


def _side_by_side(fits: Mapping[Any, Fitted[Any]]) -> pd.DataFrame:
    if len({frozenset(fit.result.params.index) for fit in fits.values()}) > 1:
        raise ModelError(
            "Scoring and NUTS fits compare only side by side, for one model. To rank models, fit "
            "them all by the same method."
        )
    return pd.concat(
        {name: pd.concat([fit.result.params, fit.result.se], axis=1) for name, fit in fits.items()},
        axis=1,
    )


def _by_aic(fits: Mapping[Any, Fitted[ScoringResult]]) -> pd.DataFrame:
    table = pd.DataFrame(
        [
            [
                len(f.result.coordinates),
                f.result.edf,
                -2 * f.result.loglik,
                f.result.aic,
                -2 * f.result.penalised_loglik,
                f.result.penalised_aic,
            ]
            for f in fits.values()
        ],
        pd.Index(list(fits), name="model", tupleize_cols=False),
        ["parameters", "edf", "minus2loglik", "aic", "penalised_minus2loglik", "penalised_aic"],
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    regular = {
        n: f
        for n, f in fits.items()
        if f.result.converged
        and not (f.result.weak or len(f.result.smoothing) or f.likelihood.survey.columns)
        and not f.result.coordinates.describe_bounds(f.result.uncertainty.point)
    }
    tests = []
    for name, fit in fits.items():
        inside = [n for n, other in regular.items() if name in regular and _is_nested(other, fit)]
        if not inside:
            tests.append([None, np.nan, np.nan, np.nan])
            continue
        against = max(inside, key=lambda n: (fits[n].result.edf, fits[n].result.loglik))
        ratio, extra = (
            2 * (fit.result.loglik - fits[against].result.loglik),
            round(fit.result.edf - fits[against].result.edf),
        )
        if ratio < -0.2:
            _warn(
                f"{quoted(name)} fits worse than its special case {quoted(against)}, so it stopped "
                "at a local maximum. Refit it with starts=20.",
                FitWarning,
            )
        tests.append([against, ratio, extra, chdtrc(extra, max(ratio, 0))])
    return table.join(pd.DataFrame(tests, table.index, ["against", "lr", "df", "p_value"]))


def _observes_alike(small: Fitted[Any], large: Fitted[Any]) -> bool:
    """Tell whether two models have the same errors and entry, but for terms that one adds."""

    def observed(fit: Fitted[Any]) -> tuple[Any, set[str], dict[str, float]]:
        observation, table = fit.spec.observation, fit.result.coordinates.table
        choices = [
            {
                (as_text(fit.spec.graph.states[a]), as_text(fit.spec.graph.states[b])): p
                for (a, b), p in zip(c.pairs, c.fixed, strict=True)
            }
            for c in (observation.errors, observation.entry)
        ]
        names = {
            name for name, part in zip(table.names, table.parts, strict=True) if part != HAZARDS
        }
        held = {
            table.names[i]: v
            for i, v in fit.result.coordinates.fixed.items()
            if table.names[i] in names
        }
        return (choices, fit.data.prone.tobytes()), names, held

    (ours, names, held), (theirs, more, still_held) = observed(small), observed(large)
    return bool(ours == theirs and names <= more and still_held.items() <= held.items())


def _is_nested(small: Fitted[Any], large: Fitted[Any]) -> bool:
    """Tell whether every set of log hazards that one model can have, the other can too."""
    transitions = large.spec.graph.names
    if len(small.result.coordinates) >= len(large.result.coordinates) or set(
        small.spec.graph.names
    ) != set(transitions):
        return False
    pasts = {getattr(fit.spec.process, "healthy_at", None) for fit in (small, large)} - {None}
    if len(pasts) > 1 or not _observes_alike(small, large) or not _same_step(small, large):
        return False
    if large.spec.process.step is not None:
        if list(map(as_text, small.spec.graph.states)) != list(
            map(as_text, large.spec.graph.states)
        ):
            return False
        if not isinstance(
            large.result.coordinates.coefficients, Map
        ):  # so only dropping or fixing its terms nests for certain
            held = [
                {f.result.params.index[i]: v for i, v in f.result.coordinates.fixed.items()}
                for f in (small, large)
            ]
            extra = [n for n in small.result.params.index if n not in large.result.params.index]
            terms = set(large.result.coordinates.table.terms)
            return held[1].items() <= held[0].items() and all(
                n.startswith("all: ") and n[5:] in terms for n in extra
            )
    rows = large.data.rows
    own = [
        fit.result.coordinates.table.parts[fit.result.coordinates.free] == HAZARDS
        for fit in (large, small)
    ]
    size = int(own[0].sum())

    def predictors(fit: Fitted[Any], hazards: Array, which: Array) -> Array:
        """Return the derivatives of the log hazards by each coordinate, then their values."""
        design, middle = fit.spec.design, rows.lengths[which] / 2
        slopes = fit.result.coordinates.coefficients.jacobian(fit.result.uncertainty.point)[hazards]
        weights = design.weights(np.vstack([slopes, fit.result.coefficients]))
        weights = weights[:, [fit.spec.graph.names.index(name) for name in transitions]]
        frame = fit.data.frame
        if fit.spec.process.reads_duration:  # any spread of durations shows the terms' span
            frame = frame.assign(duration=rows.lengths.mean() * (np.arange(len(frame)) % 13))
        matrix = design.matrix(frame, rows.starts[which], middle, middle)
        return np.tensordot(matrix, weights, 1).reshape(-1, len(slopes) + 1)

    factor: Any = np.empty((0, size + own[1].sum() + 1))
    for which in np.array_split(np.arange(len(rows.starts)), len(rows.starts) // _BLOCK + 1):
        big, little = predictors(large, own[0], which), predictors(small, own[1], which)
        little[:, -1] -= big[:, -1]
        factor = np.linalg.qr(np.vstack([factor, np.hstack([big[:, :-1], little])]), mode="r")
    outside, whole = (
        np.linalg.norm(factor[size:, size:], axis=0),
        np.linalg.norm(factor[:, size:], axis=0),
    )
    return bool(np.all(outside <= 1e-7 * (whole + 1)))


def _by_loo(fits: Mapping[Any, NutsFit]) -> pd.DataFrame:
    from msmbayes.inference.compat import pointwise_loo  # ArviZ takes seconds to import

    if any(fitted_of(fit).data.survey.columns for fit in fits.values()):
        raise ModelError(
            "LOO does not allow for a survey design. Compare scoring fits, whose AIC does."
        )
    if absent := [name for name, fit in fits.items() if "log_likelihood" not in fit.idata]:
        raise ModelError(
            f"LOO needs each subject's log-likelihood. Refit {listed(absent)} with "
            "log_likelihood=True; a saved fit keeps it only with fit.save(path, data=True)."
        )
    found = [pointwise_loo(fit.idata) for fit in fits.values()]
    values = np.array([pointwise for pointwise, _, _ in found])
    behind = values - values[values.sum(axis=1).argmax()]
    table = pd.DataFrame(
        {
            "elpd_loo": values.sum(axis=1),
            "se": np.sqrt(values.shape[1] * values.var(axis=1)),
            "p_loo": [size for _, _, size in found],
            "elpd_difference": behind.sum(axis=1),
            "difference_se": np.sqrt(values.shape[1] * behind.var(axis=1)),
            "high_pareto_k": [int(high.sum()) for _, high, _ in found],
        },
        pd.Index(list(fits), name="model", tupleize_cols=False),
    )
    if len(doubtful := table.index[table["high_pareto_k"] > 0]):
        _warn(
            f"LOO is unreliable for some subjects of {listed(doubtful)}: Pareto k is above "
            "ArviZ's limit. More draws may help; checks.influence names those that move a "
            "fit most.",
            FitWarning,
        )
    return table

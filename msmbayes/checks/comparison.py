"""Comparing fits of the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from msmbayes._messages import quoted
from msmbayes._types import Array
from msmbayes.checks.base import require_fit
from msmbayes.checks.crossvalidation import cross_validated
from msmbayes.checks.nesting import bounds_crossed, is_nested, same_step
from msmbayes.data.panel import data_of
from msmbayes.data.rows import SCHEMES
from msmbayes.data.spelling import as_text
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.result import ScoringResult
from msmbayes.outcomes.measure import Readings
from msmbayes.results.fit import Fit
from msmbayes.results.nuts_fit import BayesianFit
from msmbayes.specs.fitted import Fitted


def compare(fits: Mapping[Any, Fit], *, folds: int | None = None) -> pd.DataFrame:
    """Compare fits of the same rows.

    Parameters
    ----------
    fits : mapping
        From names to fits.
    folds : int, optional
        For Bayesian fits: use this many folds of `checks.kfold`, and not LOO.

    Returns
    -------
    pandas.DataFrame
        For scoring fits, a row for each: ``parameters``, ``edf``, ``minus2loglik``, ``aic`` and
        their penalised forms, and ``delta_aic``. A fit that holds another as a special case gets a
        likelihood-ratio test ``against`` the largest such, if neither has splines or weak
        parameters and both have the same transitions.

        An SD or a class share of zero is on the boundary of its range. With latent values or group
        effects, the column ``null`` names the distribution behind ``p_value``: an equal mixture of
        two χ² if there is one such parameter, and none if there are more, or if others vanish
        with it. Only AIC, or simulation from the smaller fit, then compares the two.

        For Bayesian fits, a row for each: the leave-one-subject-out ``elpd_loo`` with its ``se``,
        ``p_loo``, the difference from the best with its standard error, and the number of subjects
        whose Pareto k is above ArviZ's limit, which is 0.7, or lower for under 2,155 draws. A
        warning names them. With ``folds``, there are ``elpd_kfold``, ``se`` and the differences.

        For fits of one model by both methods, a row for each parameter, with every fit's
        ``estimate`` and ``se`` side by side.

    Raises
    ------
    ModelError
        If the fits used different rows, or different approximations to the likelihood.
    """
    held = comparable(fits, "compare")
    sampled = [isinstance(fit, BayesianFit) for fit in fits.values()]
    if all(sampled):
        return _by_elpd(fits, folds)
    if folds is not None:
        raise ModelError("folds= is for Bayesian fits. For another, use checks.kfold with refit=.")
    return _side_by_side(fits) if any(sampled) else _by_aic(held)


def comparable(fits: Mapping[Any, Fit], name: str) -> dict[Any, Fitted[Any]]:
    """Return what fits hold, for the function of this name; refuse those that do not compare."""
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError(
            f"{name} takes a mapping from names to fits: {{'constant': a, 'gompertz': b}}."
        )
    held = _in_memory({label: require_fit(fit) for label, fit in fits.items()})
    _require_comparable(held)
    return held


def _in_memory(fits: dict[Any, Fitted[Any]]) -> dict[Any, Fitted[Any]]:
    """Let a panel's sample stand for its shards, once the fits' counts of rows agree."""
    shards = (fit.study.shards for fit in fits.values())
    if len({own and (id(own.panel), *own.counts) for own in shards}) > 1:
        raise ModelError(
            "Fits to shards compare only if they are of one Panel, and used the same rows. See "
            "each model.dropped."
        )
    return {label: fit.of_sample(True) for label, fit in fits.items()}


def _observations(fit: Fitted[Any]) -> tuple[list[str], Array, Array, Array]:
    """Return what the likelihood is a probability of: subjects, their rows, lengths and states."""
    data, codes = fit.data, data_of(fit.study.panel).codes
    groups = [(state,) for state in codes.states] + list(codes.censored.values())
    texts = np.array([repr(sorted(set(map(as_text, group)))) for group in groups], dtype=object)
    barred = sorted(np.array(fit.spec.graph.texts)[data.barred].tolist())
    schemes = np.array([f"{scheme}{barred}" for scheme in SCHEMES], dtype=object)
    states = texts[data.rows.code] + schemes[data.rows.scheme]
    return list(map(as_text, data.subjects)), data.rows.subject, data.rows.lengths, states


def _outcomes(fit: Fitted[Any]) -> set[Any]:
    """Return the measurements that the likelihood is a probability, or a density, of."""
    each = (Readings(measure, fit.data.measured) for measure in fit.spec.observation.measures)
    return {
        (
            own.measure.family.discrete,
            *(a.tobytes() for a in (own.rows, own.values, own.below, own.above)),
        )
        for own in each
    }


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
        if not np.allclose(own[2], lengths, rtol=1e-7, atol=0) or (own[3] != states).any():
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
        if _outcomes(reference) != _outcomes(fit):
            raise ModelError(
                f"{quoted(first)} and {quoted(name)} differ in their outcomes, their limits of "
                "detection, or in whether those are counts, so their likelihoods do not compare."
            )
        if ours.rows.dated.any() and not same_step(reference, fit):
            raise ModelError(
                f"{quoted(first)} and {quoted(name)} have different steps, or only one has steps. "
                "A dated move's probability depends on the step, so their likelihoods do not "
                "compare."
            )
        same_roles = ours.survey.columns.keys() == theirs.survey.columns.keys()
        if not same_roles or not np.allclose(ours.weights, theirs.weights):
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


def _side_by_side(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    if len({frozenset(fit.params.index) for fit in fits.values()}) > 1:
        raise ModelError(
            "Scoring and Bayesian fits compare only side by side, for one model. To rank models, "
            "fit them all by the same method."
        )
    return pd.concat({n: pd.concat([f.params, f.se], axis=1) for n, f in fits.items()}, axis=1)


def _by_aic(fits: Mapping[Any, Fitted[ScoringResult]]) -> pd.DataFrame:
    results = {name: fit.result for name, fit in fits.items()}
    table = pd.DataFrame(
        [
            [
                len(r.coordinates),
                r.edf,
                -2 * r.loglik,
                r.aic,
                -2 * r.penalised_loglik,
                r.penalised_aic,
            ]
            for r in results.values()
        ],
        pd.Index(list(fits), name="model", tupleize_cols=False),
        ["parameters", "edf", "minus2loglik", "aic", "penalised_minus2loglik", "penalised_aic"],
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    regular = [
        name
        for name, r in results.items()
        if r.converged
        and not (r.weak or len(r.smoothing) or fits[name].data.survey.columns)
        and not r.coordinates.describe_bounds(r.uncertainty.point)
    ]
    tests: list[list[Any]] = []
    for name, fit in fits.items():
        inside = [n for n in regular if name in regular and is_nested(fits[n], fit)]
        if not inside:
            tests.append([None, np.nan, np.nan, np.nan, None])
            continue
        against = max(inside, key=lambda n: (results[n].edf, results[n].loglik))
        ratio = 2 * (_highest(fit.result) - _highest(results[against]))
        extra = round(fit.result.edf - results[against].edf)
        if ratio < -0.2 and fit.result.effects is None:  # REML does not maximise the likelihood
            _warn(
                f"{quoted(name)} fits worse than its special case {quoted(against)}, so it stopped "
                "at a local maximum. Refit it with starts=20.",
                FitWarning,
            )
        tests.append(
            [against, ratio, extra, *_test(ratio, extra, bounds_crossed(fits[against], fit))]
        )
    found = pd.DataFrame(tests, table.index, ["against", "lr", "df", "p_value", "null"])
    return table.join(found if any(fit.latent for fit in fits.values()) else found.iloc[:, :-1])


def _highest(result: ScoringResult) -> float:
    """Return the log-likelihood's maximum, which group effects put to one side of the estimate."""
    return result.loglik + (0.0 if result.effects is None else result.effects.gain)


def _test(ratio: float, extra: int, bounds: float) -> tuple[float, str]:
    """Return a likelihood ratio's p-value, and name its distribution (Self and Liang, 1987)."""
    plain = chdtrc(extra, max(ratio, 0))
    if bounds != 1:
        return (np.nan, "not known: on the boundary") if bounds else (plain, f"χ²({extra})")
    fewer = chdtrc(extra - 1, max(ratio, 0)) if extra > 1 else float(ratio < 1e-3)
    return (plain + fewer) / 2, f"½χ²({extra - 1}) + ½χ²({extra})"


def _by_elpd(fits: Mapping[Any, Fit], folds: int | None) -> pd.DataFrame:
    values, checks = cross_validated(fits, folds)
    behind = values - values[values.sum(axis=1).argmax()]
    table = pd.DataFrame(
        {
            "elpd_loo" if folds is None else "elpd_kfold": values.sum(axis=1),
            "se": np.sqrt(values.shape[1] * values.var(axis=1)),
            "elpd_difference": behind.sum(axis=1),
            "difference_se": np.sqrt(values.shape[1] * behind.var(axis=1)),
        },
        pd.Index(list(fits), name="model", tupleize_cols=False),
    )
    if folds is None:
        table.insert(2, "p_loo", [check.facts["p_loo"] for check in checks])
        table["high_pareto_k"] = [int(check.table["unreliable"].sum()) for check in checks]
    return table

"""Wald tests that all the coefficients of a term are zero."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.result import Result
from msmbayes.prediction.imputed import Pooled
from msmbayes.results.labels import columns_of
from msmbayes.results.ratios import latent_parameters, read_labels
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.parameters import EFFECT, HAZARDS, PACE, SHAPE, SPLINE
from msmbayes.terms.penalties import by_block


def term_tests(fitted: Fitted[Any], labels: Any) -> pd.DataFrame:
    """Test each term under each key, and under all its keys at once."""
    design, result = fitted.spec.design, fitted.result
    coordinates, table = result.coordinates, result.coordinates.table
    tested = np.isin(table.kinds, [EFFECT, PACE, SHAPE, SPLINE]) & (table.parts == HAZARDS)
    described, places = columns_of(design), np.flatnonzero(tested).tolist()
    columns = {i: described[table.names[i]] for i in places if i not in coordinates.fixed}
    unseen = latent_parameters(design, fitted.latent)
    columns = {i: column for i, column in columns.items() if table.names[i] not in unseen}
    if not columns:
        raise ModelError("The model's hazards have no terms to test.")
    names, terms = read_labels(labels, [*columns.values()]), dict[str, dict[str, list[int]]]()
    for i, column in columns.items():
        terms.setdefault(column.term({}), {}).setdefault(column.key, []).append(i)
    if not result.converged:
        _warn("The fit did not converge, so this result must not be used.", FitWarning)
    bound = {
        i: block.name for block in coordinates.table.splines if block.sign for i in block.index
    }
    if monotone := [bound[i] for i in columns if i in bound]:
        _warn(
            f"{listed(dict.fromkeys(monotone))} is monotone, so no effect lies on the edge of what "
            "it can be, and Wald's test does not hold. Test the spline without monotone=.",
            FitWarning,
        )
    rows, index = [], []
    for keys in terms.values():
        every = {"all": [i for own in keys.values() for i in own]} if len(keys) > 1 else {}
        for key, own in (keys | every).items():
            rows.append(_test(result, own) if bound.keys().isdisjoint(own) else (np.nan,) * 3)
            index.append((columns[own[0]].term(names), key))
    labelled = pd.MultiIndex.from_tuples(index, names=["term", "transition"])
    return pd.DataFrame(rows, labelled, ["statistic", "df", "p_value"])


def _directions(result: Result, places: list[int], slopes: Array) -> Array:
    """Return (parameter, direction): each plain one, and a spline's least penalised shapes.

    A spline gets as many as its effective degrees of freedom, rounded up. The penalty has all but
    removed the others, which would only dilute the test.
    """
    coordinates, each = result.coordinates, np.eye(len(slopes.T))
    plain, found = set(places), []
    for block, smoothing in by_block(coordinates.splines, result.maximum.smoothing):
        if (index := coordinates.free[block.index])[0] not in places:
            continue
        plain -= set(index.tolist())
        spread = result.uncertainty.root @ slopes[:, index]
        variances, axes = np.linalg.eigh(spread.T @ spread)
        kept = variances > 1e-14 * variances.max()
        root, inverse = (axes[:, kept] * variances[kept] ** power for power in (0.5, -0.5))
        # Only a surface has two λ, whose ratio says in which direction it is smoother.
        weights = np.sqrt(np.maximum(smoothing, 1e-12) / max(*smoothing, 1e-12))
        rough = np.vstack([w * own for w, own in zip(weights, block.roots, strict=True)]) @ root
        edf = result.edf_shares[block.index].sum()
        shapes = np.linalg.eigh(rough.T @ rough)[1][:, : max(int(np.ceil(edf - 0.05)), 1)]
        found.append(each[:, index] @ inverse @ shapes)
    return np.hstack([each[:, sorted(plain)], *found])


def _test(result: Result, places: list[int]) -> tuple[float, float, float]:
    uncertainty, values = result.uncertainty, result.params.to_numpy()
    if not np.isfinite(result.se.iloc[places]).all():
        return np.nan, np.nan, np.nan
    slopes = result.coordinates.parameters.jacobian(uncertainty.point)
    directions = _directions(result, places, slopes)
    slopes = slopes @ directions
    scales = np.linalg.norm(uncertainty.root @ slopes, axis=0)
    slopes, estimate = slopes / scales, values[places] @ directions[places] / scales
    total = (uncertainty.root @ slopes).T @ (uncertainty.root @ slopes)
    pooled = uncertainty if isinstance(uncertainty, Pooled) and uncertainty.sample is None else None
    covariance = slopes.T @ pooled.within @ slopes if pooled else total
    # Parameters that are tied to each other count once.
    precision = np.linalg.pinv(covariance, rcond=1e-10, hermitian=True)
    k, df = round(np.trace(precision @ covariance)), uncertainty.df
    statistic = float(estimate @ precision @ estimate)
    if pooled and k == 1:
        statistic, df = statistic / np.trace(precision @ total), pooled.rubin(slopes).df[0]
    elif pooled:  # Li, Raghunathan and Rubin's D1
        more, t = max(np.trace(precision @ total) / k - 1, 1e-12), k * (len(pooled.estimates) - 1)
        few = t * (1 + 1 / k) * (1 + 1 / more) ** 2 / 2
        own = 4 + (t - 4) * (1 + (1 - 2 / t) / more) ** 2 if t > 4 else few
        statistic, df = statistic / (1 + more), 1 / (1 / own + 1 / df)
    if np.isinf(df):
        return statistic, k, chdtrc(k, statistic)
    if pooled:
        return statistic, k, fdtrc(k, df, statistic / k)
    # Korn and Graubard's F allows for a covariance that comes from few clusters.
    return statistic, k, fdtrc(k, df - k + 1, statistic * (df - k + 1) / (df * k))

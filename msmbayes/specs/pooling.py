"""One result from the fits of a model to several imputed data sets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError, PredictionError
from msmbayes.inference.covariance import symmetric_root
from msmbayes.inference.effects import GroupEffects
from msmbayes.inference.result import NutsResult, Result, label
from msmbayes.inference.uncertainty import Uncertainty, normal_quantile
from msmbayes.prediction.imputed import Pooled, Rubin
from msmbayes.prediction.regression import Regression
from msmbayes.specs.fitted import Fitted
from msmbayes.specs.spec import Spec
from msmbayes.terms.design import Design
from msmbayes.terms.parameters import GROUP, INTERCEPT, Coordinates

# Posterior draws that are kept: about so many in all, and at least so many of each fit.
_DRAWS, _LEAST_DRAWS = 8_000, 400
# Standard errors from the other fits that imputation alone hardly ever explains.
_ASTRAY = 6


@dataclass(eq=False)
class PooledResult(Result):
    """Its maximum is that of the first fit."""

    @property
    def rubin(self) -> Rubin:
        """The parameters' variances, within and between imputations."""
        assert isinstance(self.uncertainty, Pooled)
        return self.uncertainty.rubin(self.coordinates.parameters.jacobian(self.uncertainty.point))

    def limits(self, level: float) -> Any:
        """Return Rubin's t limits, or the percentiles of posterior draws."""
        if self.uncertainty.sample is not None:
            return super().limits(level)
        normal_quantile(level)
        reach = stdtrit(self.rubin.df, 0.5 + level / 2) * self.se.replace([np.inf, 0], np.nan)
        table = self.coordinates.table
        lower, upper = table.limits(self.params.to_numpy(), reach.to_numpy())
        return np.where(table.kinds == GROUP, np.maximum(lower, 0), lower), upper


@dataclass(frozen=True, eq=False)
class PooledFitted(Fitted[PooledResult]):
    """Its rows are those of the first data set. One that was loaded has no members."""

    members: Sequence[Fitted[Any]] = ()

    def _regress(self, formula: str) -> Regression:
        if not self.members:
            raise PredictionError(
                f"The regression of the starting state on {formula!r} needs all the imputed data "
                f"sets. Call fit.start_distribution({formula!r}) before saving, which keeps it."
            )
        first, *_ = each = [own.start_distribution(formula) for own in self.members]
        if any(own.states != first.states for own in each):
            raise PredictionError(
                "The imputed data sets differ in which states occur at entry. Give start_states= "
                "as probabilities, or use prevalence_from=."
            )
        if first.design is None:
            return first
        designs: list[Any] = [own.design for own in each]
        coordinates = [design.parameters.coordinates({}) for design in designs]
        maps = [
            _mapping(coordinates[0], c, designs[0], d)
            for c, d in zip(coordinates, designs, strict=True)
        ]
        pooled = _pooled([own.uncertainty for own in each], maps, 0)
        params, se, _ = _labelled(coordinates[0], pooled)
        return replace(first, uncertainty=pooled, params=params, se=se)


def _shifts(first: Design, other: Design) -> Array:
    """Return what another design adds to each column; refuse any other difference."""
    rng, columns = np.random.default_rng(0), {}
    coded = {
        name
        for own in first.assignments
        for expr, names in own.syntax.uses.items()
        for name in names
        if expr.startswith("C(")
    }
    for name, variable in first.variables.items():
        its = other.variables.get(name, variable)
        if variable.levels != its.levels:
            raise ModelError(
                f"The levels of {quoted(name)} differ between the data sets. Merge its rare levels."
            )
        low, high = max(variable.low, its.low), min(variable.high, its.high)
        if variable.levels is not None:
            columns[name] = variable.coded(rng.integers(len(variable.levels), size=300))
        else:
            shares = rng.integers(2, size=300) if name in coded else rng.random(300)
            columns[name] = np.where(shares == 1, high, low + (high - low) * shares)
    frame = pd.DataFrame(columns, range(300))
    with np.errstate(invalid="ignore", divide="ignore"):
        ours, theirs = (d.matrix(frame, None, 0.0, 0.0) + d.learned.centres for d in (first, other))
        # A life table has no rate between the codes of sex, nor a logarithm a value at zero.
        gaps = np.ma.masked_invalid(theirs - ours)
    sizes = np.abs(ours).max(axis=0, initial=0, where=np.isfinite(ours))
    high, low = gaps.max(axis=0).filled(0), gaps.min(axis=0).filled(0)
    if (unlike := high - low > 1e-8 * (1 + sizes)).any():
        raise _unlike(first.labels[unlike.argmax()])
    return np.where(np.abs(high) > 1e-12, high, 0.0)


def _unlike(term: str) -> ModelError:
    return ModelError(
        f"The term {quoted(term)} learns its knots, centre or scale from values that were "
        "imputed, so its coefficients mean something else in each fit. Write the term with its "
        "constants, as in I((x - 25) / 4). For evenly spaced knots it may be enough to give every "
        "data set the same range, as imputing by matching does."
    )


def _require_one_baseline(ours: Design, theirs: Design) -> None:
    """Refuse a distribution that holds at another mean of the covariates in each fit."""
    moved = ~np.isclose(ours.learned.centres, theirs.learned.centres, rtol=1e-9, atol=1e-12)
    for curve in ours.curves:
        own = np.setdiff1d(ours.links[ours.links[:, 0] == curve.transition, 1], curve.columns)
        for term in np.array(ours.labels, dtype=object)[own[moved[own]]]:
            raise ModelError(
                f"{quoted(term)} multiplies {curve.basis.name}, which holds at that term's mean, "
                "and so is something else in each data set. Give an imputed covariate a time "
                f"ratio instead, as in {curve.basis.name}:x, or use weibull() or a spline."
            )


def _mapping(
    first: Coordinates, other: Coordinates, ours: Design, theirs: Design
) -> Callable[[Array], Array]:
    """Return what turns rows of another fit's coordinates into the first's."""
    change, shifts = np.eye(len(first.table.names)), _shifts(ours, theirs)
    if shifts.any():  # as from center(), or a spline's means: the intercepts take them up
        names = ours.parameters.names
        if first.table.names[: len(names)] != names or first.table.ratio != "hazard ratio":
            raise _unlike(ours.labels[np.flatnonzero(shifts)[0]])
        predictor, column, own = ours.wiring.T
        # No intercept is added to a parametric log hazard, and these do not act linearly.
        curved = np.isin(predictor, [curve.transition for curve in ours.curves])
        curved |= np.isin(own, [i for b in ours.parameters.splines if b.sign for i in b.index])
        for stuck in (c for c in (*column[curved], *ours.links[len(own) :, 1]) if shifts[c]):
            raise _unlike(ours.labels[stuck])
        intercepts = np.flatnonzero(ours.parameters.kinds == INTERCEPT)
        np.add.at(change, (own, intercepts[predictor]), shifts[column])

    def mapped(z: Array) -> Array:
        goal, z = other.parameters(z) @ change, z.copy()
        for _ in range(200):  # the two differ by little, and almost linearly
            step = (goal - first.parameters(z)) @ np.linalg.pinv(first.parameters.jacobian(z[0]))
            z += step
            if np.abs(step).max(initial=0) < 1e-8:
                return z
        raise ModelError("The fits are too far apart to pool. See whether each one converged.")

    return mapped


def _pooled(each: list[Uncertainty], maps: list[Callable[[Array], Array]], kept: int) -> Pooled:
    """Combine by Rubin's rules, or else this many draws of each."""
    estimates, withins, probes, samples = [], [], [], []
    for own, mapped in zip(each, maps, strict=True):
        size = len(own.point)
        moved = mapped(own.point + np.vstack([np.zeros(size), 1e-4 * np.eye(size)]))
        slopes = (moved[1:] - moved[0]) / 1e-4
        estimates.append(moved[0])
        withins.append((own.root @ slopes).T @ (own.root @ slopes))
        probes.append(own.probes @ slopes)
        samples += [mapped(own.draws(kept, None))] if kept else []
    m, within = len(each), np.mean(withins, axis=0)
    total = within + (1 + 1 / m) * np.atleast_2d(np.cov(np.transpose(estimates)))
    sample = np.vstack(samples) if kept else None
    root = symmetric_root(total if sample is None else np.atleast_2d(np.cov(sample.T)))
    point, df = np.mean(estimates, axis=0), min(own.df for own in each) if not kept else np.inf
    return Pooled(
        point, root, np.vstack(probes), sample, df, estimates=np.array(estimates), within=within
    )


def _labelled(coordinates: Coordinates, pooled: Pooled, unbounded: Array | None = None) -> Any:
    if pooled.sample is not None:
        draws = coordinates.parameters(pooled.sample)
        return label(coordinates, draws.mean(axis=0), np.atleast_2d(np.cov((draws - draws[0]).T)))
    spread = pooled.root @ coordinates.parameters.jacobian(pooled.point)
    return label(coordinates, coordinates.parameters(pooled.point), spread.T @ spread, unbounded)


def _effects(results: list[Result], maps: list[Any], pooled: Pooled, kept: int) -> GroupEffects:
    """Describe the group effects by draws from every fit."""
    count, coefficients = kept or 1000 // len(results) + 1, results[0].coordinates.coefficients
    each: list[Any] = [result.effects for result in results]
    moved, effects = [], []
    for result, own, mapped in zip(results, each, maps, strict=True):
        draws = result.draws(count, None)
        moved.append(coefficients(mapped(draws)))
        means = own.given(result.coordinates.coefficients(draws))
        effects.append(means + result.remainders(len(draws), None))
    found = GroupEffects.from_sample(
        coefficients(pooled.point), np.vstack(moved), np.vstack(effects)
    )
    names = "point", "shift", "effect_shifts"
    means = {name: np.mean([getattr(own, name) for own in each], axis=0) for name in names}
    return found if kept else replace(found, **means)


def _other_designs(spec: Spec) -> list[Any]:
    observation, partitions = spec.observation, spec.latent.partitions if spec.latent else ()
    parts: list[Any] = [observation.errors, observation.entry, *observation.measures]
    return [own.design for own in (*parts, *(p.membership for p in partitions)) if own.design]


def _require_alike(first: Fitted[Any], other: Fitted[Any], number: int) -> None:
    def traits(fit: Fitted[Any]) -> dict[str, Any]:
        spec, own = fit.spec, fit.result.coordinates
        return {
            "kind of model": (spec.kind, spec.time, spec.process.step),
            "method": type(fit.result),
            "parameters": own.table.names,
            "offsets, distributions or life tables": (spec.design.labels, spec.design.sums),
            "fixed= or equal=": (own.fixed, own.equal),
            "groups": spec.latent.effect_names if spec.latent and spec.latent.terms else None,
        }

    ours, theirs = traits(first), traits(other)
    if differ := [name for name in ours if ours[name] != theirs[name]]:
        odd = sorted({*ours["parameters"]} ^ {*theirs["parameters"]})
        raise ModelError(
            f"Fits 1 and {number} differ in their {differ[0]}"
            + f" ({listed(odd, 5)})" * bool(odd)
            + ". pool takes one model, fitted in one way to each imputed data set."
        )
    _require_one_baseline(first.spec.design, other.spec.design)
    for design, its in zip(_other_designs(first.spec), _other_designs(other.spec), strict=True):
        if (shifts := _shifts(design, its)).any():
            raise _unlike(design.labels[np.flatnonzero(shifts)[0]])


def _describe_strays(first: Fitted[Any], pooled: Pooled) -> list[str]:
    """Warn of fits whose classes, or unseen states, may have changed places."""
    spec, estimates = first.spec, pooled.estimates
    if not (spec.observation.measures or (spec.latent and spec.latent.partitions)):
        return []
    far = np.abs(estimates - np.median(estimates, axis=0)) > _ASTRAY * np.diag(pooled.within) ** 0.5
    names = np.array(first.result.coordinates.names, dtype=object)[far.any(axis=0)]
    return [
        f"Fits {listed(np.flatnonzero(far.any(axis=1)) + 1)} lie far from the rest in "
        f"{listed(names, 5)}. If their classes or states have changed places, the pool means "
        "nothing: compare the fits' params, and refit them from one init=."
    ] * bool(far.any())


def pooled_fit(members: Sequence[Fitted[Any]]) -> tuple[PooledFitted, list[str]]:
    """Pool fits; also return the warnings that are new."""
    first, results = members[0], [member.result for member in members]
    for number, other in enumerate(members[1:], 2):
        _require_alike(first, other, number)
    coordinates, design, kept = first.result.coordinates, first.spec.design, 0
    maps = [_mapping(coordinates, m.result.coordinates, design, m.spec.design) for m in members]
    if isinstance(first.result, NutsResult):
        kept = max(_DRAWS // len(members), _LEAST_DRAWS)
        kept = min(kept, *(len(result.uncertainty.sample) for result in results))
    elif monotone := [block.name for block in coordinates.splines if block.sign]:
        raise ModelError(
            f"{listed(monotone)} is monotone, so its estimates are far from normal, and Rubin's "
            "rules do not hold. Fit each data set with method='laplace' or 'nuts'."
        )
    pooled = _pooled([result.uncertainty for result in results], maps, kept)
    unbounded = np.isinf([result.se for result in results]).any(axis=0)
    failed = [number for number, result in enumerate(results, 1) if not result.converged]
    new = [f"Fits {listed(failed)} did not converge, so the pool must not be used."] * bool(failed)
    sizes = {member.study.facts["Subjects"] for member in members}
    new += [
        f"The fits have {min(sizes):,} to {max(sizes):,} subjects. Rubin's rules are for completed "
        "copies of one data set: see each model.dropped."
    ] * (len(sizes) > 1)
    new += [
        "All the fits have the same estimates, so imputation adds nothing. See that each was given "
        "its own data set."
    ] * bool(np.ptp(pooled.estimates, axis=0).max(initial=0) < 1e-9)
    new += _describe_strays(first, pooled)
    earlier = [message for result in results for message in result.warnings]
    params, se, cov = _labelled(coordinates, pooled, np.flatnonzero(unbounded))
    result = PooledResult(
        coordinates,
        first.result.level,
        first.result.maximum,
        pooled,
        params,
        se,
        cov,
        not failed,
        new + list(dict.fromkeys(earlier)),
        effects=first.result.effects and _effects(results, maps, pooled, kept),
    )
    return PooledFitted(first.study, result, first.facts, first.settled, members=members), new

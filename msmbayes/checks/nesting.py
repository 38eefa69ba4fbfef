"""Telling whether one fit is a special case of another, as a likelihood-ratio test needs."""

from typing import Any

import numpy as np

from msmbayes._types import Array
from msmbayes.latent.structure import Latent
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.parameters import HAZARDS, Map

_BLOCK = 20_000


def same_step(a: Fitted[Any], b: Fitted[Any]) -> bool:
    """Tell whether both are in continuous time, or have steps of one length."""
    steps = [fit.spec.process.step or 0.0 for fit in (a, b)]
    return bool(np.isclose(steps[0], steps[1], rtol=1e-9, atol=0))


def _held(fit: Fitted[Any]) -> dict[str, float]:
    return {fit.spec.parameters.names[i]: v for i, v in fit.result.coordinates.fixed.items()}


def _keeps_ties(small: Fitted[Any], large: Fitted[Any], hazards: bool) -> bool:
    """Tell whether what one fit ties, in its hazards or else outside them, the other does too."""
    table, own = large.spec.parameters, small.result.coordinates
    # Parameters are alike if they follow the same one or have the same value; absent ones are zero.
    meaning = {name: own.leaders.get(i, i) for i, name in enumerate(own.table.names)}
    values = meaning | {name: (value,) for name, value in _held(small).items()}
    return all(
        len({values.get(table.names[i], (0.0,)) for i in tied}) == 1
        for tied in large.result.coordinates.equal
        if (table.parts[tied[0]] == HAZARDS) == hazards
    )


def _observes_alike(small: Fitted[Any], large: Fitted[Any]) -> bool:
    """Tell whether two models have the same errors and entry, but for terms that one adds."""

    def observed(fit: Fitted[Any]) -> tuple[Any, set[str], set[tuple[str, float]]]:
        observation, table, texts = fit.spec.observation, fit.spec.parameters, fit.spec.graph.texts
        choices = [
            {(texts[a], texts[b]): p for (a, b), p in zip(c.pairs, c.fixed, strict=True)}
            for c in (observation.errors, observation.entry)
        ]
        names = set(np.array(table.names)[table.parts != HAZARDS])
        held = {(name, value) for name, value in _held(fit).items() if name in names}
        families = {(own.column, own.kind, own.bounds.tobytes()) for own in observation.measures}
        return (choices, families, fit.data.prone.tobytes()), names, held

    (ours, names, held), (theirs, more, still_held) = observed(small), observed(large)
    return bool(ours == theirs and names <= more and still_held <= held) and _keeps_ties(
        small, large, False
    )


def _holds_latent(large: Fitted[Any], small: Fitted[Any]) -> bool:
    """Tell whether one fit has all of another's latent values and groups, with the same meaning."""
    if (inner := small.latent) is None or (outer := large.latent) is None:
        return inner is None

    def parts(fit: Fitted[Any], latent: Latent) -> set[Any]:
        names, levels = np.array(fit.spec.graph.names), latent.design.variables
        found: set[Any] = {(name, "frailty") for name in latent.frailties}
        found |= {
            (p.name, levels[p.name].levels, tuple(frozenset(names[own]) for own in p.barred))
            for p in latent.partitions
        }
        codes = latent.codes(fit.data.groups)
        return found | set(zip(latent.terms, map(np.ndarray.tobytes, codes), strict=True))

    same_time = not inner.personal or inner.since == outer.since
    return same_time and parts(small, inner) <= parts(large, outer)


def bounds_crossed(small: Fitted[Any], large: Fitted[Any]) -> float:
    """Count the SDs and class shares that a special case holds at zero, the edge of their range.

    The count is infinite if that also leaves other parameters with no meaning.
    """
    if (outer := large.latent) is None:
        return 0
    inner, held, count = small.latent, _held(small), 0.0
    names, free = outer.design.parameters.names, set(large.result.coordinates.names)
    for name, index in outer.loadings.items():
        own = inner.loadings.get(name, ()) if inner else ()
        if all(held.get(small.spec.design.parameters.names[i]) == 0 for i in own):
            loadings = free.intersection(names[i] for i in index)
            count += len(loadings) if len(loadings) < 2 else np.inf
    for partition in outer.partitions:
        if inner is None or partition.name not in inner.personal:
            plain = partition.membership.size == 1 and not partition.barred.any(axis=1).all()
            count += 1 if plain and not outer.design.parameters_using(partition.name) else np.inf
    return count


def is_nested(small: Fitted[Any], large: Fitted[Any]) -> bool:
    """Tell whether every set of log hazards that one model can have, the other can too."""
    inner, outer = small.spec, large.spec
    fewer = len(small.result.coordinates) < len(large.result.coordinates)
    if not fewer or set(inner.design.sums) != set(outer.design.sums):
        return False
    timed = [fit for fit in (small, large) if fit.spec.process.reads_duration]
    pasts = {
        (getattr(f.spec, "healthy_at", None), f.data.frame[DURATION].values.tobytes())
        for f in timed
    }
    if len(pasts) > 1 or not _observes_alike(small, large) or not same_step(small, large):
        return False
    if outer.process.step is not None and inner.graph.texts != outer.graph.texts:
        return False
    if not _holds_latent(large, small):
        return False
    if isinstance(large.result.coordinates.coefficients, Map):
        return _spans(large, small)
    # Of a model that is not linear, only dropping or fixing terms nests for certain.
    extra = set(inner.parameters.names) - set(outer.parameters.names)
    common = {f"all: {term}" for term in outer.parameters.terms}
    kept = _held(large).items() <= _held(small).items() and _keeps_ties(small, large, True)
    offsets = [
        {(a.key, expr) for a in spec.design.assignments for expr in a.syntax.offsets}
        for spec in (inner, outer)
    ]
    return kept and extra <= common and offsets[0] == offsets[1]


def _noise(name: str, count: int) -> Any:
    return np.random.default_rng(list(name.encode())).standard_normal(count)


def _spans(large: Fitted[Any], small: Fitted[Any]) -> bool:
    """Tell whether one fit's log hazards, and their changes, lie in the span of another's."""
    rows, transitions = large.data.rows, large.spec.design.sums

    def predictors(fit: Fitted[Any], which: Array) -> Array:
        """Return the derivatives of the log hazards by each coordinate, then their values."""
        design, coordinates, frame = fit.spec.design, fit.result.coordinates, fit.data.frame
        slopes = coordinates.coefficients.jacobian(fit.result.uncertainty.point)
        slopes = slopes[coordinates.table.parts[coordinates.free] == HAZARDS]
        weights = design.weights(np.vstack([slopes, fit.result.coefficients]))
        weights[..., :-1] -= design.weights(0 * slopes[:1])  # offsets have no slope
        weights = weights[:, [design.sums.index(name) for name in transitions]]
        if fit.spec.process.reads_duration:  # any spread of durations shows the terms' span
            frame = frame.assign(duration=rows.lengths.mean() * (np.arange(len(frame)) % 13))
        if (latent := fit.latent) is not None:  # and any values of the same names show theirs
            values = {name: _noise(name, len(frame)) for name in latent.loadings}
            for name in (partition.name for partition in latent.partitions):
                variable = design.variables[name]
                codes = np.argsort(_noise(name, len(frame))) % len(variable.levels or ())
                values[name] = variable.coded(codes)
            frame = frame.assign(**values)
        middle = rows.lengths[which] / 2
        matrix = design.matrix(frame, rows.starts[which], middle, middle)
        return np.tensordot(matrix, weights, 1).reshape(-1, len(slopes) + 1)

    factors: list[Any] = []
    for which in np.array_split(np.arange(len(rows.starts)), len(rows.starts) // _BLOCK + 1):
        big, little = predictors(large, which), predictors(small, which)
        little[:, -1] -= big[:, -1]
        factors = [np.linalg.qr(np.vstack([*factors, np.hstack([big[:, :-1], little])]), mode="r")]
    size = big.shape[1] - 1
    outside = np.linalg.norm(factors[0][size:, size:], axis=0)
    return bool(np.all(outside <= 1e-7 * (np.linalg.norm(factors[0][:, size:], axis=0) + 1)))

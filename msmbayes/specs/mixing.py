"""Binding latent values and group effects to rows: their likelihood, starts and warnings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import VISIT
from msmbayes.errors import DataError
from msmbayes.inference.protocol import Problem
from msmbayes.latent.groups import Grouped
from msmbayes.latent.members import Members
from msmbayes.latent.mixture import Mixture
from msmbayes.latent.posterior import Drawn, Posterior
from msmbayes.latent.reml import FLOOR
from msmbayes.latent.structure import Latent, log_shares
from msmbayes.latent.symmetry import find_labels
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.unseen import read_groups
from msmbayes.terms.graph import Graph
from msmbayes.terms.parameters import EFFECT, HAZARDS, MEMBERSHIP

# Groups too few to say much of an SD.
_FEW_GROUPS = 5
# The variance of the weights, over a typical group's size, that shows in an SD's estimate.
_UNEVEN = 0.01


def attach(latent: Latent, panel: PanelData, data: Intervals, graph: Graph) -> Intervals:
    """Add the latent columns and the subjects' groups to rows, and refuse rows that do not suit."""
    if not np.array_equal(data.weights, data.survey.weights[data.rows.subject]):
        raise DataError(
            "Latent values and group effects tie a subject's intervals together, so give each "
            "subject one weight."
        )
    names = dict.fromkeys(name for grouping in latent.groupings for name in grouping.levels)
    groups = read_groups(panel, data, [name for name in names if name in panel.frame])
    groups = groups.reindex(range(len(data.subjects)))
    data = replace(data, frame=latent.assign(data.frame), groups=groups)
    if latent.since is not None:
        _require_later(latent.since, data, graph)
        _require_defined(latent, data, _delays(latent.since, data))
    return data


def _delays(since: tuple[str, float], data: Intervals) -> Array:
    """Return how long after the time of ``latent_at`` each subject entered."""
    column, value = since
    delays = data.frame[column].to_numpy()[data.rows.first] - value
    return np.where(np.abs(delays) < 1e-9 * np.ptp(data.rows.time), 0.0, delays)


def _require_later(since: tuple[str, float], data: Intervals, graph: Graph) -> None:
    delays, first, state = _delays(since, data), data.state[data.rows.first], graph.initial
    at = f"latent_at ({since[0]} = {since[1]:g})"
    if data.models_entry:
        raise DataError(
            "latent_at conditions on each subject's first state, so that must be known. Mark the "
            "first rows in the panel's known=, or leave out latent_at."
        )
    if data.barred.any() and ((first != state).any() or state in graph.edges[:, 1]):
        raise DataError(
            "latent_at needs moves before entry to go unseen, which every_entry_dated=True rules "
            "out. Leave out one of them."
        )
    reachable = np.isfinite(graph.distances[state, first]) & ((delays > 0) | (first == state))
    label = quoted(graph.states[state])
    for marked, message in (
        (delays < 0, f"enter before {at}. Give a time no later than the earliest entry."),
        (~reachable, f"cannot have been in {label} at {at}, as all must. Give an earlier time."),
        (
            delays > 20 * np.ptp(data.rows.time),
            f"enter implausibly long after {at}. For a clock, write latent_at={{'age': 40}}.",
        ),
    ):
        if marked.any():
            raise DataError(f"Subjects {listed(data.subjects[marked])} {message}")


def _require_defined(latent: Latent, data: Intervals, delays: Array) -> None:
    for basis in latent.design.bases:
        if basis.pole is not None and basis.variable in data.advancing:
            earliest = (data.frame[basis.variable].to_numpy()[data.rows.first] - delays).min()
            if earliest < basis.pole - 1e-9 * np.ptp(data.rows.time):
                raise DataError(
                    f"{basis.name} begins at {basis.pole:g}, but latent_at needs the hazards from "
                    f"{basis.variable} = {earliest:g}. Give it an earlier origin=, put it in the "
                    "clock of latent_at, or leave out latent_at."
                )


def _from_origin(
    data: Intervals, graph: Graph, delays: Array, whole: bool
) -> tuple[Intervals, Any]:
    """Put a row in the first state before each delayed entry; also mark the real rows.

    Unless ``whole``, only those two rows are kept.
    """
    rows, firsts = data.rows, np.flatnonzero(data.rows.first)
    source = np.sort(np.append(np.arange(len(rows)) if whole else firsts, firsts[delays > 0]))
    new = rows[source]
    added = new.first & (delays > 0)[new.subject]
    new = replace(
        new,
        time=new.time - added * delays[new.subject],
        code=np.where(added, data.code_of(graph.initial), new.code),
        scheme=np.where(rows.first[source], VISIT, new.scheme),
        known=new.known | rows.first[source],
    )
    moved = data.moved(new, source)
    if len(moved.measured):  # only the state at entry is conditioned on
        moved = replace(
            moved,
            measured=moved.measured.where(
                np.repeat(~added[:, None] & whole, moved.measured.shape[1], 1)
            ),
        )
    return moved, ~added


def mixture_of(
    latent: Latent, graph: Graph, data: Intervals, build: Callable[[Intervals], Any]
) -> Mixture:
    """Return the likelihood of rows; the effects of unknown groups are integrated out."""
    unknown = latent.codes(data.groups) < 0
    features = latent.features(data.own[data.rows.first])

    def over(rows: Intervals, **more: Any) -> Mixture:
        frames = (latent.assign(rows.frame, c) for c in range(len(latent.combinations)))
        parts = [build(replace(rows, frame=frame)) for frame in frames]
        return Mixture(latent, parts, features, unknown, **more)

    if latent.since is None or not (delays := _delays(latent.since, data)).any():
        return over(data)
    before, _ = _from_origin(data, graph, np.where(delays > 0, delays, delays.max()), False)
    whole, real = _from_origin(data, graph, delays, True)
    return over(whole, entering=over(before, counted=delays > 0), real=real)


def likelihood_of(
    latent: Latent, graph: Graph, data: Intervals, build: Callable[[Intervals], Any]
) -> Mixture | Grouped:
    """Return the likelihood of rows from which the group effects are to be estimated."""
    codes = latent.codes(data.groups)
    if (new := (codes < 0).any(axis=0)).any():
        raise DataError(
            f"Subjects {listed(data.subjects[new])} are in no group that the fit has, of "
            f"{listed(latent.terms)}. Give the panel that was fitted."
        )
    mixture = mixture_of(latent, graph, data, build)
    return Grouped(mixture, Members(mixture, codes), data.survey.cluster) if len(codes) else mixture


def draw(
    latent: Latent, data: Intervals, likelihood: Any, coefficients: Array, rng: np.random.Generator
) -> Drawn:
    """Draw an effect for each group, and then each subject's latent values at entry."""
    effects = latent.effects_of(data.groups, rng.standard_normal(len(latent.layout.terms)))
    values = dict(zip(latent.terms, effects.T, strict=True))
    if (entering := getattr(likelihood, "inner", likelihood).entering) is not None:
        # The nodes stand in for the posterior, whose moments they share to a high order.
        given = entering.given(effects * coefficients[list(latent.design.grouped)])
        posterior = Posterior.of(given.placed(coefficients), coefficients)
        node = rng.multinomial(1, posterior.weights.T).argmax(axis=1)
        own = posterior.values[np.arange(len(node)), node].T
        values |= zip(latent.frailties, own, strict=True)
        return Drawn(latent, posterior.combinations[node], values)
    shares = np.exp(log_shares(latent.features(data.own[data.rows.first]), coefficients))
    values |= {name: rng.standard_normal(len(data.subjects)) for name in latent.frailties}
    return Drawn(latent, rng.multinomial(1, shares.T).argmax(axis=1), values)


def with_latent(problem: Problem, latent: Latent, data: Intervals) -> Problem:
    """Add to a problem what its latent values need: starts, a labelling, and warnings."""
    table, design = problem.parameters, latent.design
    shares = sum(len(partition.barred) - 1 for partition in latent.partitions)
    starts, centres = (np.pad(own, (0, shares)) for own in (problem.starts, problem.prior_centres))
    size = len(design.parameters.names) + int((table.parts != HAZARDS).sum())
    own = (i for partition in latent.partitions for i in design.parameters_using(partition.name))
    classes = {design.parameters.names[i] for i in own}
    rows, middles = data.frame.take(data.rows.starts), data.rows.lengths / 2
    problem = replace(
        problem,
        starts=starts,
        prior_centres=centres,
        alternatives=[np.pad(own, (0, shares)) for own in problem.alternatives],
        guesses={table.names.index(name): value for name, value in _guesses(latent).items()},
        labels=find_labels(latent, rows, middles, size),
        scattered=[
            i for i, n in enumerate(table.names) if n in classes or table.parts[i] == MEMBERSHIP
        ],
        doubts=[
            *problem.doubts,
            partial(_doubts, latent, table.names, _unidentified(latent, data)),
        ],
        effects=latent.effect_names,
    )
    if not all(map(len, latent.barred)):
        return problem
    coordinates = table.coordinates({})
    at = coordinates.coefficients(problem.start(coordinates, {}))
    mixture = getattr(problem.likelihood, "inner", problem.likelihood)
    if (impossible := np.isinf(mixture.subject_values(at))).any():
        raise DataError(
            f"Subjects {listed(data.subjects[impossible])} make moves that never= allows to no "
            "single class. Add a class that can make them all."
        )
    return problem


def _guesses(latent: Latent) -> dict[str, float]:
    """Start each latent value's terms away from zero, where their scores vanish."""
    table, found = latent.design.parameters, {}
    for name in [*latent.loadings, *(partition.name for partition in latent.partitions)]:
        own = list(latent.loadings.get(name, latent.design.parameters_using(name)))
        if name in latent.terms:
            found[name] = 0.4 / table.units[own[0]]
            continue
        own = [i for i in own if table.kinds[i] == EFFECT] or own
        main = [i for i in own if ":" not in table.terms[i]] or own
        terms = list(dict.fromkeys(table.terms[i] for i in main))
        for i in main:
            found[table.names[i]] = (1 + terms.index(table.terms[i])) / table.units[i]
    return found


def _unidentified(latent: Latent, data: Intervals) -> list[str]:
    """Warn of terms that rest on the shape of the hazards alone, or on few or small groups."""
    design, found = latent.design, []
    used = {name for assignment in design.assignments for name in assignment.syntax.variables}
    moves = np.bincount(data.rows.subject, data.rows.changed)
    names, small, weights = list(latent.personal), [], data.survey.weights
    for name, codes in zip(latent.terms, latent.codes(data.groups), strict=True):
        names += [name] * bool(np.bincount(codes).max() == 1)
        size = np.median(np.unique(codes[weights > 0], return_counts=True)[1])
        small += [name] * bool(weights[weights > 0].var() > _UNEVEN * size)
    if small:
        found.append(
            f"The groups of {listed(small)} are small, and their subjects' weights are unequal. A "
            "subject of large weight then counts as several who are alike, so the SD comes out too "
            "large, and predictions are biased. Give the groups to cluster= in place of re(), or "
            "make what the weights adjust for a covariate and leave them out."
        )
    once = moves.max() <= 1 and data.measured.empty  # outcomes show moves that the codes do not
    if names and once and not used - {*design.advancing, *latent.personal}:
        found.append(
            f"The data cannot identify {listed(names)}: no subject is seen to move more than once, "
            "and there are no covariates. Differences between subjects then look the same as a "
            "hazard that falls with time, and the estimate rests on the shape that the formulas "
            "assume. Drop the term, or hold it with fixed= at several values."
        )
    if few := [
        n for n, c in zip(latent.terms, latent.layout.counts, strict=True) if c < _FEW_GROUPS
    ]:
        found.append(
            f"There are fewer than {_FEW_GROUPS} groups for {listed(few)}, which say little of "
            "their SD. Make the column an ordinary covariate, with C(), or use method='nuts'."
        )
    return found


def _doubts(
    latent: Latent, names: list[str], known: list[str], values: Array, free: Any
) -> list[str]:
    """Add to the known warnings any about SDs that are estimated at zero."""
    table, params = latent.design.parameters, pd.Series(values, names)
    scaled = params.reindex(table.names).abs() * table.units
    at_zero = [
        name
        for name, own in latent.loadings.items()
        if (scaled.iloc[own] < 5 * FLOOR).all() and table.names[own[0]] in free
    ]
    return known + [
        f"The SD of {listed(at_zero)} is estimated at zero, the edge of its range: the data show "
        "no more variation than chance would give. The other estimates are those of the model "
        "without it. Its upper limit says how much there could be."
    ] * bool(at_zero)

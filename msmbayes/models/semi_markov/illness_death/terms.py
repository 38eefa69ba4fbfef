"""Laying out each subject's possible onsets, and the integrals under them, for the kernel."""

from dataclasses import dataclass

import numpy as np

from msmbayes._messages import quoted
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.kernels.onset import ILL, ILL_BEFORE, ILL_DEATH, ONSET, WELL, WELL_DEATH, Terms
from msmbayes.models.semi_markov.illness_death.covariate_paths import (
    CovariatePaths,
    gauss,
    longest_panel,
)
from msmbayes.models.semi_markov.illness_death.histories import Histories, Roles
from msmbayes.terms.grid import ranks

_NODES, _WEIGHTS = gauss(4)
_MAX_POINTS = 30_000_000


@dataclass(frozen=True)
class Quadrature:
    """Gauss rules halved ``level`` times, unless the paper's two resolutions replace them."""

    level: int = 0
    grid: float | None = None
    onset_step: float | None = None

    @property
    def imposed(self) -> bool:
        """Whether the user chose a resolution, which is then never refined."""
        return bool(self.grid or self.onset_step)

    def over_onset(
        self, paths: CovariatePaths, person: Array, low: Array, high: Array, ends: list[Array]
    ) -> tuple[Array, Array, Array]:
        """Return the window of each node, its time and its weight."""
        if self.onset_step is not None:  # the composite Simpson rule
            steps = 2 * _counts(high - low, 2 * self.onset_step)
            window, rank = ranks(steps + 1)
            width, outer = ((high - low) / steps)[window], (rank == 0) | (rank == steps[window])
            # A hair inside, since the integrand is defined only on the open window.
            share = np.clip(rank, 1e-6, steps[window] - 1e-6)
            factors = np.where(outer, 1, 2 + 2 * (rank % 2))
            return window, low[window] + share * width, width / 3 * factors
        window, low, high = paths.onset_breaks(low, high, ends, self.level)
        panels = paths.panels(person[window], low, high, -np.inf, self.level)
        weights = np.outer(panels.length, _WEIGHTS).ravel()
        return window[panels.owner].repeat(4), panels.times(_NODES).ravel(), weights

    def over_time(
        self,
        paths: CovariatePaths,
        person: Array,
        low: Array,
        high: Array,
        onset: Array | float,
        anchor: Array,
    ) -> tuple[Array, Array, Array]:
        """Return the integral of each point, its weight and its row of the design matrix."""
        if self.grid is None:
            panels = paths.panels(person, low, high, onset, self.level)
            weights = np.outer(panels.length, _WEIGHTS).ravel()
            return panels.owner.repeat(4), weights, panels.matrix(paths.design, _NODES)
        # Pieces are counted from the anchor, and hold the hazards at their left end.
        panels = paths.stretches(person, low, high, onset)
        offset = np.zeros(len(panels.frame))
        offset[panels.spans.row] = panels.start - anchor[panels.owner]
        _counts(high - low, self.grid)
        cuts = self.grid * np.arange(np.max(high - anchor) / self.grid + 2)
        spans = panels.spans.cut(offset, cuts)
        shift = offset[spans.row]
        at = np.floor((shift + spans.middle) / self.grid) * self.grid - shift
        owner = panels.owner[np.searchsorted(panels.spans.row, spans.row)]
        matrix = paths.design.matrix(panels.frame, spans.row, at, spans.middle)
        return owner, spans.high - spans.low, matrix

    def held(self, time: Array, anchor: Array) -> Array:
        """Return how long before an event its hazard was evaluated."""
        if self.grid is None:
            return 0 * time
        pieces = np.maximum(np.ceil((time - anchor) / self.grid - 1e-9) - 1, 0)
        return time - anchor - pieces * self.grid

    def cost(self, paths: CovariatePaths, cases: Histories) -> Array:
        """Guess each subject's number of points."""
        panel = longest_panel(paths.design, paths.time) / 4 / 2**self.level
        inner = (cases.exit - cases.low) / (self.grid or panel) + 8 * 2**self.level
        return inner * ((cases.high - cases.low) / (self.onset_step or panel) + 4 * 2**self.level)


def _counts(lengths: Array, step: float) -> Array:
    counts = np.maximum(np.ceil(lengths / step - 1e-9), 1)
    if counts.sum() > _MAX_POINTS:
        raise ModelError(
            "grid= or quadrature_step= is too fine to compute. Use a longer step, or leave it out."
        )
    return counts.astype(np.int64)


def lay_out(
    paths: CovariatePaths,
    cases: Histories,
    roles: Roles,
    rule: Quadrature,
    who: Array,
    imputed: Array | None,
) -> Terms:
    """Build the terms of these subjects, with weights of one.

    Those who are ill at entry have the onset ``imputed``, or no terms where that is NaN.
    """
    entry, exit, low, high = cases.entry, cases.exit, cases.low, cases.high
    given = cases.prevalent & ((low == high) | (imputed is not None))  # onset is conditioned on
    known = high if imputed is None else np.where(cases.prevalent, imputed, high)
    wide = who[(low < high)[who] & ~given[who]]
    single = who[(cases.dated | given)[who] & ~np.isnan(known[who])]
    never = who[~cases.was_ill[who]]
    window, nodes, widths = np.empty(0, np.int64), np.empty(0), np.empty(0)
    if len(wide):
        ends = [exit[wide], np.maximum(entry, high)[wide]]
        window, nodes, widths = rule.over_onset(paths, wide, low[wide], high[wide], ends)
    person = np.concatenate([wide[window], single, never])
    time = np.concatenate([nodes, known[single], exit[never]])
    ill = np.arange(len(person)) < len(window) + len(single)
    log_weights = np.log(np.append(np.maximum(widths, 1e-300), np.ones(len(single) + len(never))))
    order = np.argsort(person, kind="stable")
    person, time, ill, log_weights = person[order], time[order], ill[order], log_weights[order]

    origin = np.minimum(entry, low)[person]
    since = np.where(opens_run(person), origin, np.roll(time, 1))
    entered, left, modelled = entry[person], exit[person], ~given[person]
    parts = []
    for kind, marked, start, stop, onset, anchor in (
        (WELL, modelled & (time > since), since, time, np.full(len(time), -np.inf), origin),
        (ILL_BEFORE, ill & modelled & (time < entered), time, entered, time, time),
        (ILL, ill & (left > time), np.maximum(time, entered), left, time, time),
    ):
        if len(own := np.flatnonzero(marked)):
            owner, lengths, matrix = rule.over_time(
                paths, person[own], start[own], stop[own], onset[own], anchor[own]
            )
            parts.append((own[owner], np.full(len(owner), kind), lengths, matrix))
    died = cases.died[person]
    for kind, marked, when, anchor in (
        (ONSET, ill & modelled, time, origin),
        (ILL_DEATH, ill & died, left, time),
        (WELL_DEATH, ~ill & died, left, origin),
    ):
        if len(own := np.flatnonzero(marked)):
            held = rule.held(when[own], anchor[own])
            onset = time[own] if kind == ILL_DEATH else when[own] - held - 1.0
            matrix = paths.at(person[own], when[own], onset, held)
            parts.append((own, np.full(len(own), kind), np.ones(len(own)), matrix))
    design, none = paths.design, np.empty(0, np.int64)
    empty = none, none, np.empty(0), np.empty((0, len(design.labels)))
    term, kinds, lengths, matrix = map(np.concatenate, zip(empty, *parts, strict=True))
    if not (finite := np.isfinite(matrix).all(axis=0)).all():
        raise ModelError(
            f"The term {quoted(design.labels[finite.argmin()])} is not finite at some times that "
            "the likelihood needs. A weibull() needs the default grid, and an origin no later "
            "than healthy_at."
        )
    order = np.argsort(term, kind="stable")
    wiring = [design.wiring[design.wiring[:, 0] == move, 1:] for move in roles.transitions]
    return Terms(
        wiring=np.ascontiguousarray(np.vstack(wiring)),
        links=np.cumsum([0, *map(len, wiring)]),
        terms=np.append(np.searchsorted(person, who), len(person)),
        points=np.searchsorted(term[order], np.arange(len(person) + 1)),
        log_weights=log_weights,
        kinds=kinds[order],
        lengths=lengths[order],
        design=np.ascontiguousarray(matrix[order]),
        conditional=(cases.prevalent & ~given)[who] * 1.0,
        weights=np.ones(len(who)),
    )

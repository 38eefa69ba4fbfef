"""Reading a model's ``latent``, ``latent_at`` and ``re()`` terms, and learning them from rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any, Self

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_CLASSES, MAX_CROSSED_EFFECTS, MAX_FRAILTIES, MAX_GROUP_EFFECTS
from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import require_column
from msmbayes.data.spelling import as_text
from msmbayes.errors import DataError, ModelError
from msmbayes.latent.declarations import Classes, Frailty
from msmbayes.latent.structure import Grouping, Latent, Partition
from msmbayes.specs.intervals import Intervals, Needs
from msmbayes.specs.moves import SeenMoves
from msmbayes.specs.observation import Observation, lay_out_choices
from msmbayes.terms.covariates import Variable, read_covariate, read_formula
from msmbayes.terms.design import Assignment, Design
from msmbayes.terms.graph import Graph, key_name, parse_key
from msmbayes.terms.syntax import Syntax, parse_formula

# The spells of entry that a fit keeps, for the latent values of those who are alive later.
_ENTRY_SPELLS = 5


def read_clock_value(given: Any, panel: PanelData, keyword: str) -> tuple[str, float] | None:
    """Read a value of the time column, or a mapping from one clock to its value."""
    if given is None:
        return None
    named = given if isinstance(given, Mapping) and given else {panel.time: given}
    (column, value), *others = named.items()
    if others or column not in (panel.time, *panel.clocks) or not is_number(value):
        raise ModelError(
            f"{keyword} must be a value of {quoted(panel.time)}, or map one of the panel's clocks "
            f"to a value; not {quoted(given)}."
        )
    return column, float(value)


def require_first_state(panel: PanelData, graph: Graph, keyword: str) -> None:
    """Refuse to let the order of a model's keys decide the state in which the past began."""
    reached = np.isfinite(graph.distances).sum(axis=1)
    tied = [s for s, count in zip(graph.states, reached, strict=True) if count == reached.max()]
    if len(tied) > 1 and not panel.codes.ordered:
        raise ModelError(
            f"{keyword} puts everyone in the first state, which could be any of {listed(tied)}. "
            "Give the panel states=, with the healthy state first."
        )


@dataclass(frozen=True)
class Unseen:
    """The latent values that a model declares."""

    frailties: tuple[str, ...]
    classes: dict[str, Classes]
    memberships: dict[str, Syntax]
    since: tuple[str, float] | None

    @classmethod
    def read(
        cls, panel: PanelData, latent: Any, latent_at: Any, errors: Any = None, entry: Any = None
    ) -> Self:
        """Check both keywords, given a model's ``misclassification`` and ``entry``."""
        latent = {} if latent is None else latent
        if not isinstance(latent, Mapping) or not all(
            isinstance(name, str) and isinstance(kind, Frailty | Classes)
            for name, kind in latent.items()
        ):
            raise ModelError(
                "latent must map names to mb.Frailty() or mb.Classes([...]), as in "
                f"{{'u': mb.Frailty()}}; not {quoted(latent)}."
            )
        if taken := [n for n in latent if n in {*panel.frame, *panel.spellings, "duration"}]:
            raise ModelError(
                f"latent names {listed(taken)}, which formulas would confuse with a column. A "
                "latent value is one that nobody measured: give it a new name."
            )
        if latent_at is not None and not latent:
            raise ModelError("latent_at needs a Frailty or Classes in latent=. Remove it.")
        classes = {name: kind for name, kind in latent.items() if isinstance(kind, Classes)}
        count = math.prod(len(kind.levels) for kind in classes.values())
        if len(latent) - len(classes) > MAX_FRAILTIES or count > MAX_CLASSES:
            raise ModelError(
                f"A model can have {MAX_FRAILTIES} frailties, and {MAX_CLASSES} classes or "
                "combinations of classes. Use fewer; one frailty can serve many transitions."
            )
        others = [entry, *(kind.membership for kind in classes.values())]
        others += errors.values() if isinstance(errors, Mapping) else ()
        for text in (text for text in others if latent and isinstance(text, str)):
            used = parse_formula(text, [*panel.frame, *latent], panel.spellings).variables
            if stray := [name for name in latent if name in used]:
                raise ModelError(
                    f"The latent {listed(stray)} can stand only in the formulas of the "
                    f"transitions, so remove it from {quoted(text)}."
                )
        memberships = {
            name: read_formula(kind.membership, panel.frame, panel.spellings)
            for name, kind in classes.items()
        }
        frailties = tuple(name for name in latent if name not in classes)
        return cls(frailties, classes, memberships, read_clock_value(latent_at, panel, "latent_at"))

    @property
    def names(self) -> list[str]:
        """What formulas may use beside the columns."""
        return [*self.frailties, *self.classes]

    def needs(self, needs: Needs) -> Needs:
        """Say which columns the model reads, given what it would without latent values."""
        hazards = [name for name in needs.hazards if name not in self.names]
        entry = [name for syntax in self.memberships.values() for name in syntax.variables]
        hazards += self.since[:1] if self.since else ()
        return replace(needs, hazards=hazards, entry=list(dict.fromkeys([*needs.entry, *entry])))

    def _require_used(self, assignments: Sequence[Assignment]) -> None:
        """Refuse a latent value that no formula uses, and a frailty that one is not linear in."""
        syntaxes = [assignment.syntax for assignment in assignments]
        calls = [call for syntax in syntaxes for call in syntax.calls.values()]
        groups = {name for call in calls if call.function == "re" for name in call.arguments}
        if unknown := [name for name in self.names if name in groups]:
            raise ModelError(
                f"The latent {listed(unknown)} cannot define groups. Take it out of re()."
            )
        used = {name for syntax in syntaxes for name in syntax.variables}
        used |= {name for name, kind in self.classes.items() if kind.never}
        if idle := [name for name in self.names if name not in used]:
            raise ModelError(
                f"No formula uses the latent {listed(idle)}. Add it like a column to the "
                "transitions that it affects or, for classes, give never=."
            )
        for syntax, term in ((s, t) for s in syntaxes for t in s.terms):
            own = [f.expr for f in term if {*syntax.uses[f.expr]} & {*self.frailties}]
            grouped = [f for f in term if f.expr in syntax.calls and not syntax.uses[f.expr]]
            latent = [f for f in term if {*syntax.uses[f.expr]} & {*self.names}]
            timed = any(f.expr in syntax.parametric for f in term)
            if (own and timed) or any(f.expr in syntax.offsets for f in latent):
                raise ModelError(
                    f"In {quoted(syntax.text)}, a frailty cannot stretch a distribution's time, "
                    "and no latent value can stand in an offset(). Add it as a term of its own."
                )
            if own and (own[1:] or grouped or own[0] not in self.frailties):
                raise ModelError(
                    f"In {quoted(syntax.text)}, a frailty must stand alone or multiply covariates, "
                    "as in u + u:sex. It cannot be transformed, or multiply another or an re()."
                )
        places = {name: _places(name, assignments) for name in self.frailties}
        for a, b in combinations(places, 2):
            if places[a] == places[b]:
                raise ModelError(
                    f"The frailties {listed([a, b])} have the same terms, so any rotation of them "
                    f"fits as well. Take {quoted(b)} out of one transition, which loses nothing."
                )

    def design(self, moves: SeenMoves, assignments: Sequence[Assignment]) -> Design:
        """Lay out the linear predictors, with each latent value centred by taking both sides."""
        self._require_used(assignments)
        data, graph = moves.data, moves.graph
        if not self.names:
            return data.design(graph.names, assignments, moves)
        count = len(self.frailties)
        sides: Any = (
            math.sqrt(count) * np.vstack([np.eye(count), -np.eye(count)]) if count else [()]
        )
        variables = dict.fromkeys(self.frailties, Variable(None, -4.0, 4.0, False))
        variables |= {
            n: Variable(tuple(k.levels), np.nan, np.nan, False) for n, k in self.classes.items()
        }
        copies = []
        levels = (range(len(kind.levels)) for kind in self.classes.values())
        for side, codes in product(sides, product(*levels)):
            each = zip(self.classes, codes, strict=True)
            chosen = {n: variables[n].coded(np.full(len(data.frame), code)) for n, code in each}
            copies.append(
                data.frame.assign(**dict(zip(self.frailties, side, strict=True)), **chosen)
            )
        advancing = [name for name in data.advancing if name in data.variables]
        described = data.variables | variables, advancing, data.ranges
        waits = np.tile(data.rows.waits, len(copies))
        return Design(graph.names, assignments, pd.concat(copies), *described, waits, moves=moves)

    def learn(
        self, panel: PanelData, data: Intervals, graph: Graph, design: Design, seen: Observation
    ) -> Latent | None:
        """Learn the groups, the classes' regressions and the times of entry, if there are any."""
        if not self.names and not design.grouped:
            return None
        partitions, offset = [], seen.stop
        for name, kind in self.classes.items():
            pairs = {(0, i): f"{name} is {as_text(v)}" for i, v in enumerate(kind.levels) if i}
            formulas: Any = dict.fromkeys(pairs, self.memberships[name])
            first = data.own[data.rows.first]
            membership = lay_out_choices(len(kind.levels), formulas, pairs, first, offset)
            partitions.append(Partition(name, _read_never(kind, graph), membership))
            offset += membership.size
        groupings = []
        for written in dict.fromkeys(design.grouped.values()):
            labels = read_groups(panel, data, [panel.spellings.get(name, name) for name in written])
            levels = labels.drop_duplicates().sort_values(list(labels), ignore_index=True)
            if len(levels) < 2:
                raise ModelError(
                    f"All subjects are in one group of {listed(written)}. Remove its re()."
                )
            plain = {name: np.array(levels[name].tolist(), dtype=object) for name in levels}
            groupings.append(Grouping(written, pd.DataFrame(plain).infer_objects()))
        found = design, self.frailties, tuple(partitions), tuple(groupings), self.since
        latent = Latent(*found, *_entries(data, graph))
        _require_few_effects(latent)
        return latent


def _places(name: str, assignments: Sequence[Assignment]) -> set[Any]:
    """Describe each loading of a frailty by its transitions and by what it multiplies."""
    terms = ((a, {f.expr for f in term}) for a in assignments for term in a.syntax.terms)
    return {(frozenset(a.predictors), frozenset(own - {name})) for a, own in terms if name in own}


def read_groups(panel: PanelData, data: Intervals, columns: Sequence[str]) -> pd.DataFrame:
    """Return each subject's label in these columns, which any one of its rows may give."""
    rows, found = data.rows, {}
    for name in columns:
        labels = read_covariate(require_column(panel.frame, name, "re()"), groups=True)
        codes = labels.codes[rows.position]
        own = np.maximum.reduceat(codes, np.flatnonzero(rows.first))
        if (moves := (codes >= 0) & (codes != own[rows.subject])).any():
            raise DataError(
                f"Column {quoted(name)} changes within "
                f"{panel.where(rows.position[np.isin(rows.subject, rows.subject[moves])], 5)}. "
                "re() needs one group for each subject, such as that at entry."
            )
        if (own < 0).any():
            raise DataError(
                f"Column {quoted(name)} is missing for "
                f"{panel.where(rows.position[rows.first][own < 0])}. Give each a group, which may "
                "be one of their own, or leave them out."
            )
        found[name] = pd.Categorical.from_codes(own, dtype=labels.dtype)
    return pd.DataFrame(found)


def _read_never(kind: Classes, graph: Graph) -> Array:
    barred, texts = (
        np.zeros((len(kind.levels), len(graph.edges)), bool),
        [*map(as_text, kind.levels)],
    )
    for level, key in (kind.never or {}).items():
        moves = parse_key(key)
        if absent := [key_name([move]) for move in moves if move not in graph.moves]:
            raise ModelError(
                f"never names {listed(absent)}, but the transitions are {listed(graph.names, 30)}."
            )
        barred[texts.index(as_text(level)), list(map(graph.moves.index, moves))] = True
    if (nobody := barred.all(axis=0)).any():
        raise ModelError(
            f"never leaves no class that can make {listed(np.array(graph.names)[nobody])}. Remove "
            "it from never, or from the model."
        )
    return barred


def _entries(data: Intervals, graph: Graph) -> tuple[Array, Array]:
    """Return a few spells of entry, and the share of subjects in each, by their state as seen."""
    first, weights = data.rows[data.rows.first], data.survey.weights
    first, weights = first[weights > 0], weights[weights > 0]
    distinct, bins = np.unique(first.time, return_inverse=True)
    spells = np.column_stack([distinct, distinct])
    if len(distinct) > _ENTRY_SPELLS:
        totals = np.bincount(bins, weights)
        middles = (np.cumsum(totals) - totals / 2) / totals.sum()
        angles = np.arccos(1 - 2 * middles) / np.pi  # so that the long tails hold fewer subjects
        bins = np.unique((angles * _ENTRY_SPELLS).astype(int), return_inverse=True)[1][bins]
        spells = np.array(
            [_spell(first.time[bins == b], weights[bins == b]) for b in np.unique(bins)]
        )
        gaps, lengths = spells[1:, 0] - spells[:-1, 1], np.ptp(spells, axis=1)
        gaps *= gaps <= np.minimum(lengths[1:], lengths[:-1])  # chance or rounding left these
        spells[1:, 0] -= gaps / 2
        spells[:-1, 1] += gaps / 2
    seen = data.members[first.code] * graph.living
    seen = seen * (weights / np.maximum(seen.sum(axis=1), 1))[:, None]
    return spells, np.transpose([np.bincount(bins, own) for own in seen.T]) / seen.sum()


def _spell(times: Array, weights: Array) -> Array:
    """Return the ends of a uniform distribution with the times' mean and SD, within their range."""
    mean = np.average(times, weights=weights)
    reach = np.sqrt(3 * np.average((times - mean) ** 2, weights=weights))
    return np.clip([mean - reach, mean + reach], times.min(), times.max())


def _require_few_effects(latent: Latent) -> None:
    total, border = int(latent.layout.counts.sum()), latent.layout.border
    if total > MAX_GROUP_EFFECTS or border > MAX_CROSSED_EFFECTS or total * border > 1e8:
        raise ModelError(
            f"{listed(latent.terms)} would make {total:,} group effects, {border:,} of them "
            f"outside the largest grouping. The limits are {MAX_GROUP_EFFECTS:,} and "
            f"{MAX_CROSSED_EFFECTS:,}, and 100 million for their product. Share the effects "
            "between transitions or, for an effect of each subject, use a Frailty."
        )

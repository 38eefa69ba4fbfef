"""The rows that a model can use, paired into intervals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, joined, listed, quoted
from msmbayes._types import Array
from msmbayes.data import diagnostics
from msmbayes.data.lots import keys_of
from msmbayes.data.panel_data import SHARD, PanelData
from msmbayes.data.rows import CONTINUOUS, VISIT, Rows, require_column
from msmbayes.data.schemes import bridge
from msmbayes.data.survey import Survey, read_weights
from msmbayes.errors import DataError, DataWarning, NothingToModel, _warn
from msmbayes.specs import validation
from msmbayes.terms.covariates import Variable, read_covariate
from msmbayes.terms.design import Assignment, Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.layout import Moves


@dataclass(frozen=True)
class Needs:
    """The columns that a model reads, and the errors that it allows."""

    hazards: Sequence[str]
    errors: Sequence[str] = ()
    entry: Sequence[str] = ()
    confusions: Array = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    # How the remedy for an impossible move begins.
    repair: str = "Add the transitions if they are real, allow errors with misclassification=, or"


def followed(graph: Graph, confusions: Array) -> Array:
    """Mark the living states, and the absorbing ones that may be reported wrongly."""
    return graph.living | np.isin(np.arange(len(graph.states)), confusions)


@dataclass(frozen=True)
class Evidence:
    """What each row says about the true state."""

    rows: Rows
    members: Array  # (code, state): the observed states that each code may stand for
    confusions: Array  # rows of (true state, observed state)

    @cached_property
    def prone(self) -> Array:
        """Marks the rows to which the misclassification model applies."""
        # A code that covers both sides of an error or neither, such as "alive", is blind to it.
        true, seen = self.confusions.T
        split = (self.members[:, true] != self.members[:, seen]).any(axis=1)
        return split[self.rows.code] & ~self.rows.known & (self.rows.scheme == VISIT)

    def followed(self, graph: Graph) -> Array:
        """Mark the states that do not end follow-up."""
        return followed(graph, self.confusions)

    def code_of(self, state: int) -> int:
        """Return the code that stands for this state alone."""
        return int((self.members == (np.arange(self.members.shape[1]) == state)).all(1).argmax())

    def _readings(self) -> tuple[Array, Array]:
        """Return the true states that each code allows, as is and if prone; and each row's line."""
        seen_as = np.eye(self.members.shape[1], dtype=bool)
        seen_as[self.confusions[:, 0], self.confusions[:, 1]] = True
        table = np.vstack([self.members, self.members @ seen_as.T])
        return table, self.rows.code + len(self.members) * self.prone

    @cached_property
    def possible(self) -> Array:
        """Marks the true states that each row may stand for."""
        table, line = self._readings()
        return table.take(line, axis=0)

    @cached_property
    def state(self) -> Array:
        """Each row's true state, or −1 where it is one of several."""
        table, line = self._readings()
        return np.where(table.sum(axis=1) == 1, table.argmax(axis=1), -1)[line]


@dataclass(frozen=True)
class Ranges(Mapping[str, Array]):
    """Some rows of whole columns, which are copied out only when one is asked for."""

    columns: dict[str, Array]
    positions: Array

    def __getitem__(self, name: str) -> Array:
        return self.columns[name][self.positions]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


@dataclass(frozen=True)
class Intervals(Evidence):
    """A model's data, with subjects numbered from zero. Those with one row are not among them."""

    frame: pd.DataFrame  # the hazards' columns at each row; a last row repeats the one before
    own: pd.DataFrame  # the columns of the errors and of the state at entry, as each row has them
    subjects: pd.Index
    survey: Survey
    weights: Array  # of the interval that each row starts
    barred: Array  # marks the states that are never entered between rows
    models_entry: bool  # whether first rows are modelled, and not conditioned on
    variables: dict[str, Variable]
    advancing: list[str]
    ranges: Mapping[str, Array]  # every value that each numeric column takes
    dropped: dict[int, str]  # the reason for leaving out the row at each position
    warnings: list[str]
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)  # of each subject, for re()
    measured: pd.DataFrame = field(default_factory=pd.DataFrame)  # the outcomes' columns, by row

    @cached_property
    def modelled(self) -> Array:
        """Marks the rows that add to the likelihood."""
        given = self.rows.known & (self.state >= 0) if self.models_entry else True
        return ~(self.rows.first & given)

    def design(
        self, predictors: Sequence[str], assignments: Sequence[Assignment], moves: Moves
    ) -> Design:
        """Lay out linear predictors on these rows."""
        advancing = [name for name in self.advancing if name in self.variables]
        described = self.frame, self.variables, advancing, self.ranges, self.rows.waits
        return Design(predictors, assignments, *described, moves=moves)

    def warn(self, messages: Sequence[str]) -> None:
        """Give further warnings about these rows, and keep them."""
        self.warnings.extend(messages)
        for message in messages:
            _warn(message, DataWarning)

    @property
    def fully_observed(self) -> bool:
        """Whether every state is known, and every move is dated."""
        rows = self.rows
        return bool((self.state >= 0).all() and ((rows.scheme == CONTINUOUS) | rows.first).all())

    @cached_property
    def keys(self) -> Array:
        """Each subject's hash, by which samples are drawn."""
        return keys_of(self.subjects)

    def among(self, chosen: Array) -> "Intervals":
        """Return the rows of the marked subjects, with their weights but no other design."""
        rows = self.rows[kept := chosen[self.rows.subject]]
        frames = {name: getattr(self, name) for name in ("frame", "own", "measured", "groups")}
        for name, frame in frames.items():
            frames[name] = frame[chosen if name == "groups" else kept] if len(frame) else frame
        weighted = {k: v for k, v in self.survey.columns.items() if k == "weights"}
        survey = Survey.simple(int(chosen.sum()))
        return replace(
            self,
            rows=replace(rows, subject=np.cumsum(rows.first) - 1),
            subjects=self.subjects[chosen],
            survey=replace(survey, weights=self.survey.weights[chosen], columns=weighted),
            weights=self.weights[kept],
            ranges={},
            dropped={},
            **frames,
        )

    def moved(self, rows: Rows, source: Array) -> "Intervals":
        """Return other rows of the same subjects, each with the covariates of a real row."""
        elapsed = rows.time - self.rows.time[source]
        frame, own = (
            advanced(table.take(source), self.advancing, elapsed)
            for table in (self.frame, self.own)
        )
        measured = self.measured.take(source) if len(self.measured) else self.measured
        return replace(
            self, rows=rows, frame=frame, own=own, weights=self.weights[source], measured=measured
        )


def advanced(frame: pd.DataFrame, clocks: Sequence[str], by: Array) -> pd.DataFrame:
    """Move on whichever of the clocks a frame has."""
    return frame.assign(**{name: frame[name].to_numpy() + by for name in clocks if name in frame})


def build_intervals(panel: PanelData, graph: Graph, needs: Needs) -> Intervals:
    """Select and check the rows of a model that has this graph."""
    names = list(dict.fromkeys([panel.time, *needs.hazards, *needs.errors, *needs.entry]))
    validation.require_matching_states(panel, graph, names)
    final = np.array(graph.states, dtype=object)[~followed(graph, needs.confusions)].tolist()
    absorbing, members = panel.codes.only(final), panel.codes.members(graph.states)
    panel.require_dated_deaths(absorbing)
    advancing = [name for name in names if name in (panel.time, *panel.clocks)]
    columns = {
        name: panel.numbers(name)
        if name in advancing
        else read_covariate(require_column(panel.frame, name, "the formula"))
        for name in names
    }
    whole = Evidence(panel.rows[~panel.rows.repeats(absorbing)], members, needs.confusions)
    dated = np.array([state in panel.codes.exact for state in graph.states])
    barred = graph.living & dated & bool(panel.every_entry_dated)
    validation.require_possible_histories(
        panel, graph, whole.rows, whole.possible, barred, columns, needs.repair
    )

    gaps = _find_gaps(whole, columns, needs)
    usable = bridge(whole.rows, ~np.any(list(gaps.values()), axis=0))
    rows = usable[~(usable.first & usable.last)]
    dropped, warnings = _account_for_losses(panel, whole.rows, rows, gaps, absorbing)
    if not len(rows):
        for message in warnings * (panel.portion == SHARD):
            _warn(message, DataWarning)
        empty = [name for name, gap in gaps.items() if gap.any()]
        error = NothingToModel(
            f"No interval is left to model, because of gaps in {listed(empty)}. Fill them in."
            if empty
            else "No subject is followed up from a state that can be left."
        )
        error.dropped = dropped
        raise error
    kept = Evidence(rows, members, needs.confusions)
    if barred.any() and len(usable) < len(whole.rows):  # a dated entry may be among the lost rows
        validation.require_possible_histories(
            panel, graph, rows, kept.possible, barred, {}, needs.repair
        )
    if not panel.final.any() and panel.portion != SHARD:
        warnings += diagnostics.unseen_survivors(whole.rows, absorbing)
    warnings += validation.unseen_entries(panel, graph, rows, kept.possible)
    timed = {name: columns[name] for name in dict.fromkeys([panel.time, *needs.hazards])}
    frame, variables = _covariates(panel, rows, timed, advancing, warnings)
    own = {name: columns[name][rows.position] for name in [*needs.errors, *needs.entry]}
    survey, weights = _read_design(panel, kept)
    for message in warnings:
        _warn(message, DataWarning)
    return Intervals(
        replace(rows, subject=np.cumsum(rows.first) - 1),
        members,
        needs.confusions,
        frame,
        pd.DataFrame(own, index=frame.index),
        panel.subjects[rows.subject[rows.first]],
        survey,
        weights,
        barred,
        bool((kept.state[rows.first] < 0).any()),
        variables,
        advancing,
        Ranges({n: v for n, v in timed.items() if isinstance(v, np.ndarray)}, usable.position),
        dropped,
        [*panel.warnings, *warnings],
    )


def _find_gaps(whole: Evidence, columns: dict[str, Any], needs: Needs) -> dict[str, Array]:
    """Mark, for each column, the rows that need a value in it and have none."""
    rows = whole.rows
    missing = {name: pd.isna(values)[rows.position] for name, values in columns.items()}
    gaps = {
        name: empty & (~rows.last * (name in needs.hazards) | whole.prone * (name in needs.errors))
        for name, empty in missing.items()
    }
    if needs.entry:  # each subject begins at the first row that has everything
        complete = ~np.any([*gaps.values(), *(missing[name] for name in needs.entry)], axis=0)
        counts = np.cumsum(complete)
        early = counts == np.maximum.accumulate(np.where(rows.first, counts - complete, 0))
        gaps |= {name: gaps[name] | (missing[name] & early) for name in needs.entry}
    return gaps


def _read_design(panel: PanelData, kept: Evidence) -> tuple[Survey, Array]:
    """Return the survey design, and the weight of the interval that each row starts."""
    rows, design = kept.rows, panel.survey_columns
    subject = np.cumsum(rows.first) - 1
    if not design:
        return Survey.simple(int(subject[-1]) + 1), np.broadcast_to(1.0, len(rows))
    survey = Survey.read(panel.frame.take(rows.position[rows.first]), design, bool(panel.portion))
    for role in {"cluster", "strata"} & set(design):
        codes = pd.factorize(panel.frame[design[role]])[0][rows.position]
        if (moves := (codes != codes[rows.first][subject]) & (codes >= 0)).any():
            raise DataError(
                f"Column {quoted(design[role])} changes within "
                f"{panel.where(rows.position[moves])}. Give each subject the value that they "
                "were sampled with."
            )
    if "weights" not in design:
        return survey, survey.weights[subject]
    by_interval = read_weights(panel.frame[design["weights"]].iloc[rows.position[rows.starts]])
    weights = by_interval[np.cumsum(~rows.last) - 1]
    varies = ~np.isclose(weights, weights[rows.first][subject], rtol=1e-9, atol=0)
    if not varies.any():
        return survey, survey.weights[subject]
    if (kept.state[rows.starts] < 0).any():
        raise DataError(
            f"Column {quoted(design['weights'])} changes within "
            f"{panel.where(rows.position[varies], 5)}. Where states are hidden, intervals are "
            "not independent, so give each subject one weight."
        )
    return survey, weights


def _account_for_losses(
    panel: PanelData, whole: Rows, kept: Rows, gaps: dict[str, Array], absorbing: Array
) -> tuple[dict[int, str], list[str]]:
    """List the rows that gaps have cost, and word the warning."""
    incomplete = panel.incomplete
    missing = {
        panel.time: incomplete.position[np.isnan(incomplete.time)],
        panel.state: incomplete.position[incomplete.code < 0],
    } | {name: whole.position[gap] for name, gap in gaps.items() if gap.any()}
    reasons: dict[int, str] = {}
    for name, positions in missing.items():
        for position in positions.tolist():
            reasons[position] = (
                f"{reasons[position]}, {name}" if position in reasons else f"missing {name}"
            )
    if not reasons:
        return {}, []
    affected = np.union1d(incomplete.subject, whole.subject[np.any(list(gaps.values()), axis=0)])
    lost = np.setdiff1d(affected, kept.subject)
    stranded = whole[np.isin(whole.subject, lost)]
    for position in stranded.position.tolist():
        reasons.setdefault(position, "the subject's only usable row")
    causes = joined(f"{quoted(name)} in {len(p):,}" for name, p in missing.items() if len(p))
    ends = counted(int(absorbing[stranded.code].sum()), "death")
    ends += "" if panel.codes.exact else " (or other entries into an absorbing state)"
    gap_rows = len(np.unique(np.concatenate(list(missing.values()))))
    return dict(sorted(reasons.items())), [
        f"Left out {counted(gap_rows, 'row')} of {counted(len(affected), 'subject')} with missing "
        f"values ({causes}). That leaves {counted(len(lost), 'subject')} with no interval, and "
        f"loses {ends}. model.dropped lists the "
        "rows."
    ]


def _covariates(
    panel: PanelData, rows: Rows, columns: dict[str, Any], advancing: list[str], warnings: list[str]
) -> tuple[pd.DataFrame, dict[str, Variable]]:
    """Give each row the covariates that hold from it on, and describe each column."""
    source = np.arange(len(rows)) - rows.last
    frame, variables = {}, {}
    for name, everywhere in columns.items():
        own = everywhere[rows.position]
        values = own[source]
        if name in advancing:
            values = rows.time if name == panel.time else values + (rows.time - rows.time[source])
        elif isinstance(values, pd.Categorical):
            values = values.remove_unused_categories()
        varies = name not in advancing and np.any(values[rows.starts] != values[rows.starts + 1])
        if name not in advancing:
            warnings += validation.frozen_time(panel, rows, name, own)
        frame[name] = values
        variables[name] = Variable.learn(pd.Series(values), bool(varies))
    return pd.DataFrame(frame, index=panel.frame.index[rows.position], copy=False), variables

"""The rows that a model can use, checked against its transitions and paired into intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, joined, listed, quoted
from msmbayes._types import Array
from msmbayes.data import diagnostics
from msmbayes.data.panel import Panel
from msmbayes.data.rows import Rows, require_column
from msmbayes.errors import DataError, DataWarning, ModelError, _warn
from msmbayes.terms.covariates import Variable, read_covariate
from msmbayes.terms.graph import Graph


@dataclass(frozen=True)
class Intervals:
    """A model's data. Subjects with a single row add nothing, and are not among them."""

    rows: Rows  # with subjects numbered from zero
    frame: pd.DataFrame  # the time and covariates of each row; a last row repeats the one before
    subjects: pd.Index
    members: Array  # (code, state): the states that each code may stand for
    dated: Array  # marks the codes whose time of entry is known
    variables: dict[str, Variable]
    advancing: list[str]
    ranges: dict[str, Array]  # every value that each numeric column takes
    dropped: pd.DataFrame
    warnings: list[str]

    @cached_property
    def state(self) -> Array:
        """Each row's state, or −1 where it is one of several."""
        known = self.members.sum(axis=1) == 1
        return np.where(known, self.members.argmax(axis=1), -1)[self.rows.code]

    def moved(self, rows: Rows, source: Array) -> "Intervals":
        """Return other rows of the same subjects, each with the covariates of a real row."""
        frame, elapsed = self.frame.take(source), rows.time - self.rows.time[source]
        frame = frame.assign(**{name: frame[name].to_numpy() + elapsed for name in self.advancing})
        return replace(self, rows=rows, frame=frame)


def build_intervals(panel: Panel, graph: Graph, names: Sequence[str]) -> Intervals:
    """Select and check the rows of a model that has this graph and reads these columns."""
    _require_matching_states(panel, graph, names)
    absorbing = panel._codes.only(graph.absorbing)
    panel._require_dated_deaths(absorbing)
    columns = {
        name: panel._numbers(name)
        if name in (panel.time, *panel.clocks)
        else read_covariate(require_column(panel._frame, name, "the formula"))
        for name in dict.fromkeys([panel.time, *names])
    }
    whole = panel._rows[~panel._rows.repeats(absorbing)]
    members = panel._codes.members(graph.states)
    _require_possible_histories(panel, graph, whole, members, columns)

    gaps = {name: pd.isna(values)[whole.position] & ~whole.last for name, values in columns.items()}
    usable = whole[~np.any(list(gaps.values()), axis=0)]
    rows = usable[~(usable.first & usable.last)]
    if not len(rows):
        empty = [name for name, gap in gaps.items() if gap.any()]
        raise DataError(
            f"No interval is left to model, because of gaps in {listed(empty)}. Fill them in."
            if empty
            else "No subject is followed up from a state that can be left."
        )
    if (unknown := rows.first & (members.sum(axis=1) > 1)[rows.code]).any():
        raise DataError(
            f"The first usable row is a censored code for {panel._where(rows.position[unknown])}. "
            "The model conditions on the first state, so it must be known. Remove those rows."
        )
    dropped, warnings = _account_for_losses(panel, whole, rows, gaps, absorbing)
    if not panel.exact:
        warnings += diagnostics.unseen_survivors(whole, absorbing)

    advancing = [name for name in columns if name in (panel.time, *panel.clocks)]
    frame, variables = _covariates(panel, rows, columns, advancing, warnings)
    for message in warnings:
        _warn(message, DataWarning)
    return Intervals(
        Rows(rows.position, np.cumsum(rows.first) - 1, rows.time, rows.code),
        frame,
        panel._subjects[rows.subject[rows.first]],
        members,
        panel._dated,
        variables,
        advancing,
        {name: v[usable.position] for name, v in columns.items() if isinstance(v, np.ndarray)},
        dropped,
        [*panel._warnings, *warnings],
    )


def _require_matching_states(panel: Panel, graph: Graph, names: Sequence[str]) -> None:
    if panel.state in names:
        raise ModelError(
            f"The state column {quoted(panel.state)} cannot be a covariate: each transition "
            "already has its own hazard."
        )
    if living := [
        state for state in panel.exact if state in graph.states and state not in graph.absorbing
    ]:
        raise ModelError(
            f"exact= lists {listed(living)}, which the model lets subjects leave. Only entry into "
            "an absorbing state can be dated. Remove it from exact=, or remove its transitions."
        )
    rows = panel._rows
    foreign = panel._codes.members(graph.states).sum(axis=1)[rows.code] == 0
    if foreign.any():
        labels = [panel._codes.labels[code] for code in np.unique(rows.code[foreign])]
        raise DataError(
            f"Column {quoted(panel.state)} holds {listed(labels)}, which no transition of the "
            f"model names: {panel._where(rows.position[foreign], 5)}. Add its transitions, "
            "correct the rows, or, if it is a code for an unknown state, declare it in the "
            "panel's censored=."
        )


def _require_possible_histories(
    panel: Panel, graph: Graph, rows: Rows, members: Array, columns: dict[str, Any]
) -> None:
    """Raise one error that lists every row that the model could not have produced."""
    starts, ends = rows.starts, rows.starts + 1
    reach = np.isfinite(graph.distances)
    # After a censored code, only the states that also fit the earlier rows are still possible.
    possible = members[rows.code]
    pending = ends[(members.sum(axis=1) > 1)[rows.code[ends]]]
    while len(pending):
        narrowed = (possible[pending - 1] @ reach) & possible[pending]
        changed = narrowed.any(axis=1) & (narrowed != possible[pending]).any(axis=1)
        if not changed.any():
            break
        possible[pending[changed]] = narrowed[changed]
    alive = possible[starts] & graph.living
    source = np.where(panel._dated[rows.code[ends], None], alive, possible[starts])
    tied = rows.lengths == 0
    impossible = ~((source @ reach) & possible[ends]).any(axis=1) & ~tied
    after_death = impossible & ~alive.any(axis=1)
    impossible &= ~after_death

    def where(marked: Array) -> str:
        return panel._where(rows.position[np.union1d(starts[marked], ends[marked])])

    faults = []
    if tied.any():
        faults.append(
            f"Two states at one time: {where(tied)}. Keep the right row. If a death fell on the "
            "day of a visit, put it a little later."
        )
    if after_death.any():
        faults.append(
            f"Rows after death (an absorbing state): {where(after_death)}. Correct the times or "
            "remove the later rows. If the state can be left, add that transition."
        )
    if impossible.any():
        labels = panel._codes.labels
        pairs = np.unique(rows.code[[starts[impossible], ends[impossible]]], axis=1).T
        faults.append(
            "Moves that the model does not allow "
            f"({joined(f'{labels[a]}->{labels[b]}' for a, b in pairs)}): {where(impossible)}. Add "
            "the transitions if they are real, or correct the rows."
        )
    twins = panel._twins[
        :,
        np.isin(panel._twins[0], rows.position[starts]) | np.isin(panel._twins[0], panel._twins[1]),
    ]
    for name, values in columns.items() if twins.size else ():
        a, b = values[twins[0]], values[twins[1]]
        if (differ := (a != b) & ~(pd.isna(a) & pd.isna(b))).any():
            faults.append(
                f"Repeated rows that differ in {quoted(name)}: "
                f"{panel._where(twins[:, differ].T.ravel())}. Keep the right row."
            )
    if faults:
        raise DataError("\n- ".join(["The data do not fit the model's transitions.", *faults]))


def _account_for_losses(
    panel: Panel, whole: Rows, kept: Rows, gaps: dict[str, Array], absorbing: Array
) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate the rows that gaps have cost, and word the warning."""
    incomplete = panel._incomplete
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
    shown = [panel.subject, panel.time, panel.state]
    if not reasons:
        return panel._frame[shown].iloc[:0].assign(reason=""), []
    affected = np.union1d(incomplete.subject, whole.subject[np.any(list(gaps.values()), axis=0)])
    lost = np.setdiff1d(affected, kept.subject)
    stranded = whole[np.isin(whole.subject, lost)]
    for position in stranded.position.tolist():
        reasons.setdefault(position, "the subject's only usable row")
    order = sorted(reasons)
    table = panel._frame[shown].iloc[order].assign(reason=[reasons[i] for i in order])
    causes = joined(f"{quoted(name)} in {len(p):,}" for name, p in missing.items() if len(p))
    gap_rows = len(np.unique(np.concatenate(list(missing.values()))))
    return table, [
        f"Left out {counted(gap_rows, 'row')} of {counted(len(affected), 'subject')} with missing "
        f"values ({causes}). That leaves {counted(len(lost), 'subject')} with no interval, and "
        f"loses {counted(int(absorbing[stranded.code].sum()), 'death')}. model.dropped lists the "
        "rows."
    ]


def _covariates(
    panel: Panel, rows: Rows, columns: dict[str, Any], advancing: list[str], warnings: list[str]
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
        elif diagnostics.pace(rows, own)[1]:
            warnings.append(
                f"{quoted(name)} rises in step with {quoted(panel.time)} but is not a declared "
                "clock, so it stays frozen between visits and in every prediction. If it advances "
                f"with time, as age does, add clocks=[{quoted(name)}] to the panel."
            )
        varies = name not in advancing and bool(
            np.any(values[rows.starts] != values[rows.starts + 1])
        )
        frame[name] = values
        variables[name] = Variable.learn(pd.Series(values), varies)
    return pd.DataFrame(frame, index=panel._frame.index[rows.position]), variables

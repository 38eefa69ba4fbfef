"""Checking a panel against a model's states and transitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import joined, listed, quoted
from msmbayes._types import Array
from msmbayes.data.diagnostics import follows_time, pace
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import CONTINUOUS, Rows
from msmbayes.errors import DataError, ModelError
from msmbayes.terms.graph import Graph


def require_matching_states(panel: PanelData, graph: Graph, names: Sequence[str]) -> None:
    """Refuse states that the model does not have, and the state as a covariate."""
    if panel.state in names:
        raise ModelError(
            f"The state column {quoted(panel.state)} cannot be a covariate: each transition "
            "already has its own hazard."
        )
    rows = panel.rows
    foreign = panel.codes.members(graph.states).sum(axis=1)[rows.code] == 0
    if foreign.any():
        labels = [panel.codes.labels[code] for code in np.unique(rows.code[foreign])]
        raise DataError(
            f"Column {quoted(panel.state)} holds {listed(labels)}, which no transition of the "
            f"model names: {panel.where(rows.position[foreign], 5)}. Add its transitions, "
            "correct the rows, or, if it is a code for an unknown state, declare it in the "
            "panel's censored=."
        )


def between_rows(graph: Graph, barred: Array) -> Array:
    """Mark the states that each can lead to unseen, without entering a ``barred`` one."""
    return np.isfinite(Graph(graph.states, graph.edges[~barred[graph.edges[:, 1]]]).distances)


def _successors(graph: Graph, reach: Array, rows: Rows, ends: Array, before: Array) -> Array:
    """Mark the states that these rows could be in, given those of the rows before them."""
    step = graph.distances == 1
    drifted = np.where((rows.scheme[ends] == CONTINUOUS)[:, None], before, before @ reach)
    return np.where(rows.dated[ends, None], drifted @ step, drifted)


def require_possible_histories(
    panel: PanelData,
    graph: Graph,
    rows: Rows,
    possible: Array,
    barred: Array,
    columns: dict[str, Any],
    repair: str,
) -> None:
    """Raise one error that lists every row that the model could not have produced.

    ``possible`` marks the true states that each row could stand for.
    """
    starts, ends, reach = rows.starts, rows.starts + 1, between_rows(graph, barred)
    # Of an uncertain row's states, only those that also fit the earlier rows are still possible.
    possible, uncertain = possible.copy(), possible.sum(axis=1) > 1
    pending = ends[uncertain[ends]]
    while len(pending):
        narrowed = (
            _successors(graph, reach, rows, pending, possible[pending - 1]) & possible[pending]
        )
        changed = narrowed.any(axis=1) & (narrowed != possible[pending]).any(axis=1)
        possible[pending[changed]] = narrowed[changed]
        pending = pending[changed & ~rows.last[pending]] + 1
        pending = pending[uncertain[pending]]
    tied = rows.lengths == 0
    allowed = _successors(graph, reach, rows, ends, possible[starts]) & possible[ends]
    impossible = ~allowed.any(axis=1) & ~tied
    after_death = impossible & ~(possible[starts] & graph.living).any(axis=1)
    impossible &= ~after_death
    censored = rows.code >= len(panel.codes.states)
    unclear = (rows.scheme[ends] == CONTINUOUS) & (censored[starts] | censored[ends])
    unclear &= (possible[starts] & possible[ends]).any(axis=1)

    def where(marked: Array) -> str:
        return panel.where(rows.position[np.union1d(starts[marked], ends[marked])])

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
        labels = panel.codes.labels
        pairs = np.unique(rows.code[[starts[impossible], ends[impossible]]], axis=1).T
        faults.append(
            "Moves that the model does not allow "
            f"({joined(f'{labels[a]}->{labels[b]}' for a, b in pairs)}): {where(impossible)}. "
            f"{repair} correct the rows."
        )
    if unclear.any():
        faults.append(
            "Continuous observation (exact='all') beside a censored code, which leaves open "
            f"whether there was a move: {where(unclear)}. A move has a density and no move a "
            "probability; msm adds the two, so its estimates change with the unit of time. In a "
            "scheme= column, give the later row 'exact' if its state was entered then, or 'visit' "
            "if it was only seen then."
        )
    faults += _conflicting_twins(panel, rows, columns)
    if faults:
        raise DataError("\n- ".join(["The data do not fit the model's transitions.", *faults]))


def _conflicting_twins(panel: PanelData, rows: Rows, columns: dict[str, Any]) -> list[str]:
    twins, faults = panel.twins, []
    if twins.size:
        twins = twins[
            :, np.isin(twins[0], rows.position[rows.starts]) | np.isin(twins[0], twins[1])
        ]
    for name, values in columns.items() if twins.size else ():
        a, b = values[twins[0]], values[twins[1]]
        if (differ := (a != b) & ~(pd.isna(a) & pd.isna(b))).any():
            faults.append(
                f"Repeated rows that differ in {quoted(name)}: "
                f"{panel.where(twins[:, differ].T.ravel())}. Keep the right row."
            )
    return faults


def frozen_time(panel: PanelData, rows: Rows, name: str, values: Any) -> list[str]:
    """Warn if a covariate, with these values at the rows, is time in another form."""
    numeric = isinstance(values, np.ndarray)
    values = values if numeric else np.where(values.codes < 0, np.nan, values.codes)
    if not (values[rows.starts] != values[rows.starts + 1]).any():
        return []
    frozen = "so it stays frozen between visits and in every prediction"
    terms = "write it in the formula, as in I({0}**2), {0}:sex or piecewise({0}, cuts=[...])."
    if numeric and pace(rows, values)[1]:
        return [
            f"{quoted(name)} rises in step with {quoted(panel.time)} but is not a declared "
            f"clock, {frozen}. If it advances with time, as age does, put it in the same unit and "
            f"add clocks=[{quoted(name)}] to the panel. If it is computed from "
            f"{quoted(panel.time)}, {terms.format(panel.time)}"
        ]
    for clock in panel.time, *panel.clocks:
        if follows_time(rows, values, panel.numbers(clock)[rows.position]):
            return [
                f"{quoted(name)} seems to be computed from {quoted(clock)}, but is a column, "
                f"{frozen}. That biases estimates and comparisons. To let it advance, "
                + terms.format(clock)
            ]
    return []


def unseen_entries(panel: PanelData, graph: Graph, rows: Rows, possible: Array) -> list[str]:
    """Warn if it matters whether a dated living state can also be entered unseen."""
    dated = np.array([state in panel.codes.exact for state in graph.states]) & graph.living
    if panel.every_entry_dated and not dated.any():
        return [
            "every_entry_dated=True has no effect, since exact= lists no living state. Add those "
            "whose every entry has a row."
        ]
    if panel.every_entry_dated is not None or panel.codes.all_exact or not dated.any():
        return []
    reach, ends = np.isfinite(graph.distances), rows.starts + 1
    entered = (possible[rows.starts] @ reach) @ (graph.distances == 1) & dated
    onward = (entered @ reach) @ (graph.distances == 1)
    passes = np.where(rows.dated[ends, None], onward, entered @ reach) & possible[ends]
    if not (passes.any(axis=1) & (rows.scheme[ends] != CONTINUOUS)).any():
        return []
    names = [state for state, marked in zip(graph.states, dated, strict=True) if marked]
    return [
        f"Entries into {listed(names)} are dated, but the model also lets subjects enter it unseen "
        "between rows, as msm does. If every entry has a row, that biases the estimates: give the "
        "panel every_entry_dated=True. If some entries go unrecorded, give it False."
    ]

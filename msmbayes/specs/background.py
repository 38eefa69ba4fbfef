"""Reading a model's ``background``, and checking its life tables against the rows."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.errors import DataError, ModelError
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.starts import seen_pairs
from msmbayes.terms.design import Assignment, Design
from msmbayes.terms.graph import Graph, key_name, parse_key
from msmbayes.terms.life_table import Background, LifeTable, rates_of
from msmbayes.terms.parameters import Parameters
from msmbayes.terms.syntax import parse_formula

# An excess below this share of the background is none.
_NOTHING = 1e-4


def read_background(given: Any, panel: PanelData, graph: Graph) -> list[Assignment]:
    """Give each life table its transitions."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(t, LifeTable) for t in given.values()):
        raise ModelError(
            "background must map transitions to life tables, as in {'1->3, 2->3': "
            "mb.LifeTable(frame, rate='mx', age='age')}."
        )
    found, served, clocks = [], list[Any](), [panel.time, *panel.clocks]
    for key, table in given.items():
        moves, columns = parse_key(key), list(rates_of(table).index.names)
        if wrong := [key_name([m]) for m in moves if m not in graph.moves or m in served]:
            raise ModelError(
                f"background names {listed(wrong)} twice, or hazards does not have it. The "
                f"transitions are {listed(graph.names, 30)}."
            )
        if columns[0] not in clocks:
            raise ModelError(
                f"The life table's age is {quoted(columns[0])}, but what advances in the panel is "
                f"{listed(clocks)}. Give both one name, or add the column to the panel's clocks=."
            )
        if absent := [name for name in columns if name not in panel.frame]:
            raise ModelError(
                f"The life table is by {listed(absent)}, which the panel lacks."
                f"{suggestion(absent[0], panel.frame.columns)} Give both the same column names."
            )
        syntax = parse_formula(" + ".join(f"`{name}`" for name in columns), columns)
        places, served = tuple(map(graph.moves.index, moves)), [*served, *moves]
        own = Background.of(table, clocks)
        found.append(Assignment(key_name(moves), places, syntax, background=own))
    return found


def check_background(assignments: list[Assignment], data: Intervals, graph: Graph) -> list[str]:
    """Refuse rows that a table does not cover; warn if its rates seem to be in another unit."""
    warnings = []
    for a, table in ((a, a.background) for a in assignments if a.background):
        for name in table.levels:
            if (marked := table.codes(name, data.frame[name]) < 0).any():
                raise DataError(
                    f"The life table has no rates where {quoted(name)} is "
                    f"{listed(data.frame[name][marked].unique())}, as it is for subjects "
                    f"{listed(data.subjects[np.unique(data.rows.subject[marked])], 5)}. It has "
                    f"{listed(table.levels[name])}. Code both alike; a calendar year that advances "
                    "belongs in the panel's clocks=."
                )
        for name, starts in table.bands.items():
            values = data.frame[name].to_numpy()
            covers = f"The life table's {quoted(name)} runs from {starts[0]:g} to {starts[-1]:g}"
            covers += f", and the panel's from {values.min():g} to {values.max():g}."
            far = len(starts) > 1 and values.min() > starts[-1] + max(np.ptp(starts), 50)
            if values.min() < starts[0] - 1e-9 or far:
                raise DataError(f"{covers} Extend the table, or put both in the same unit.")
            if values.max() > starts[-1] + np.diff(starts).max(initial=0) > starts[0]:
                warnings.append(f"{covers} Its last rates serve for all that is later.")
        rows, (before, after) = data.rows, seen_pairs(data, graph)
        source, target = graph.edges[list(a.predictors)].T
        shares = np.linspace(0.1, 0.9, 5)[:, None] * rows.lengths
        rates = np.mean(
            [np.exp(table.log_rates(data.frame.take(rows.starts), s)) for s in shares], 0
        )
        expected = float((rates * rows.lengths)[np.isin(before, source)].sum())
        seen = int((np.isin(after, target) & (before != after)).sum())
        if expected > 1.5 * seen + 4 * np.sqrt(expected) or 0 < 150 * expected < seen:
            warnings.append(
                f"The life table alone would give about {expected:,.1f} moves of {quoted(a.key)}, "
                f"and the data have {seen:,}. Check that its rates are per person and per unit of "
                "the panel's time, and not per 1,000 or per day. The modelled hazard is an excess, "
                "and cannot be negative."
            )
    return warnings


def describe_excess(
    design: Design, table: Parameters, data: Intervals, params: Array, free: Collection[str]
) -> list[str]:
    """Warn of a modelled hazard that has fallen to nothing beside its life table."""
    some = data.rows.starts[:: len(data.rows.starts) // 2000 + 1]
    absent = {
        n: 1.0 if v.levels is None else v.coded([0] * len(some))
        for n, v in design.variables.items()
        if n not in data.frame
    }
    frame, middle = data.frame.take(some).assign(**absent), data.rows.waits[some] / 2
    if DURATION in design.advancing:  # which rows do not know, if the entry has no date
        frame = frame.fillna({DURATION: 0.0})
    matrix = design.matrix(frame, None, middle, middle)
    logs = design.log_rates(matrix, table.coefficients(params)[None])[..., 0]
    totals = np.nanmean(np.exp(np.minimum(logs, 100)), axis=0)
    names = [
        name
        for place, p in enumerate(design.parallel, len(design.predictors))
        if totals[p] < _NOTHING * totals[place]
        and (name := f"{design.predictors[p]}: Intercept") in free
    ]
    moves = listed(name.rpartition(":")[0] for name in names)
    return [
        f"The life table accounts for every move of {moves}, so the excess is estimated as zero, "
        "and predictions may have no interval. To use the table alone, give the formula '1' and "
        f"fixed={dict.fromkeys(names, -30)}; or use method='nuts'."
    ] * bool(names)

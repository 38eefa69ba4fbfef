"""Reading a model's ``hazards`` and ``shared``."""

from collections.abc import Mapping, Sequence
from typing import Any

from msmbayes._messages import listed, quoted
from msmbayes.data.panel import Panel, data_of
from msmbayes.data.panel_data import PanelData
from msmbayes.errors import ModelError
from msmbayes.specs.background import read_background
from msmbayes.terms.covariates import read_formula
from msmbayes.terms.design import Assignment
from msmbayes.terms.graph import Graph, Move, key_name, parse_key
from msmbayes.terms.syntax import Syntax


def require_panel(panel: Any) -> PanelData:
    """Return what a model's first argument holds, which must be a panel."""
    if not isinstance(panel, Panel):
        raise ModelError(
            f"The first argument must be a Panel, not {type(panel).__name__}: "
            "mb.Panel(frame, subject=..., time=..., state=..., exact=[...])."
        )
    return data_of(panel)


def read_hazards(
    panel: PanelData, hazards: Any, shared: Any, extra: Sequence[str] = (), background: Any = None
) -> tuple[Graph, list[Assignment], list[str]]:
    """Return the graph, each formula's transitions, and the columns or ``extra`` names they use."""
    own = _read_formulas(panel, extra, hazards, "hazards")
    common = [] if shared is None else _read_formulas(panel, extra, shared, "shared")
    if not own:
        raise ModelError("hazards must name at least one transition, as in {'well->dead': '1'}.")
    graph = Graph.from_moves([move for moves, _ in own for move in moves], panel.codes)
    assignments = _assign(graph, own, common) + read_background(background, panel, graph)
    return graph, assignments, [name for a in assignments for name in a.syntax.variables]


def _read_formulas(
    panel: PanelData, extra: Sequence[str], given: Any, keyword: str
) -> list[tuple[list[Move], Syntax]]:
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{keyword} must map transitions to formulas, as in {{'well->ill, ill->dead': 'age'}}, "
            f"not {quoted(given)}."
        )
    return [
        (parse_key(key), read_formula(text, panel.frame, panel.spellings, extra))
        for key, text in given.items()
    ]


def _assign(
    graph: Graph, own: list[tuple[list[Move], Syntax]], common: list[tuple[list[Move], Syntax]]
) -> list[Assignment]:
    assignments = []
    for moves, syntax in own:
        if not syntax.has_intercept:
            raise ModelError(
                f"The formula {quoted(syntax.text)} removes the intercept, but each transition has "
                "one. To hold it at a value, use fit(fixed=...)."
            )
        assignments += [Assignment(key_name([m]), (graph.moves.index(m),), syntax) for m in moves]
    for moves, syntax in common:
        if absent := [key_name([move]) for move in moves if move not in graph.moves]:
            raise ModelError(
                f"shared names {listed(absent)}, which hazards does not. Add each to hazards, with "
                "the formula '1' if it has no terms of its own."
            )
        if not syntax.terms:
            raise ModelError(
                f"The shared formula {quoted(syntax.text)} has no terms. Intercepts are never "
                "shared: each transition has its own."
            )
        served = tuple(map(graph.moves.index, moves))
        assignments.append(Assignment(key_name(moves), served, syntax))
    return assignments

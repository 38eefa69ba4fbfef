"""Reading an ordinal model's ``slopes`` and ``common_slopes``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msmbayes._messages import quoted
from msmbayes.data.panel_data import PanelData
from msmbayes.data.spelling import as_text
from msmbayes.errors import ModelError
from msmbayes.terms.covariates import read_formula
from msmbayes.terms.design import Assignment
from msmbayes.terms.graph import Graph


def read_slopes(
    panel: PanelData, graph: Graph, slopes: Any, common: Any, extra: Sequence[str] | None = None
) -> list[Assignment]:
    """Give each formula its moves: a state's slope serves all the moves out of it."""
    source, assignments = graph.edges[:, 0], []
    own = [
        (as_text(graph.states[state]), tuple(np.flatnonzero(source == state).tolist()))
        for state in np.unique(source)
    ]
    if common is not None and "all" in dict(own):
        raise ModelError("Common slopes are named 'all', and so is a state. Rename the state.")
    for text, keys in (slopes, own), (common, [("all", tuple(range(len(source))))]):
        if text is None:
            continue
        syntax = read_formula(text, panel.frame, panel.spellings, extra)
        for expr, call in syntax.calls.items():
            if call.function == "weibull" or expr in syntax.parametric:
                raise ModelError(
                    f"{call.function}() is a hazard, which an ordinal model lacks. Use np.log()."
                )
        if not syntax.has_intercept:
            raise ModelError(
                f"The formula {quoted(text)} removes the intercept, whose place the thresholds "
                "take. To hold one at a value, use fit(fixed=...)."
            )
        assignments += [Assignment(key, moves, syntax) for key, moves in keys]
    return assignments

"""Every prediction as the transition probabilities of a larger chain.

To add up the time spent in a state, let it leak into a *meter* state at a rate far too small to
disturb anything; the kernel's relative accuracy makes the meter's content exact. Leaking in
proportion to a hazard counts entries. Discounting is a risk of dropping into a *sink*.
"""

import math
from dataclasses import dataclass

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import KNOWN
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.propagate import CURVE
from msmbayes.prediction.protocol import ENTRIES, ENTRY_TIMES, PROBABILITY, TIME, Query
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph

_LEAK = 1e-100
# Once so few are left, what they would still add to a total is negligible.
_DIED_OUT = 1e-11


@dataclass(frozen=True)
class System:
    """A graph and wiring for `propagate`, with a last design column for the log of elapsed time."""

    edges: Array
    wiring: Array
    constants: Array  # coefficients that follow the model's own
    active: Array  # marks the states that can still add to the result
    floor: float
    outputs: Array
    scale: float  # turns the outputs into the result
    summed: bool  # whether the result is a rule's weighted sum of probabilities

    @classmethod
    def build(cls, graph: Graph, design: Design, query: Query) -> "System":
        """Lay out the chain that answers a query."""
        n, size = len(graph.states), len(design.parameters.names)
        constants = np.array([math.log(_LEAK), math.log(query.discount or 1.0), 1.0])
        leak, discount, elapsed = (0, size), (0, size + 1), (len(design.labels), size + 2)
        summed = query.measure == TIME and query.step is not None
        metered = query.measure != PROBABILITY and not summed
        meters = {state: n + i for i, state in enumerate(query.states) if metered}
        sink = n + len(meters)

        links: list[tuple[int, int, list[tuple[int, int]]]] = []
        feeding = set() if query.measure in (ENTRIES, ENTRY_TIMES) else set(query.states)
        known = {KNOWN: elapsed[1]}
        bent = {int(column) for curve in design.curves for column in curve.columns}
        for transition, (source, target) in enumerate(graph.edges[design.owners]):
            if source == query.stop_at:
                continue
            own = [
                (c, known.get(i, i))
                for t, c, i in design.links
                if t == transition and c not in bent
            ]
            own += [(j, CURVE) for j, c in enumerate(design.curves) if c.transition == transition]
            links.append((source, sink if query.one_move else target, own))
            if query.measure in (ENTRIES, ENTRY_TIMES) and target in meters:
                timed = [elapsed] * (query.measure == ENTRY_TIMES)
                links.append((source, meters[target], [*own, leak, *timed]))
                feeding.add(source)
        if query.measure == TIME:
            links += [(state, meter, [leak]) for state, meter in meters.items()]
        if query.discount:
            links += [(state, sink, [discount]) for state in range(n)]
        if not links:  # the only state that can be left has been stopped
            links.append((0, sink, [leak]))

        edges = np.array([link[:2] for link in links], dtype=np.int64)
        active = np.isin(np.arange(max(int(edges.max()) + 1, sink)), list(feeding))
        for _ in range(n):
            active[edges[active[edges[:, 1]], 0]] = True
        if query.measure == PROBABILITY:
            active[:n] &= graph.living
        return cls(
            edges=edges,
            wiring=np.array(
                [(e, *term) for e, link in enumerate(links) for term in link[2]], dtype=np.int64
            ),
            constants=constants,
            active=active.astype(float),
            floor=1e-300 if query.measure == PROBABILITY else _DIED_OUT,
            outputs=np.array(list(meters.values()) if metered else query.states),
            scale=1 / _LEAK if metered else 1.0,
            summed=summed,
        )

    def lanes(self, coefficients: Array) -> Array:
        """Arrange draws as (block, coefficient, lane), padding with the first."""
        padded = np.vstack([coefficients, coefficients[[0] * (-len(coefficients) % LANES)]])
        padded = np.hstack([padded, np.broadcast_to(self.constants, (len(padded), 3))])
        return np.ascontiguousarray(padded.reshape(-1, LANES, padded.shape[1]).transpose(0, 2, 1))

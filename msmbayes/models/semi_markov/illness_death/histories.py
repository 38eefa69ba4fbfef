"""What each subject's rows say about the onset of illness."""

from dataclasses import dataclass

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.data.rows import CONTINUOUS
from msmbayes.models.semi_markov.course import HealthyAt
from msmbayes.models.semi_markov.illness_death.covariate_paths import CovariatePaths
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph


@dataclass(frozen=True)
class Roles:
    """Where the three states lie in a graph, and the three transitions, in the kernel's order."""

    well: int
    ill: int
    dead: int
    transitions: list[int]

    @classmethod
    def of(cls, graph: Graph) -> "Roles | None":
        """Recognise an illness–death graph."""
        edges = list(map(tuple, graph.edges.tolist()))
        dead, ill, well = np.argsort(np.bincount(graph.edges[:, 0], minlength=3))[:3].tolist()
        wanted = [(well, ill), (well, dead), (ill, dead)]
        if set(edges) != set(wanted):
            return None
        return cls(well, ill, dead, [edges.index(edge) for edge in wanted])


def obstacle(data: Intervals, roles: Roles) -> str:
    """Say why `Histories` cannot read these rows; nothing, if it can."""
    rows = data.rows
    for marked, message in (
        (rows.first & ((data.state < 0) | data.modelled), "have a first state that is not known"),
        (data.possible[:, roles.dead] & ~rows.dated, "have deaths that are not dated"),
        (data.prone, "have rows that may be misclassified"),
    ):
        if marked.any():
            return f"subjects {listed(data.subjects[np.unique(rows.subject[marked])])} {message}"
    return ""


@dataclass(frozen=True)
class Histories:
    """One entry for each subject. Onset, if there was one, lies from ``low`` to ``high``."""

    entry: Array
    exit: Array
    died: Array
    low: Array
    high: Array
    dated: Array  # whether onset is known to be at ``high``
    was_ill: Array  # whether it is known to have happened
    prevalent: Array  # whether before entry

    @classmethod
    def of(cls, data: Intervals, roles: Roles, healthy_at: HealthyAt | None) -> "Histories":
        """Read the rows. With no ``healthy_at``, the onset of those ill at entry is put there."""
        rows, state = data.rows, data.state
        firsts, time = np.flatnonzero(rows.first), rows.time
        entry, exit = time[firsts], time[rows.last]
        # Where onset cannot go unseen, a subject is well right up to the row that says otherwise.
        watched = ~rows.first & ((rows.scheme == CONTINUOUS) | data.barred[roles.ill])
        seen_ill = np.minimum.reduceat(np.where(state == roles.ill, time, np.inf), firsts)
        well = (state == roles.well) | (watched & (time <= seen_ill[rows.subject]))
        low = np.maximum.reduceat(np.where(well, time, -np.inf), firsts)
        high = np.minimum(seen_ill, exit)
        dated = np.logical_or.reduceat(rows.dated & (state == roles.ill), firsts)
        prevalent = state[firsts] == roles.ill
        past = 0 * entry if healthy_at is None else healthy_at.elapsed(data.frame)[firsts]
        low = np.where(prevalent, entry - past, np.where(dated, high, low))
        died, was_ill = state[rows.last] == roles.dead, np.isfinite(seen_ill)
        return cls(entry, exit, died, low, high, dated, was_ill, prevalent)

    @property
    def durations(self) -> Array:
        """Times spent ill that the data make plausible, led by zero and the longest they allow."""
        may = self.was_ill | (self.low < self.high)
        typical = (self.exit - (self.low + self.high) / 2)[may]
        longest = (self.exit - self.low)[may].max(initial=0.0)
        return np.concatenate([[0.0, longest], typical, typical / 2])


def covariate_paths(data: Intervals, design: Design, time: str) -> CovariatePaths:
    """Return subjects' periods of constant covariates."""
    opens = data.rows.first.copy()
    for name in data.frame.columns.difference(design.advancing):
        values = data.frame[name].array
        opens[1:] |= np.asarray(values[1:] != values[:-1])
    rows = data.rows[opens]
    return CovariatePaths(design, time, data.frame[opens], rows.subject, rows.time)

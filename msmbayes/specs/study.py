"""A spec with the rows that it is fitted to."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.lots import drawn
from msmbayes.data.panel import Panel, data_of
from msmbayes.data.rows import require_column
from msmbayes.data.shards.panel import needs_all_rows
from msmbayes.errors import DataError
from msmbayes.inference.protocol import Likelihood, Problem
from msmbayes.specs.background import describe_excess
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.mixing import draw, with_latent
from msmbayes.specs.simulator import Simulator
from msmbayes.specs.sorting import with_measures
from msmbayes.specs.spec import Spec


def without_rows(what: str = "This", remedy: str = "") -> DataError:
    """Word the error for something that a fit cannot do without its rows."""
    return DataError(
        f"{what} needs the subjects' rows, and the fit was saved without them. Supply them with "
        "mb.load(path, panel=panel), or save them with fit.save(path, data=True)"
        f"{remedy and '; or '}{remedy}."
    )


def sample_of(spec: Spec, data: Intervals, low: float, high: float) -> Likelihood:
    """Return the likelihood of the subjects whose lots lie in this range."""
    return spec.bind(data.among(drawn(data.keys, low, high)))


class Cohort(NamedTuple):
    """A panel, the rows of it that a model uses, and what there is to fit in them."""

    panel: Panel
    data: Intervals
    problem: Problem


class Scattered(Protocol):
    """The same for a panel in shards."""

    @property
    def panel(self) -> Panel:
        """The data."""

    @property
    def counts(self) -> Array:
        """The subjects, the intervals and the rows that are modelled."""

    def problem(self, client: Any = None) -> Problem:
        """Return what inference needs, with the shards on a cluster if one is given."""

    def sampled(self, marked: bool) -> "Study":
        """Return the study of the panel's sample, with or without its extremes and rare levels."""

    def dropped(self) -> pd.DataFrame:
        """Return the rows that were left out."""


@dataclass(frozen=True, eq=False)
class Study:
    """What a model is. One that was saved without its rows has only facts about them."""

    spec: Spec
    facts: dict[str, Any]
    warnings: list[str]
    cohort: Cohort | None = None
    shards: Scattered | None = None  # in its place

    @classmethod
    def of(cls, spec: Spec, panel: Panel, data: Intervals) -> Self:
        """Bind a spec to rows of a panel that have been checked."""
        likelihood, (starts, pooled) = spec.bind(data), spec.intercepts(data)
        likelihood.require_defined()
        starts = np.append(starts, spec.observation.starts)
        pooled = np.append(pooled, spec.observation.prior_centres)
        problem = Problem(likelihood, spec.parameters, starts, pooled, data.subjects)
        if not spec.design.grouped:  # a sample would leave their effects little to go on
            problem = replace(problem, sample=partial(sample_of, spec, data))
        facts: dict[str, Any] = {"Subjects": len(data.subjects), "Intervals": len(data.rows.starts)}
        if tables := [a.key for a in spec.design.assignments if a.background]:
            facts["Excess over a life table"] = ", ".join(tables)
            doubt = partial(describe_excess, spec.design, spec.parameters, data)
            problem = replace(problem, doubts=[doubt])
        if spec.observation.measures:
            problem = with_measures(problem, spec, data)
        if (latent := spec.latent) is not None:
            problem = with_latent(problem, latent, data)
            facts |= {f"Groups of {', '.join(g.written)}": len(g.levels) for g in latent.groupings}
        return cls(spec, facts, data.warnings, Cohort(panel, data, problem))

    def repeated(self, panel: Panel) -> "Study":
        """Return the study of a simulated panel, with the same parameters and priors."""
        spec = self.spec.covering(data_of(panel))
        other, own = Study.of(spec, panel, spec.read(panel)), self.problem
        problem = replace(other.problem, starts=own.starts, prior_centres=own.prior_centres)
        return replace(other, cohort=Cohort(panel, other.data, problem))

    def _held(self) -> Cohort:
        if self.cohort is None:
            raise needs_all_rows() if self.shards else without_rows()
        return self.cohort

    @property
    def panel(self) -> Panel:
        """The data, as they were given."""
        return (self.shards or self._held()).panel

    @property
    def data(self) -> Intervals:
        """The rows that the model uses."""
        return self._held().data

    @property
    def problem(self) -> Problem:
        """What inference needs."""
        return self.shards.problem() if self.shards else self._held().problem

    @property
    def simulator(self) -> Simulator:
        """What runs the study again."""
        spec, data = self.spec, self.data
        unseen = partial(draw, spec.latent, data, self.problem.likelihood) if spec.latent else None
        return Simulator(data_of(self.panel), data, spec.process, spec.observation, unseen)

    def groups(self, column: str | None, role: str) -> tuple[Array, list[Any]]:
        """Return each subject's group, by a column's value at entry, and the groups' values."""
        panel, rows = data_of(self.panel), self.data.rows
        first = rows.position[rows.first]
        if column is None:
            return np.zeros(len(first), dtype=np.int64), [None]
        column = panel.spellings.get(column, column) if isinstance(column, str) else column
        values = require_column(panel.frame, column, role).iloc[first]
        codes, labels = pd.factorize(values, sort=True)
        if (codes < 0).any():
            raise DataError(
                f"Column {column!r} is missing at entry for {panel.where(first[codes < 0])}. Fill "
                "it in."
            )
        return codes, list(labels)

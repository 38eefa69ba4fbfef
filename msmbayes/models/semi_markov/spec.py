"""The semi-Markov illness–death model, without its rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from msmbayes._types import Record
from msmbayes.data.panel_data import PanelData
from msmbayes.models.semi_markov.histories import HealthyAt, Roles, require_histories
from msmbayes.models.semi_markov.likelihood import SemiMarkovLikelihood
from msmbayes.models.semi_markov.process import SemiMarkovProcess
from msmbayes.models.semi_markov.terms import Quadrature
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import Spec
from msmbayes.terms.design import Design


@dataclass(frozen=True, eq=False)
class SemiMarkovSpec(Spec):
    """Adds the treatment of onset before entry, and the quadrature."""

    healthy_at: HealthyAt | None
    impute: bool
    rule: Quadrature

    kind, title = "semi-markov", "Semi-Markov model"

    @cached_property
    def process(self) -> SemiMarkovProcess:
        """What predicts and simulates."""
        roles = Roles.of(self.graph)
        return SemiMarkovProcess(self.graph, self.design, self.time, roles, self.healthy_at)

    def _likelihood(self, data: Intervals, level: int) -> SemiMarkovLikelihood:
        rule = replace(self.rule, level=level)
        return SemiMarkovLikelihood(data, self.process, rule, self.impute)

    def check(self, panel: PanelData, data: Intervals) -> None:
        """Refuse rows that do not say enough about onset and death."""
        require_histories(data, self.process.roles, self.healthy_at)

    def for_new_subjects(self) -> Self:
        """Integrate their onset out, even if that of the fitted subjects was imputed."""
        return replace(self, impute=False)

    def record(self) -> Record:
        """Return the settings, for a saved fit."""
        past = self.healthy_at and [self.healthy_at.column, self.healthy_at.value]
        rule = {"grid": self.rule.grid, "onset_step": self.rule.onset_step}
        return rule | {"impute": self.impute, "healthy_at": past}

    @staticmethod
    def restore(record: Record, design: Design, time: str) -> Record:
        """Undo `record`."""
        past = record["healthy_at"] and HealthyAt(*record["healthy_at"])
        rule = Quadrature(0, record["grid"], record["onset_step"])
        return {"healthy_at": past, "impute": record["impute"], "rule": rule}

"""The semi-Markov model, without its rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from msmbayes._types import Record
from msmbayes.data.panel_data import PanelData
from msmbayes.errors import DataError
from msmbayes.kernels.piece import AUTO
from msmbayes.models.markov.histories import HistoryLikelihood
from msmbayes.models.markov.likelihood import MarkovLikelihood
from msmbayes.models.markov.packing import Structure
from msmbayes.models.semi_markov.course import HealthyAt
from msmbayes.models.semi_markov.entry import read_duration_at_entry, with_entry_durations
from msmbayes.models.semi_markov.evidence import Reports
from msmbayes.models.semi_markov.illness_death.histories import obstacle
from msmbayes.models.semi_markov.illness_death.likelihood import IllnessDeathLikelihood
from msmbayes.models.semi_markov.illness_death.process import IllnessDeathProcess
from msmbayes.models.semi_markov.illness_death.terms import Quadrature
from msmbayes.models.semi_markov.likelihood import SemiMarkovLikelihood
from msmbayes.models.semi_markov.process import Past, SemiMarkovProcess
from msmbayes.prediction.protocol import DURATION, Process
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import ModelLikelihood, Spec
from msmbayes.terms.design import Design
from msmbayes.terms.grid import Grid


@dataclass(frozen=True, eq=False)
class SemiMarkovSpec(Spec):
    """Adds what is known of the time before entry, and how the likelihood is computed."""

    healthy_at: HealthyAt | None
    impute: bool = False
    rule: Quadrature | None = None  # of the integral over onset, where that serves
    duration_at_entry: float | str | None = None
    mean_duration: float = np.nan  # at entry

    kind, title = "semi-markov", "Semi-Markov model"

    @cached_property
    def _general(self) -> SemiMarkovProcess:
        given = self.healthy_at, self.mean_duration
        return SemiMarkovProcess(self.graph, self.design, self.time, *given)

    @cached_property
    def process(self) -> SemiMarkovProcess:
        """What predicts and simulates."""
        if self.rule is None:
            return self._general
        given = self.healthy_at, self.mean_duration
        return IllnessDeathProcess(self.graph, self.design, self.time, *given)

    def after(self, histories: Intervals) -> Process:
        """Return the process of people whose durations are those that their rows suggest."""
        if not self.process.reads_duration:
            return self.process
        latent = [*self.latent.personal, *self.latent.terms] if self.latent else []
        past = Past(self._general.course(histories), Reports(histories, self.observation), latent)
        return replace(self._general, past=past)

    def _by_cohorts(self, data: Intervals, level: int) -> Any:
        alone = self.integrates_alone and data.fully_observed
        if self.process.reads_duration:
            poles = alone and not self._general.plan.closed_form
            clocked = (
                None if self.latent and self.healthy_at else self._general.clocked(data, poles)
            )
            if clocked is None:
                return SemiMarkovLikelihood(data, self._general, self.observation, level)
            data, level = clocked, max(level, not alone)  # stays are short beside the time range
        grid = replace(Grid.choose(self.design, self.time, "auto", None), level=level)
        kind = HistoryLikelihood if alone else MarkovLikelihood
        return kind(data, Structure(self.graph, grid, self.observation, AUTO))

    def _likelihood(self, data: Intervals, level: int) -> ModelLikelihood:
        process = self.process
        if not isinstance(process, IllnessDeathProcess) or obstacle(data, process.roles):
            return self._by_cohorts(data, level)
        assert self.rule is not None
        decoder = partial(self._by_cohorts, data, level + 1)
        return IllnessDeathLikelihood(
            data, process, replace(self.rule, level=level), self.impute, decoder
        )

    def completed(self, panel: PanelData, data: Intervals) -> Intervals:
        """Add each subject's duration at entry, and refuse rows that do not give it."""
        _require_one_weight(data)
        if self.process.reads_duration:
            given = self._general.plan.remembers, self.duration_at_entry, self.healthy_at
            data = with_entry_durations(panel, data, self.graph, *given)
        return super().completed(panel, data)

    def for_new_subjects(self) -> Self:
        """Integrate their onset out, even if that of the fitted subjects was imputed."""
        return replace(self, impute=False)

    @classmethod
    def around(
        cls, spec: Spec, panel: PanelData, data: Intervals, spent: Any
    ) -> tuple[Self, Intervals]:
        """Give a Markov model's hazards last terms in the duration; also return its rows for that.

        With nothing ``spent``, durations count from the first rows that the model uses.
        """
        count = len(spec.graph.edges)
        design, observation = spec.design.with_slopes(DURATION, spec.time), spec.observation
        errors, entry = (
            replace(c, offset=c.offset + count) for c in (observation.errors, observation.entry)
        )
        if (latent := spec.latent) is not None:
            partitions = tuple(
                replace(
                    own, membership=replace(own.membership, offset=own.membership.offset + count)
                )
                for own in latent.partitions
            )
            latent = replace(latent, design=design, partitions=partitions)
        parts = (
            spec.schema,
            spec.graph,
            design,
            replace(
                observation,
                errors=errors,
                entry=entry,
                measures=tuple(replace(m, offset=m.offset + count) for m in observation.measures),
            ),
        )
        found = cls(
            *parts, None, duration_at_entry=read_duration_at_entry(spent, panel), latent=latent
        )
        if spent is not None:
            return found, found.completed(panel, data)
        _require_one_weight(data)
        return found, replace(data, frame=data.frame.assign(**{DURATION: 0.0}))

    def record(self) -> Record:
        """Return the settings, for a saved fit."""
        past = self.healthy_at and [self.healthy_at.column, self.healthy_at.value]
        if self.rule is None:
            given = {
                "duration_at_entry": self.duration_at_entry,
                "mean_duration": self.mean_duration,
            }
            return given | {"healthy_at": past}
        rule = {"grid": self.rule.grid, "onset_step": self.rule.onset_step}
        return rule | {"impute": self.impute, "healthy_at": past}

    @staticmethod
    def restore(record: Record, design: Design, time: str) -> Record:
        """Undo `record`."""
        past = record["healthy_at"] and HealthyAt(*record["healthy_at"])
        if "impute" not in record:
            given = record["duration_at_entry"], record["mean_duration"]
            return {"healthy_at": past, "duration_at_entry": given[0], "mean_duration": given[1]}
        rule = Quadrature(0, record["grid"], record["onset_step"])
        return {"healthy_at": past, "impute": record["impute"], "rule": rule}


def _require_one_weight(data: Intervals) -> None:
    if not np.array_equal(data.weights, data.survey.weights[data.rows.subject]):
        raise DataError(
            "A semi-Markov subject's intervals are not independent, so give each subject one "
            "weight."
        )

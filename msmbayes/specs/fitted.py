"""A study with the result of fitting it: what predictions, checks and saving work from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from msmbayes._messages import listed, require_choice
from msmbayes._types import Array, Record
from msmbayes.data.panel import Panel, data_of
from msmbayes.data.panel_data import Declaration
from msmbayes.errors import DataWarning, FitWarning, ModelError, PredictionError, _warn
from msmbayes.inference.protocol import Likelihood, tuned
from msmbayes.inference.refinement import settle
from msmbayes.inference.result import Result
from msmbayes.inference.scoring import Mode
from msmbayes.latent.mixture import Mixture
from msmbayes.latent.posterior import Histories, Posterior
from msmbayes.latent.structure import Latent
from msmbayes.outcomes.measure import Measure
from msmbayes.prediction.protocol import Process
from msmbayes.prediction.regression import Regression, regress
from msmbayes.prediction.request import Told
from msmbayes.specs.decoding import closed, decodable, extend_history, most_likely_path
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import ModelLikelihood, Spec
from msmbayes.specs.study import Study, without_rows
from msmbayes.terms.covariates import read_people

Kind = TypeVar("Kind", bound=Result, covariant=True)


def settled(likelihood: Likelihood, coefficients: Array, subjects: pd.Index) -> tuple[Any, Array]:
    """Return the likelihood on a grid that suits these coefficients, and each subject's value."""
    likelihood, values, done = settle(likelihood, coefficients)
    for message in likelihood.doubts() if hasattr(likelihood, "doubts") else ():
        _warn(message, FitWarning)
    if not done:
        _warn(
            "The automatic grid did not settle at these values: a hazard changes too abruptly.",
            FitWarning,
        )
    if not np.isfinite(values).all():
        _warn(
            f"At these values the probability of subjects {listed(subjects[~np.isfinite(values)])} "
            "is below 1e-290, or a rate is beyond reach, so the log-likelihood is given as −∞.",
            FitWarning,
        )
    return likelihood, values


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Kind]):
    """Implements `prediction.request.Subjects`."""

    study: Study
    result: Kind
    facts: dict[str, Any]
    settled: Likelihood | None  # on the grid that the fit settled on, if there are rows
    fingerprint: Record = field(default_factory=dict)  # of the rows, if there are none
    regressions: dict[str, Regression] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, result: Kind, likelihood: Likelihood) -> "Fitted[Kind]":  # type: ignore[misc]
        """Describe a fit that has just been made."""
        grid = cast(ModelLikelihood, likelihood).describe()
        facts = study.facts | likelihood.survey.describe() | grid | result.facts
        result.warnings.extend(study.warnings)
        return cls(study, result, facts, likelihood)

    @property
    def spec(self) -> Spec:
        """The model, without its rows."""
        return self.study.spec

    @property
    def data(self) -> Intervals:
        """The rows that were fitted."""
        return self.study.data

    @property
    def likelihood(self) -> ModelLikelihood:
        """That of the fitted rows, on the grid that the fit settled on."""
        if self.settled is None:
            raise without_rows()
        return cast(ModelLikelihood, self.settled)

    @cached_property
    def mode(self) -> Mode:
        """The penalised mode, from which a refit can start."""
        return self.result.maximum.on(self.likelihood, self.result.coordinates)

    @property
    def declaration(self) -> Declaration:
        """What the panel's columns mean."""
        return self.spec.schema.declaration

    @property
    def latent(self) -> Latent | None:
        """The latent values and the groupings, if there are any."""
        return self.spec.latent

    def of_sample(self, marked: bool) -> "Fitted[Kind]":
        """Return the same result with rows in memory: for shards, those of the panel's sample."""
        if self.study.shards is None:
            return self
        study = self.study.shards.sampled(marked)
        return replace(self, study=study, settled=self.bind(study.data))

    def measure(self, name: str | None) -> Measure:
        """Return the outcome of this name, or the only one."""
        measures = {measure.column: measure for measure in self.spec.observation.measures}
        if not measures:
            raise PredictionError("The model has no outcomes=.")
        name = next(iter(measures)) if name is None and len(measures) == 1 else name
        name = self.declaration.spellings.get(name, name) if isinstance(name, str) else name
        require_choice("outcome", name, measures, PredictionError)
        return measures[str(name)]

    def bind(self, data: Intervals) -> ModelLikelihood:
        """Return the likelihood of other subjects' rows, on the fit's grid and at its groups."""
        if self.latent is None:
            return self.spec.for_new_subjects().bind(data, self.result.level)
        mixture = self.spec.mixture(data, self.result.level)
        if (effects := self.result.effects) is not None:
            mixture = mixture.given(self.latent.effects_of(data.groups, effects.point))
        return cast(ModelLikelihood, tuned(mixture, self.coefficients_for(mixture)))

    def coefficients_for(self, likelihood: Likelihood, coefficients: Array | None = None) -> Array:
        """Return coefficients, by default the estimate, as they apply to a likelihood's groups."""
        own = self.result.coefficients if coefficients is None else coefficients
        new = isinstance(likelihood, Mixture) and likelihood.has_new_groups
        return self.result.marginal(own) if new else own

    def read(self, panel: Panel | None) -> tuple[Intervals, ModelLikelihood]:
        """Return the rows and the likelihood of a panel; by default the fit's own."""
        if panel is None and self.result.effects is None:
            return self.data, self.likelihood
        return (data := self.data if panel is None else self.spec.read(panel)), self.bind(data)

    def latent_values(self, panel: Panel | None) -> pd.DataFrame:
        """Tabulate what each subject's rows say of their frailties and classes."""
        if self.latent is None or not self.latent.personal:
            raise ModelError("The model has no latent=. For re() terms, use fit.group_effects().")
        data, likelihood = self.read(panel)
        coefficients = self.coefficients_for(likelihood)
        likelihood, _ = settled(likelihood, coefficients, data.subjects)
        return (
            Posterior.of(likelihood, coefficients).table().set_axis(data.subjects.rename("subject"))
        )

    def decode(self, panel: Panel | None) -> pd.DataFrame:
        """Tabulate the probability of each true state at each row, and the likeliest path."""
        data, likelihood = self.read(panel)
        coefficients = self.coefficients_for(likelihood)
        hidden, states = decodable(likelihood), self.spec.graph.states
        settled(likelihood, coefficients, data.subjects)  # warns of impossible subjects
        table = data_of(panel or self.study.panel).shown(data.rows.position)
        path = most_likely_path(data.rows, hidden.row_matrices(coefficients))
        chances = hidden.state_probabilities(coefficients)[1].T
        columns = {f"p_{state}": values for state, values in zip(states, chances, strict=True)}
        return table.assign(most_likely=pd.Index(states).take(path), **columns)

    def start_distribution(self, formula: str) -> Regression:
        """Regress the true state at entry on a formula, weighing hidden ones by the later rows."""
        if formula not in self.regressions:
            self.regressions[formula] = self._regress(formula)
        return self.regressions[formula]

    def _regress(self, formula: str) -> Regression:
        if self.settled is None:
            raise without_rows(
                f"The regression of the starting state on {formula!r}",
                f"call fit.start_distribution({formula!r}) before saving, which keeps it",
            )
        if self.study.shards:
            found = (sample := self.of_sample(False))._regress(formula)  # noqa: SLF001
            if (count := len(sample.data.subjects)) < self.study.shards.counts[0]:
                found.warnings.append(
                    f"The model of the starting state rests on a sample of {count:,} subjects, and "
                    "intervals allow for that."
                )
                _warn(found.warnings[-1], DataWarning)
            return found
        panel, data, graph = data_of(self.study.panel), self.data, self.spec.graph
        if data.models_entry:
            observation, coefficients = self.spec.observation, self.result.coefficients
            first, drawn = data.rows[data.rows.first], data.modelled[data.rows.first]
            evidence = decodable(self.read(None)[1]).state_probabilities(coefficients)[1]
            evidence = evidence[data.rows.first]
            own = data.own[data.rows.first][drawn]
            prior = observation.entry.probabilities(coefficients[None], own)
            evidence[drawn] /= np.maximum(prior[0, :, observation.reference], 1e-300)
        else:  # subjects with one row count too
            first = panel.rows[panel.rows.first]
            evidence = data.members[first.code] * 1.0
        alive = evidence[:, graph.living].any(axis=1)
        frame, evidence = panel.frame.take(first.position[alive]), evidence[alive][:, graph.living]
        design, spellings = panel.survey_columns, panel.spellings
        return regress(frame, formula, graph.transient, evidence, design, spellings)

    def history(self, rows: Any, start: Any) -> tuple[pd.DataFrame, Told, Process]:
        """Return people as they are at the start, what their rows say, and what then follows."""
        panel, people = extend_history(self.spec, rows, start)
        read_people(people, self.spec.schema.variables, self.spec.time)
        data, likelihood = self.read(panel)
        if isinstance(likelihood, Mixture):
            endings = [self.spec.mixture(own, self.result.level) for own in closed(data, self.spec)]
            at = self.coefficients_for(likelihood)
            return (
                people.loc[data.subjects],
                Histories(likelihood, endings, at),
                self.spec.after(data),
            )
        chances = decodable(likelihood).state_probabilities

        def shares(draws: Array) -> Array:
            return np.array([chances(np.ascontiguousarray(c))[0, data.rows.last] for c in draws])

        return people.loc[data.subjects], shares, self.spec.after(data)

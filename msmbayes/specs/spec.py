"""A model without its rows: all that prediction and saving need."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from msmbayes._types import Array, Record
from msmbayes.data.panel import Panel, data_of
from msmbayes.data.panel_data import Declaration, PanelData
from msmbayes.data.spelling import as_text
from msmbayes.errors import DataError
from msmbayes.inference.protocol import Likelihood
from msmbayes.latent.mixture import Mixture
from msmbayes.latent.structure import Latent
from msmbayes.outcomes.likelihood import Measured
from msmbayes.outcomes.measure import Readings
from msmbayes.prediction.protocol import Process
from msmbayes.specs.intervals import Intervals, Needs, build_intervals
from msmbayes.specs.mixing import attach, likelihood_of, mixture_of
from msmbayes.specs.observation import Observation
from msmbayes.specs.outcomes import attach_outcomes
from msmbayes.specs.starts import crude_log_rates
from msmbayes.terms.covariates import Variable, read_people
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.parameters import Parameters

#: Each kind of spec, by the name that a saved fit gives it.
KINDS: dict[str, type["Spec"]] = {}


class ModelLikelihood(Likelihood, Protocol):
    """A likelihood that can also tell a summary, and the checks, how it approximates its model."""

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare; None if nothing is approximated."""

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""

    def finer(self) -> "ModelLikelihood | None":
        """Return a closer approximation, even to one that the user imposed; None if exact."""

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""


@dataclass(frozen=True, eq=False)
class Schema:
    """What a model has learned of its panel, so as to read other subjects in the same way."""

    declaration: Declaration
    needs: Needs
    variables: dict[str, Variable]
    models_entry: bool  # whether first rows are modelled, and not conditioned on

    @classmethod
    def of(cls, panel: PanelData, needs: Needs, data: Intervals) -> Self:
        """Learn from a model's own rows."""
        return cls(panel.declaration, needs, data.variables, data.models_entry)

    def require_alike(self, panel: PanelData, graph: Graph) -> None:
        """Refuse a panel whose columns mean something else."""
        own = self.declaration

        def meaning(declared: Declaration) -> tuple[Any, ...]:
            exact = {*map(as_text, declared.codes.exact)} & {*map(as_text, graph.states)}
            clocks = {*declared.clocks} & {*self.variables}
            return declared.time, bool(declared.every_entry_dated), clocks, exact

        if meaning(panel) != meaning(own) or len({own.unit, panel.unit} - {None}) > 1:
            raise DataError(
                f"The new panel must be declared as the fitted one was: time={own.time!r}, "
                f"unit={own.unit!r}, exact={list(own.codes.exact)} and clocks={list(own.clocks)}."
            )


@dataclass(frozen=True, eq=False)
class Spec(ABC):
    """The graph, the terms with what they learned, and the observation model.

    A kind of model adds its own settings, and supplies the abstract members.
    """

    schema: Schema
    graph: Graph
    design: Design
    observation: Observation
    latent: Latent | None = field(default=None, kw_only=True)
    # Whether fully observed histories may skip the grid. Fits saved without this did not.
    cumulative: bool = field(default=True, kw_only=True)

    kind: ClassVar[str]
    title: ClassVar[str]

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def process(self) -> Process:
        """What predicts and simulates."""

    @abstractmethod
    def _likelihood(self, data: Intervals, level: int) -> ModelLikelihood:
        """Return the likelihood of rows that have been checked."""

    @abstractmethod
    def record(self) -> Record:
        """Return the settings of this kind, under the keys that a saved fit gives them."""

    @staticmethod
    @abstractmethod
    def restore(record: Record, design: Design, time: str) -> Record:
        """Undo `record`: return the fields of this kind, by name."""

    @property
    def time(self) -> str:
        """The name of the time column."""
        return self.schema.declaration.time

    @property
    def integrates_alone(self) -> bool:
        """Whether fully observed histories need nothing but their cumulative hazards."""
        wrapped = self.latent or self.observation.measures
        seen = len(self.observation.errors.pairs) + len(self.observation.entry.pairs) == 0
        return self.cumulative and self.design.smooth and seen and not wrapped

    @property
    def _own_parameters(self) -> Parameters:
        return self.design.parameters

    @cached_property
    def parameters(self) -> Parameters:
        """The hazards' parameters, then those of the errors, the state at entry and the classes."""
        table = self.observation.parameters(self._own_parameters)
        return self.latent.parameters(table) if self.latent else table

    def intercepts(self, data: Intervals) -> Sequence[Array]:
        """Return crude values of the hazards' intercepts: each one's own, and pooled ones."""
        return crude_log_rates(data, self.graph)

    def check(self, panel: PanelData, data: Intervals) -> None:  # noqa: B027
        """Refuse rows that suit the graph, but not this kind of model."""

    def after(self, histories: Intervals) -> Process:
        """Return the process of people who have these histories."""
        return self.process

    def for_new_subjects(self) -> Self:
        """Return the spec without whatever serves only to fit it."""
        return self

    def covering(self, panel: PanelData) -> Self:
        """Return a spec with the same parameters that can be fitted to a simulated panel."""
        return self

    def read(self, panel: Panel) -> Intervals:
        """Select and check a panel's rows, with the levels that the spec has learned."""
        if not isinstance(panel, Panel):
            raise DataError(f"New subjects must come as a Panel, not {type(panel).__name__}.")
        return self.adopt(held := data_of(panel), self.select(held))

    def select(self, held: PanelData) -> Intervals:
        """Take the first step of `read`, which needs nothing that was learned from covariates."""
        self.schema.require_alike(held, self.graph)
        labels = {as_text(state): state for state in held.codes.states}
        states = tuple(labels.get(as_text(state), state) for state in self.graph.states)
        return build_intervals(held, replace(self.graph, states=states), self.schema.needs)

    def adopt(self, held: PanelData, data: Intervals) -> Intervals:
        """Take the second step."""
        schema, span = self.schema, self.design.variables[self.time]
        if np.ptp(np.append(data.rows.time, [span.low, span.high])) > 10 * (span.high - span.low):
            raise DataError(
                f"The new times, {data.rows.time.min():g} to {data.rows.time.max():g}, lie far "
                f"outside the fitted {span.describe(self.time)}. Use the same unit and origin."
            )
        data = replace(data, frame=read_people(data.frame, schema.variables, None))
        data = self.observation.adopt(data, schema.models_entry)
        self.check(held, data)
        return self.completed(held, data)

    def completed(self, panel: PanelData, data: Intervals) -> Intervals:
        """Give checked rows what any outcomes, latent values and group effects need."""
        if measures := self.observation.measures:
            if not np.array_equal(data.weights, data.survey.weights[data.rows.subject]):
                raise DataError("A model with outcomes needs one weight for each subject.")
            data = attach_outcomes(measures, panel, data, self.graph.living)
        return attach(self.latent, panel, data, self.graph) if self.latent else data

    def _measured(self, data: Intervals, level: int) -> Any:
        """Return the likelihood of rows and of their outcomes."""
        likelihood = self._likelihood(data, level)
        readings = [Readings(measure, data.measured) for measure in self.observation.measures]
        return (
            Measured(likelihood, readings, data.state, self.graph.living)
            if readings
            else likelihood
        )

    def bind(self, panel: Panel | Intervals, level: int = 0) -> ModelLikelihood:
        """Return the likelihood of a panel, or of rows already read, refined this many times."""
        data = panel if isinstance(panel, Intervals) else self.read(panel)
        build = partial(self._measured, level=level)
        return likelihood_of(self.latent, self.graph, data, build) if self.latent else build(data)

    def mixture(self, data: Intervals, level: int) -> Mixture:
        """Return the likelihood of rows with latent values, at group effects that it is given."""
        assert self.latent is not None
        return mixture_of(self.latent, self.graph, data, partial(self._measured, level=level))

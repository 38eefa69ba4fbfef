"""How a model holds its rows, and reads other subjects' in the same way."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.data.rows import require_column
from msmbayes.data.spelling import as_text
from msmbayes.errors import DataError, FitWarning, _warn
from msmbayes.inference.protocol import Likelihood, Problem
from msmbayes.inference.refinement import settle
from msmbayes.models.outline import Outline, without_rows
from msmbayes.prediction.protocol import Process
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.specs.decoding import extend_history, most_likely_path
from msmbayes.specs.intervals import Intervals, build_intervals
from msmbayes.specs.observation import Observation
from msmbayes.specs.simulator import Simulator
from msmbayes.specs.starts import crude_log_rates
from msmbayes.terms.covariates import read_people
from msmbayes.terms.parameters import Parameters


class Core:
    """The part of `Model` that fits and checks call on."""

    def __init__(
        self, outline: Outline, process: Process, observation: Observation, table: Parameters
    ) -> None:
        self._outline, self._process, self._observation = outline, process, observation
        self._parameters = observation.parameters(table)
        self._rows: tuple[Intervals, Problem, Simulator] | None = None

    def _likelihood_of(self, data: Intervals, level: int = 0) -> Likelihood:
        """Return the likelihood of these intervals, refined this many times."""
        raise NotImplementedError

    def _intercepts(self, data: Intervals) -> Sequence[Array]:
        """Return crude values of the main intercepts: each one's own, and pooled ones."""
        return crude_log_rates(data, self._process.graph)

    def _attach(self, panel: Panel, data: Intervals) -> None:
        """Take these as the model's own rows."""
        self._outline, observation = replace(self._outline, panel=panel), self._observation
        likelihood, (starts, pooled) = self._likelihood_of(data), self._intercepts(data)
        likelihood.require_defined()
        problem = Problem(
            likelihood,
            self._parameters,
            np.append(starts, observation.starts),
            np.append(pooled, observation.prior_centres),
            data.subjects,
        )
        self._rows = data, problem, Simulator(panel, data, self._process, observation)

    @property
    def _held(self) -> tuple[Intervals, Problem, Simulator]:
        if self._rows is None:
            raise without_rows()
        return self._rows

    @property
    def _data(self) -> Intervals:
        return self._held[0]

    @property
    def _problem(self) -> Problem:
        return self._held[1]

    @property
    def _simulator(self) -> Simulator:
        return self._held[2]

    @property
    def panel(self) -> Panel:
        """The data."""
        return self._simulator.panel

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, in order."""
        return self._process.graph.states

    def _groups(self, column: str | None, role: str) -> tuple[Array, list[Any]]:
        """Return each subject's group, by a column's value at entry, and the groups' values."""
        if column is None:
            return np.zeros(len(self._data.subjects), dtype=np.int64), [None]
        first = self._data.rows.position[self._data.rows.first]
        codes, labels = pd.factorize(
            require_column(self.panel._frame, column, role).iloc[first], sort=True
        )
        if (codes < 0).any():
            raise DataError(
                f"Column {column!r} is missing at entry for "
                f"{self.panel._where(first[codes < 0])}. Fill it in."
            )
        return codes, list(labels)

    def _intervals_of(self, panel: Panel) -> Intervals:
        """Prepare another panel as this model's own was, with the same levels."""
        outline, design, graph = self._outline, self._process.design, self._process.graph
        own = outline.panel
        if not isinstance(panel, Panel):
            raise DataError(f"New subjects must come as a Panel, not {type(panel).__name__}.")
        clocks = [{*p.clocks} & {*outline.variables} for p in (own, panel)]
        exact = [
            {as_text(s) for s in p.exact} & {*map(as_text, graph.states)} for p in (own, panel)
        ]
        alike = (panel.time, bool(panel.every_entry_dated)) == (
            own.time,
            bool(own.every_entry_dated),
        )
        alike &= len({own.unit, panel.unit} - {None}) < 2
        if not alike or clocks[0] != clocks[1] or exact[0] != exact[1]:
            raise DataError(
                f"The new panel must be declared as the fitted one was: time={own.time!r}, "
                f"unit={own.unit!r}, "
                f"exact={list(own.exact)} and clocks={list(own.clocks)}."
            )
        labels = {as_text(state): state for state in panel.states}
        graph = replace(graph, states=tuple(labels.get(as_text(s), s) for s in graph.states))
        data, span = build_intervals(panel, graph, outline.needs), design.variables[own.time]
        if np.ptp(np.append(data.rows.time, [span.low, span.high])) > 10 * (span.high - span.low):
            raise DataError(
                f"The new times, {data.rows.time.min():g} to {data.rows.time.max():g}, lie far "
                f"outside the fitted {span.describe(own.time)}. Use the same unit and origin."
            )
        data = replace(data, frame=read_people(data.frame, outline.variables, None))
        return self._observation.adopt(data, outline.models_entry)

    @staticmethod
    def _subject_values(likelihood: Likelihood, coefficients: Array) -> Array:
        """Return each subject's log-likelihood, on a grid that suits these coefficients."""
        _, values, settled = settle(likelihood, coefficients)
        if not settled:
            _warn(
                "The automatic grid did not settle at these values: a hazard changes too abruptly.",
                FitWarning,
            )
        if not np.isfinite(values).all():
            _warn(
                "At these values the probability of subjects "
                f"{listed(likelihood.subjects[~np.isfinite(values)])} is below 1e-290, or a rate "
                "is beyond reach, so the log-likelihood is given as −∞.",
                FitWarning,
            )
        return values

    def _decode(
        self, likelihood: Likelihood, coefficients: Array, panel: Panel | None
    ) -> pd.DataFrame:
        data = self._data if panel is None else self._intervals_of(panel)
        likelihood, panel = (
            likelihood if panel is None else likelihood.of(data),
            panel or self.panel,
        )
        self._subject_values(likelihood, coefficients)  # warns of any subject that is impossible
        table = panel._frame[[panel.subject, panel.time, panel.state]].take(data.rows.position)
        path = most_likely_path(data.rows, likelihood.row_matrices(coefficients))
        chances = likelihood.state_probabilities(coefficients)[1].T
        columns = {f"p_{state}": values for state, values in zip(self.states, chances, strict=True)}
        return table.assign(most_likely=pd.Index(self.states).take(path), **columns)

    def _start_distribution(
        self, likelihood: Likelihood, coefficients: Array, formula: str
    ) -> StateDistribution:
        """Regress the true state at entry on a formula, weighing hidden ones by the later rows."""
        if self._rows is None:
            raise without_rows(
                f"The regression of the starting state on {formula!r}",
                f"call fit.start_distribution({formula!r}) before saving, which keeps it",
            )
        panel, data, graph = self.panel, self._data, self._process.graph
        if data.models_entry:
            first, drawn = data.rows[data.rows.first], data.modelled[data.rows.first]
            evidence = likelihood.state_probabilities(coefficients)[1, data.rows.first]
            prior = self._observation.entry.probabilities(
                coefficients[None], data.own[data.rows.first][drawn]
            )
            evidence[drawn] /= np.maximum(prior[0, :, self._observation.reference], 1e-300)
        else:  # subjects with one row count too
            first = panel._rows[panel._rows.first]
            evidence = data.members[first.code] * 1.0
        alive = evidence[:, graph.living].any(axis=1)
        living = [state for state in graph.states if state not in graph.absorbing]
        frame = panel._frame.take(first.position[alive])
        return StateDistribution._from_evidence(
            frame,
            formula,
            living,
            evidence[alive][:, graph.living],
            panel._design,
            panel._spellings,
        )

    def _history(
        self, likelihood: Likelihood, rows: Any, start: Any
    ) -> tuple[pd.DataFrame, Callable[[Array], Array]]:
        """Return people as they are at the start, and their state probabilities by coefficients."""
        declared, variables = self._outline.panel, self._outline.variables
        span = variables[declared.time]
        panel, people = extend_history(
            declared, self._process.graph, rows, start, 1e-9 * (span.high - span.low)
        )
        read_people(people, variables, declared.time)
        data = self._intervals_of(panel)
        own = likelihood.of(data)

        def shares(draws: Array) -> Array:
            return np.array(
                [own.state_probabilities(np.ascontiguousarray(c))[0, data.rows.last] for c in draws]
            )

        return people.loc[data.subjects], shares

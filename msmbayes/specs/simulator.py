"""Simulating a study again: true paths, and what would have been recorded of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.data.panel import Panel, declared_as
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import CONTINUOUS, EXACT, SCHEMES, VISIT, Rows
from msmbayes.errors import DataWarning, _warn
from msmbayes.prediction.protocol import Paths, Process
from msmbayes.prediction.schedule import Schedule, last_before, regular_schedule, study_schedule
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.observation import Observation
from msmbayes.terms.grid import describe_rounding


def _pick(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each row."""
    totals = probabilities.cumsum(axis=1)
    return (totals < rng.random(len(totals))[:, None] * totals[:, -1:]).sum(axis=1)


@dataclass(frozen=True)
class Simulator:
    """A model with its study, ready to be run again."""

    panel: PanelData
    data: Intervals
    process: Process
    observation: Observation

    def paths(
        self, coefficients: Array, schedule: Schedule, rng: np.random.Generator
    ) -> tuple[Array, Paths]:
        """Return each subject's true first state, and its moves up to its last visit."""
        data, rows, observation = self.data, self.data.rows, self.observation
        first, drawn = data.state[rows.first], data.modelled[rows.first]
        if drawn.any():
            chances = observation.entry.probabilities(
                coefficients[None], data.own[rows.first][drawn]
            )
            first[drawn] = _pick(chances[0, :, observation.reference], rng)
        if self.process.step is not None:
            return first, self._whole_steps(coefficients, schedule, first, rng)
        ends = schedule.time[schedule.last]
        lengths = np.minimum(
            np.where(rows.last, np.inf, rows.waits), ends[rows.subject] - rows.time
        )
        used = np.flatnonzero(lengths > 0)
        frame = data.frame.take(used)
        return first, self.process.simulate(
            coefficients, frame, rows.subject[used], lengths[used], first, rng
        )

    def _whole_steps(
        self, coefficients: Array, schedule: Schedule, first: Array, rng: np.random.Generator
    ) -> Paths:
        """Count steps between the planned visits, as the likelihood of the new study will."""
        real, starts = self.data.rows, np.flatnonzero(~schedule.last)
        subject, time = schedule.subject[starts], schedule.time[starts]
        source = last_before(real.subject, real.time, subject, time)
        frame = self.data.moved(replace(real[source], time=time), source).frame
        lengths = schedule.time[starts + 1] - time
        paths = self.process.simulate(coefficients, frame, subject, lengths, first, rng)
        # A move in an interval's last step falls on the visit itself, rounding error aside.
        slack = 1e-6 * lengths.min()
        visit = schedule.time[
            last_before(schedule.subject, schedule.time, paths.subject, paths.time + slack)
        ]
        return paths._replace(time=np.where(paths.time - visit < slack, visit, paths.time))

    def moves(
        self, coefficients: Array, follow_up: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """List each subject's entry and every later move."""
        rows, panel = self.data.rows, self.panel
        schedule = regular_schedule(rows, [follow_up], True)
        if any(variable.varies for variable in self.data.variables.values()):
            schedule = schedule.through(rows)  # whole steps see covariates only at visits
        first, paths = self.paths(coefficients, schedule, rng)
        subject = np.append(np.arange(len(first)), paths.subject)
        order = np.argsort(subject, kind="stable")
        return pd.DataFrame(
            {
                panel.subject: self.data.subjects.take(subject[order]),
                panel.time: np.append(rows.time[rows.first], paths.time)[order],
                panel.state: pd.Index(self.process.graph.states).take(
                    np.append(first, paths.state)[order]
                ),
            }
        )

    def study(self, coefficients: Array, visits: Any, rng: np.random.Generator) -> Intervals:
        """Return what the study would record. Positions are those of the real rows behind it."""
        data, real, codes, graph = self.data, self.data.rows, self.panel.codes, self.process.graph
        if visits is None:
            schedule = study_schedule(real, codes.only(graph.absorbing), rng)
        else:
            schedule = regular_schedule(real, visits, codes.all_exact)
            gaps, step = np.diff(schedule.time[schedule.subject == 0]), self.process.step
            for message in describe_rounding(gaps, step) if step else ():
                _warn(message, DataWarning)
        rows, state, model = self._record(schedule, *self.paths(coefficients, schedule, rng), rng)
        source = last_before(real.subject, real.time, rows.subject, rows.time)
        # A real last row has no covariates to pass on, but serves a visit that is itself.
        source -= real.last[source] & ~((model == source) & rows.last & data.prone[source])
        simulated = data.moved(replace(rows, position=real.position[source]), source)

        if (prone := simulated.prone).any():
            own = (
                simulated.own.groupby(rows.subject).bfill()[prone]
                if simulated.own.shape[1]
                else simulated.own[prone]
            )
            chances = self.observation.errors.probabilities(coefficients[None], own)[0]
            state[prone] = _pick(chances[np.arange(len(own)), state[prone]], rng)
        code = self._codes[state]
        # A visit that did not show the state hides the simulated one too, if its code allows it.
        copied = np.where(model < 0, code, real.code[model])
        code = np.where((copied >= len(codes.states)) & data.members[copied, state], copied, code)
        if visits is None and codes.censored:
            final = rows.time == schedule.time[schedule.last][rows.subject]
            code = self._coarsen(replace(rows, code=code), state, model, final, rng)
        counts = np.bincount(real.code, minlength=len(codes.labels))
        for vague in np.flatnonzero(codes.only(graph.absorbing))[::-1]:  # deaths of unknown cause
            if vague >= len(codes.states) and counts[vague]:
                share = counts[vague] / (
                    counts[vague] + counts[self._codes[data.members[vague]]].sum()
                )
                code[data.members[vague, state] & (rng.random(len(code)) < share)] = vague
        return replace(simulated, rows=replace(simulated.rows, code=code))

    def _coarsen(
        self, rows: Rows, state: Array, model: Array, final: Array, rng: np.random.Generator
    ) -> Array:
        """Give censored codes where the real visit's state could not have had one.

        Each is as likely as it was at the real first, inner or ``final`` visits that it could hide.
        """
        real, members, code = self.data.rows, self.data.members, rows.code.copy()
        plain = len(self.panel.codes.states)
        place, real_place = (
            np.where(r.first, 0, 1 + end) for r, end in ((rows, final), (real, real.last))
        )
        for vague in plain + np.argsort(-members[plain:].sum(axis=1), kind="stable"):
            if not members[vague] @ self.process.graph.living:
                continue
            within = ~(members & ~members[vague]).any(axis=1)
            fitting = within[real.code] & (real.scheme == VISIT)
            shares = np.bincount(real_place, fitting & (real.code == vague), 3) / np.maximum(
                np.bincount(real_place, fitting, 3), 1
            )
            unknown = (model < 0) | ~within[real.code[model]]
            free = np.flatnonzero(
                unknown & (code < plain) & members[vague, state] & (rows.scheme == VISIT)
            )
            code[free[rng.random(len(free)) < shares[place[free]]]] = vague
        return code

    @property
    def _codes(self) -> Array:
        """The code of each of the model's states."""
        return np.array(
            [self.panel.codes.states.index(state) for state in self.process.graph.states]
        )

    def _record(
        self, schedule: Schedule, first: Array, paths: Paths, rng: np.random.Generator
    ) -> tuple[Rows, Array, Array]:
        """Merge visits with the moves that get dated; return rows, true states and real rows."""
        real, members, graph = self.data.rows, self.data.members, self.process.graph
        # Entries into a state are dated as often as the real ones were, outside continuous watch.
        entries = real.changed & (real.scheme != CONTINUOUS)
        seen, dated = (
            members[real.code[marked]].sum(axis=0) for marked in (entries, entries & real.dated)
        )
        declared = np.array(
            [
                state in self.panel.codes.exact and not self.panel.codes.all_exact
                for state in graph.states
            ]
        )
        chance = np.where(
            ("scheme" in self.panel.roles) & (seen > 0), dated / np.maximum(seen, 1), declared
        )
        just_before = np.nextafter(paths.time, -np.inf)
        following = np.minimum(
            last_before(schedule.subject, schedule.time, paths.subject, just_before) + 1,
            len(schedule.time) - 1,
        )
        watched = schedule.watched[following]
        kept = watched | (rng.random(len(watched)) < chance[paths.state])
        move = last_before(paths.subject, paths.time, schedule.subject, schedule.time)
        at_visit = np.where(move < 0, first[schedule.subject], np.append(paths.state, 0)[move])

        subject, time = (
            np.append(schedule.subject, paths.subject[kept]),
            np.append(schedule.time, paths.time[kept]),
        )
        state, model = (
            np.append(at_visit, paths.state[kept]),
            np.append(schedule.model, np.full(kept.sum(), -1)),
        )
        scheme = np.append(
            np.where(schedule.watched, CONTINUOUS, VISIT),
            np.where(watched[kept], CONTINUOUS, EXACT),
        )
        order = np.lexsort((time, subject))
        # A dated move that falls on a visit takes its place.
        order = order[
            (np.diff(time[order], append=np.inf) != 0) | (np.diff(subject[order], append=-1) != 0)
        ]
        order = order[graph.living[np.roll(state[order], 1)] | opens_run(subject[order])]
        rows = Rows(
            model, subject, time, self._codes[state], scheme, (model >= 0) & real.known[model]
        )
        return rows[order], state[order], model[order]

    def to_panel(self, simulated: Intervals) -> Panel:
        """Give simulated rows all the columns of the real ones."""
        panel, rows = self.panel, simulated.rows
        table = panel.frame.take(rows.position).reset_index(drop=True)
        elapsed = rows.time - panel.numbers(panel.time)[rows.position]
        for clock in panel.clocks:
            table[clock] = panel.numbers(clock)[rows.position] + elapsed
        table[panel.time], table[panel.state] = (
            rows.time,
            pd.Index(panel.codes.labels).take(rows.code),
        )
        for role, values in ("known", rows.known), ("scheme", np.array(SCHEMES)[rows.scheme]):
            if role in panel.roles:
                table[panel.roles[role]] = values
        return declared_as(panel, table)

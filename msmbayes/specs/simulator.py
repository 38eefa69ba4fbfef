"""Simulating a study again: true paths, and what would have been recorded of them."""

from collections.abc import Callable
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
from msmbayes.latent.posterior import Drawn
from msmbayes.outcomes.measure import Readings
from msmbayes.prediction.protocol import Paths, Process, Spells
from msmbayes.prediction.schedule import Schedule, last_before, regular_schedule, study_schedule
from msmbayes.specs.intervals import Intervals, advanced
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
    #: Draws each subject's latent values, given the coefficients.
    unseen: Callable[[Array, np.random.Generator], Drawn] | None = None

    def _follow(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        """Simulate the spells, with latent values and group effects that are drawn afresh."""
        if self.unseen is None:
            return self.process.simulate(coefficients, spells, rng)
        latent, combination, values = self.unseen(coefficients, rng)
        own = {name: each[spells.subject] for name, each in values.items()}
        frame, found = latent.assign(spells.frame, combination[spells.subject], own), []
        for c in np.unique(combination):
            who, rows = np.flatnonzero(combination == c), combination[spells.subject] == c
            subject = np.searchsorted(who, spells.subject[rows])
            part = Spells(frame[rows], subject, spells.lengths[rows], spells.first[who])
            paths = self.process.simulate(latent.barring(coefficients, c), part, rng)
            found.append(paths._replace(subject=who[paths.subject]))
        merged = [np.concatenate(parts) for parts in zip(*found, strict=True)]
        return Paths(*(array[np.argsort(merged[0], kind="stable")] for array in merged))

    def paths(
        self, coefficients: Array, schedule: Schedule, rng: np.random.Generator
    ) -> tuple[Array, Paths]:
        """Return each subject's true first state, and its moves up to its last visit."""
        data, rows, observation = self.data, self.data.rows, self.observation
        first, drawn = data.state[rows.first], data.modelled[rows.first]
        if drawn.any():
            entering = data.own[rows.first][drawn]
            chances = observation.entry.probabilities(coefficients[None], entering)
            first[drawn] = _pick(chances[0, :, observation.reference], rng)
        if self.process.step is not None:
            return first, self._whole_steps(coefficients, schedule, first, rng)
        ends = schedule.time[schedule.last]
        waits = np.where(rows.last, np.inf, rows.waits)
        lengths = np.minimum(waits, ends[rows.subject] - rows.time)
        used = np.flatnonzero(lengths > 0)
        spells = Spells(data.frame.take(used), rows.subject[used], lengths[used], first)
        return first, self._follow(coefficients, spells, rng)

    def _whole_steps(
        self, coefficients: Array, schedule: Schedule, first: Array, rng: np.random.Generator
    ) -> Paths:
        """Count steps between the planned visits, as the likelihood of the new study will."""
        real, starts = self.data.rows, np.flatnonzero(~schedule.last)
        subject, time = schedule.subject[starts], schedule.time[starts]
        source = last_before(real.subject, real.time, subject, time)
        frame = self.data.moved(replace(real[source], time=time), source).frame
        lengths = schedule.time[starts + 1] - time
        paths = self._follow(coefficients, Spells(frame, subject, lengths, first), rng)
        # A move in an interval's last step falls on the visit itself, rounding error aside.
        slack = 1e-6 * lengths.min()
        visit = schedule.time[schedule.last_before(paths.subject, paths.time + slack)]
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
        state = pd.Index(self.process.graph.states).take(np.append(first, paths.state)[order])
        time = np.append(rows.time[rows.first], paths.time)[order]
        who = self.data.subjects.take(subject[order])
        return pd.DataFrame({panel.subject: who, panel.time: time, panel.state: state})

    def study(self, coefficients: Array, visits: Any, rng: np.random.Generator) -> Intervals:
        """Return what the study would record. Positions are those of the real rows behind it."""
        data, real, codes = self.data, self.data.rows, self.panel.codes
        if visits is None:
            schedule = study_schedule(real, codes.only(self._final), rng)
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

        if self.observation.measures:
            origin = np.where(model < 0, source, model)
            simulated = replace(
                simulated, measured=self._measure(coefficients, rows, origin, state, rng)
            )
        if (prone := simulated.prone).any():
            own = simulated.own
            own = (own.groupby(rows.subject).bfill() if own.shape[1] else own)[prone]
            chances = self.observation.errors.probabilities(coefficients[None], own)[0]
            state[prone] = _pick(chances[np.arange(len(own)), state[prone]], rng)
        code = self._codes[state]
        # A visit that did not show the state hides the simulated one too, if its code allows it.
        copied = np.where(model < 0, code, real.code[model])
        code = np.where((copied >= len(codes.states)) & data.members[copied, state], copied, code)
        if (visits is None or self.observation.measures) and codes.censored:
            final = rows.time == schedule.time[schedule.last][rows.subject]
            code = self._coarsen(replace(rows, code=code), state, model, final, rng)
        counts = np.bincount(real.code, minlength=len(codes.labels))
        for vague in np.flatnonzero(codes.only(self._final))[::-1]:  # deaths of unknown cause
            if vague >= len(codes.states) and counts[vague]:
                known = counts[self._codes[data.members[vague]]].sum()
                share = counts[vague] / (counts[vague] + known)
                code[data.members[vague, state] & (rng.random(len(code)) < share)] = vague
        return replace(simulated, rows=replace(simulated.rows, code=code))

    @property
    def _final(self) -> list[Any]:
        """The states that end follow-up."""
        graph = self.process.graph
        return [s for s, on in zip(graph.states, self.data.followed(graph), strict=True) if not on]

    def _measure(
        self, coefficients: Array, rows: Rows, origin: Array, state: Array, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Draw the outcomes of living rows, where the real rows behind them have any."""
        panel, living = self.panel, self.process.graph.living
        elapsed = rows.time - self.data.rows.time[origin]
        frame = advanced(self.data.measured.take(origin), (panel.time, *panel.clocks), elapsed)
        for measure in self.observation.measures:
            frame[measure.column] = frame[measure.column].where(living[state] & ~rows.dated)
            own, values = Readings(measure, frame), np.full(len(rows), np.nan)
            values[own.rows] = own.draw(coefficients, (np.cumsum(living) - 1)[state[own.rows]], rng)
            codes = np.nan_to_num(values, nan=-1).astype(int) if measure.levels else None
            frame[measure.column] = (
                values if codes is None else pd.Categorical.from_codes(codes, measure.levels)
            )
        return frame

    def _coarsen(
        self, rows: Rows, state: Array, model: Array, final: Array, rng: np.random.Generator
    ) -> Array:
        """Give censored codes where the real visit's state could not have had one.

        Each is as likely as it was at the real first, inner or ``final`` visits that it could hide.
        """
        real, members, code = self.data.rows, self.data.members, rows.code.copy()
        plain = len(self.panel.codes.states)
        place = np.where(rows.first, 0, 1 + final)
        real_place = np.where(real.first, 0, 1 + real.last)
        for vague in plain + np.argsort(-members[plain:].sum(axis=1), kind="stable"):
            if not members[vague] @ self.process.graph.living:
                continue
            within = ~(members & ~members[vague]).any(axis=1)
            fitting = within[real.code] & (real.scheme == VISIT)
            hidden = np.bincount(real_place, fitting & (real.code == vague), 3)
            shares = hidden / np.maximum(np.bincount(real_place, fitting, 3), 1)
            unknown = (model < 0) | ~within[real.code[model]]
            visits = (code < plain) & (rows.scheme == VISIT)
            free = np.flatnonzero(unknown & visits & members[vague, state])
            code[free[rng.random(len(free)) < shares[place[free]]]] = vague
        return code

    @property
    def _codes(self) -> Array:
        """The code of each of the model's states."""
        return np.array(list(map(self.panel.codes.states.index, self.process.graph.states)))

    def _record(
        self, schedule: Schedule, first: Array, paths: Paths, rng: np.random.Generator
    ) -> tuple[Rows, Array, Array]:
        """Merge visits with the moves that get dated; return rows, true states and real rows."""
        real, members, graph = self.data.rows, self.data.members, self.process.graph
        # Entries into a state are dated as often as the real ones were, outside continuous watch.
        entries = real.changed & (real.scheme != CONTINUOUS)
        seen = members[real.code[entries]].sum(axis=0)
        dated = members[real.code[entries & real.dated]].sum(axis=0)
        codes, by_row = self.panel.codes, "scheme" in self.panel.roles
        declared = [state in codes.exact and not codes.all_exact for state in graph.states]
        chance = np.where(by_row & (seen > 0), dated / np.maximum(seen, 1), declared)
        following = schedule.last_before(paths.subject, np.nextafter(paths.time, -np.inf)) + 1
        watched = schedule.watched.take(following, mode="clip")
        kept = watched | (rng.random(len(watched)) < chance[paths.state])
        move = last_before(paths.subject, paths.time, schedule.subject, schedule.time)
        at_visit = np.where(move < 0, first[schedule.subject], np.append(paths.state, 0)[move])

        subject = np.append(schedule.subject, paths.subject[kept])
        time = np.append(schedule.time, paths.time[kept])
        state = np.append(at_visit, paths.state[kept])
        model = np.append(schedule.model, np.full(kept.sum(), -1))
        planned = np.where(schedule.watched, CONTINUOUS, VISIT)
        scheme = np.append(planned, np.where(watched[kept], CONTINUOUS, EXACT))
        order = np.lexsort((time, subject))
        # A dated move that falls on a visit takes its place.
        later = np.diff(time[order], append=np.inf) != 0
        order = order[later | (np.diff(subject[order], append=-1) != 0)]
        order = order[
            self.data.followed(graph)[np.roll(state[order], 1)] | opens_run(subject[order])
        ]
        known = (model >= 0) & real.known[model]
        rows = Rows(model, subject, time, self._codes[state], scheme, known)
        return rows[order], state[order], model[order]

    def to_panel(self, simulated: Intervals) -> Panel:
        """Give simulated rows all the columns of the real ones."""
        panel, rows = self.panel, simulated.rows
        table = panel.frame.take(rows.position).reset_index(drop=True)
        elapsed = rows.time - panel.numbers(panel.time)[rows.position]
        for clock in panel.clocks:
            table[clock] = panel.numbers(clock)[rows.position] + elapsed
        for name in simulated.measured.columns.difference(panel.clocks):
            table[name] = simulated.measured[name].array
        table[panel.time] = rows.time
        table[panel.state] = pd.Index(panel.codes.labels).take(rows.code)
        for role, values in ("known", rows.known), ("scheme", np.array(SCHEMES)[rows.scheme]):
            if role in panel.roles:
                table[panel.roles[role]] = values
        return declared_as(panel, table)

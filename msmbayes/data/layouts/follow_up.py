"""Closing each subject's visits with a row for their death, or for when they were last alive."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import concerning, counted, is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data import timescale
from msmbayes.data.dates import MONTH, Dates, day_of_month
from msmbayes.data.layouts.clocks import read_clock
from msmbayes.data.layouts.deaths import dead_states, encode_with_death
from msmbayes.data.layouts.source import Source, refuse
from msmbayes.data.rows import CONTINUOUS, encode_subjects, require_column
from msmbayes.data.schemes import read_scheme
from msmbayes.data.spelling import as_list, fold
from msmbayes.errors import DataError

# Numbers this close, relative to their size, differ only by rounding in single precision.
_ROUNDING = 2e-7
# Deaths are often traced for some times as long as visits go on, but seldom for this many.
_OTHER_UNIT = 30


class FollowUp:
    """A source that has a row for each visit, at the times ``at``.

    ``attended`` is false if those are a schedule, the same for everyone.
    """

    def __init__(
        self, source: Source, time: Any, state: Any, at: Dates, dead: Any, attended: bool = True
    ) -> None:
        self.source, self.table, self.times = source, source.table, source.times
        self.columns, self.at, self.attended = (time, state), at, attended
        self.keywords, frame = source.keywords, self.table.frame
        self.who, self.subjects = encode_subjects(frame[source.subject])
        self.time, self.dated = at.days.astype(float), "death" in source.own

        given = {key: self.keywords.get(key) for key in ("exact", "states", "censored")}
        named = self.table.name_states([state], given | {"dead": dead})
        column = frame[state]
        self.dead = dead_states(column, named["dead"], named["exact"], named["states"], self.dated)
        self.codes, self.code, self.numbered = encode_with_death(
            column, self.dead, named, self.dated
        )
        self.dead = [self._state(label) for label in self.dead]
        self.unsure = dead is None and not self.dead  # matters only for a row that says "alive"
        self.is_dead = np.append(self.codes.only(self.dead), False)[self.code]
        self.seen = (self.code >= 0) & ~self.is_dead & ~np.isnan(self.time)

        self.own = {
            role: self._per_subject(n, source.dates[role]) for role, n in source.own.items()
        }
        nobody = Dates(np.full(len(self.subjects), np.nan), np.zeros(len(self.subjects), np.int8))
        self.death, self.alive = (self.own.get(role, nobody) for role in ("death", "last_alive"))
        # The row that a closing row takes its covariates from: the last with a state, if any.
        order = np.lexsort((np.nan_to_num(self.time, nan=-np.inf), self.seen, self.who))
        self.last = order[np.diff(self.who[order], append=-1) != 0]
        self.people = pd.Series(self.subjects, frame.index[self.last])  # for messages
        largest = np.nanmax(np.abs(self.time), initial=0.0)
        self.slack = 0.0 if self.times.dated else _ROUNDING * largest
        self._require_one_scale()

    def _state(self, label: Any) -> Any:
        alike = [state for state in self.codes.states if fold(state) == fold(label)]
        if not alike:
            raise DataError(
                f"dead names {quoted(label)}, which is not a state. The states are "
                f"{listed(self.codes.states)}."
            )
        return label if label in alike else alike[0]

    def _per_subject(self, name: Any, dates: Dates) -> Dates:
        precision = np.zeros(len(self.subjects), dtype=np.int8)
        np.maximum.at(precision, self.who, dates.precision)
        return Dates(timescale.per_subject(dates.days, self.who, self.subjects, name), precision)

    def _extreme(self, rows: Array, pick: np.ufunc) -> Array:
        """Return each subject's earliest or latest time among some rows."""
        return timescale.extreme(pick, self.time[rows], self.who[rows], len(self.subjects))

    def _name(self, role: str) -> str:
        return quoted(self.source.own[role])

    def _require_one_scale(self) -> None:
        times, entry = self.times, self._extreme(self.seen, np.fmin)
        span = np.nanmax(self._extreme(self.seen, np.fmax) - entry, initial=0.0)
        ages = not times.dated and times.unit != "days" and np.nanmax(self.time, initial=0.0) < 200
        for role in (role for role in ("death", "last_alive") if role in self.own):
            given = ~np.isnan(self.own[role].days + entry)
            if not len(values := self.own[role].days[given]):
                continue
            if role == "death" and len(values) > 9 and set(values) == {0, 1} and span > 1:
                raise DataError(
                    f"Column {self._name(role)} looks like a flag, but death= takes the time of "
                    "death, empty for survivors. Make one, as in time.where(status == 1)."
                )
            # A year on either side allows for dates that lack their day or their month.
            if (values < entry[given] - max(self.slack, 366 * times.dated)).all():
                raise DataError(
                    f"Column {self._name(role)} is before the first visit of every subject who has "
                    "it. Put it on the scale of the visits: not a length of follow-up beside ages, "
                    "nor a year beside a program's day numbers."
                )
            if ages and values.min() > 1800:
                raise DataError(
                    f"Column {self._name(role)} holds numbers such as {values[0]:g}, but the "
                    "visits' times are all below 200. Put them on one scale, such as age."
                )
            longest = (values - entry[given]).max()
            if not times.dated and len(values) > 9 and longest > _OTHER_UNIT * span > 0:
                self.table.warnings.append(
                    f"Column {self._name(role)} runs up to {longest / span:.0f} times as long "
                    "after entry as anyone's visits. If it is in another unit than they are, such "
                    "as days beside years, convert it."
                )

    def _end_of(self, dates: Dates) -> Array:
        """Return the time up to which each record could reach."""
        return dates.end if self.times.dated else np.nextafter(dates.days + self.slack, np.inf)

    def _place_deaths(self) -> Array:
        """Return the times of death, each after the subject's last visit."""
        died = self.death.days.copy()
        visit = Dates(self._extreme(self.seen, np.fmax), self.at.precision[self.last])
        clash = died <= visit.days + self.slack
        if self.times.dated:  # registers put the 1st or the 15th for a day they do not know
            days = as_list(self.source.calendar.placeholder_days)
            filled = (died < np.floor(visit.days)) & np.isin(day_of_month(died), days)
            if count := int((filled & (self.death.precision < MONTH)).sum()):
                self.table.notes.append(
                    f"The day of {counted(count, 'death')} just before a visit is taken as "
                    "unknown, since it is a usual stand-in. placeholder_days=[] refuses them."
                )
            self.death = Dates(died.copy(), np.maximum(self.death.precision, MONTH * filled))
        start, end = self.times.start_of(visit), self._end_of(self.death)
        late = clash & (start >= end)
        floored = not self.times.dated and (died == np.floor(start))[late].all()
        refuse(
            self.people[late],
            f"A state is recorded after the death in column {self._name('death')}",
            "These deaths are whole numbers, just below the visits. If the column is rounded down, "
            "as to completed years, put each death halfway through what is left of its year after "
            "the last visit. Otherwise correct the times."
            if floored
            else "Correct the times, or blank those states. If they only say that the subject has "
            "died, name that state in dead=. Declare any code for 'no death' in missing=.",
        )
        if not clash.any():
            return died
        if self.times.dated:
            vague = clash & (self.death.precision < visit.precision)  # the visit is the less exact
            died = np.where(vague, np.maximum(died, start + 0.5), died)
            moved = self.seen & vague[self.who] & (self.time == visit.days[self.who])
            self.time[moved] = ((start + died) / 2)[self.who[moved]]
            died = np.where(clash & ~vague, (visit.days + end) / 2, died)
            rule = "in the same day, month or year as a visit, which is taken to have come first"
        else:
            recorded = np.unique(np.append(self.time[self.seen], died[~clash]))
            steps = np.diff(recorded[~np.isnan(recorded)])
            steps = steps[steps > 10 * self.slack]
            half = steps.min() / 2 if len(steps) else 0.5
            died = np.where(clash, visit.days + half, died)
            rule = f"at the time of a visit, and put {half:.3g} after it"
        self.table.notes.append(f"{counted(int(clash.sum()), 'death')} recorded {rule}.")
        return died

    def _after_last_alive(self, died: Array) -> Array:
        """Put a death that has only a month or a year after any more exact sign of life in it."""
        end = self._end_of(self.death)
        early = (died <= self.alive.days) & (self.alive.days < end)
        early &= self.alive.precision < self.death.precision
        if early.any():
            self.table.notes.append(
                f"{counted(int(early.sum()), 'death')} put halfway from {self._name('last_alive')} "
                "to the end of the month or year that was recorded."
            )
        return np.where(early, (self.alive.days + end) / 2, died)

    def _recorded_deaths(self, died: Array) -> Array:
        """Mark the visits that only repeat a death whose time is given elsewhere."""
        rows = self.is_dead
        if not self.dated:
            timed = ~np.isnan(self._extreme(rows, np.fmin))
            return rows & np.isnan(self.time) & timed[self.who]
        undated = rows & np.isnan(died)[self.who]
        if (scheme := self.keywords.get("scheme")) is not None:
            marked = read_scheme(self.source.column(scheme, "scheme")) >= 0
            undated &= ~np.isin(self.who, self.who[undated & marked])
        refuse(
            self.people.iloc[np.unique(self.who[undated])],
            f"A death has no time in column {self._name('death')}",
            "Leaving deaths out would make life look longer. Fill in the times, or a best "
            "estimate such as the middle of the period in which each fell.",
        )
        if self.attended:
            reach = self._end_of(self.at) <= self.times.start_of(self.death)[self.who]
            refuse(
                self.people.iloc[np.unique(self.who[rows & reach])],
                f"A visit records a death before its time in column {self._name('death')}",
                "Correct one or the other.",
            )
        return rows & ~np.isnan(died)[self.who]

    def _last_alive(self, died: Array) -> Array:
        """Return when each subject was last known to be alive, if that adds to their rows."""
        found = Dates(self._extreme(self.is_dead, np.fmin), np.zeros(len(died), np.int8))
        gone = np.where(np.isnan(died), found.days, died)
        if "last_alive" in self.own:
            limit = np.where(np.isnan(died), self._end_of(found), self._end_of(self.death))
            refuse(
                self.people[self.times.start_of(self.alive) >= limit],
                f"Column {self._name('last_alive')} is after the death",
                "Correct the times. If it is the end of the study, blank it for those who died.",
            )
        blank = (self.code < 0) & ~np.isnan(self.time)
        # Times that go on after a death were worked out from a schedule, and show nothing.
        limit = np.fmax(gone, self._end_of(self.death))
        contact = self._extreme(blank & self.attended, np.fmax)
        if (late := blank & (self.time > limit[self.who])).any():
            self._warn_of_schedule(late, np.isnan(gone) & np.isnan(self.alive.days), contact)
            contact[:] = np.nan
        alive = np.where(np.isnan(self.alive.days), contact, self.alive.days)
        adds = alive > self._extreme(self.seen, np.fmax) + self.slack
        dated = self.codes.all_exact or set(self.dead) <= set(self.codes.exact)
        adds &= np.isnan(gone) | ((alive < gone) & (not dated))
        if count := int((adds & np.isnan(self.alive.days)).sum()):
            self.table.notes.append(
                f"{counted(count, 'subject')} taken to be alive at a last visit that has a time "
                "but no state. A time in last_alive= overrides that."
            )
        if adds.any() and self.unsure:
            raise DataError(
                "To follow subjects until they were last known to be alive, name the states that "
                f"are deaths, as in dead={list(self.codes.exact or self.codes.states)[-1:]}; or "
                "give dead=[] if there are none."
            )
        return np.where(adds, alive, np.nan)

    def _warn_of_schedule(self, late: Array, open_ended: Array, contact: Array) -> None:
        """Say who loses follow-up because of these visits after a death."""
        lost = open_ended & (contact > self._extreme(self.seen, np.fmax) + self.slack)
        if lost.any():
            self.table.warnings.append(
                "Some visits come after a death, so a time with no state is not taken as a sign of "
                f"life. That ends the follow-up of {counted(int(lost.sum()), 'subject')} at their "
                "last state. If such times do show that survivors were alive, give last_alive=, or "
                "blank those after a death."
                + concerning(
                    f"the deaths of subjects {listed(self.subjects[np.unique(self.who[late])], 5)}"
                )
            )

    def _alive_code(self, censored: dict[Any, Any]) -> Any:
        """Return a label that stands for every living state, declaring it if need be."""
        living = [state for state in self.codes.states if state not in self.dead]
        if len(living) == 1:
            return living[0]
        if same := [code for code, group in censored.items() if set(group) == set(living)]:
            return same[0]
        label = "alive"
        while fold(label) in map(fold, self.codes.labels):
            label += " (state unknown)"
        censored[label] = living
        return label

    def _warn_of_endings(self, died: Array, alive: Array) -> None:
        """Say where the rows that close follow-up, or the lack of them, may bias the rates."""
        table, closed = self.table, ~np.isnan(np.fmax(died, alive))
        entry, end = self._extreme(self.seen, np.fmin), self._extreme(self.seen, np.fmax)
        end, untraced = np.fmax(end, alive), np.isnan(died) & np.isnan(self.alive.days)
        untraced &= np.isnan(self._extreme(self.is_dead, np.fmin))
        # Nothing is lost if all these were seen after the last death, by date or from entry.
        if all(
            (
                (end - origin)[untraced] < np.nanmax(died - origin, initial=-np.inf) - self.slack
            ).any()
            for origin in (0.0, entry)
        ):
            survivors = counted(int(untraced.sum()), "survivor")
            some = (np.isnan(died) & ~np.isnan(self.alive.days)).any()
            (table.notes if some else table.warnings).append(
                f"With no last_alive=, the follow-up of {survivors} ends "
                "at their last visit, while deaths count whenever they came. If deaths were traced "
                "beyond the visits, as in a register, death rates will be too high, often by a "
                "quarter. Give last_alive= the time up to which a death would have been known, "
                "even if that is the last visit."
            )
        if (name := self.keywords.get("scheme")) is not None and not self.codes.all_exact:
            scheme = read_scheme(self.source.column(name, "scheme"))
            later = self.time > self._extreme(self.seen, np.fmin)[self.who]
            given = (scheme[self.seen] >= 0).all()
            if closed.any() and given and later.any() and (scheme[later] == CONTINUOUS).all():
                table.warnings.append(
                    f"Column {quoted(name)} says that histories are continuous, but subjects may "
                    "move unseen between their last row and the end of follow-up. If they were "
                    "watched until then, give exact='all'."
                )

    def panel(self, build: type, time_name: Any) -> Any:
        """Assemble the rows, and hand them to the class of panels."""
        table, times, codes, (time_column, state) = self.table, self.times, self.codes, self.columns
        died = self._after_last_alive(self._place_deaths()) if self.dated else self.death.days
        kept = ~self._recorded_deaths(died)
        alive = self._last_alive(died)
        # Those never seen keep a row, so that a model counts them among its losses.
        missed = self.code < 0
        if codes.all_exact or self.keywords.get("scheme") is not None:
            missed &= np.isnan(self.time)  # Panel refuses a gap in a continuous history
        missed[self.last[~self.seen[self.last]]] = False
        kept[self.last[~self.seen[self.last] & (self.code[self.last] < 0)]] = True
        if count := int(missed.sum()):
            table.notes.append(
                f"{counted(count, 'visit')} with no state left out. The rows on either side of "
                "each make one interval."
            )
        kept = np.flatnonzero(kept & ~missed)
        dying, surviving = np.flatnonzero(~np.isnan(died)), np.flatnonzero(~np.isnan(alive))
        source = np.concatenate([kept, self.last[dying], self.last[surviving]])
        time = np.concatenate([self.time[kept], died[dying], alive[surviving]])
        censored = dict(codes.censored)
        labels = [*codes.labels, self.dead[0] if len(dying) else None]
        # In a fully observed history, the last state holds for as long as the subject is followed.
        held = self.code[self.last[surviving]]
        holds = codes.all_exact & self.seen[self.last[surviving]] & (held < len(codes.states))
        labels += [None if holds.all() else self._alive_code(censored), None]
        ends = np.full(len(dying), len(codes.labels)), np.where(holds, held, len(codes.labels) + 1)
        code = np.concatenate([self.code[kept], *ends])

        self._warn_of_endings(died, alive)

        order = np.lexsort((time, self.who[source]))
        source, time, code, added = source[order], time[order], code[order], order >= len(kept)
        dropped = [name for role, name in self.source.own.items() if role != "birth"]
        frame = table.frame.drop(columns=dropped, errors="ignore").take(source)
        frame[state] = pd.Series(labels, dtype=object).take(code).infer_objects().array
        since = np.where(added, times.elapsed(time, self.time[source]), 0.0)
        if (clocks := self.keywords.get("clocks")) is not None:
            end = np.fmax.reduce([died, alive, self._extreme(self.seen, np.fmax)])
            visited, end = times.elapsed(self.time, 0.0), times.elapsed(end, 0.0)
            for name in as_list(clocks):
                values = read_clock(table, name, self.who, visited, end, times.unit)
                frame[name] = values[source] + since
        for role in ("scheme", "known"):
            if (name := self.keywords.get(role)) is not None:
                frame[name] = require_column(frame, name, f"{role}=").astype(object).mask(added)
        table.frame, table.labels = frame, {}
        table.notes += times.notes
        table.warnings += times.warnings
        if codes.respelled:
            table.notes.append(codes.describe_respelling(state))

        who = self.who[source]
        if "birth" in self.own:
            born, name = self.own["birth"].days, self.source.own["birth"]
            time, origin = timescale.since_birth(times, time, born, who, self.subjects, name)
        else:
            time, origin = timescale.since_entry(times, time, code >= 0, who, len(self.subjects))
        states = list(codes.states) if codes.ordered else None
        if self.numbered:
            states = [*sorted(filter(is_number, codes.states)), *self.dead]
        nobody_died = states is None and not len(dying) and not self.is_dead.any()
        exact = [state for state in codes.exact if not (nobody_died and state in self.dead)]
        declared = {
            "subject": self.source.subject,
            "time": timescale.store_time(table, time_column, time, origin, time_name),
            "state": state,
            "exact": "all" if codes.all_exact else exact,
            "states": states,
            "censored": censored,
            "unit": times.unit,
            "date_format": False,
        }
        return build(table, **self.keywords | declared)

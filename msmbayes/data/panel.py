"""The user's data, checked and sorted."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from msmbayes._messages import (
    concerning,
    counted,
    joined,
    listed,
    quoted,
    require_choice,
    require_count,
)
from msmbayes._runs import opens_run
from msmbayes._types import Array, Seed
from msmbayes.data import diagnostics, timescale
from msmbayes.data.dates import Calendar
from msmbayes.data.describe import describe, state_table
from msmbayes.data.labels import encode_states
from msmbayes.data.layouts.constructors import Constructors
from msmbayes.data.rows import CONTINUOUS, Rows, encode_subjects, numbers, require_column
from msmbayes.data.schemes import read_known, read_scheme, resolve_schemes
from msmbayes.data.spelling import as_list
from msmbayes.data.table import Table
from msmbayes.errors import DataError, DataWarning, _warn
from msmbayes.summary import Summary


class Panel(Constructors):
    """Observations of subjects' states over time, one row each, in any order.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
        The data. Messages name rows by their index labels.
    subject, time, state : str
        The columns that say who was seen, when (a number or a date), and in which state.
    exact : list or "all"
        The states whose time of entry is known, such as ``["dead"]``; ``[]`` for none; ``"all"``
        for fully observed histories. It has no default, because a wrong guess biases everything.
    states : list, optional
        The states in order. By default the order is that of the numbers or of an ordered
        categorical, and otherwise that in which a model's keys name them.
    censored : mapping, optional
        Codes in the state column, each with the states it may stand for: ``{99: [1, 2, 3]}``.
    clocks : list of str, optional
        Other columns that advance with time, in the same unit, such as age when time is years
        since entry.
    known : str, optional
        A column that is true on the rows whose state is free of misclassification.
    scheme : str, optional
        A column that overrides ``exact`` row by row: ``"visit"``, ``"exact"`` (the state was
        entered at this time) or ``"continuous"`` (and the state before held until then).
    every_entry_dated : bool, optional
        For living states in ``exact``: whether every entry has a row, or some may go unseen.
    weights, cluster, strata : str, optional
        The columns of a survey design. Weights may differ between a subject's rows, if no state
        is hidden; each then applies to the interval that its row starts.
    missing : list or mapping, optional
        Codes for missing values: in every column but the identifiers, or by column, as in
        ``{"bmi": [-9]}``.
    birth : str, optional
        A column of dates of birth. Time is then age; without it, dates become time since entry.
    unit : {"years", "months", "weeks", "days", "hours"}, optional
        The unit that dates are turned into, years by default. Of numbers it only states the unit.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. It is needed only if no date settles the matter.
    date_format : str or False, optional
        A pattern such as ``"%d/%m/%y"``; ``"excel"``, ``"stata"``, ``"sas"`` or ``"r"`` for dates
        stored as that program's day numbers; or False for numbers that only look like dates.
    placeholder_days : list of int, default [1, 15]
        The days of the month that the data may use where the real day is unknown.
    time_name : str, optional
        The name of the time scale in formulas. Converted times are called ``"age"`` or ``"time"``,
        unless another column is; then, like numbers, they keep their column's name.

    Attributes
    ----------
    subject, time, state : str
        The names of those columns. The time column holds numbers.
    clocks : tuple of str
    unit : str or None
        The unit of time, if it is known.

    Raises
    ------
    DataError
        If a column is missing or unreadable, or a death has no date.

    Warns
    -----
    DataWarning
        If the rows look like dated moves, survivors seem to be missing, or a time looks mistyped.
    """

    def __init__(
        self,
        frame: Any,
        *,
        subject: str,
        time: str,
        state: str,
        exact: Sequence[Any] | str,
        states: Sequence[Any] | None = None,
        censored: Mapping[Any, Sequence[Any]] | None = None,
        clocks: Sequence[str] | str | None = None,
        known: str | None = None,
        scheme: str | None = None,
        every_entry_dated: bool | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        missing: Any = None,
        birth: str | None = None,
        unit: str | None = None,
        dayfirst: bool | None = None,
        date_format: str | Literal[False] | None = None,
        placeholder_days: Sequence[int] = (1, 15),
        time_name: str | None = None,
    ) -> None:
        table = Table.of(frame)
        self._frame = frame = table.frame
        self.subject, self.time, self.state = subject, time, state
        clocks = [] if clocks is None else as_list(clocks)
        numeric = [subject, time, birth, known, weights, *clocks]
        table.match([*numeric, state, scheme, cluster, strata])
        table.blank(missing, [subject, cluster, strata], [state], censored)
        table.name_values([state], numeric)
        roles = [(subject, "subject="), (time, "time="), (state, "state=")]
        roles += [(birth, "birth=")] if birth is not None else []
        columns = [require_column(frame, name, role) for name, role in roles]
        self.clocks = tuple(dict.fromkeys(require_column(frame, c, "clocks=").name for c in clocks))
        if len({name for name, _ in roles} | {*self.clocks}) < len(roles) + len(self.clocks):
            raise DataError(
                "subject, time, state, birth and clocks must all name different columns."
            )

        if every_entry_dated not in (None, True, False):
            raise DataError("every_entry_dated must be True or False.")
        self.every_entry_dated = every_entry_dated
        optional = {
            "known": known,
            "scheme": scheme,
            "weights": weights,
            "cluster": cluster,
            "strata": strata,
        }
        self._columns = {role: name for role, name in optional.items() if name is not None}
        extra = {
            role: require_column(frame, name, f"{role}=") for role, name in self._columns.items()
        }

        who, self._subjects = encode_subjects(columns[0])
        calendar = Calendar(unit, dayfirst, date_format, placeholder_days)
        times = timescale.read_times(columns[1::2], birth, calendar)
        named = table.name_states([state], {"exact": exact, "states": states, "censored": censored})
        self._codes, code = encode_states(columns[2], **named)
        if self._codes.respelled:
            frame[state] = np.array([*self._codes.labels, None], dtype=object)[code]
            table.notes.append(self._codes.describe_respelling(state))
        when = self._set_time(table, times, who, code >= 0, birth, time_name)
        self.unit, self._origin, self._notes = times.unit, table.origin, table.notes + times.notes
        self._spellings = table.spellings
        how = (
            read_scheme(extra["scheme"]) if "scheme" in extra else np.full(len(frame), -1, np.int8)
        )
        sure = read_known(extra["known"]) if "known" in extra else np.zeros(len(frame), bool)
        rows = Rows(np.arange(len(frame)), who, when, code, how, sure).sorted()
        complete = (rows.code >= 0) & ~np.isnan(rows.time)
        self._incomplete, rows = rows[~complete], rows[complete]

        again = ~(rows.first | rows.changed | opens_run(rows.time))
        # A model checks that each duplicate agrees with its twin in the covariates it uses.
        self._twins = rows.position[np.flatnonzero(again) - np.array([[1], [0]])]
        self._rows = rows = resolve_schemes(rows[~again], self._codes)
        # Only a model knows which states are absorbing. Until then: dated ones that nobody leaves.
        self._final = self._codes.only(self._codes.exact) | np.isin(
            np.arange(len(self._codes.labels)), rows.code[rows.dated]
        )
        left = np.zeros(len(self._final), dtype=bool)
        left[rows.code[np.flatnonzero(rows.changed) - 1]] = True
        # A code that may stand for a state that someone leaves is no death either.
        self._final &= ~(left | self._codes.members(self.states) @ left[: len(self.states)])
        self._described = rows[~rows.repeats(self._final)]
        if not len(self._described.starts):
            raise DataError(
                f"No subject has two rows with a time and a state, so there is nothing to model. "
                f"Check that column {quoted(subject)} identifies subjects, with a row per visit."
            )
        self._require_dated_deaths(self._final)
        self._require_whole_histories()
        self._require_running_clocks()
        self._warnings = table.warnings + times.warnings
        self._warnings += diagnostics.dated_moves(self._described, len(self.states))
        self._warnings += diagnostics.unseen_survivors(self._described, self._final)
        if len(far := self._described.position[diagnostics.outlying_follow_up(self._described)]):
            self._warnings.append(
                f"The follow-up of {counted(len(far), 'subject')} is over four times as long as "
                "anyone else's. Look for a mistyped time, or for a code such as 999 or 1900-01-01 "
                f"to declare in missing=.{concerning(self._where(far, 5))}"
            )
        for message in self._warnings:
            _warn(message, DataWarning)

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, without the censored codes."""
        return self._codes.states

    @property
    def exact(self) -> tuple[Any, ...]:
        """The states whose time of entry is known."""
        return self._codes.exact

    @property
    def censored(self) -> dict[Any, tuple[Any, ...]]:
        """Each censored code, with the states it may stand for."""
        return dict(self._codes.censored)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self._subjects)

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the data, with the rows as they were given and time as a number."""
        return self._frame.copy()

    def state_table(self) -> pd.DataFrame:
        """Count the pairs of states seen in successive rows of a subject.

        Returns
        -------
        pandas.DataFrame
            The earlier state in rows and the later one in columns.
        """
        return state_table(self._described, self._codes)

    def summary(self) -> Summary:
        """Describe subjects, visits, intervals, ages, person-time and how follow-up ends.

        Returns
        -------
        Summary
            It repeats any warning about the data.
        """
        for message in self._warnings:
            _warn(message, DataWarning)
        facts, tables = describe(self._described, self._codes, self._ages())
        facts["Time"] = timescale.describe_scale(self.time, self.unit, self._origin)
        facts["Rows with no time or state"] = len(self._incomplete)
        facts["Repeated rows"] = len(self._frame) - len(self._incomplete) - len(self._described)
        return Summary("Panel", facts, tables, self._warnings, self._notes)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "trajectories",
        n_subjects: int = 30,
        random_seed: Seed = 0,
    ) -> Any:
        """Draw some subjects' histories, or the histograms behind `summary`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
        kind : {"trajectories", "histograms"}
        n_subjects : int
            How many trajectories to draw, chosen at random.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.data import plot_histograms, plot_trajectories

        require_choice("kind", kind, ["trajectories", "histograms"], DataError)
        require_count("n_subjects", n_subjects, 1, DataError)
        if kind == "histograms":
            return plot_histograms(self, ax)
        return plot_trajectories(self, ax, n_subjects, np.random.default_rng(random_seed))

    def __repr__(self) -> str:
        return (
            f"<Panel: {counted(self.n_subjects, 'subject')}, {counted(len(self._frame), 'row')}, "
            f"states {listed(self.states)}; exact: {listed(self.exact)}>"
        )

    @property
    def _design(self) -> dict[str, str]:
        """The keywords of the survey design that were given."""
        return {
            r: name for r, name in self._columns.items() if r in ("weights", "cluster", "strata")
        }

    def _like(self, frame: pd.DataFrame, **changes: Any) -> "Panel":
        """Declare other rows as these are, without repeating the warnings."""
        keywords: dict[str, Any] = {
            "subject": self.subject,
            "time": self.time,
            "state": self.state,
            "exact": "all" if self._codes.all_exact else self.exact,
            "states": self.states,
            "censored": self.censored,
            "clocks": self.clocks,
            "every_entry_dated": self.every_entry_dated,
            "unit": self.unit,
            "date_format": False,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            keywords.update(self._columns | changes)
            panel = Panel(frame, **keywords)
        panel._origin, panel._spellings = self._origin, self._spellings
        return panel

    def _set_time(
        self, table: Table, times: timescale.Times, who: Array, seen: Array, birth: Any, name: Any
    ) -> Array:
        """Return each row's time, and see that the frame holds it as a number."""
        born = None
        if birth is not None:
            born = birth, timescale.per_subject(times.columns[1].days, who, self._subjects, birth)
        time = times.columns[0].days
        when, origin = timescale.measure(times, time, seen, who, self._subjects, born)
        if origin or name is not None or self._frame[self.time].dtype.kind not in "iuf":
            self.time = timescale.store_time(table, self.time, when, origin, name)
        return when

    def _ages(self) -> dict[str, Array]:
        return {
            name: self._numbers(name)[self._described.position]
            for name in (self.time, *self.clocks)
        }

    def _numbers(self, name: str) -> Array:
        return numbers(self._frame[name])

    def _where(self, positions: Array, most: int = 20) -> str:
        """Name the subjects and rows at these positions of the frame."""
        subjects = self._frame[self.subject].iloc[positions]
        shown = subjects.unique()[:most]
        texts = []
        for label in shown:
            rows = subjects.index[(subjects == label).to_numpy()]
            texts.append(f"{quoted(label)} (row{'s' * (len(rows) > 1)} {listed(rows, 6)})")
        rest = subjects.nunique() - len(shown)
        text = joined(texts, most) + (f" and {rest:,} more" if rest else "")
        return f"subject{'s' * (len(shown) > 1)} {text}"

    def _require_dated_deaths(self, absorbing: Array) -> None:
        undated = self._incomplete[np.append(absorbing, False)[self._incomplete.code]]
        undated = undated[~np.isin(undated.subject, self._rows.subject[absorbing[self._rows.code]])]
        if len(undated):
            raise DataError(
                f"{counted(len(undated), 'death')} with no time in column {quoted(self.time)}: "
                f"{self._where(undated.position)}. Leaving deaths out would make life look longer. "
                "Fill in the dates, or a best estimate such as the middle of the period in which "
                "each fell. Or give the time by which each was known, and mark those rows 'visit' "
                "in a scheme= column."
            )

    def _require_whole_histories(self) -> None:
        watched = self._rows.subject[self._rows.scheme == CONTINUOUS]
        if len(gaps := self._incomplete[np.isin(self._incomplete.subject, watched)]):
            raise DataError(
                "A continuously observed history has a row with no time or no state: "
                f"{self._where(gaps.position)}. Fill it in; or remove it, and give the next row "
                "the scheme 'exact' or 'visit' in a scheme= column."
            )

    def _require_running_clocks(self) -> None:
        for clock in self.clocks:
            slope, _ = diagnostics.pace(self._rows, self._numbers(clock)[self._rows.position])
            diagnostics.require_running(clock, slope, quoted(self.time))

"""The user's data, checked and sorted."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Concatenate, Literal, ParamSpec

import numpy as np
import pandas as pd

from msmbayes._messages import counted, listed, require_choice, require_count
from msmbayes._runs import opens_run
from msmbayes._types import Array, Seed
from msmbayes.data import diagnostics, timescale
from msmbayes.data.baseline import baseline_table
from msmbayes.data.dates import Calendar
from msmbayes.data.describe import describe, distributions, state_table
from msmbayes.data.labels import NOT_SEEN, StateCodes, encode_states, read_blanks
from msmbayes.data.layouts import events, intervals, onset_bounds, visits, wide
from msmbayes.data.lots import drawn, keys_of
from msmbayes.data.panel_data import ROLES, Declaration, PanelData
from msmbayes.data.rows import Rows, encode_subjects, require_column
from msmbayes.data.schemes import read_flag, read_scheme, resolve_schemes
from msmbayes.data.shards.panel import Shards, needs_all_rows
from msmbayes.data.shards.sources import sources_of
from msmbayes.data.spelling import as_list
from msmbayes.data.table import Table
from msmbayes.errors import DataError, DataWarning, _warn
from msmbayes.summary import Summary

P = ParamSpec("P")


def _constructor(layout: Callable[Concatenate[type, P], Any]) -> "classmethod[Any, P, Panel]":
    """Make a class method, and tell type checkers what it returns: a layout cannot name Panel."""
    return classmethod(layout)


class Panel:
    """Observations of subjects' states over time, one row each, in any order.

    Parameters
    ----------
    frame : pandas, polars or Dask DataFrame
        The data. Messages name rows by their index labels. A Dask frame gives a panel in shards,
        which is never all in memory.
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
        The key ``None`` stands for a blank: with ``{None: [1, 2]}``, rows that have no state are
        kept, as a model's ``outcomes`` need. If the only states in the data are single entries
        into ``exact`` ones, such as deaths, a blank is by default any of the other ``states``.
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
    executor : distributed.Client, optional
        For a panel in shards, the cluster on which they are read, checked, fitted and averaged
        over. By default it is this process or, for a Dask frame, the current client.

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

    _shards: Shards | None = None  # and then `_data` holds only a sample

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
        executor: Any = None,
    ) -> None:
        keywords = {k: v for k, v in locals().items() if k not in ("self", "frame", "executor")}
        if (sources := sources_of(frame)) is not None:
            self._shards = shards = Shards(sources, _declared, keywords, executor)
            vars(self).update(vars(panel_of(shards.sample)))
            for message in shards.warnings:
                _warn(message, DataWarning)
            return
        if executor is not None:
            raise DataError("These rows are in memory already. Give executor= to the model's fit.")
        table = Table.of(frame)
        frame = table.frame
        self.subject, self.time, self.state = subject, time, state
        clocks = [] if clocks is None else as_list(clocks)
        if isinstance(censored, Mapping) and None in censored:
            censored = {NOT_SEEN if code is None else code: own for code, own in censored.items()}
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
        optional = zip(ROLES, (known, scheme, weights, cluster, strata), strict=True)
        given = {role: name for role, name in optional if name is not None}
        extra = {role: require_column(frame, name, f"{role}=") for role, name in given.items()}

        who, subjects = encode_subjects(columns[0])
        calendar = Calendar(unit, dayfirst, date_format, placeholder_days)
        times = timescale.read_times(columns[1::2], birth, calendar)
        named = table.name_states([state], {"exact": exact, "states": states, "censored": censored})
        codes, code = encode_states(columns[2], **named)
        if blanks := read_blanks(codes, code, who):
            codes, code = blanks
            table.notes.append(f"A blank state is one of {listed(codes.censored[NOT_SEEN])}.")
        if codes.respelled or blanks:
            frame[state] = np.array([*codes.labels, None], dtype=object)[code]
        if codes.respelled:
            table.notes.append(codes.describe_respelling(state))
        when = times.columns[0].days
        if birth is None:
            when, origin = timescale.since_entry(times, when, code >= 0, who, len(subjects))
        else:
            born = timescale.per_subject(times.columns[1].days, who, subjects, birth)
            when, origin = timescale.since_birth(times, when, born, who, subjects, birth)
        if origin or time_name is not None or frame[time].dtype.kind not in "iuf":
            self.time = timescale.store_time(table, time, when, origin, time_name)
        self.unit = times.unit
        how = read_scheme(extra["scheme"]) if "scheme" in extra else np.full(len(who), -1, np.int8)
        sure = read_flag(extra["known"], True) if "known" in extra else np.zeros(len(who), bool)
        rows = Rows(np.arange(len(frame)), who, when, code, how, sure).sorted()
        complete = (rows.code >= 0) & ~np.isnan(rows.time)
        incomplete, rows = rows[~complete], rows[complete]

        again = ~(rows.first | rows.changed | opens_run(rows.time))
        # A model checks that each duplicate agrees with its twin in the covariates it uses.
        twins = rows.position[np.flatnonzero(again) - np.array([[1], [0]])]
        rows = resolve_schemes(rows[~again], codes)
        self._data = data = PanelData(
            subject=subject,
            time=self.time,
            state=state,
            codes=codes,
            clocks=self.clocks,
            every_entry_dated=every_entry_dated,
            unit=times.unit,
            origin=table.origin,
            roles=given,
            columns=list(frame.columns),
            spellings=table.spellings,
            frame=frame,
            subjects=subjects,
            rows=rows,
            incomplete=incomplete,
            twins=twins,
            final=_final_codes(rows, codes),
            warnings=table.warnings + times.warnings,
            notes=table.notes + times.notes,
            portion=table.portion,
        )
        data.warnings.extend(diagnostics.check_panel(data))
        for message in data.warnings:
            _warn(message, DataWarning)

    from_visits = _constructor(visits.from_visits)
    from_wide = _constructor(wide.from_wide)
    from_onset_bounds = _constructor(onset_bounds.from_onset_bounds)
    from_intervals = _constructor(intervals.from_intervals)
    from_events = _constructor(events.from_events)

    @property
    def states(self) -> tuple[Any, ...]:
        """The states, without the censored codes."""
        return self._data.codes.states

    @property
    def exact(self) -> tuple[Any, ...]:
        """The states whose time of entry is known."""
        return self._data.codes.exact

    @property
    def censored(self) -> dict[Any, tuple[Any, ...]]:
        """Each censored code, with the states it may stand for."""
        return dict(self._data.codes.censored)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self._shards.n_subjects if self._shards else len(self._data.subjects)

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the data, with the rows as they were given and time as a number."""
        return data_of(self).frame.copy()

    def sample(self, n_subjects: int) -> "Panel":
        """Draw about this many subjects at random, with all their rows, into a panel in memory.

        A subject's lot depends only on their identifier, so the same call draws the same subjects.

        Parameters
        ----------
        n_subjects : int

        Returns
        -------
        Panel
        """
        require_count("n_subjects", n_subjects, 1, DataError)
        data, share = self._data, n_subjects / self.n_subjects
        if self._shards:
            return panel_of(self._shards.drawn(share))
        frame = data.frame[drawn(keys_of(data.frame[data.subject]), 0.0, share)]
        found = data_of(declared_as(data, frame))
        return panel_of(replace(found, codes=replace(found.codes, ordered=data.codes.ordered)))

    def state_table(self, by: str | None = None) -> pd.DataFrame:
        """Count the pairs of states seen in successive rows of a subject.

        Parameters
        ----------
        by : str, optional
            A column whose value at entry divides subjects into groups.

        Returns
        -------
        pandas.DataFrame
            The earlier state in rows, under any group, and the later one in columns.
        """
        if self._shards:
            return self._shards.summary(by).tables["State table"]
        return state_table(self._data, by)

    def baseline_table(
        self,
        covariates: Sequence[str] | Mapping[str, str] | None = None,
        *,
        by: str | None = None,
        medians: Sequence[str] | None = None,
        digits: int = 1,
    ) -> pd.DataFrame:
        """Describe the subjects at entry, and their follow-up, as the first table of a paper.

        Parameters
        ----------
        covariates : list of str or mapping, optional
            Columns, or a mapping from them to your labels. Numbers get their mean and SD. Text,
            categories and numbers with only two values get counts and percentages.
        by : str, optional
            A column whose value at entry divides subjects into groups.
        medians : list of str, optional
            The covariates that get their median and quartiles instead.
        digits : int
            After the decimal point.

        Returns
        -------
        pandas.DataFrame
            Of text, which `write_table` saves. Survey weights apply to all but the counts and the
            person-time.
        """
        return baseline_table(data_of(self), covariates, by, medians, digits)

    def summary(
        self, covariates: Sequence[str] | Mapping[str, str] | None = None, *, by: str | None = None
    ) -> Summary:
        """Describe subjects, visits, intervals, ages, person-time and how follow-up ends.

        Parameters
        ----------
        covariates, by : optional
            Either adds the `baseline_table`, and ``by`` divides the state table too.

        Returns
        -------
        Summary
            It repeats any warning about the data.
        """
        found = self._shards.summary(by) if self._shards else describe(self._data, by)
        for message in found.warnings:
            _warn(message, DataWarning)
        if covariates is not None or by is not None:
            found.tables["Baseline"] = self.baseline_table(covariates, by=by)
        return found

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
            return plot_histograms(distributions(data_of(self)), ax)
        return plot_trajectories(self._data, ax, n_subjects, np.random.default_rng(random_seed))

    def __repr__(self) -> str:
        rows = counted(self._shards.n_rows if self._shards else len(self._data.frame), "row")
        return (
            f"<Panel: {counted(self.n_subjects, 'subject')}, {rows}, "
            f"states {listed(self.states)}; exact: {listed(self.exact)}>"
        )


def data_of(panel: Panel) -> PanelData:
    """Return what a panel holds."""
    if shards_of(panel):
        raise needs_all_rows()
    return panel._data  # noqa: SLF001


def shards_of(panel: Any) -> Shards | None:
    """Return the shards of a panel, if it is one that has them."""
    return panel._shards if isinstance(panel, Panel) else None  # noqa: SLF001


def panel_of(data: PanelData) -> Panel:
    """Undo `data_of`."""
    names = "subject", "time", "state", "clocks", "unit", "every_entry_dated"
    vars(panel := Panel.__new__(Panel)).update({n: getattr(data, n) for n in names}, _data=data)
    return panel


def _declared(table: Table, **keywords: Any) -> PanelData:
    return data_of(Panel(table, **keywords))


def declared_as(declared: Declaration, frame: pd.DataFrame, **changes: Any) -> Panel:
    """Declare other rows as a panel's were, without repeating its warnings."""
    table, codes = Table.of(frame), declared.codes
    table.origin, table.spellings = declared.origin, declared.spellings
    keywords: dict[str, Any] = {
        "subject": declared.subject,
        "time": declared.time,
        "state": declared.state,
        "exact": "all" if codes.all_exact else codes.exact,
        "states": codes.states,
        "censored": codes.censored,
        "clocks": declared.clocks,
        "every_entry_dated": declared.every_entry_dated,
        "unit": declared.unit,
        "date_format": False,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return Panel(table, **keywords | declared.roles | changes)


def _final_codes(rows: Rows, codes: StateCodes) -> Array:
    """Mark the dated codes that nobody leaves."""
    final = codes.only(codes.exact) | np.isin(np.arange(len(codes.labels)), rows.code[rows.dated])
    left = np.zeros(len(final), dtype=bool)
    left[rows.code[np.flatnonzero(rows.changed) - 1]] = True
    # A code that may stand for a state that someone leaves is no death either.
    return final & ~(left | codes.members(codes.states) @ left[: len(codes.states)])

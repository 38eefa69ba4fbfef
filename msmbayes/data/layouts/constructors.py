"""The constructors of a panel that reshape other layouts."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from msmbayes.data.layouts import onset_bounds, wide
from msmbayes.data.layouts.follow_up import Visits, close_follow_up
from msmbayes.data.layouts.source import Source, from_visits
from msmbayes.data.spelling import as_list, fold


class Constructors:
    """The part of `Panel` that builds one from another layout."""

    @classmethod
    def from_visits(
        cls,
        frame: Any,
        *,
        subject: str,
        time: str,
        state: str,
        birth: str | None = None,
        death: str | None = None,
        last_alive: str | None = None,
        dead: Any = None,
        unit: str | None = None,
        time_name: str | None = None,
        **keywords: Any,
    ) -> Self:
        """Build a panel from a row for each visit, with deaths in a column of their own.

        A death becomes a dated row. Someone known to be alive after their last state, from
        ``last_alive`` or from a visit with a time but no state, gets a censored row ``"alive"``.
        With ``exact="all"`` the last state holds until ``last_alive`` instead. A visit is taken to
        precede a death that is recorded in the same day or month.

        Parameters
        ----------
        frame : pandas.DataFrame or polars.DataFrame
        subject, time, state : str
            The columns that say who was seen, when, and in which state.
        birth, death, last_alive : str, optional
            Columns with each subject's birth, death, and the last time known to be alive, on any
            or all of their rows. They are dates if ``time`` is, and otherwise numbers on its
            scale. With ``birth``, time is age; without it, dates become time since entry.
        dead : label, optional
            The state that is death, if it is not ``"dead"``. Without ``death``, it may be a list.
        unit : {"years", "months", "weeks", "days", "hours"}, optional
            The unit that dates are turned into, years by default. Of numbers it only states the
            unit.
        time_name : str, optional
            The name of the time scale in formulas.
        **keywords
            The other keywords of `Panel`. ``exact`` is required only if there is no ``death``.

        Returns
        -------
        Panel
            Its rows keep the index labels of the rows that they came from.

        Raises
        ------
        DataError
            If a death has no time, or the times contradict each other.
        """
        own = {"birth": birth, "death": death, "last_alive": last_alive}
        source = Source.of(frame, subject, keywords | {"unit": unit}, **own)
        return cls._close(from_visits(source, time, state), source, dead, time_name)

    @classmethod
    def from_wide(
        cls,
        frame: Any,
        *,
        subject: str | None = None,
        time: str | Sequence[Any],
        state: str | Sequence[str],
        varying: Mapping[str, str | Sequence[str | None]] | None = None,
        birth: str | None = None,
        death: str | None = None,
        last_alive: str | None = None,
        dead: Any = None,
        unit: str | None = None,
        time_name: str | None = None,
        state_name: str = "state",
        **keywords: Any,
    ) -> Self:
        """Build a panel from a row for each subject, with columns for each wave.

        Deaths and missed waves are treated as in `from_visits`. Columns that no keyword names are
        the same on all of a subject's rows.

        Parameters
        ----------
        frame : pandas.DataFrame or polars.DataFrame
        subject : str, optional
            The column of identifiers. By default the rows are numbered, in a new column ``id``.
        time, state : str or list
            The columns of the waves: a pattern such as ``"r{wave}state"``, where ``{wave}`` is any
            number, or a list. ``time`` may instead list numbers or dates that hold for everyone.
        varying : mapping, optional
            New names for the covariates that have a column for each wave, each with a pattern or
            a list: ``{"bmi": "r{wave}bmi"}``. A list has ``None`` for a wave with no column.
        birth, death, last_alive, dead, unit
            As in `from_visits`.
        time_name : str, optional
            The name of the time scale: by default ``"age"`` if there is a ``birth`` or the names
            in ``time`` hold that word, and otherwise ``"time"``.
        state_name : str
            The name of the new column of states.
        **keywords
            The other keywords of `Panel`. ``exact`` is required only if there is no ``death``.

        Returns
        -------
        Panel
            Its rows keep the index label of the subject's row, and have a column ``wave``.

        Raises
        ------
        DataError
            If the waves do not line up, a death has no time, or the times contradict each other.
        """
        own = {"birth": birth, "death": death, "last_alive": last_alive}
        source = Source.of(frame, subject, keywords | {"unit": unit}, **own)
        visits = wide.from_wide(source, time, state, varying, state_name)
        if (
            time_name is None
            and not visits.times.dated
            and all("age" in fold(n) for n in as_list(time))
        ):
            time_name = "age"
        return cls._close(visits, source, dead, time_name)

    @classmethod
    def from_onset_bounds(
        cls,
        frame: Any,
        *,
        subject: str | None = None,
        entry: str | float,
        last_well: str,
        first_ill: str,
        ill: str | None = None,
        exit: str | None = None,
        died: str | None = None,
        birth: str | None = None,
        death: str | None = None,
        last_alive: str | None = None,
        states: Sequence[Any] = ("well", "ill", "dead"),
        unit: str | None = None,
        time_name: str | None = None,
        state_name: str = "state",
        **keywords: Any,
    ) -> Self:
        """Build an illness–death panel from a row for each subject, as in R's SmoothHazard.

        Parameters
        ----------
        frame : pandas.DataFrame or polars.DataFrame
        subject : str, optional
            The column of identifiers. By default the rows are numbered, in a new column ``id``.
        entry : str or number
            The column of times of entry, or one time for everyone.
        last_well, first_ill : str
            The columns of the last time seen well, empty if that was entry, and of the first time
            seen ill. Equal times date the onset. Someone ill by entry starts ill. For a register
            that dates every onset, give its column as both, with ``exact="all"``.
        ill : str, optional
            A column that is true for those seen ill. By default they are those with a
            ``first_ill``.
        exit, died : str, optional
            The columns of the end of follow-up, and of whether that was a death.
        birth, death, last_alive : str, optional
            As in `from_visits`. ``death`` and ``last_alive`` take the place of ``exit``.
        states : sequence of three labels
            What to call the well, the ill and the dead.
        unit : {"years", "months", "weeks", "days", "hours"}, optional
            As in `from_visits`.
        time_name : str, optional
            The name of the time scale: by default ``"age"`` with ``birth``, and else ``"time"``.
        state_name : str
            The name of the new column of states.
        **keywords
            The other keywords of `Panel`.

        Returns
        -------
        Panel
            Its rows keep the index label of the subject's row.

        Raises
        ------
        DataError
            If an onset or a death has no time, or the times are out of order.
        """
        own = {"birth": birth, "death": death, "last_alive": last_alive}
        source = Source.of(frame, subject, keywords | {"unit": unit}, **own)
        columns: dict[str, Any] = {"entry": entry, "last_well": last_well, "first_ill": first_ill}
        columns |= {"ill": ill, "exit": exit, "died": died}
        visits = onset_bounds.from_onset_bounds(source, columns, states, state_name)
        return cls._close(visits, source, source.keywords["states"][2], time_name)

    @classmethod
    def _close(cls, visits: Visits, source: Source, dead: Any, time_name: Any) -> Self:
        table, keywords = close_follow_up(visits, dead, time_name, source.keywords)
        return cls(table, **keywords)  # type: ignore[call-arg]

"""Tables with a row for each visit, and deaths in a column of their own."""

from typing import Any

from msmbayes.data.layouts.follow_up import FollowUp
from msmbayes.data.layouts.source import Source, require_distinct


def from_visits(
    cls: type,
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
) -> Any:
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
    source = Source(frame, subject, keywords, unit, birth=birth, death=death, last_alive=last_alive)
    source.clean([time, state], [state])
    roles = {"subject": subject, "time": time, "state": state} | source.own
    require_distinct([source.column(name, role).name for role, name in roles.items()])
    source.table.name_values([state], [time, *source.numeric])
    (at,) = source.read([source.column(time, "time")])
    return FollowUp(source, time, state, at, dead).panel(cls, time_name)

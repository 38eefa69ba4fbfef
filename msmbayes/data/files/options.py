"""What is asked of a file."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from msmbayes.data.spelling import name_key, wave_of


@dataclass(frozen=True)
class FileOptions:
    """What the user said about a file, and the columns that they expect in it."""

    path: str
    wanted: Collection[Any] = ()
    subject: Any = None
    death: Any = None
    identifiers: Collection[Any] = ()  # read as the subjects are
    groups: Collection[Any] = ()  # identifiers that may be covariates too
    states: Collection[Any] = ()  # the columns of states, or a pattern for them
    codes: Collection[Any] = ()  # censored codes, which a file may have declared missing
    times: Collection[Any] = ()  # the columns of times, or patterns for them
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    table: str | None = None
    catalog: str | None = None

    def holds_states(self, name: Any) -> bool:
        """Tell whether a column is one of states."""
        return _among(name, self.states)

    def holds_times(self, name: Any) -> bool:
        """Tell whether a column is one of times."""
        return _among(name, self.times)

    def is_named(self, name: Any) -> bool:
        """Tell whether a column has a role in the panel. Until roles are named, any may."""
        named = [*self.wanted, *self.states, *self.times, *self.groups]
        return not named or _among(name, named)

    def is_identifier(self, name: Any) -> bool:
        """Tell whether a column is that of the subjects, or is to be read like it."""
        return _among(name, [self.subject, *self.identifiers])

    def is_death(self, name: Any) -> bool:
        """Tell whether a column is that of the times of death."""
        return _among(name, [self.death])

    def is_group(self, name: Any) -> bool:
        """Tell whether a column is that of the clusters or strata."""
        return _among(name, self.groups)

    def may_identify(self, name: Any) -> bool:
        """Tell whether a column may identify something. Until the subject is named, any may."""
        return self.subject is None or self.is_group(name)


def _among(name: Any, given: Collection[Any]) -> bool:
    return any(g is not None and (name_key(name) == name_key(g) or wave_of(g, name)) for g in given)

"""What is asked of a file."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from msmbayes.data.numerals import GAPS
from msmbayes.data.spelling import name_key, wave_of

_MONTH = re.compile(r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d")


@dataclass(frozen=True)
class Request:
    """What the user said about a file, and the columns that they expect in it."""

    path: str
    wanted: Collection[Any] = ()
    subject: Any = None
    death: Any = None
    identifiers: Collection[Any] = ()  # read as the subjects are
    groups: Collection[Any] = ()  # identifiers that may be covariates too
    states: Collection[Any] = ()  # the columns of states, or a pattern for them
    codes: Collection[Any] = ()  # censored codes, which a file may have declared missing
    dotted: Collection[Any] = ()  # the columns of dates, if their declared format has a point
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    table: str | None = None
    catalog: str | None = None

    def holds_states(self, name: Any) -> bool:
        """Tell whether a column is one of states."""
        return any(name_key(name) == name_key(s) or wave_of(s, name) for s in self.states)

    def holds_dotted_dates(self, name: Any, cells: Iterable[Any]) -> bool:
        """Tell whether a column has months such as 03.2010, which must not become numbers."""
        if any(name_key(name) == name_key(d) or wave_of(d, name) for d in self.dotted):
            return True
        texts = {str(cell).strip() for cell in cells} - set(GAPS)
        return len(texts) > 1 and all(map(_MONTH.fullmatch, texts))

    def is_identifier(self, name: Any) -> bool:
        """Tell whether a column is that of the subjects, or is to be read like it."""
        named = [self.subject, *self.identifiers]
        return any(other is not None and name_key(name) == name_key(other) for other in named)

    def is_death(self, name: Any) -> bool:
        """Tell whether a column is that of the times of death."""
        return self.death is not None and name_key(name) == name_key(self.death)

    def is_group(self, name: Any) -> bool:
        """Tell whether a column is that of the clusters or strata."""
        return name_key(name) in map(name_key, self.groups)

    def may_identify(self, name: Any) -> bool:
        """Tell whether a column may identify something. Until the subject is named, any may."""
        return self.subject is None or self.is_group(name)

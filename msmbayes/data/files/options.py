"""What is asked of a file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from msmbayes._messages import quoted, require_choice, require_count
from msmbayes.data.spelling import as_list, is_pattern, name_key, wave_of
from msmbayes.errors import DataError

# The keywords of a panel whose values are columns.
TIMES = (
    "time",
    "birth",
    "death",
    "last_alive",
    "entry",
    "last_well",
    "first_ill",
    "exit",
    "start",
    "stop",
)
GROUPS = ("cluster", "strata")  # identifiers that may be covariates too
IDENTIFIERS = ("subject", "identifiers")
_HEADER = (
    "subject",
    *TIMES,
    "state",
    "clocks",
    "weights",
    "known",
    "ill",
    "died",
    "event",
    "status",
)


@dataclass
class FileOptions:
    """What the user said about a file, and about the panel in it."""

    path: Any
    sep: Any
    decimal: Any
    encoding: Any
    skip_rows: Any
    table: Any
    catalog: Any
    keywords: Mapping[str, Any]

    def __post_init__(self) -> None:
        self.path, sep = _path(self.path), self.sep
        if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
            raise DataError(f"sep must be one character, such as ';' or '\\t', not {quoted(sep)}.")
        if self.decimal is not None:
            require_choice("decimal", self.decimal, [".", ","], DataError)
        if self.skip_rows is not None:
            require_count("skip_rows", self.skip_rows, 0, DataError)
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise DataError(
                f"encoding={quoted(self.encoding)} is not known. Use a name such as 'utf-8' or "
                "'cp1252'."
            ) from error
        self.catalog = None if self.catalog is None else _path(self.catalog)

    def named(self, *roles: str) -> list[Any]:
        """List the columns, or patterns for them, that these keywords name."""
        return [n for role in roles for n in as_list(self.keywords.get(role)) if n is not None]

    @property
    def wanted(self) -> list[str]:
        """The columns by which the header is recognised."""
        return [
            name for name in self.named(*_HEADER) if isinstance(name, str) and not is_pattern(name)
        ]

    @property
    def codes(self) -> list[Any]:
        """The censored codes, which a file may have declared missing."""
        return self.named("censored") if isinstance(self.keywords.get("censored"), Mapping) else []

    def holds(self, name: Any, *roles: str) -> bool:
        """Tell whether one of these keywords names a column."""
        return any(name_key(name) == name_key(g) or wave_of(g, name) for g in self.named(*roles))

    def has_role(self, name: Any) -> bool:
        """Tell whether a column has a role in the panel. Until roles are named, any may."""
        return "subject" not in self.keywords or self.holds(name, *_HEADER, *GROUPS)

    def may_identify(self, name: Any) -> bool:
        """Tell whether a column may identify something. Until the subject is named, any may."""
        return not self.named("subject") or self.holds(name, *GROUPS)


def _path(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise DataError(
            f"Give the path of a file, not {type(path).__name__}. A frame goes to Panel itself."
        )
    return os.path.expanduser(os.fsdecode(path))

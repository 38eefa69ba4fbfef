"""The keys of a saved fit, which belong to the format and never follow a field's name."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from msmbayes._types import Record

Kind = TypeVar("Kind")


class Keys(Generic[Kind]):
    """Pairs each saved key, given as a keyword, with the field of a class that it holds."""

    def __init__(self, build: Callable[..., Kind], /, **fields: str) -> None:
        self.build, self.fields = build, fields

    def record(self, source: Any) -> Record:
        """Return these fields, each under its key."""
        return {key: getattr(source, name) for key, name in self.fields.items()}

    def restore(self, record: Record, /, **others: Any) -> Kind:
        """Undo `record`, given the other fields."""
        return self.build(**{name: record[key] for key, name in self.fields.items()} | others)

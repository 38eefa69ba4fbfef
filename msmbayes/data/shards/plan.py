"""Dividing a table's pieces into shards, each of which has all the rows of its subjects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._messages import joined
from msmbayes._types import Array
from msmbayes._workers import Held
from msmbayes.data.lots import keys_of
from msmbayes.data.rows import factorize, require_column
from msmbayes.data.shards import sources
from msmbayes.data.shards.marks import Marks, marks_of
from msmbayes.data.table import Table, without_arrow


def subject_keys(frame: pd.DataFrame, subject: Any) -> Array:
    """Return the key of each row's subject."""
    (table := Table(frame.copy(deep=False))).match([subject])
    column = require_column(table.frame, subject, "subject=")
    factorize(column.iloc[:1])  # refuses cells that are no identifiers at all
    return keys_of(column)


@dataclass(frozen=True)
class Shard:
    """The rows of some pieces: all of them, or those of the subjects with these ``keys``."""

    names: tuple[str, ...]
    places: tuple[int, ...]  # among the pieces
    keys: Array | None = None

    @property
    def name(self) -> str:
        """Its files or partitions, for messages."""
        return joined(dict.fromkeys(self.names), 5)


def frames_of(held: Held, subject: Any) -> list[pd.DataFrame]:
    """Read a shard's rows, as a frame for each of its pieces."""
    frames = (without_arrow(sources.read(piece).copy(deep=False)) for piece in held.inputs)
    if (keys := held.shard.keys) is None:
        return list(frames)
    return [frame[pd.Index(subject_keys(frame, subject)).isin(keys)] for frame in frames]


class Contents(NamedTuple):
    """What a piece holds."""

    keys: Array
    counts: Array  # of each subject's rows
    marks: Marks
    columns: int


def contents_of(held: Held, subject: Any) -> Contents:
    """List a piece's subjects, by their keys."""
    (frame,) = frames_of(held, subject)
    keys, marks = subject_keys(frame, subject), Marks()
    (table := Table(frame)).match([subject])
    for name, column in table.columns():
        marks |= marks_of(name, column, keys) if name != subject else {}
    codes, distinct = pd.factorize(keys)
    return Contents(distinct, np.bincount(codes).astype(np.int32), marks, frame.shape[1])


def divide(names: Sequence[str], contents: Sequence[Contents]) -> tuple[list[Shard], int]:
    """Give each subject to the first piece that has them; also return how many there are."""
    sizes = [len(own.keys) for own in contents]
    piece = np.arange(len(sizes), dtype=np.int32).repeat(sizes)
    codes, distinct = pd.factorize(np.concatenate([own.keys for own in contents]))
    owners = np.empty(len(distinct), dtype=np.int32)
    owners[codes[::-1]] = piece[::-1]
    owner, counts = owners[codes], np.concatenate([own.counts for own in contents])
    guests = pd.Series(piece[owner != piece]).groupby(owner[owner != piece]).unique()
    rows, shards = np.bincount(owner, counts, len(sizes)), []
    by_piece = np.split(owner, np.cumsum(sizes)[:-1])
    for i, (own, hosts) in enumerate(zip(contents, by_piece, strict=True)):
        places = (i, *sorted(guests.get(i, ())))
        count = int(np.ceil(rows[i] / sources.most_rows(own.columns)))
        whole = count == 1 and len(places) == 1 and (hosts == i).all()
        parts = np.array_split(own.keys[hosts == i], count) if count else ()
        named = tuple(names[place] for place in places)
        shards += [Shard(named, places, None if whole else keys) for keys in parts if len(keys)]
    return shards, len(distinct)

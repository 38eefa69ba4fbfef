"""Where a large panel's rows come from: a folder of Parquet files, or a Dask frame."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from msmbayes._workers import is_lazy

#: The rows in a shard: at most this many, and this many cells.
MOST_ROWS, MOST_CELLS = 1_000_000, 12_000_000


def most_rows(columns: int) -> int:
    """Return how many rows of this width make a shard."""
    return min(MOST_ROWS, MOST_CELLS // columns)


@dataclass(frozen=True)
class Sources:
    """Pieces of a table, each with its name in messages."""

    names: list[str]
    pieces: list[Any]  # each a partition, or a function that reads a frame
    client: Any = None  # that of a Dask frame


def read(piece: Any) -> pd.DataFrame:
    """Return a piece's rows, labelled by their places in its file or partition."""
    if is_lazy(piece):
        piece = piece.compute(scheduler="synchronous")
    return piece.reset_index(drop=True) if isinstance(piece, pd.DataFrame) else piece()


def sources_of(data: Any) -> Sources | None:
    """Return the partitions of a Dask frame; None for anything that is in memory."""
    if isinstance(data, Sources) or not hasattr(data, "npartitions"):
        return data if isinstance(data, Sources) else None
    client = None
    with suppress(KeyError, ValueError):  # as in Dask itself, the newest client computes it
        client = sys.modules["distributed"].default_client()
    if (name := data.index.name) is not None and name not in data.columns:
        data = data.reset_index()  # set_index() is how Dask sorts
    pieces = data.to_delayed()
    return Sources([f"partition {i}" for i in range(len(pieces))], pieces, client)

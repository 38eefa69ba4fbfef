"""The chunks of a likelihood: built when needed, kept while there is room, and run on threads."""

import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from msmbayes._progress import tick
from msmbayes._threads import spread
from msmbayes._types import Array
from msmbayes._workers import memory_share

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

#: Numbers in one chunk's design matrix or scores.
CHUNK_SIZE = 600_000
#: What all the chunks in the process may hold. Those that do not fit are built on every pass.
CACHE_BYTES = 1_300_000_000
# Fewer chunks than this are cheap to keep, even if they may be wanted only once.
_MANY = 10

_lock = threading.Lock()
_everyone: "weakref.WeakSet[Chunks[Any]]" = weakref.WeakSet()


def divide(items: Array, costs: Array, opens: Array | None = None) -> list[Array]:
    """Split items into runs of about a chunk's cost, each starting where ``opens`` allows."""
    starts = np.arange(len(items)) if opens is None else np.flatnonzero(opens)
    number = (np.cumsum(costs) - costs)[starts] // CHUNK_SIZE
    return np.split(items, starts[1:][np.diff(number) > 0])


def _size(chunk: Any) -> int:
    return sum(map(_size, chunk)) if isinstance(chunk, tuple) else getattr(chunk, "nbytes", 0)


class Chunks(Generic[Chunk]):
    """A chunk, which is a tuple of arrays, for each group of rows or subjects.

    Many chunks that may be wanted only ``once`` are not kept until they are wanted again.
    """

    def __init__(
        self, groups: Sequence[Array], build: Callable[[Array], Chunk], once: bool = False
    ) -> None:
        self.groups, self._build = groups, build
        self._wanted = np.full(len(groups), not once or len(groups) < _MANY)
        self.kept: dict[int, Chunk] = {}
        self.bytes, self.used = 0, 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunks, (self.groups, self._build)  # quicker to build again than to send

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, i: int) -> Chunk:
        self.used, chunk = time.monotonic(), self.kept.get(i)
        if chunk is None:
            chunk = self._build(self.groups[i])
            if self._wanted[i]:
                self._keep(i, chunk)
            self._wanted[i] = True
        return chunk

    def map(self, function: Callable[[Chunk], Result], passes: int = 1) -> Iterator[Result]:
        """Yield the result for each chunk, in order; ``passes`` is what that counts as."""
        for result in spread(lambda i: function(self[i]), len(self)):
            tick(passes / len(self))
            yield result

    def _keep(self, i: int, chunk: Chunk) -> None:
        """Keep a chunk. If all its fellows would fit too, those long unused make room."""
        size = _size(chunk)
        with _lock:
            _everyone.add(self)
            room = memory_share(0.25, CACHE_BYTES)
            excess = sum(other.bytes for other in _everyone) + size - room
            if i in self.kept or (excess > 0 and size * len(self) > room):
                return
            for other in sorted(_everyone, key=lambda other: other.used) if excess > 0 else ():
                while excess > 0 and other.kept and other is not self:
                    freed = _size(other.kept.popitem()[1])
                    other.bytes, excess = other.bytes - freed, excess - freed
            if excess <= 0:
                self.kept[i] = chunk
                self.bytes += size

"""Progress bars for long loops."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

#: Seconds before a bar appears.
DELAY = 2.0

_muted = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Start no bar, for work that is one step of a longer loop."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def progress(
    items: Iterable[Item], description: str, wanted: bool, total: int | None = None
) -> Iterable[Item]:
    """Show a bar, but only once the loop has run for two seconds."""
    hidden = not wanted or _muted.get()
    return tqdm(items, description, total, disable=hidden, delay=DELAY, leave=False)


class _Passes:
    """A count that gets its bar only once it is wanted, since making one costs a quick fit 1%."""

    def __init__(self, description: str) -> None:
        self._description, self._began, self._count = description, time.monotonic(), 0.0
        self.bar: Any = None

    def add(self, passes: float) -> None:
        self._count += passes
        if self.bar is not None:
            self.bar.update(passes)
        elif time.monotonic() - self._began >= DELAY:
            layout = "{desc}: {n:.1f} passes through the data"
            self.bar = tqdm(
                None,
                self._description,
                leave=False,
                initial=self._count,
                bar_format=layout,
                miniters=0,
                mininterval=1,
            )


_passes: ContextVar[_Passes | None] = ContextVar("passes", default=None)


@contextmanager
def counting_passes(description: str, wanted: bool) -> Iterator[None]:
    """Count passes through the data, for work whose length is not known beforehand."""
    token = _passes.set(passes := _Passes(description) if wanted and not _muted.get() else None)
    try:
        yield
    finally:
        _passes.reset(token)
        if passes and passes.bar is not None:
            passes.bar.close()


def tick(passes: float) -> None:
    """Report work to `counting_passes`, if that is running."""
    if counter := _passes.get():
        counter.add(passes)

"""Progress bars for long loops. They show only where someone can watch, and leave no trace."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

#: Seconds before a bar appears.
DELAY = 2.0

_muted = ContextVar("muted", default=False)
_passes: ContextVar[Callable[[float], Any]] = ContextVar("passes", default=lambda _: None)


class _Bar(tqdm):
    monitor_interval = 0  # no thread, which the fork that starts a NUTS chain would catch


@contextmanager
def muted() -> Iterator[None]:
    """Start no bar, for work that is one step of a longer loop."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def bar(description: str, wanted: bool, **options: Any) -> Any:
    """Return a tqdm bar with these options, which is disabled unless it is wanted and watched."""
    # None leaves it to tqdm, which wants a terminal; a notebook's stream says that it is not one.
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    disable = True if not wanted or _muted.get() else False if notebook else None
    return _Bar(desc=description, disable=disable, leave=False, **{"delay": DELAY} | options)


def progress(
    items: Iterable[Item], description: str, wanted: bool, total: int | None = None
) -> Iterable[Item]:
    """Show a bar, but only once the loop has run for two seconds."""
    return bar(description, wanted, iterable=items, total=total, miniters=1)


@contextmanager
def counting_passes(description: str, wanted: bool) -> Iterator[None]:
    """Count passes through the data, for work whose length is not known beforehand."""
    layout = "{desc}, passes through the data: {n:,.0f}"
    with bar(description, wanted, bar_format=layout, miniters=0) as counter:
        token = _passes.set(counter.update)
        try:
            yield
        finally:
            _passes.reset(token)


def tick(passes: float) -> None:
    """Report work to `counting_passes`, if that is running."""
    _passes.get()(passes)

"""Progress bars for long loops. They show only where someone can watch, and leave no trace."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

#: Seconds before a bar appears.
DELAY = 2.0

_muted = ContextVar("muted", default=False)
_passes: ContextVar[Callable[[float], Any]] = ContextVar("passes", default=lambda _: None)
_counter: ContextVar[Any] = ContextVar("counter", default=None)
_PASSES = "{desc}, passes through the data: {n:,.0f}"


class _Bar(tqdm):
    monitor_interval = 0  # no thread, which the fork that starts a NUTS chain would catch


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def muted() -> AbstractContextManager[None]:
    """Start no bar, for work that is one step of a longer loop."""
    return _setting(_muted, True)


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
    counter = bar(description, wanted, bar_format=_PASSES, miniters=0, smoothing=0)
    silent = _setting(_muted, _muted.get() or not wanted)
    with counter, _setting(_counter, counter), on_ticks(counter.update), silent:
        yield


def expect(passes: float) -> None:
    """Tell `counting_passes` about how many more there will be, so that it shows the time left."""
    if (counter := _counter.get()) is not None:
        counter.total, counter.bar_format = counter.n + passes, _PASSES + ", about {remaining} left"


def on_ticks(listener: Callable[[float], Any]) -> AbstractContextManager[None]:
    """Have `tick` call this."""
    return _setting(_passes, listener)


def counted_as(share: float) -> AbstractContextManager[None]:
    """Count each pass as this share of one."""
    outer = _passes.get()
    return on_ticks(lambda passes: outer(share * passes))


def tick(passes: float) -> None:
    """Report work to `counting_passes`, if that is running."""
    _passes.get()(passes)

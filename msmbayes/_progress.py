"""Progress bars for long loops."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(
    items: Iterable[Item], description: str, wanted: bool, total: int | None = None
) -> Iterable[Item]:
    """Show a bar, but only once the loop has run for two seconds."""
    return tqdm(items, description, total, disable=not wanted, delay=2.0, leave=False)


_counter: ContextVar[Any] = ContextVar("counter", default=None)


@contextmanager
def counting_passes(description: str, wanted: bool) -> Iterator[None]:
    """Count passes through the data, for work whose length is not known beforehand."""
    layout = "{desc}: {n:.1f} passes through the data [{elapsed}]"
    with tqdm(
        None, description, disable=not wanted, delay=2.0, leave=False, bar_format=layout, miniters=0
    ) as bar:
        token = _counter.set(bar)
        try:
            yield
        finally:
            _counter.reset(token)


def tick(passes: float) -> None:
    """Report work to `counting_passes`, if that is running."""
    if (bar := _counter.get()) is not None:
        bar.update(passes)

"""Progress bars for long loops."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(
    items: Iterable[Item], description: str, wanted: bool, total: int | None = None
) -> Iterable[Item]:
    """Show a bar, but only once the loop has run for two seconds."""
    return tqdm(items, description, total, disable=not wanted, delay=2.0, leave=False)

"""Control of threads."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> Any:
    """Return a context in which BLAS has one thread: more only slow small matrices down."""
    return _controller().limit(limits=1, user_api="blas")

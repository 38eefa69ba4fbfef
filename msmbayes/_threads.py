"""Control of threads."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_cores: ContextVar[int | None] = ContextVar("cores", default=None)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> Any:
    """Return a context in which BLAS has one thread: more only slow small matrices down."""
    return _controller().limit(limits=1, user_api="blas")


def available_cores(threads: bool = False) -> int:
    """Count the processors to use. `using_cores`, and for threads OMP_NUM_THREADS, can say."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "") if threads else ""
    return _cores.get() or (limit.isdecimal() and int(limit)) or usable or 1


@contextmanager
def using_cores(count: int | None) -> Iterator[None]:
    """Set how many threads `spread` may use; None leaves that as it is."""
    token = _cores.set(count or _cores.get())
    try:
        yield
    finally:
        _cores.reset(token)


def spread(function: Callable[[int], Result], count: int) -> Iterator[Result]:
    """Yield ``function(i)`` for each i below ``count``, computed on several threads.

    Results come in order, so sums of them do not depend on the number of threads. The threads end
    with the loop, so none is ever caught in the fork that starts a NUTS chain.
    """
    threads = min(available_cores(threads=True), count) if count > 1 else 1
    if threads == 1:
        yield from map(function, range(count))
        return
    pool, pending = ThreadPoolExecutor(threads), deque[Future[Result]]()
    try:
        for i in range(count):
            pending.append(pool.submit(copy_context().run, function, i))  # with NumPy's errstate
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)

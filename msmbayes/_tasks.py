"""Running independent tasks, here or on an executor, with the same results either way."""

import io
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]
from formulaic.errors import DataMismatchWarning

from msmbayes._messages import quoted
from msmbayes._progress import muted, progress
from msmbayes._threads import serial_blas, using_cores
from msmbayes._version import __version__
from msmbayes.errors import ModelError, MsmBayesError, MsmBayesWarning

Item = TypeVar("Item")
Result = TypeVar("Result")

# A batch is long enough to be worth sending the data for, and short enough to wait for on Ctrl-C.
# Executor.map cannot do both, since it fixes the size before any task has been timed; and with one
# refit to a batch, a bootstrap takes twice as long.
_BATCH_SECONDS = 1.0
# Assumed of an executor that does not say.
_WORKERS = 32


def run_tasks(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    executor: Any,
    description: str,
    progressbar: bool,
) -> list[Result]:
    """Return ``task(item)`` for each item, in order.

    A result must depend on its item alone, since a task may run anywhere, and more than once.
    """
    # Threads share BLAS's limit and the warning filters, so this one holds both until all are done.
    with serial_blas(), _filters.held():
        if executor is None:
            counted = progress(items, description, progressbar)
            with muted():
                return [task(item) for item in counted]
        with closing(_completed(task, items, _Pool(executor))) as completed:
            found = dict(progress(completed, description, progressbar, len(items)))
    return [found[i] for i in range(len(items))]


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the package's warnings from this thread, and keep them from being shown."""
    outer, messages = getattr(_thread, "messages", None), list[str]()
    with _filters.held():
        _thread.messages = messages
        try:
            yield messages
        finally:
            _thread.messages = outer


class _Filters:
    """The warning filters, which belong to the whole process.

    If each thread saved and restored them, one would undo another's. So the first task to arrive
    sets them, and the last to leave puts them back.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._set()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()

    def _set(self) -> None:
        self._undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", MsmBayesWarning)
        # Formulas set this filter for a moment, but another thread could take it away meanwhile.
        warnings.simplefilter("error", DataMismatchWarning)
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            messages = getattr(_thread, "messages", None)
            if messages is not None and issubclass(category, MsmBayesWarning):
                messages.append(str(message))
            else:
                usual(message, category, *place, **more)

        warnings.showwarning = show


_filters, _thread = _Filters(), threading.local()


class _Pickler(cloudpickle.Pickler):
    """Leaves out the package's caches, which are quicker to rebuild than to send."""

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if not kind.__module__.startswith("msmbayes.") or not hasattr(value, "__dict__"):
            return super().reducer_override(value)
        build, arguments, *rest = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        if rest and isinstance(rest[0], dict):
            rest[0] = {
                name: part
                for name, part in rest[0].items()
                if not isinstance(getattr(kind, name, None), cached_property)
            }
        return build, arguments, *rest


def packed(task: Any) -> bytes:
    """Pickle what is to be sent to a worker."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(task)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(
            f"The work cannot be sent to other processes: {error}. Keep open files, locks and "
            "executors out of your functions and columns, or use a ThreadPoolExecutor."
        ) from error
    return buffer.getvalue()


def require_version(version: str) -> None:
    """Refuse, on a worker, what another version has sent."""
    if version != __version__:
        raise MsmBayesError(
            f"A worker has msmbayes {__version__}, and this process {version}. Install "
            "the same version everywhere."
        )


def _run_batch(task: Any, items: Sequence[Any], version: str) -> tuple[list[Any], float]:
    """Return the results, and the seconds that each took. This runs on a worker."""
    require_version(version)
    task, began = pickle.loads(task) if isinstance(task, bytes) else task, time.perf_counter()
    # The executor has the other cores.
    with serial_blas(), using_cores(1), _filters.held(), muted():
        results = [task(item) for item in items]
    return results, (time.perf_counter() - began) / len(items)


class _Pool:
    """An executor or a Dask client, behind one interface."""

    def __init__(self, executor: Any) -> None:
        dask = sys.modules.get("distributed")  # whoever has a client has imported it
        self._client, self._lost = None, (futures.BrokenExecutor, futures.CancelledError)
        if dask is not None and isinstance(executor, dask.Client):
            self._client, executor = executor, executor.get_executor(pure=False)
        elif dask is not None and isinstance(executor, dask.cfexecutor.ClientExecutor):
            self._client = executor._client  # noqa: SLF001 (Dask has no public way back)
        elif not isinstance(executor, futures.Executor):
            raise ModelError(
                "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), "
                f"or a Dask client; not {quoted(executor)}."
            )
        if dask is not None:
            self._lost += (dask.KilledWorker, dask.comm.CommClosedError)  # type: ignore[assignment]
        self._executor = executor
        self.shares_memory = type(executor) is futures.ThreadPoolExecutor

    def workers(self) -> int:
        """Count the workers, which on a cluster come and go."""
        if self._client is None:
            return getattr(self._executor, "_max_workers", None) or _WORKERS
        with self._usable():
            return max(sum(self._client.nthreads().values()), os.cpu_count() or 1)

    def share(self, task: Callable[[Any], Any]) -> Any:
        """Return what stands for the task in each batch."""
        if self.shares_memory:
            return task
        sent = packed(task)
        if self._client is None:
            return sent
        # Scattered data would be lost with a worker, but a task's result can be made again.
        with self._usable(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(bytes, sent, pure=False)

    def submit(self, shared: Any, items: Sequence[Any]) -> futures.Future[Any]:
        with self._usable():
            return self._executor.submit(_run_batch, shared, items, __version__)

    def result(self, future: futures.Future[Any]) -> tuple[list[Any], float]:
        try:
            return future.result()
        except self._lost as error:
            raise broken(error) from error

    @contextmanager
    def _usable(self) -> Iterator[None]:
        if self._client is not None and self._client.status in ("closing", "closed"):
            raise broken(RuntimeError("the client is closed"))
        try:
            yield
        except (RuntimeError, OSError, *self._lost) as error:
            raise broken(error) from error


def broken(error: BaseException) -> MsmBayesError:
    """Word the error for an executor that has failed."""
    cause = f"{type(error).__name__}: {error}".strip(": \n")
    return MsmBayesError(
        f"The executor stopped before the work was done ({cause}). Start a new one. If a worker "
        "died, it may have run out of memory, so use fewer; and in a script, put your code under "
        "`if __name__ == '__main__':`."
    )


def _completed(
    task: Callable[[Item], Result], items: Sequence[Item], pool: _Pool
) -> Generator[tuple[int, Result], None, None]:
    """Yield each item's place and result as it arrives, with only a few batches ever waiting."""
    shared, sent, size = pool.share(task), 0, 1
    pending: dict[futures.Future[Any], int] = {}
    try:
        while sent < len(items) or pending:
            workers = pool.workers()
            while sent < len(items) and len(pending) < 2 * workers:
                count = max(1, min(size, (len(items) - sent) // workers))
                pending[pool.submit(shared, items[sent : sent + count])] = sent
                sent += count
            # The timeout lets Ctrl-C through on Windows. A future that a pool's shutdown cancelled
            # never wakes the wait, so each is asked in turn.
            futures.wait(pending, 0.5, futures.FIRST_COMPLETED)
            for future in [future for future in pending if future.done()]:
                results, seconds = pool.result(future)
                yield from enumerate(results, pending.pop(future))
                if not pool.shares_memory:
                    size = int(_BATCH_SECONDS / max(seconds, 1e-6))
    finally:
        for future in pending:
            future.cancel()

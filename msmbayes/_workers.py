"""Shards that stay where they are, in this process or on Dask workers, and passes over them."""

import pickle
import re
import sys
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from typing import Any

from msmbayes._messages import counted, quoted, without_particulars
from msmbayes._progress import muted, on_ticks, progress, tick
from msmbayes._tasks import broken, collected_warnings, packed, require_version
from msmbayes._threads import serial_blas, using_cores
from msmbayes._version import __version__
from msmbayes.errors import ModelError, MsmBayesError

#: What the checked rows of all shards may hold in one process. The rest are read on every pass.
KEPT_BYTES = 1_000_000_000
# How often a shard may lose its worker in one pass, and the seconds to wait for any worker at all.
_LOSSES, _PATIENCE = 3, 60.0

_lock = threading.Lock()
_everyone: "weakref.WeakSet[Held]" = weakref.WeakSet()


def client_of(executor: Any) -> Any:
    """Return a Dask client, or None for this process; refuse any other executor."""
    dask = sys.modules.get("distributed")  # whoever has a client has imported it
    if executor is not None and not (dask and isinstance(executor, dask.Client)):
        raise ModelError(
            f"executor must be a Dask client here, not {quoted(executor)}: no other keeps rows on "
            "its workers. Leave it out to use this machine's processors."
        )
    return executor


def is_lazy(value: Any) -> bool:
    """Tell whether Dask has yet to compute something."""
    return hasattr(type(value), "__dask_graph__")


def memory_share(share: float, otherwise: int) -> float:
    """Return this share of a Dask worker's memory limit, if that is where this is running."""
    with suppress(KeyError, ValueError):
        limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
        return share * limit if limit else otherwise
    return otherwise


class Held:
    """A shard where it lives, with whatever has been worked out from it and kept."""

    def __init__(self, shard: Any, group: str, *inputs: Any) -> None:
        self.shard, self.inputs, self.group = shard, inputs, group
        self.kept: dict[str, tuple[Any, Any, int]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (self.shard, self.group, *self.inputs)  # as Dask spills it to disk

    def remembered(self, slot: str, key: Any, build: Callable[[], Any]) -> Any:
        """Return what a slot holds for this key; else build it, and keep it if there is room."""
        if (known := self.kept.get(slot)) is not None and known[0] == key:
            return known[1]
        del known
        self.kept.pop(slot, None)
        size = getattr(found := build(), "nbytes", 0)
        with _lock:
            _everyone.add(self)
            room = memory_share(0.25, KEPT_BYTES) - size
            for others in [own for own in _everyone if own.group != self.group], []:
                taken = sum(own[2] for held in _everyone for own in list(held.kept.values()))
                if not size or taken <= room:
                    self.kept[slot] = key, found, size
                    break
                for other in others:
                    other.kept.clear()
        return found


class Shared:
    """What many passes need, and so is sent to a cluster once."""

    def __init__(self, value: Any) -> None:
        self.value, self.key, self.sent = value, uuid.uuid4().hex, dict[str, Any]()

    def on(self, client: Any) -> Any:
        """Return its future, which Dask can make again if a worker is lost."""
        if client.id not in self.sent:
            self.sent[client.id] = client.submit(bytes, packed(self.value), pure=False)
        return self.sent[client.id]


def _run(held: Held, function: Any, shared: Any, arguments: Any) -> tuple[Any, list[str]]:
    """Return a task's result and its warnings. Its errors name the shard."""
    with collected_warnings() as messages, muted():
        try:
            return function(held, shared, *arguments), messages
        except MsmBayesError as error:
            if name := getattr(held.shard, "name", None):
                error.args = (f"In {name}: {error}",)
            raise


def _run_on_worker(held: Held, call: bytes, shared: bytes, key: str, version: str) -> Any:
    require_version(version)
    worker = sys.modules["distributed"].get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled(_: float) -> None:
        if task.state == "cancelled":  # Dask itself would let it run to its end
            raise CancelledError

    function, arguments = pickle.loads(call)
    with serial_blas(), using_cores(1), on_ticks(stop_if_cancelled):
        own = held.remembered("shared", key, lambda: pickle.loads(shared))
        return _run(held, function, own, arguments)


class Workers:
    """Runs a function on every shard. A shard's ``inputs`` may be lazy parts of a Dask frame."""

    def __init__(self, shards: Sequence[Any], inputs: Sequence[Sequence[Any]], client: Any) -> None:
        self.shards, self.client, group = shards, client, uuid.uuid4().hex
        self._held = [Held(shard, group, *own) for shard, own in zip(shards, inputs, strict=True)]
        self._homes: dict[int, tuple[str, Any]] = {}
        self._computed: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self._held)

    def map(
        self,
        function: Callable[..., Any],
        shared: Shared,
        *arguments: Any,
        passes: float = 1,
        doing: str = "This pass",
    ) -> Iterator[tuple[Any, list[str]]]:
        """Yield ``function(held, shared value, *arguments)`` and its warnings, in shards' order."""
        run = self._here if self.client is None else self._there
        with closing(run(function, shared, arguments)) as results:
            for found in progress(results, doing, True, len(self)):
                tick(passes / len(self))
                yield found

    def _here(self, function: Any, shared: Shared, arguments: Any) -> Any:
        for held in self._held:
            with on_ticks(lambda _: None):
                found = _run(held, function, shared.value, arguments)
            yield found

    def _there(self, function: Any, shared: Shared, arguments: Any) -> Any:
        dask, client, call = sys.modules["distributed"], self.client, packed((function, arguments))
        tasks: dict[int, Any] = {}

        def send(places: Sequence[int]) -> None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._settle(places)
                for i in places:
                    worker, held = self._homes[i]
                    given = held, call, shared.on(client), shared.key, __version__
                    tasks[i] = client.submit(_run_on_worker, *given, workers=[worker], pure=False)

        try:
            if client.status in ("closing", "closed"):
                raise CancelledError("the client is closed")
            send(range(len(self)))
            losses = dict.fromkeys(tasks, 0)
            for place in range(len(self)):
                patience = 0.5
                while (found := _result(tasks[place], patience)) is None:
                    patience = 2 * patience if tasks[place].done() else 0.5  # it may be on its way
                    # A task that is tied to a lost worker would wait for ever.
                    alive = client.nthreads()
                    lost = [i for i in tasks if self._homes[i][0] not in alive]
                    losses |= {i: losses[i] + 1 for i in lost}
                    if max(losses.values()) > _LOSSES:
                        raise CancelledError("workers keep dying")
                    if lost:
                        send(lost)
                del tasks[place]
                yield found
        except (CancelledError, dask.KilledWorker, dask.comm.CommClosedError) as error:
            raise broken(error) from error
        finally:
            with suppress(Exception):  # the client may be what has failed
                if tasks and client.status == "running":
                    client.cancel(list(tasks.values()))

    def _settle(self, places: Sequence[int]) -> None:
        """Give each of these shards a living worker: that of its rows, or the least burdened."""
        client, deadline = self.client, time.monotonic() + _PATIENCE
        while not (threads := client.nthreads()):
            if time.monotonic() > deadline:
                raise CancelledError("the cluster has no workers")
            time.sleep(0.2)
        homeless = [i for i in places if self._homes.get(i, [None])[0] not in threads]
        lazy = {x.key: x for i in homeless for x in self._held[i].inputs if is_lazy(x)}
        if new := [key for key in lazy if key not in self._computed]:
            self._computed |= zip(new, client.compute([lazy[key] for key in new]), strict=True)
        futures = [self._computed[key] for key in lazy]
        sys.modules["distributed"].wait(futures)
        holders = client.who_has(futures) if futures else {}
        loads = dict.fromkeys(sorted(threads), 0.0)
        for worker in (worker for worker, _ in self._homes.values() if worker in loads):
            loads[worker] += 1 / threads[worker]
        for i in homeless:
            held = self._held[i]
            inputs = [self._computed[x.key] if is_lazy(x) else x for x in held.inputs]
            first = inputs[0].key if any(map(is_lazy, held.inputs)) else None
            near = [w for w in holders.get(first, ()) if w in loads]
            loads[worker := min(near or loads, key=loads.__getitem__)] += 1 / threads[worker]
            # As bytes, or Dask would search a shard's every part for futures.
            given = packed(held.shard), held.group, *inputs
            self._homes[i] = worker, client.submit(_unpacked, *given, workers=[worker], pure=False)

    def summarised(self, messages: Sequence[Sequence[str]]) -> list[str]:
        """Give each kind of the shards' messages once, and say where it arose."""
        kinds: dict[str, list[tuple[Any, str]]] = {}
        for shard, own in zip(self.shards, messages, strict=True):
            for message in dict.fromkeys(own):
                kinds.setdefault(kind_of(message), []).append((shard, message))
        found = []
        for (shard, message), *others in kinds.values():
            same = len(others) + 1 == len(self) and all(own == message for _, own in others)
            more = f" (and likewise in {counted(len(others), 'other shard')})" * bool(others)
            found.append(message if same else f"In {shard.name}{more}: {message}")
        return found


def _result(future: Any, seconds: float) -> Any:
    try:
        return future.result(seconds)
    except TimeoutError:
        if future.status == "error":  # the task's own
            raise
        return None


def _unpacked(shard: bytes, group: str, *inputs: Any) -> Held:
    return Held(pickle.loads(shard), group, *inputs)


def kind_of(message: str) -> str:
    """Return a message without its figures, its plurals and the subjects that it names."""
    return re.sub(r"[\d,.]|s\b", "", without_particulars([message])[0])

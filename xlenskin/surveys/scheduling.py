"""Calls side by side, on this machine's cores or on the active dask cluster, a few in hand at a time."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import cloudpickle
import dask.config
import dask.system

from ..core.parallel import active_client
from .processes import Processes, Stopped

BACKLOG = 16  # tasks that wait on a cluster beyond its threads, so that an adaptive one sees cause to grow


def _result(future: Future[Any]) -> Any:
    lost = getattr(sys.modules.get("distributed"), "KilledWorker", ())
    return Stopped(False) if isinstance(future.exception(), lost) else future.result()


def as_they_end(
    function: Callable[[bytes], Any],
    arguments: Iterable[tuple[Any, bytes]],
    workers: int | None,
    timeout: float | None,
) -> Iterator[tuple[Any, Any]]:
    """Each argument's key, with its result or with `Stopped`. Closing the iterator ends the work."""
    client, parcel, waiting = active_client(), cloudpickle.dumps(function), iter(arguments)
    pending: dict[Future[Any], Any] = {}
    with ExitStack() as stack:
        if client is None:
            workers = workers or int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
            executor: Any = stack.enter_context(ThreadPoolExecutor(workers))
            stack.callback((processes := Processes(parcel)).close)
        else:
            executor, processes = (
                client.get_executor(pure=False),
                client.submit(Processes, parcel, pure=False),
            )
            stack.callback(executor.shutdown, wait=False)
        while True:
            room = (workers or sum(client.nthreads().values()) + BACKLOG) - len(pending)
            for key, argument in itertools.islice(waiting, max(room, 0)):
                pending[executor.submit(Processes.call, processes, argument, timeout)] = key
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), _result(future)

"""Independent tasks on dask, with BLAS held to one thread beneath them. Within a task, all runs in place."""

import contextvars
import operator
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, TypeVar

import dask.base
import dask.local
import dask.system
import dask.threaded
import scipy.linalg  # noqa: F401 (loads scipy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

WORTH_SENDING = 2.0  # seconds of work: less is done sooner than a cluster's workers can be sent the data

_in_task = contextvars.ContextVar("in_task", default=False)
_lock = threading.Lock()
_limits: list[list[int]] = []  # one entry for each holder; the first has the counts to restore


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=True):
        # threadpoolctl 3.8 heeds only the thread that first set a limit, but any of dask's may end ours.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The matrices are too small to gain from BLAS's threads, which would fight dask's for the cores."""
    with _lock:
        _limits.append([] if _limits else [library.num_threads for library in _blas_libraries()])
        if _limits[-1]:
            _set_blas_threads([1] * len(_limits[-1]))
    try:
        yield
    finally:
        with _lock:
            if original := _limits.pop():
                _set_blas_threads(original)


def _run(function: Callable[[Item], Result], item: Item) -> Result:
    outer = _in_task.set(True)
    try:
        with single_threaded_blas():
            return function(item)
    finally:
        _in_task.reset(outer)


def _scheduler() -> Any:
    """dask's active scheduler, or None where work must stay on this thread."""
    if _in_task.get():
        return None
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            return None  # a task that waited for others could hold the worker's only thread
    scheduler = dask.base.get_scheduler() or dask.threaded.get
    return None if scheduler is dask.local.get_sync else scheduler


def active_client() -> Any:
    """The dask.distributed client to which tasks go, if there is one."""
    owner, distributed = getattr(_scheduler(), "__self__", None), sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _compute(scheduler: Any, function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    if scheduler is None or len(items) < 2 or (scheduler is dask.threaded.get and threads < 2):
        return list(map(function, items))
    # The partial hides the arrays from dask, which would search them. A user's progress bar is spared too.
    graph = {f"task-{k}": (partial(_run, function, item),) for k, item in enumerate(items)}
    with single_threaded_blas():
        return list(scheduler(graph, list(graph), callbacks=()))


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """What each job returns. They share memory, so they run on dask's threads even beside a cluster."""
    return _compute(_scheduler() and dask.threaded.get, operator.call, list(jobs))


def map_tasks(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, on the active scheduler. A cluster is used if the first item takes long."""
    if len(items := list(items)) < 2 or active_client() is None:
        return _compute(_scheduler(), function, items)
    began, first, rest = time.perf_counter(), function(items[0]), items[1:]
    if len(rest) < 2 or (time.perf_counter() - began) * len(rest) < WORTH_SENDING:
        return [first, *_compute(dask.threaded.get, function, rest)]
    with kept_on_workers(function) as mapped:
        return [first, *mapped(rest)]


def _run_kept(name: str, item: Any) -> Any:
    return _run(sys.modules["distributed"].get_worker().plugins[name].function, item)


@contextmanager
def kept_on_workers(function: Callable[[Item], Result]) -> Iterator[Callable[[Iterable[Item]], list[Result]]]:
    """`map_tasks` for many calls with one large function, which a cluster's workers are sent only once.

    It goes as a plugin, which dask also gives to workers that start later. Scattered data would be lost with
    their worker, and the memory manager would drop the copies between tasks.
    """
    if (client := active_client()) is None:
        yield partial(map_tasks, function)
        return
    plugin, name = sys.modules["distributed"].WorkerPlugin(), f"xlenskin-{uuid.uuid4().hex}"
    plugin.function = function
    client.register_plugin(plugin, name=name)
    try:
        yield lambda items: client.gather(client.map(partial(_run_kept, name), list(items), pure=False))
    finally:
        client.unregister_worker_plugin(name)

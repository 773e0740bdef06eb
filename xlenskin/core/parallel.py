"""Independent tasks on the active dask scheduler, with BLAS held to one thread beneath them."""

import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import dask
import dask.base
import dask.system
import dask.threaded
import scipy.linalg  # noqa: F401 (loads scipy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from .cluster import active_client, map_on_cluster
from .threads import map_on_threads, on_a_thread, other_threads_at_work

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()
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
    outer, _thread.in_task = getattr(_thread, "in_task", False), True
    try:
        with single_threaded_blas():
            return function(item)
    finally:
        _thread.in_task = outer


def _in_task() -> bool:
    """Whether another scheduler than the threaded one has sent this thread its work."""
    return getattr(_thread, "in_task", False)


def cluster_at_hand() -> Any:
    """The client to which a `map_tasks` called here would go, if there is one."""
    return None if _in_task() else active_client()


def thread_count() -> int:
    """How many tasks of a `map_tasks` called here may run at once, in this process's memory."""
    if _in_task() or dask.base.get_scheduler() not in (None, dask.threaded.get):
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def has_idle_thread() -> bool:
    """Whether a `map_here` would get help just now."""
    return thread_count() > 1 + other_threads_at_work()


def map_here(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in this process: for work too small or too bulky to send to another."""
    if len(items := list(items)) < 2 or (threads := thread_count()) < 2:
        return list(map(function, items))
    with single_threaded_blas():
        return map_on_threads(function, items, threads)


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """What each of some unlike jobs gives. The serial parts of one then overlap the others."""
    return map_here(operator.call, jobs)


def meanwhile(job: Callable[[], Result]) -> Callable[[], Result]:
    """What gives the result of a `job`, which is begun now unless there is only this thread to do it."""
    return on_a_thread(job).result if thread_count() > 1 or cluster_at_hand() else job


def map_tasks(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item. One item, or a map within a task that was sent, runs directly."""
    items = list(items)
    if len(items) < 2 or _in_task() or (scheduler := dask.base.get_scheduler()) in (None, dask.threaded.get):
        return map_here(function, items)
    if (client := active_client()) is not None:
        return map_on_cluster(client, partial(_run, function), items)
    # The partial hides the arrays from dask, which would otherwise search and hash them.
    graph = {f"task-{k}": (partial(_run, function, item),) for k, item in enumerate(items)}
    return list(scheduler(graph, list(graph)))

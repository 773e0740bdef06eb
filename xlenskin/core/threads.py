"""Tasks on this process's threads, for when dask's scheduler is the threaded one.

That scheduler wakes the caller between any two tasks, which costs as much as a small one. Here the caller
works too, and each thread takes its next item for itself. A map within a task is helped by any idle thread.
"""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 256  # they are started only as they are needed


class _Crew:
    """The helping threads, and the count of those at work, callers included."""

    def __init__(self) -> None:
        self.pool, self.lock = ThreadPoolExecutor(MOST_THREADS, "xlenskin"), threading.Lock()
        self.busy, self.own = 0, threading.local()

    def _count(self, change: int) -> None:
        with self.lock:
            self.busy += change

    @contextmanager
    def counted(self, working: bool) -> Iterator[None]:
        """This thread, as at work or not."""
        before, self.own.working = getattr(self.own, "working", False), working
        self._count(working - before)
        try:
            yield
        finally:
            self.own.working = before
            self._count(before - working)

    def _help(self, work: Callable[[], None]) -> None:
        self.own.working = True
        try:
            work()
        finally:
            self._count(-1)

    def hired(self, work: Callable[[], None], wanted: int, limit: int) -> list[Any]:
        with self.lock:
            count = max(min(wanted, limit - self.busy), 0)
            self.busy += count
        return [self.pool.submit(contextvars.copy_context().run, self._help, work) for _ in range(count)]


@cache
def _crew(process: int) -> _Crew:
    """A forked process has none of its parent's threads."""
    return _Crew()


def other_threads_at_work() -> int:
    crew = _crew(os.getpid())
    return crew.busy - getattr(crew.own, "working", False)


def on_a_thread(job: Callable[[], Result]) -> "Future[Result]":
    return _crew(os.getpid()).pool.submit(contextvars.copy_context().run, job)


def map_on_threads(function: Callable[[Item], Result], items: Sequence[Item], limit: int) -> list[Result]:
    """With at most `limit` threads at work in the process. After an error or a Ctrl-C no item is begun."""
    crew, waiting, results = _crew(os.getpid()), deque(enumerate(items)), dict[int, Result]()

    def one() -> bool:
        try:
            k, item = waiting.popleft()
        except IndexError:
            return False
        try:
            results[k] = function(item)
        except BaseException:
            waiting.clear()
            raise
        return True

    def work() -> None:
        while crew.busy <= limit and one():  # another caller may have begun since
            pass

    helpers: list[Any] = []
    try:
        with crew.counted(True):
            while waiting:
                helpers += crew.hired(work, len(waiting) - 1, limit)
                one()
    finally:
        waiting.clear()
        with crew.counted(False):
            wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[k] for k in range(len(items))]

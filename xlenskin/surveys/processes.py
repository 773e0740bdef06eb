"""Calls in processes of their own, so that a crash or an overrun costs only that call.

They are plain subprocesses that talk through pipes. multiprocessing's would run the user's script again.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from typing import Any, NamedTuple

from ..core.errors import XlenskinError

ATTEMPTS = 2
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
ONE_THREAD["DASK_SCHEDULER"] = "synchronous"


class Stopped(NamedTuple):
    """In the place of the result of a call that gave none."""

    timed_out: bool


def _exchange(process: Any, message: bytes) -> Any:
    pickle.dump(message, process.stdin)
    process.stdin.flush()
    return pickle.load(process.stdout)


def _end(process: Any) -> None:
    process.kill()
    with suppress(OSError), process:  # leaving the block closes its pipes, and waits for it
        pass


def _kill_all(running: set[Any], idle: list[Any]) -> None:
    for process in list(running):
        process.kill()
    while idle:
        _end(idle.pop())


class Processes:
    """As many as there are threads that call, each holding one pickled function.

    A copy on a dask worker starts its own, and ends them when dask lets go of it.
    """

    def __init__(self, function: bytes) -> None:
        self._function = function
        self._running: set[Any] = set()
        self._idle: list[Any] = []
        self.close = weakref.finalize(self, _kill_all, self._running, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return Processes, (self._function,)

    def _started(self) -> Any:
        # dask has glibc return freed memory at once, which slows a fit by a third.
        inherited = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
        return subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=inherited | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent
        )

    def _attempt(self, argument: bytes, timeout: float | None) -> Any:
        try:
            process, is_new = self._idle.pop(), False
        except IndexError:
            process, is_new = self._started(), True
        late = threading.Event()

        def stop() -> None:
            late.set()
            process.kill()

        clock, result = threading.Timer(timeout or threading.TIMEOUT_MAX, stop), Stopped(False)
        self._running.add(process)
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                if is_new and (refusal := _exchange(process, self._function)):
                    raise XlenskinError(f"Another process cannot load the model or the options: {refusal}")
                if self.close.alive:
                    clock.start()
                    result = _exchange(process, argument)
        finally:
            clock.cancel()
            self._running.discard(process)
            if isinstance(result, Stopped) or late.is_set() or not self.close.alive:
                _end(process)
            else:
                self._idle.append(process)
        return Stopped(late.is_set()) if isinstance(result, Stopped) else result

    def call(self, argument: bytes, timeout: float | None) -> Any:
        """The function's result for these bytes. The seconds do not count a process's start."""
        for _ in range(ATTEMPTS):
            result = self._attempt(argument, timeout)
            if not isinstance(result, Stopped) or result.timed_out or not self.close.alive:
                break
        return result


def serve() -> None:
    answers, messages = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)  # whatever a library prints must stay out of the pipe

    def listen() -> None:
        try:
            while True:
                messages.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the parent has ended

    def answer(result: Any) -> None:
        pickle.dump(result, answers)
        answers.flush()

    threading.Thread(target=listen, daemon=True).start()
    try:
        function = pickle.loads(messages.get())
    except Exception as error:
        answer(repr(error))
        threading.Event().wait()
    answer("")
    while True:
        answer(function(messages.get()))

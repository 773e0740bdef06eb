"""A fit in a process of its own, so that it can be stopped at once. It talks through pipes, not files."""

import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import xarray as xr

from ..core.common import XlenskinWarning
from ..core.errors import explained
from ..core.progress import LISTENER, Mark
from .recipe import Recipe


class Job:
    """Its attributes fill in as the fit goes on. It ends with a `fit`, an `error`, or neither if stopped."""

    def __init__(self, recipe: Recipe, on_fit: Callable[["Job"], None]) -> None:
        self.recipe, self.began, self._on_fit = recipe, time.monotonic(), on_fit
        self.clock = time.strftime("%H:%M:%S")  # when it began
        self.stages: list[Mark] = []
        self.warnings: list[str] = []
        self.fit: xr.Dataset | None = None
        self.error, self._stopped = "", False
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import work; work()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent, whose end is the child's too
        )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    @property
    def running(self) -> bool:
        return self._listener.is_alive()

    def stop(self) -> None:
        self._stopped = True
        self._process.kill()
        self._listener.join()

    def _listen(self) -> None:
        with suppress(OSError), self._process as process:
            try:
                cloudpickle.dump(self.recipe, process.stdin)
                process.stdin.flush()
                while self.fit is None and not self.error:
                    name, value = pickle.load(process.stdout)
                    if name == "stages" and not self.stages:
                        self.began = time.monotonic()  # as the marks count it
                    if name in ("stages", "warnings"):
                        getattr(self, name).append(value)
                    else:
                        setattr(self, name, value)
                if self.fit is not None:
                    self._on_fit(self)
            except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                if not self._stopped:
                    self.error = (
                        "The fit's process ended, perhaps for want of memory; cut out a smaller part."
                    )
            except Exception as error:
                self.error = explained(error)
            process.kill()  # it has said all, and the job must not wait on its way out


def _end_with_parent() -> None:
    os.read(0, 1)  # it returns when the parent's end of the pipe closes
    os._exit(0)


def work() -> None:
    pipe, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # whatever a library prints must stay out of the pipe

    def send(name: str, value: Any) -> None:
        message = pickle.dumps((name, value))
        with lock:
            pipe.write(message)
            pipe.flush()

    def warn(message: object, category: type, *_: Any, **__: Any) -> None:
        if issubclass(category, XlenskinWarning):
            send("warnings", str(message))

    warnings.showwarning = warn
    LISTENER.set(lambda stage: send("stages", stage))
    try:
        recipe = pickle.load(sys.stdin.buffer)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        send("fit", recipe.run().load())
    except Exception as error:
        send("error", explained(error))

"""The first fit after an install: while it compiles its early kernels, a second process does the later ones.

numba compiles one at a time in a process. The second leaves its work in numba's cache, where the fit finds
it. If it fails or falls behind, the fit compiles them itself.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pkgutil import resolve_name
from typing import Any

from numba.core import event, types

from ..core.parallel import meanwhile, thread_count

PATIENCE = 120  # seconds

_SINGLE, _DOUBLE, _INDEX, _CELL = types.float32, types.float64, types.intp, types.uint32
_LIST, _TABLE, _IMAGES = _DOUBLE[::1], _DOUBLE[:, ::1], _SINGLE[:, ::1]

# With their usual arguments, in the order of need.
LATER_KERNELS: dict[str, tuple[Any, ...]] = {
    "evidence.products:add_channels": (
        types.Tuple([_IMAGES, _INDEX[::1], _IMAGES, _INDEX]),
        types.Tuple([_TABLE, _IMAGES, _DOUBLE[:, :, ::1], _SINGLE[:, :, ::1], _IMAGES]),
        *(types.UniTuple(_INDEX, 2), types.UniTuple(_INDEX, 3), _IMAGES, _TABLE),
    ),
    "evidence.linear:_difference": (_TABLE, _TABLE, _DOUBLE, _IMAGES),
    "response.operators:_placed": (_IMAGES, _INDEX[::1], _INDEX, _INDEX, _IMAGES),
    "disk.geometry:_deprojected": (_LIST, _LIST, _LIST, _TABLE),
    "disk.distortions:in_plane": (_LIST, _LIST, _LIST),
    "evidence.terms:_between_rings": (_LIST, _LIST, _LIST),
    "disk.profile:channel_shares": (_LIST, _LIST, _TABLE, _INDEX, _IMAGES),
    "disk.profile:add_lines": (_LIST, _LIST, _LIST, _CELL[::1], _TABLE, _TABLE),
    "lens.deflection:_multipole": (_LIST, _LIST, _DOUBLE, _DOUBLE, _DOUBLE),
    "disk.splines:spline": (_LIST, _DOUBLE, _LIST, types.boolean),
    "disk.distortions:light_radius": (_TABLE, _LIST, _DOUBLE),
    "disk.distortions:layer_radii": (_TABLE, _DOUBLE),
    "disk.distortions:thickened": (types.UniTuple(_LIST, 3), _TABLE, _TABLE, _TABLE, _DOUBLE, _DOUBLE),
    "disk.splines:spline_weights": (_LIST, _DOUBLE, _INDEX, types.boolean),
}


def _run_second_process() -> None:
    with suppress(OSError, subprocess.SubprocessError):
        subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=PATIENCE,
        )


@cache
def _second_process(parent: int) -> Callable[[], None]:
    """Start it, once for each `parent`, and return what waits for its end."""
    possible = thread_count() > 1 and sys.executable and not hasattr(sys, "frozen")
    return meanwhile(_run_second_process) if possible else lambda: None


def _own_name(happening: event.Event) -> str:
    function = happening.data["dispatcher"].py_func
    package, _, module = str(function.__module__).partition(".")
    return f"{module}:{function.__name__}" if package == "xlenskin" else ""


class _Listener(event.Listener):
    """It also holds off the garbage collector, whose passes would add a tenth to the compiler's time."""

    def __init__(self) -> None:
        self.collecting, self.depth = gc.isenabled(), 0

    def collect(self, wanted: bool) -> None:
        if self.collecting:
            gc.enable() if wanted else gc.disable()

    def on_start(self, event: event.Event) -> None:
        self.depth += 1
        self.collect(False)
        if _own_name(event):
            _second_process(os.getpid())

    def on_end(self, event: event.Event) -> None:
        self.depth = max(self.depth - 1, 0)
        self.collect(not self.depth)
        usual = LATER_KERNELS.get(_own_name(event))
        if usual and usual != tuple(event.data["args"]):
            # It is saved next, and numba's cache can mix up two versions that are saved at once.
            _second_process(os.getpid())()


@contextmanager
def compiling_on_two_cores() -> Iterator[None]:
    """Nothing happens unless a kernel is missing from the cache."""
    listener = _Listener()
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        listener.collect(True)


if __name__ == "__main__":
    gc.disable()
    for name, arguments in LATER_KERNELS.items():
        resolve_name(f"xlenskin.{name}").compile(arguments)

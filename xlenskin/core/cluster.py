"""Tasks on a dask.distributed cluster, with large objects sent to each worker only once.

Those objects are kept outside dask's own memory, whose manager would drop the copies between tasks.
A worker that is new, or was restarted, says what it lacks and is sent it.
"""

import ctypes
import io
import os
import pickle
import platform
import sys
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle
import dask.base

ATTEMPTS = 20
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
USUAL_MMAP_BYTES, KEPT_BYTES = 2**17, 2**25  # glibc's first threshold, and the highest to which it would move


class Resident:
    """Marks a class whose objects never change, and so can stay on the workers."""


class _Lacking(NamedTuple):
    worker: str
    tokens: list[str]


_tokens: "weakref.WeakKeyDictionary[Resident, tuple[str, list[Resident]]]" = weakref.WeakKeyDictionary()
_released: list[str] = []  # tokens whose objects are gone from this process
_held: dict[str, Any] = {}  # on a worker: each token's bytes, or its object once that has been used
_opening = threading.RLock()


def active_client() -> Any:
    """The client that dask would compute on, if there is one."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, distributed.Client) else None


class _Packer(cloudpickle.Pickler):
    """Writes a token in the place of each resident object but `whole`."""

    def __init__(self, whole: Any) -> None:
        self.file, self.whole = io.BytesIO(), whole
        self.needs: dict[str, Resident] = {}
        self.fresh: dict[str, bytes] = {}
        super().__init__(self.file)

    def persistent_id(self, thing: Any) -> str | None:
        if not isinstance(thing, Resident) or thing is self.whole:
            return None
        if thing not in _tokens:
            inner, token = _packed(thing, whole=thing), uuid.uuid4().hex
            _tokens[thing] = token, list(inner.needs.values())
            weakref.finalize(thing, _released.append, token)
            self.fresh |= inner.fresh | {token: inner.file.getvalue()}
        token, within = _tokens[thing]
        self.needs |= {_tokens[part][0]: part for part in within} | {token: thing}
        return token


def _packed(thing: Any, whole: Any = None) -> _Packer:
    packer = _Packer(whole)
    packer.dump(thing)
    return packer


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, token: str) -> Any:
        with _opening:
            if isinstance(_held[token], bytes):
                _held[token] = _Unpacker(io.BytesIO(_held[token])).load()
            return _held[token]


def _hold(parcels: dict[str, bytes], released: list[str]) -> None:
    for token in released:
        _held.pop(token, None)
    for token, parcel in parcels.items():
        _held.setdefault(token, parcel)


@contextmanager
def _keeping_memory() -> Iterator[None]:
    """dask has glibc return freed memory at once, and fetching it again would take a third of an evidence."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(M_TRIM_THRESHOLD, 2 * KEPT_BYTES)
    library.mallopt(M_MMAP_THRESHOLD, KEPT_BYTES)
    try:
        yield
    finally:
        library.mallopt(M_TRIM_THRESHOLD, int(trim))
        library.mallopt(M_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", USUAL_MMAP_BYTES)))


def _task(message: tuple[bytes, bytes, str]) -> Any:
    share, call, tokens = message
    if lacking := [token for token in tokens.split() if token not in _held]:
        return _Lacking(sys.modules["distributed"].get_worker().address, lacking)
    with _keeping_memory():
        return list(map(_Unpacker(io.BytesIO(call)).load(), pickle.loads(share)))


def _send(client: Any, parcels: dict[str, bytes], workers: list[str] | None = None) -> None:
    released = [_released.pop() for _ in range(len(_released) if workers is None else 0)]
    if parcels or released:
        # A worker that has just died need not answer: its successor will ask.
        client.run(_hold, parcels, released, workers=workers, on_error="ignore")


@lru_cache(maxsize=1)
def _threads_at(client: Any, second: int) -> int:
    return max(sum(client.nthreads().values()), 2)


def _threads(client: Any) -> int:
    """Asked for once a second at most. A cluster may still be growing."""
    return _threads_at(client, int(time.monotonic()))


def map_on_cluster(client: Any, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    packer = _packed(function)
    _send(client, packer.fresh)
    shared = packer.file.getvalue(), " ".join(packer.needs)
    # A task costs the scheduler about as much as a small evidence, so each takes a share of the items.
    count = min(len(items), _threads(client))
    shares = [cloudpickle.dumps(items[k::count]) for k in range(count)]
    results: dict[int, Any] = {}
    for _ in range(ATTEMPTS):
        waiting = [k for k in range(count) if k not in results]
        # The client sends a message at most every 10 ms. So the tasks go in one.
        futures = client.map(_task, [(shares[k], *shared) for k in waiting], pure=False)
        answers = dict(zip(waiting, client.gather(futures), strict=True))
        results |= {k: answer for k, answer in answers.items() if not isinstance(answer, _Lacking)}
        if len(results) == count:
            return [results[k % count][k // count] for k in range(len(items))]
        for worker, tokens in dict(a for a in answers.values() if isinstance(a, _Lacking)).items():
            things = {token: packer.needs[token] for token in tokens}
            _send(client, {t: _packed(thing, thing).file.getvalue() for t, thing in things.items()}, [worker])
    raise ConnectionError(
        "The cluster's workers keep losing the data that are sent to them, probably by restarting for lack "
        "of memory. Give each worker more, or cut the cube down."
    )

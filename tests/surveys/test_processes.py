"""Calls in other processes: crashes, overruns, and the loss of a dask worker or of the parent."""

import os
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Client

from xlenskin.surveys.processes import Stopped
from xlenskin.surveys.scheduling import as_they_end


def obeying(folder):
    """A closure, so that the other process need not import this file."""

    def obey(order):
        marker = folder / order.decode()
        is_first, _ = not marker.exists(), marker.write_text(str(os.getpid()))
        if order == b"crash" or (order == b"crash once" and is_first):
            os._exit(1)
        if order == b"hang" or (order == b"hang once" and is_first):
            time.sleep(600)
        print("This must not reach the pipe.")
        return order.upper(), os.getpid()

    return obey


def results(folder, orders, timeout=None):
    return dict(as_they_end(obeying(folder), ((order, order.encode()) for order in orders), 1, timeout))


def soon(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_crash_or_an_overrun_costs_that_call_alone(tmp_path):
    found = results(tmp_path, ["a", "b", "hang", "crash", "crash once"], timeout=2)
    assert found["a"][1] == found["b"][1] != os.getpid()
    assert (found["hang"], found["crash"]) == (Stopped(timed_out=True), Stopped(timed_out=False))
    assert found["crash once"][0] == b"CRASH ONCE"
    assert all(has_ended(int(marker.read_text())) for marker in tmp_path.iterdir())


def test_a_script_needs_no_guard_and_its_processes_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, pathlib, time\n"
        "from xlenskin.surveys.scheduling import as_they_end\n"
        "def hang(_):\n"
        "    pathlib.Path('pid').write_text(str(os.getpid()))\n"
        "    time.sleep(600)\n"
        "open('runs', 'a').write('x')\n"
        "list(as_they_end(hang, [(0, b'')], 1, None))\n"
    )
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path) as script:
        try:
            child = int(soon(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text()))
        finally:
            script.kill()
    soon(lambda: has_ended(child))
    assert (tmp_path / "runs").read_text() == "x"


def test_a_cluster_that_loses_a_worker_finishes(tmp_path):
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        (worker,) = client.run(os.getpid).values()

        def orders():
            yield "hang once", b"hang once"
            child = int(
                soon(lambda: (tmp_path / "hang once").exists() and (tmp_path / "hang once").read_text())
            )
            assert psutil.Process(child).ppid() == worker
            psutil.Process(worker).kill()
            yield "a", b"a"

        found = dict(as_they_end(obeying(tmp_path), orders(), None, None))
        assert [found[order][0] for order in ("hang once", "a")] == [b"HANG ONCE", b"A"]
        soon(lambda: has_ended(found["a"][1]))


def test_only_a_few_arguments_are_in_hand(tmp_path):
    orders = iter([(k, b"a") for k in range(100)])
    ending = as_they_end(obeying(tmp_path), orders, 1, None)
    _, (_, child) = next(ending)
    ending.close()
    assert next(orders)[0] == 1
    assert has_ended(child)
    with pytest.raises(StopIteration):
        next(ending)

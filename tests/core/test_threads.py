"""Tasks on this process's threads."""

import threading
import time

import dask
import pytest

from xlenskin.core.parallel import map_tasks, meanwhile, side_by_side
from xlenskin.core.threads import map_on_threads


def test_results_keep_their_order_and_nested_maps_keep_to_the_limit():
    lock, busy, most = threading.Lock(), [], []

    def inner(number):
        with lock:
            busy.append(number)
            most.append(len(busy))
        time.sleep(0.002)
        with lock:
            busy.remove(number)
        return number**2

    found = map_on_threads(lambda k: map_on_threads(inner, range(5 * k, 5 * k + 5), 3), range(4), 3)
    assert sum(found, []) == [number**2 for number in range(20)]  # noqa: RUF017
    assert max(most) <= 3


@pytest.mark.parametrize("workers", [2, 3])
def test_as_many_tasks_run_at_once_as_dask_has_workers(workers):
    meeting = threading.Barrier(workers, timeout=30)
    with dask.config.set(scheduler="threads", num_workers=workers):
        assert sorted(map_tasks(lambda _: meeting.wait(), range(workers))) == list(range(workers))


def test_an_idle_thread_helps_a_map_within_a_task():
    meeting = threading.Barrier(2, timeout=30)
    met = map_on_threads(lambda _: map_on_threads(lambda _: meeting.wait(), range(2), 2), [0], 2)
    assert sorted(met[0]) == [0, 1]


def test_the_synchronous_scheduler_uses_no_other_thread():
    with dask.config.set(scheduler="synchronous"):
        threads = [*side_by_side(*[threading.get_ident] * 3), meanwhile(threading.get_ident)()]
    assert set(threads) == {threading.get_ident()}


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_any_thread_is_raised_and_ends_the_map(error, in_caller):
    caller, begun, meeting = threading.get_ident(), [], threading.Barrier(2, timeout=30)

    def task(number):
        begun.append(number)
        if number < 2:
            meeting.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise error
        time.sleep(0.01)

    with pytest.raises(error):
        map_on_threads(task, range(1000), 2)
    assert len(begun) < 1000
    assert sorted(map_on_threads(lambda _: meeting.wait(), range(2), 2)) == [0, 1]

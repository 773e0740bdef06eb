import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from xlenskin.core.parallel import map_tasks, side_by_side, single_threaded_blas


def blas_threads(_=None):
    ours = [library for library in threadpool_info() if "scipy_openblas" in library["prefix"]]
    return {library["num_threads"] for library in ours}


@pytest.mark.skipif(not blas_threads(), reason="numpy and scipy do not bring their own OpenBLAS")
def test_blas_is_held_to_one_thread_whichever_threads_begin_and_end_that():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        holder = single_threaded_blas()
        one.submit(holder.__enter__).result()
        assert blas_threads() == {1}
        other.submit(holder.__exit__, None, None, None).result()
        assert blas_threads() == {2}
        with dask.config.set(num_workers=2):
            assert map_tasks(blas_threads, range(4)) == [{1}] * 4
        assert blas_threads() == {2}


@pytest.mark.parametrize("workers", [2, 3])
def test_as_many_tasks_run_at_once_as_dask_has_workers_and_keep_their_order(workers):
    meeting = threading.Barrier(workers, timeout=30)
    with dask.config.set(scheduler="threads", num_workers=workers):
        found = map_tasks(lambda k: (k, meeting.wait())[0], range(4 * workers))
    assert found == list(range(4 * workers))


def test_a_map_within_a_task_stays_on_its_thread():
    with dask.config.set(scheduler="threads", num_workers=2):
        found = map_tasks(
            lambda _: {threading.get_ident(), *side_by_side(*[threading.get_ident] * 3)}, [0, 1]
        )
    assert [len(threads) for threads in found] == [1, 1] and {threading.get_ident()} not in found


def test_the_synchronous_scheduler_uses_no_other_thread():
    with dask.config.set(scheduler="synchronous", num_workers=2):
        assert set(side_by_side(*[threading.get_ident] * 3)) == {threading.get_ident()}

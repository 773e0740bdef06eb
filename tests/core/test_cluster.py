"""The evidence and a fit on worker processes."""

import os
import signal
from functools import partial

import mocks
import numpy as np
import pytest

from xlenskin.core import parallel

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def workers():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as local:
        yield local


class Counted:
    """A function that counts how often it is pickled."""

    sent = 0

    def __init__(self, function):
        self.function = function

    def __reduce__(self):
        Counted.sent += 1
        return partial, (self.function,)


def test_the_likelihood_travels_once_and_outlives_every_worker(workers, mock_cube, mock_fit):
    trials = [{"lens_x": 0.08 + 0.001 * k, "rotation_v_t": 190 + k} for k in range(4)]
    likelihood = mock_cube.lenskin.likelihood(mock_fit)
    with distributed.Client(workers) as client:
        with parallel.kept_on_workers(Counted(likelihood)) as mapped:
            found = mapped(trials[:2])
            for worker in client.run(os.getpid).values():
                os.kill(worker, signal.SIGKILL)
            found += mapped(trials[2:])
        left = client.run(lambda dask_worker: [name for name in dask_worker.plugins if "xlenskin" in name])
    np.testing.assert_allclose(found, list(map(likelihood, trials)), rtol=1e-9)
    assert Counted.sent == 1 and not any(left.values())


def test_only_long_work_is_sent(workers, monkeypatch):
    with distributed.Client(workers):
        assert set(parallel.map_tasks(lambda _: os.getpid(), range(4))) == {os.getpid()}
        monkeypatch.setattr(parallel, "WORTH_SENDING", 0.0)
        assert os.getpid() not in parallel.map_tasks(lambda _: os.getpid(), range(4))[1:]


def test_a_fit_is_the_same_here_or_on_workers_or_as_a_task_on_each(workers, mock_cube, monkeypatch):
    def fitted(cube):
        fit = cube.lenskin.fit(model, progress=False)
        return fit["estimate"].values, fit["error"].values

    model, chunked = mocks.KNOWN_LENS, mock_cube.chunk(velocity=5)
    expected, error = fitted(mock_cube)
    monkeypatch.setattr(parallel, "WORTH_SENDING", 0.0)
    with distributed.Client(workers) as client:
        tasks = [client.submit(partial(fitted, chunked), pure=False) for _ in range(2)]
        found = [task.result(timeout=300) for task in tasks] + [fitted(chunked)]
    for estimate, _ in found:
        assert np.all(np.abs(estimate - expected) <= 0.1 * error + 1e-9)

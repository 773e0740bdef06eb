"""Evaluations that are begun before they are asked for."""

import threading
from functools import partial

import dask
import numpy as np
import pytest
from test_posterior_methods import TARGET

from xlenskin.posterior.checkpoint import Record
from xlenskin.posterior.evaluations import Evaluations
from xlenskin.posterior.methods import run_sampler
from xlenskin.posterior.slices import slices

POINTS = np.arange(24.0).reshape(12, 2)


def evaluations(function, size=2, budget=10**6):
    record = Record({}, 0, np.empty(0), np.empty(0))
    return Evaluations(function, np.ones(size), record, budget=budget, path=None, tick=id)


@pytest.fixture(autouse=True)
def two_threads():
    with dask.config.set(scheduler="threads", num_workers=2):
        yield


def test_they_begin_at_once_and_are_made_once():
    sizes, begun = [], threading.Event()

    def function(points):
        sizes.append(len(points))
        begun.set()
        return points.sum(axis=1)

    calls = evaluations(function)
    calls.foresee(POINTS, 5)
    assert begun.wait(30) and calls.count == 0
    np.testing.assert_array_equal(calls(POINTS[:1] + 100), [201])
    np.testing.assert_array_equal(calls(POINTS), POINTS.sum(axis=1))
    assert sorted(sizes) == [1, 2, 5, 5] and calls.count == 13


def test_none_is_begun_past_the_budget():
    calls = evaluations(lambda points: points.sum(axis=1), budget=11)
    calls.foresee(POINTS, 5)
    assert not calls._foreseen[0].size


def test_they_stop_when_the_run_ends():
    sizes, begun, ended = [], threading.Event(), threading.Event()

    def function(points):
        sizes.append(len(points))
        begun.set()
        ended.wait(30)
        return points.sum(axis=1)

    calls = evaluations(function)
    calls.foresee(POINTS, 4)
    begun.wait(30)
    calls.close()
    ended.set()
    assert len(calls._foreseen[1]()) == sum(sizes) == 4


def test_the_draws_do_not_depend_on_the_scheduler():
    def draws():
        calls = evaluations(TARGET.log_likelihood, 4)
        target = TARGET._replace(log_likelihood=calls, foresee=calls.foresee)
        return run_sampler(target, partial(slices, walkers=8), 50, seed=0).draws.points

    threaded = draws()
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_array_equal(draws(), threaded)

"""Clocks, memory and a result's doubts, for the benchmarks."""

import os
import resource
import sys
import time


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1.024e-6
    )


def timed(call, *arguments, clock=time.perf_counter, **options):
    """Its result, and the seconds that it took."""
    start = clock()
    return call(*arguments, **options), clock() - start


def all_cpu():
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])


def codes(result):
    return result["diagnostic"].values.tolist() if "diagnostic" in result.dims else []

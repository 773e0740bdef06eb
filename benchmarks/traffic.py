"""What travels between processes for one evidence of m2 on a local cluster, and what a task costs.

    python benchmarks/traffic.py

The bytes are read from the loopback interface's counter, so they include all of dask's own messages.
"""

import time
from contextlib import ExitStack

import numpy as np
import psutil
from distributed import Client, LocalCluster
from measure import nearby_values
from scenes import reference_scene

from xlenskin.core.parallel import kept_on_workers

COUNT = 200


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if name.startswith("lo"))


def report(label, work, count):
    before, start = loopback_bytes(), time.perf_counter()
    results = work()
    kilobytes, seconds = (loopback_bytes() - before) / 1e3, time.perf_counter() - start
    print(f"{label:44} {kilobytes / count:9.1f} kB {1e3 * seconds / count:8.1f} ms")
    return results


def main():
    scene = reference_scene("m2")
    fit = scene.cube.lenskin.fit(scene.model)
    whole, trials = scene.cube.lenskin.likelihood(fit), nearby_values(fit, COUNT)
    alone = report("one process, per evidence", lambda: list(map(whole, trials)), COUNT)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster), ExitStack() as stack:
        mapped = report("sending it to two workers", lambda: stack.enter_context(kept_on_workers(whole)), 1)
        mapped(trials[:8])  # each worker loads its kernels
        batches = [trials[k : k + 8] for k in range(0, COUNT, 8)]
        spread = report("8 walkers at a time, per evidence", lambda: list(map(mapped, batches)), COUNT)
    print(f"Largest change of ln E: {np.abs(alone - np.ravel(spread)).max():.1g}")


if __name__ == "__main__":
    main()

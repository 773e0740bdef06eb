"""Time evidences, blind fits and posteriors beside PyAutoLens. Run it on an idle machine.

    python benchmarks/speed.py --peer-python ENV/bin/python [--sample m2 typical0]

ENV is an environment with autolens==2026.7.29.1 and numba. Without it only xlenskin is timed.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from astropy.io import fits
from measure import evaluation_seconds, median_seconds, peak_gigabytes
from scenes import REFERENCE, reference_scene

import xlenskin as xl
from xlenskin.core.parallel import single_threaded_blas
from xlenskin.evidence.images import Images
from xlenskin.evidence.products import add_products
from xlenskin.results.stored import estimates

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


def peer_seconds(python, channels):
    with tempfile.TemporaryDirectory() as folder, fits.open(REFERENCE / "cubes" / "m2.fits") as cube:
        part = [
            fits.PrimaryHDU(cube[0].data[channels]),
            fits.ImageHDU(cube["ERR"].data[channels], name="ERR"),
        ]
        fits.HDUList(part).writeto(Path(folder) / "part.fits")
        command = [os.path.abspath(python), REFERENCE.resolve() / "peer_autolens.py", "part.fits"]
        run = subprocess.run(
            command, cwd=folder, env=os.environ | ONE_THREAD, capture_output=True, check=True
        )
    return float(run.stdout.split()[-1])


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, progress=False, **options), time.perf_counter() - start


def blind(name):
    scene = reference_scene(name)
    return scene.cube, *timed(scene.cube.lenskin.fit, scene.model)


@single_threaded_blas()
def dense_share(cube, fit):
    """The rate of the evidence's products X Xᵀ, against that of BLAS on a large product of that precision."""
    problem = cube.lenskin.likelihood(fit)._problem
    scene, fixed = problem.scene(estimates(fit)), problem.assumptions.image_term.images
    seconds = operations = 0
    for block in problem.data.blocks * 9:
        images = Images(block, scene, fixed[block.channels])
        total = np.zeros((images.count,) * 2)
        for outputs, places in (tile for channel in images for tile in channel):
            length, start = outputs.stop - outputs.start, time.process_time()
            add_products(images.rows, length, places, 0, total)
            seconds, operations = seconds + time.process_time() - start, operations + places.size**2 * length
    square = np.ones((1500, 1500), fixed.dtype)
    return operations / seconds / (2 * 1500**3 / median_seconds(lambda _: square @ square.copy(), range(5)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peer-python")
    parser.add_argument("--sample", nargs="*", default=[])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xl.XlenskinWarning)
    step = peer_seconds(arguments.peer_python, slice(None)) if arguments.peer_python else np.nan

    def show(label, seconds):
        print(f"{label:44}{seconds:9.3f} s{seconds / step:10.4f} peer steps", flush=True)

    show("PyAutoLens, one evidence of m2", step)
    if arguments.peer_python:
        show("PyAutoLens, one channel of it", peer_seconds(arguments.peer_python, slice(16, 17)))
    blind("m5")  # loads the kernels
    done = {name: blind(name) for name in ("m2", *(f"typical{k}" for k in range(6)))}
    show(f"Blind fit of m2, in {peak_gigabytes():.2f} GB at most", done["m2"][2])
    show("Blind fit of typical0", done["typical0"][2])
    show("Blind fit, median of the six typical cubes", np.median([one[2] for one in done.values()][1:]))
    with dask.config.set(scheduler="synchronous"):
        show("Blind fit of typical0 on one core", blind("typical0")[2])
        for name in ("m2", "typical0"):
            cube, fit, _ = done[name]
            show(f"One evidence of {name}, CPU", evaluation_seconds(cube, fit))
            print(f"  its products run at {dense_share(cube, fit):.0%} of the machine's rate")
    for name in arguments.sample:
        posterior, seconds = timed(done[name][0].lenskin.sample, done[name][1], seed=1)
        show(f"Posterior of {name}", seconds)
        print("  ", {k: posterior.attrs[k] for k in ("evaluations", "effective_sample_size", "converged")})


if __name__ == "__main__":
    main()

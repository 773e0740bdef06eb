"""Time evidences, blind fits and posteriors beside PyAutoLens. Run it on an idle machine.

    python benchmarks/speed.py --peer-python ENV/bin/python [--sample m2 typical0]

ENV is an environment with autolens==2026.7.29.1 and numba. Without it only xlenskin is timed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import chain
from pathlib import Path

import dask
import numpy as np
from astropy.io import fits
from measure import evaluation_seconds, median_seconds, nearby_values, peak_gigabytes
from scenes import REFERENCE, reference_scene

import xlenskin as xl
from xlenskin.core.parallel import single_threaded_blas
from xlenskin.evidence.images import tile_images
from xlenskin.evidence.products import add_products
from xlenskin.response.vectors import blank_rows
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
    """The rate of the evidence's products X Xᵀ at their own sizes, against BLAS's on a large product."""
    problem = cube.lenskin.likelihood(fit)._problem
    scene, probes = problem.scene(estimates(fit)), problem.assumptions.image_term.mean.size
    seconds = operations = 0
    for tile in problem.data.response.tiles * 9:
        _, owner, amounts = tile_images(scene, tile, slice(None), 0)
        length, others = tile.outputs.stop - tile.outputs.start, len(scene.modes) + 1 + probes
        for count in (np.unique(owner[own != 0]).size + others for own in amounts):
            rows, places = blank_rows(count, length, amounts.dtype), np.arange(count, dtype=np.uint32)
            rows[:], total, start = 1, np.zeros((count, count)), time.process_time()
            add_products(rows, length, places, places, probes, total)
            seconds += time.process_time() - start
            operations += (count**2 - probes**2) * length
    square = np.ones((1500, 1500), amounts.dtype)
    return operations / seconds / (2 * 1500**3 / median_seconds(lambda _: square @ square.copy(), range(5)))


def fits_of(done):
    seconds = {name: [] for name in ("m2", *(f"typical{k}" for k in range(6)))}
    for name in ("m2", *seconds, "m2"):
        *done[name], wait = blind(name)
        seconds[name].append(wait)
    typical = [seconds[name][0] for name in seconds if name != "m2"]
    yield f"Blind fit of m2, in {peak_gigabytes():.2f} GB at most", np.median(seconds["m2"])
    yield "Blind fit, median of the six typical cubes", np.median(typical)


def first_fit():
    code = "import speed; print(speed.blind('m2')[2])"
    with tempfile.TemporaryDirectory() as empty:
        settings = os.environ | {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": str(Path(__file__).parent)}
        wait = float(subprocess.check_output([sys.executable, "-c", code], env=settings))
    yield "First fit of m2 after an install, with its compilation", wait


def cores():
    waits = {"synchronous": [], "threads": []}
    for scheduler in [*waits] * 3:
        with dask.config.set(scheduler=scheduler):
            waits[scheduler].append(blind("typical0")[2])
    yield "Blind fit of typical0 on one core", np.median(waits["synchronous"])
    yield "Blind fit of typical0", np.median(waits["threads"])


def evidences(done):
    with dask.config.set(scheduler="synchronous"):
        for name in ("m2", "typical0"):
            seconds, share = evaluation_seconds(*done[name], 200), dense_share(*done[name])
            yield f"One evidence of {name}, CPU; products at {share:.0%} of BLAS's rate", seconds
        # A brightness map that the fit turns off costs nothing at the peak, but a sampler turns it on.
        cube, fit = done["m2"]
        likelihood, trials = cube.lenskin.likelihood(fit), nearby_values(fit, 100)
        free = [values | {"source_brightness_lambda": 1.0} for values in trials]
        yield "One evidence of m2 with its brightness map free, CPU", median_seconds(likelihood, free)


def posterior_of(name, done):
    cube, fit = done[name]
    posterior, seconds = timed(cube.lenskin.sample, fit, seed=1)
    yield (
        f"Posterior of {name}: {posterior.attrs['stopped']}, {posterior.attrs['evaluations']} evaluations",
        seconds,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peer-python")
    parser.add_argument("--sample", nargs="*", default=[])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xl.XlenskinWarning)

    def peer(channels=slice(None)):
        return peer_seconds(arguments.peer_python, channels) if arguments.peer_python else np.nan

    print(f"PyAutoLens takes {peer(slice(16, 17)):.3f} s for one channel of m2")
    blind("m5")  # loads the kernels
    done, after = {}, peer()
    posteriors = (posterior_of(name, done) for name in arguments.sample)
    for part in (fits_of(done), chain(evidences(done), first_fit()), cores(), *posteriors):
        # A shared machine's speed drifts, so each part is set against the peer's time before it and after.
        before, rows, after = after, list(part), peer()
        print(f"A peer step takes {before:.2f} s and {after:.2f} s")
        for label, seconds in rows:
            print(
                f"  {label:64}{seconds:9.3f} s{2 * seconds / (before + after):10.4f} peer steps", flush=True
            )


if __name__ == "__main__":
    main()

"""Resident memory on files that do not fit in it, each job in a new process.

    python benchmarks/memory.py cube [--gib 8] [--wavelength-first]    summed, prepared and fitted
    python benchmarks/memory.py visibilities [--rows 1e7]              read from each format, and prepared

The files go in the temporary folder; set TMPDIR to choose it.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from inputs.files import write_cube, write_ms, write_uvfits
from inputs.smooth import LINE, PSF
from measure import peak_gigabytes

import xlenskin as xl


def summed(cube):
    return f"mean {float(cube.sum('velocity').compute().mean()) / len(cube):.3f} per channel"


def moment(cube):
    return f"median error {float(cube.lenskin.moment().compute().noise.median()):.0f}"


def without_continuum(cube):
    return f"mean {float(cube.lenskin.subtract_continuum().mean()):.4f}"


def fitted(cube):
    fit = cube.lenskin.cutout(size=7).lenskin.subtract_continuum(degree=0).lenskin.fit(progress=False)
    return f"Einstein radius {float(fit['estimate'].loc['lens_einstein_radius']):.3f}, for 1"


def on_cube(job, path, center):
    return job(xl.open_cube(path, **LINE, psf=PSF, noise=1, center=center)), peak_gigabytes()


def on_visibilities(path):
    vis = xl.open_visibilities(path).lenskin.rescale_noise().lenskin.bin_channels(2)
    return f"reduced χ² {float((abs(vis - 1) ** 2 / vis.noise**2).mean()) / 2:.3f}", peak_gigabytes()


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def cube(folder, given):
    path = folder / "large.fits"
    center = in_new_process(write_cube, str(path), 2 * round(given.gib * 128), given.wavelength_first)
    for job in (summed, moment, without_continuum, fitted):
        yield job.__name__, *in_new_process(on_cube, job, path, center)


def visibilities(folder, given):
    for name, write in (("large.uvfits", write_uvfits), ("large.ms", write_ms)):
        in_new_process(write, folder / name, int(given.rows), 4)
        yield name, *in_new_process(on_visibilities, folder / name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=(kinds := {"cube": cube, "visibilities": visibilities}))
    parser.add_argument("--gib", type=float, default=8)
    parser.add_argument("--rows", type=float, default=1e7)
    parser.add_argument("--wavelength-first", action="store_true", help="as OSIRIS orders its axes")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name, result, peak in kinds[given.kind](Path(scratch), given):
            print(f"{name:18} {peak:5.2f} GB resident   {result}", flush=True)

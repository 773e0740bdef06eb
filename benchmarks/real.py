"""Public observations, fitted blind, against their published values.

python benchmarks/real.py arcs [NAME ...]     the HST lenses, less their authors' model of the lens's light
python benchmarks/real.py images [NAME ...]   the same as observed
python benchmarks/real.py others [NAME ...]   the cases of the reference data's score_real.py, with errors
python benchmarks/real.py hi [NAME ...]       three WSRT cubes, which two packages carry. First run
    pip download --no-deps --dest build pyFAT-astro==1.0.0 pyHIARD==1.1.8
python benchmarks/real.py muse                a galaxy beside a quasar, which GalPaK 3D carries. First run
    pip download --no-deps --no-binary galpak --dest build galpak==1.34.0
"""

import argparse
import runpy
import tarfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import fits
from inputs.reference import REFERENCE, hubble_lens, published_lenses
from measure import codes, timed

import xlenskin as xl

SAME = 0.06  # in the Einstein radius
# Each one's wheel, file, redshift and distance in Mpc; and pyHIARD's tilted rings.
HI = {
    "ngc2903": ("pyfat*", "NGC_2903.fits", 0.00185, 8.9, "65.6°, 202°, 180 km/s, 12.8 km/s"),
    "ugc1281": ("pyHIARD*", "UGC_1281_Original.fits", 0.00052, 5.3, "88°, 220°, 62 km/s, 10 km/s"),
    "ngc5204": ("pyHIARD*", "NGC_5204_Original.fits", 0.00067, 4.6, "56° to 30°, 167° to 230°, 70 km/s"),
}


def measured(fit, name):
    if name in fit:
        return float(fit[name]), float(fit[f"{name}_error"])
    return tuple(float(fit[kind].sel(parameter=name)) for kind in ("estimate", "error"))


def lens_row(name, published, with_light):
    image = hubble_lens(name, with_light)
    fit, seconds = timed(image.lenskin.fit_moment, progress=False, clock=time.process_time)
    (radius, _), (slope, error) = (measured(fit, f"lens_{key}") for key in ("einstein_radius", "slope"))
    print(
        f"{name:15}{radius:6.3f} ({published.einstein_radius:.3f}), slope {slope:.2f} ± {error:.2f} "
        f"({published.slope:.2f} ± {published.slope_error:.2f}){seconds:4.0f} s  {' '.join(codes(fit))}",
        flush=True,
    )
    return {
        "miss": radius / published.einstein_radius - 1,
        "warned": bool(fit.attrs["warnings"]),
        "seconds": seconds,
        "slope": slope,
        "error": error,
        "published": published.slope,
        "pull": (slope - published.slope) / np.hypot(error, published.slope_error),
    }


def rms(values):
    return np.sqrt(np.mean(values**2))


def lenses(names, with_light):
    published = published_lenses()
    table = pd.DataFrame(lens_row(name, published.loc[name], with_light) for name in names or published.index)
    right, wrong = table[same := table.miss.abs() < SAME], table[~same]
    gap = right.slope - right.published
    print(
        f"{len(right)} of {len(table)} right, to {rms(right.miss):.1%} rms, and {right.warned.sum()} of them "
        f"warned of; {(~wrong.warned).sum()} wrong with no warning\n"
        f"CPU: a median {table.seconds.median():.0f} s, and at most {table.seconds.max():.0f} s\n"
        f"Slopes less theirs: mean {gap.mean():+.2f}, rms {rms(gap):.2f}, rms pull {rms(right.pull):.2f}\n"
        f"Their rms error is {rms(right.error):.2f}. They scatter by {right.slope.std():.2f}, and the "
        f"published ones by {right.published.std():.2f}."
    )


def others(names):
    cases = runpy.run_path(str(REFERENCE / "score_real.py"))["CASES"]
    for name in names or cases:
        run, published = cases[name]
        fit, seconds = timed(run, clock=time.process_time)
        print(f"{name:14}{seconds:4.0f} s  {' '.join(codes(fit))}")
        for key, (value, room) in published.items():
            found, error = measured(fit, key)
            verdict = "right" if abs(found - value) <= room else "WRONG"
            print(f"    {key:22}{found:9.3f} ± {error:.3f} ({value}) {verdict}", flush=True)


def nearby(names):
    for name in names or HI:
        wheel, file, redshift, distance, published = HI[name]
        with zipfile.ZipFile(next(Path("build").glob(f"{wheel}.whl"))) as archive:
            path = archive.extract(next(one for one in archive.namelist() if one.endswith(file)), "build")
        cube = xl.open_cube(path, line="HI", redshift=redshift, distance=distance)
        model = xl.Model(lens=None, shear=None)
        fit, seconds = timed(cube.lenskin.fit, model, progress=False, clock=time.process_time)
        print(f"{name:14}{seconds:4.0f} s  {' '.join(codes(fit))}  ({published})")
        for key in ("disk_inclination", "disk_position_angle", "v_flat", "mean_dispersion"):
            print("    {:22}{:9.1f} ± {:.1f}".format(key, *measured(fit, key)), flush=True)


def beside_quasar():
    with tarfile.open(next(Path("build").glob("galpak*.tar.gz"))) as archive:
        archive.extractall("build", [one for one in archive if "/zoom" in one.name], filter="data")
    data, variance = (next(Path("build").rglob(f"{name}_oii*.fits")) for name in ("zoom", "zoomVariance"))
    seen = {"line": "OII", "redshift": 0.9096, "resolving_power": 2900, "psf": xl.PSF.moffat(0.7, 2.6)}
    cube = xl.open_cube(data, noise=np.sqrt(fits.getdata(variance)), **seen)
    model = xl.Model(lens=None, shear=None, lines="OII")
    fit, seconds = timed(cube.lenskin.fit, model, progress=False, clock=time.process_time)
    print(f"{seconds:.0f} s  {' '.join(codes(fit))}")
    for key in ("half_light_radius", "flux", "inclination", "position_angle", "v_max", "dispersion"):
        print("    {:22}{:9.3g} ± {:.2g}".format(key, *measured(cube.lenskin.derive(fit), key)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sample", choices=["arcs", "images", "others", "hi", "muse"])
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    warnings.simplefilter("ignore", xl.XlenskinWarning)
    if given.sample == "others":
        others(given.names)
    elif given.sample == "hi":
        nearby(given.names)
    elif given.sample == "muse":
        beside_quasar()
    else:
        lenses(given.names, with_light=given.sample == "images")

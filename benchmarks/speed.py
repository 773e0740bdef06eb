"""How long users wait. Run it on an idle machine.

    python benchmarks/speed.py targets [survey fits evidence posterior lenses] --peer-python ENV/bin/python
    python benchmarks/speed.py calls --peer-python ENV/bin/python

targets   the reference data, against the waits that are aimed at
calls     each public call and command on one cube, and with ten times its channels or its pixels

ENV is an environment with autolens==2026.7.29.1 and numba. A peer step is one evidence of m2 by that.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import panel as pn
import xarray as xr
from inputs.reference import (
    REFERENCE,
    cluster_cubes,
    cluster_model,
    hubble_lens,
    published_lenses,
    reference_cube,
)
from inputs.smooth import LINE, PSF, lensed_disc
from measure import all_cpu, timed

import xlenskin as xl
from xlenskin.viz.explorer import Explorer

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
SIZES = {"20 x 46 x 46": {}, "channels x 10": {"channels": 10}, "pixels x 10": {"pixels": 10}}


def peer_step(python):
    if not python:
        return np.nan
    command = [os.path.abspath(python), REFERENCE / "peer_autolens.py", REFERENCE / "cubes/m2.fits"]
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run(
            command, cwd=folder, env=os.environ | ONE_THREAD, capture_output=True, check=True
        )
    return float(run.stdout.split()[-1])


def blind(name):
    cube, model = reference_cube(name)
    return cube, *timed(cube.lenskin.fit, model, progress=False)


def survey(folder):
    cubes, waits, spent = dict(cluster_cubes()), [], all_cpu()
    for workers in (1, 2):
        options = {"output": folder / f"on{workers}", "workers": workers, "progress": False}
        waits.append(timed(xl.survey, cubes, cluster_model(), **options)[1])
        if workers == 1:
            yield (
                "A galaxy behind a cluster, from its file to its row, in CPU",
                (all_cpu() - spent) / len(cubes),
                1.5,
            )
    yield f"The 40 on two cores, {waits[0] / waits[1]:.2f} times as fast as on one", waits[1], np.nan


def fits(folder):
    yield "A blind fit of m2", np.median([blind("cubes/m2")[2] for _ in range(3)]), 2.5
    typical = [blind(f"untidy/typical{k}") for k in range(6)]
    yield "The median of six untidy cubes", np.median([wait for *_, wait in typical]), 4
    cube, fit, _ = typical[0]
    yield "derive", timed(cube.lenskin.derive, fit)[1], 0.4
    yield "A report", timed(fit.lenskin.report, folder / "report.pdf")[1], 4
    yield "A merger", blind("wild/merger")[2], 12


def evidence_seconds(cube, fit, count=40, **held):
    """With the lens and the disc both changed each time, so that nothing remembered is of use."""
    best, likelihood = fit["estimate"].to_series()[["lens_x", "disk_x"]], cube.lenskin.likelihood(fit)
    trials = [(best + 1e-5 * step).to_dict() | held for step in range(count)]
    with dask.config.set(scheduler="synchronous"):
        return np.median([timed(likelihood, values, clock=time.process_time)[1] for values in trials])


def evidence(_):
    cube, fit, _ = blind("cubes/m2")
    yield "One evidence of m2, in CPU", evidence_seconds(cube, fit, 200), 1 / 200
    # A brightness map that the fit turns off costs nothing at the peak, but a sampler turns it on.
    yield (
        "The same with its brightness map free",
        evidence_seconds(cube, fit, 200, source_brightness_lambda=1.0),
        1 / 200,
    )


def posterior(_):
    for name in ("cubes/m2", "untidy/typical0"):
        cube, fit, _ = blind(name)
        found, wait = timed(cube.lenskin.sample, fit, seed=1, progress=False)
        yield (
            f"The posterior of {name}: {found.attrs['evaluations']} evaluations, {found.attrs['stopped']}",
            wait,
            15,
        )


def lenses(_):
    images = map(hubble_lens, published_lenses().index)
    waits = [timed(image.lenskin.fit_moment, progress=False)[1] for image in images]
    yield "The median HST lens", np.median(waits), 5
    yield "The slowest", max(waits), 25


def targets(parts, peer, folder):
    after = peer()
    for part in parts:
        # A shared machine's speed drifts, so each part is set against the peer's time before it and after.
        before, rows, after = after, list(part(folder)), peer()
        print(f"A peer step takes {before:.2f} s and {after:.2f} s")
        for label, seconds, aim in rows:
            print(
                f"  {label:68}{seconds:8.3f} s{2 * seconds / (before + after):9.4f} steps, for {aim:.3g}",
                flush=True,
            )


def _command(*words):
    subprocess.run([Path(sys.executable).with_name("xlenskin"), *words], capture_output=True, check=True)


def _drawn(page):
    return pn.panel(page()).get_root()


def calls_on(cube, folder):
    """The seconds of each."""
    cube.lenskin.to_fits(path := folder / "cube.fits")
    (fit, fitting), own = timed(cube.lenskin.fit, progress=False), cube.lenskin
    slider = Explorer(fit).sliders["disk_position_angle"]
    slider.value += 1  # the first step also draws the unmoved model
    calls = {
        "open_cube, and reading it": lambda: xl.open_cube(path, **LINE, psf=PSF).compute(),
        "moment": lambda: own.moment(1).compute(),
        "subtract_continuum": lambda: own.subtract_continuum(exclude=(-250, 250)).compute(),
        "fit_moment": partial(own.fit_moment, progress=False),
        "derive": partial(own.derive, fit),
        "source_maps": partial(own.source_maps, fit),
        "check_disk": partial(own.check_disk, fit),
        "likelihood": partial(own.likelihood, fit),
        "to_netcdf": partial(fit.to_netcdf, folder / "fit.nc"),
        "Opening a fit, and its summary": lambda: xr.load_dataset(folder / "fit.nc").lenskin.summary(),
        "to_fits": partial(fit.lenskin.to_fits, folder / "fit.fits"),
        "to_coolest": partial(fit.lenskin.to_coolest, folder / "coolest.json", lens_redshift=0.5),
        "report": partial(fit.lenskin.report, folder / "report.pdf"),
        "The dashboard's first picture": partial(_drawn, fit.lenskin.dashboard),
        "A slider's step": lambda: setattr(slider, "value", slider.value + 1),
        "The workbench's first picture": partial(_drawn, own.dashboard),
        "xlenskin --help": partial(_command, "--help"),
        "xlenskin info": partial(_command, "info", folder / "fit.nc"),
    }
    return {"fit": fitting, "One evidence, in CPU": evidence_seconds(cube, fit)} | {
        name: timed(call)[1] for name, call in calls.items()
    }


def calls(peer, folder):
    """The first pass is not counted: it imports the views."""
    passes = [
        calls_on(lensed_disc(**size), Path(tempfile.mkdtemp(dir=folder))) for size in [{}, *SIZES.values()]
    ]
    table = pd.DataFrame(passes[1:], SIZES).T
    table["peer steps"], table["worst ratio"] = (
        table.iloc[:, 0] / peer(),
        table.max(axis=1) / table.iloc[:, 0],
    )
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (survey, fits, evidence, posterior, lenses)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["targets", "calls"])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--peer-python")
    given = parser.parse_args()
    warnings.simplefilter("ignore", xl.XlenskinWarning)
    blind("cubes/m5")  # loads the kernels
    run = calls if given.table == "calls" else partial(targets, [parts[name] for name in given.parts])
    with tempfile.TemporaryDirectory() as scratch:
        run(partial(peer_step, given.peer_python), Path(scratch))

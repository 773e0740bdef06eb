"""How the cost of one evidence grows with channels, pixels, vertices and visibilities.

    python benchmarks/scaling.py [channels pixels vertices visibilities]

The layouts are made about the true model, since only time is measured. Each size is timed twice: for a source
that is a pure disc, and for one whose free structure needs every mode.
"""

import sys
import time

import numpy as np
import xarray as xr
from measure import median_seconds, peak_gigabytes
from scenes import RADIO_TRUTH, fixed_model, radio_baselines

import xlenskin as xl
from xlenskin.core.parallel import single_threaded_blas
from xlenskin.data.arrays import kpc_per_arcsec
from xlenskin.data.labels import read_setup
from xlenskin.evidence.brightness import light_from_pixels
from xlenskin.evidence.problem import Assumptions, Problem
from xlenskin.fitting.planning import lay_out
from xlenskin.model.model import settings
from xlenskin.observations.kinds import observation_of
from xlenskin.observations.prepare import prepare

MODEL, LIGHT = fixed_model(RADIO_TRUTH), xl.Sersic(half_light_radius=2.0)
VALUES = settings(MODEL) | {"source_lambda": 1e6, "source_brightness_lambda": 10.0}
AXIS = np.arange(-3, 3, 0.02)
# The automatic mask varies with the noise, and the cost with it.
CIRCLE = xr.DataArray(np.hypot(AXIS[:, None] - 0.1, AXIS + 0.2) < 2, {"y": AXIS, "x": AXIS})


def cube(channels=20, fineness=1.0):
    """Finer pixels come with a sharper PSF, as from a larger telescope."""
    side, pixel = round(52 * fineness), 0.1 / fineness
    psf = xl.PSF.core_halo(core_fwhm=2 * pixel, halo_fwhm=7 * pixel, strehl=0.25)
    sampling = {"shape": (channels, side, side), "pixel_scale": pixel, "channel_width": 600 / channels}
    empty = xl.empty_cube(**sampling, line="Halpha", redshift=2.0, psf=psf)
    return empty.lenskin.simulate(MODEL, LIGHT, snr=12, seed=0)


@single_threaded_blas()
def report(label, observed, vertices=120, repeats=7, mask=None):
    start = time.perf_counter()
    prepared = prepare(observation_of(observed), MODEL, mask, None, kpc_per_arcsec(read_setup(observed)))
    data, preparing = prepared.data, time.perf_counter() - start
    light = light_from_pixels(data, prepared.emission, MODEL, VALUES)
    layout = lay_out(data, MODEL, VALUES, light, vertices=vertices, extent=5.0, with_rings=True)
    problem = Problem(data, MODEL, layout, Assumptions("gradient", None, np.ones(len(data.edges))), VALUES)
    changed = [VALUES | {"lens_x": VALUES["lens_x"] + 1e-5 * k} for k in range(1, repeats + 1)]
    disc, untidy = (
        1e3
        * median_seconds(problem.log_evidence, [values | {"source_lambda": strength} for values in changed])
        for strength in (1e8, 1.0)
    )
    print(
        f"{label:20} {len(data.edges):4} channels {data.response.size:6} pixels "
        f"{len(layout.vertices):5} vertices {disc:7.1f} ms, untidy {untidy:7.1f} ms; "
        f"prepared in {preparing:.0f} s, peak {peak_gigabytes():.2f} GB",
        flush=True,
    )


def main():
    chosen = sys.argv[1:] or ["visibilities", "channels", "pixels", "vertices"]
    for rows in (10**4, 10**6, 10**4) if "visibilities" in chosen else ():
        vis = radio_baselines(rows).lenskin.simulate(MODEL, LIGHT, snr=12, seed=0).persist()
        report(f"{vis.size:.0e} visibilities", vis, repeats=100, mask=CIRCLE)
    for channels in (20, 60, 200) if "channels" in chosen else ():
        report("channels", cube(channels))
    for factor in (1, 3, 10) if "pixels" in chosen else ():
        report("pixels", cube(fineness=factor**0.5), repeats=3)
    for vertices in (120, 380, 1200) if "vertices" in chosen else ():
        report("vertices", cube(), vertices, repeats=3)


if __name__ == "__main__":
    main()

"""The source's maps, sums and ratios against the truth: python benchmarks/maps.py CHECK [FOLDER]

The checks are maps, disturbance, point, gradient and injections. Fits are kept in the
folder, if one is given, and used again.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from inputs import maps as mocks

import xlenskin as xl

DRAWS = 20
DEPTHS = 5, 10, 15  # the median signal-to-noise ratio of the bright voxels
MAPS = "intensity", "velocity", "dispersion"
MASS_SHEET = 0.07


def fitted(name, cube, model=None, **options):
    path = Path(sys.argv[2]) / f"{name}.nc" if sys.argv[2:] else None
    if path and path.exists():
        return xr.load_dataset(path)
    fit = cube.lenskin.fit(model, progress=False, **options)
    if path:
        fit.to_netcdf(path)
    return fit


def timed(call, *arguments, **options):
    began = time.process_time()
    return call(*arguments, **options), time.process_time() - began


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def told(name, values, errors, truth):
    values, errors = np.array(values), np.array(errors)
    pulls = (values - truth) / errors
    print(
        f"{name}: mean {np.mean(values):.4g} for {np.mean(truth):.4g}, median error {np.median(errors):.2g}; "
        f"pulls: mean {pulls.mean():+.2f}, rms {rms(pulls):.2f}, worst {abs(pulls).max():.1f}"
    )


def clump_of(source, frame):
    """A circle of 1 kpc about the brightest knot: the region in the fit's frame, and its true flux."""
    smooth = np.exp(-source.radius / 1.1) + 0.2
    centre = source.places.flat[np.argmax(source.intensity - smooth * np.median(source.intensity / smooth))]
    corners = frame(centre + np.exp(2j * np.pi * np.arange(60) / 60) / mocks.KPC)
    flux = source.intensity[abs(source.places - centre) < 1 / mocks.KPC].sum() * mocks.STEP**2
    return np.column_stack([corners.real, corners.imag]), flux


def maps():
    """Random lenses, fitted blind. A mass sheet changes no image, so each clump's true flux is given one."""
    pulls, clumps, costs = {name: [] for name in MAPS}, [], []
    for seed in range(DRAWS):
        clean, scale = mocks.observed(source := mocks.galaxy(seed), DEPTHS[seed % 3])
        fit = fitted(f"maps{seed}", cube := mocks.with_noise(clean, seed))
        (found, cost), frame = timed(cube.lenskin.source_maps, fit), mocks.to_fitted_frame(source, fit)
        found, truth = mocks.true_maps(source, found, frame(source.places))
        truth["intensity"] *= scale
        for name in MAPS:
            pulls[name].append(((found[name] - truth[name]) / found[f"{name}_error"]).values)
        region, flux = clump_of(source, frame)
        flux *= scale * np.random.default_rng([29, seed]).lognormal(0, 2 * MASS_SHEET)
        sums = cube.lenskin.source_sums(fit, {"clump": region})
        clumps.append([sums["flux"].item() / flux, sums["flux_error"].item() / flux])
        costs.append(cost)
        print(seed, *(f"{name} {rms(pulls[name][-1]):.2f}" for name in MAPS), f"{cost:.1f} s", flush=True)
    for name, own in pulls.items():
        each, mean = [rms(one) for one in own], np.mean([np.nanmean(one) for one in own])
        print(f"{name}: rms {rms(each):.2f}, from {min(each):.2f} to {max(each):.2f}; mean {mean:+.2f}")
    told("clump's flux over the truth", *np.transpose(clumps), 1.0)
    print(f"CPU: median {np.median(costs):.2f} s, most {max(costs[1:]):.2f} s")


def _plain(seed):
    source = mocks.galaxy(seed, untidy=False)
    clean, scale = mocks.observed(source)
    cube, model = mocks.with_noise(clean, seed), source.known_lens()
    return source, scale, model, cube.lenskin.source_maps(fitted(f"plain{seed}", cube, model))


def _place(source, kpc, turn=0.0):
    """So far out along the disc's major axis."""
    direction = np.exp(1j * np.radians(source.truth["disk_position_angle"] + 90 + turn))
    return complex(source.truth["disk_x"], source.truth["disk_y"]) + kpc / mocks.KPC * direction


def _width_at(found, place):
    beam = found.sel(source_x=place.real, source_y=place.imag, method="nearest")
    return np.sqrt(beam["resolution_major"].item() * beam["resolution_minor"].item())


def disturbance():
    """A Gaussian of 30 km/s whose FWHM is two beams. Without departures, the fit's disc cannot hold it."""
    for seed in range(4):
        source, scale, model, before = _plain(seed)
        place = _place(source, 1.5, 180 * seed)
        moved = source._replace(
            velocity=source.velocity + 30 * source.blob(place, 2 * _width_at(before, place))
        )
        cube = mocks.with_noise(mocks.observed(moved, scale=scale)[0], seed + DRAWS)
        for departures in (True, False):
            fit = fitted(f"moved{seed}{departures}", cube, model, departures=departures)
            found = cube.lenskin.source_maps(fit).sel(
                source_x=[place.real], source_y=[place.imag], method="nearest"
            )
            calm, true = (mocks.true_maps(one, found)[1]["velocity"].item() for one in (source, moved))
            strength, seen = fit["estimate"].sel(parameter="source_lambda").item(), found["velocity"].item()
            print(
                f"{seed}, departures {departures}, λ {strength:.1g}: "
                f"{seen - calm:.1f} ± {found['velocity_error'].item():.1f} for {true - calm:.1f}"
            )


def point():
    """With a quarter of the disc's flux, and fitted anew. The disc's true map is taken off."""
    for seed in range(4):
        source, scale, model, before = _plain(seed)
        caustic = before["caustic_x"].values + 1j * before["caustic_y"].values
        lens, (out, back) = (
            complex(source.truth["lens_x"], source.truth["lens_y"]),
            (_place(source, r) for r in (3, -3)),
        )
        caustic = caustic[abs(caustic - lens) < 0.5]
        near = caustic[np.argmin(abs(caustic - _place(source, 0)))]
        for name, place in (("near", near), ("far", max(out, back, key=lambda at: abs(at - lens)))):
            blob = source.blob(place, 3 * mocks.STEP)
            lit = source._replace(
                intensity=source.intensity + blob * source.intensity.sum() / (4 * blob.sum())
            )
            cube = mocks.with_noise(mocks.observed(lit, scale=scale)[0], seed)
            found = cube.lenskin.source_maps(fitted(f"point{seed}{name}", cube, model))
            response = found["intensity"] - scale * mocks.true_maps(source, found, every=1)[1]["intensity"]
            widths, gap = mocks.recovered_widths(response, found, place), abs(caustic - place).min()
            print(
                f"{seed}, {gap:.2f}″ from the caustic, beam {_width_at(found, place):.3f}″: {widths.round(2)}"
            )


def gradient(slope=-0.05):
    """The first two lenses are fitted too, which takes three times as long."""
    found, pulls = [], []
    for seed in range(DRAWS):
        source = mocks.galaxy(seed)
        source = source._replace(ratio=0.3 * 10 ** (slope * source.radius))
        cube = mocks.with_noise(mocks.observed(source)[0], seed)
        model = source.known_lens(lines="Halpha+NII") if seed > 1 else xl.Model(lines="Halpha+NII")
        fit = fitted(f"gradient{seed}", cube, model)
        (own, cost), places = (
            timed(cube.lenskin.source_maps, fit),
            mocks.to_fitted_frame(source, fit)(source.places),
        )
        found.append([own[f"ratio_1_gradient{end}"].item() for end in ("", "_error")])
        own, truth = mocks.true_maps(source, own, places)
        pulls.append(rms((own["ratio_1"] - truth["ratio_1"]) / own["ratio_1_error"]))
        print(seed, "{:.3f} ± {:.3f}".format(*found[-1]), f"map {pulls[-1]:.2f}, {cost:.1f} s", flush=True)
    told("gradient", *np.transpose(found), slope)
    print(f"the map's pulls: rms {rms(pulls):.2f}")


def injections():
    cube = mocks.with_noise(mocks.observed(mocks.galaxy(1))[0], 1)
    cube.lenskin.fit(progress=False)  # so that every kernel is loaded
    fit, blind = timed(cube.lenskin.fit, progress=False)
    table, cost = timed(cube.lenskin.inject, fit, count=DRAWS, progress=False)
    print(table.lenskin.summary())
    print(f"{cost:.0f} s of CPU, or {cost / blind:.1f} blind fits")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xl.XlenskinWarning)
    checks = maps, disturbance, point, gradient, injections
    {check.__name__: check for check in checks}[sys.argv[1]]()

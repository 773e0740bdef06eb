"""Do joint fits narrow the lens, with true errors, and at what cost? All are blind, with the defaults.

    python benchmarks/joint.py continuum lines redshifts stars [--draws 20] [--apart 3] [--first 0] [--plain]

The first three observe one lens again and again, with new noise and a new astrometric error. `stars` takes
the galaxies of untidy.py, each with an image of its stars. The first `--apart` draws are also fitted apart.
`--plain` fits with departures=False, which is quicker and leaves the errors no allowance.
"""

import argparse
import time
import warnings

import numpy as np
from astropy.cosmology import Planck18
from lenstronomy.LensModel.lens_model import LensModel
from scenes import fixed_model, pulls
from scipy import ndimage, special
from untidy_galaxies import untidy_galaxy

import xlenskin as xl

LENS = {"einstein_radius": 0.8, "slope": 2.1, "axis_ratio": 0.75, "position_angle": 35, "x": 0.08, "y": -0.05}
TRUTH = {f"lens_{name}": value for name, value in LENS.items()} | {
    "shear_strength": 0.05,
    "shear_position_angle": 110,
    "disk_inclination": 58,
    "disk_position_angle": 235,
    "disk_x": 0.16,
    "disk_y": 0.04,
    "disk_systemic_velocity": 12,
    "rotation_v_t": 190,
    "rotation_r_t": 0.8,
    "dispersion_sigma_0": 40,
}
FAR = {
    "disk_inclination": 45,
    "disk_position_angle": 70,
    "disk_x": -0.05,
    "disk_y": -0.12,
    "rotation_v_t": 160,
}
LENS_REDSHIFT, REDSHIFT, FAR_REDSHIFT = 0.6, 2.0, 3.5
SHOWN = ["lens_einstein_radius", "lens_slope", "lens_axis_ratio", "shear_strength"]


def _cube(rng, truth, radius, redshift=REDSHIFT, side=24):
    grid = {
        "shape": (8, side + 2, side),
        "pixel_scale": 0.14,
        "channel_width": 75,
        "psf": xl.PSF.gaussian(0.32),
    }
    empty, light = (
        xl.empty_cube(**grid, line="CII158", redshift=redshift),
        xl.Sersic(half_light_radius=radius),
    )
    return empty.lenskin.simulate(fixed_model(truth), light, snr=12, seed=int(rng.integers(2**31))).drop_vars(
        "truth"
    )


def _misplaced(rng, observed, name):
    west, north = rng.normal(0, 0.07, 2)
    moved = observed.assign_coords(x=observed["x"] - west, y=observed["y"] - north)
    return moved, {f"{name}_offset_x": west, f"{name}_offset_y": north}


def continuum(rng, seed):
    east, north = 90 * np.array([[1, 0.25], [0, 0.8]]) @ rng.standard_normal((2, 1500)).clip(-2.5, 2.5)

    def observed(velocity, model, light, **line):
        frequency = 1900.5369e9 / (1 + REDSHIFT) * (1 - velocity / 299792.458)
        data = np.zeros((velocity.size, east.size), complex)
        empty = xl.visibilities_from_arrays(
            u=east, v=north, frequency=frequency, data=data, noise=0.05, **line
        )
        snr = 12 if line else 25
        return empty.lenskin.simulate(model, light, snr=snr, seed=int(rng.integers(2**31))).drop_vars("truth")

    def dust(west, north):
        turned = (west - TRUTH["disk_x"] + 1j * (north - TRUTH["disk_y"])) * np.exp(
            -1j * np.radians(235 + 90)
        )
        return np.exp(-np.hypot(turned.real, turned.imag / 0.56) / 0.08)

    lens = xl.Model(lens=xl.PowerLaw(**LENS), shear=xl.Shear(strength=0.05, position_angle=110), disk=None)
    light, line = xl.Sersic(half_light_radius=1.4), {"line": "CII158", "redshift": REDSHIFT}
    gas = observed(75.0 * (np.arange(8) - 3.5), fixed_model(TRUTH), light, **line)
    both = {"gas": gas, "dust": observed(np.array([3000.0]), lens, dust)}
    return both, TRUTH, {"options": {"dust": {"astrometry": 0}}}


def lines(rng, seed):
    cold, offset = _misplaced(rng, _cube(rng, TRUTH | {"dispersion_sigma_0": 25}, 1.0), "cold")
    return {"gas": _cube(rng, TRUTH, 1.4), "cold": cold}, TRUTH | offset | {"cold_dispersion_sigma_0": 25}, {}


def redshifts(rng, seed):
    """κ grows as D_ls / D_s, and so θ_E as that to the power 1 / (γ − 1)."""
    near, far = (
        1 - Planck18.comoving_distance(LENS_REDSHIFT) / Planck18.comoving_distance([REDSHIFT, FAR_REDSHIFT])
    ).value
    stronger = {
        "lens_einstein_radius": TRUTH["lens_einstein_radius"]
        * (far / near) ** (1 / (TRUTH["lens_slope"] - 1)),
        "shear_strength": TRUTH["shear_strength"] * far / near,
    }
    second, offset = _misplaced(rng, _cube(rng, TRUTH | FAR | stronger, 1.2, FAR_REDSHIFT, 26), "far")
    truth = TRUTH | offset | {f"far_{name}": value for name, value in FAR.items()}
    return {"gas": _cube(rng, TRUTH, 1.4), "far": second}, truth, {"lens_redshift": LENS_REDSHIFT}


def _starlight(rng, galaxy, west, north, kpc_per_arcsec, knotty):
    """A thick exponential disc, a little out of round, at source positions in arcseconds."""
    truth, length = galaxy.truth, galaxy.half_light_radius * rng.uniform(0.7, 1.0) / 1.678
    place = (west - truth["disk_x"] + 1j * (north - truth["disk_y"])) * kpc_per_arcsec
    place = place * np.exp(-1j * np.radians(truth["disk_position_angle"] + 90))
    tilt, oval = np.radians(truth["disk_inclination"]), complex(*rng.normal(0, 0.04, 2)) / 2
    heights = rng.uniform(0.1, 0.45) * length * special.ndtri((np.arange(15) + 0.5) / 15)
    layers = (place.real + 1j * (place.imag - z * np.sin(tilt)) / np.cos(tilt) for z in heights)
    light = sum(np.exp(-abs(at - oval * at.conj()) / length) for at in layers) / heights.size
    for _ in range(8 * knotty):
        knot, width = rng.gamma(2, length) * np.exp(2j * np.pi * rng.random()), rng.uniform(0.2, 0.5)
        distance = abs(place - knot.real - 1j * knot.imag * np.cos(tilt))
        light += 0.06 * (length / width) ** 2 * np.cos(tilt) * np.exp(-(distance**2) / (2 * width**2))
    return light


def stars(rng, seed):
    """Every other image is knotty, and every third holds the lens galaxy."""
    galaxy, step = untidy_galaxy(seed), 0.06
    profiles, keywords = map(list, zip(*galaxy.lens, strict=True))
    side, redshift = round(0.1 * galaxy.cube.sizes["y"] / step), galaxy.cube["observation"].attrs["redshift"]
    west, north = np.meshgrid(*[(np.arange(4 * side) - (4 * side - 1) / 2) * step / 4] * 2)
    source = LensModel(profiles).ray_shooting(west, north, keywords)
    arcs = _starlight(rng, galaxy, *source, Planck18.kpc_proper_per_arcmin(redshift).value / 60, seed % 2)
    radius = np.hypot(west - galaxy.truth["lens_x"], (north - galaxy.truth["lens_y"]) / 0.8) + 0.005
    arcs, lens = (
        ndimage.gaussian_filter(light, 4 * 0.14 / 2.355 / step).reshape(side, 4, side, 4).mean(axis=(1, 3))
        for light in (arcs, np.exp(-7.67 * (radius / 0.7) ** 0.25))
    )
    light = arcs + (seed % 3 == 0) * 8 * arcs.max() * lens / lens.max()
    data = light * 12 / np.median(arcs[arcs > arcs.max() / 4]) + rng.standard_normal(arcs.shape)
    grid = {"shape": (1, side, side), "pixel_scale": step, "channel_width": 1, "psf": xl.PSF.gaussian(0.14)}
    image = (
        xl.empty_cube(**grid, line="Halpha", redshift=redshift).isel(velocity=0, drop=True).copy(data=data)
    )
    image, offset = _misplaced(rng, image, "stars")
    return {"gas": galaxy.cube, "stars": image}, galaxy.truth | offset, {}


def _timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, progress=False, **options), time.process_time() - start


def _errors(fit):
    return fit["error"].to_series()[SHOWN].to_numpy()


def measure(scene, seeds, apart, common):
    model = xl.Model() if scene is stars else xl.Model(rotation="tanh")
    every, misses, narrowing, cost, warned = [], [], [], [], 0
    for seed in seeds:
        observations, truth, options = scene(np.random.default_rng([15, seed]), seed)
        both, seconds = _timed(xl.fit, observations, model, **options, **common)
        every.append(found := pulls(both, truth, ""))
        tilt = both["estimate"].sel(parameter="disk_inclination").item() - truth["disk_inclination"]
        misses.append(abs(tilt))
        warned += bool(said := both.attrs["warnings"])
        worst = max(found, key=lambda name: abs(found[name]))
        row = f"{seconds:4.0f} s, inclination {tilt:+.1f}° ({found['disk_inclination']:+.1f} σ)"
        print(
            f"{scene.__name__} {seed:2}: {row}, worst {worst} {found[worst]:+.1f} σ  {said[:150]!r}",
            flush=True,
        )
        if seed - seeds[0] < apart:
            fits = [
                _timed(
                    data.lenskin.fit if data.sizes.get("velocity", 1) > 1 else data.lenskin.fit_moment,
                    model,
                    **common,
                )
                for data in observations.values()
            ]
            narrowing.append(_errors(both) / np.min([_errors(fit) for fit, _ in fits], axis=0))
            cost.append(seconds / sum(alone for _, alone in fits))
    table = np.array([list(found.values()) for found in every])
    print(
        *(
            f"  {k:28}{m:+6.2f} mean {r:5.2f} rms"
            for k, m, r in zip(every[0], table.mean(0), np.sqrt((table**2).mean(0)), strict=True)
        ),
        sep="\n",
    )
    print(
        f"  rms pull {np.sqrt(np.mean(table**2)):.2f}; {np.mean(abs(table) > 3):.1%} past 3; {warned} warned"
    )
    print(f"  median miss in inclination {np.median(misses):.1f}°")
    if cost:
        ratios = ", ".join(
            f"{k} {ratio:.2f}" for k, ratio in zip(SHOWN, np.median(narrowing, 0), strict=True)
        )
        print(f"  errors against the better one alone: {ratios}")
        print(f"  time against all apart: {np.median(cost):.2f}")


if __name__ == "__main__":
    scenes = {scene.__name__: scene for scene in (continuum, lines, redshifts, stars)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenes", nargs="+", choices=scenes)
    for name, default in (("draws", 20), ("apart", 3), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--plain", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", xl.XlenskinWarning)
    for name in given.scenes:
        measure(
            scenes[name],
            range(given.first, given.first + given.draws),
            given.apart,
            {"departures": not given.plain},
        )

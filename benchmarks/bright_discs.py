"""Bright, knotty, stirred discs that overfill their field, drawn without xlenskin: are the errors true?

python bright_discs.py [COUNT]      cubes like SAMI's, with peaks of 30σ to 300σ
python bright_discs.py --radio      one like a nearby galaxy's HI, of 113 x 89 x 70 voxels
"""

import argparse
import time
import warnings

import numpy as np
from astropy import units
from radio_beam import Beam
from scipy import ndimage, special

import xlenskin as xl

FINE, SPILL = 3, 8  # cells along a pixel's side; pixels beyond the field
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def _field(rng, shape, length):
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), length, mode="wrap")
    return smooth / smooth.std()


def drawn(rng, shape, width, fwhm, scale_length):
    """A cube with a peak of one, and its truth. `width` is a channel's in km/s; other lengths are pixels."""
    truth = {
        "disk_inclination": np.degrees(np.arccos(rng.uniform(0.3, 0.85))),
        "disk_position_angle": rng.uniform(0, 360),
        "speed": rng.uniform(0.22, 0.32) * width * shape[0],
        "dispersion": rng.uniform(0.9, 1.3) * width,
    }
    north, west = np.meshgrid(
        *((np.arange(FINE * (n + 2 * SPILL)) + 0.5) / FINE - n / 2 - SPILL for n in shape[1:]), indexing="ij"
    )
    tilt, turn = np.radians([truth["disk_inclination"], truth["disk_position_angle"]])
    along, across = north * np.cos(turn) - west * np.sin(turn), north * np.sin(turn) + west * np.cos(turn)
    radius = np.hypot(along, across / np.cos(tilt)) + 1e-9
    light = np.exp(-radius / scale_length + 0.6 * _field(rng, radius.shape, FINE * fwhm / 4))
    velocity = truth["speed"] * np.tanh(2 * radius / scale_length) * np.sin(tilt) * along / radius
    velocity += 0.3 * truth["dispersion"] * _field(rng, radius.shape, FINE * fwhm / 2)
    spread = truth["dispersion"] * np.exp(0.15 * _field(rng, radius.shape, FINE * fwhm / 2))
    edges = width * (np.arange(shape[0] + 1) - shape[0] / 2)[:, None, None]
    cube = light * np.diff(special.ndtr((edges - velocity) / spread), axis=0)
    cube = ndimage.gaussian_filter(cube, FINE * fwhm * SIGMA_PER_FWHM, axes=(1, 2))
    cube = cube.reshape(shape[0], -1, FINE, shape[2] + 2 * SPILL, FINE).mean(axis=(2, 4))
    cube = cube[:, SPILL:-SPILL, SPILL:-SPILL]
    return cube / cube.max(), truth | {"v_sin_i": truth["speed"] * np.sin(tilt)}


def _labelled(values, noise, pixel, width, psf, **line):
    empty = xl.empty_cube(shape=values.shape, pixel_scale=pixel, channel_width=width, psf=psf, **line)
    return empty.copy(data=values).lenskin.set_noise(noise)


def optical(rng, peak):
    """With a round field, and a flat field that is wrong by 3 % in each spaxel."""
    cube, truth = drawn(rng, (24, 28, 28), 28.0, 4.0, 8.0)
    cube = peak * cube * rng.normal(1, 0.03, cube.shape[1:]) + rng.standard_normal(cube.shape)
    cube[:, np.hypot(*(np.indices(cube.shape[1:]) - 13.5)) > 14.5] = np.nan
    return _labelled(cube, 1.0, 0.5, 28.0, xl.PSF.gaussian(2.0), line="Halpha", redshift=0.03), truth


def radio(rng, peak):
    cube, truth = drawn(rng, (113, 89, 70), 4.0, 5.0, 12.0)
    noise = ndimage.gaussian_filter(rng.standard_normal(cube.shape), 5 * SIGMA_PER_FWHM / 2**0.5, axes=(1, 2))
    beam = xl.PSF.from_beam(Beam(30 * units.arcsec))
    return _labelled(peak * cube + noise / noise.std(), 1.0, 6.0, 4.0, beam, line="HI", redshift=0.002), truth


def pulls(cube, truth):
    start = time.process_time()
    fit = cube.lenskin.fit(xl.Model(lens=None, shear=None, rotation="tanh"), progress=False)
    found = {name: (float(fit[name]), float(fit[f"{name}_error"])) for name in ("v_sin_i",)}
    for name in ("disk_inclination", "disk_position_angle"):
        found[name] = tuple(float(fit[part].sel(parameter=name)) for part in ("estimate", "error"))
    misses = {
        name: ((value - truth[name] + 180) % 360 - 180, error) for name, (value, error) in found.items()
    }
    text = ", ".join(f"{name} {miss:+.1f} ± {error:.1f}" for name, (miss, error) in misses.items())
    print(f"{text}; misfit {fit.attrs['misfit_share']:.1%}; {time.process_time() - start:.0f} s", flush=True)
    return [miss / error for miss, error in misses.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=8)
    parser.add_argument("--radio", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    make, peaks = (radio, [38]) if args.radio else (optical, np.geomspace(30, 300, args.count))
    table = [pulls(*make(np.random.default_rng(seed), peak)) for seed, peak in enumerate(peaks)]
    print("rms pulls:", np.sqrt(np.mean(np.square(table), axis=0)).round(2))

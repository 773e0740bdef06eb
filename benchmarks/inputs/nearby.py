"""Bright, knotty, stirred discs with no lens, which overfill their field."""

import numpy as np
from astropy import units
from radio_beam import Beam
from scipy import ndimage, special

import xlenskin as xl

from .galaxies import Galaxy

FINE, SPILL = 3, 8  # cells along a pixel's side; pixels beyond the field
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def _field(rng, shape, length):
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), length, mode="wrap")
    return smooth / smooth.std()


def drawn(rng, shape, width, fwhm, scale_length):
    """A cube with a peak of one, and its truth. `width` is a channel's in km/s; other lengths are pixels."""
    truth = {
        "inclination": np.degrees(np.arccos(rng.uniform(0.3, 0.85))),
        "position_angle": rng.uniform(0, 360),
        "speed": rng.uniform(0.22, 0.32) * width * shape[0],
        "dispersion": rng.uniform(0.9, 1.3) * width,
    }
    north, west = np.meshgrid(
        *((np.arange(FINE * (n + 2 * SPILL)) + 0.5) / FINE - n / 2 - SPILL for n in shape[1:]), indexing="ij"
    )
    tilt, turn = np.radians([truth["inclination"], truth["position_angle"]])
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


def nearby_galaxy(seed, population):
    """A "nearby" one is as SAMI sees it, with a peak of 30σ to 300σ. An "HI" one has 113 x 89 x 70 voxels."""
    rng = np.random.default_rng(seed)
    cube, truth = radio(rng, 38) if population == "HI" else optical(rng, 30 * 10 ** rng.random())
    return Galaxy(cube, {}, [], truth, xl.Model(lens=None, shear=None, rotation="tanh"))

"""Bright, knotty, stirred discs with no lens: some overfill their field, and some are seen edge-on."""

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


def layered(rng, shape, width, fwhm, scale_length):
    """As `drawn`, for a steep disc whose layer has exponential tails and flares. It is summed along rays."""
    truth = {
        "inclination": np.degrees(np.arccos(rng.uniform(0, 0.26))),
        "position_angle": 90 + rng.uniform(-10, 10),
        "speed": rng.uniform(0.24, 0.3) * width * shape[0],
        "dispersion": rng.uniform(1.3, 1.8) * width,
    }
    height, flare, turn = scale_length * rng.uniform([0.05, 0.0, 0.6], [0.12, 0.04, 1.8])
    sides = (np.arange(n) - (n - 1) / 2 for n in (*shape[1:], shape[2]))
    north, west, depth = np.meshgrid(*sides, indexing="ij")
    tilt, angle = np.radians([truth["inclination"], truth["position_angle"]])
    along, up = north * np.cos(angle) - west * np.sin(angle), north * np.sin(angle) + west * np.cos(angle)
    across, above = up * np.cos(tilt) + depth * np.sin(tilt), up * np.sin(tilt) - depth * np.cos(tilt)
    radius = np.hypot(along, across) + 1e-9
    thick = height + flare * radius / scale_length
    light = np.exp(0.5 * _field(rng, radius.shape, fwhm / 3) - radius / scale_length) / thick
    light *= special.expit(4 * (3.5 - radius / scale_length)) / np.cosh(above / thick / 2) ** 2
    velocity = truth["speed"] * np.tanh(radius / turn) * np.sin(tilt) * along / radius
    velocity += 0.3 * truth["dispersion"] * _field(rng, radius.shape, fwhm / 2)
    edges = width * (np.arange(shape[0] + 1) - shape[0] / 2)
    cube = np.diff(
        [np.sum(light * special.ndtr((at - velocity) / truth["dispersion"]), 2) for at in edges], axis=0
    )
    cube = ndimage.gaussian_filter(cube, fwhm * SIGMA_PER_FWHM, axes=(1, 2))
    # The fit's V sin i is that of the outer third, and a line of sight averages over the stirring.
    outer = truth["speed"] * np.tanh(2.9 * scale_length / turn) * np.sin(tilt)
    return cube / cube.max(), truth | {"v_sin_i": outer, "dispersion": truth["dispersion"] * np.hypot(1, 0.3)}


def restored(rng, signal, fwhm):
    """With unit noise that ends at the longest baseline. Past that, CLEAN errs by 2 % of the signal."""
    waves = np.meshgrid(np.fft.fftfreq(signal.shape[1]), np.fft.rfftfreq(signal.shape[2]), indexing="ij")
    beam = np.exp(-2 * (np.pi * fwhm * SIGMA_PER_FWHM * np.hypot(*waves)) ** 2)

    def filtered(images, response):
        found = np.fft.irfft2(np.fft.rfft2(images) * response, signal.shape[1:])
        return found * images.std() / found.std()

    noise, errors = rng.standard_normal((2, *signal.shape))
    return signal + filtered(noise, beam > 0.2) + filtered(0.02 * signal * errors, beam * (beam <= 0.2))


def edge_on(rng, peak):
    cube, truth = layered(rng, (36, 48, 96), 6.0, 4.0, 11.0)
    beam = xl.PSF.from_beam(Beam(20 * units.arcsec))
    return _labelled(restored(rng, peak * cube, 4.0), 1.0, 5.0, 6.0, beam, line="HI", redshift=0.0015), truth


def nearby_galaxy(seed, population):
    """A "nearby" one is as SAMI sees it, with a peak of 30σ to 300σ, as has an "edge-on" one in HI.

    An "HI" one has 113 x 89 x 70 voxels.
    """
    rng = np.random.default_rng(seed)
    make = {"nearby": optical, "HI": radio, "edge-on": edge_on}[population]
    cube, truth = make(rng, 38 if population == "HI" else 30 * 10 ** rng.random())
    return Galaxy(cube, {}, [], truth, xl.Model(lens=None, shear=None, rotation="tanh"))

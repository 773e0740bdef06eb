"""Lensed discs whose maps are known at every place: knots, stirred gas and a line ratio that varies.

The rays are lenstronomy's, and the lines, the blurring and the noise are made here. xlenskin only labels the
cube. Places are complex numbers: west + i north, in arcseconds.
"""

from typing import NamedTuple

import numpy as np
from astropy.cosmology import Planck18
from scipy import ndimage, optimize, special

import xlenskin as xl
from xlenskin.results.stored import read_fit

from . import instruments, lenses
from .gas import FWHM

REDSHIFT, CHANNEL, SPEED_OF_LIGHT = 2.0, 45.0, 299792.458
KPC = Planck18.kpc_proper_per_arcmin(REDSHIFT).value / 60
INSTRUMENT = instruments.Instrument(0.1, 6, 5, 12, 3000.0)
PSF = {"core_fwhm": 0.22, "halo_fwhm": 0.6, "strehl": 0.5}
SIDE, STEP = 301, 0.007  # of the grid that holds the truth
HALPHA, NII = 6564.61, ((6585.27, 1.0), (6549.86, 1 / 3))  # Å in vacuum, and the flux against the stronger's


class Galaxy(NamedTuple):
    truth: dict  # by the fit's names
    lens: list
    places: np.ndarray  # (y, x) in the source's plane, as are the rest
    radius: np.ndarray  # kpc, in the disc's plane
    intensity: np.ndarray
    velocity: np.ndarray
    dispersion: np.ndarray
    ratio: np.ndarray | None = None  # [NII] 6583 / Hα

    def known_lens(self, **parts):
        """A model in which the lens is the true one."""
        lens, shear = (lenses._fields(self.truth, part) for part in ("lens_", "shear_"))
        return xl.Model(lens=xl.PowerLaw(**lens), shear=xl.Shear(**shear), **parts)

    def blob(self, place, width):
        """A Gaussian with a peak of one and that FWHM."""
        return np.exp(-((abs(self.places - place) * FWHM / width) ** 2) / 2)


def _field(rng, scale):
    """Of unit variance, with a spectrum that falls as Kolmogorov's does below `scale` kpc."""
    wave = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE, STEP * KPC)] * 2))
    white = np.fft.fft2(rng.standard_normal(wave.shape))
    field = np.fft.ifft2(white * (1 + (2 * np.pi * scale * wave) ** 2) ** (-11 / 12)).real
    return (field - field.mean()) / field.std()


def galaxy(seed, untidy=True):
    """A random lens and disc. An untidy one has up to half its light in knots, and is mottled and stirred."""
    rng = np.random.default_rng([27, seed])
    ranges = {
        "lens_einstein_radius": (0.75, 1.0),
        "lens_slope": (1.9, 2.2),
        "lens_axis_ratio": (0.6, 0.9),
        "lens_position_angle": (0, 180),
        "shear_strength": (0.01, 0.08),
        "shear_position_angle": (0, 180),
        "disk_inclination": (35, 70),
        "disk_position_angle": (0, 360),
        "disk_systemic_velocity": (-20, 20),
        "rotation_v_t": (140, 240),
        "rotation_r_t": (0.5, 1.3),
        "dispersion_sigma_0": (25, 60),
    } | dict.fromkeys(("lens_x", "lens_y", "disk_x", "disk_y"), (-0.1, 0.1))
    truth, size = {name: rng.uniform(*ends) for name, ends in ranges.items()}, rng.uniform(1.4, 2.2)
    axis = STEP * (np.arange(SIDE) - SIDE // 2)
    offset, tilt = axis + 1j * axis[:, None], np.radians(truth["disk_inclination"])
    turned = KPC * offset * np.exp(-1j * np.radians(truth["disk_position_angle"] + 90))
    radius = abs(in_plane := turned.real + 1j * turned.imag / np.cos(tilt))
    speed = 2 / np.pi * truth["rotation_v_t"] * np.arctan(radius / truth["rotation_r_t"])
    velocity = truth["disk_systemic_velocity"] + speed * np.sin(tilt) * np.cos(np.angle(in_plane))
    light, dispersion = np.exp(-1.678 * radius / size), np.full(radius.shape, truth["dispersion_sigma_0"])
    if untidy:
        light, knots = light * np.exp(rng.uniform(0.1, 0.4) * _field(rng, 0.6)), 0
        for _ in range(rng.integers(4, 12)):
            centre = min(rng.gamma(2, size / 1.678), 2.2 * size) * np.exp(2j * np.pi * rng.random())
            width = rng.uniform(0.15, 0.5)
            knots += rng.lognormal(0, 0.5) * np.exp(-((abs(in_plane - centre) / width) ** 2) / 2) / width**2
        share, scale = rng.uniform(0.2, 0.5), rng.uniform(0.5, 1.5)
        light = light + share / (1 - share) * light.sum() * knots / knots.sum()
        velocity = velocity + rng.uniform(8, 20) * _field(rng, scale)
        dispersion = dispersion * np.exp(rng.uniform(0.05, 0.2) * _field(rng, scale))
    places, lens = offset + lenses.centre_of(truth, "disk"), lenses.power_law(rng, truth, False)
    return Galaxy(truth, lens, places, radius, light, velocity, dispersion)


def _at(source, field, places):
    index = (places - source.places[0, 0]) / STEP
    return ndimage.map_coordinates(field, [index.imag, index.real], order=1)


def _lines(source, landed, edges):
    """(channel, y, x): the mean brightness between the `edges`."""
    light, velocity, dispersion = (_at(source, field, landed) for field in source[4:7])
    width = np.hypot(dispersion, SPEED_OF_LIGHT / INSTRUMENT.resolving_power / FWHM)
    lines, found = [(1.0, light)], np.zeros((edges.size - 1, *light.shape))
    if source.ratio is not None:
        lines += [(at / HALPHA, share * light * _at(source, source.ratio, landed)) for at, share in NII]
    for stretch, flux in lines:
        lit = flux > 1e-5 * light.max()
        centre = SPEED_OF_LIGHT * (stretch - 1) + stretch * velocity[lit]
        found[:, lit] += flux[lit] * np.diff(
            special.ndtr((edges[:, None] - centre) / (stretch * width[lit])), axis=0
        )
    return found / CHANNEL


def observed(source, snr=10.0, line="Halpha", scale=None):
    """The cube without noise, whose noise coordinate is one or so; and the factor on the source's intensity.

    The cube's sum over its pixels, times a channel's width, is that of the intensity over square arcseconds.
    """
    side = round(2 * (1.3 * source.truth["lens_einstein_radius"] + 0.75) / INSTRUMENT.pixel)
    shape = (18 if source.ratio is None else 58, side, side - 3)
    grid = xl.empty_cube(
        shape=shape,
        pixel_scale=INSTRUMENT.pixel,
        channel_width=CHANNEL,
        line=line,
        redshift=REDSHIFT,
        psf=xl.PSF.core_halo(**PSF),
        resolving_power=INSTRUMENT.resolving_power,
    )
    places = instruments.grid(INSTRUMENT, np.add(shape[1:], 2 * INSTRUMENT.margin), INSTRUMENT.sub_pixels)
    landed = lenses.traced(source.lens, places.ravel()).reshape(places.shape)
    light = _lines(source, landed, CHANNEL * (np.arange(shape[0] + 1) - shape[0] / 2))
    light = instruments.blurred(INSTRUMENT, light, instruments.true_psf({}, (), INSTRUMENT, PSF))
    light *= INSTRUMENT.pixel**2
    sigma = np.broadcast_to(1.2 + 0.2 * np.sin(2.0 * np.arange(shape[0]))[:, None, None], shape)
    scale = scale or snr / np.median((light / sigma)[light > light.max() / 4])
    return grid.copy(data=scale * light).assign_coords(noise=grid["noise"].copy(data=sigma.copy())), scale


def with_noise(cube, seed):
    return cube + cube["noise"].values * np.random.default_rng([28, seed]).standard_normal(cube.shape)


def to_fitted_frame(source, fit):
    """The affine map of the source's plane that best takes the true lens's rays to the fit's."""
    places, stored = instruments.grid(INSTRUMENT, fit["data"].shape[-2:], 2).ravel(), read_fit(fit)
    true = lenses.traced(source.lens, places)
    fitted = [1, 1j] @ stored.basis.trace(stored.values, np.array([places.real, places.imag]))
    weight = np.sqrt(_at(source, source.intensity, true))
    design = np.array([true.real, true.imag, np.ones(true.size)], complex)
    a, b, c = np.linalg.lstsq((design * weight).T, fitted * weight, rcond=None)[0]
    return lambda at: a * at.real + b * at.imag + c


def true_maps(source, maps, places=None, every=3):
    """Through the maps' own beams, on every so many of their pixels. Kinematics are means over the light."""
    places = (source.places if places is None else places).ravel()
    area = abs(((places[1] - places[0]).conjugate() * (places[SIDE] - places[0])).imag)
    light, velocity, dispersion = (field.ravel() for field in source[4:7])
    fields = [light, light * velocity, light * dispersion**2]
    fields += [] if source.ratio is None else [light * source.ratio.ravel()]
    fields, lit = np.array(fields), light > 1e-4 * light.max()
    maps = maps.isel(source_x=slice(None, None, every), source_y=slice(None, None, every))
    major, minor, angle = (maps[f"resolution_{name}"].values for name in ("major", "minor", "angle"))
    centres = maps["source_x"].values + 1j * maps["source_y"].values[:, None]
    fields = fields[:, lit]
    places = places[lit]
    sums = np.full((len(fields), *centres.shape), np.nan)
    for i, j in np.argwhere(np.isfinite(major)):
        turned = (places - centres[i, j]) * np.exp(-1j * np.radians(angle[i, j] + 90)) * FWHM
        square = (turned.real / major[i, j]) ** 2 + (turned.imag / minor[i, j]) ** 2
        near = square < 30
        sums[:, i, j] = fields[:, near] @ np.exp(-square[near] / 2) + 1e-300
    found = {
        "intensity": sums[0] * area * FWHM**2 / (2 * np.pi * major * minor),
        "velocity": sums[1] / sums[0],
        "dispersion": np.sqrt(sums[2] / sums[0]),
    }
    return maps, found | ({} if source.ratio is None else {"ratio_1": sums[3] / sums[0]})


def recovered_widths(response, maps, place):
    """The major and minor FWHM of a Gaussian fitted to a point's `response` map, over those stated there."""
    stated = maps.sel(source_x=place.real, source_y=place.imag, method="nearest")
    major, minor, angle = (stated[f"resolution_{name}"].item() for name in ("major", "minor", "angle"))
    places = maps["source_x"].values + 1j * maps["source_y"].values[:, None]
    near = np.isfinite(response.values) & (abs(places - place) < 1.2 * major)

    def misses(shape):
        turned = (places[near] - place - complex(*shape[4:])) * np.exp(-1j * shape[3]) * FWHM
        bell = np.exp(-((turned.real / shape[1]) ** 2 + (turned.imag / shape[2]) ** 2) / 2)
        return shape[0] * bell - response.values[near] / response.values[near].max()

    found = optimize.least_squares(misses, [1, major, minor, np.radians(angle + 90), 0, 0]).x
    return np.sort(abs(found[1:3]))[::-1] / [major, minor]

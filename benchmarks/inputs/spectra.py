"""What a real spectrum holds beside one line: a second and a third, the stars, and the sky's own lines."""

import numpy as np
from scipy import fft, ndimage

from .gas import CHANNEL

# km/s from the first line, by their wavelengths in vacuum
NITROGEN, OXYGEN = (943.4, -673.7), 224.2


def blend(traits):
    return "OII" if "doublet" in traits else "Halpha+NII" if "nitrogen" in traits else None


def _shifted(light, velocity):
    waves = ndimage.fourier_shift(fft.rfft(light, axis=0), (velocity / CHANNEL, 0, 0), len(light), 0)
    return fft.irfft(waves, len(light), axis=0)


def in_wide_band(streams, traits, line, sigma):
    """The light and its noise in more channels, and the flux of all the lines over that of the first."""
    more = ((28,) * 2 if "nitrogen" in traits else (12,) * 2, (0, 0), (0, 0))
    line, sigma = np.pad(line, more), np.pad(sigma, more, "symmetric")
    light, place = line.copy(), np.linspace(-1, 1, len(line))[:, None, None]
    if "nitrogen" in traits:
        red, blue = (_shifted(line, velocity) for velocity in NITROGEN)
        light += streams["nitrogen"].uniform(0.05, 0.45) * (red + blue / 3)
    if "doublet" in traits:
        light += streams["doublet"].uniform(1.0, 1.5) * _shifted(line, OXYGEN)
    all_lines = light.sum() / line.sum()
    if "continuum" in traits:  # of stars that are more central than the gas
        level, slope, power = streams["continuum"].uniform([0.02, -0.15, 1.0], [0.3, 0.15, 1.6])
        stars = (line.sum(axis=0) / line.sum(axis=0).max()).clip(0) ** power
        light += level * line.max() * stars * (1 + slope * place)
    if "sky_lines" in traits:
        for centre, strength in streams["sky_lines"].uniform([-1, 1], [1, 5], (len(line) // 16, 2)):
            sigma = np.hypot(sigma, strength * np.exp(-(((place - centre) * len(line) / 2) ** 2) / 4))
    return light, sigma, all_lines

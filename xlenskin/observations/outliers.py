"""Unflagged voxels that no source can give: hot pixels, cosmic rays, and wild spaxels at a field's edge.

The PSF limits how far a pixel can stand out from its neighbours. They are found before any whitening, which
would smear them.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from ..core.common import NORMAL_QUARTILE, Array, robust_scatter
from ..response.psf import pixel_response
from .data import Data
from .detection import has_noise
from .sky import less_sky, rough_sky

FALSE_SHARE = 0.003  # of those that are set aside, the share that may be good
ALLOWANCE = 1.3  # on a point source's sharpness, for a PSF that is stated too wide
BRIGHT, FEWEST_BRIGHT = (
    5.0,
    10,
)  # the signal-to-noise ratio and number of pixels that show their own sharpness
BORDER = 4  # pixels: so near to the field's edge, they may be wild themselves
LIGHT_NOISE = 0.5  # the neighbours' median against a residual's noise
WILD = 3.0  # a spaxel's scatter over the noise
PASSES = 3  # outliers that lie side by side hide one another
MOST_SPIKES = 0.25  # of a spaxel's channels: with more, the rest are not trusted either
FEWEST_CHANNELS = 6  # to judge a spaxel as a whole
# The second difference along y of that along x, less the pixel itself. Of what is smooth it leaves far less
# than a median does, but one bad neighbour spoils it.
CURVATURE = np.array([-1, 2, -1, 2, 2, -1, 2, -1]) / 4
SQUARE = np.ones((3, 3), bool)


class _Contrast(NamedTuple):
    """Of each pixel of an image with its eight neighbours."""

    light: Array  # the size of their median, less what some of them have of the other sign
    residuals: Array  # (2, row, column): less that median, and less what CURVATURE predicts
    missing: Array  # the weight in CURVATURE of the neighbours that it lacks


def _contrast(image: Array) -> _Contrast:
    """NaN marks what is unusable."""
    windows = sliding_window_view(np.pad(image, 1, constant_values=np.nan), (3, 3))
    neighbours = np.delete(windows.reshape(*image.shape, 9), 4, axis=2)
    missing, ordered = np.isnan(neighbours), np.sort(neighbours)
    count = 8 - missing.sum(axis=2, keepdims=True)
    median = np.take_along_axis(ordered, np.dstack([(count - 1) // 2, count // 2]), 2).mean(axis=2)
    smooth = np.where(missing, median[..., None], neighbours) @ CURVATURE
    low, high = ordered[..., 1], np.take_along_axis(ordered, (count - 2).clip(0), 2)[..., 0]
    light = np.abs(median) - np.fmax(np.where(median > 0, -low, high), 0)
    return _Contrast(light.clip(0), image - np.array([median, smooth]), missing @ np.abs(CURVATURE))


def _point_sharpness(whole: Data) -> Array:
    """(2,): the largest residuals in a point source's core, against the neighbours' median."""
    fine, found = np.pad(pixel_response(whole.psf, whole.grid.pixel_to_sky, 3, 4), 6), []
    for row, column in ((1, 1), (0, 1), (1, 0), (0, 0)):  # the point's place in its pixel
        image = fine[row::3, column::3] / fine.max()
        contrast, core = _contrast(image), image >= image.max() / 2
        found.append(np.max(np.abs(contrast.residuals[:, core]) / contrast.light[core].clip(1e-3), axis=1))
    return ALLOWANCE * np.max(found, axis=0)


def _inner(field: Array) -> Array:
    return np.asarray(ndimage.binary_erosion(ndimage.binary_fill_holes(field), SQUARE, iterations=BORDER))


def _excess(image: Array, weight: Array, sharpness: Array, least_noise: float) -> Array:
    """By how many σ each pixel of a channel stands out further than a point source could."""
    light, residuals, missing = _contrast(np.where(weight > 0, image, np.nan))
    if not (known := np.isfinite(residuals[0])).any():
        return np.zeros(image.shape)
    light, residuals = light * weight, np.abs(residuals) * weight
    # Measured, since the stated noise may be wrong, or shared between pixels.
    noise = np.array([max(robust_scatter(own[known]), least_noise) for own in residuals])[:, None, None]
    light_noise = LIGHT_NOISE * noise[0]
    bright = known & _inner(known) & (light > BRIGHT * noise[0])
    if np.count_nonzero(bright) > FEWEST_BRIGHT:  # what is usual is no outlier, whatever the stated PSF
        usual = np.quantile((residuals - 2 * noise)[:, bright] / light[bright], 0.9, axis=1)
        sharpness = np.maximum(sharpness, 2 * usual)
    allowed = np.array([np.full(image.shape, sharpness[0]), sharpness[1] + sharpness[0] * missing])
    rough, fine = (residuals - allowed * light) / np.hypot(noise, allowed * light_noise)
    return np.where(known, np.maximum(rough, np.minimum(fine, residuals[0] / noise[0])), 0).clip(0)


def _excesses(values: Array, weight: Array, limits: tuple[Array, float]) -> Array:
    return np.array([_excess(*plane, *limits) for plane in zip(values, weight, strict=True)])


def _discoveries(chance: Array, trials: int) -> Array:
    """Which p-values pass the rule of Benjamini & Hochberg (1995): the more outliers, the lower the bar."""
    ordered = np.sort(chance[chance < FALSE_SHARE])
    passed = ordered[ordered * trials < FALSE_SHARE * np.arange(1, ordered.size + 1)]
    return np.asarray(chance <= passed.max(initial=-1))


def _wild_spaxels(excess: Array, usable: Array) -> Array:
    """Those that stand out in most channels. Two channels count as one, since they may share their noise."""
    count = usable.sum(axis=0)
    wild = (2 * np.sum(excess > WILD * NORMAL_QUARTILE, axis=0) > count) & (count >= FEWEST_CHANNELS)
    chance = special.chdtrc(count / 2, np.sum(excess**2, axis=0) / 2)
    return _discoveries(np.where(wild, chance, 1), count.size)


def _wild_border(values: Array, weight: Array, limits: tuple[Array, float]) -> Array:
    """Spaxels that are offset together look like a source, but for their changes from channel to channel."""
    steps, weight = np.diff(values, axis=0), np.minimum(weight[1:], weight[:-1]) / np.sqrt(2)
    border, usable = ~_inner(weight.any(axis=0)), weight > 0
    wild = border & _wild_spaxels(_excesses(steps, weight, limits), usable)
    if not wild.any():
        return wild
    # Beside those, the neighbours are no guide, and a wide scatter is enough.
    ratio = np.abs(steps) * weight
    wide = 2 * np.sum(ratio > WILD * np.median(ratio[usable]), axis=0) > usable.sum(axis=0)
    return np.asarray(ndimage.binary_propagation(wild, SQUARE, wild | (border & wide)))


def find_outliers(whole: Data) -> Array | None:
    """Voxels (3, n), or None. In an interferometer's image even a fault is as smooth as the beam."""
    if whole.psf_is_known:
        return None
    limits = _point_sharpness(whole), 0.0 if has_noise(whole) else 1.0
    values, usable = less_sky(whole, rough_sky(whole)).values, whole.weight > 0
    stated = usable.sum(axis=0)
    if len(values) > FEWEST_CHANNELS:
        usable &= ~_wild_border(values, whole.weight, limits)
    for _ in range(PASSES):
        excess = _excesses(values, whole.weight * usable, limits)
        spikes = _discoveries(special.erfc(excess / np.sqrt(2)), int(usable.sum()))
        if not (found := spikes | (usable & _wild_spaxels(excess, usable))).any():
            break
        usable &= ~found
        lost = stated - usable.sum(axis=0)
        usable &= lost < np.maximum(MOST_SPIKES * stated, FEWEST_CHANNELS / 2)
    # A spaxel that has lost most of its neighbours can no longer be judged.
    had, has = (
        ndimage.convolve(own * 1, SQUARE * 1, mode="constant") - own
        for own in (stated > 0, usable.any(axis=0))
    )
    outliers = (whole.weight > 0) & ~(usable & (2 * has >= had))
    return np.array(np.nonzero(outliers)) if outliers.any() else None

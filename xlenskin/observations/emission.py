"""Finding the emission in a cube, before any lens is known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ..core.common import Array
from ..core.errors import XlenskinError
from ..response.blur import MAX_SUBSAMPLING, blur_images, make_blur
from ..source.layout import disc_peak
from .data import REFERENCE_WIDTH, Data
from .detection import detected, signal_power, significance
from .misfit import misfit_share, with_misfit

MASKED = 0.04  # the share of the disc's peak that the automatic mask must enclose
WIDE_HULL = 6000  # pixels
MAX_PIXELS = 40_000
FEWEST_CELLS = 100  # in the area of the deconvolved light


class Emission(NamedTuple):
    voxels: Array  # (channel, row, column): where it is detected
    channels: slice  # the channels that hold the line
    sharp: Array  # (row, column): its brightness, roughly deconvolved
    power: Array  # (row, column): its (signal / noise)²
    starlight: Array | None = None  # (row, column) of the whole field: the continuum against its mean
    centre: Array | None = None  # (west, north) of the lens galaxy, where an image shows it

    def cropped(self, rows: slice, columns: slice) -> "Emission":
        sharp, power = (part[rows, columns] for part in (self.sharp, self.power))
        return Emission(self.voxels[:, rows, columns], self.channels, sharp, power, centre=self.centre)

    def within(self, data: Data, pixels: Array) -> "Emission":
        voxels, maps = self.voxels & pixels, (self.sharp * pixels, self.power * pixels)
        return Emission(voxels, _line_channels(line_flux(data, voxels)), *maps, centre=self.centre)


def _deconvolved(data: Data, image: Array, iterations: int = 25) -> Array:
    """A few multiplicative steps towards the non-negative least-squares deconvolution."""
    blur = make_blur(data.psf, data.grid, 1, 0)
    transposed = blur._replace(rows=blur.rows.T.copy(), columns=blur.columns.T.copy())
    target = blur_images(transposed, image[None]).clip(0)
    sharp, point = target.copy(), np.zeros(target.shape)
    point[0, *np.array(image.shape) // 2] = 1
    own_share = np.sum(blur_images(blur, point) ** 2)
    for _ in range(iterations):
        # A pixel gets back its own light at least. Negative wings could cancel that, and the step explode.
        least = np.maximum(own_share / 4 * sharp, 1e-9 * target.max())
        sharp *= target / np.maximum(blur_images(transposed, blur_images(blur, sharp)), least)
    return sharp[0] * (image > 0)


def line_flux(data: Data, voxels: Array) -> Array:
    return np.where(voxels, data.values, 0) * np.diff(data.edges)[:, None] / REFERENCE_WIDTH


def _line_channels(flux: Array) -> slice:
    spectrum = np.cumsum(flux.sum(axis=(1, 2)).clip(0))
    first, last = np.searchsorted(spectrum, [0.002 * spectrum[-1], 0.998 * spectrum[-1]])
    return slice(int(first), int(last) + 1)


def find_emission(data: Data, ratio: Array | None = None) -> Emission:
    """Within the data's region. `ratio` is their significance, if that is known already."""
    ratio = (significance(data) if ratio is None else ratio) * data.region
    flux = line_flux(data, voxels := detected(ratio))
    sharp = _deconvolved(data, flux.sum(axis=0))
    return Emission(voxels, _line_channels(flux), sharp, signal_power(data, ratio * voxels))


def bright_pixels(emission: Emission) -> Array:
    smooth = ndimage.gaussian_filter(emission.sharp, 1.0)
    return (smooth > MASKED * disc_peak(smooth)) & (emission.sharp > 0)


def subsampling_for(emission: Emission) -> int:
    """Cells along a pixel's side. With fewer, a small galaxy could not move within one, nor turn."""
    area = emission.sharp.sum() ** 2 / (np.sum(emission.sharp**2) + 1e-300)
    return min(round(np.sqrt(FEWEST_CELLS / max(area, 1))), MAX_SUBSAMPLING)


def automatic_region(data: Data, bright: Array) -> Array:
    """The convex hull of some bright pixels, widened. Its dark parts tell where a lens may put no image.

    Where that would be a wide field of empty sky, it is the islands of emission alone.
    """
    bright = ndimage.binary_dilation(bright)
    sides = spatial.ConvexHull(np.argwhere(bright)).equations
    pixels = np.indices(data.grid.shape).reshape(2, -1)
    outside = np.max([side[:2] @ pixels + side[2] for side in sides], axis=0)
    hull = outside.reshape(data.grid.shape) <= max(0.75 * data.resolution, 1.5)
    islands = ndimage.distance_transform_edt(~bright) <= max(1.5 * data.resolution, 3.0)
    return islands if hull.sum() > max(WIDE_HULL, 3 * islands.sum()) else hull


def bounding_box(region: Array) -> tuple[slice, slice]:
    if (count := np.count_nonzero(region)) > MAX_PIXELS:
        raise XlenskinError(
            f"The region to fit has {count:,} pixels, past the limit of {MAX_PIXELS:,}. "
            "Give a smaller mask=, or bin the pixels before opening the cube."
        )
    rows, columns = ndimage.find_objects(region.astype(int))[0]
    return rows, columns


def cropped(data: Data, region: Array) -> Data:
    rows, columns = box = bounding_box(region)
    room = tuple((span.start, size - span.stop) for span, size in zip(box, region.shape, strict=True))
    grid, weight = data.grid.cropped(*box), data.weight[:, rows, columns].copy()
    return data.transformed(
        lambda values: values[:, rows, columns].copy(),
        weight=weight,
        region=region[box],
        grid=grid,
        room=room,
    )


def moment_image(data: Data, channels: slice) -> Data:
    """Moment 0 over some channels. Missing voxels are filled from their neighbours in velocity."""
    weight = data.weight[channels]
    usable = weight > 0
    variance = np.divide(1, weight**2, out=np.zeros(weight.shape), where=usable)
    nearby = ndimage.gaussian_filter1d(usable * 1.0, 1.5, axis=0) + 1e-300

    def filled(part: Array, factor: float = 1.0) -> Array:
        return np.where(usable, part, factor * ndimage.gaussian_filter1d(part, 1.5, axis=0) / nearby)

    share = np.diff(data.edges[channels])[:, None] / REFERENCE_WIDTH
    variance *= data.spectral.variance_of_sum(len(weight)) if data.spectral else 1
    widths = np.zeros(len(data.edges))
    widths[channels] = np.diff(data.edges[channels])[:, 0]
    covered = usable.sum(axis=0) > 0.6 * np.count_nonzero(usable.any(axis=(1, 2)))
    summed = data.transformed(
        lambda values: np.sum(filled(values[channels]) * share, axis=0)[None] * covered,
        weight=(np.sum(filled(variance, 3) * share**2, axis=0)[None] + 1e-300) ** -0.5 * covered,
        edges=REFERENCE_WIDTH * np.array([[-0.5, 0.5]]),
        flux_scale=data.flux_scale * REFERENCE_WIDTH,
        chunks=(1,),
        spectral=None,
        log_null=data.log_null if len(data.edges) == 1 else None,
        backgrounds=data.backgrounds and data.backgrounds.combined(widths[None]),
    )
    return with_misfit(summed, misfit_share(data))

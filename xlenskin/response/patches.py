"""Images that light few cells, and how a patch's many channels become a few such images.

The gas on one patch of the source has a narrow range of velocities. So its light in all channels is a short
sum of images, each times a spectrum, and only those need be blurred.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.common import Array, in_kernels, kernel
from .vectors import LANES

DARK = 0.25  # of the power that may be left out of a patch: a channel with less is taken to be dark
UNDERFLOW = 1e-30  # a sum of squares, below which single precision would lose its digits


class Patches(NamedTuple):
    """Patch n has the cells from start[n] to start[n + 1], in rising order, and the images from first[n]."""

    start: Array
    row: Array
    column: Array
    first: Array
    light: Array  # each image in turn, in each of its patch's cells
    tolerance: Array  # of each image: the share of it that a response may get wrong; at one it is left out

    @classmethod
    def on_cells(cls, cells: Array, cell_columns: int, light: Array) -> "Patches":
        """One patch, with the images `light` (n, cell), which are to be exact."""
        start, first = np.array([0, cells.size], np.uint32), np.array([0, len(light)], np.uint32)
        row, column = np.divmod(cells.astype(np.uint32), np.uint32(cell_columns))
        return cls(start, row, column, first, light.ravel(), np.zeros(len(light)))

    @property
    def images(self) -> int:
        return self.tolerance.size


class Parts(NamedTuple):
    """In channel i, a patch's light is the sum of its images, each times its spectrum there."""

    patches: Patches
    spectra: Array  # (image, channel)

    @property
    def size(self) -> int:
        return self.patches.start.size - 1

    @property
    def owner(self) -> Array:
        """Each image's patch."""
        return np.repeat(np.arange(self.size), np.diff(self.patches.first))

    def seen_in(self, channels: slice) -> "Parts":
        """An image that is dark in all of them need not be made."""
        spectra, patches = self.spectra[:, channels], self.patches
        return Parts(
            patches._replace(tolerance=np.where(spectra.any(axis=1), patches.tolerance, 1.0)), spectra
        )


def in_parts(
    patch: Array, weight: Array, cell: Array, cell_columns: int, profiles: Array, tolerance: Array
) -> Parts:
    """Emitter e puts weight[e, k] × profiles[:, e] into cell[e] of patch[e, k]. The cells are in order.

    Each patch loses at most its `tolerance` of itself.
    """
    channels, count = profiles.shape
    # Whole vectors of channels leave the loops no slow remainder.
    by_emitter = np.zeros((count, -(-channels // LANES) * LANES), profiles.dtype)
    by_emitter[:, :channels] = profiles.T
    tolerance = np.maximum(tolerance, 10 * float(np.finfo(profiles.dtype).eps))
    entries = _sorted_by_patch(patch, weight, cell.astype(np.uint32), tolerance < 1)
    start, cells, first, light, own_tolerance, spectra = _gram_schmidt(*entries, by_emitter, tolerance)
    row, column = np.divmod(cells, np.uint32(cell_columns))
    return Parts(Patches(start, row, column, first, light, own_tolerance), spectra[:, :channels])


@kernel
def _sorted_by_patch(
    patch: Array, weight: Array, cell: Array, wanted: Array
) -> tuple[Array, Array, Array, Array]:
    """The entries by patch: where each patch's begin, and their emitters, cells and weights."""
    start = np.zeros(wanted.size + 1, np.uint32)
    for e in range(len(patch)):
        for k in range(patch.shape[1]):
            if weight[e, k] != 0 and wanted[patch[e, k]]:
                start[patch[e, k] + 1] += 1
    for n in range(wanted.size):
        start[n + 1] += start[n]
    place, size = start.copy(), start[-1]
    emitter, cells, entry = np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size)
    for e in range(len(patch)):
        for k in range(patch.shape[1]):
            if weight[e, k] != 0 and wanted[patch[e, k]]:
                at = place[patch[e, k]]
                emitter[at], cells[at], entry[at] = e, cell[e], weight[e, k]
                place[patch[e, k]] += 1
    return start, emitter, cells, entry


@in_kernels
def _grown(array: Array, size: int) -> Array:
    if size <= array.size:
        return array
    larger = np.empty(2 * size, array.dtype)
    for k in range(array.size):
        larger[k] = array[k]
    return larger


@in_kernels
def _deflate(table: Array, image: Array, spectrum: Array, power: Array) -> None:
    """From `table` (cell, channel), its `spectrum` along a unit `image`. `power` gets what is left."""
    for i in range(power.size):
        spectrum[i] = power[i] = 0
    for j in range(image.size):
        amount = image[j]
        for i in range(power.size):
            spectrum[i] += amount * table[j, i]
    for j in range(image.size):
        amount = image[j]
        for i in range(power.size):
            rest = table[j, i] - amount * spectrum[i]
            table[j, i], power[i] = rest, power[i] + rest * rest


@kernel
def _gram_schmidt(
    start: Array, emitter: Array, cell: Array, weight: Array, profiles: Array, tolerance: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Gram and Schmidt's process on each patch's channels, taking the strongest that is left each time."""
    count, width, dtype = start.size - 1, profiles.shape[1], profiles.dtype
    longest = np.intp(0)
    for n in range(count):
        longest = max(longest, np.intp(start[n + 1] - start[n]))
    table = np.empty((longest, width), dtype)
    power, lit = np.empty(width, dtype), np.empty(width, np.bool_)
    own, first, cells = np.zeros(count + 1, np.uint32), np.zeros(count + 1, np.uint32), cell.copy()
    light, spectra = np.empty(8 * weight.size, dtype), np.empty(8 * count * width, dtype)
    allowed, images, filled = np.empty(count * width), 0, 0
    for n in range(count):
        # Entries in one cell become one.
        used, last = 0, np.intp(-1)
        for e in range(start[n], start[n + 1]):
            if cell[e] != last:
                cells[np.intp(own[n]) + used] = last = np.intp(cell[e])
                for i in range(width):
                    table[used, i] = 0
                used += 1
            row, amount, profile = table[used - 1], dtype.type(weight[e]), profiles[emitter[e]]
            for i in range(width):
                row[i] += amount * profile[i]
        for i in range(width):
            power[i] = 0
        for j in range(used):
            for i in range(width):
                power[i] += table[j, i] * table[j, i]

        whole = 0.0
        for i in range(width):
            whole += power[i]
        for i in range(width):
            lit[i] = power[i] > DARK * tolerance[n] ** 2 * whole
        for _ in range(min(used, width)):
            left, pivot = 0.0, 0
            for i in range(width):
                left, pivot = left + power[i], i if power[i] > power[pivot] else pivot
            if not (left > tolerance[n] ** 2 * whole and power[pivot] > UNDERFLOW):
                break
            light, spectra = _grown(light, filled + used), _grown(spectra, (images + 1) * width)
            scale, spectrum = 1 / math.sqrt(power[pivot]), spectra[images * width : (images + 1) * width]
            for j in range(used):
                light[filled + j] = table[j, pivot] * scale
            _deflate(table, light[filled : filled + used], spectrum, power)
            for i in range(width):
                spectrum[i] *= lit[i]
            allowed[images] = tolerance[n] * math.sqrt(whole / left)
            images, filled = images + 1, filled + used
        own[n + 1], first[n + 1] = own[n] + used, images
    spectra_found = spectra[: images * width].reshape(-1, width)
    return own, cells[: own[-1]], first, light[:filled], allowed[:images], spectra_found

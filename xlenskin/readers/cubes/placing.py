"""A file's arrays in the cube's order; and another image brought onto the same voxels."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...core.units import is_integrated
from ...data.sky import with_frame
from ..fits_file import Extension, FitsFile
from ..notes import Notes
from ..spectral_axis import IMAGE, Channels, channels, listed_channels
from .cards import wcs_cards
from .header_repair import has_sky_axes
from .request import Request
from .sky_grid import SkyGrid, sky_grid
from .source import Source, image_source, spread

SLACK = 0.05  # of a pixel or a channel


@dataclass(frozen=True)
class Placed:
    source: Source
    grid: SkyGrid
    spectrum: Channels

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.source.data), self.grid.y.size, self.grid.x.size

    def ordered(self, array: da.Array) -> da.Array:
        """From the source's axes."""
        return self.grid.reordered(array[::-1] if self.spectrum.flip else array)

    def like_file(self, array: Any, name: str) -> da.Array:
        """From values per voxel, pixel or channel in the file's order."""
        return self.ordered(self.source.layout.broadcast(array, self.source.data.shape, name))


def placed(source: Source, request: Request, center: Any = None) -> Placed:
    swapped, count = source.layout.swaps_sky_axes, len(source.data)
    grid = sky_grid(source.wcs.celestial, source.data.shape[1:], center, swapped, request.notes)
    if request.channels is not None:
        spectrum = listed_channels(request.channels, request.line, request.redshift)
        request.notes.record("Axis", "as given")
    elif not source.has_spectral_axis or (count == 1 and is_integrated(source.unit)):
        spectrum = IMAGE  # CASA's immoments keeps one channel, at the edge of the band
    else:
        spectrum = channels(source.wcs.spectral, count, request.line, request.redshift, request.notes)
    return Placed(source, grid, spectrum)


def on_voxels(file: FitsFile, extension: Extension, cube: Placed, request: Request, name: str) -> da.Array:
    """An image in the cube's order: by its own coordinates, if it has any that are not the data's."""
    own_file, science = cube.source.stored or (None, None)
    is_within, theirs = file is own_file, None
    try:
        cards = wcs_cards(extension.header, Notes())
        is_copy = science is not None and cards.items() <= wcs_cards(science.header, Notes()).items()
        is_copy = is_copy and science is not None and science.image.shape == extension.image.shape
        if not is_copy and request.pixel_scale is None and has_sky_axes(extension.header):
            hints = Request(line=request.line, redshift=request.redshift, chunks=request.chunks)
            source = image_source(file, extension, hints)
            theirs = placed(source, replace(hints, redshift=None))
    except ValueError as error:
        if not is_within:
            request.notes.doubt(f"{name} is taken to be in the data's order, as its WCS is unusable. {error}")
    if theirs is None:
        return cube.like_file(extension.image, name)
    if is_within and science is not None and science.image.shape == extension.image.shape:
        # Whoever corrects a file's coordinates often leaves those of its other extensions behind.
        if _order(theirs) == _order(cube):
            return cube.like_file(extension.image, name)
        request.notes.doubt(f"By its own WCS, {name} has an axis that runs another way, and it is turned.")
    values = theirs.ordered(theirs.source.data)
    for axis, places in enumerate([_channels_in(theirs, cube), *_pixels_in(theirs, cube)]):
        values = _along(values, axis, places, name, request.notes)
    return spread(values, cube.shape, cube.source.layout.channels_per_read)


def _order(one: Placed) -> tuple[Any, ...]:
    return one.source.layout.order, one.spectrum.flip, one.grid.transpose, one.grid.flip_y, one.grid.flip_x


def _channels_in(theirs: Placed, cube: Placed) -> Array:
    """Where the cube's channels lie among the other's, as fractional indices."""
    ours, other = cube.spectrum, theirs.spectrum
    if other.velocity.size == 1:
        return np.zeros(1)
    velocity = ours.velocity
    if ours.zero_wavelength and other.zero_wavelength:
        velocity = (SPEED_OF_LIGHT + velocity) * ours.zero_wavelength / other.zero_wavelength - SPEED_OF_LIGHT
    ends = np.r_[other.velocity[0] - other.width[0], other.velocity, other.velocity[-1] + other.width[-1]]
    return np.interp(velocity, ends, np.arange(-1, other.velocity.size + 1))


def _pixels_in(theirs: Placed, cube: Placed) -> tuple[Array, Array]:
    """Likewise its rows and its columns, along the diagonal: a turn or another scale shows there too."""
    rows, columns = (np.linspace(0, n - 1, 2) for n in cube.shape[1:])
    ours, other = (with_frame(one.grid.reordered_wcs) for one in (cube, theirs))
    x, y = other.world_to_pixel(ours.pixel_to_world(columns, rows))
    return np.linspace(y[0], y[1], cube.shape[1]), np.linspace(x[0], x[1], cube.shape[2])


def _along(values: da.Array, axis: int, places: Array, name: str, notes: Notes) -> da.Array:
    length, first = values.shape[axis], np.rint(places[0])
    if (
        np.allclose(places, first + np.arange(places.size), rtol=0, atol=SLACK)
        and 0 <= first <= length - places.size
    ):
        return values[(slice(None),) * axis + (slice(int(first), int(first) + places.size),)]
    what = "pixels" if axis else "channels"
    if length != places.size:
        raise XlenskinError(
            f"{name} has shape {values.shape}, and by its WCS its {what} do not cover the data's on the same "
            "grid. Resample it, or give it as an array."
        )
    notes.doubt(
        f"By its WCS, {name} has other {what} than the data. They are as many, so they are matched one to "
        "one; check that the files belong together."
    )
    return values

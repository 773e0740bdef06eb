"""A mask in a FITS file, carried onto a cube's pixels."""

import numpy as np
import xarray as xr

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...data.arrays import setup_of
from ...data.labels import Setup
from ...data.sky import file_pixels, sky_positions, with_frame
from ..fits_file import FitsFile
from ..notes import Notes
from ..spectral_axis import channels
from .extensions import science_extension
from .header_repair import has_sky_axes
from .request import Request
from .source import Source, image_source


def mask_on_grid(file: FitsFile, cube: xr.DataArray) -> Array:
    """True where the file's nearest pixel is finite and not zero; lazy, as (y, x) or (velocity, y, x).

    With a sky WCS on both, any grid will do. Otherwise the mask must have the pixels of the cube's file.
    """
    setup, extension = setup_of(cube), science_extension(file)
    x, y = np.meshgrid(cube["x"].values, cube["y"].values)
    on_sky = has_sky_axes(extension.header) and setup.wcs is not None
    if not on_sky and sum(n > 1 for n in extension.image.shape) > 2:
        raise XlenskinError(
            f"{file.path} is a cube, which is matched by its WCS; copy the data's header into it."
        )
    scale = None if has_sky_axes(extension.header) else (1.0, 1.0)
    source = image_source(
        file, extension, Request(line=setup.rest_line, redshift=setup.redshift, pixel_scale=scale)
    )
    values = source.data
    if on_sky:
        column, row = with_frame(source.wcs.celestial).world_to_pixel(sky_positions(setup, x, y))
    else:
        values = values.transpose(0, 2, 1) if source.layout.swaps_sky_axes else values
        if values.shape[1:] != (shape := setup.file_shape or cube.shape[1:]):
            raise XlenskinError(
                f"The mask in {file.path} has shape {values.shape[1:]} and cannot be placed by sky "
                f"coordinates; give it the shape of the cube's file, {shape}, or give both a WCS."
            )
        column, row = file_pixels(setup, x, y) if setup.file_shape else np.indices(x.shape)[::-1]
    row, column = (np.rint(np.nan_to_num(index, nan=-1)).astype(int) for index in (row, column))
    covered = (row >= 0) & (row < values.shape[1]) & (column >= 0) & (column < values.shape[2])
    if not covered.any():
        raise XlenskinError(f"The mask in {file.path} covers none of the cube's field; check its WCS.")
    chosen = values.map_blocks(
        _sampled, row * covered, column * covered, covered, chunks=(values.chunks[0], *x.shape), dtype=bool
    )
    return chosen[0] if len(chosen) == 1 else _on_channels(chosen, source, cube, setup)


def _sampled(block: Array, row: Array, column: Array, covered: Array) -> Array:
    return (np.nan_to_num(block[:, row, column]) != 0) & covered


def _on_channels(chosen: Array, source: Source, cube: xr.DataArray, setup: Setup) -> Array:
    velocity = cube["velocity"].values
    try:  # with the redshift, velocities that are measured from the galaxy are known for such
        spectrum = channels(source.wcs.spectral, len(chosen), setup.rest_line, setup.redshift, Notes())
    except ValueError:  # a mask need not hold the line
        spectrum = channels(source.wcs.spectral, len(chosen), setup.rest_line, None, Notes())
    if spectrum.zero_wavelength and setup.zero_wavelength:
        stretch = setup.zero_wavelength / spectrum.zero_wavelength
        velocity = (SPEED_OF_LIGHT + velocity) * stretch - SPEED_OF_LIGHT
    nearest = np.rint(np.interp(velocity, spectrum.velocity, np.arange(len(chosen)))).astype(int)
    covered = np.abs(velocity - spectrum.velocity[nearest]) <= 0.501 * spectrum.width[nearest]
    if not covered.any():
        raise XlenskinError("The mask covers none of the cube's channels; check its spectral axis.")
    return (chosen[::-1] if spectrum.flip else chosen)[nearest] & covered[:, None, None]

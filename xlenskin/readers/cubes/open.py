"""Open a spectral cube as a lazy, labelled DataArray."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...core.common import as_positive
from ...core.errors import XlenskinError
from ...core.lines import resolve_line
from ...core.units import unit_in_words
from ...data.beams import median_psf
from ...data.chunking import checked_chunks, final_chunks
from ...data.labels import Setup, labelled_cube
from ...data.sky import as_place
from ...data.spectral_response import RESPONSE_CARD, checked_response
from ...response.psf import PSF
from ..notes import Notes
from ..spectral_axis import checked_redshift
from .beams import beam_coordinates, valid_beams
from .cards import as_float
from .extensions import DIRTY_BEAM, named
from .noise import noise_and_mask
from .placing import Placed, placed
from .primary_beam import with_primary_beam
from .psfs import cube_psf
from .request import Request, checked_axis, checked_cards, checked_pixel_scale
from .saved import is_saved, open_saved
from .source import read_source

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.units import Quantity
    from radio_beam import Beam
    from spectral_cube import SpectralCube


def open_cube(
    source: "str | os.PathLike[str] | SpectralCube | xr.DataArray",
    *,
    line: "str | Quantity | None" = None,
    redshift: float | None = None,
    distance: Any = None,
    psf: "PSF | Beam | str | os.PathLike[str] | None" = None,
    resolving_power: float | None = None,
    noise: Any = None,
    hdu: int | str | None = None,
    chunks: int | Mapping[str, int] | None = None,
    center: "SkyCoord | str | tuple[float, float] | None" = None,
    pixel_scale: Any = None,
    header: Mapping[str, Any] | None = None,
    spectral_axis: "str | Quantity | None" = None,
    spectral_response: Any = None,
    primary_beam: Any = None,
    primary_beam_corrected: bool | None = None,
) -> xr.DataArray:
    """Open a cube or an image on dims (velocity, y, x), lazily.

    x rises to the west and y to the north, in arcseconds; pixels are reordered, never resampled.
    Velocity is c (λ / (λ_rest (1 + redshift)) − 1) in km/s, with vacuum wavelengths, and rises.

    Parameters
    ----------
    source
        The path of a FITS file (plain or gzipped) or a CASA image, or a SpectralCube. Or the path
        of a cube saved as netCDF or Zarr, which brings its own description; or a cube that is open
        already, to change its line, redshift, PSF or resolving power.
    line, redshift
        A name such as "Halpha" or "CO3-2", or a vacuum rest wavelength or frequency; and the source's
        redshift. Without both, velocity is measured from the middle of the band, or on a velocity axis
        from the header's rest frequency.
    distance : Mpc
        The source's angular-diameter distance, in the place of the redshift's: for a nearby galaxy, or with
        `redshift=0` for a cube in rest wavelengths.
    psf
        A PSF, a radio beam, or the path of an image of the PSF or the dirty beam.
        By default, the beam in the header.
    resolving_power
        λ / FWHM of the line spread function. Without it, models get no spectral broadening.
    noise
        The standard deviation: a number, a Quantity, or an array per channel, pixel or voxel in the file's
        order; or an extension's name or a FITS path. By default the file's noise extension, or failing
        that an estimate per channel, with a warning.
    hdu
        The name or index of the extension with the data, where it is not found by itself.
    chunks
        Channels per dask chunk, or lengths by dim. By default whole channels, up to about 32 MB.
    center
        The origin of x and y: a SkyCoord, text such as "04:18:39.7 -47:51:52", or the file's (column, row)
        counted from zero. By default the image's centre.
    pixel_scale
        For a file with no sky coordinates: arcseconds per pixel, or (per column, per row). North is then
        taken to be up and east to the left.
    header
        Cards that replace the file's, as in {"CUNIT3": "km/s", "BUNIT": "Jy/beam"}. None deletes one.
    spectral_axis
        What the header leaves open: "air" or "vacuum" for wavelengths; "radio", "optical" or "relativistic"
        for velocities. Or, in place of the header's axis, a Quantity in the file's order: each channel's
        vacuum wavelength, frequency, or velocity from the source.
    spectral_response
        How the channels were smoothed: "hanning"; ("hanning", n) if n channels were then averaged; or an odd
        number of weights about a channel.
    primary_beam
        Its gain, from 0 to 1: the path of the `pb` file, or an array in the file's order. The cube is then
        corrected for it, and an estimated noise rises as the gain falls.
    primary_beam_corrected
        Whether the file is corrected already, as a `pbcor` file is. By default its noise says.

    Returns
    -------
    xarray.DataArray
        With coordinates `noise` and `mask`. `cube.observation.attrs["reading"]` says how the file was read.

    Examples
    --------
    >>> arc = xl.open_cube("arc.fits", line="CII158", redshift=2.0, psf=xl.PSF.gaussian(0.3))
    >>> arc.dims
    ('velocity', 'y', 'x')
    >>> mended = xl.open_cube("arc.fits", header={"BUNIT": "Jy/pixel"})
    """
    rest = None if line is None else resolve_line(line)
    redshift = None if redshift is None else checked_redshift(redshift)
    resolving_power = None if resolving_power is None else as_positive(resolving_power, "", "resolving_power")
    distance = None if distance is None else as_positive(distance, "Mpc", "distance")
    scale, lengths = checked_pixel_scale(pixel_scale), checked_chunks(chunks)
    response, center = checked_response(spectral_response), as_place(center)
    if is_saved(source):
        fixed = {"noise": noise, "hdu": hdu, "center": center, "pixel_scale": scale}
        fixed |= {"header": header, "spectral_axis": spectral_axis, "primary_beam": primary_beam}
        given = {"psf": psf, "resolving_power": resolving_power, "spectral_response": response}
        return open_saved(source, lengths, fixed, rest, redshift=redshift, distance=distance, **given)
    if scale and not isinstance(center, tuple | list | np.ndarray | None):
        raise XlenskinError(
            f"center is {center!r}; without sky coordinates, give a (column, row) pair of pixels."
        )
    if primary_beam is None and primary_beam_corrected is not None:
        raise XlenskinError("primary_beam_corrected needs the gain; give primary_beam= too.")
    with Notes() as notes:
        cards = checked_cards(header)
        request = Request(notes, rest, redshift, lengths, hdu, scale, cards, *checked_axis(spectral_axis))
        cube = placed(read_source(source, request), request, center)
        _note_basics(cube, request)
        deviation, usable, noise_origin = noise_and_mask(noise, cube, request)
        data = cube.ordered(cube.source.data)
        if primary_beam is not None:
            data, deviation = with_primary_beam(
                primary_beam,
                primary_beam_corrected,
                cube,
                request,
                deviation,
                estimated=noise_origin == "estimated",
            )
            usable &= np.isfinite(deviation)
        setup = replace(
            _setup(cube, request),
            distance=distance,
            resolving_power=resolving_power,
            spectral_response=response or _stored_response(cube, notes),
            noise_origin=noise_origin,
        )
        own_psf, beams = _psf_and_beams(psf, cube, setup, notes)
    chunk_shape = final_chunks(lengths, cube.shape, cube.source.data.dtype)
    return labelled_cube(
        data.rechunk(chunk_shape),
        velocity=cube.spectrum.velocity,
        channel_width=cube.spectrum.width,
        y=cube.grid.y,
        x=cube.grid.x,
        noise=deviation.rechunk(chunk_shape),
        mask=usable.rechunk(chunk_shape),
        setup=replace(setup, psf=own_psf, reading=notes.text),
        unit=cube.source.unit,
    ).assign_coords(beams)


def _note_basics(cube: Placed, request: Request) -> None:
    if request.cards:
        request.notes.record("Cards given", ", ".join(f"{k} = {v!r}" for k, v in request.cards.items()))
    request.notes.record("Unit", unit_in_words(cube.source.unit))
    if cube.shape[0] > 1 and not cube.spectrum.is_from_source:
        frame = cube.source.wcs.wcs.specsys or "not stated"
        request.notes.record("Frame", f"{frame}, and the redshift is taken to be in it")


def _setup(cube: Placed, request: Request) -> Setup:
    grid, header, is_placed = cube.grid, cube.source.header, request.pixel_scale is None
    primary = (
        cube.source.stored[0].primary if cube.source.stored and "OBJECT" not in request.cards else header
    )
    name = primary.get("OBJECT") or header.get("OBJECT") or header.get("TARGPROP")
    return Setup(
        pixel_size=grid.pixel_size,
        grid_to_sky=grid.grid_to_sky,
        line=request.line[0] if request.line else None,
        rest_wavelength=request.line[1] if request.line else None,
        redshift=request.redshift,
        wcs=grid.wcs if is_placed else None,
        wcs_origin=(float(grid.x[0]), float(grid.y[0])) if is_placed else None,
        zero_wavelength=cube.spectrum.zero_wavelength,
        spectral_frame=None if cube.spectrum.is_from_source else cube.source.wcs.wcs.specsys or None,
        object_name=str(name or "").strip() or None,
        file_shape=grid.file_shape,
        grid_to_file=grid.grid_to_file,
    )


def _stored_response(cube: Placed, notes: Notes) -> tuple[float, ...]:
    """As `to_fits` writes it, in the order of the file's channels."""
    if not (weights := [as_float(word) for word in str(cube.source.header.get(RESPONSE_CARD) or "").split()]):
        return ()
    try:
        response = checked_response(weights[::-1] if cube.spectrum.flip else weights)
    except ValueError:
        notes.doubt(f"{RESPONSE_CARD} is no list of weights and is ignored; give spectral_response=.")
        return ()
    notes.record("Response", f"from {RESPONSE_CARD}")
    return response


def _psf_and_beams(psf: Any, cube: Placed, setup: Setup, notes: Notes) -> tuple[PSF | None, dict[str, Any]]:
    """The one given; else the dirty beam that `to_fits` wrote; else the header's beams."""
    source = cube.source
    if psf is not None:
        return cube_psf(psf, setup, source.unit, notes), {}
    for extension in source.stored[0].extensions if source.stored else []:
        if extension.name == DIRTY_BEAM:
            notes.record("PSF", f"the dirty beam in {named(extension)}")
            return cube_psf(PSF.dirty_beam(extension.image[(slice(None),)]), setup, source.unit, notes), {}
    field = max(np.ptp(cube.grid.x), np.ptp(cube.grid.y))
    if source.beams is None or (table := valid_beams(source.beams[0], field, notes)) is None:
        return None, {}
    notes.record("PSF", f"the beam from {source.beams[1]}")
    return median_psf(table), beam_coordinates(
        table[::-1] if cube.spectrum.flip else table, cube.shape[0], notes
    )

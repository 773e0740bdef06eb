"""Visibilities as a lazy, labelled DataArray."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from ...core.common import Array, as_positive, check_choice
from ...core.errors import XlenskinError
from ...core.lines import resolve_line
from ...data.chunking import rows_per_chunk
from ...data.labels import VISIBILITY_DIMS, Setup, setup_coordinate
from ...data.spectral_response import checked_response
from ..notes import Notes
from ..spectral_axis import checked_redshift, frequency_channels
from .baselines import in_metres

if TYPE_CHECKING:
    from astropy.units import Quantity

LOWEST_FREQUENCY = 1e6  # Hz; a smaller number is surely in MHz or GHz
# By their FITS names, in the order of casacore's codes.
SPECTRAL_FRAMES = (
    "SOURCE",
    "LSRK",
    "LSRD",
    "BARYCENT",
    "GEOCENTR",
    "TOPOCENT",
    "GALACTOC",
    "LOCALGRP",
    "CMBDIPOL",
)


def visibilities_from_arrays(
    *,
    u: Any,
    v: Any,
    frequency: Any,
    data: Any,
    noise: Any,
    line: "str | Quantity | None" = None,
    redshift: float | None = None,
    mask: Any = None,
    channel_width: Any = None,
    dish_diameter: Any = None,
    phase_center: SkyCoord | None = None,
    spectral_frame: str | None = None,
    spectral_response: Any = None,
    uv_unit: str = "m",
) -> xr.DataArray:
    """Visibilities on dims (velocity, visibility), with V = ∫ I exp(+2πi (u·east + v·north)).

    Plain numbers are in the units named below; Quantities are converted.

    Parameters
    ----------
    u, v
        Each visibility's baseline, in `uv_unit`. With the opposite sign in the exponent, give −u, −v.
    frequency
        Each channel's, in Hz and in any order.
    data
        Complex Stokes I in Jy, as (channel, visibility). One channel may be a 1-D array.
    noise
        The standard deviation of the real or the imaginary part, 1 / √weight: a number, or one per
        channel, per visibility or per value. NaN or infinity masks a value.
    line, redshift
        As for `open_cube`. Without both, velocity is measured from the middle of the band.
    mask
        True where a value is usable, in any of the shapes of `noise`.
    channel_width
        In Hz. By default the distance to the nearer neighbour.
    dish_diameter
        In metres, for the primary beam. Without it there is none.
    phase_center
        Where x = y = 0 is on the sky. Only exported files need it.
    spectral_frame
        The frame of `frequency` and `redshift` by its FITS name, such as "LSRK". It is only recorded.
    spectral_response
        As for `open_cube`.
    uv_unit
        "m", "wavelengths", "kilowavelengths" or "megawavelengths". In wavelengths, u and v are those at the
        mean frequency, or each channel's own as (channel, visibility).

    Returns
    -------
    xarray.DataArray
        As from `open_visibilities`.

    Examples
    --------
    >>> import numpy as np
    >>> u, v = np.random.default_rng(1).normal(0, 2e5, (2, 100))
    >>> values, weight = np.ones(100, complex), np.full(100, 25.0)
    >>> dust = xl.visibilities_from_arrays(
    ...     u=u, v=v, uv_unit="wavelengths", frequency=343.5e9, data=values, noise=weight**-0.5
    ... )
    """
    hertz = _numbers(np.atleast_1d(frequency), "Hz", "frequency")
    if (
        hertz.ndim != 1
        or not hertz.size
        or hertz.min() < LOWEST_FREQUENCY
        or np.unique(hertz).size < hertz.size
    ):
        raise XlenskinError(
            f"frequency is {np.array2string(hertz, threshold=6)}; give one distinct value per channel, in Hz."
        )
    with Notes() as notes:
        unit = "m" if uv_unit == "m" else ""
        east, north = in_metres(_numbers(u, unit, "u"), _numbers(v, unit, "v"), uv_unit, hertz, notes)
    shape, order = (hertz.size, east.size), np.argsort(-hertz)
    chunks = da.core.normalize_chunks((-1, rows_per_chunk(hertz.size)), shape)
    values, deviation = _checked_data(data, shape), _checked_noise(noise)
    values, deviation, usable = (
        _spread(array, name, order, chunks)
        for name, array in [("data", values), ("noise", deviation), ("mask", _checked_mask(mask))]
    )
    if spectral_frame is not None:
        check_choice("spectral_frame", spectral_frame := str(spectral_frame).upper(), SPECTRAL_FRAMES)
    return labelled_visibilities(
        values,
        noise=deviation,
        mask=usable & da.isfinite(values) & da.isfinite(deviation) & (deviation > 0),
        u=east,
        v=north,
        frequency=hertz[order],
        width=None if channel_width is None else _checked_widths(channel_width, hertz.size)[order],
        setup=replace(
            visibility_setup(line, redshift, dish_diameter, phase_center, spectral_frame),
            spectral_response=checked_response(spectral_response),
        ),
    )


def visibility_setup(line: Any, redshift: Any, dish_diameter: Any, center: Any, frame: str | None) -> Setup:
    name, wavelength = (None, None) if line is None else resolve_line(line)
    setup = Setup(
        line=name,
        rest_wavelength=wavelength,
        redshift=None if redshift is None else checked_redshift(redshift),
        spectral_frame=frame,
        dish_diameter=None if dish_diameter is None else as_positive(dish_diameter, "m", "dish_diameter"),
    )
    if center is None:
        return setup
    if not isinstance(center, SkyCoord) or not center.isscalar:
        raise XlenskinError(f"phase_center is {center!r}; give one SkyCoord.")
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys = ["RA---SIN", "DEC--SIN"], "ICRS"
    wcs.wcs.crval, wcs.wcs.crpix = [center.icrs.ra.deg, center.icrs.dec.deg], [1, 1]
    wcs.wcs.cdelt = [-1 / 3600, 1 / 3600]
    return replace(setup, wcs=wcs.to_header().tostring(padding=False), wcs_origin=(0.0, 0.0), wcs_step=1.0)


def labelled_visibilities(
    data: da.Array,
    *,
    noise: da.Array,
    mask: da.Array,
    u: Array,
    v: Array,
    frequency: Array,
    width: Array | None,
    setup: Setup,
) -> xr.DataArray:
    """Visibilities from arrays in their own order, in which frequency falls. `width` is in Hz."""
    spectrum = frequency_channels(frequency, width, setup.rest_line, setup.redshift)
    coords = {
        "velocity": ("velocity", spectrum.velocity, {"units": "km/s"}),
        "channel_width": ("velocity", spectrum.width, {"units": "km/s"}),
        "frequency": ("velocity", frequency, {"units": "Hz"}),
        "u": ("visibility", u, {"units": "m"}),
        "v": ("visibility", v, {"units": "m"}),
        "noise": (VISIBILITY_DIMS, noise, {"units": "Jy"}),
        "mask": (VISIBILITY_DIMS, mask),
        "observation": setup_coordinate(replace(setup, zero_wavelength=spectrum.zero_wavelength)),
    }
    return xr.DataArray(data, dims=VISIBILITY_DIMS, coords=coords, name="visibilities", attrs={"units": "Jy"})


def _in_unit(values: Any, unit: str, name: str, kinds: str = "iuf") -> Any:
    """A numpy or dask array of numbers, with NaN where a masked array is masked."""
    if isinstance(values, units.Quantity):
        if not values.unit.is_equivalent(unit):
            wanted = unit or "plain numbers"
            raise XlenskinError(
                f"{name} is in '{values.unit}', which does not convert to {wanted}; give that."
            )
        values = values.to_value(unit)
    values = values.data if isinstance(values, xr.DataArray) else values
    values = values if isinstance(values, da.Array) else np.asanyarray(values)
    if values.dtype.kind not in kinds:
        remedy = "complex numbers, real + 1j * imaginary" if kinds == "c" else f"real numbers in {unit}"
        raise XlenskinError(f"{name} has type {values.dtype}; give {remedy}.")
    values = values.astype(np.result_type(values.dtype, np.float32).newbyteorder("="), copy=False)
    return values.filled(np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _numbers(values: Any, unit: str, name: str) -> Array:
    numbers = np.array(_in_unit(values, unit, name), dtype=float)
    if count := np.count_nonzero(~np.isfinite(numbers)):
        raise XlenskinError(f"{name} is NaN or infinite in {count} places; leave those out of every array.")
    return numbers


def _checked_widths(channel_width: Any, count: int) -> Array:
    width = np.abs(_numbers(channel_width, "Hz", "channel_width"))
    if width.shape not in ((), (count,)) or not width.all():
        raise XlenskinError(
            f"channel_width is {channel_width}; give one width in Hz, or one for each channel."
        )
    return np.broadcast_to(width, count)


def _checked_data(data: Any, shape: tuple[int, int]) -> Any:
    values = _in_unit(data, "Jy", "data", kinds="c")
    values = values[None] if values.ndim == 1 and shape[0] == 1 else values
    if values.shape != shape:
        remedy = "transpose it" if values.shape == shape[::-1] else "give one polarisation, Stokes I"
        raise XlenskinError(
            f"data has shape {values.shape}, but frequency and u call for {shape}, (channel, visibility); "
            f"{remedy}."
        )
    return values


def _checked_noise(noise: Any) -> Any:
    deviation = _in_unit(noise, "Jy", "noise")
    if not isinstance(deviation, da.Array) and (count := np.count_nonzero(deviation <= 0)):
        raise XlenskinError(
            f"noise is zero or negative in {count} places; give a standard deviation above zero, "
            "1 / sqrt(weight), with NaN or infinity for what to leave out."
        )
    return deviation


def _checked_mask(mask: Any) -> Any:
    usable = mask if isinstance(mask, da.Array) else np.asarray(True if mask is None else mask)
    if usable.dtype != bool:
        raise XlenskinError(f"mask has type {usable.dtype}; give booleans, True where usable: ~flags.")
    return usable


def _spread(array: Any, name: str, order: Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Lazily on both dims, with the channels in `order`."""
    shape, given = (order.size, sum(chunks[1])), array.shape
    if array.ndim == 1 and shape[0] == shape[1] > 1:
        raise XlenskinError(f"{name} could be per channel or per visibility; give it shape (n, 1) or (1, n).")
    array = array[:, None] if given == shape[:1] else array[(None,) * (2 - array.ndim)]
    if array.ndim != 2 or any(n not in (1, full) for n, full in zip(array.shape, shape, strict=True)):
        raise XlenskinError(
            f"{name} has shape {given}; give one value, or one per channel {shape[:1]}, per visibility "
            f"{shape[1:]} or per value {shape}."
        )
    own_chunks = (-1, chunks[1] if array.shape[1] > 1 else 1)
    lazy = array.rechunk(own_chunks) if isinstance(array, da.Array) else da.from_array(array, own_chunks)
    if len(lazy) > 1:
        lazy = lazy.map_blocks(np.take, order, axis=0, meta=lazy._meta)
    return da.broadcast_to(lazy, shape, chunks=chunks)

"""A cube to simulate into, where no observed one is at hand."""

from typing import Any

import dask.array
import numpy as np
import xarray as xr

from ..core.common import as_integer, as_number, as_positive
from ..core.errors import XlenskinError
from ..core.lines import resolve_line
from ..data.labels import Setup, labelled_cube
from ..response.psf import PSF


def empty_cube(
    *,
    shape: tuple[int, int, int],
    pixel_scale: Any,
    channel_width: Any,
    line: Any,
    redshift: float,
    psf: PSF,
    resolving_power: float | None = None,
    noise: float = 1.0,
) -> xr.DataArray:
    """A cube of zeros to simulate into, centred on the line.

    Parameters
    ----------
    shape : (velocity, y, x)
    pixel_scale : arcsec
    channel_width : km/s
    line, redshift, psf, resolving_power
        As for `open_cube`.
    noise
        The sky's standard deviation.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> seen = {"line": "Halpha", "redshift": 2.0, "psf": xl.PSF.gaussian(0.25)}
    >>> grid = xl.empty_cube(shape=(24, 52, 48), pixel_scale=0.1, channel_width=36, **seen)
    """
    if np.shape(shape) != (3,):
        raise XlenskinError(f"shape is {shape!r}; give three numbers, (velocity, y, x).")
    if not isinstance(psf, PSF):
        raise XlenskinError(f"psf is {psf!r}; give a xlenskin.PSF, such as PSF.gaussian(fwhm=0.6).")
    sizes = tuple(as_integer(n, "Each part of shape", 1, 100_000) for n in shape)
    pixel, width = (
        as_positive(pixel_scale, "arcsec", "pixel_scale"),
        as_positive(channel_width, "km/s", "channel_width"),
    )
    velocity, y, x = (
        step * (np.arange(n) - (n - 1) / 2) for step, n in zip((width, pixel, pixel), sizes, strict=True)
    )
    name, wavelength = resolve_line(line)
    setup = Setup(
        pixel_size=(pixel, pixel),
        psf=psf,
        line=name,
        rest_wavelength=wavelength,
        redshift=as_number(redshift, "", "redshift"),
        resolving_power=None
        if resolving_power is None
        else as_positive(resolving_power, "", "resolving_power"),
    )
    data, level, mask = (
        dask.array.full(sizes, v, chunks=("auto", -1, -1))
        for v in (0.0, as_positive(noise, "", "noise"), True)
    )
    axes: dict[str, Any] = {
        "velocity": velocity,
        "channel_width": np.full(velocity.size, width),
        "y": y,
        "x": x,
    }
    return labelled_cube(data, noise=level, mask=mask.rechunk(data.chunks), setup=setup, **axes)

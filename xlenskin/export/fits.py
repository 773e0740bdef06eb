"""Cubes, images and fits written to FITS, a block of channels at a time."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from ..core.atomic import atomic_path
from ..core.errors import XlenskinError
from ..core.units import is_per_beam
from ..data.chunking import default_channels
from ..data.labels import Setup, is_visibilities, read_setup
from ..readers.cubes.extensions import DIRTY_BEAM
from .fits_header import ascii_text, beam_cards, beams_table, sky_cards, spectral_cards

SKY_DIMS = (("y", "x"), ("source_y", "source_x"))
FIT_VARIABLES = ("model", "residual", "source", "source_error", "source_prior", "fitted_pixels")


class _Image(NamedTuple):
    name: str
    array: xr.DataArray


def write_array(array: xr.DataArray, path: str | os.PathLike[str], overwrite: bool) -> None:
    _write(_with_noise_and_mask(_in_fits_order(array)), path, overwrite)


def write_fit(fit: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    if fit.attrs.get("xlenskin_result") == "source maps":
        return _write_maps(fit, path, overwrite)
    if not {"data", "model", "estimate"} <= set(fit.data_vars):
        raise XlenskinError(
            "to_fits writes a fit or the source's maps, and this is not one of those; save it with to_netcdf."
        )
    others = [
        _Image(name.upper(), _in_fits_order(fit[name]))
        for name in FIT_VARIABLES
        if name in fit and not is_visibilities(fit[name])
    ]
    columns = {"NAME": "parameter", "ESTIMATE": "estimate", "ERROR": "error", "UNIT": "unit"}
    columns |= {end.upper(): end for end in ("low", "high") if end in fit}
    values = [
        np.array([ascii_text(v) if isinstance(v, str) else v for v in fit[k].values])
        for k in columns.values()
    ]
    table = fits.BinTableHDU(Table(values, names=list(columns)), name="PARAMETERS")
    data = [] if is_visibilities(fit["data"]) else _with_noise_and_mask(_in_fits_order(fit["data"]))
    return _write(data + others, path, overwrite, table)


def _write_maps(maps: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    """The intensity comes first, where a program that reads one image looks. Gradients go in a table."""
    names = sorted((str(name) for name, part in maps.items() if part.ndim == 2), key="intensity".__ne__)
    rows = [
        (name, maps[name].item(), maps[f"{name}_error"].item(), maps[name].attrs["units"])
        for name in map(str, maps)
        if name.endswith("_gradient")
    ]
    columns = ["NAME", "ESTIMATE", "ERROR", "UNIT"]
    tables = [fits.BinTableHDU(Table(rows=rows, names=columns), name="GRADIENTS")] if rows else []
    _write([_Image(name.upper(), _in_fits_order(maps[name])) for name in names], path, overwrite, *tables)


def _in_fits_order(array: xr.DataArray) -> xr.DataArray:
    sky = next((dims for dims in SKY_DIMS if set(array.dims) - {"velocity"} == set(dims)), None)
    if sky is None or not set(array.dims) <= set(array.coords):
        raise XlenskinError(
            f"This array has dims {array.dims}; to_fits writes a cube, an image or a source, with their "
            "coordinates. Save anything else with to_netcdf."
        )
    unsorted = [dim for dim in array.dims if not array.indexes[dim].is_monotonic_increasing]
    array = (array.sortby(unsorted) if unsorted else array).transpose(..., *sky)
    for dim in sky:
        steps = np.diff(array[dim].values)
        if not steps.size or not np.allclose(steps, steps[0], rtol=1e-4, atol=0):
            raise XlenskinError(
                f"FITS needs two or more evenly spaced pixels along {dim}; cut a plain rectangle."
            )
    return array


def _with_noise_and_mask(array: xr.DataArray) -> list[_Image]:
    images = [_Image("DATA", array)]
    # A residual carries the data's noise as a coordinate, but is already divided by it.
    if "noise" in array.coords and array.name != "residual":
        images.append(
            _Image(
                "ERR", array["noise"].broadcast_like(array).transpose(*array.dims).assign_attrs(array.attrs)
            )
        )
    if "mask" in array.coords:
        images.append(_Image("DQ", ~array["mask"].astype(bool).broadcast_like(array).transpose(*array.dims)))
    return images


def _write(images: list[_Image], path: Any, overwrite: bool, *tables: fits.BinTableHDU) -> None:
    if Path(path).suffix.lower() in (".gz", ".fz", ".bz2", ".zip"):
        raise XlenskinError(f"{path} names a compressed file; write plain FITS, and compress it afterwards.")
    first, extra = images[0].array, list(tables)
    setup, spectral = read_setup(first) or Setup(), fits.Header()
    if "velocity" in first.dims:
        spectral, lookup = spectral_cards(first, setup)
        extra += [lookup] if lookup else []
        extra += [beams_table(first)] if "beam_major" in first.coords else []
    if setup.psf and setup.psf.kind == "dirty" and first.dims[-1] == "x":
        extra.append(fits.ImageHDU(np.array(setup.psf.shape["image"], "f4"), name=DIRTY_BEAM))
    with atomic_path(path, overwrite=overwrite) as temporary:
        for number, (name, array) in enumerate(images):
            header = _header(name, array, setup, is_primary=number == 0)
            header.update(spectral if array.ndim == 3 else {})
            _stream(temporary, header, array)
        for table in extra:
            fits.append(temporary, table.data, table.header, verify=False)


def _stored_type(array: xr.DataArray) -> np.dtype:
    return np.dtype("u1") if array.dtype == bool else np.result_type(array.dtype, np.float32)


def _header(name: str, array: xr.DataArray, setup: Setup, *, is_primary: bool) -> fits.Header:
    shaped = np.broadcast_to(np.zeros((), _stored_type(array)), array.shape)
    header = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(shaped).header
    # Readers pair ERR and DQ with the images of their own version.
    header.update(EXTNAME=name, EXTVER=1 if name in ("DATA", "ERR", "DQ") else 2, ORIGIN="xlenskin")
    for keyword, text in [("BUNIT", array.attrs.get("units")), ("OBJECT", setup.object_name)]:
        if text:
            header[keyword] = ascii_text(str(text))
    header.update(sky_cards(array, setup))
    if array.dims[-1] == "source_x" and "long_name" in array.attrs:
        header["COMMENT"] = f"The source plane: {ascii_text(str(array.attrs['long_name']))}."
    elif array.dims[-1] == "source_x":
        header["COMMENT"] = "The source plane: surface brightness, in the data's unit, with no PSF."
        if is_per_beam(str(array.attrs.get("units", ""))):
            header.update(beam_cards(setup))
            header["COMMENT"] = "The beam gives the unit its area. The source is not convolved with it."
    elif array.ndim == 3 and "beam_major" in array.coords:
        header["CASAMBM"] = True
    else:
        header.update(beam_cards(setup))
    return header


def _stream(path: Path, header: fits.Header, array: xr.DataArray) -> None:
    dtype, values = _stored_type(array), array.variable
    step = len(array) if array.ndim == 2 else default_channels(array.shape[1:], np.dtype(float))
    if values.chunks and array.ndim == 3:
        step = max(1, step // values.chunks[0][0]) * values.chunks[0][0]
    with fits.StreamingHDU(str(path), header) as stream:
        for start in range(0, len(array), step):
            stream.write(np.ascontiguousarray(values[start : start + step].values, dtype))

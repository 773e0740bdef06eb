"""Cubes and visibilities that xarray saved as netCDF or Zarr."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ...core.common import SPEED_OF_LIGHT
from ...core.errors import XlenskinError
from ...core.saving import check_seal, check_version
from ...data.beams import BEAM_COORDINATES
from ...data.chunking import final_chunks
from ...data.labels import DIMS, Setup, is_visibilities, read_setup, with_setup
from ..spectral_axis import check_line_is_inside
from ..watch import Watch
from .psfs import cube_psf

NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
ZARR_MARKERS = ("zarr.json", ".zgroup")


def is_saved(source: Any) -> bool:
    """An array that is open already counts, since it too brings its own description."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, xr.DataArray) and read_setup(source) is not None
    if not (path := Path(source).expanduser()).is_file():
        return any((path / marker).exists() for marker in ZARR_MARKERS)
    with path.open("rb") as stream:
        return stream.read(4) in NETCDF_SIGNATURES


def opened_dataset(path: Path) -> xr.Dataset:
    """Left to itself xarray prefers netCDF4, which reads complex numbers as records."""
    if path.is_dir():
        engine = "zarr"
    else:
        with path.open("rb") as stream:
            engine = "h5netcdf" if stream.read(4) == NETCDF_SIGNATURES[0] else "scipy"
    with damage_in_words(path):
        if engine == "h5netcdf":
            check_seal(path)
        stored = xr.open_dataset(path, engine=engine, cache=False)
    check_version(stored.attrs, path)
    return stored


@contextmanager
def damage_in_words(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError) as error:
        raise XlenskinError(
            f"{path} cannot be read as netCDF or Zarr: it is damaged or cut short ({error}). "
            "Save or copy it again."
        ) from None


class _Watched(BackendArray):
    """A variable on disk, which is read only while its file is the one that was opened."""

    def __init__(self, variable: xr.Variable, watch: Watch) -> None:
        self.variable, self.watch = variable, watch
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        with self.watch.unchanged(), damage_in_words(self.watch.path):
            return indexing.explicit_indexing_adapter(
                key, self.shape, indexing.IndexingSupport.BASIC, lambda part: self.variable[part].values
            )


def _watched(array: xr.DataArray, watch: Watch) -> xr.DataArray:
    def guarded(variable: xr.Variable) -> xr.Variable:
        return xr.Variable(
            variable.dims, indexing.LazilyIndexedArray(_Watched(variable, watch)), variable.attrs
        )

    coords = {
        k: guarded(coord.variable)
        for k, coord in array.coords.items()
        if k not in array.indexes and coord.ndim
    }
    return xr.DataArray(guarded(array.variable), array.coords, name=array.name).assign_coords(coords)


def read_saved(source: Any) -> tuple[xr.DataArray, Setup]:
    """The array, with its values still on disk, and its set-up. Of a saved fit, the data."""
    if isinstance(source, xr.DataArray):
        return source, read_setup(source) or Setup()
    watch = Watch.of(path := Path(source).expanduser().resolve())
    stored = opened_dataset(path)
    names = ["data"] if "xlenskin_result" in stored.attrs else list(stored.data_vars)
    if len(names) != 1 or (setup := read_setup(stored)) is None:
        stored.close()
        raise XlenskinError(f"{path} is not an array that xlenskin made; open it with xarray.open_dataset.")
    return _watched(stored[names[0]].drop_encoding(), watch), setup


def named(source: Any) -> str:
    return "This array" if isinstance(source, xr.DataArray) else str(source)


def open_saved(
    source: Any, chunks: dict[str, int], fixed: dict[str, Any], rest: tuple[str, float] | None, **given: Any
) -> xr.DataArray:
    """`fixed` holds the arguments that only a telescope's file takes; `given`, those that may be replaced."""
    if names := [name for name, value in fixed.items() if value is not None]:
        raise XlenskinError(
            f"{named(source)} has its own description, and takes no {names[0]}=; use the accessor's methods."
        )
    cube, setup = read_saved(source)
    if is_visibilities(cube):
        raise XlenskinError(f"{named(source)} holds visibilities, not an image; use open_visibilities.")
    shape = tuple(cube.sizes.get(dim, 1) for dim in DIMS)
    lengths = dict(zip(DIMS, final_chunks(chunks, shape, cube.dtype), strict=True))
    cube = chunked(cube, {dim: lengths[dim] for dim in DIMS if dim in cube.dims})
    cube = with_line(cube, setup, rest, given["redshift"])
    if given["psf"] is not None:
        setup = read_setup(cube) or setup
        cube = cube.drop_vars(list(BEAM_COORDINATES), errors="ignore")
        cube = with_setup(cube, psf=cube_psf(given["psf"], setup, cube.attrs.get("units", "")))
    for name in ("distance", "resolving_power", "spectral_response"):
        if given[name]:
            cube = with_setup(cube, **{name: given[name]})
    return cube


def chunked(array: xr.DataArray, lengths: dict[str, int]) -> xr.DataArray:
    """Lazy values, noise and mask; the small coordinates are read."""
    small = {name: coord.variable.compute() for name, coord in array.coords.items() if coord.ndim == 1}
    return array.chunk(lengths).assign_coords(small)


def with_line(
    array: xr.DataArray, setup: Setup, rest: tuple[str, float] | None, redshift: float | None
) -> xr.DataArray:
    """With velocities measured from another line or redshift; what is not given is kept."""
    rest, redshift = rest or setup.rest_line, setup.redshift if redshift is None else redshift
    if (rest, redshift) == (setup.rest_line, setup.redshift):
        return array
    name, wavelength = rest or (None, None)
    array = with_setup(array, line=name, rest_wavelength=wavelength, redshift=redshift)
    if rest is None or redshift is None or array.sizes.get("velocity", 1) == 1:
        return array
    if setup.zero_wavelength is None:
        raise XlenskinError(
            "The saved data do not record their wavelengths, so line and redshift cannot change."
        )
    stretch = setup.zero_wavelength / (zero := rest[1] * (1 + redshift))
    velocity, width = (array[name].variable.to_base_variable() for name in ("velocity", "channel_width"))
    velocity = velocity.copy(data=(SPEED_OF_LIGHT + velocity.values) * stretch - SPEED_OF_LIGHT)
    width = width.copy(data=width.values * stretch)
    ends = velocity.values[[0, -1]] + width.values[[0, -1]] * np.array([-0.5, 0.5])
    check_line_is_inside(*rest, redshift, *(zero * (1 + ends / SPEED_OF_LIGHT)))
    return with_setup(array.assign_coords(velocity=velocity, channel_width=width), zero_wavelength=zero)

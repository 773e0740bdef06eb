"""A cube or visibilities taken apart into lazy arrays, and the arguments that several steps share."""

import operator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from astropy import units

from ...core.common import Array
from ...core.errors import XlenskinError
from ..arrays import as_cube
from ..labels import VISIBILITY_DIMS, is_visibilities
from ..ranges import inside_ranges, velocity_ranges
from ..staleness import up_to_date


class Parts(NamedTuple):
    """Arrays of one shape and chunking, with velocity first."""

    data: da.Array
    noise: da.Array
    usable: da.Array


def ordered(array: xr.DataArray) -> xr.DataArray:
    """A cube, an image or visibilities, with a rising velocity as the first dim."""
    if not is_visibilities(array):
        return as_cube(array)
    array = array if "velocity" in array.dims else array.expand_dims("velocity")
    array = array if array.indexes["velocity"].is_monotonic_increasing else array.sortby("velocity")
    return up_to_date(array.transpose(*VISIBILITY_DIMS))


def only_cube(array: xr.DataArray, method: str) -> xr.DataArray:
    if is_visibilities(array):
        raise XlenskinError(f"{method} needs a cube or an image, and these are visibilities.")
    return as_cube(array)


def lazy_data(array: xr.DataArray) -> da.Array:
    if isinstance(array.data, da.Array):
        return array.data
    return da.from_array(
        array.values, (-1, "auto") if is_visibilities(array) else ("auto", -1, -1), name=False
    )


def spread_like(variable: xr.Variable, array: xr.DataArray, chunks: Any) -> da.Array:
    """A variable on some of the array's dims, lazily on all of them."""
    values = variable.set_dims(array.dims).data
    own = tuple(c if n > 1 else (1,) for c, n in zip(chunks, values.shape, strict=True))
    lazy = values.rechunk(own) if isinstance(values, da.Array) else da.from_array(values, own, name=False)
    return da.broadcast_to(lazy, array.shape, chunks=chunks)


def parts_of(array: xr.DataArray) -> Parts:
    """An array with no noise coordinate is given a noise of 1, which weighs its values alike."""
    data = lazy_data(array)
    noise, mask = (
        spread_like(
            array[name].variable if name in array.coords else xr.Variable((), fill), array, data.chunks
        )
        for name, fill in [("noise", np.float32(1)), ("mask", True)]
    )
    return Parts(data, noise, da.map_blocks(_usable, data, noise, mask, meta=mask._meta.astype(bool)))


def _usable(data: Array, noise: Array, mask: Array) -> Array:
    return mask.astype(bool) & np.isfinite(data) & np.isfinite(noise)


def unzipped(blocks: da.Array, like: Parts) -> Parts:
    """From an array each of whose blocks is the three parts' own.

    A step is one task a chunk: with a task for each operation, dask orders them badly and holds many chunks.
    """
    return Parts(*(blocks.map_blocks(operator.getitem, n, meta=part._meta) for n, part in enumerate(like)))


def floating(parts: Parts) -> Parts:
    data, noise = (part.astype(np.result_type(part.dtype, np.float32)) for part in parts[:2])
    return Parts(data, noise, parts.usable)


def with_parts(array: xr.DataArray, parts: Parts) -> xr.DataArray:
    coords: dict[str, Any] = {"mask": (array.dims, parts.usable)}
    if "noise" in array.coords:
        coords["noise"] = (array.dims, parts.noise, array["noise"].attrs)
    # The encoding of a file that the array came from (its type, its chunks) no longer applies.
    return array.copy(deep=False, data=parts.data).drop_encoding().assign_coords(coords)


def along_velocity(values: Array, like: da.Array) -> da.Array:
    """One value per channel, shaped and chunked to combine with `like`."""
    ones = (1,) * (like.ndim - 1)
    return da.from_array(values.reshape(-1, *ones), (like.chunks[0], *ones))


def within(array: xr.DataArray, ranges: Array) -> Array:
    """Whether each channel's centre lies in one of the ranges."""
    return inside_ranges(array["velocity"].values, ranges)


def band(array: xr.DataArray) -> str:
    return "{:.0f} to {:.0f} km/s".format(*array["velocity"].values[[0, -1]])


def channels_in(array: xr.DataArray, ranges: Any, name: str) -> Array:
    """As `within`, for a user's argument that must name at least one channel."""
    if not (inside := within(array, velocity_ranges(ranges, name))).any():
        shown = ranges.to_string() if isinstance(ranges, units.Quantity) else ranges
        raise XlenskinError(f"{name} is {shown}, which holds no channel; the data span {band(array)}.")
    return inside


def as_index(chosen: Array) -> slice | Array:
    """A slice where the chosen channels are consecutive, since dask keeps the chunks of a slice."""
    index = np.flatnonzero(chosen)
    return slice(int(index[0]), int(index[-1]) + 1) if np.ptp(index) == index.size - 1 else index

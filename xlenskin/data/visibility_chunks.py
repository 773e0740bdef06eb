"""Work on visibilities, one chunk of rows at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.errors import XlenskinError
from ..response.fourier import cycles_per_arcsec
from .chunking import rows_per_chunk
from .labels import VISIBILITY_DIMS
from .staleness import up_to_date


class Chunk(NamedTuple):
    values: Array  # (channel, row), zero where unusable
    weight: Array  # 1 / noise²; zero where unusable
    metres: Array  # (2, row): u and v
    frequency: Array

    def points(self, channel: int) -> Array:
        """u and v in cycles per arcsecond."""
        return cycles_per_arcsec(self.metres, self.frequency[channel])


def as_visibilities(array: xr.DataArray) -> xr.DataArray:
    """Visibilities on both their dims, with velocity rising, in chunks that hold every channel."""
    if missing := [name for name in ("u", "v", "frequency", "noise") if name not in array.coords]:
        raise XlenskinError(
            f"These visibilities lack the coordinate {missing[0]} (xarray drops it in a sum over velocity). "
            "Make them with xlenskin.open_visibilities or xlenskin.visibilities_from_arrays."
        )
    if "velocity" not in array.dims:
        array = array.expand_dims("velocity")
    if not array.indexes["velocity"].is_monotonic_increasing:
        array = array.sortby("velocity")
    rows = array.chunksizes["visibility"] if array.chunks else rows_per_chunk(array.sizes["velocity"])
    return up_to_date(array.transpose(*VISIBILITY_DIMS)).chunk(velocity=-1, visibility=rows)


def frequencies(vis: xr.DataArray) -> Array:
    return np.atleast_1d(vis["frequency"].values).astype(float)


def on_both_dims(vis: xr.DataArray, name: str) -> dask.array.Array:
    values = vis[name].variable if name in vis.coords else xr.Variable((), True)
    return values.set_dims(dict(vis.sizes)).transpose(*VISIBILITY_DIMS).chunk(vis.chunksizes).data


def baselines(vis: xr.DataArray) -> dask.array.Array:
    """(2, row) in metres, chunked as the rows are."""
    return dask.array.from_array(np.array([vis["u"], vis["v"]], float), (2, vis.data.chunks[1]), name=False)


def _on_chunk(
    function: Callable[[Chunk], Any],
    frequency: Array,
    values: Array,
    noise: Array,
    mask: Array,
    metres: Array,
) -> Any:
    usable = mask.astype(bool) & np.isfinite(values) & np.isfinite(noise) & (noise > 0)
    weight = np.divide(1, np.square(noise, dtype=float), out=np.zeros(noise.shape), where=usable)
    return function(Chunk(np.where(usable, values, 0), weight, metres, frequency))


def _tasks(function: Callable[[Chunk], Any], vis: xr.DataArray) -> list[Any]:
    arrays = vis.data, on_both_dims(vis, "noise"), on_both_dims(vis, "mask"), baselines(vis)
    task = dask.delayed(partial(_on_chunk, function, frequencies(vis)), pure=False)
    # Unoptimised, the arrays keep sharing the tasks that read the file.
    return [task(*parts) for parts in zip(*(a.to_delayed(False).ravel() for a in arrays), strict=True)]


def _sum_of(*results: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sum(terms[1:], terms[0]) for terms in zip(*results, strict=True))


def summed(function: Callable[[Chunk], tuple[Any, ...]], vis: xr.DataArray) -> tuple[Any, ...]:
    """The sums over all chunks of the arrays that `function` returns."""
    tasks = _tasks(function, vis)
    while len(tasks) > 1:
        tasks = [dask.delayed(_sum_of)(*tasks[k : k + 2]) for k in range(0, len(tasks), 2)]
    return tasks[0].compute()

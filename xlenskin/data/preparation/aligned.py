"""A user's array of values, matched to the dims and coordinates of the data."""

from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import XlenskinError

MATCH = 1e-3  # of a step between coordinates


def aligned(values: Any, array: xr.DataArray, name: str) -> xr.Variable:
    """A DataArray is matched by its labels, and may cover more than the data; a plain array, by its shape."""
    if isinstance(values, xr.DataArray):
        return _by_labels(values, array, name)
    if values.ndim == array.ndim and all(
        n in (1, full) for n, full in zip(values.shape, array.shape, strict=True)
    ):
        return xr.Variable(array.dims, values).squeeze()
    choices = [(), array.dims[:1], array.dims[1:]]
    matches = [dims for dims in choices if values.shape == tuple(array.sizes[dim] for dim in dims)]
    if len(matches) != 1:
        kind = "pixel" if array.ndim == 3 else "visibility"
        raise XlenskinError(
            f"{name} has shape {values.shape}, which {'is ambiguous' if matches else 'does not fit'}. "
            f"Give one value per channel {array.shape[:1]}, per {kind} {array.shape[1:]} or for each of "
            f"{array.shape}, or give a DataArray."
        )
    return xr.Variable(matches[0], values)


def _by_labels(values: xr.DataArray, array: xr.DataArray, name: str) -> xr.Variable:
    values = values.squeeze([dim for dim, n in values.sizes.items() if n == 1], drop=True)
    if not set(values.dims) <= set(array.dims):
        raise XlenskinError(f"{name} has dims {values.dims}; give some or all of the data's, {array.dims}.")
    for dim in values.dims:
        if dim in values.indexes and dim in array.indexes:
            step = np.abs(np.diff(values[dim].values)).min()
            index = values.indexes[dim].get_indexer(
                array[dim].values, method="nearest", tolerance=MATCH * step
            )
            if (index < 0).any():
                raise XlenskinError(
                    f"{name} lacks {np.count_nonzero(index < 0)} of the data's coordinates along {dim}; "
                    "put it on the data's grid first, as with .reindex_like or .interp_like."
                )
            values = values.isel({dim: index})
        elif values.sizes[dim] != array.sizes[dim]:
            raise XlenskinError(
                f"{name} has {values.sizes[dim]} values along {dim}; give {array.sizes[dim]}."
            )
    return values.variable

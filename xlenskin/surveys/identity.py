"""A digest of all that a galaxy's fit follows from, by which a second run knows what has changed.

It is of the values, so files may be moved or copied, and a change to any step that prepares them counts.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..model.model import Model
from ..model.stored import model_to_json

SLAB = 4_000_000  # values read at a time


def _bytes(values: Any) -> bytes:
    """In single precision, which the order of a sum does not reach."""
    values = np.asarray(values)
    return (
        values.astype("<c8" if np.iscomplexobj(values) else "<f4") + 0
    ).tobytes()  # the sum turns −0 into 0


def _contents(array: xr.DataArray) -> Iterator[bytes]:
    setup = dict(array["observation"].attrs) if "observation" in array.coords else {}
    setup.pop("reading", None)
    yield _text([array.dims, array.shape, array.attrs.get("units", ""), setup])
    dim, step = array.dims[0], max(1, SLAB * len(array) // array.size)
    for start in range(0, len(array), step):
        slab = array.isel({dim: slice(start, start + step)}).compute()
        yield _bytes(slab)
        yield from (_bytes(slab[k]) for k in sorted(map(str, slab.coords)) if slab[k].dtype.kind in "biufc")


def _plain(thing: Any) -> Any:
    if isinstance(thing, xr.Dataset | xr.DataTree):  # a fit to start from
        thing = thing["estimate"]
    if isinstance(thing, Mapping):
        return dict(thing)
    if hasattr(thing, "shape") and not hasattr(thing, "unit"):
        return np.asarray(thing).tolist()
    return str(thing)  # a Quantity or a cosmology


def _text(thing: Any) -> bytes:
    return json.dumps(thing, default=_plain, sort_keys=True).encode()


def digest_of(observations: Mapping[str, xr.DataArray], model: Model, options: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(_text([list(observations), model_to_json(model), options]))
    for array in observations.values():
        for part in _contents(array):
            digest.update(part)
    return digest.hexdigest()

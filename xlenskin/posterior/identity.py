"""Fingerprints of what a posterior was drawn from."""

import hashlib

import numpy as np
import xarray as xr

from ..core.common import Array
from ..observations.data import Data
from ..results.stored import LAYOUT_DIMS


def fingerprint(*arrays: Array) -> str:
    """It is taken in single precision, so that it survives saving a cube either way."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array + 0.0, "<f4").tobytes())  # the sum turns −0 into 0
    return digest.hexdigest()[:16]


def mesh_variables(fit: xr.Dataset) -> list[str]:
    parts = (*LAYOUT_DIMS, "cell_plan", "coefficients")
    return [name for part in parts if (name := f"internal_{part}") in fit]


def fingerprints(data: Data, fit: xr.Dataset) -> dict[str, str]:
    """Of the mask, the noise and the data that the evidence sees, and of the mesh."""
    usable = (data.weight > 0) & data.region
    noise = [data.flux_scale / data.weight[usable], *data.noise_signature]
    noise += [] if data.misfit is None else [data.flux_scale * data.misfit]
    return {
        "mask_fingerprint": fingerprint(usable, fit["fitted_pixels"].values),
        "noise_fingerprint": fingerprint(*noise),
        "data_fingerprint": fingerprint(data.observed[usable] * data.flux_scale),
        "mesh_fingerprint": fingerprint(*(fit[name].values for name in mesh_variables(fit))),
    }

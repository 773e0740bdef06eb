"""A labelled cube as the arrays of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import SPEED_OF_LIGHT, Array
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import DIMS, Setup
from ..response.correlation import covariance_of
from ..response.dirty import restored
from ..response.filters import whitening_filter
from ..response.fourier import primary_beam
from .data import REFERENCE_WIDTH, Data, Dirty
from .spectral import Spectral
from .whitening import NoiseFacts, Pixelwise, Sampled, noise_map


def whole_field(
    cube: xr.DataArray, setup: Setup, kpc_per_arcsec: float, chunks: tuple[int, ...], *, cleaned: bool = True
) -> Data:
    """A dirty cube's sidelobes need be `cleaned` only to find its emission."""
    psf = arrays.required_psf(setup)
    values, weight = arrays.load_voxels(cube)
    scale = 1 / float(np.median(weight[weight > 0]))
    values /= scale
    weight *= scale
    dirty = Dirty(values, np.array(psf.shape["image"])) if psf.kind == "dirty" else None
    single = cube.sizes["velocity"] == 1
    return Data(
        values=restored(values, weight, dirty.beam) if dirty and cleaned else values,
        weight=weight,
        edges=REFERENCE_WIDTH * np.array([[-0.5, 0.5]]) if single else arrays.channel_edges(cube),
        region=weight.max(axis=0) > 0,
        grid=arrays.grid_of(cube, setup),
        psf=psf,
        flux_scale=scale,
        chunks=chunks,
        kpc_per_arcsec=kpc_per_arcsec,
        instrumental=setup.instrumental_dispersion,
        dirty=dirty,
    )


def with_region(whole: Data, region: Array) -> Data:
    if not (region := region & whole.region).any():
        raise XlenskinError("The mask holds no usable pixel; set it True where the cube has data.")
    return replace(whole, region=region)


def dish_gain(labelled: xr.DataArray, setup: Setup, points: Array) -> Array:
    """The primary beam at positions (2, n), for visibilities and the dirty cubes made from them."""
    if setup.dish_diameter is None or "frequency" not in labelled.coords:
        return np.ones(points.shape[1])
    return primary_beam(
        points - np.reshape(setup.pointing or (0.0, 0.0), (2, 1)),
        setup.dish_diameter,
        1e3 * SPEED_OF_LIGHT / float(labelled["frequency"].mean()),
    )


def checked_mask(mask: Any, cube: xr.DataArray) -> Array:
    """The user's choice of pixels, as a boolean array (y, x)."""
    shape = cube.shape[1:]
    if isinstance(mask, xr.DataArray) and set(mask.dims) == {"y", "x"}:
        if {"y", "x"} <= set(mask.coords):
            near = 0.501 * max(float(np.abs(np.diff(mask[dim].values)).max(initial=0)) for dim in mask.dims)
            mask = mask.reindex(
                y=cube["y"].values, x=cube["x"].values, method="nearest", tolerance=near, fill_value=False
            )
        mask = mask.transpose("y", "x")
    mask = np.asarray(mask)
    if mask.shape != shape or not np.isin(mask, (0, 1)).all():
        raise XlenskinError(
            f"mask has shape {mask.shape} and type {mask.dtype}; give True or False for each pixel, in shape "
            f"{shape} (y, x). To leave out single voxels, set the cube's mask coordinate."
        )
    if np.count_nonzero(mask) < 16:
        raise XlenskinError(f"mask selects {np.count_nonzero(mask)} pixels; set it True where the arcs are.")
    return mask.astype(bool)


def without_voxels(cube: xr.DataArray, voxels: Array) -> xr.DataArray:
    values = cube.values.copy()
    values[*voxels] = np.nan
    return cube.copy(data=values)


def with_noise_level(cube: xr.DataArray, level: Array) -> xr.DataArray:
    """`level` is each channel's where it is lowest. Any map of it, as from a primary beam, is kept."""
    noise = cube["noise"].variable.set_dims(cube.sizes).values
    lowest = np.min(noise, axis=(1, 2), where=noise > 0, initial=np.inf, keepdims=True)
    values = level[:, None, None] * np.where(noise > 0, noise / lowest, 1)
    return cube.assign_coords(noise=(DIMS, values, cube["noise"].attrs))


def with_noise_factor(cube: xr.DataArray, factor: float) -> xr.DataArray:
    """The noise remembers its factor, so that a fit's own data can stand in for the cube."""
    noise = cube["noise"].variable
    values = noise.values * (factor / noise.attrs.get("factor", 1.0))
    return cube.assign_coords(noise=(noise.dims, values, noise.attrs | {"factor": factor}))


def with_noise(data: Data, facts: NoiseFacts, gain: Array) -> Data:
    """The box of a fit, with its noise as it is. `gain` is the primary beam in its cells."""
    lags = np.zeros((3, 0)) if facts.lags is None else facts.lags
    if (spectral := Spectral(lags[0], facts.response, facts.continuum)).signature and len(data.edges) > 1:
        data = replace(data, spectral=spectral)
    if facts.correlation is None or facts.samples is None:
        sizes = {axis: data.weight.shape[axis] for axis in (1, 2) if lags[axis].any()}
        filters = {axis: whitening_filter(lags[axis], np.ones(size)) for axis, size in sizes.items()}
        return replace(data, pixel_noise=Pixelwise(filters))
    root = np.linalg.cholesky(covariance_of(facts.correlation, facts.samples))
    depth, beam = noise_map(data.weight[:, *facts.samples]), data.dirty.beam if data.dirty else None
    log_null = None if facts.log_null is None else float(facts.log_null)
    return replace(data, pixel_noise=Sampled(facts.samples, depth, root, gain, beam), log_null=log_null)

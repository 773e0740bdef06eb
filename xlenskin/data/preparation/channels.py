"""Sums over channels: binning, and moment maps."""

import itertools
import warnings
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ...core.common import Array, XlenskinWarning, as_integer, as_positive
from ...core.errors import XlenskinError
from ..arrays import channel_edges
from ..labels import is_visibilities, read_setup, with_setup
from ..spectral_response import binned_response
from ..staleness import warn_if_skipped
from .noise import refreshed_estimate
from .parts import (
    along_velocity,
    as_index,
    channels_in,
    floating,
    only_cube,
    ordered,
    parts_of,
    unzipped,
    with_parts,
)

LEAST_COVERAGE = 0.9  # of the best pixel's, for a moment to count as usable
LOST_FLUX = 0.02  # the share that blank channels may hide before a moment warns


def bin_channels(array: xr.DataArray, factor: int) -> xr.DataArray:
    array = ordered(array)
    factor, edges = as_integer(factor, "factor", 1, array.sizes["velocity"]), channel_edges(array)
    if factor == 1:
        return array
    index = as_index(chosen := _in_whole_bins(edges, factor))
    array, edges = array.isel(velocity=index), edges[chosen]
    parts = floating(parts_of(array))
    step = max(1, round(parts.data.chunksize[0] / factor)) * factor
    # Rechunked as one array: dask would finish with one of three before it began the next.
    record = np.dtype([(name, part.dtype) for name, part in parts._asdict().items()])
    records = da.map_blocks(_records, *parts, record=record, meta=np.empty((0,) * array.ndim, record))
    records = records.rechunk({0: step})
    width = along_velocity(np.diff(edges)[:, 0], records)
    chunks = (tuple(n // factor for n in records.chunks[0]), *records.chunks[1:])
    options = {"factor": factor, "by_weight": is_visibilities(array), "chunks": chunks}
    blocks = da.map_blocks(_binned, records, width, meta=parts.data._meta, **options)
    binned = array.isel(velocity=slice(None, None, factor)).assign_coords(
        _channel_labels(array, edges, factor)
    )
    if (setup := read_setup(array)) and setup.spectral_response:
        binned = with_setup(binned, spectral_response=binned_response(setup.spectral_response, factor))
    return refreshed_estimate(with_parts(binned, unzipped(blocks, parts)))


def _in_whole_bins(edges: Array, factor: int) -> Array:
    """No bin spans a gap. What is left over at the end of each run of adjacent channels is dropped."""
    is_gap = np.abs(edges[1:, 0] - edges[:-1, 1]) > 0.25 * np.diff(edges[1:])[:, 0]
    bounds = [0, *(np.flatnonzero(is_gap) + 1), len(edges)]
    chosen = np.zeros(len(edges), bool)
    for start, stop in itertools.pairwise(bounds):
        chosen[start : stop - (stop - start) % factor] = True
    if not chosen.any():
        raise XlenskinError(f"factor is {factor}, but at most {np.diff(bounds).max()} channels are adjacent.")
    return chosen


def _records(*parts: Array, record: np.dtype) -> Array:
    return np.asarray(np.rec.fromarrays(parts, dtype=record))


def _binned(records: Array, width: Array, factor: int, by_weight: bool) -> tuple[Array, ...]:
    """A cube's bin is its mean over velocity, and needs every channel. Visibilities average as in CASA."""

    def summed(values: Array) -> Array:
        return values.reshape(-1, factor, *values.shape[1:]).sum(axis=1)

    data, noise = records["data"], records["noise"]
    variance, usable = np.square(noise, dtype=float), records["usable"] & (noise > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        weight = np.where(usable, 1 / variance, 0) if by_weight else np.where(usable, width, np.nan)
        total = summed(weight)
        mean = summed(weight * np.where(usable, data, 0)) / total
        error = np.sqrt(summed(weight**2 * np.where(usable, variance, 0))) / total
    return mean.astype(data.dtype), error.astype(noise.dtype), total > 0


def _channel_labels(array: xr.DataArray, edges: Array, factor: int) -> dict[str, Any]:
    low, high = edges[::factor, 0], edges[factor - 1 :: factor, 1]
    labels = {"velocity": (low + high) / 2, "channel_width": high - low}
    for name in {"frequency", "beam_major", "beam_minor"} & set(array.coords):
        labels[name] = array[name].values.reshape(-1, factor).mean(axis=1)
    if "beam_angle" in array.coords:
        turns = np.exp(2j * np.radians(array["beam_angle"].values)).reshape(-1, factor)
        labels["beam_angle"] = np.degrees(np.angle(turns.sum(axis=1))) / 2
    attrs = {name: array[name].attrs if name in array.coords else {"units": "km/s"} for name in labels}
    return {name: ("velocity", values, attrs[name]) for name, values in labels.items()}


def moment(array: xr.DataArray, order: int, velocity: Any, threshold: Any) -> xr.DataArray:
    cube, order = only_cube(array, "moment"), as_integer(order, "order", 0, 2)
    edges = channel_edges(cube)
    if velocity is not None:
        index = as_index(channels_in(cube, velocity, "velocity"))
        cube, edges = cube.isel(velocity=index), edges[index]
    if order == 0:
        warn_if_skipped(edges)
    if threshold is not None:
        if "noise" not in cube.coords:
            raise XlenskinError("threshold is in units of the noise, and this array has none; use set_noise.")
        threshold = as_positive(threshold, "", "threshold")
    parts, speed = parts_of(cube), edges.mean(axis=1)
    # About the band's middle, so that the sums of one pass over the data do not cancel.
    width, offset = (along_velocity(v, parts.data) for v in (np.diff(edges)[:, 0], speed - speed.mean()))
    count, sky = 3 * order + 3, parts.data.chunks[1:]
    chunks = ((count,), (1,) * parts.data.numblocks[0], *sky)
    options = {"order": order, "threshold": threshold, "new_axis": 0, "meta": np.empty((0,) * 4)}
    sums = da.map_blocks(_sums, *parts, width, offset, chunks=chunks, **options).sum(axis=1, split_every=2)
    value, error = sums.map_blocks(
        _moment_and_error, order, speed.mean(), chunks=((2,), *sky), meta=sums._meta
    )
    planes = da.where(parts.usable, parts.data, 0).sum(axis=(1, 2)), parts.usable.any(axis=(1, 2))
    coverage = da.blockwise(
        _checked_coverage, "yx", sums[-1], "yx", planes[0], "v", planes[1], "v",
        edges=edges, concatenate=True, meta=sums[-1]._meta,
    )  # fmt: skip
    value, error = (da.where(coverage > 0, part, np.nan) for part in (value, error))
    unit = {"units": f"{cube.attrs.get('units', '')} km/s".strip() if order == 0 else "km/s"}
    coords: dict[Any, Any] = {k: v.variable for k, v in cube.coords.items() if "velocity" not in v.dims}
    coords["mask"] = (("y", "x"), da.isfinite(value) & (coverage >= LEAST_COVERAGE * coverage.max()))
    if "noise" in cube.coords:
        coords["noise"] = (("y", "x"), da.where(error > 0, error, np.nan), unit)
    return xr.DataArray(value, coords, ("y", "x"), f"moment_{order}", unit)


def _checked_coverage(coverage: Array, spectrum: Array, usable: Array, edges: Array) -> Array:
    """No mask shows a channel that every pixel lacks. It is known only once the data are read."""
    if usable.any() and not usable.all():
        speed, width = edges.mean(axis=1), np.diff(edges)[:, 0]
        flux = np.abs(np.interp(speed, speed[usable], spectrum[usable])) * width
        if (lost := flux[~usable].sum() / (flux.sum() + 1e-300)) > LOST_FLUX:
            blank = speed[~usable]
            warnings.warn(
                f"{blank.size} channels from {blank[0]:.0f} to {blank[-1]:.0f} km/s are blank or masked. By "
                f"their neighbours, this moment lacks {lost:.0%} of the flux. Fit the cube itself, which "
                "allows for them.",
                XlenskinWarning,
                stacklevel=1,
            )
    return coverage


def _sums(
    data: Array, noise: Array, usable: Array, width: Array, offset: Array, order: int, threshold: float | None
) -> Array:
    """Σ I Δv vᵏ, then Σ (σ Δv)² vᵏ, and last the usable width Σ Δv."""
    counted = usable if threshold is None else usable & (data > threshold * noise)
    powers = np.vander(offset.ravel(), 2 * order + 1, increasing=True).T
    flux = np.tensordot(powers[: order + 1], np.where(counted, data, 0) * width, 1)
    variance = np.tensordot(powers, (np.where(counted, noise, 0) * width) ** 2, 1)
    return np.concatenate([flux, variance, np.tensordot(width.reshape(1, -1), usable, 1)])[:, None]


def _moment_and_error(terms: Array, order: int, middle: float) -> Array:
    """Errors are propagated to first order."""
    sums, variances = terms[: order + 1], terms[order + 1 :]
    if order == 0:
        return np.array([sums[0], np.sqrt(variances[0])])
    with np.errstate(divide="ignore", invalid="ignore"):
        flux = np.where(sums[0] > 0, sums[0], np.nan)
        mean = sums[1] / flux
        if order == 1:
            value, slope = mean + middle, [-mean / flux, 1 / flux]
        else:
            value = np.sqrt(sums[2] / flux - mean**2)
            slope = [term / (2 * value * flux) for term in (mean**2 - value**2, -2 * mean, 1)]
        variance = sum(slope[i] * slope[j] * variances[i + j] for i, j in np.ndindex(order + 1, order + 1))
        return np.array([value, np.sqrt(variance)])

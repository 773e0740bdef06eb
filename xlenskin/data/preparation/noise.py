"""Setting the noise, and comparing it with the data's own scatter."""

import os
import warnings
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from astropy import units
from scipy import spatial

from ...core.common import Array, XlenskinWarning, robust_scatter
from ...core.errors import XlenskinError
from ...core.units import in_data_unit
from ..labels import is_visibilities, read_setup, with_setup
from ..noise_estimate import channel_noise, image_noise
from ..ranges import velocity_ranges
from .aligned import aligned
from .parts import as_index, band, lazy_data, ordered, parts_of, spread_like, with_parts, within
from .passes import in_two_passes

TOLERANCE = 1.2  # the ratio of scatter to noise, either way, beyond which a fit warns
CORRELATED = 0.35  # between neighbouring channels; Hanning smoothing gives 0.67
SAMPLE_CHANNELS = 48
SAMPLE_PIXELS = 256  # along each side
SAMPLE_VALUES = 2**20  # of visibilities
SAMPLE_CHUNKS = 4
SKY_LEFT_IN = 0.04  # the share by which the sky may change the differences of visibilities
INDEPENDENT_LAG = 3  # channels: past the reach of Hanning smoothing


class Scatter(NamedTuple):
    ratio: float  # to the stated noise; NaN if the data do not tell
    error: float  # of that ratio
    correlation: float = np.nan  # between neighbouring channels
    next_correlation: float = np.nan  # between channels two apart
    normal: bool = True  # whether the values are distributed as noise is


def set_noise(array: xr.DataArray, noise: Any) -> xr.DataArray:
    array, unit = ordered(array), array.attrs.get("units", "")
    if noise is None:
        return _estimated(array)
    if isinstance(noise, str | os.PathLike):
        raise XlenskinError("noise is a path; a file's noise is read with the data, by open_cube(noise=...).")
    dims = noise.dims if isinstance(noise, xr.DataArray) else None
    if dims is not None and noise.attrs.get("units", unit) != unit:
        noise = noise * in_data_unit(units.Quantity(1, noise.attrs["units"]), unit)
    values = checked_noise_values(noise if dims is None else noise.data, unit)
    variable = aligned(values if dims is None else noise.copy(data=values), array, "noise")
    return _with_noise(array, spread_like(variable, array, lazy_data(array).chunks), "given")


def _with_noise(array: xr.DataArray, noise: da.Array, origin: str) -> xr.DataArray:
    labelled = array.assign_coords(noise=(array.dims, noise, {"units": array.attrs.get("units", "")}))
    labelled = labelled.assign_coords(mask=(array.dims, parts_of(labelled).usable))
    return with_setup(labelled, noise_origin=origin) if read_setup(array) else labelled


def _estimated(array: xr.DataArray) -> xr.DataArray:
    if is_visibilities(array):
        return rescale_noise(set_noise(array, 1.0), None)
    data, _, usable = parts_of(array)
    planes = da.where(usable, data, np.float32(np.nan)).rechunk({1: -1, 2: -1})
    return _with_noise(
        array, planes.map_blocks(channel_noise, meta=planes._meta).rechunk(data.chunks), "estimated"
    )


def refreshed_estimate(array: xr.DataArray) -> xr.DataArray:
    """Noise that was estimated is estimated again, free of what a step has just removed or averaged."""
    setup = read_setup(array)
    return _estimated(array) if setup and setup.noise_origin == "estimated" else array


def rescale_noise(array: xr.DataArray, exclude: Any) -> xr.DataArray:
    array = ordered(array)
    scatters = list(_scatters(array, exclude).values())
    factors = da.from_delayed(dask.delayed(_factors)(scatters), (len(scatters),), float)
    factors, parts = in_two_passes(factors, parts_of(array))
    return _scaled(with_parts(array, parts), parts.noise, factors)


def scaled_noise(array: xr.DataArray, factors: Array) -> xr.DataArray:
    """With the noise of each part of the visibilities multiplied by its factor."""
    return array if np.all(factors == 1) else _scaled(array, parts_of(array).noise, da.asarray(factors))


def visibility_noise(vis: xr.DataArray) -> tuple[Array, Array] | None:
    """Each part's scatter over its stated noise, and the correlation of channels one and two apart.

    Either is as stated unless it clearly differs. None if the differences are not those of noise.
    """
    (found,) = dask.compute(_scatters(vis, None))
    measured = [scatter for scatter in found.values() if scatter.ratio > 0]
    if not measured or not all(scatter.normal for scatter in measured):
        return None
    factors, errors = _factors(list(found.values())), np.array([s.error / s.ratio for s in found.values()])
    factors[np.abs(np.log(factors)) < np.fmax(3 * errors, SKY_LEFT_IN)] = 1.0
    best = min(measured, key=lambda scatter: scatter.error / scatter.ratio)
    lags = np.nan_to_num([best.correlation, best.next_correlation])
    return factors, lags * np.cumprod(np.abs(lags) > max(6 * best.error / best.ratio, SKY_LEFT_IN))


def _scaled(array: xr.DataArray, noise: da.Array, factors: da.Array) -> xr.DataArray:
    if len(factors := factors.astype(noise.dtype)) == 1:
        return _with_noise(array, noise * factors[0], "rescaled")
    which = np.searchsorted(np.unique(part := array["part"].values), part).astype(part.dtype)
    lazy = da.from_array(which, noise.chunks[1:], name=False)
    scale = da.blockwise(np.take, "i", factors, "k", lazy, "i", concatenate=True, meta=factors._meta)
    return _with_noise(array, noise * scale, "rescaled")


def _factors(scatters: list[Scatter]) -> Array:
    """A part that is flagged wherever it was sampled takes the others' median."""
    ratios = np.array([scatter.ratio for scatter in scatters])
    if not (measured := ratios > 0).any():
        raise XlenskinError(
            "The data have no scatter to rescale the noise by; give it with set_noise instead."
        )
    return np.where(measured, ratios, np.median(ratios[measured]))


def check_noise(array: xr.DataArray, exclude: Any) -> float:
    ratio, messages = compare_noise(array, exclude)
    for message in messages:
        warnings.warn(message, XlenskinWarning, stacklevel=3)
    return ratio


def compare_noise(array: xr.DataArray, exclude: Any = None) -> tuple[float, list[str]]:
    """The line-free scatter over the noise, from a bounded sample; and what a user should be warned of."""
    array = ordered(array)
    (found,) = dask.compute(_scatters(array, exclude))
    measured = {part: scatter for part, scatter in found.items() if scatter.ratio > 0}
    if not measured:
        return np.nan, []
    part, worst = max(measured.items(), key=lambda item: abs(np.log(item[1].ratio)))
    causes = "" if is_visibilities(array) else " If the cube holds continuum, subtract that first."
    messages = []
    if abs(np.log(worst.ratio)) > np.log(TOLERANCE) and abs(worst.ratio - 1) > 3 * worst.error:
        where, effect = f" of part {part}" * (len(found) > 1), "small" if worst.ratio > 1 else "large"
        messages.append(
            f"The line-free scatter{where} is {worst.ratio:.3g} times the stated noise, so errors are too "
            f"{effect}. Correct it with .lenskin.rescale_noise().{causes}"
        )
    if worst.correlation > CORRELATED:
        messages.append(
            f"The noise of neighbouring channels is correlated (by {worst.correlation:.2f}). Where a fit "
            f"takes it as independent, errors are too small: leave correlated_noise at its default.{causes}"
        )
    return worst.ratio, messages


def _scatters(array: xr.DataArray, exclude: Any) -> dict[int, Any]:
    """A delayed `Scatter` for a cube, or for each part (a file's spectral window) of visibilities."""
    if "noise" not in array.coords:
        raise XlenskinError("This array has no noise coordinate; give it one with .lenskin.set_noise.")
    free = (
        np.ones(len(array), bool) if exclude is None else ~within(array, velocity_ranges(exclude, "exclude"))
    )
    if not free.any():
        raise XlenskinError(f"exclude is {exclude}, which leaves no channel; the data span {band(array)}.")
    array = array.isel(velocity=as_index(free))
    if not is_visibilities(array):
        return {0: dask.delayed(_cube_scatter)(_cube_sample(array))}
    part = array["part"].values if "part" in array.coords else np.zeros(array.shape[1], np.int8)
    found = {}
    for number in np.unique(part):
        sample = array.isel(visibility=_sample_rows(np.flatnonzero(part == number), len(array)))
        baselines = np.column_stack([sample["u"].values, sample["v"].values])
        found[int(number)] = dask.delayed(_visibility_scatter)(*_usable_values(sample), baselines)
    return found


def _usable_values(array: xr.DataArray) -> tuple[da.Array, da.Array]:
    """The data, NaN where unusable, and the noise."""
    data, noise, usable = parts_of(array)
    usable = usable & (noise > 0)
    return da.where(usable, data, np.float32(np.nan)), da.where(usable, noise, np.float32(1))


def _cube_sample(cube: xr.DataArray) -> da.Array:
    """Pairs of neighbouring channels, spread over the band, and at most so many pixels a side."""
    rows, columns = (slice(None, None, -(-n // SAMPLE_PIXELS)) for n in cube.shape[1:])
    data, noise = (part[:, rows, columns] for part in _usable_values(cube))
    if (count := len(cube)) <= SAMPLE_CHANNELS:
        return data / noise
    starts = np.linspace(0, count - 2, SAMPLE_CHANNELS // 2).astype(int)
    return da.concatenate([data[start : start + 2] / noise[start : start + 2] for start in starts])


def _cube_scatter(sample: Array) -> Scatter:
    ratios = np.array([image_noise(image) for image in sample])
    if not (count := np.count_nonzero(finite := np.isfinite(ratios))):
        return Scatter(np.nan, np.nan)
    ratio = float(np.median(ratios[finite]))
    spread = robust_scatter(ratios[finite] - ratio) * np.sqrt(np.pi / 2 / count)  # the error of a median
    error = max(spread, 1.5 * ratio / np.sqrt(np.isfinite(sample).sum()))
    # The sum and the difference of two channels have variances 2 (1 + ρ) and 2 (1 − ρ).
    pairs = zip(sample[::2], sample[1::2], strict=False)
    contrast = np.array([image_noise(a + b) / image_noise(a - b) for a, b in pairs]) ** 2
    if (contrast := contrast[np.isfinite(contrast)]).size < 4:
        return Scatter(ratio, error)
    return Scatter(ratio, error, float(np.median((contrast - 1) / (contrast + 1))))


def _sample_rows(rows: Array, channels: int) -> Array:
    """A few runs of rows, spread over the observation: a run holds each baseline at adjacent times."""
    if rows.size <= (wanted := max(SAMPLE_VALUES // max(channels, 8), SAMPLE_CHUNKS)):
        return rows
    length = wanted // SAMPLE_CHUNKS
    starts = np.linspace(0, rows.size - length, SAMPLE_CHUNKS).astype(int)
    return rows[np.unique(starts[:, None] + np.arange(length))]


def _scatter_of_differences(differences: Array) -> Scatter:
    if not (amplitude := np.abs(differences[np.isfinite(differences)])).size:
        return Scatter(np.nan, np.nan)
    # An rms, as χ² is one; the cut is at 5.9 σ, to drop interference alone.
    kept = amplitude[amplitude <= 5 * np.median(amplitude)].astype(float)
    ratio = float(np.sqrt(np.mean(kept**2) / 2))
    normal = abs(np.median(amplitude) - np.sqrt(np.log(4)) * ratio) < 0.15 * ratio  # Rayleigh's median
    return Scatter(ratio, ratio / np.sqrt(amplitude.size), normal=bool(normal))


def _visibility_scatter(data: Array, noise: Array, baselines: Array) -> Scatter:
    """From differences in which the sky cancels: between neighbours in u and v, and then between channels."""
    if (rows := np.flatnonzero(np.isfinite(data).any(axis=0))).size < 2:
        return Scatter(np.nan, np.nan)
    distance, index = spatial.KDTree(baselines[rows]).query(baselines[rows], k=2)
    nearest = np.where(index[:, 1] == np.arange(rows.size), index[:, 0], index[:, 1])
    close = distance[:, 1] <= np.median(distance[:, 1])
    one, other = np.unique(np.sort([rows[close], rows[nearest[close]]], axis=0), axis=1)
    data, noise = data[:, one] - data[:, other], np.hypot(noise[:, one], noise[:, other])
    *near, far = (
        _scatter_of_differences((data[lag:] - data[:-lag]) / np.hypot(noise[lag:], noise[:-lag]))
        for lag in (1, 2, INDEPENDENT_LAG)
    )
    if far.ratio > 0:
        one, two = (1 - (scatter.ratio / far.ratio) ** 2 for scatter in near)
        return far._replace(correlation=one, next_correlation=two)
    return _scatter_of_differences(data / noise)


def checked_noise_values(noise: Any, data_unit: str) -> Any:
    if hasattr(noise, "dims"):
        raise XlenskinError(
            "noise is labelled, so its order may not be the file's. Give a plain array in the file's order, "
            "or set it on the open cube with cube.lenskin.set_noise(...)."
        )
    if isinstance(noise, da.Array):
        return noise
    values = np.ma.asarray(in_data_unit(noise, data_unit) if isinstance(noise, units.Quantity) else noise)
    if values.dtype.kind not in "iuf":
        raise XlenskinError(
            f"noise is {noise!r}; give a number, a Quantity, an array, an extension's name or a FITS path."
        )
    plain = np.array(np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan))
    if (count := np.count_nonzero(plain <= 0)) or not np.isfinite(plain).any():
        fault = f"zero or negative in {count} places" if count else "nowhere finite"
        raise XlenskinError(
            f"noise is {fault if plain.ndim else noise}; give a standard deviation above zero. "
            "In an array, NaN marks what to leave out."
        )
    return plain

"""Continuum subtraction: a polynomial in velocity for each pixel, or for each visibility."""

import warnings
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ...core.common import Array, XlenskinWarning, as_integer, as_positive
from ...core.errors import XlenskinError
from ..labels import read_setup, with_setup
from ..ranges import velocity_ranges
from .noise import refreshed_estimate
from .parts import as_index, band, floating, ordered, parts_of, unzipped, with_parts, within
from .passes import in_two_passes

USUAL_LINE = (-500.0, 500.0)  # km/s
HIGHEST_DEGREE = 3
LARGEST_GAIN = 4.0  # the most that the continuum's variance may be, in units of a channel's own
SINGULAR = 1e-12


def subtract_continuum(array: xr.DataArray, exclude: Any, degree: int, reach: Any) -> xr.DataArray:
    array, degree = ordered(array), as_integer(degree, "degree", 0, HIGHEST_DEGREE)
    lines = velocity_ranges(_line_ranges(array) if exclude is None else exclude, "exclude")
    if not within(array, lines).any():
        raise XlenskinError(f"exclude is {exclude}, which holds no channel; the data span {band(array)}.")
    if reach is not None:
        window = [lines.min(), lines.max()] + as_positive(reach, "km/s", "reach") * np.array([-1, 1])
        array = array.isel(velocity=as_index(within(array, window[None])))
    free, velocity = ~within(array, lines), array["velocity"].values
    _check_free_channels(array, free, degree)
    powers = np.vander((velocity - velocity[free].mean()) / np.ptp(velocity), 2 * degree + 1, increasing=True)

    parts = floating(parts_of(array))
    sky, channels = "yx"[: array.ndim - 1], parts.data.chunks[0]
    table = (da.from_array(np.column_stack([free, powers]), (channels, -1)), "vk")
    sums = da.blockwise(
        _weighted_sums,
        f"vk{sky}",
        *(item for part in parts for item in (part, f"v{sky}")),
        *table,
        adjust_chunks={"v": 1, "k": 3 * degree + 3},
        meta=np.empty((0,) * (array.ndim + 1), np.result_type(parts.data.dtype, float)),
    ).sum(axis=0, split_every=2)  # each term is as large as a chunk
    solution = sums.map_blocks(_solved, chunks=((3 * degree + 2,), *sums.chunks[1:]), meta=sums._meta)
    if len(channels) > 1:
        solution, parts = in_two_passes(solution, parts)
    inputs = (*(item for part in parts for item in (part, f"v{sky}")), *table, solution, f"j{sky}")
    blocks = da.blockwise(_subtracted, f"v{sky}", *inputs, concatenate=True, meta=parts.data._meta)
    array = refreshed_estimate(with_parts(array, unzipped(blocks, parts)))
    return with_setup(array, continuum_channels=int(free.sum())) if read_setup(array) else array


def _line_ranges(array: xr.DataArray) -> tuple[float, float]:
    setup = read_setup(array)
    if setup is None or setup.line is None or setup.redshift is None:
        raise XlenskinError(
            "Without a line and a redshift it is not known which channels are free of the line. Give both "
            f"when opening the data, or give exclude=(low, high); the data span {band(array)}."
        )
    return USUAL_LINE


def _check_free_channels(array: xr.DataArray, free: Array, degree: int) -> None:
    if (count := np.count_nonzero(free)) < degree + 2:
        raise XlenskinError(
            f"{count} channels lie outside the line, and a continuum of degree {degree} needs {degree + 2}. "
            f"The data span {band(array)}: narrow exclude=, or subtract the continuum before cutting them."
        )
    velocity = array["velocity"].values
    design = np.vander((velocity - velocity.mean()) / np.ptp(velocity), degree + 1)
    if (gain := np.sum((design[~free] @ np.linalg.pinv(design[free])) ** 2, axis=1).max()) > LARGEST_GAIN:
        warnings.warn(
            f"Under the line, the continuum's error reaches {gain**0.5:.1f} times a channel's noise, as the "
            "line-free channels are few or on one side. Lower degree=, or narrow exclude=.",
            XlenskinWarning,
            stacklevel=4,
        )


def _weighted_sums(data: Array, noise: Array, usable: Array, table: Array) -> Array:
    """Σ w vᵏ for the normal matrix, Σ w d vᵏ for its right-hand side, and the count of channels.

    A row of `table` says whether its channel is free of the line, and then gives the powers vᵏ.
    """
    free = table[:, 0] > 0
    data, noise, usable, powers = data[free], noise[free], usable[free] & (noise[free] > 0), table[free, 1:]
    weight = np.divide(1, np.square(noise, dtype=float), out=np.zeros(noise.shape), where=usable)
    right = np.tensordot(powers.T[: (powers.shape[1] + 1) // 2], weight * np.where(usable, data, 0), 1)
    return np.concatenate([np.tensordot(powers.T, weight, 1), right, usable.sum(axis=0)[None]])[None]


def _solved(sums: Array) -> Array:
    """The coefficients of the continuum, and then those of its variance."""
    terms, flat = len(sums) // 3, sums.reshape(len(sums), -1)
    order = np.add.outer(np.arange(terms), np.arange(terms))
    total = np.where(flat[0].real > 0, flat[0].real, 1)
    normal = np.moveaxis(flat.real[order] / total, -1, 0)
    diagonal = np.prod(np.diagonal(normal, axis1=1, axis2=2), axis=1)
    solvable = (flat[-1].real > terms) & (np.linalg.det(normal) > SINGULAR * diagonal)
    normal[~solvable] = np.eye(terms)
    covariance = np.linalg.inv(normal) / total[:, None, None]
    coefficients = np.einsum("pij,jp->ip", covariance, flat[2 * terms - 1 : -1])
    variance = [covariance[:, order == k].sum(axis=1) for k in range(2 * terms - 1)]
    return np.where(solvable, np.vstack([coefficients, variance]), np.nan).reshape(-1, *sums.shape[1:])


def _subtracted(data: Array, noise: Array, usable: Array, table: Array, solution: Array) -> tuple[Array, ...]:
    terms, line = table.shape[1] // 2, table[:, 0] == 0
    continuum = np.tensordot(table[:, 1 : terms + 1], solution[:terms], 1)
    # The root comes before the rounding: in cgs units, a variance underflows single precision.
    error = np.sqrt(np.abs(np.tensordot(table[line, 1:], solution[terms:].real, 1)))
    usable, widened = usable & np.isfinite(continuum), noise.copy()
    # Noise that is zero or negative stays so, for a fit to report.
    widened[line] = np.where(usable[line] & (noise[line] > 0), np.hypot(noise[line], error), noise[line])
    return (data - continuum).astype(data.dtype), widened, usable

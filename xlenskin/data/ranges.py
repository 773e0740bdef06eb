"""Ranges of velocity, as users give them."""

import math
from typing import Any

import numpy as np

from ..core.common import Array, as_number
from ..core.errors import XlenskinError


def _speed(value: Any, name: str, if_open: float) -> float:
    is_open = value is None or (isinstance(value, float) and value == if_open)
    return if_open if is_open else as_number(value, "km/s", f"An end of {name}")


def velocity_ranges(ranges: Any, name: str) -> Array:
    """(n, 2) in km/s, from a pair, a slice or a list of them. None leaves an end open."""
    if isinstance(ranges, slice):
        ranges = (ranges.start, ranges.stop)
    if not isinstance(ranges, tuple | list | np.ndarray) or not getattr(ranges, "ndim", 1) or not len(ranges):
        raise XlenskinError(f"{name} is {ranges!r}; give (low, high) in km/s.")
    if isinstance(ranges[0], tuple | list | slice) or np.ndim(ranges[0]):
        return np.vstack([velocity_ranges(pair, name) for pair in ranges])
    if len(ranges) != 2:
        raise XlenskinError(f"{name} is {ranges!r}; give (low, high) in km/s.")
    low, high = _speed(ranges[0], name, -math.inf), _speed(ranges[1], name, math.inf)
    if low >= high:
        raise XlenskinError(f"{name} is ({low:g}, {high:g}); give (low, high) in km/s, with low below high.")
    return np.array([[low, high]])


def inside_ranges(velocity: Array, ranges: Array) -> Array:
    return np.logical_or.reduce(
        (velocity[:, None] >= ranges[:, 0]) & (velocity[:, None] <= ranges[:, 1]), axis=1
    )

"""Knowing a user's code again by what it returns, since a saved file holds no code."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .common import Array, Values
from .parameters import Parameter, Prior, Setting

# Each trial's values, and two sums of what the code gave for them.
Checksums = tuple[tuple[tuple[tuple[str, float], ...], float, float], ...]

TRIALS = 12  # a round guess: more tell finer differences, and make a longer file
TOLERANCE = 1e-7  # single precision's, so that another processor's rounding is not another function


def quasi_random(count: int, axes: int) -> Array:
    """Points (count, axes) spread evenly over the unit cube, with no random generator to change."""
    return np.outer(np.arange(1, count + 1), np.pi ** (1 / np.arange(2, axes + 2))) % 1


def trial_values(declared: Mapping[str, Parameter], settings: Mapping[str, Setting]) -> list[Values]:
    """Sets of values across the priors: their middle first, then near both ends, then between."""
    ranges = [
        declared[name].usual if s is None else (s.low, s.high) if isinstance(s, Prior) else (s, s)
        for name, s in settings.items()
    ]
    low, high = np.reshape(ranges, (-1, 2)).T
    shares = np.vstack([np.outer([0.5, 0.001, 0.999], np.ones(low.size)), quasi_random(TRIALS - 3, low.size)])
    rows = dict.fromkeys(map(tuple, (low + shares * (high - low)).tolist()))
    return [dict(zip(settings, row, strict=True)) for row in rows]


def _sums(code: Callable[..., Array], values: Values) -> tuple[float, float]:
    try:
        with np.errstate(all="ignore"):
            output = np.nan_to_num(np.ravel(code(**values)).astype(float), posinf=0, neginf=0)
    except Exception:  # code may refuse a corner of its priors, and a namesake may fail in any way
        return 0.0, -1.0
    weight = quasi_random(output.size, 1)[:, 0] + 0.5
    return float(weight @ output), float(weight @ np.abs(output))


def checksums_of(code: Callable[..., Array], trials: list[Values]) -> Checksums:
    return tuple((tuple(values.items()), *_sums(code, values)) for values in trials)


def reproduces(code: Callable[..., Array], checksums: Any) -> bool:
    return all(
        np.allclose(_sums(code, dict(values)), (total, size), rtol=0, atol=TOLERANCE * abs(size))
        for values, total, size in checksums
    )

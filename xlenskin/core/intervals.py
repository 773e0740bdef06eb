"""From draws to a value, an error and an interval. The first of any draws is the reported value."""

from typing import Any

import numpy as np

from .common import Array

ENDS = (0.1587, 0.8413)  # quantiles, not moments: a speed has a long tail towards face-on


def interval(draws: Array) -> tuple[Array, Array]:
    """The central 68 % of draws (n, …), without the first."""
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(draws[1:], ENDS, axis=0)
    return low, high


def with_interval(name: str, dims: Any, draws: Array, unit: str = "") -> dict[str, Any]:
    """A Dataset's variables: `name`, its interval, and half of that as its error."""
    low, high = interval(draws := np.asarray(draws, float))
    with np.errstate(invalid="ignore"):
        parts = {"": draws[0], "_error": (high - low) / 2, "_low": low, "_high": high}
    return {name + suffix: (dims, part, {"units": unit}) for suffix, part in parts.items()}

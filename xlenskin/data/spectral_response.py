"""How a channel draws on its neighbours: the smoothing of a correlator, and what binning leaves of it."""

from typing import Any

import numpy as np

from ..core.common import Array, as_integer
from ..core.errors import XlenskinError

HANNING = (0.25, 0.5, 0.25)
RESPONSE_CARD = "SPECRESP"  # of a FITS file
LONGEST = 99  # channels


def _tidied(weights: Array) -> tuple[float, ...]:
    while weights.size > 1 and not weights[0] and not weights[-1]:
        weights = weights[1:-1]
    return tuple((weights / weights.sum()).tolist())


def binned_response(response: tuple[float, ...], factor: int) -> tuple[float, ...]:
    """The weights on channels `factor` times wider that shift and widen a line by just as much.

    Each weight is shared among the five nearest wide channels by quartic interpolation, which keeps the
    first four moments. The share inside each wide channel would count its width twice.
    """
    if not response:
        return response
    offset = (np.arange(len(response)) - len(response) // 2) / factor
    nearest = np.copysign(np.ceil(np.abs(offset) - 0.5), offset).astype(int)
    rest, half = offset - nearest, nearest.max() + 2
    binned = np.zeros(2 * half + 1)
    for step in (steps := range(-2, 3)):
        share = np.prod([(rest - other) / (step - other) for other in steps if other != step], axis=0)
        np.add.at(binned, half + nearest + step, share * response)
    return _tidied(binned)


def mean_response(responses: list[tuple[float, ...]], shares: list[float]) -> tuple[float, ...]:
    """Of data that are averaged together. One that is not known counts as no smoothing."""
    if not (longest := max(map(len, responses))):
        return ()
    padded = [np.pad(weights or (1.0,), (longest - max(len(weights), 1)) // 2) for weights in responses]
    return _tidied(np.average(padded, axis=0, weights=shares))


def checked_response(given: Any) -> tuple[float, ...]:
    """From a user's "hanning", ("hanning", channels averaged afterwards), or weights."""
    if given is None:
        return ()
    parts = [given, 1] if isinstance(given, str) else given
    if isinstance(parts, tuple | list) and len(parts) == 2 and str(parts[0]).lower() in ("hanning", "hann"):
        return binned_response(HANNING, as_integer(parts[1], "The averaging in spectral_response", 1, 10**6))
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    is_centred = weights.ndim == 1 and weights.size % 2 and weights.size <= LONGEST
    if not is_centred or not np.isfinite(weights).all() or weights.sum() <= 0:
        raise XlenskinError(
            f"spectral_response is {given!r:.80}; give 'hanning', ('hanning', n) if n channels were then "
            "averaged, or an odd number of weights about a channel, such as [1] for no smoothing."
        )
    return _tidied(weights)

"""Baselines as users keep them, in metres."""

import numpy as np

from ...core.common import Array, check_choice
from ...core.errors import XlenskinError
from ..notes import Notes
from .uv_grid import METRES_PER_SECOND

WAVELENGTHS = {"wavelengths": 1.0, "kilowavelengths": 1e3, "megawavelengths": 1e6}
USUAL_LONGEST = (5.0, 3e5)  # metres: no array is shorter than one dish, and only VLBI is longer


def in_metres(u: Array, v: Array, unit: str, frequency: Array, notes: Notes) -> Array:
    """(2, visibility). `frequency` is in Hz, in the order of any channels that u and v have."""
    check_choice("uv_unit", unit, ["m", *WAVELENGTHS])
    per_channel = unit != "m" and u.ndim == 2 and len(u) == frequency.size
    if u.shape != v.shape or not u.size or not (u.ndim == 1 or per_channel):
        raise XlenskinError(
            f"u and v have shapes {u.shape} and {v.shape}; give one value each per visibility. With "
            "uv_unit='wavelengths' they may also be (channel, visibility)."
        )
    metres = np.array([u, v])
    if unit != "m":
        metres *= (
            WAVELENGTHS[unit] * METRES_PER_SECOND / (frequency[:, None] if per_channel else frequency.mean())
        )
    if per_channel:
        # Some codes give every channel the same u and v, which spreads them by the band's width.
        allowed = (1.01 * np.ptp(frequency) / frequency.min() + 1e-5) * np.abs(metres).max()
        if np.ptp(metres, axis=1).max() > allowed:
            raise XlenskinError(
                "u and v are not the same baselines in every channel; give each visibility one column, and "
                "mask it in the channels that lack it."
            )
        metres = metres.mean(axis=1)
    if (longest := np.abs(metres).max()) > USUAL_LONGEST[1] or (unit != "m" and longest < USUAL_LONGEST[0]):
        notes.doubt(
            f"With uv_unit={unit!r} the longest baseline is {longest:.3g} m. If that is wrong, choose "
            f"another of 'm', {', '.join(map(repr, WAVELENGTHS))}."
        )
    return metres

"""What the readers of Measurement Sets and UVFITS have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.common import Array, unknown_name
from ...core.errors import XlenskinError

# Given rows and a slice of channels: the values and their weights, as (row, channel, hand). Flagged is 0.
Reader = Callable[[Array, slice], tuple[Array, Array]]


@dataclass(frozen=True)
class Window:
    """The cross-correlations of one field in one spectral window of a file."""

    origin: str
    number: int
    field: str
    phase_center: tuple[float, float]  # right ascension and declination in degrees, ICRS
    frequency: Array  # Hz, in the file's order
    width: Array  # Hz, positive
    frame: str | None  # as FITS names it
    dishes: tuple[float, ...]  # the diameters that took part, in metres
    rows: Array
    baselines: Array  # (row, 2): u and v in metres
    julian_date: Array
    read: Reader
    pointing: tuple[float, float] | None = None  # where the dishes point, as `phase_center` is given
    smoothing: tuple[float, float] = (1.0, 1.0)  # the resolution and the noise's bandwidth, in channels


def stated_place(ra: Any, dec: Any) -> tuple[float, float] | None:
    """In degrees. Writers leave zeros for a place that they do not know."""
    is_stated = all(isinstance(angle, float | np.floating) for angle in (ra, dec)) and (ra or dec)
    return (float(ra) % 360, float(dec)) if is_stated and abs(ra) <= 720 and abs(dec) <= 90 else None


def chosen_fields(field: Any, names: Mapping[int, str], origin: str) -> list[int]:
    """The numbers of the fields that the user means. `names` holds those that have data."""
    listing = ", ".join(f"{number} ({name})" for number, name in names.items())
    if field is None:
        if len(set(names.values())) > 1:
            raise XlenskinError(f"{origin} holds several fields; choose one with field=: {listing}.")
        return list(names)
    if isinstance(field, str):
        if field not in names.values():
            raise XlenskinError(f"{origin}: {unknown_name('field', field, dict.fromkeys(names.values()))}")
        return [number for number, name in names.items() if name == field]
    if isinstance(field, bool) or not isinstance(field, int | np.integer):
        raise XlenskinError(f"field is {field!r}; give a field's name or its number.")
    if field not in names:
        raise XlenskinError(f"{origin} has no data in field {field}; choose from: {listing}.")
    return [int(field)]


def intensity_hands(codes: Array, intensity: int, parallel: tuple[int, ...], origin: str) -> tuple[int, ...]:
    """Where Stokes I is among a format's polarisation codes, or else the parallel hands."""
    hands = np.flatnonzero(codes == intensity if intensity in codes else np.isin(codes, parallel))
    if not hands.size:
        raise XlenskinError(
            f"{origin} has neither Stokes I nor parallel hands (XX, YY, RR, LL); export those."
        )
    return tuple(hands.tolist())


def groups(*labels: Array, among: Array) -> list[Array]:
    """The rows in `among`, gathered by their labels, each group in the file's order."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort([label[rows] for label in reversed(labels)])]
    changes = np.logical_or.reduce([np.diff(label[rows]) != 0 for label in labels])
    return np.split(rows, np.flatnonzero(changes) + 1) if rows.size else []

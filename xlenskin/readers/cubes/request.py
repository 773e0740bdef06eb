"""What the user said of a file, checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from ...core.common import as_positive, check_choice
from ...core.errors import XlenskinError
from ..notes import Notes

CONVENTIONS = {"vacuum": "WAVE", "air": "AWAV", "radio": "VRAD", "optical": "VOPT", "relativistic": "VELO"}


@dataclass(frozen=True)
class Request:
    """The arguments of `open_cube` that bear on how a header is read, and the notes on that reading."""

    notes: Notes = field(default_factory=Notes)
    line: tuple[str, float] | None = None
    redshift: float | None = None
    chunks: dict[str, int] = field(default_factory=dict)
    hdu: Any = None
    pixel_scale: tuple[float, float] | None = None
    cards: dict[str, Any] = field(default_factory=dict)  # None deletes one
    convention: str | None = None  # a value of CONVENTIONS
    channels: units.Quantity | None = None


def checked_pixel_scale(scale: Any) -> tuple[float, float] | None:
    if scale is None:
        return None
    sides = list(scale) if isinstance(scale, tuple | list) or np.ndim(scale) else [scale, scale]
    if len(sides) != 2:
        raise XlenskinError(f"pixel_scale is {scale!r}; give arcseconds per pixel, or (per column, per row).")
    return as_positive(sides[0], "arcsec", "pixel_scale"), as_positive(sides[1], "arcsec", "pixel_scale")


def checked_cards(header: Any) -> dict[str, Any]:
    if header is None:
        return {}
    if isinstance(header, fits.Header):  # another file's, whose own shape and remarks do not carry over
        header = {k: v for k, v in header.copy(strip=True).items() if k not in ("", "COMMENT", "HISTORY")}
    if not isinstance(header, Mapping):
        raise XlenskinError(f"header is {header!r:.80}; give cards by name, as in {{'CUNIT3': 'km/s'}}.")
    cards = {}
    for name, value in header.items():
        if not re.fullmatch(
            r"(?!NAXIS|BITPIX|END$|HISTORY|COMMENT)[\w-]+", key := str(name).upper(), re.ASCII
        ):
            raise XlenskinError(f"header has {name!r}, which is no card that can be set; leave it out.")
        if isinstance(value, units.UnitBase):
            value = value.to_string()
        if isinstance(value, str):
            value = value.translate({ord("µ"): "u", ord("μ"): "u", ord("Å"): "Angstrom"}) or None
        is_text = isinstance(value, str) and value.isascii() and value.isprintable()
        is_number = isinstance(value, int | float | np.integer | np.floating) and -1e300 < value < 1e300
        if not (value is None or is_text or is_number):
            raise XlenskinError(
                f"header gives {key} as {value!r:.80}; give plain text, a number in the card's own unit, "
                "or None to delete the card."
            )
        cards[key] = value
    return cards


def checked_axis(given: Any) -> tuple[str | None, units.Quantity | None]:
    """A convention, or each channel's place."""
    if given is None:
        return None, None
    if isinstance(given, str):
        check_choice("spectral_axis", given.lower(), CONVENTIONS)
        return CONVENTIONS[given.lower()], None
    if isinstance(given, tuple | list) and all(isinstance(value, units.Quantity) for value in given):
        given = units.Quantity(given)
    if not isinstance(given, units.Quantity) or not given.unit.is_equivalent(("m", "Hz", "m/s")):
        raise XlenskinError(
            f"spectral_axis is {given!r:.80}; give one of {', '.join(CONVENTIONS)}, or a Quantity of each "
            "channel's vacuum wavelength, frequency, or velocity from the source."
        )
    if given.ndim != 1 or given.size < 2:
        raise XlenskinError("spectral_axis needs one value for each channel, in the file's order.")
    return None, given.astype(float)

"""A header's cards, with the user's laid over them."""

import math
import re
from typing import Any

from astropy.io import fits

from ...core.errors import XlenskinError
from ..notes import Notes

REST_CARDS = ("RESTFRQ", "RESTFREQ", "RESTWAV")
NUMBERS = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA|PROJP)\d|(PC|CD|PV)\d_\d+|RESTFRE?Q|RESTWAV|VELREF|L(ON|AT)POLE"
)
WORDS = re.compile(r"(CTYPE|CUNIT)\d|PS\d_\d|RADEC?SYS|SPECSYS")
# These describe the frame. One that cannot be read is left out, as wcslib would.
FRAME = re.compile(r"EQUINOX|EPOCH|(DATE|MJD)-(OBS|AVG)|OBSGEO-[XYZ]|TIMESYS")
OTHERS = re.compile(
    r"B(UNIT|MAJ|MIN|PA|SCALE|ZERO|LANK)|OBJECT|INSTRUME|ORIGIN|VELDEF|DC-FLAG|(ERR|QUAL)DATA|SPECRESP|A_ORDER"
)
_OLD_MATRIX = re.compile(r"(PC|CD)(?:0*(\d)_0*(\d)|0+([1-9])0+([1-9]))")


def _modern(keyword: str) -> str:
    """PC01_02 and PC001002 are drafts of PC1_2."""
    found = _OLD_MATRIX.fullmatch(keyword)
    return "{}{}_{}".format(*filter(None, found.groups())) if found else keyword


def overridden(header: fits.Header, cards: dict[str, Any], notes: Notes) -> fits.Header:
    header, replaced = header.copy(), {_modern(key) for key in cards}
    for key in cards:
        if key not in header and not any(p.fullmatch(_modern(key)) for p in (NUMBERS, WORDS, FRAME, OTHERS)):
            notes.doubt(f"header= gives {key}, which is neither in the file nor read; check its spelling.")
    replaced |= set(REST_CARDS) if replaced & set(REST_CARDS) else set()
    for key in {key for key in header if _modern(key) in replaced}:
        header.remove(key, remove_all=True)
    header.update(
        {key if len(key) < 9 else f"HIERARCH {key}": v for key, v in cards.items() if v is not None}
    )
    return header


def as_float(value: Any) -> float | None:
    """Of a number, or of one in quotes, which wcslib would pass over for its default."""
    try:
        number = float(value.upper().replace("D", "E") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) and not isinstance(value, bool) else None


def wcs_cards(header: fits.Header, notes: Notes) -> dict[str, Any]:
    """Those that place the pixels, and no others: a fault elsewhere in a header is then of no account."""
    cards: dict[str, Any] = {}
    for keyword, given in header.items():
        key, value = _modern(keyword), given
        if given is None or isinstance(given, fits.Undefined) or given == "":
            continue
        if NUMBERS.fullmatch(key):
            if (value := as_float(given)) is None:
                raise XlenskinError(f"{key} is {given!r}; put a number there, as in header={{{key!r}: 1.0}}.")
        elif WORDS.fullmatch(key):
            value = given if key.startswith("PS") else str(given).strip()
        elif not FRAME.fullmatch(key):
            continue
        if cards.get(key, value) != value and not FRAME.fullmatch(key):
            notes.doubt(
                f"The header gives {key} twice, as {cards[key]!r} and {value!r}. The last is used; "
                f"header={{{key!r}: ...}} chooses."
            )
        cards[key] = value
    return cards

"""Headers as pipelines write them, made into ones that wcslib reads rightly; or refused."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from ...core.common import Array
from ...core.errors import XlenskinError
from ...core.unit_text import unit_like
from .cards import wcs_cards
from .matrix import step_matrix
from .request import CONVENTIONS, Request
from .spectral_cards import Axis, named_axis, settled_axis

MOST_AXES = 9
LARGEST_PIXEL = 0.009  # degrees: with no CUNIT, a larger step was hardly meant as that
_LONGITUDE, _LATITUDE = re.compile(r"(RA|.LON)(-|$)"), re.compile(r"(DEC|.LAT)(-|$)")
_SYSTEMS = {name: name for name in ("ICRS", "FK5", "FK4", "FK4-NO-E")} | {"J2000": "FK5", "B1950": "FK4"}
_REPLACED = re.compile(r"(CDELT|CROTA)\d|(PC|CD)\d_\d+|RESTFRE?Q|RESTWAV|VELREF")
_AXIS_CARD = re.compile(r"(?:C[A-Z]{4}|P[VS])(\d)(_\d+)?")


def _type(header: fits.Header, axis: int) -> str:
    return str(header.get(f"CTYPE{axis + 1}") or "").strip().upper().removesuffix("-SIP")


def _sky_axes(header: fits.Header) -> list[int]:
    """(longitude, latitude), counted from zero; or nothing."""
    axes = range(header["NAXIS"])
    found = [n for kind in (_LONGITUDE, _LATITUDE) for n in axes if kind.match(_type(header, n))]
    return found if len(found) == 2 else []


def has_sky_axes(header: fits.Header) -> bool:
    request, sky = Request(), _sky_axes(header)
    matrix = step_matrix(wcs_cards(header, request.notes), header["NAXIS"], sky, request)
    return bool(sky) and bool(matrix[sky].any(axis=1).all())


def repaired(header: fits.Header, request: Request, origin: str) -> fits.Header:
    """The WCS cards alone, in SI units and degrees, with every step in the PC matrix."""
    if (count := header["NAXIS"]) > MOST_AXES:
        raise XlenskinError(f"{origin} has {count} axes; give a cube or an image.")
    cards, sky = wcs_cards(header, request.notes), _sky_axes(header)
    matrix = step_matrix(cards, count, sky, request)
    cards |= {f"CTYPE{n + 1}": _type(header, n) for n in range(count)}
    changes: dict[str, Any] = {}
    if request.pixel_scale is not None:
        if has_sky_axes(header):
            raise XlenskinError(
                f"{origin} has sky coordinates of its own; leave pixel_scale out, or mend them in header=."
            )
        sky = _nominal_sky(header, cards, matrix, request.pixel_scale, origin)
    elif sky:
        _settle_sky(header, cards, matrix, sky, request)
    else:
        raise XlenskinError(
            f"{origin} has no sky coordinates: its axes are {[_type(header, n) for n in range(count)]}. Give "
            "pixel_scale= in arcseconds if north is up and east is left, or choose an extension with hdu=."
        )
    others = [n for n in range(count) if n not in sky and _type(header, n) != "STOKES"]
    cards |= {f"CUNIT{n + 1}": "" for n in others}
    spectral, axis = _spectral_axis(header, others, request)
    # wcslib would take a second axis for a spectral one by the first letters of its type.
    cards |= {f"CTYPE{n + 1}": "" for n in others if n != spectral and named_axis(header, n + 1)}
    if spectral is not None and request.channels is not None:
        matrix[spectral], matrix[:, spectral], matrix[spectral, spectral] = 0, 0, 1
        changes = {f"CTYPE{spectral + 1}": "VOPT", f"CUNIT{spectral + 1}": "m/s", f"CRVAL{spectral + 1}": 0.0}
    elif spectral is not None and axis is not None:
        number, length = spectral + 1, header[f"NAXIS{spectral + 1}"]
        first = 0.5 - cards.get(f"CRPIX{number}", 0)
        place = {"value": cards.get(f"CRVAL{number}", 0.0), "step": matrix[spectral, spectral]}
        axis = replace(axis, pixels=(first, first + length), **place)
        changes, factor = settled_axis(axis, number, cards, header, request)
        matrix[spectral] *= factor
        _check_reference(cards, number, length, axis, request)
    for n in np.flatnonzero(~matrix.any(axis=1)).tolist():
        if n in (*sky, spectral) and header[f"NAXIS{n + 1}"] > 1 and not _type(header, n).endswith("-TAB"):
            raise XlenskinError(f"Axis {n + 1} of {origin} has no step; put CDELT{n + 1} in header=.")
        matrix[n, n] = 1
    if not np.isfinite(matrix).all():
        raise XlenskinError(f"The steps in {origin} are too large to be numbers; correct them with header=.")
    return _as_header(
        header, {k: v for k, v in cards.items() if not _REPLACED.fullmatch(k)} | changes, matrix
    )


def _as_header(header: fits.Header, cards: dict[str, Any], matrix: Array) -> fits.Header:
    count = len(matrix)
    whole = {"NAXIS": count} | {f"NAXIS{n}": header[f"NAXIS{n}"] for n in range(1, count + 1)}
    for key, value in cards.items():
        of_axis = _AXIS_CARD.fullmatch(key)
        if value is not None and (not of_axis or 1 <= int(of_axis[1]) <= count):
            if isinstance(value, float) and not np.isfinite(value):
                raise XlenskinError(f"{key} is too large or too small to be meant; correct it with header=.")
            whole[key] = value
    return fits.Header(whole | {f"PC{i + 1}_{j + 1}": step for (i, j), step in np.ndenumerate(matrix)})


def _check_reference(cards: dict[str, Any], number: int, length: int, axis: Axis, request: Request) -> None:
    if f"CRPIX{number}" not in cards and length > 1 and axis.suffix != "-TAB":
        request.notes.doubt(
            f"The header has no CRPIX{number}, so CRVAL{number} is placed one channel before the first, "
            f"as FITS says. If it is the first channel's, give header={{'CRPIX{number}': 1}}."
        )


def _spectral_axis(
    header: fits.Header, others: list[int], request: Request
) -> tuple[int | None, Axis | None]:
    """The longest axis that says it is spectral; or one that says nothing, where the user's words tell."""
    others = sorted(others, key=lambda n: -header[f"NAXIS{n + 1}"])
    named = [(n, axis) for n in others if (axis := named_axis(header, n + 1))]
    longest = others[0] if others and header[f"NAXIS{others[0] + 1}"] > 1 else None
    if request.channels is not None:
        if longest is None or header[f"NAXIS{longest + 1}"] != request.channels.size:
            length = 1 if longest is None else header[f"NAXIS{longest + 1}"]
            raise XlenskinError(
                f"spectral_axis has {request.channels.size} values for {length} channels; give one for each."
            )
        return longest, None
    if longest is not None and not named_axis(header, longest + 1):
        unit = str(header.get(f"CUNIT{longest + 1}") or "")
        if request.convention:
            is_wavelength = request.convention in (CONVENTIONS["air"], CONVENTIONS["vacuum"])
            return longest, Axis("LAMBDA" if is_wavelength else "VELOCITY", "", unit)
        # IRAF's wavelengths, if the line then lies among them.
        if _type(header, longest) == "LINEAR" and not unit and request.line and request.redshift is not None:
            return longest, Axis("LAMBDA", "", "")
    return named[0] if named else (None, None)


def _settle_sky(
    header: fits.Header, cards: dict[str, Any], matrix: Array, sky: list[int], request: Request
) -> None:
    if "A_ORDER" in header:
        request.notes.doubt("The SIP distortion is ignored; if it matters, resample the image first.")
    stated = [cards.pop(key).upper() for key in ("RADESYS", "RADECSYS") if key in cards]
    if stated and stated[0] in _SYSTEMS:
        cards["RADESYS"] = _SYSTEMS[stated[0]]
    elif stated and cards[f"CTYPE{sky[0] + 1}"].startswith("RA"):
        request.notes.doubt(
            f"RADESYS is {stated[0]!r}, which is unknown, so EQUINOX tells the frame, or else it is ICRS. To "
            "choose, give header={'RADESYS': 'FK5'}."
        )
    for n in sky:
        kind, card = cards[f"CTYPE{n + 1}"], f"CUNIT{n + 1}"
        if "-" not in kind.rstrip("-"):
            cards[f"CTYPE{n + 1}"] = f"{kind.rstrip('-'):-<5}TAN"
            request.notes.doubt(
                "The header names no projection, so its steps are taken as angles on the sky, as in TAN."
            )
        step = np.abs(matrix[n]).max()
        unit = unit_like(cards.get(card, "deg"), "deg")
        if unit is None or (card not in cards and step > LARGEST_PIXEL and header[f"NAXIS{n + 1}"] > 1):
            fault = "has no unit" if unit is not None else f"is in {cards[card]!r}, which is no angle"
            raise XlenskinError(
                f"Axis {n + 1} ({kind}, in steps of {step:g}) {fault}; set {card} with header= to 'arcsec' "
                "or 'deg'."
            )
        matrix[n] *= unit.to("deg")
        cards |= {card: "deg", f"CRVAL{n + 1}": cards.get(f"CRVAL{n + 1}", 0) * unit.to("deg")}


def _nominal_sky(
    header: fits.Header, cards: dict[str, Any], matrix: Array, pixel_scale: tuple[float, float], origin: str
) -> list[int]:
    """North up and east left, about a place that means nothing."""
    free = [n for n in range(len(matrix)) if _type(header, n) != "STOKES"]
    # A detector's axes may be in millimetres, so one that only its unit calls spectral can lie on the sky.
    sky = [n for n in free if not named_axis(header, n + 1)][:2]
    sky = sky if len(sky) == 2 else [n for n in free if _type(header, n) in ("", "LINEAR", "PIXEL")][:2]
    if len(sky) < 2:
        raise XlenskinError(
            f"{origin} has no two axes that could lie on the sky; correct CTYPE with header=."
        )
    for key in [key for key in cards if re.match(rf"PV[{sky[0] + 1}{sky[1] + 1}]|L(ON|AT)POLE|PROJP", key)]:
        del cards[key]
    matrix[sky], matrix[:, sky] = 0, 0
    matrix[sky, sky] = -pixel_scale[0] / 3600, pixel_scale[1] / 3600
    for n, kind in zip(sky, ("RA---TAN", "DEC--TAN"), strict=True):
        nominal = {"CTYPE": kind, "CUNIT": "deg", "CRVAL": 0.0, "CRPIX": (header[f"NAXIS{n + 1}"] + 1) / 2}
        cards |= {f"{key}{n + 1}": value for key, value in nominal.items()}
    return sky

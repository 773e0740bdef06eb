"""What a header's spectral axis is and in what unit: inferred where that is certain, else announced."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...core.line_list import ANGSTROM_GIGAHERTZ
from ...core.unit_text import unit_like
from ..notes import Notes
from ..spectral_axis import RADIO_WAVELENGTH, STRETCH, air_to_vacuum, vacuum_wavelengths
from .request import CONVENTIONS, Request

# LAMBDA and VELOCITY stand for any axis that does not say its medium or its convention.
SI_UNITS = {
    **dict.fromkeys(["WAVE", "AWAV", "LAMBDA"], "m"),
    **dict.fromkeys(["VRAD", "VOPT", "VELO", "FELO", "VELOCITY"], "m/s"),
    **{"FREQ": "Hz", "ENER": "J", "WAVN": "m-1", "ZOPT": "", "BETA": ""},
}
_SPELLINGS = {
    r"(AIR|A)[ _-]?WAVE?(LEN\w*)?|WAVE?\w*[ _-]AIR": "AWAV",
    r"VAC\w*[ _-]WAVE?\w*|WAVE?\w*[ _-]VAC\w*": "WAVE",
    r"WAVEL\w*|LAMBDA|WAV|WL": "LAMBDA",
    r"FREQU\w*": "FREQ",
    r"VELOC\w*|VEL|V_?(LSRK?|HEL\w*|BARY?)|VELO(?=-(LSR|HEL|OBS|BAR))": "VELOCITY",
}
_AIPS_FRAMES = {"LSR": "LSRK", "HEL": "BARYCENT", "BAR": "BARYCENT", "OBS": "TOPOCENT"}
_VELREF_FRAMES = dict(
    enumerate(["LSRK", "BARYCENT", "TOPOCENT", "LSRD", "GEOCENTR", "SOURCE", "GALACTOC"], 1)
)
# Miriad's velsw and GILDAS's FITS writer give radio velocities in m/s, and Miriad calls optical ones FELO.
_RADIO_WRITERS = re.compile("miriad|gildas", re.IGNORECASE)
_CALIBRATED_IN_AIR = re.compile("MUSE|GMOS", re.IGNORECASE)
NARROWEST_BAND = 20e3  # m/s: a galaxy's line is wider


@dataclass(frozen=True)
class Axis:
    kind: str  # a key of SI_UNITS
    suffix: str  # an algorithm such as "-LOG", or one of AIPS's frames
    unit: str
    value: float = 0.0  # at the reference pixel
    step: float = 0.0
    pixels: tuple[float, float] = (0.0, 0.0)  # the band's ends, from the reference pixel

    @property
    def ends(self) -> Array:
        reach = self.step * np.array(self.pixels)
        is_log = self.suffix == "-LOG" and self.value
        return self.value * np.exp(reach / self.value) if is_log else self.value + reach


def named_axis(header: fits.Header, number: int) -> Axis | None:
    """The kind and the unit of an axis, wherever files put them; None if it is not spectral."""
    name, *bracketed = re.split(r"\s*[(\[]", str(header.get(f"CTYPE{number}") or "").strip(), maxsplit=1)
    stated, name = str(header.get(f"CUNIT{number}") or "").strip(), name.upper()
    remarks = [header.comments[k] for k in (f"CRVAL{number}", f"CDELT{number}") if k in header]
    places = [text.rstrip(")]") for text in bracketed]
    places += re.findall(r"units=(\S+)", str(header.get(f"WAT{number}_001")))  # IRAF's
    places += [found[1] for text in remarks if (found := re.match(r"\[(.+?)\]", text))]
    unit = stated or next((text for text in places if unit_like(text, "m", "Hz", "m/s")), "")
    for spelt, kind in _SPELLINGS.items():
        if found := re.fullmatch(f"(?:{spelt})(?P<suffix>-...)?", name):
            return Axis(kind, found["suffix"] or "", unit)
    if name[:4] in SI_UNITS and name[4:5] in ("", "-"):
        return Axis(name[:4], name[4:], unit)
    if name in ("", "LINEAR", "PIXEL"):  # as MPDAF and IRAF write it
        for kind in ("LAMBDA", "FREQ", "VELOCITY"):
            if unit_like(unit, SI_UNITS[kind]):
                return Axis(kind, "", unit)
    return None


def settled_axis(
    axis: Axis, number: int, cards: dict[str, Any], header: fits.Header, request: Request
) -> tuple[dict[str, Any], float]:
    """The axis's cards as the FITS standard has them, and the factor on its step."""
    notes, step, named = request.notes, axis.step, axis.kind + axis.suffix
    if SI_UNITS[axis.kind] == "m" and header.get("DC-FLAG") == 1 and axis.suffix != "-LOG":
        if not -12 < axis.value < 8:
            raise XlenskinError(
                f"DC-FLAG says that axis {number} holds logarithms, but it starts at {axis.value:g}. Give "
                f"header={{'DC-FLAG': 0}}, or set CTYPE{number} to WAVE-LOG or AWAV-LOG there."
            )
        axis = replace(axis, suffix="-LOG", value=10**axis.value, step=step * math.log(10) * 10**axis.value)
    rest = _rest_wavelength(cards, axis, notes)
    if (si := SI_UNITS[axis.kind]) and not axis.unit and axis.suffix != "-TAB":
        axis = replace(axis, unit=_missing_unit(axis, number, rest, header, request))
    unit = unit_like(axis.unit or si, si) if si else units.dimensionless_unscaled
    if unit is None:
        raise XlenskinError(
            f"The WCS of axis {number} is not valid: {axis.unit!r} is no unit of {named}. Give the right "
            f"one, as in header={{'CUNIT{number}': {si!r}}}."
        )
    scale = float(f"{unit.to(si):.12g}")
    axis = replace(axis, value=axis.value * scale, step=axis.step * scale)
    velref = int(cards.get("VELREF", 0))
    kind = _stated_kind(axis, request.convention) or _inferred_kind(axis, velref, rest, header, request)
    algorithm = "" if axis.suffix[1:] in _AIPS_FRAMES else axis.suffix
    frame = cards.get("SPECSYS") or _VELREF_FRAMES.get(velref % 256) or _AIPS_FRAMES.get(axis.suffix[1:])
    settled = {
        f"CTYPE{number}": "VOPT-F2W" if kind == "FELO" else kind + algorithm,
        "SPECSYS": frame and frame.upper(),
        "RESTFRQ": rest and 1e9 * ANGSTROM_GIGAHERTZ / rest,
    }
    if not rest and (kind == "FELO" or "2" in algorithm) and kind in (*STRETCH, "FELO") and request.line:
        settled["RESTFRQ"] = 1e9 * ANGSTROM_GIGAHERTZ / request.line[1]  # wcslib needs one to bend the axis
    notes.record("Axis", f"{header.get(f'CTYPE{number}') or named}" + f" in {axis.unit}" * bool(axis.unit))
    if algorithm == "-TAB":  # the table has the unit, and CRVAL is an index
        return settled | {f"CUNIT{number}": _table_unit(unit, si) if axis.unit else None}, 1.0
    return settled | {f"CUNIT{number}": si, f"CRVAL{number}": axis.value}, axis.step / step if step else 1.0


def _table_unit(unit: units.UnitBase, si: str) -> str:
    usual = ("Angstrom", "nm", "um", "mm", "kHz", "MHz", "GHz", "km/s", si)
    return next((name for name in usual if unit == units.Unit(name)), unit.to_string())


def _rest_wavelength(cards: dict[str, Any], axis: Axis, notes: Notes) -> float | None:
    """In Å."""
    found = {k: 1e9 * ANGSTROM_GIGAHERTZ / cards[k] for k in ("RESTFRQ", "RESTFREQ") if cards.get(k, 0) > 0}
    found |= {"RESTWAV": 1e10 * cards["RESTWAV"]} if cards.get("RESTWAV", 0) > 0 else {}
    if not found:
        return None
    name, rest = next(iter(found.items()))
    if SI_UNITS[axis.kind] in ("m/s", "") and not np.allclose(list(found.values()), rest, rtol=3e-6, atol=0):
        notes.doubt(f"{' and '.join(found)} disagree. {name} is used; one given in header= replaces all.")
    return rest


def _holds_line(axis: Axis, unit: str, rest: float | None, request: Request) -> bool:
    if request.line is None or request.redshift is None:
        return False
    kind = {"LAMBDA": "WAVE", "VELOCITY": "VELO", "FELO": "VOPT"}.get(axis.kind, axis.kind)
    with np.errstate(all="ignore"):
        band = vacuum_wavelengths(kind, axis.ends * units.Unit(unit), rest or request.line[1])
    places = [request.line[1] * (1 + request.redshift)]
    places += [request.line[1]] if kind in STRETCH and not rest else []  # velocities from the galaxy
    slack = 0.1 * np.ptp(band)
    return any(band.min() - slack <= place <= band.max() + slack for place in places)


def _missing_unit(axis: Axis, number: int, rest: float | None, header: fits.Header, request: Request) -> str:
    """FITS says SI. Where that may not be what was meant, the line tells: few units put it in the band."""
    si, step, card = SI_UNITS[axis.kind], abs(axis.step), f"CUNIT{number}"
    if si == "m" and axis.value > 0.01:
        choices = ["Angstrom", "nm", "um", "mm", "m"]
    elif si == "Hz" and 0 < axis.value < 1e6:
        choices = ["GHz", "MHz", "kHz", "THz"]
    elif si == "m/s" and 0 < step < 1000:
        choices = ["km/s", "m/s"] if np.ptp(axis.ends) < NARROWEST_BAND else ["m/s", "km/s"]
    else:
        return si
    holding = [unit for unit in choices if _holds_line(axis, unit, rest, request)]
    if len(holding) == 1:
        request.notes.record("Axis", f"no {card}, and only {holding[0]} puts the line in the band")
        return holding[0]
    if np.ptp(axis.pixels) <= 1:  # an image
        return si
    if not holding and (si != "m/s" or step < 100):
        raise XlenskinError(
            f"Axis {number} ({axis.value:g} in steps of {step:g}) has no unit; set {card} with header= to "
            f"one of {', '.join(map(repr, choices))}. Or give the right line= and redshift=, which settle it."
        )
    unit, other = holding[:2] if holding else ("m/s", "km/s")
    if holding or not _RADIO_WRITERS.search(str(header.get("ORIGIN"))):
        request.notes.doubt(
            f"The header has no {card}, and its channels are taken to be {step:g} {unit} wide. If they are "
            f"not, give header={{{card!r}: {other!r}}}."
        )
    return unit


def _stated_kind(axis: Axis, convention: str | None) -> str | None:
    if convention and SI_UNITS[convention] != SI_UNITS[axis.kind]:
        word = next(word for word, kind in CONVENTIONS.items() if kind == convention)
        raise XlenskinError(
            f"spectral_axis is {word!r}, but the axis is {axis.kind}; leave it out, or correct the axis's "
            "CTYPE and CUNIT with header=."
        )
    return "FELO" if (axis.kind, convention) == ("FELO", "VOPT") else convention


def _inferred_kind(axis: Axis, velref: int, rest: float | None, header: fits.Header, request: Request) -> str:
    if axis.kind == "LAMBDA":
        in_air = bool(_CALIBRATED_IN_AIR.search(str(header.get("INSTRUME"))))
        taken, other = ("air", "vacuum") if in_air else ("vacuum", "air")
        if (middle := 1e10 * axis.ends.mean()) < 5e4 or axis.suffix == "-TAB":  # no one uses air beyond
            shift = SPEED_OF_LIGHT * (air_to_vacuum(np.array(at := max(middle, 3e3))) / at - 1)
            request.notes.doubt(
                f"The header does not say whether its wavelengths are in air or in vacuum. They are taken to "
                f"be in {taken}; if not, velocities are {shift:.0f} km/s off: give spectral_axis={other!r}."
            )
        return CONVENTIONS[taken]
    if axis.kind != "VELOCITY" and not (axis.kind == "VELO" and velref and not axis.suffix):
        return axis.kind
    # AIPS adds 256 to VELREF for the radio convention (Greisen et al. 2006, section 10.2); CLASS has VELDEF.
    by_veldef = {"RADI": "VRAD", "OPTI": "VOPT", "RELA": "VELO"}.get(str(header.get("VELDEF")).upper()[:4])
    if velref or by_veldef:
        return by_veldef or ("VRAD" if velref > 256 else "VOPT")
    if _RADIO_WRITERS.search(str(header.get("ORIGIN"))):
        return "VRAD"
    wavelength = rest or (request.line[1] if request.line else math.inf)
    taken, other = ("radio", "optical") if wavelength > RADIO_WAVELENGTH else ("optical", "radio")
    if (shift := float(np.square(axis.ends.mean() / 1e3)) / SPEED_OF_LIGHT) > 1:
        request.notes.doubt(
            f"The header has no VELREF to say whether its velocities are radio or optical. They are taken to "
            f"be {taken}; if not, they are {shift:.0f} km/s off, so give spectral_axis={other!r}."
        )
    return CONVENTIONS[taken]

"""Rest wavelengths of the emission lines that trace a disc's rotation."""

import difflib
import math
import re
from typing import Any

from astropy import units

from .common import SPEED_OF_LIGHT
from .errors import XlenskinError
from .unit_text import quantity_from_text

ANGSTROM_GIGAHERTZ = SPEED_OF_LIGHT * 1e4  # the speed of light

# In vacuum, although a name's number is the customary wavelength in air.
_ANGSTROM = {
    "Lyalpha": 1215.67,
    "HeII1640": 1640.42,
    "CIII1909": 1908.73,
    "OII": 3728.48,  # midway between the doublet's lines
    "OII3726": 3727.09,
    "OII3729": 3729.88,
    "NeIII3869": 3869.86,
    "Hdelta": 4102.89,
    "Hgamma": 4341.69,
    "Hbeta": 4862.68,
    "OIII4959": 4960.30,
    "OIII5007": 5008.24,
    "OI6300": 6302.05,
    "NII6548": 6549.86,
    "Halpha": 6564.61,
    "NII6583": 6585.27,
    "SII6716": 6718.29,
    "SII6731": 6732.67,
    "Pabeta": 12821.6,
    "Paalpha": 18756.1,
    "Brgamma": 21661.2,
}
_GIGAHERTZ = {
    "OIII52": 5785.8796,
    "OI63": 4744.77749,
    "OIII88": 3393.00624,
    "NII122": 2459.3801,
    "OI145": 2060.06886,
    "CII158": 1900.5369,
    "NII205": 1461.1314,
    "CI2-1": 809.34197,
    "CI1-0": 492.160651,
    "CO1-0": 115.2712018,
    "CO2-1": 230.538,
    "CO3-2": 345.7959899,
    "CO4-3": 461.0407682,
    "CO5-4": 576.2679305,
    "CO6-5": 691.4730763,
    "CO7-6": 806.651806,
    "CO8-7": 921.7997,
    "CO9-8": 1036.912393,
    "CO10-9": 1151.985452,
    "CO11-10": 1267.014486,
    "CO12-11": 1381.995105,
    "CO13-12": 1496.922909,
    "13CO1-0": 110.2013543,
    "13CO2-1": 220.3986842,
    "HCO+1-0": 89.188525,
    "HCN1-0": 88.631602,
    "HI": 1.420405752,
}
LINES = _ANGSTROM | {name: ANGSTROM_GIGAHERTZ / frequency for name, frequency in _GIGAHERTZ.items()}
CLOSEST_PAIR = 300.0  # km/s: nearer lines are within the usual error of a redshift

_GREEK = str.maketrans({"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "µ": "u", "μ": "u", "å": "a"})
_REWRITES = [
    (r"[\s_\[\](){}^$\\λ→>–—−-]|j=", ""),
    (r"^12co", "co"),
    (r"^c\+", "cii"),
    (r"^lyman", "ly"),
    (r"^(paschen|p(?=alpha|beta))", "pa"),
    (r"^brackett", "br"),
    (r"(?<=\d)(um|microns?|a|aa|angstroms?)$", ""),
    *((rf"^(h|ly|pa|br){name[0]}(?![a-z])", rf"\1{name}") for name in ("alpha", "beta", "gamma", "delta")),
]
# A name's number is a wavelength in air or in vacuum, rounded or cut: how far it may be from ours.
_NEAR = {"Å": 3.0, "µm": 1.0}


def _spelling(name: str) -> str:
    """The same for "[CII] 158 µm" and "cii158", "CO(J=1-0)" and "CO1-0", or "Ha" and "H-alpha"."""
    spelt = name[:80].lower().translate(_GREEK)
    for pattern, replacement in _REWRITES:
        spelt = re.sub(pattern, replacement, spelt)
    return spelt


_NAMES = {_spelling(name): name for name in LINES}
_NAMES |= {"oii3727": "OII", "oii3728": "OII", "21cm": "HI", "hi21cm": "HI"}


def _species(spelt: str) -> str:
    return spelt.rstrip("0123456789.")


def _named(text: str) -> str:
    if (spelt := _spelling(text)) in _NAMES:
        return _NAMES[spelt]
    kin = [name for name in LINES if _species(_spelling(name)) == _species(spelt)]
    number = spelt.removeprefix(_species(spelt))
    if not number and len(kin) == 1:
        return kin[0]
    if re.fullmatch(r"\d+\.?\d*", number) and not spelt.startswith(("co", "13co", "hc")):
        for name in kin:
            ours, unit = (LINES[name], "Å") if name in _ANGSTROM else (LINES[name] / 1e4, "µm")
            if abs(float(number) - ours) < _NEAR[unit] and name != "OII":
                return name
    if kin:
        raise XlenskinError(
            f"The line {text!r} is none of {', '.join(kin)}; name one of those, or give its rest wavelength "
            "in vacuum or its frequency, as in '6564.61 Angstrom'."
        )
    # Another ion is never a slip of the pen, however alike it looks.
    is_ion = re.fullmatch(r"[a-z]{1,2}?[ivx]+", _species(spelt))
    nearest = [] if is_ion else difflib.get_close_matches(spelt, _NAMES, n=1, cutoff=0.8)
    hint = f" Did you mean {_NAMES[nearest[0]]!r}?" if nearest else ""
    raise XlenskinError(
        f"Unknown line {text!r}.{hint} Choose from: {', '.join(LINES)}. Or give a Quantity: 6564.61 * u.AA."
    )


def other_line_doubts(line: tuple[str, float] | None, systemic: float) -> list[str]:
    """For a fit that ended so many km/s from the named line, which has that rest wavelength in Å."""
    if line is None:
        return []
    apart = {name: SPEED_OF_LIGHT * (wavelength / line[1] - 1) for name, wavelength in LINES.items()}
    other = min(apart, key=lambda name: abs(apart[name] - systemic))
    if abs(apart[other]) < CLOSEST_PAIR or abs(apart[other] - systemic) > abs(apart[other]) / 3:
        return []
    return [
        f"The systemic velocity, {systemic:.0f} km/s, is that of another line: {other} lies at "
        f"{apart[other]:.0f} km/s from {line[0]}. Fit both with a Blend, or cut that one away with "
        ".lenskin.cutout(velocity=...). If this is the right line, correct the redshift."
    ]


def resolve_line(line: Any) -> tuple[str, float]:
    """A line's name and vacuum rest wavelength in Å, from its name or a wavelength, frequency or energy."""
    if isinstance(line, str):
        if _spelling(line) in _NAMES or (quantity := quantity_from_text(line)) is None:
            return (name := _named(line)), LINES[name]
        line = quantity
    if not isinstance(line, units.Quantity) or not line.isscalar:
        raise XlenskinError(
            f"line is {line!r}; give a name such as 'Halpha', or one Quantity: 6564.61 * u.AA."
        )
    if not line.unit.is_equivalent(units.AA, units.spectral()) or not 0 < line.value < math.inf:
        raise XlenskinError(f"line is {line}; give a rest wavelength (in vacuum) or frequency above zero.")
    return str(line), float(line.to_value(units.AA, units.spectral()))

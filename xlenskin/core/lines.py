"""An emission line from its name, however that is spelt."""

import difflib
import math
import re
from typing import Any

from astropy import units

from .common import SPEED_OF_LIGHT
from .errors import XlenskinError
from .line_list import ATOMS, MOLECULES
from .unit_text import quantity_from_text

LINES = ATOMS | MOLECULES
CLOSEST_PAIR = 300.0  # km/s: nearer lines are within the usual error of a redshift

_GREEK = str.maketrans({"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "µ": "u", "μ": "u", "å": "a"})
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_REWRITES = [
    (r"[\s_\[\](){}^$\\λ→>–—−-]|j=", ""),
    (r"^12co", "co"),
    (r"^(p|o|para|ortho)h2o", "h2o"),
    (r"(?<=\d),(?=\d)|v=", ""),
    (r"^c\+", "cii"),
    (r"^lyman", "ly"),
    (r"^(paschen|p(?=alpha|beta|gamma|delta))", "pa"),
    (r"^brackett", "br"),
    (r"(?<=\d)(um|microns?|a|aa|angstroms?)$", ""),
    *((rf"^(h|ly|pa|br){name[0]}(?![a-z])", rf"\1{name}") for name in ("alpha", "beta", "gamma", "delta")),
]
AIR_INDEX = 1.00028  # to 0.1 Å in the optical; papers give wavelengths under 2000 Å in vacuum
CLEARLY_NEARER = 3  # times, for a number to name one line of a pair


def _spelling(name: str) -> str:
    """The same for "[CII] 158 µm" and "cii158", "CO(J=1-0)" and "CO1-0", or "Ha" and "H-alpha"."""
    spelt = name[:80].lower().translate(_GREEK | _SUBSCRIPTS)
    for pattern, replacement in _REWRITES:
        spelt = re.sub(pattern, replacement, spelt)
    return spelt


_NAMES = {_spelling(name): name for name in LINES}
_NAMES |= {"oii3727": "OII", "oii3728": "OII", "21cm": "HI", "hi21cm": "HI"}


def _species(spelt: str) -> str:
    return spelt.rstrip("0123456789.")


def _nearest(number: str, kin: list[str]) -> str | None:
    """The line that a name's number means: Å in air or in vacuum, or else µm; rounded or cut."""
    if in_microns := (given := float(number)) < 1000:
        given, reach = 1e4 * given, max(1e4 / 10 ** len(number.partition(".")[2]), 10 * given)
    else:
        reach = 3.0

    def distance(name: str) -> float:
        in_air = ATOMS[name] / (1 if in_microns or given < 2000 else AIR_INDEX)
        return min(abs(given - ATOMS[name]), abs(given - in_air))

    first, *others = sorted(kin, key=distance)
    is_clear = all(distance(other) > CLEARLY_NEARER * distance(first) for other in others)
    return first if is_clear and distance(first) < reach else None


def _named(text: str) -> str:
    if (spelt := _spelling(text)) in _NAMES:
        return _NAMES[spelt]
    kin = [name for name in LINES if _species(_spelling(name)) == _species(spelt)]
    number = spelt.removeprefix(_species(spelt))
    if not number and len(kin) == 1:
        return kin[0]
    if kin and kin[0] in ATOMS and re.fullmatch(r"\d+\.?\d*", number) and (name := _nearest(number, kin)):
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

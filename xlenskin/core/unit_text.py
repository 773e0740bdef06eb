"""Units as pipelines and people spell them: the one grammar behind BUNIT, CUNIT and "0.6arcsec"."""

import math
import re

from astropy import units

from .errors import XlenskinError

LONGEST = 200  # characters: a FITS card holds 68
HIGHEST_POWER = 12

_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_SPELT_PREFIXES = {"nano": "n", "micro": "u", "mu": "u", "milli": "m", "kilo": "k", "mega": "M", "giga": "G"}
_FLAM = "erg / (s cm2 Angstrom)"
# Matched in any case. "A" is no ampere here, "S" no siemens and "B" no byte.
_WORDS = {
    "aa?|ang(stroe?ms?)?": "Angstrom",
    "microns?|um|mum": "um",
    "nm": "nm",
    "cm": "cm",
    "km": "km",
    "m|met(er|re)s?": "m",
    "s|secs?|seconds?": "s",
    "kms": "km / s",
    "hz|hertz": "Hz",
    "khz": "kHz",
    "mhz": "MHz",
    "ghz": "GHz",
    "thz": "THz",
    "jy|jansk(y|ys|ies)": "Jy",
    "ujy": "uJy",
    "njy": "nJy",
    "k|kelvins?": "K",
    "mk": "mK",
    "ergs?": "erg",
    "w|watts?": "W",
    "beams?|bm|b": "beam",
    "pix(els?)?|px|spax(els?)?": "pix",
    "sr|ster(ad(ians?)?)?": "sr",
    "deg(rees?)?": "deg",
    "arcmin(s|utes?)?": "arcmin",
    "arcsec(s|onds?)?|asec": "arcsec",
    "mas": "mas",
    "counts?|cts?": "ct",
    "electrons?|e": "electron",
    "adus?|dn": "adu",
    "photons?|phot|ph": "ph",
    "nanomagg(y|ies)|nmgy": "3.631e-6 Jy",
    "flam": _FLAM,
    "fnu": "erg / (s cm2 Hz)",
}
_SIGNS = str.maketrans(
    dict(zip("µμ−–×·⋅[]{}⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "uu--***()()0123456789-", strict=True))
    | dict.fromkeys("\u00c5\u212b", " Angstrom")
    | {"″": " arcsec", '"': " arcsec", "′": " arcmin", "'": " arcmin", "°": " deg", "\\": "", "$": ""}
)
_REWRITES = [
    (
        r"\(\s*T_?(mb|a\*?|b|r\*?)\s*\)|(?<=K)[ _]+T_?(mb|a\*?|b)\b",
        "",
    ),  # GILDAS names the temperature's scale
    (r"\bFLAM(\d\d)\b", r"(1e-\1 FLAM)"),  # KCWI's IDL pipeline
    (r"\be-(?=\s*(/|$))", "electron"),
    (r"\bsq(uare|\.)?[ _]*(arcsec|arcmin|deg)[a-z]*", r"\2^2"),
    (r"(?<![a-z])per(?![a-z])", "/"),
    (r"(?<![a-z])x\s*(?=10)", " "),
    (r"(?<![\d.])10(?=-\d)", "10^"),
    (r"\*\*", "^"),
]
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_FACTOR = re.compile(rf"(?P<number>{NUMBER})|(?P<word>[^\W\d]+)|\(")
_POWER = r"\s*\^\s*(?:\(\s*([-+]?\d+)\s*\)|([-+]?\d+))"
_BARE_POWER = r"|([-+]?\d+)|\(([-+]?\d+)\)"


def _word(word: str, text: str) -> units.UnitBase:
    if word.lower() == "mjy":  # in one case throughout, only the rest tells milli from mega
        is_mega = re.search("sr|ster", text, re.IGNORECASE) if word in ("MJY", "mjy") else word[0] == "M"
        return units.MJy if is_mega else units.mJy
    for spelt, name in _WORDS.items():
        if re.fullmatch(spelt, word, re.IGNORECASE):
            return units.Unit(name)
    for spelt, prefix in _SPELT_PREFIXES.items():
        if word.lower().startswith(spelt) and len(word) > len(spelt):
            return units.Unit(_PREFIXES[prefix] * _word(word[len(spelt) :], text))
    return units.Unit(word)


def _product(text: str, at: int, greedy: bool) -> tuple[units.UnitBase, int]:
    """The factors from `at` to a closing bracket or the end, and where they stop."""
    product, sign, is_awaited = units.dimensionless_unscaled, 1, False
    while at < len(text) and text[at] != ")":
        if text[at] == "/" and not is_awaited:
            at, sign, is_awaited = at + 1, -1, True
        elif text[at] in " *" or (text[at] == "." and not text[at + 1 : at + 2].isdigit()):
            at += 1
        elif found := _FACTOR.match(text, at):
            if found["number"]:
                factor, at = units.Unit(float(found[0].lower().replace("d", "e"))), found.end()
            elif found["word"]:
                factor, at = _word(found[0], text), found.end()
            else:
                factor, at = _product(text, at + 1, greedy)
                if text[at : (at := at + 1)] != ")":
                    raise XlenskinError(text)
            power = 1
            if raised := re.compile(_POWER + ("" if found["number"] else _BARE_POWER)).match(text, at):
                power, at = int(next(filter(None, raised.groups()))), raised.end()
            if factor.bases and abs(power) > HIGHEST_POWER:
                raise XlenskinError(text)
            product, is_awaited = product * factor ** (sign * power), False
            sign = sign if greedy else 1
        else:
            raise XlenskinError(text)
    if is_awaited:
        raise XlenskinError(text)
    return product, at


def readings(text: str) -> list[units.UnitBase]:
    """What the text may mean; nothing, if it is not understood.

    A slash divides by the next factor alone, as in CASA's "Jy/beam.km/s"; or else by all that follows, as
    in "erg/s cm2 A".
    """
    if len(text) > LONGEST or not (text := " ".join(text.translate(_SIGNS).split())):
        return []
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    found = []
    for greedy in (False, True):
        try:
            unit, end = _product(text, 0, greedy)
            scales = (unit.scale, unit.decompose().scale) if isinstance(unit, units.UnitBase) else (0,)
        except (ValueError, TypeError, ArithmeticError):
            return []
        if end < len(text) or not all(
            1e-100 < scale < 1e100 for scale in scales
        ):  # a square must be a number
            return []
        found.append(unit)
    return found


def unit_like(text: str, *kinds: str) -> units.UnitBase | None:
    """The reading that converts to one of these units."""
    return next((unit for unit in readings(text) if unit.is_equivalent(kinds)), None)


def quantity_from_text(text: str) -> units.Quantity | None:
    """From a number followed by a unit, such as "0.6arcsec" or "-300 km/s"; None for any other text."""
    found = re.fullmatch(rf"\s*([-+]?{NUMBER})\s*([^\d\s.,].*)", text[: LONGEST + 1].replace("−", "-"))
    if not found or len(text) > LONGEST or not (unit := readings(found[2])) or not unit[0].bases:
        return None
    number = float(found[1].lower().replace("d", "e"))
    return number * unit[0] if math.isfinite(number) else None

"""Units as pipelines and people spell them, in BUNIT, CUNIT and "0.6arcsec": aliases for astropy's parser."""

import math
import re
import warnings

from astropy import units

LONGEST = 200  # characters: a FITS card holds 68
HIGHEST_POWER = 12  # with the bounds on a scale, this keeps a unit's square a number

_SPELT_PREFIXES = {"nano": "n", "micro": "u", "mu": "u", "milli": "m", "kilo": "k", "mega": "M", "giga": "G"}
# Matched in any case. "A" is no ampere here, "S" no siemens and "B" no byte.
_WORDS = {
    "aa?|ang(stroe?ms?)?": "Angstrom",
    "microns?|um|mum": "um",
    "nm": "nm",
    "cm": "cm",
    "km": "km",
    "m|met(er|re)s?": "m",
    "s|secs?|seconds?": "s",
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
}
_SIGNS = str.maketrans(
    dict(zip("µμ−–×·⋅[]{}⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "uu--***()()0123456789-", strict=True))
    | dict.fromkeys("\u00c5\u212b", " Angstrom")
    | {"″": " arcsec", '"': " arcsec", "′": " arcmin", "'": " arcmin", "°": " deg", "\\": "", "$": ""}
)
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_SCALE = rf"(?:10\^[-+]?\d+|{NUMBER})"
# In order, and in any case.
_ALIASES = {
    r"\(\s*T_?(mb|a\*?|b|r\*?)\s*\)|(?<=K)[ _]+T_?(mb|a\*?|b)\b": "",  # GILDAS names the temperature's scale
    r"\bFLAM(\d\d)\b": r"(1e-\1 FLAM)",  # KCWI's IDL pipeline
    r"\bFLAM\b": "(erg s-1 cm-2 Angstrom-1)",
    r"\bFNU\b": "(erg s-1 cm-2 Hz-1)",
    r"\b(nanomagg(y|ies)|nmgy)\b": "(3.631e-6 Jy)",
    r"\bkms(-1)?\b": "km s-1",
    r"\be-(?=\s*(/|$))": "electron",
    r"\bsq(uare|\.)?[ _]*(arcsec|arcmin|deg)[a-z]*": r"\2^2",
    r"(?<![a-z])per(?![a-z])": "/",
    r"(?<![a-z])x\s*(?=10)": " ",
    r"(?<![\d.])10(?=-\d)": "10^",
    r"\s*(\*\*|\^)\s*": "^",
    r"(?<=\d)d(?=[-+]?\d)": "e",
    r"(?<!\d)\.(?!\d)|(?<=\d)\.(?=[a-z])(?!e[-+\d])|\*": " ",
    r"\^\(\s*([-+]?\d+)\s*\)": r"^\1 ",
    r"\((\w+)\)(?=\^)": r"\1",
    r"^\s*/": "1/",
}


def _word(word: str, text: str) -> str:
    if word.lower() == "mjy":  # in one case throughout, only the rest tells milli from mega
        is_mega = re.search("sr|ster", text, re.IGNORECASE) if word in ("MJY", "mjy") else word[0] == "M"
        return "MJy" if is_mega else "mJy"
    for spelt, name in _WORDS.items():
        if re.fullmatch(spelt, word, re.IGNORECASE):
            return name
    for spelt, prefix in _SPELT_PREFIXES.items():
        if word.lower().startswith(spelt) and len(word) > len(spelt):
            return prefix + _word(word[len(spelt) :], text)
    return word


def _parsed(text: str) -> units.UnitBase:
    """Astropy's generic format has no power of a bracket, which a variance's unit often is, and no factor
    but in front. So those are taken off first."""
    text = text.strip()
    if (whole := re.fullmatch(r"(1\s*/\s*)?\((.*)\)(?:\^?([-+]?\d+))?", text)) and not re.match(
        r"[^(]*\)", whole[2]
    ):
        return _parsed(whole[2]) ** (int(whole[3] or 1) * (-1 if whole[1] else 1))
    if parts := re.fullmatch(rf"(\({_SCALE}[^()]*\)|{_SCALE}(?= ))\s*([^/^\s].*)", text) or re.fullmatch(
        rf"(.*[^\s/]) +\(?({_SCALE}) ?\)?", text
    ):
        return _parsed(parts[1]) * _parsed(parts[2])
    with warnings.catch_warnings(action="ignore", category=units.UnitsWarning):  # of several slashes
        return units.Unit(re.sub(rf"^\(({_SCALE}[^()]*)\)", r"\1", text), format="generic")


def _product(first: str, second: str) -> units.UnitBase | None:
    try:
        unit = _parsed(first) * _parsed(second)
        is_sane = all(1e-100 < scale < 1e100 for scale in (unit.scale, unit.decompose().scale))
        return unit if is_sane and all(abs(power) <= HIGHEST_POWER for power in unit.powers) else None
    except (ValueError, TypeError, ArithmeticError, AttributeError):  # the last from a magnitude
        return None


def readings(text: str) -> list[units.UnitBase]:
    """What the text may mean; nothing, if it is not understood.

    A slash divides by all that follows, as in "erg/s cm2 A". But a last speed or frequency may stand apart,
    as in CASA's "Jy/beam.km/s", and that reading comes first.
    """
    if len(text) > LONGEST or not (text := " ".join(text.translate(_SIGNS).split())):
        return []
    for pattern, replacement in _ALIASES.items():
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    spelt = re.sub(r"(?![eE][-+]?\d)[^\W\d]+", lambda word: _word(word[0], text), text).strip()
    apart = re.fullmatch(r"(.*[^\s/]) +(\(?k?m\s*(?:/\s*s|s\^?-1)\s*\)?|[kMG]?Hz)", spelt)
    found = (_product(*parts) for parts in ([apart.groups()] if apart else []) + [(spelt, "")])
    return [unit for unit in found if unit is not None]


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

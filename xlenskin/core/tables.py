"""Estimates and units as journals set them, each number to the digits that its error supports.

With `tex=True` the text is ASCII that both LaTeX and matplotlib's mathtext accept.
"""

import math
import re
import sys
import unicodedata
from functools import lru_cache

from astropy import units

from .units import parsed_unit

SKEWED = 1.2  # the ratio of an interval's two sides beyond which both are shown
ROUNDING = 1e-11  # a relative error below this is the arithmetic's, and the number is exact
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
PLAIN_SIGNS = str.maketrans({"−": "-", "±": "+/-", "×": "x", "☉": "sun", "″": " arcsec", "Å": "A", "é": "e"})
LATEX_MARKS = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",  # after a row's end, it would open an option
}
# Any other unit, such as erg or Jy, comes before these: erg s⁻¹ cm⁻² Å⁻¹, and Jy beam⁻¹ km s⁻¹.
UNIT_ORDER = (
    "K",
    "beam",
    "km",
    "s",
    "cm",
    "m",
    "Angstrom",
    "nm",
    "um",
    "Hz",
    "kpc",
    "pc",
    "arcsec",
    "sr",
    "pix",
)
UNIT_SYMBOLS = {
    "Angstrom": ("Å", r"\mathring{A}"),
    "solMass": ("M☉", r"M_{\odot}"),
    "solLum": ("L☉", r"L_{\odot}"),
    "um": ("μm", r"\mu m"),
    "uJy": ("μJy", r"\mu Jy"),
    "ct": ("counts", "counts"),
}


def printable(text: object) -> str:
    """Text from a file, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def for_console(text: str) -> str:
    """Spelt out in ASCII, unless the output's encoding has every letter: 10^-19 erg cm^-2, theta_E."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        lowered = {raised: plain for plain, raised in SUPERSCRIPTS.items()}
        text = re.sub(f"[{''.join(map(chr, lowered))}]+", lambda run: "^" + run[0].translate(lowered), text)
        return re.sub("[Α-ω]", lambda letter: greek_name(letter[0]), text).translate(PLAIN_SIGNS)
    return text


def greek_name(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


def latex_text(text: object) -> str:
    return printable(text).translate(str.maketrans(LATEX_MARKS))


def _digits(value: float, error: float, *others: float) -> tuple[list[str], int]:
    """`value` and the others to the second digit of `error`, and the power of ten that they share."""
    if not (ROUNDING * abs(value) < error < math.inf):
        if 1e3 <= abs(value) < 1e8 and float(f"{value:.5g}") != value:  # ln E, whose decimals count
            return [f"{value:.1f}"], 0
        mantissa, _, exponent = f"{value + 0.0:.5g}".partition("e")
        return [mantissa], int(exponent or 0)
    decimals = 1 - math.floor(math.log10(error))
    power = math.floor(math.log10(max(abs(round(value, decimals)), error)))
    power = power if power < -3 or (power > 4 and decimals < 0) else 0
    places = decimals + power
    return [f"{round(n / 10.0**power, places) + 0.0:.{max(places, 0)}f}" for n in (value, *others)], power


def _raised(base: str, power: object, tex: bool) -> str:
    return f"{base}^{{{power}}}" if tex else base + str(power).translate(SUPERSCRIPTS)


def _times_ten(digits: str, power: int, tex: bool) -> str:
    digits = digits if tex else digits.replace("-", "−")
    return digits + (r" \times " if tex else " × ") + _raised("10", power, tex) if power else digits


def rounded(value: float, error: float) -> str:
    """`value` alone, as Python reads it: to the second digit of `error`, or to five digits if it has none."""
    (digits,), power = _digits(value, error)
    return "" if math.isnan(value) else digits + f"e{power}" * bool(power)


def typeset(
    value: float,
    error: float = math.nan,
    unit: str = "",
    *,
    low: float = math.nan,
    high: float = math.nan,
    tex: bool = False,
) -> str:
    """Such as "(3.66 ± 0.22) × 10⁻¹⁹ erg s⁻¹ cm⁻²", or "58.0 +4.1 −9.3 deg"; nothing for NaN.

    `low` and `high` are the ends of the 68 % interval. They replace the error if their sides differ.
    """
    if math.isnan(value):
        return ""
    shorter, longer = sorted((high - value, value - low))
    if math.isfinite(high - low) and longer > max(SKEWED * shorter, 10 * ROUNDING * abs(value)):
        (text, *sides), power = _digits(value, max(shorter, longer / 10), high - value, value - low)
        above, below = (
            (sign + side).replace("+-", "-").replace("--", "+")
            for sign, side in zip("+-", sides, strict=True)
        )
        text = f"{text}^{{{above}}}_{{{below}}}" if tex else f"{text} {above} {below}"
    else:
        (text, *sides), power = _digits(value, error, error)
        text = (r" \pm " if tex else " ± ").join([text, *sides])
    text = _times_ten(f"({text})" if power and sides else text, power, tex)
    text = "$" + text.replace("inf", r"\infty") + "$" if tex else text
    return f"{text} {typeset_unit(unit, tex=tex)}".rstrip()


def _rank(factor: tuple[units.NamedUnit, float]) -> tuple[int, bool]:
    base, power = factor
    return UNIT_ORDER.index(base.name) if base.name in UNIT_ORDER else -1, power < 0


@lru_cache(256)  # parsing takes milliseconds, and a curve has hundreds of values
def typeset_unit(text: str, *, tex: bool = False) -> str:
    """Such as "erg s⁻¹ cm⁻² Å⁻¹", however a header spelt it. What is not understood stays as it is."""
    if text.endswith(" km/s"):  # a moment map's seconds are not merged with those of its flux
        return " ".join(typeset_unit(part, tex=tex) for part in (text.removesuffix(" km/s"), "km/s"))
    if (unit := parsed_unit(text)) is None or not all(base.name.isalpha() for base in unit.bases):
        return latex_text(text) if tex else printable(text)
    (mantissa,), exponent = _digits(float(f"{unit.scale:.5g}"), math.nan)
    scale = _raised("10", exponent, tex) if mantissa == "1" else _times_ten(mantissa, exponent, tex)
    parts = [scale] * (unit.scale != 1)
    for base, power in sorted(zip(unit.bases, unit.powers, strict=True), key=_rank):
        symbol = UNIT_SYMBOLS.get(base.name, (base.name, base.name))[tex]
        parts.append(symbol if power == 1 else _raised(symbol, power, tex))
    return r"$\mathrm{" + r"\,".join(parts) + "}$" if tex and parts else " ".join(parts)

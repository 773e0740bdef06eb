"""What the data's unit says of their flux, and what a noise's unit says of its values."""

import math
import re
from typing import NamedTuple

from astropy import units

from .common import Array
from .errors import XlenskinError
from .unit_text import readings

SPEED = units.km / units.s
COUNTS = (units.ct, units.electron, units.adu)
# What a pixel can hold, with the power of the wavelength in a line's ∫ I dv for a given flux:
# dν = c dλ / λ², a photon has hc / λ, and a brightness temperature is I λ² / 2k.
_FLUXES = {
    "W / m3": 0,
    "W / m2": 0,
    "W / m": 0,
    "Jy": 2,
    "W / Hz": 2,
    "K": 4,
    "ph / (s m3)": 1,
    "ph / (s m2)": 1,
}
_NOISE_WORDS = {
    r"inv(erse)?[ _-]?var(iance)?|ivar|1/var(iance)?|weights?|wht|wgt": -2,
    r"var(iance)?|vcube[sdw]?": 2,  # KCWI's IDL pipeline names its files so
    r"sigma|std([ _]?dev)?|stdev|standard deviation|rms|err(or)?|noise|uncertainty": 1,
}


class Brightness(NamedTuple):
    """A unit of data, as a flux and the area that holds it."""

    flux: units.UnitBase
    area: units.UnitBase  # a beam, a pixel or a solid angle
    wavelength_power: int | None  # as in _FLUXES; None for what is no flux, such as counts


def _taken_apart(unit: units.UnitBase) -> Brightness:
    area = next(
        (
            base**-power
            for base, power in zip(unit.bases, unit.powers, strict=True)
            if power < 0 and (base**-power).is_equivalent((units.beam, units.pix, units.sr))
        ),
        None,
    )
    flux = unit if area is None else unit * area
    kind = next((k for k in _FLUXES if flux.is_equivalent((k, units.Unit(k) * SPEED))), None)
    if kind == "K" and (area is None or area == units.beam):  # a temperature is a surface brightness
        flux, area = flux * units.arcsec**2, units.arcsec**2
    return Brightness(flux, units.pix if area is None else area, None if kind is None else _FLUXES[kind])


def _is_flux(unit: units.UnitBase) -> bool:
    """Or a power of one, as a variance is."""
    return any(_taken_apart(unit ** (1 / power)).wavelength_power is not None for power in (1, 2, -2))


def parsed_unit(text: str) -> units.UnitBase | None:
    """The unit that a BUNIT means, or None if it is not understood."""
    if not (found := readings(text)):
        return None
    unit = next(filter(_is_flux, found), found[0])
    # kcwidrp's FluxCalibrate.py multiplies by 1e16 and writes that as the unit. No source is that bright.
    powers = dict(zip(unit.bases, unit.powers, strict=True))
    if powers.get(units.cm) and math.log10(unit.scale) / powers.get(units.erg, math.inf) >= 10:
        return units.CompositeUnit(1 / unit.scale, unit.bases, unit.powers)
    return unit


def brightness(text: str) -> Brightness | None:
    """None if the unit is not understood. With none at all, values are per pixel."""
    unit = parsed_unit(text) if text.strip() else units.dimensionless_unscaled
    if unit is None:
        return None
    known = _taken_apart(unit)
    has_stray_area = any(base.is_equivalent((units.beam, units.sr, units.rad)) for base in known.flux.bases)
    return None if known.wavelength_power is None and has_stray_area else known


def is_per_beam(text: str) -> bool:
    return "beam" in text.lower() if (known := brightness(text)) is None else known.area == units.beam


def is_integrated(text: str) -> bool:
    """Whether the values are a moment map's: a flux times a speed."""
    known = brightness(text)
    return known is not None and any(
        known.flux.is_equivalent(units.Unit(k) * SPEED) for k in (*_FLUXES, "K arcsec2")
    )


def unit_in_words(text: str) -> str:
    if (known := brightness(text)) is None:
        return f"{text!r} is not understood"
    if known.wavelength_power == _FLUXES["K"]:
        return f"read as a brightness temperature, in {known.flux / known.area}"
    area = {units.beam: "beam", units.pix: "pixel"}.get(known.area, known.area)
    return f"read as {known.flux.to_string() or 'plain numbers'} per {area}"


def wavelength_power(text: str) -> int:
    """Lines of equal flux have integrals over velocity in proportion to this power of their wavelengths."""
    return 0 if (known := brightness(text)) is None else known.wavelength_power or 0


def unit_doubts(text: str) -> list[str]:
    if brightness(text) is not None:
        return []
    return [
        f"The unit {text!r} is not understood, so fluxes are summed as if it were per pixel. If it is per "
        "beam or per solid angle, state it when opening the file, as in header={'BUNIT': 'Jy/beam'}."
    ]


def in_data_unit(noise: units.Quantity, data_unit: str) -> Array:
    if (unit := parsed_unit(data_unit)) is None:
        unit = units.dimensionless_unscaled
    if not noise.unit.is_equivalent(unit):
        raise XlenskinError(
            f"noise is in '{noise.unit}', which does not convert to the data's unit, {data_unit or None!r}; "
            "give a standard deviation as plain numbers on the data's scale."
        )
    return noise.to_value(unit)


def power_in_words(text: str) -> int | None:
    """1 for a standard deviation, 2 for a variance and −2 for its inverse, if the text says so."""
    words = (
        p for spelt, p in _NOISE_WORDS.items() if re.search(rf"(?<![a-z])({spelt})(?![a-z])", text.lower())
    )
    return next(words, None)


def _bare(text: str) -> str:
    return re.sub(r"[\s(){}]", "", text).replace("**", "^").lower()


def power_and_scale(noise_unit: str, data_unit: str, declared: int, name: str) -> tuple[int, float | None]:
    """(p, s) such that the standard deviation in the data's unit is s · value^(1/p).

    A squared unit overrules the `declared` power. The data's own unit does not, as headers get copied.
    s is None if the units cannot be compared.
    """
    if said := power_in_words(noise_unit):
        return said, 1.0
    # A power may follow the data's whole unit without brackets.
    spelt = {_bare(data_unit) + suffix: power for suffix, power in [("", declared), ("^2", 2), ("^-2", -2)]}
    noise, data = parsed_unit(noise_unit), parsed_unit(data_unit)
    if noise is not None and data is not None:
        for power in (1, 2, -2, -1):
            if noise.is_equivalent(data**power):
                held = declared if power == 1 else power
                root = held if data.is_equivalent(units.dimensionless_unscaled) else power
                return held, float(noise.to(data**power) ** (1 / root))
        # Calibration often leaves a detector's unit behind in one header.
        if _bare(noise_unit) not in spelt and not {*noise.bases, *data.bases} & {*COUNTS}:
            raise XlenskinError(
                f"{name} is in {noise_unit!r}, which does not match the data's {data_unit!r}; "
                "give noise= as numbers on the data's scale, or the data's unit in header={'BUNIT': ...}."
            )
    is_comparable = not noise_unit or not data_unit or _bare(noise_unit) in spelt
    return spelt.get(_bare(noise_unit), declared), 1.0 if is_comparable else None

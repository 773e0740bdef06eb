"""What Lenstool's potentials and catalogues of galaxies mean."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import constants, units

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...lens.clumps import Clumps
from .footprint import ARCSEC_PER_RADIAN
from .lenstool_par import Block, Line, Reference, keywords_of, text_lines

SUPPORTED = {0: "isothermal", 1: "isothermal", 7: "point", 8: "PIEMD", 12: "NFW", 14: "shear", 81: "dPIE"}
UNSUPPORTED = {
    3: "a cored power law",
    9: "a mass sheet",
    13: "Sérsic",
    15: "Einasto",
    16: "Hernquist",
    17: "external maps",
    121: "triaxial NFW",
}
USE_MAPS = "Have Lenstool write its deflection maps, and read those with DeflectionMap.from_fits."
GRAVITY = constants.G.to_value("kpc km2 / (s2 Msun)")
ISOTHERMAL = 4 * math.pi * ARCSEC_PER_RADIAN / SPEED_OF_LIGHT**2  # arcsec per (km/s)²
UNCUT = 1e6  # arcsec


class Potential(NamedTuple):
    name: str
    place: str
    values: dict[str, Any]  # by keyword, with lengths in arcseconds; each a number, or one for each version


class Scales(NamedTuple):
    """At the lens's redshift."""

    kpc: float  # per arcsecond
    density: float  # the critical one, in M☉/kpc³

    @classmethod
    def at(cls, redshift: float, cosmology: Any) -> "Scales":
        return cls(
            cosmology.kpc_proper_per_arcmin(redshift).to_value("kpc/arcsec"),
            cosmology.critical_density(redshift).to_value(units.Msun / units.kpc**3),
        )


def in_arcseconds(potential: Potential, reference: Reference, scales: Scales) -> Potential:
    """A radius in kpc comes first, as it does in Lenstool."""
    values = dict(potential.values)
    for radius in ("core_radius", "cut_radius"):
        if kpc := values.pop(f"{radius}_kpc", 0):
            values[radius] = kpc / scales.kpc
    offsets = reference.offsets(values.get("x_centre_wcs", 0), values.get("y_centre_wcs", 0))
    for axis, offset in zip(("x_centre", "y_centre"), offsets.tolist(), strict=True):
        if values.pop(f"{axis}_wcs", None) is not None:
            values[axis] = offset
    return potential._replace(values=values)


def listed(block: Block) -> Potential:
    if (profile := block.number("profile")) not in SUPPORTED:
        named = f" ({UNSUPPORTED[int(profile)]})" if profile in UNSUPPORTED else ""
        raise XlenskinError(
            f"{block.place}: potential {block.name} has profile {profile:g}{named}, which is not supported; "
            f"{', '.join(map(str, SUPPORTED))} are. {USE_MAPS}"
        )
    return Potential(block.name, block.place, keywords_of(block) | {"z_lens": block.number("z_lens")})


def _first_of(block: Block, keyword: str, default: float | None = None) -> float:
    """A potfile's value, which follows the kind of its prior."""
    return block.lines[keyword].numbers(2)[1] if keyword in block.lines else block.number(keyword, default)


def _catalogue(block: Block, folder: Path, reference: Reference) -> list[tuple[Line, Array]]:
    """Each galaxy's line, and its (x, y)."""
    source = block.lines["filein"]
    if (form := source.numbers(1)[0]) not in (1, 3) or len(source.words) < 3:
        raise XlenskinError(
            f"{source.place}: only 'filein 1 NAME' and 'filein 3 NAME' are supported; give best.par."
        )
    origin, found = reference if form == 1 else None, []
    for line in text_lines(folder / source.words[2]):
        if line.words[0].upper() == "#REFERENCE" and line.numbers(1)[0] != 0:
            origin = Reference.read(line)
        elif not line.words[0].startswith("#"):
            place = line.numbers(7)[:2]
            found.append((line, reference.offsets(*(origin.degrees(*place) if origin else place))))
    return found


def members(block: Block, folder: Path, reference: Reference, cosmology: Any) -> list[Potential]:
    """A potfile's galaxies: σ ∝ L^(1/vdslope), r_cut ∝ L^(2/slope) and r_core ∝ L^½."""
    if "filein" not in block.lines or block.lines["filein"].numbers(1)[0] == 0:
        return []
    scatters = [line for keyword, line in block.lines.items() if "scat" in keyword and line.numbers(1)[0]]
    if (profile := block.number("type", 81)) != 81 or scatters:
        fault = scatters[0].words[0] if scatters else f"type {profile:g}"
        raise XlenskinError(f"{block.place}: a potfile with {fault} is not supported; give best.par.")
    redshift, brightest = block.number("z_lens"), block.number("mag0", 17)
    kpc = Scales.at(redshift, cosmology).kpc
    core = block.number("core") if "core" in block.lines else block.number("corekpc") / kpc
    cut = _first_of(block, "cut") if "cut" in block.lines else _first_of(block, "cutkpc") / kpc
    sigma, slopes = _first_of(block, "sigma"), [_first_of(block, key, 4) for key in ("vdslope", "slope")]
    found = []
    for line, (x, y) in _catalogue(block, folder, reference):
        major, minor, angle, magnitude = line.numbers(4, start=3)
        if not (0 < minor <= major and magnitude and min(slopes) > 0):
            raise XlenskinError(
                f"{line.place} needs a ≥ b > 0 and a magnitude, and its potfile positive slopes."
            )
        light = 10 ** (0.4 * (brightest - magnitude))
        values = {"profile": 81, "z_lens": redshift, "mag": magnitude, "x_centre": x, "y_centre": y}
        values |= {"ellipticity": (major**2 - minor**2) / (major**2 + minor**2), "angle_pos": angle}
        values |= {"core_radius": core * light**0.5, "cut_radius": cut * light ** (2 / slopes[1])}
        found.append(
            Potential(line.words[0], line.place, values | {"v_disp": sigma * light ** (1 / slopes[0])})
        )
    return found


def _nfw(values: dict[str, Any], scales: Scales) -> dict[str, Any]:
    """Its r_s and v_disp = √(8/3 G ρ_s r_s²), from whichever two numbers Lenstool would take them."""
    c, mass, radius, outer = (
        values.get(k, 0) for k in ("concentration", "mass", "core_radius", "cut_radius")
    )
    if np.all(mass):
        outer = np.cbrt(3 * mass / (800 * math.pi * scales.density)) / scales.kpc
    if np.all(c) and np.all(outer):
        radius = outer / c
    elif np.all(radius) and np.all(outer):
        c = outer / radius
    elif not np.all(c):
        return values
    density = 200 / 3 * scales.density * c**3 / (np.log1p(c) - c / (1 + c))
    return values | {
        "core_radius": radius,
        "v_disp": np.sqrt(8 / 3 * GRAVITY * density) * radius * scales.kpc,
    }


def _rows(potential: Potential, scales: Scales) -> list[tuple[str, list[Any]]]:
    """Its profile, with the fields of `Clumps`. A shear may bring a sheet."""
    number, values = int(potential.values["profile"]), potential.values
    profile = SUPPORTED[number]
    values = _nfw(values, scales) if profile == "NFW" else values

    def refuse(fault: str) -> XlenskinError:
        return XlenskinError(f"{potential.place}: potential {potential.name} {fault}")

    place = [values.get("x_centre", 0), values.get("y_centre", 0)]
    angle, shape = np.radians(values.get("angle_pos", 0)), values.get("ellipticity", 0) * (number != 0)
    if profile == "shear":
        return [
            (profile, [*place, angle, 1, 0, UNCUT, shape]),
            ("sheet", [*place, 0, 1, 0, UNCUT, values.get("kappa", 0)]),
        ]
    if (needed := "mass" if profile == "point" else "v_disp") not in values:
        raise refuse(f"has no {needed}; add it.")
    if not np.any(shape) and number != 0:
        flat = values.get("ellip_pot", 0)
        shape = 3 * flat if profile == "isothermal" else 2 * flat / (1 + flat**2)
    core, cut = values.get("core_radius", 0), values.get("cut_radius", UNCUT)
    if profile == "NFW" and (np.any(shape) or np.any(~np.isin(values.get("alpha", 1), (0, 1)))):
        raise refuse(f"is an elliptical or generalised NFW (profile 12), which is not supported. {USE_MAPS}")
    shape = shape / 3 if profile == "isothermal" else shape
    if np.any(np.abs(shape) >= 1) or np.any(np.less(core, 0)) or np.any(np.less(values[needed], 0)):
        raise refuse(f"has an ellipticity past 1, or a negative radius or {needed}; correct it.")
    if (
        np.any(np.less_equal(cut, 0) | np.equal(cut, core))
        if profile == "dPIE"
        else profile == "NFW" and not np.all(core)
    ):
        raise refuse("needs a cut_radius past its core_radius, or for an NFW a scale_radius; correct it.")
    if profile == "point":  # the mass is in 10¹² M☉
        strength = 4e12 * GRAVITY * values["mass"] / SPEED_OF_LIGHT**2 / scales.kpc * ARCSEC_PER_RADIAN
    else:
        strength = (1 if profile == "isothermal" else 1.5) * ISOTHERMAL * values["v_disp"] ** 2
    ratio = np.sqrt((1 - np.abs(shape)) / (1 + np.abs(shape)))
    return [(profile, [*place, angle + np.less(shape, 0) * math.pi / 2, ratio, core, cut, strength])]


def clumps_of(potentials: list[Potential], scales: Scales) -> tuple[Clumps, ...]:
    """For D_ls / D_s = 1, grouped by profile and by which of their fields differ between versions."""
    groups: dict[Any, list[list[Array]]] = defaultdict(list)
    for potential in potentials:
        for profile, fields in _rows(potential, scales):
            groups[profile, *map(np.size, fields)].append([np.atleast_1d(field) for field in fields])
    return tuple(
        Clumps(key[0], *(np.stack(column, axis=1).astype(float) for column in zip(*rows, strict=True)))
        for key, rows in groups.items()
    )

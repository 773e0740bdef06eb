"""Velocities in the source's rest frame, from any spectral axis that FITS defines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.wcs import WCS

from ..core.common import SPEED_OF_LIGHT, Array, as_number
from ..core.errors import XlenskinError
from ..core.line_list import ANGSTROM_GIGAHERTZ
from .notes import Notes

LOWEST_REDSHIFT = -0.01  # no galaxy approaches faster
RADIO_WAVELENGTH = 5e5  # Å; beyond it, messages give frequencies too

# Observed over rest wavelength, from each convention's velocity in units of c.
STRETCH = {
    "VRAD": lambda beta: 1 / (1 - beta),
    "VOPT": lambda beta: 1 + beta,
    "ZOPT": lambda beta: 1 + beta,
    "VELO": lambda beta: np.sqrt((1 + beta) / (1 - beta)),
    "BETA": lambda beta: np.sqrt((1 + beta) / (1 - beta)),
}


@dataclass(frozen=True)
class Channels:
    """Rising velocities and positive widths, in km/s. `flip` says that the file's run the other way."""

    velocity: Array
    width: Array
    flip: bool = False
    zero_wavelength: float | None = None  # Å, observed at velocity zero
    is_from_source: bool = False  # the file's axis was in the source's frame


IMAGE = Channels(velocity=np.zeros(1), width=np.ones(1))
MEANINGS = {
    "WAVE": "vacuum wavelengths",
    "AWAV": "wavelengths in air",
    "FREQ": "frequencies",
    "VRAD": "radio velocities",
    "VOPT": "optical velocities",
    "VELO": "relativistic velocities",
}


def checked_redshift(redshift: Any) -> float:
    if (number := as_number(redshift, "", "redshift")) < LOWEST_REDSHIFT:
        raise XlenskinError(f"redshift is {redshift}; give the source's, which is {LOWEST_REDSHIFT} or more.")
    return number


def air_to_vacuum(air: Array) -> Array:
    """In Å, for standard air (Edlén 1953), as wcslib has it. spectral-cube's formula is 4 km/s off that."""
    vacuum = air
    for _ in range(3):
        wavenumber_squared = (1e4 / vacuum) ** 2
        refractivity = 64.328 + 29498.1 / (146 - wavenumber_squared) + 255.4 / (41 - wavenumber_squared)
        vacuum = air * (1 + 1e-6 * refractivity)
    return vacuum


def vacuum_wavelengths(kind: str, world: units.Quantity, rest: float) -> Array:
    """In Å. A velocity is measured from the wavelength `rest`."""
    if kind in STRETCH:
        beta = world.to_value("km/s") / SPEED_OF_LIGHT if kind.startswith("V") else world.value
        return rest * STRETCH[kind](beta)
    wavelength = world.to_value(units.AA, units.spectral())
    return air_to_vacuum(wavelength) if kind == "AWAV" else wavelength


def channels(
    wcs: WCS, count: int, line: tuple[str, float] | None, redshift: float | None, notes: Notes
) -> Channels:
    """The channels of a one-axis WCS. `line` is a name and a vacuum wavelength in Å."""
    edges_and_centres = np.arange(2 * count + 1) / 2 - 0.5
    world = wcs.wcs_pix2world(edges_and_centres, 0)[0] * units.Unit(wcs.wcs.cunit[0])
    kind, stated = wcs.wcs.ctype[0][:4], _header_rest_wavelength(wcs)
    is_known = kind not in STRETCH or line is not None or bool(stated)
    zero_point = stated or (line[1] if line else 1.0)
    with np.errstate(all="ignore"):  # what goes wrong here is reported below
        wavelength = vacuum_wavelengths(kind, world, zero_point)
        zero_point = zero_point if kind in STRETCH else (wavelength[1] + wavelength[-2]) / 2
        if flip := bool(wavelength[0] > wavelength[-1]):
            wavelength = wavelength[::-1]
        is_valid = np.isfinite(wavelength).all() and wavelength[0] > 0 and (np.diff(wavelength) > 0).all()
    if not is_valid and count == 1:
        return IMAGE
    if not is_valid:
        raise XlenskinError(
            f"The spectral axis ({kind}, {world[1]:g} to {world[-2]:g}) does not give distinct, positive "
            "wavelengths; correct its CRVAL, CDELT or CUNIT with header=."
        )
    origin = f" from {_shown(stated)}" if stated else f" from {line[0]} at rest" if line else ""
    notes.record("Axis", f"read as {MEANINGS.get(kind, kind)}" + origin * (kind in STRETCH))
    is_from_source = False
    if line is not None and redshift is not None:
        zero_point, band = line[1] * (1 + redshift), (wavelength[0], wavelength[-1])
        has_no_zero = kind in STRETCH and not stated
        if is_from_source := _is_from_source(line[1], redshift, band, wcs.wcs.specsys, has_no_zero, notes):
            wavelength = wavelength * (1 + redshift)
        if count == 1 and not wavelength[0] <= zero_point <= wavelength[-1]:
            notes.record("Axis", "one channel that does not hold the line, so an image")
            return IMAGE
        check_line_is_inside(*line, redshift, wavelength[0], wavelength[-1])
    velocity = SPEED_OF_LIGHT * (wavelength / zero_point - 1)
    zero = float(zero_point) if is_known else None
    return Channels(velocity[1::2], np.diff(velocity[::2]), flip, zero, is_from_source)


def _is_from_source(
    rest: float, redshift: float, band: tuple[float, float], frame: str, has_no_zero: bool, notes: Notes
) -> bool:
    """Whether the redshift has been taken out of the axis already."""
    if not band[0] <= rest <= band[1] or not (frame == "SOURCE" or has_no_zero):
        return False
    if frame == "SOURCE":
        notes.record("Frame", "the source's own")
        return True
    if band[0] <= rest * (1 + redshift) <= band[1]:
        if SPEED_OF_LIGHT * abs(redshift) > 1:
            notes.doubt(
                "The header has no rest frequency (RESTFRQ), so its velocities are taken to include the "
                "redshift. If they are measured from the galaxy itself, give header={'SPECSYS': 'SOURCE'}."
            )
        return False
    notes.doubt(
        "The header has no rest frequency (RESTFRQ), and its velocities lie about zero, so they are taken to "
        "be measured from the galaxy itself. To confirm that, give header={'SPECSYS': 'SOURCE'}."
    )
    return True


def listed_channels(
    places: units.Quantity, line: tuple[str, float] | None, redshift: float | None
) -> Channels:
    """From each channel's vacuum wavelength, frequency, or velocity from the source."""
    zero = line[1] * (1 + redshift) if line is not None and redshift is not None else None
    is_velocity = places.unit.is_equivalent("km/s")
    with np.errstate(all="ignore"):
        wavelength = vacuum_wavelengths("VOPT" if is_velocity else "WAVE", places, zero or 1.0)
    wavelength = wavelength[::-1] if (flip := bool(wavelength[0] > wavelength[-1])) else wavelength
    if not (
        np.isfinite(wavelength).all() and wavelength[0] > 0 and ((steps := np.diff(wavelength)) > 0).all()
    ):
        raise XlenskinError("spectral_axis must be finite and rise or fall throughout; check its values.")
    before, after = np.r_[steps[0], steps], np.r_[steps, steps[-1]]
    nearer = np.minimum(before, after)  # the farther neighbour may lie across a gap
    width = np.where(before + after > 2.5 * nearer, nearer, (before + after) / 2)
    if line is not None and redshift is not None:
        check_line_is_inside(*line, redshift, wavelength[0] - width[0] / 2, wavelength[-1] + width[-1] / 2)
    elif not is_velocity:
        zero = float(wavelength[0] + wavelength[-1]) / 2
    scale = SPEED_OF_LIGHT / (zero or 1.0)
    return Channels(scale * wavelength - SPEED_OF_LIGHT, scale * width, flip, zero)


def frequency_channels(
    frequency: Array, width: Array | None, line: tuple[str, float] | None, redshift: float | None
) -> Channels:
    """The channels at falling frequencies, in Hz. Without widths, a lone channel is 1 km/s wide."""
    wavelength = ANGSTROM_GIGAHERTZ * 1e9 / frequency
    zero_point = (wavelength[0] + wavelength[-1]) / 2
    if width is None and frequency.size > 1:
        steps = -np.diff(frequency)  # the nearer neighbour, as the farther may lie across a gap
        width = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
    span = None if width is None else wavelength * width / frequency
    if line is not None and redshift is not None:
        zero_point = line[1] * (1 + redshift)
        if span is not None:
            check_line_is_inside(*line, redshift, wavelength[0] - span[0] / 2, wavelength[-1] + span[-1] / 2)
    speed_width = np.ones(1) if span is None else SPEED_OF_LIGHT * span / zero_point
    return Channels(SPEED_OF_LIGHT * (wavelength / zero_point - 1), speed_width, False, float(zero_point))


def _header_rest_wavelength(wcs: WCS) -> float:
    """In Å, or zero if the header has none."""
    return ANGSTROM_GIGAHERTZ / (wcs.wcs.restfrq / 1e9) if wcs.wcs.restfrq else wcs.wcs.restwav * 1e10


def _shown(wavelength: float) -> str:
    if wavelength < RADIO_WAVELENGTH:
        return f"{wavelength:.1f} Å"
    return f"{wavelength / 1e4:.7g} µm ({ANGSTROM_GIGAHERTZ / wavelength:.7g} GHz)"


def check_line_is_inside(name: str, rest: float, redshift: float, shortest: float, longest: float) -> None:
    if shortest <= (observed := rest * (1 + redshift)) <= longest:
        return
    low, high = shortest / rest - 1, longest / rest - 1
    hint = f" It lies inside at redshifts {low:.5f} to {high:.5f}." if high > LOWEST_REDSHIFT else ""
    if shortest <= rest <= longest:
        hint += " If the redshift was taken out of the axis, give header={'SPECSYS': 'SOURCE'}."
    raise XlenskinError(
        f"The line {name} at redshift {redshift:g} is observed at {_shown(observed)}, outside the data's "
        f"range of {_shown(shortest)} to {_shown(longest)}; check line= and redshift=.{hint}"
    )

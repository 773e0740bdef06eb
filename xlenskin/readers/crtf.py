"""CASA's region files (CRTF), with the meaning that CASA gives them.

The regions package reads them otherwise: it takes a box's width in right ascension for an angle on the sky,
and one number's unit for that of the whole line.
"""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import Angle, SkyCoord

from ..core.common import Array, XlenskinWarning
from ..core.errors import XlenskinError
from ..core.unit_text import quantity_from_text
from ..data.labels import Setup
from ..data.sky import file_pixels, sky_positions, stored_wcs

FRAMES = {"J2000": "fk5", "ICRS": "icrs", "B1950": "fk4", "GALACTIC": "galactic"}
# The brackets that each takes, with n for a number.
SHAPES = {
    "circle": "[[n,n],n]",
    "annulus": "[[n,n],[n,n]]",
    "ellipse": "[[n,n],[n,n],n]",
    "box": "[[n,n],[n,n]]",
    "centerbox": "[[n,n],[n,n]]",
    "rotbox": "[[n,n],[n,n],n]",
    "poly": "[[n,n],[n,n],[n,n]]",
}
NO_AREA = r"#|$|[-+]?\s*(ann|line|vector|text|symbol)\b"
NUMBER = r"[^\[\],\s][^\[\],]*"
EDGE = 1e-7  # arcsec: a pixel whose centre is on a box's edge is inside


def is_crtf(text: str) -> bool:
    return bool(re.search(r"^[ \t]*(#\s*CRTF|[-+]?[ \t]*\w+\s*\[\s*\[)", text, re.MULTILINE))


def inside_polygon(corners: Array, points: Array) -> Array:
    """Whether a ray from each point (2, …) crosses the outline (n, 2) an odd number of times."""
    (x, y), inside = points, np.zeros(points.shape[1:], bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def _quantity(text: str) -> units.Quantity:
    if (quantity := quantity_from_text(text)) is None:
        raise XlenskinError(f"{text!r} is no number with a unit")
    return quantity


def _coordinate(text: str, *, is_latitude: bool) -> units.Quantity:
    """CASA reads colons as hours, and two points as degrees."""
    if parts := re.fullmatch(r"([-+]?\d+)\.(\d+)\.(\d+\.?\d*)", text):
        return Angle(":".join(parts.groups()), units.deg)
    if ":" in text and is_latitude:
        raise XlenskinError(f"CASA reads {text} as hours; write a declination as in -47.51.52.0")
    return Angle(text, units.hourangle) if re.search(r":|\d[hd]\d", text) else _quantity(text)


@dataclass(frozen=True)
class _Plane:
    """Turns one line's numbers into arcseconds west and north of the cube's origin."""

    setup: Setup
    frame: str | None  # without one, CASA takes the image's

    @property
    def to_sky(self) -> Array:
        return np.reshape(self.setup.grid_to_sky, (2, 2))

    def _pixel_axes(self) -> tuple[Array, Array]:
        """The file's first pixel, and as columns the steps to the next column and row."""
        first, *ahead = file_pixels(self.setup, np.array([0, 1, 0]), np.array([0, 0, 1])).T
        steps = self.to_sky @ np.linalg.inv(np.transpose(ahead - first))
        return -steps @ first, steps

    def _on_sky(self, place: SkyCoord) -> Array:
        wcs, origin, step = stored_wcs(self.setup)
        return self.to_sky @ (origin + step * np.array(wcs.world_to_pixel(place)))

    def place(self, along: str, up: str) -> tuple[Array, Array | None]:
        """With the direction of its frame's north, unless that is in doubt."""
        pair = _coordinate(along, is_latitude=False), _coordinate(up, is_latitude=True)
        if any(in_pixels := [part.unit == units.pix for part in pair]):
            if not all(in_pixels):
                raise XlenskinError("one coordinate is in pixels and the other is not")
            first, steps = self._pixel_axes()
            is_upright = np.allclose(steps / np.hypot(*steps), np.eye(2), atol=0.01)
            return first + steps @ [part.value for part in pair], np.array([0, 1]) if is_upright else None
        if self.frame is not None and self.frame.upper() not in FRAMES:
            raise XlenskinError(f"its frame is none of {', '.join(FRAMES)}")
        own = sky_positions(self.setup, 0, 0).frame.replicate_without_data()
        place = SkyCoord(*pair, frame=FRAMES[self.frame.upper()] if self.frame else own)
        centre = self._on_sky(place)
        north = self._on_sky(place.directional_offset_by(0 * units.deg, 1 * units.arcsec)) - centre
        return centre, north / np.hypot(*north)

    def length(self, text: str) -> float:
        if not (size := _quantity(text)).value >= 0:
            raise XlenskinError(f"the size {text} is negative")
        if size.unit != units.pix:
            return float(size.to_value(units.arcsec))
        if np.ptp(self.setup.pixel_size) > 1e-3 * self.setup.pixel_size[0]:
            raise XlenskinError("the pixels are not square, so a size must be in arcseconds")
        return float(size.value * self.setup.pixel_size[0])


def _inside(shape: str, numbers: list[str], plane: _Plane, points: Array) -> Array:
    if shape == "poly":
        corners = [plane.place(*pair)[0] for pair in zip(numbers[::2], numbers[1::2], strict=True)]
        return inside_polygon(np.array(corners), points)
    centre, north = plane.place(*numbers[:2])
    offset, to_grid = points - centre[:, None], np.linalg.inv(plane.to_sky)
    if shape == "box":  # its sides, and a centerbox's, follow the pixels
        half = to_grid @ (plane.place(*numbers[2:])[0] - centre)[:, None] / 2
        return (np.abs(to_grid @ offset - half) <= np.abs(half) + EDGE).all(axis=0)
    sizes = np.array([plane.length(text) for text in numbers[2:4]])
    if shape in ("circle", "annulus"):
        radius = np.hypot(*offset)
        return (radius < sizes[-1]) & (radius >= sizes[:-1].sum())
    if shape == "centerbox":
        along_x = plane.setup.grid_to_file is None or plane.setup.grid_to_file[0]
        return (np.abs(to_grid @ offset) <= sizes[:: 1 if along_x else -1, None] / 2 + EDGE).all(axis=0)
    if north is None:
        raise XlenskinError("north is not up in these pixels, so the centre must be a place on the sky")
    # The position angle, east of north, is that of an ellipse's first semi-axis and of a box's height.
    axis = complex(*north) * np.exp(1j * _quantity(numbers[4]).to_value(units.rad))
    turned = (offset[0] + 1j * offset[1]) / axis
    if shape == "ellipse":
        return np.hypot(turned.real * sizes[1], turned.imag * sizes[0]) < sizes.prod()
    return (np.abs([turned.imag, turned.real]) <= sizes[:, None] / 2 + EDGE).all(axis=0)


def _parsed(line: str) -> tuple[str, str, list[str], str]:
    """A line's sign, its shape, its numbers, and its keywords."""
    found = re.fullmatch(r"([-+]?)\s*(\w+)\s*(\[[^=#]*\])[\s,]*(\w+\s*=.*|#.*|)", line)
    if not found or (shape := found[2].lower()) not in SHAPES:
        raise XlenskinError(f"it is not one {', '.join(SHAPES)}")
    brackets = re.sub(r"\s", "", re.sub(NUMBER, "n", found[3]))
    if re.sub(r"(,\[n,n\]){3,}", ",[n,n],[n,n]", brackets) != SHAPES[shape]:
        raise XlenskinError(f"a {shape} takes its numbers as {SHAPES[shape]}")
    return found[1], shape, [number.strip() for number in re.findall(NUMBER, found[3])], found[4]


def _frame(keywords: str, otherwise: str | None) -> str | None:
    stated = re.search(r"\bcoord\s*=\s*['\"]?(\w+)", keywords)
    return stated[1] if stated else otherwise


def crtf_mask(text: str, path: Path, setup: Setup, points: Array) -> Array:
    """Which points (2, n), in arcseconds west and north, the file selects.

    Each line adds to those before it, or subtracts from them; a first that subtracts does so from everything.
    """
    if re.search(r"^[^#\n]*\brange\s*=", text, re.MULTILINE):
        warnings.warn(
            f"The spectral ranges in {path.name} are ignored; give velocity= to mask in some channels alone.",
            XlenskinWarning,
            stacklevel=6,
        )
    selected, frame = None, None
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line.startswith("global"):
            frame = _frame(line, frame)
        elif not re.match(NO_AREA, line):
            try:
                sign, shape, numbers, keywords = _parsed(line)
                inside = _inside(shape, numbers, _Plane(setup, _frame(keywords, frame)), points)
            except (ValueError, units.UnitsError) as error:
                raise XlenskinError(
                    f"Line {number} of {path}, {line[:80]!r}, is no region that can be read: "
                    f"{str(error).rstrip('.')}. Correct it, or save the regions in DS9's format."
                ) from None
            selected = np.where(inside, sign != "-", sign == "-" if selected is None else selected)
    if selected is None:
        raise XlenskinError(f"{path} has no region with an area; give one {', '.join(SHAPES)}.")
    return selected

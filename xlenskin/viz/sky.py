"""Maps of the sky: north up, east left, to scale, whatever the pixel grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import contourpy
import holoviews as hv
import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import Setup, read_setup
from ..response.grid import Grid
from ..response.psf import PSF, pixel_response
from . import style

LARGEST_PICTURE = 1024  # samples along a side: detail, against the time to send a picture
TURNED_PICTURE = 400  # a rotated grid is drawn about this finely, so that its pixels keep their shape
PSF_SUBSAMPLING = 7  # a smoother outline of the beam, against time
UNFRAMED = (
    0.01  # of the source's flux, on each side: lower shows more outskirts, and the bright parts smaller
)
WIDEST_CAUSTIC = (
    6.0  # a frame that holds it, against the light's own: beyond this the source would be a speck
)
FRAME_MARGIN = 0.04  # of the light's size, on each side: room for the scale bar, against a smaller source


@dataclass(frozen=True, eq=False)
class Plane:
    """A box of pixels in the image or the source plane, and how it is drawn."""

    name: str
    grid: Grid  # of the box
    box: dict[str, slice]  # its place in the whole field, by dim: rows first
    psf: PSF | None = None
    kpc_per_arcsec: float | None = None  # gives a scale bar
    frame: Array | None = None  # left, bottom, right and top of what is shown at first; by default, all

    @property
    def axes(self) -> list[hv.Dimension]:
        prefix = "Source " if self.name == "source" else ""
        return [
            hv.Dimension(f"{self.name}_{axis}", label=f"{prefix}{axis}, {direction}", unit="arcsec")
            for axis, direction in (("x", "west"), ("y", "north"))
        ]

    @cached_property
    def bounds(self) -> Array:
        """Left, bottom, right and top."""
        rows, columns = (np.array([-0.5, n - 0.5]) for n in self.grid.shape)
        corners = self.grid.sky(rows.repeat(2), np.tile(columns, 2))
        return np.r_[corners.min(axis=1), corners.max(axis=1)]

    @property
    def square(self) -> Array:
        """The lower, then the upper corner of the square that holds the frame."""
        low, high = (self.bounds if self.frame is None else self.frame).reshape(2, 2)
        return (low + high) / 2 + np.array([[-0.5], [0.5]]) * (high - low).max()

    def about(self, points: Array) -> "Plane":
        """Framed on these places (2, n), if there are any."""
        if not points.size:
            return self
        first, last = points.min(axis=1), points.max(axis=1)
        middle, half = (first + last) / 2, (0.5 + FRAME_MARGIN) * (last - first).max() + self.grid.pixel_size
        return replace(self, frame=np.r_[middle - half, middle + half])

    def pixel_at(self, points: Array) -> Array:
        """The flat index in the box of the pixel at each sky position (2, n), or −1."""
        row, column = np.rint(self.grid.pixel_of(points)).astype(int)
        rows, columns = self.grid.shape
        return np.where(
            (row >= 0) & (row < rows) & (column >= 0) & (column < columns), row * columns + column, -1
        )

    @cached_property
    def lookup(self) -> Array:
        """The pixel that each sample of the picture shows. No value is interpolated."""
        steps, (low, high) = self.grid.pixel_to_sky, self.bounds.reshape(2, 2)
        turned = np.abs(steps[::-1].diagonal()).max() * max(self.grid.shape) > 0.1 * self.grid.pixel_size
        fineness = min(math.ceil(TURNED_PICTURE / max(self.grid.shape)), 8) if turned else 1
        counts = [min(n * fineness, LARGEST_PICTURE) for n in self.grid.shape[::-1]]
        centres = (a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True))
        return self.pixel_at(np.reshape(np.meshgrid(*centres), (2, -1))).reshape(counts[::-1])

    def cut(self, array: xr.DataArray) -> Array:
        """The box's values, with its rows and columns last. Nothing else is read."""
        return array.isel(self.box).transpose(..., *self.box).values

    def places(self, pixels: Array) -> dict[str, xr.DataArray]:
        """Indexers into the whole field, on the dim `pixel`, from flat indices in the box."""
        within = zip(self.box.items(), np.unravel_index(pixels, self.grid.shape), strict=True)
        return {dim: xr.DataArray(span.start + index, dims="pixel") for (dim, span), index in within}

    def resampled(self, values: Array) -> Array:
        return np.append(values, np.nan)[self.lookup]

    def picture(self, values: Array, scale: style.Scale, *, bar: bool = True) -> hv.Image:
        return style.picture(self.resampled(values), self.bounds, self.axes, scale, bar=bar)

    def outline(self, inside: Array) -> Array:
        """The edges between the pixels that are `inside` and the rest, as a broken line (2, n)."""
        padded, parts = np.pad(inside.astype(bool), 1), []
        for axis in (0, 1):
            middle = np.argwhere(np.diff(padded, axis=axis)) - 1 + 0.5 * np.eye(2)[axis]
            along = np.array([[-0.5], [0.5], [np.nan]]) * np.eye(2)[1 - axis]
            parts.append(self.grid.sky(*(middle[:, None] + along).reshape(-1, 2).T))
        return style.joined(parts)

    @cached_property
    def beam(self) -> Array:
        """The half-maximum contour of a point's image, in the lower left corner."""
        if self.psf is None:
            return style.joined([])
        steps, (low, high) = self.grid.pixel_to_sky, self.square
        response = pixel_response(self.psf, steps, PSF_SUBSAMPLING, min(max(self.grid.shape) // 2, 24))
        rows, columns = ((np.arange(n) - (n - 1) / 2) / PSF_SUBSAMPLING for n in response.shape)
        offsets = steps @ contours(columns, rows, response, [response.max() / 2])
        if np.isnan(offsets).all():
            return offsets
        corner = np.maximum(low, self.bounds[:2]) + 0.05 * (high - low)
        return offsets + (corner - np.nanmin(offsets, axis=1))[:, None]

    def scale_bar(self, ink: str) -> list[Any]:
        """A round length in kpc, in the lower left corner."""
        if self.kpc_per_arcsec is None:
            return []
        low, side = self.square[0], np.ptp(self.square[:, 0])
        decade = 10 ** math.floor(math.log10(longest := 0.35 * side * self.kpc_per_arcsec))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
        x, y = low + 0.06 * side
        bar = np.array([[x, x + length / self.kpc_per_arcsec], [y, y]])
        label = [(x, y + 0.07 * side, f"{length:g} kpc")]
        return [style.line(bar, ink, width=2), style.texts(label, 8, align="left", colour=ink)]

    def caption(self, text: str, ink: str) -> hv.Labels:
        """In the upper left corner."""
        x, y = self.square[0] + np.ptp(self.square[:, 0]) * np.array([0.04, 0.92])
        return style.texts([(x, y, text)], 8, align="left", colour=ink)

    def panel(
        self,
        layers: Sequence[Any],
        title: str,
        ink: str,
        *,
        size: int = style.MAP_SIZE,
        scales: bool = True,
        **more: Any,
    ) -> Any:
        """`scales` adds the beam or the scale bar."""
        x, y = map(tuple, self.square.T)
        # White would be lost in a corner that has no data.
        colour = style.ORANGE if ink == "white" else ink
        beam = [] if self.psf is None else [style.line(self.beam, colour, width=1.5)]
        limits: dict[str, Any] = {"xlim": x, "ylim": y, "bgcolor": style.BLANK}
        layers = [*layers, *beam, *self.scale_bar(ink)] if scales else layers
        return style.framed(layers, title, self.axes, size=(size, size), **limits | more)


def contours(x: Array, y: Array, values: Array, levels: Sequence[float] | Array) -> Array:
    """The contours of `values` (y, x) as one broken line (2, n)."""
    generator = contourpy.contour_generator(x, y, values, line_type="Separate")
    return style.joined(np.transpose(part) for level in levels for part in generator.lines(level))  # type: ignore[arg-type]


def _box_about(inside: Array, margin: float) -> tuple[slice, slice]:
    """A box, as square as the field allows, about the pixels that are `inside`."""
    places = np.argwhere(inside if inside.any() else ~inside)
    needed = np.ptp(places, axis=0).max() + 1
    side = np.minimum(min(int(needed * (1 + 2 * margin)), max(needed, min(inside.shape))), inside.shape)
    first = np.clip((places.min(axis=0) + places.max(axis=0) + 1 - side) // 2, 0, inside.shape - side)
    return slice(first[0], first[0] + side[0]), slice(first[1], first[1] + side[1])


def image_plane(labelled: xr.DataArray, fitted: Array | None = None) -> Plane:
    """The whole field, or the part about the `fitted` pixels."""
    if min(labelled.sizes["y"], labelled.sizes["x"]) < 2:
        raise XlenskinError("This array is one pixel wide, so it makes no map; select a range of x and of y.")
    x_step, y_step = (float(labelled[dim][1] - labelled[dim][0]) for dim in ("x", "y"))
    setup = read_setup(labelled) or Setup(pixel_size=(x_step, y_step))
    # The coordinates' own steps, so that a field thinned for a quick look keeps its size.
    grid = arrays.grid_of(labelled, Setup(pixel_size=(x_step, y_step), grid_to_sky=setup.grid_to_sky))
    rows, columns = (slice(0, n) for n in grid.shape) if fitted is None else _box_about(fitted, 0.15)
    return Plane("image", grid.cropped(rows, columns), {"y": rows, "x": columns}, setup.psf)


def plane_of_source(result: xr.Dataset) -> Plane:
    """The whole grid of a fit's source, or of its measured maps."""
    x, y = result["source_x"].values, result["source_y"].values
    grid = Grid((y.size, x.size), np.array([x[0], y[0]]), np.diag([x[1] - x[0], y[1] - y[0]]))
    box = {"source_y": slice(0, y.size), "source_x": slice(0, x.size)}
    return Plane("source", grid, box, kpc_per_arcsec=result.attrs.get("kpc_per_arcsec"))


def source_plane(fit: xr.Dataset) -> Plane:
    """Framed on its light."""
    plane, x, y = plane_of_source(fit), fit["source_x"].values, fit["source_y"].values
    light = np.nan_to_num(plane.cut(fit["source"])).reshape(-1, y.size, x.size).sum(axis=0).clip(0)
    if not light.any():
        return plane
    held = np.array([_holding(x, light.sum(axis=0)), _holding(y, light.sum(axis=1))])
    widest = WIDEST_CAUSTIC * np.ptp(held, axis=1).max()
    for caustic in _caustics(fit):
        if np.ptp(both := np.hstack([held, caustic]), axis=1).max() <= widest:
            held = both
    return plane.about(held)


def _holding(places: Array, flux: Array) -> Array:
    """The first and the last place, without those that hold the outermost flux."""
    return places[np.searchsorted(np.cumsum(flux) / flux.sum(), [UNFRAMED, 1 - UNFRAMED])]


def _caustics(fit: xr.Dataset) -> list[Array]:
    """Each one's points (2, n), the smallest first."""
    line = np.array([fit["caustic_x"], fit["caustic_y"]]) if "caustic_x" in fit else style.joined([])
    parts = (
        part[:, np.isfinite(part[0])] for part in np.split(line, np.flatnonzero(np.isnan(line[0])), axis=1)
    )
    return sorted((part for part in parts if part.size), key=lambda part: np.ptp(part, axis=1).max())


def planes(fit: xr.Dataset) -> tuple[Plane, Plane]:
    return image_plane(fit["data"], fit["fitted_pixels"].values.astype(bool)), source_plane(fit)

"""What a gesture on the workbench does to its recipe."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.path import Path

from ..core.common import SPEED_OF_LIGHT, Array
from ..core.errors import XlenskinError
from ..core.lines import resolve_line
from ..data import arrays
from ..data.labels import Setup, read_setup
from ..workflows.recipe import Recipe
from .canvas import rounded_points

NEAR = 2.5  # pixels: how closely a mark must be clicked to erase it


def grid_to_sky(cube: xr.DataArray) -> Array:
    return np.reshape(arrays.setup_of(cube).grid_to_sky, (2, 2))


def _simplified(points: Array, tolerance: float) -> Array:
    """The corners that keep a line (2, n) within `tolerance` of itself (Douglas & Peucker 1973)."""
    chord, offsets = points[:, -1] - points[:, 0], points - points[:, :1]
    along = np.clip(chord @ offsets / max(chord @ chord, 1e-30), 0, 1)
    misses = np.hypot(*(offsets - chord[:, None] * along))
    if misses[k := int(misses.argmax())] <= tolerance:
        return points[:, [0, -1]]
    return np.hstack([_simplified(part, tolerance) for part in (points[:, : k + 1], points[:, k:])])


def with_mask(recipe: Recipe, cube: xr.DataArray, outline: Array) -> Recipe:
    corners = tuple(
        dict.fromkeys(rounded_points(_simplified(outline, min(arrays.setup_of(cube).pixel_size) / 4)))
    )
    grid = arrays.grid_of(cube, arrays.setup_of(cube))
    if len(corners) < 3 or not Path(corners).contains_points(grid.points().T).any():
        raise XlenskinError("That outline holds no pixel; drag a loop about what is to be left out.")
    return replace(recipe, masks=(*recipe.masks, corners))


def pixels_in(cube: xr.DataArray, corners: Array) -> dict[str, slice]:
    """The smallest box of pixels that holds these places (2, n) on the sky."""
    places, found = np.linalg.solve(grid_to_sky(cube), corners), {}
    for dim, along, step in zip("xy", places, arrays.setup_of(cube).pixel_size, strict=True):
        first, last = np.rint((np.array([along.min(), along.max()]) - float(cube[dim][0])) / step).astype(int)
        found[dim] = slice(max(first, 0), max(min(last + 1, cube.sizes[dim]), 0))
    return found


def with_box(recipe: Recipe, cube: xr.DataArray, pixels: dict[str, slice]) -> Recipe:
    x, y = (cube[dim].values[pixels[dim]] for dim in "xy")
    if min(x.size, y.size) < 4:
        raise XlenskinError("That box holds under 4 x 4 pixels; drag a larger one about the lens.")
    centre = grid_to_sky(cube) @ [x.mean(), y.mean()]
    size = np.array([x.size, y.size]) * arrays.setup_of(cube).pixel_size
    box: Any = rounded_points(np.transpose([centre, size]))
    return replace(recipe, box=box)


def erased(recipe: Recipe, cube: xr.DataArray, place: Array) -> Recipe:
    """Without the topmost thing at a place (2, 1). A click on nothing takes the box away."""
    (point,), reach = rounded_points(place), NEAR * max(arrays.setup_of(cube).pixel_size)
    marks = [*recipe.images, *([recipe.lens] if recipe.lens else [])]
    distances = [float(np.hypot(*np.subtract(mark, point))) for mark in marks]
    if marks and min(distances) <= reach:
        if (k := int(np.argmin(distances))) == len(recipe.images):
            return replace(recipe, lens=None)
        return replace(recipe, images=recipe.images[:k] + recipe.images[k + 1 :])
    for k in reversed(range(len(recipe.masks))):
        if Path(recipe.masks[k]).contains_point(point):
            return replace(recipe, masks=recipe.masks[:k] + recipe.masks[k + 1 :])
    return replace(recipe, box=None)


def with_range(recipe: Recipe, cube: xr.DataArray, low: float, high: float) -> Recipe:
    """The ends go to the edges of channels, so that rounding them changes nothing."""
    edges, velocity = arrays.channel_edges(cube), cube["velocity"].values
    if not (inside := (velocity >= low) & (velocity <= high)).any():
        raise XlenskinError("That range holds no channel; drag across the line and a few channels beyond it.")
    decimals = max(0, 1 - int(np.floor(np.log10(np.diff(edges).min()))))
    low, high = np.round([edges[inside].min(), edges[inside].max()], decimals).tolist()
    return replace(recipe, velocity=(low, high))


def moved_range(recipe: Recipe, before: xr.DataArray, after: xr.DataArray) -> Recipe:
    """The same wavelengths, once velocity is measured from another line or redshift."""
    old, new = ((read_setup(cube) or Setup()).zero_wavelength for cube in (before, after))
    if recipe.velocity is None or not old or not new:
        return recipe
    return with_range(
        recipe, after, *((SPEED_OF_LIGHT + np.array(recipe.velocity)) * old / new - SPEED_OF_LIGHT)
    )


def centring_redshift(recipe: Recipe, cube: xr.DataArray, line: str | None) -> float:
    """That which puts this line, or else the cube's own, in the middle of the range."""
    setup = read_setup(cube) or Setup()
    rest = resolve_line(line)[1] if line else setup.rest_wavelength
    if recipe.velocity is None or rest is None:
        raise XlenskinError("Choose the line and drag its range on the spectrum first.")
    if setup.zero_wavelength is None:
        raise XlenskinError("These data do not record their wavelengths; type the redshift.")
    seen = setup.zero_wavelength * (1 + float(np.mean(recipe.velocity)) / SPEED_OF_LIGHT)
    return round(seen / rest - 1, 6)

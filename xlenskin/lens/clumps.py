"""The hundreds of clumps of a parametric cluster model, in many versions at once. Lengths are arcseconds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..core.common import Array

TINY = 1e-30
BLOCK = 2**17  # deflections at a time, which then stay in the processor's cache


class Clumps(NamedTuple):
    """Clumps of one profile. Each array is (version, clump), with one row if all versions agree."""

    profile: str
    x: Array  # west
    y: Array  # north
    angle: Array  # of the major axis, in radians from x towards y
    axis_ratio: Array
    core: Array
    cut: Array
    strength: Array  # the deflection is in proportion to it

    @property
    def versions(self) -> int:
        return max(len(values) for values in self[1:])

    def chosen(self, which: Array | slice) -> "Clumps":
        return Clumps(self.profile, *(values[:, which] for values in self[1:]))


def _softened_isothermal(x: Array, y: Array, q: Array, core: Array) -> Array:
    """κ = 1 / 2√(r_c² + x²/(1 + ε)² + y²/(1 − ε)²), with ε = (1 − q)/(1 + q) (Kassiola & Kovner 1993)."""
    core, eccentricity = 2 * core / (1 + q), np.sqrt(np.maximum(1 - q * q, 1e-12))
    radius = np.sqrt(q * q * (core * core + x * x) + y * y) + TINY
    along = np.arctan(eccentricity * x / (radius + core))
    across = np.arctanh(eccentricity * y / (radius + q * q * core))
    return 2 * q / (1 + q) / eccentricity * np.array([along, across])


def _dpie(x: Array, y: Array, q: Array, core: Array, cut: Array) -> Array:
    """The difference of two (Elíasdóttir et al. 2007)."""
    return (_softened_isothermal(x, y, q, core) - _softened_isothermal(x, y, q, cut)) * cut / (cut - core)


def _isothermal_potential(x: Array, y: Array, q: Array, core: Array, cut: Array) -> Array:
    """ψ = √((1 − ε) x² + (1 + ε) y²), whose contours have the axis ratio q."""
    along, across = 2 * q * q / (1 + q * q) * x, 2 / (1 + q * q) * y
    return np.array([along, across]) / np.sqrt(along * x + across * y + TINY)


def _round_nfw(x: Array, y: Array, q: Array, core: Array, cut: Array) -> Array:
    """|α| = (ln(s/2) + F(s)) / s, with s = r / r_s (Bartelmann 1996)."""
    square = (x * x + y * y) / core**2 + 1e-12
    root = np.sqrt(np.abs(1 - square)) + TINY
    bend = np.where(square < 1, np.arcsinh(root / np.sqrt(square)), np.arctan(root)) / root
    return np.array([x, y]) * (np.log(square / 4) / 2 + bend) / (square * core)


# Each gives the deflection along and across the major axis, for a strength of 1.
PROFILES: dict[str, Callable[[Array, Array, Array, Array, Array], Array]] = {
    "dPIE": _dpie,
    "PIEMD": lambda x, y, q, core, cut: _softened_isothermal(x, y, q, core),
    "isothermal": _isothermal_potential,
    "NFW": _round_nfw,
    "point": lambda x, y, *shape: np.array([x, y]) / (x * x + y * y + TINY),
    "shear": lambda x, y, *shape: np.array([x, -y]),
    "sheet": lambda x, y, *shape: np.array([x, y]),
}


def deflections(clumps: Clumps, points: Array) -> Array:
    """Their sum (version, 2, n) at points (2, n). What the versions share is worked out once."""
    total = np.zeros((clumps.versions, 2, points.shape[1]))
    x, y, angle, *shape, strength = (np.asarray(values)[..., None] for values in clumps[1:])
    cos, sin = np.cos(angle), np.sin(angle)
    step = max(1, BLOCK // max(1, *(values.size for values in (x, y, angle, *shape))))
    for start in range(0, points.shape[1] if x.size else 0, step):
        west, north = points[0, start : start + step] - x, points[1, start : start + step] - y
        along, across = PROFILES[clumps.profile](cos * west + sin * north, cos * north - sin * west, *shape)
        for axis, part in enumerate((cos * along - sin * across, sin * along + cos * across)):
            total[:, axis, start : start + step] = (strength.swapaxes(1, 2) @ part)[:, 0]
    return total


def _on_axes(clumps: Clumps, west: Array, north: Array) -> Array:
    points = np.reshape(np.meshgrid(west, north), (2, -1))
    return deflections(clumps, points).reshape(-1, 2, north.size, west.size)


def on_grid(clumps: Clumps, west: Array, north: Array, nodes: int) -> Array:
    """Their sum (version, 2, north, west) on a grid.

    A clump that is far from the grid, or has a wide core, is smooth over it, and a polynomial through `nodes`
    Chebyshev nodes on each side gives it to about 2.4^−nodes. For the others the grid is halved.
    """
    if max(west.size, north.size) <= nodes + 2 or min(west.size, north.size) < 2:
        return _on_axes(clumps, west, north)
    middles, halves = zip(*(((a[-1] + a[0]) / 2, (a[-1] - a[0]) / 2) for a in (west, north)), strict=True)
    gap = np.hypot(clumps.x - middles[0], clumps.y - middles[1]) - np.hypot(*halves)
    core = clumps.core * (clumps.profile != "NFW")
    far = np.all(clumps.axis_ratio * np.hypot(gap.clip(0), core) >= max(halves), axis=0)
    far |= clumps.profile in ("shear", "sheet")

    at = chebyshev.chebpts1(nodes)
    coarse = _on_axes(clumps.chosen(far), middles[0] + halves[0] * at, middles[1] + halves[1] * at)
    columns, rows = (
        chebyshev.chebvander((axis - middle) / half, nodes - 1)
        @ np.linalg.inv(chebyshev.chebvander(at, nodes - 1))
        for axis, middle, half in zip((west, north), middles, halves, strict=True)
    )
    total = rows @ coarse @ columns.T
    if not far.all():
        near = clumps.chosen(~far)
        if west.size > north.size:
            total += np.concatenate([on_grid(near, w, north, nodes) for w in np.array_split(west, 2)], axis=3)
        else:
            total += np.concatenate([on_grid(near, west, n, nodes) for n in np.array_split(north, 2)], axis=2)
    return total

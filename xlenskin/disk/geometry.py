"""Where lines of sight meet a disc of tilted rings. Lengths are kpc, from the disc's centre."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from ..core.common import Array, kernel

WARP_RINGS = 48  # a warp is straight between these; each costs one pass over the rays
LAYERS = 7  # heights at which a thick disc is sampled
STEEPEST = 89.5  # degrees: a warp's polynomial may not tip a ring over


class Rings(NamedTuple):
    """The rings' orientation. The angles are polynomials in radius, constant beyond `edge`."""

    inclination: tuple[float, ...]
    position_angle: tuple[float, ...]
    thickness: float
    edge: float

    @property
    def warped(self) -> bool:
        return len(self.inclination) + len(self.position_angle) > 2

    def angles(self, radius: Array) -> tuple[Array, Array]:
        """Inclination and position angle in radians."""
        if not self.warped:
            return np.radians(min(max(self.inclination[0], 0), STEEPEST)), np.radians(self.position_angle[0])
        at = np.minimum(radius, self.edge)
        inclination = np.clip(polynomial.polyval(at, self.inclination), 0, STEEPEST)
        return np.radians(inclination), np.radians(polynomial.polyval(at, self.position_angle))


class Crossings(NamedTuple):
    """The places where lines of sight meet the disc, in the order of the lines."""

    ray: Array
    radius: Array
    projection: Array  # cos φ sin i: the share of the rotation speed that points away from the observer
    outward: Array  # sin φ sin i: the same for a radial flow
    weight: Array  # brightness on the sky, against a thin flat disc at the central inclination
    orbit: Array  # the radius at which the curves are read: in a thick disc, not that of the ring of light
    # (n, emitter): the light of gas outside the disc, for a flux of one. Such a parcel's weight is zero.
    own: Array | None = None


def ring_outline(
    rings: Rings, radius: Array, azimuth: Array, axis_ratio: Callable[[Array, Array], Array] | None = None
) -> Array:
    """Sky offsets (west, north) of points in the disc's plane; azimuth 0 is the receding major axis.

    With an `axis_ratio`, a function of cos i and the radius, they are on isophotes of that shape.
    """
    inclination, angle = rings.angles(radius)
    flattening = axis_ratio(np.cos(inclination), radius) if axis_ratio else np.cos(inclination)
    along, across = radius * np.cos(azimuth), radius * np.sin(azimuth) * flattening
    sin, cos = np.sin(angle), np.cos(angle)
    return np.array([across * cos - along * sin, along * cos + across * sin])


@kernel
def _deprojected(west: Array, north: Array, height: Array, turns: Array) -> tuple[Array, Array, Array]:
    """`turns` (4, n or 1) holds the sines of the inclination and the position angle, then their cosines."""
    radius, projection, outward = np.empty(west.size), np.empty(west.size), np.empty(west.size)
    for k in range(west.size):
        own = k if turns.shape[1] > 1 else 0
        lift, sin, flattening, cos = turns[0, own], turns[1, own], turns[2, own], turns[3, own]
        along = north[k] * cos - west[k] * sin
        across = (north[k] * sin + west[k] * cos - height[k] * lift) / flattening
        radius[k] = distance = math.sqrt(along**2 + across**2 + 1e-30)
        projection[k], outward[k] = along * lift / distance, -across * lift / distance
    return radius, projection, outward


def _in_ring(rings: Rings, west: Array, north: Array, height: Array, at: Array) -> tuple[Array, Array, Array]:
    """Radius and both projections in the plane of the ring at radius `at`."""
    angles = np.reshape(rings.angles(at), (2, -1))
    west, north = np.ascontiguousarray(west), np.ascontiguousarray(north)  # or it is compiled twice
    return _deprojected(west, north, height, np.concatenate([np.sin(angles), np.cos(angles)]))


@kernel
def _warp_crossings(
    west: Array,
    north: Array,
    height: Array,
    radii: Array,
    inclination: Array,
    angle: Array,
    half_width: float,
) -> tuple[Array, Array, Array]:
    """Find the stretches of radius whose rings pass within `half_width` of each line of sight.

    A stretch's length is its brightness. That stays finite and continuous where rings crowd or cross.
    """
    sin, cos, lift, stretch = np.sin(angle), np.cos(angle), np.sin(inclination), 1 / np.cos(inclination)
    found = np.empty((4 * west.size + radii.size, 3))
    count, miss = 0, np.empty(radii.size)
    for k in range(west.size):
        if count + radii.size > len(found):
            found = np.concatenate((found, found))
        for j in range(radii.size):
            along = north[k] * cos[j] - west[k] * sin[j]
            across = (north[k] * sin[j] + west[k] * cos[j] - height[k] * lift[j]) * stretch[j]
            miss[j] = math.sqrt(along**2 + across**2) - radii[j]
        for j in range(radii.size - 1):
            if min(miss[j], miss[j + 1]) >= half_width or max(miss[j], miss[j + 1]) <= -half_width:
                continue
            change = miss[j + 1] - miss[j] + 1e-30
            one, other = (-half_width - miss[j]) / change, (half_width - miss[j]) / change
            enter, leave = max(min(one, other), 0.0), min(max(one, other), 1.0)
            step = radii[j + 1] - radii[j]
            found[count, 0] = k
            found[count, 1] = abs(radii[j] + step * (enter + leave) / 2)
            found[count, 2] = step * (leave - enter) / (2 * half_width)
            count += 1
    return found[:count, 0].astype(np.int64), found[:count, 1].copy(), found[:count, 2].copy()


def crossings(rings: Rings, west: Array, north: Array) -> Crossings:
    """Every meeting of a line of sight with the disc: one for a thin flat disc, several otherwise."""
    ray, height, weight = np.arange(west.size), np.zeros(west.size), np.ones(west.size)
    if rings.thickness:
        nodes, shares = hermite_e.hermegauss(LAYERS)
        ray, height = np.repeat(ray, LAYERS), np.tile(rings.thickness * nodes, west.size)
        west, north, weight = west[ray], north[ray], np.tile(shares / shares.sum(), west.size)
    if not rings.warped:
        radius, projection, outward = _in_ring(rings, west, north, height, np.zeros(()))
        return Crossings(ray, radius, projection, outward, weight, radius)

    half_width = rings.edge / WARP_RINGS / 4
    radii = np.r_[-half_width, np.linspace(0, rings.edge, WARP_RINGS + 1), 1e4 * rings.edge]
    met, radius, length = _warp_crossings(
        west, north, height, radii, *rings.angles(radii.clip(0)), half_width
    )
    _, projection, outward = _in_ring(rings, west[met], north[met], height[met], radius)
    foreshortening = np.cos(rings.angles(np.zeros(()))[0]) / np.cos(rings.angles(radius)[0])
    return Crossings(ray[met], radius, projection, outward, weight[met] * length * foreshortening, radius)

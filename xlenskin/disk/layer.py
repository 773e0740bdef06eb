"""A thick disc at any inclination, as one parcel of gas on each line of sight.

Its light is taken to fall as exp(−R / scale − z² / 2h²) where that decides what a line of sight meets. The
rings keep their own brightness. The terms are smooth in h², down to a little below zero.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..core.common import Array, Values, in_kernels, kernel
from ..core.elementary import exp
from .distortions import in_plane
from .geometry import Crossings

HALF_LIGHT = 1.678  # an exponential disc's half-light radius, in scale lengths
# A path shorter than this, in scale lengths, would see the speeds' table and not the curve. So its effect is
# scaled from this one's, in proportion to h².
SHORTEST_PATH = 0.35
SPEEDS = 128
_STEPS = np.arange(-3.0, 4.0) * 0.93
STEPS = tuple(_STEPS / math.sqrt(np.average(_STEPS**2, weights=np.exp(-(_STEPS**2) / 2))))  # along a path


@in_kernels
def _trend(power: float, scale: float, radius: float) -> float:
    """About (radius + scale) to that `power`, against its value at half light. A true power is slow."""
    root = (1 + power / 2 * (radius - HALF_LIGHT * scale) / (radius + (2 + HALF_LIGHT) * scale)) ** 2
    return root * root


@in_kernels
def _flattening(cos2: float, height2: float, scale: float, flare: float, radius: float) -> float:
    """The isophotes' squared axis ratio. It holds to a tenth from one to four scale lengths.

    The layer's part of it falls outwards. With a `flare` of one it is about level, as for exp(−|z| / h).
    """
    own = 2 * height2 * _trend(flare, scale, radius) / (scale * (radius + scale))
    return np.maximum(cos2 + (1 - cos2) * own, cos2 / 4)


@kernel
def _isophotes(places: Array, height2: float, scale: float, flare: float) -> tuple[Array, Array, Array]:
    """The semi-major axis of the one through each place, and the two projections of that ring."""
    along, across, sine = places[0], places[1], places[2]
    radius, projection, outward = np.empty(sine.size), np.empty(sine.size), np.empty(sine.size)
    for k in range(sine.size):
        cos2, ring, aside = 1 - sine[k] ** 2, HALF_LIGHT * scale, 0.0
        for _ in range(3):
            aside = across[k] * math.sqrt(cos2 / _flattening(cos2, height2, scale, flare, ring))
            ring = math.sqrt(along[k] ** 2 + aside**2 + 1e-30)
        radius[k], projection[k], outward[k] = ring, along[k] * sine[k] / ring, aside * sine[k] / ring
    return radius, projection, outward


@kernel
def _paths(places: Array, height2: float, scale: float, trend: float) -> Array:
    """(4, n): the centre and the spread of the light that each line of sight meets, across the disc; the
    variance of the profile that was taken for that; and the share of this path's effect that counts.
    """
    along, across, sine, found = places[0], places[1], places[2], np.empty((4, places.shape[1]))
    centre, spread, width, share = found[0], found[1], found[2], found[3]
    for k in range(sine.size):
        true = height2 * sine[k] ** 2 / (1 - sine[k] ** 2)
        length = max(true, (SHORTEST_PATH * scale) ** 2)
        first = across[k] / (1 + length / (3 * scale**2))
        width[k] = scale * (math.sqrt(along[k] ** 2 + first**2) + 1.2 * scale)
        shrinking = 1 / (1 + length / width[k])
        centre[k], spread[k] = across[k] * shrinking, math.sqrt(length * shrinking)
        share[k] = max(true / length, -4.0) * _trend(trend, scale, abs(along[k]))
    return found


@kernel
def _means(along: Array, paths: Array, scale: float, speeds: Array) -> Array:
    """(3, n): over each path's light, the means of the radius, of V / R and of its square."""
    centre, spread, width, size = paths[0], paths[1], paths[2], along.size
    sums, radius, light, place = np.zeros((4, size)), np.empty(size), np.empty(size), np.empty(size)
    for step in STEPS:
        for k in range(size):
            y = centre[k] + step * spread[k]
            radius[k] = math.sqrt(along[k] ** 2 + y**2 + 1e-12)
            nearer = (math.sqrt(along[k] ** 2 + centre[k] ** 2) - radius[k]) / scale
            light[k] = exp(nearer + (y**2 - centre[k] ** 2) / (2 * width[k]) - step**2 / 2)
            place[k] = min(SPEEDS * radius[k] / (radius[k] + 2 * scale), SPEEDS - 1.001)
        for k in range(size):
            below = np.uintp(place[k])
            place[k] = speeds[below] + (place[k] - below) * (speeds[below + np.uintp(1)] - speeds[below])
        for k in range(size):
            spin = place[k] / radius[k]
            sums[0, k] += light[k]
            sums[1, k] += light[k] * radius[k]
            sums[2, k] += light[k] * spin
            sums[3, k] += light[k] * spin**2
    for n in range(1, 4):
        for k in range(size):
            sums[n, k] /= sums[0, k]
    return sums[1:]


class Layer(NamedTuple):
    height_squared: float  # kpc²: of the Gaussian scale height
    scale: float  # kpc: the light's scale length
    flare: float = 0.0  # as for `_flattening`
    path_factor: float = 1.0  # on that, where it weights the gas along a line of sight
    path_spread: float = 1.0  # on the variance of that gas's velocities
    path_trend: float = 0.0  # of the path's effect along the major axis: it is less where the light ends

    @classmethod
    def of(cls, values: Values) -> Self:
        """That of the departures, where `values` holds those."""
        shape = {name: float(values[name]) for name in cls._fields[2:] if name in values}
        return cls(float(values.get("height_squared", 0.0)), float(values.get("light_scale", 1.0)), **shape)

    @property
    def radii(self) -> Array:
        """At which `seen_through` needs the rotation curve."""
        return 2 * self.path_factor * self.scale * np.arange(SPEEDS) / (SPEEDS - np.arange(SPEEDS))

    def axis_ratio(self, cos: Array | float, radius: Array | float) -> Array:
        """Of the isophote with that semi-major axis, for the cosine of the inclination."""
        return np.sqrt(_flattening(cos**2, *self[:3], radius))  # type: ignore[arg-type]

    def roundness(self, inclination: float) -> float:
        """The same at half light, for degrees, but never zero."""
        cos = math.cos(math.radians(inclination))
        return math.hypot(self.axis_ratio(cos, HALF_LIGHT * self.scale), 0.02)

    def seen_through(self, at: Crossings, velocity: Array, speeds: Array) -> tuple[Crossings, Array, Array]:
        """From a thin disc's crossings and velocities to this one's, and the variance that its lines gain."""
        places = in_plane(at.radius, at.projection, at.outward)
        scale, arm = self.path_factor * self.scale, places[0] * places[2]
        paths = _paths(places, self.height_squared, scale, self.path_trend)
        (orbit, spin, square), share = _means(places[0], paths, scale, speeds), paths[3]
        orbit = np.abs(at.radius + share * (orbit - at.radius))
        at = Crossings(at.ray, *_isophotes(places, *self[:3]), at.weight, orbit)
        variance = self.path_spread * share * arm**2 * (square - spin**2)
        return at, velocity + share * (arm * spin - velocity), variance

"""A disc whose light is not round about its centre of motion, and one that is slightly thick."""

import math

import numpy as np

from ..core.common import Array, kernel

# These four define what a saved amount means. The reach is that of the departures.
OFFSET_UNIT = 0.25  # of the reach: so measured, knots shift the light about as much as they stretch it
LIGHT_SCALE = 0.22  # of the reach: the scale length of the light through which a thick disc is seen
LAYER_HEIGHT = 0.1  # of the reach: where the gas above and below the plane is sampled
NARROWEST = 0.25  # of a line's variance: a negative thickness may take the rest


@kernel
def in_plane(radius: Array, projection: Array, outward: Array) -> Array:
    """(3, n): each parcel's place along the major axis and across it, and the sine of its inclination."""
    places = np.empty((3, radius.size))
    for k in range(radius.size):
        sine = math.sqrt(projection[k] ** 2 + outward[k] ** 2)
        still = sine == 0
        scale = radius[k] / (sine + still)
        places[0, k], places[1, k], places[2, k] = (projection[k] + still) * scale, outward[k] * scale, sine
    return places


@kernel
def light_radius(places: Array, amounts: Array, reach: float) -> Array:
    """Of the ring of light through each place. `amounts` holds two ellipticities, then two offsets."""
    stretch, skew, radius = amounts[0], amounts[1], np.empty(places.shape[1])
    ahead, aside = OFFSET_UNIT * reach * amounts[2], OFFSET_UNIT * reach * amounts[3]
    keep = math.sqrt(1 + stretch**2 + skew**2)  # so that areas stay as they are
    for k in range(radius.size):
        along, across = places[0, k] - ahead, places[1, k] - aside
        first, second = (keep + stretch) * along + skew * across, skew * along + (keep - stretch) * across
        radius[k] = math.sqrt(first**2 + second**2)
    return radius


@kernel
def layer_radii(places: Array, reach: float) -> Array:
    """(3, n): where each line of sight crosses the plane, and a layer on either side of it."""
    radii = np.empty(places.shape)
    for layer, side in enumerate((0.0, 1.0, -1.0)):
        for k in range(places.shape[1]):
            offset = side * LAYER_HEIGHT * reach * places[2, k] / math.sqrt(max(1 - places[2, k] ** 2, 0.03))
            radii[layer, k] = math.sqrt(places[0, k] ** 2 + (places[1, k] + offset) ** 2 + 1e-30)
    return radii


@kernel
def thickened(
    thin: tuple[Array, Array, Array],
    places: Array,
    radii: Array,
    speeds: Array,
    height_squared: float,
    reach: float,
) -> tuple[Array, Array, Array]:
    """The light's radius, and the line's mean and width, to first order in the scale height squared.

    `thin` holds those of a thin disc, and `speeds` the rotation at `layer_radii`.
    """
    scale, share = LIGHT_SCALE * reach, height_squared / (2 * (LAYER_HEIGHT * reach) ** 2)
    (radius, velocity, dispersion), size = thin, radii.shape[1]
    inwards, shift, spread = np.zeros(size), np.zeros(size), np.zeros(size)
    for layer in (1, 2):
        for k in range(size):
            light = share * math.exp(min(max((radii[0, k] - radii[layer, k]) / scale, -2.0), 2.0))
            spin = speeds[layer, k] / radii[layer, k] - speeds[0, k] / radii[0, k]
            faster = spin * places[0, k] * places[2, k]
            inwards[k] += scale * (light - share)
            shift[k] += light * faster
            spread[k] += light * faster**2
    for k in range(size):
        inwards[k], shift[k] = radius[k] - inwards[k], velocity[k] + shift[k]
        spread[k] = math.sqrt(max(dispersion[k] ** 2 + spread[k], NARROWEST * dispersion[k] ** 2))
    return inwards, shift, spread

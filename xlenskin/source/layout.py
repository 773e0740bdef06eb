"""What is held still while the evidence is maximised: the mesh, the rings of light and the rays.

The mesh is cast back from image positions, its anchors. When the lens changes it is not rebuilt, since
an edge flip would make the evidence jump. It follows by the affine map that best carries the anchors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ..core.common import Array, kernel
from .mesh import spread_out

BOUNDARY_VERTICES = 24
FLATTEST_FRAME = 0.3  # the smallest axis ratio of light that the mesh's frame makes round
FAINT_FLOOR = 0.1  # the prior's amplitude where there is no light, against the disc's peak
RINGS = 20
VERTEX_SHIFT = 0.25  # rms in a jittered mesh, against the distance to the nearest vertex
RING_STRETCH = 0.04  # rms: about half the gap between outer rings


class Layout(NamedTuple):
    anchors: Array  # (2, n) in the image plane
    vertices: Array  # (n, 2) in the mesh's frame, where the light is about round
    boundary: Array  # (m, 2) in that frame
    frame_density: float  # the frame's area per square arcsecond when it was laid out
    amplitude: Array  # (n,) the scale of the brightness near each vertex
    edge: float  # kpc: where the rings end
    ring_amplitude: Array  # the scale of the brightness on each ring; empty for a source without rings
    rays_per_side: Array  # for each cell
    ring_roundness: float = 0.0  # the disc's axis ratio when the rings were laid out
    light_scale: float = 1.0  # kpc: the scale length of an exponential disc as long as the light


def ring_radii(edge: float, count: int) -> Array:
    """Radii of `count` rings of light, closer near the centre, and of a last one that is dark."""
    return edge * np.linspace(0, 1, count + 1) ** 1.3


def apply_affine(affine: Array, points: Array) -> Array:
    return affine[:, :2] @ points + affine[:, 2:]


def following_frame(layout: Layout, cast_back: Array) -> Array:
    """The affine map (2, 3) that takes the anchors' source positions closest to the vertices."""
    design = np.vstack([cast_back, np.ones(cast_back.shape[1])])
    weighted = design * layout.amplitude
    return np.linalg.solve(weighted @ design.T, weighted @ layout.vertices).T


def disc_peak(light: Array) -> float:
    """The peak of a map without any nucleus or knot: that of an exponential disc with the same outskirts.

    A quarter of such a disc's flux lies where it is fainter than a fifteenth of its peak.
    """
    if not (lit := light[light > 0]).size:
        return 0.0
    return float(min(lit.max(), 15 * np.quantile(lit, 0.25, weights=lit, method="inverted_cdf")))


def light_moments(points: Array, light: Array) -> tuple[Array, Array]:
    """The centroid and covariance of light at points (2, n)."""
    centre = points @ light / light.sum()
    offset = points - centre[:, None]
    return centre, (offset * light) @ offset.T / light.sum()


@kernel
def round_frame(points: Array, light: Array) -> Array:
    """The affine map (2, 3) after which the light is centred, round and of unit variance."""
    total = x = y = xx = xy = yy = 0.0
    for k in range(light.size):
        total, x, y = total + light[k], x + light[k] * points[0, k], y + light[k] * points[1, k]
    x, y = x / total, y / total
    for k in range(light.size):
        dx, dy, share = points[0, k] - x, points[1, k] - y, light[k] / total
        xx, xy, yy = xx + share * dx * dx, xy + share * dx * dy, yy + share * dy * dy
    mean, gap, turn = (xx + yy) / 2 + 1e-12, math.hypot((xx - yy) / 2, xy), math.atan2(2 * xy, xx - yy)
    along = 1 / math.sqrt(mean + gap)
    across = 1 / math.sqrt(max(mean - gap, FLATTEST_FRAME**2 * (mean + gap)))
    both, half = (along + across) / 2, (along - across) / 2
    cos, sin = half * math.cos(turn), half * math.sin(turn)
    frame = np.empty((2, 3))
    frame[0, 0], frame[0, 1], frame[0, 2] = both + cos, sin, -(both + cos) * x - sin * y
    frame[1, 0], frame[1, 1], frame[1, 2] = sin, both - cos, -sin * x - (both - cos) * y
    return frame


def enclosing_polygon(points: Array, growth: float) -> Array:
    """A convex polygon (m, 2) about points (2, n) and the unit circle, enlarged by `growth`."""
    turn = np.linspace(0, 2 * np.pi, BOUNDARY_VERTICES, endpoint=False)
    directions = np.array([np.cos(turn), np.sin(turn)])
    sides = spatial.ConvexHull(np.hstack([points, directions]).T).equations
    nearness = (sides[:, :2] @ directions / -sides[:, 2:]).max(axis=0)
    # A little roundness keeps neighbouring vertices off one straight line, where triangles have no area.
    corners = (directions / (0.95 * nearness + 0.05 * nearness.min()) * growth).T
    return corners[spatial.ConvexHull(corners).vertices]


def polygon_depth(polygon: Array, points: Array) -> Array:
    """How far out points (2, n) lie in a convex polygon about the origin: 0 there, 1 on its sides."""
    sides = spatial.ConvexHull(polygon).equations
    return (sides[:, :2] @ points / -sides[:, 2:]).max(axis=0)


def light_smoother(points: Array, light: Array, width: float = 0.3) -> Callable[[Array], Array]:
    """A function of positions (2, n): the light at `points` smoothed over `width`, on a floor.

    The floor falls outwards, though more slowly than a disc does. A level one would let noise in the wide
    outskirts outweigh the disc.
    """
    size, reach = 96, np.abs(points).max() + width
    pixel = 2 * reach / size
    bins = np.linspace(-reach, reach, size + 1)
    sums = (np.histogram2d(points[0], points[1], bins, weights=w)[0] for w in (light, None))
    total, count = (ndimage.gaussian_filter(part, width / pixel, mode="constant") for part in sums)
    smooth = total / (count + 1e-6 * count.max())
    peak = disc_peak(smooth)

    def amplitude(at: Array) -> Array:
        floor = FAINT_FLOOR * peak * np.exp(-(np.hypot(*at) - 1).clip(0))
        return floor + ndimage.map_coordinates(smooth, (at + reach) / pixel - 0.5, order=1, mode="nearest")

    return amplitude


def choose_vertices(points: Array, amplitude: Array, count: int) -> Array:
    """Which of the cast-back points (2, n) become vertices: densest where the source is bright."""
    return spread_out(points[0].copy(), points[1].copy(), (amplitude / amplitude.max()) ** 1.3, count)


def jittered(layout: Layout, seed: int) -> Layout:
    """A layout that might as well have been laid. Half have other rays where the source changes fast."""
    rng = np.random.default_rng(seed)
    gap = spatial.KDTree(layout.vertices).query(layout.vertices, k=2)[0][:, 1:]
    shift = VERTEX_SHIFT * gap * rng.standard_normal(layout.vertices.shape).clip(-2, 2)
    stretch = np.exp(RING_STRETCH * rng.standard_normal())
    rays = layout.rays_per_side + (layout.rays_per_side > 1) * bool(seed % 2)
    return layout._replace(vertices=layout.vertices + shift, edge=layout.edge * stretch, rays_per_side=rays)

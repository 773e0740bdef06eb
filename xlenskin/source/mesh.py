"""A Delaunay mesh whose outer vertices are held at zero, and linear interpolation on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import spatial

from ..core.common import Array, kernel


class Mesh(NamedTuple):
    points: Array  # (n, 2): the free vertices, then the boundary's
    free: int
    triangles: Array  # (m, 3), anticlockwise
    neighbours: Array  # (m, 3): the triangle opposite each corner, or −1
    to_barycentric: Array  # (m, 3, 3): (x, y, 1) to the corners' weights


def triangulate(vertices: Array, boundary: Array) -> Mesh:
    """The mesh of `vertices` (n, 2), which lie inside the convex polygon `boundary`."""
    points = np.vstack([vertices, boundary])
    delaunay = spatial.Delaunay(points)
    corners = np.concatenate([points[delaunay.simplices], np.ones((delaunay.nsimplex, 3, 1))], axis=2)
    to_barycentric = np.ascontiguousarray(np.linalg.inv(corners).transpose(0, 2, 1))
    return Mesh(points, len(vertices), delaunay.simplices, delaunay.neighbors, to_barycentric)


@kernel
def _walk(
    x: Array, y: Array, triangles: Array, neighbours: Array, to_shares: Array, free: int
) -> tuple[Array, Array]:
    vertex, weight, here = np.zeros((x.size, 3), np.int32), np.zeros((x.size, 3)), np.uintp(0)
    for k in range(x.size):
        # Neighbouring rays land close together, so each walk starts where the last one ended.
        for _ in range(len(triangles)):
            a = to_shares[here, 0, 0] * x[k] + to_shares[here, 0, 1] * y[k] + to_shares[here, 0, 2]
            b = to_shares[here, 1, 0] * x[k] + to_shares[here, 1, 1] * y[k] + to_shares[here, 1, 2]
            shares, least = (a, b, 1 - a - b), min(min(a, b), 1 - a - b)
            if least > -1e-12:
                for c in range(3):
                    counts = triangles[here, c] < free
                    vertex[k, c], weight[k, c] = triangles[here, c] * counts, shares[c] * counts
                break
            beyond = neighbours[here, np.uintp((a != least) * (1 + (b != least)))]
            if beyond < 0:
                break
            here = np.uintp(beyond)
    return vertex, weight


def interpolation(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """For points (2, n), three free vertices each and their weights, which are zero outside the mesh."""
    x, y = np.ascontiguousarray(points)
    return _walk(x, y, mesh.triangles, mesh.neighbours, mesh.to_barycentric, mesh.free)


@kernel
def cell_means(maps: Array, vertex: Array, weight: Array, area: Array, cell: Array, count: int) -> Array:
    """(n, cell): some maps (vertex, n), averaged over each cell's rays, as `interpolation` places those."""
    found = np.zeros((maps.shape[1], count))
    for k in range(cell.size):
        i, j, m = np.uintp(vertex[k, 0]), np.uintp(vertex[k, 1]), np.uintp(vertex[k, 2])
        a, b, c = weight[k, 0] * area[k], weight[k, 1] * area[k], weight[k, 2] * area[k]
        for n in range(maps.shape[1]):
            found[n, cell[k]] += a * maps[i, n] + b * maps[j, n] + c * maps[m, n]
    return found


@kernel
def spread_out(x: Array, y: Array, density: Array, count: int) -> Array:
    """Choose up to `count` of the points, evenly spaced but for a relative `density` per unit area."""
    chosen, gap, last = np.empty(count, np.int64), np.empty(x.size), 0
    for k in range(x.size):
        gap[k], last = math.inf, k if density[k] > density[last] else last
    for n in range(count):
        chosen[n], widest, furthest = last, 0.0, 0
        for k in range(x.size):
            gap[k] = min(gap[k], ((x[k] - x[last]) ** 2 + (y[k] - y[last]) ** 2) * density[k])
            if gap[k] > widest:
                widest, furthest = gap[k], k
        if widest <= 0:
            return chosen[: n + 1]
        last = furthest
    return chosen

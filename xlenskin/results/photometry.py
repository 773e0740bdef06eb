"""The source's flux, spectrum and map, and its lensed flux. All are linear in its light."""

from typing import NamedTuple, Self

import numpy as np

from ..core.common import Array, Values
from ..disk.surface import NODES
from ..evidence.brightness import ring_points
from ..evidence.problem import Problem
from ..evidence.scene import as_matrix
from ..observations.data import REFERENCE_WIDTH
from ..response.grid import cast_rays
from ..source.layout import apply_affine, polygon_depth
from .derived import convergence_shortfall, einstein_radius
from .half_light import hidden_square

GRID_SIDE = 64  # a few points to each of the mesh's triangles
GRID_CORE = (
    0.8  # standard deviations of the light: beyond this, the points' spacing grows with their distance
)
LENSED_RAYS = 8000
RING_POINTS = 24

Measures = dict[str, Array]  # each with a last axis along some sources


class Aperture(NamedTuple):
    """Where a source is measured. It is the same for every draw."""

    grid: Array  # (2, n) in the mesh's frame, which follows the lens
    grid_area: Array  # (n,)
    rays: Array  # (2, m): image positions that the lens sends to the mesh
    ray_area: float
    extent: float  # kpc; zero without a disc of gas
    einstein_radius: float  # zero without one
    hidden: float  # as `hidden_square` gives it

    @classmethod
    def of(cls, problem: Problem, values: Values, extent: float) -> Self:
        boundary, basis, data = problem.layout.boundary, problem.basis, problem.data
        low, high = (np.arcsinh(end(boundary, axis=0) / GRID_CORE) for end in (np.min, np.max))
        edges = GRID_CORE * np.sinh(np.linspace(low, high, GRID_SIDE + 1).T)
        grid = np.reshape(np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges)), (2, -1))
        area, inside = (
            np.outer(np.diff(edges[1]), np.diff(edges[0])).ravel(),
            polygon_depth(boundary, grid) < 1,
        )

        def depth(points: Array) -> Array:
            return polygon_depth(boundary, apply_affine(basis.frame(values), basis.trace(values, points)))

        # A field of its own, since the images may run past the cube's edge.
        rows, columns = data.blur.cells.shape
        field = data.blur.cells.cropped(
            slice(-rows // 2, rows + rows // 2), slice(-columns // 2, columns + columns // 2)
        )
        near = (depth(field.points()) < 1.2).reshape(field.shape)
        side = max(round(np.sqrt(LENSED_RAYS / max(near.sum(), 1))), 1)
        rays = cast_rays(field, side * near).points
        einstein = einstein_radius(problem.model, values, 2 * max(data.grid.shape) * data.grid.pixel_size)
        return cls(
            grid[:, inside],
            area[inside],
            rays[:, depth(rays) < 1],
            (field.pixel_size / side) ** 2,
            extent * problem.has_gas,
            einstein,
            hidden_square(problem, values),
        )


def measure(
    problem: Problem, values: Values, aperture: Aperture, coefficients: Array, structure: Array
) -> Measures:
    """For sources whose brightness is (coefficient, n), and whose δ is (channel, mode, n) as the sky has it.

    The source's own light is summed in the mesh's frame, which "to_source" takes to arcseconds.
    """
    basis, edges, count = problem.basis, problem.data.edges, coefficients.shape[1]
    to_source = np.linalg.inv(np.vstack([basis.frame(values), [0, 0, 1]]))[:2]
    places = [apply_affine(to_source, aperture.grid), basis.trace(values, aperture.rays)]
    if aperture.extent:
        places.append(
            ring_points(
                problem.model,
                basis.departed(values),
                basis.kpc_per_arcsec,
                aperture.extent * NODES,
                RING_POINTS,
            ).reshape(2, -1)
        )
    lines, size = basis.sightlines(values, np.hstack(places)), aperture.grid_area.size
    emitters, first_ring = basis.emitters(values, lines), size + aperture.rays.shape[1]
    weights = np.zeros(
        (2, len(lines.vertex))
    )  # of each place, in the source's own flux and in its lensed flux
    weights[0, :size], weights[1, size:first_ring] = aperture.grid_area, aperture.ray_area

    parcels = as_matrix(emitters.coefficient, emitters.weight, basis.size)
    light = (
        as_matrix(emitters.ray[:, None], np.ones((emitters.ray.size, 1)), len(lines.vertex)).T.tocsr()
        @ parcels
    )
    on_mesh, modes = (
        as_matrix(lines.vertex, lines.weight, basis.mesh.free),
        problem.modes[:, : structure.shape[1]],
    )
    summed = modes @ np.tensordot(np.diff(edges)[:, 0] / REFERENCE_WIDTH, structure, 1)
    found = {"map": light[:size] @ coefficients + on_mesh[:size] @ summed}
    profiles = emitters.profiles(edges)
    for prefix, weight in zip(("", "lensed_"), weights, strict=True):
        of_disc, by_vertex = weight @ light, weight @ on_mesh
        found[f"{prefix}flux"] = of_disc @ coefficients + by_vertex @ summed
        found[f"{prefix}spectrum"] = (
            profiles * weight[emitters.ray]
        ) @ parcels @ coefficients + by_vertex @ modes @ structure
    if aperture.extent:
        disc = coefficients * ~np.isin(np.arange(basis.size), list(basis.own_light.values()))[:, None]
        found["rings"] = (light[first_ring:] @ disc).reshape(NODES.size, RING_POINTS, count).mean(axis=1)
    for name, k in basis.own_light.items():
        found[f"{name}_flux"] = (weights[0] @ light)[k] * coefficients[k]
    geometry = {
        "to_source": to_source,
        "centre": np.array([values.get(f"disk_{axis}", 0.0) for axis in "xy"]),
    }
    if radius := aperture.einstein_radius:  # one step of Newton's method
        here, beyond = (convergence_shortfall(problem.model, values, at) for at in (radius, 1.001 * radius))
        geometry["einstein_radius"] = np.array(radius - here * 0.001 * radius / (beyond - here))
    return found | {name: np.repeat(part[..., None], count, -1) for name, part in geometry.items()}

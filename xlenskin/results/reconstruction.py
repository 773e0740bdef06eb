"""The most probable source of a fit, its error, and its image."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..core.common import Array, Values, kernel
from ..evidence.block import channel_terms
from ..evidence.images import Scene
from ..evidence.problem import Problem, Solution
from ..evidence.scene import Emitters, as_matrix
from ..fitting.light import brightness_operator, source_axes, value_and_error
from ..observations.data import REFERENCE_WIDTH, Block
from ..response.grid import cast_rays

LENSED_RAYS = 30_000


class Source(NamedTuple):
    """Each is (channel, point)."""

    value: Array
    error: Array
    prior: Array


class _Sampler(NamedTuple):
    """The source's parts at some points."""

    emitters: Emitters
    on_mesh: sparse.csr_array  # (point, vertex)
    modes: Array  # (vertex, mode)
    solution: Solution


@kernel
def _variances(starts: Array, columns: Array, weights: Array, covariance: Array) -> Array:
    """The diagonal of A C Aᵀ, for A in compressed rows."""
    found = np.zeros(starts.size - 1)
    for row in range(found.size):
        for i in range(starts[row], starts[row + 1]):
            for j in range(starts[row], starts[row + 1]):
                found[row] += weights[i] * weights[j] * covariance[columns[i], columns[j]]
    return found


def _block_source(scene: Scene, at: _Sampler, block: Block) -> Array:
    """(channel, field of `Source`, point)."""
    emitters, on_mesh, modes, (_, coefficients, root, *_) = at
    size, count = coefficients.size, on_mesh.shape[0]
    to_points = as_matrix(emitters.ray[:, None], np.ones((emitters.ray.size, 1)), count).T.tocsr()
    spread = linalg.solve_triangular(root, np.eye(size), lower=True).T if root.size else np.empty((size, 0))
    channels, profiles = [], scene.data.in_blocks(emitters.profiles(scene.data.edges))[block.channels]
    for profile, (places, structure_root, absorbed) in zip(
        profiles, channel_terms(block, scene), strict=True
    ):
        operator = to_points @ as_matrix(emitters.coefficient, emitters.weight * profile[:, None], size)
        loadings = modes @ np.linalg.inv(structure_root).T
        # δ takes up part of any error in the brightness.
        taken = loadings @ (absorbed[:, :-1] @ spread[places[:-1]] if root.size else absorbed[:, :0])
        errors = np.block([[spread, np.zeros((size, loadings.shape[1]))], [-taken, loadings]])
        both, prior = sparse.hstack([operator, on_mesh], "csr"), operator @ coefficients
        variance = _variances(both.indptr, both.indices, both.data, errors @ errors.T).clip(0)
        channels.append((prior + on_mesh @ (loadings @ absorbed[:, -1]), np.sqrt(variance), prior))
    return np.array(channels)


def source_at(problem: Problem, values: Values, solution: Solution, points: Array) -> Source:
    """The posterior of the source at positions (2, n), for the lens and disc held at `values`."""
    scene = problem.centred_on(solution.coefficients).scene(values, all_modes=True)
    lines = problem.basis.sightlines(values, points)
    on_mesh = as_matrix(lines.vertex, lines.weight, len(problem.modes))
    sampler = _Sampler(problem.basis.emitters(values, lines), on_mesh, problem.modes, solution)
    fields = problem.data.map_channels(partial(_block_source, scene, sampler)).swapaxes(0, 1)
    # Neighbouring channels' errors are nearly alike, so they unmix as values do.
    return Source(*map(problem.data.unmixed, fields))


def structure_modes(problem: Problem, values: Values, solution: Solution, *, all_modes: bool = True) -> Array:
    """The most probable δ as (channel, mode). Short of `all_modes`, those that change the evidence."""
    scene = problem.centred_on(solution.coefficients).scene(values, all_modes=all_modes, held=True)
    return problem.sums(scene).structure if len(scene.modes) else np.empty((scene.strength.size, 0))


def summed_structure(problem: Problem, modes: Array) -> Array:
    """δ at each vertex, summed over velocity, from (channel, mode)."""
    structure = problem.data.unmixed(modes) @ problem.modes[:, : modes.shape[1]].T
    return np.diff(problem.data.edges)[:, 0] @ structure / REFERENCE_WIDTH


def reduced_chi_square(problem: Problem, light: Array) -> float:
    total, model = 0.0, problem.whitened_image(light)
    for block in problem.data.blocks:
        for residual, blind in zip(block.whitened - model[block.channels], block.blind, strict=True):
            total += residual @ residual - np.sum((blind @ residual) ** 2)
    return float(total / problem.data.count)


def images_of_mesh(problem: Problem, values: Values) -> tuple[Array, float]:
    """Where evenly spread rays that land near the mesh do so (2, n), and the area that each stands for."""
    cells, corners = problem.data.blur.cells, problem.basis.mesh_points(values)
    # A field of its own, since the images may run past the cube's edge.
    rows, columns = cells.shape
    field = cells.cropped(slice(-rows // 2, rows + rows // 2), slice(-columns // 2, columns + columns // 2))
    cast = problem.basis.trace(values, field.points()).T
    near = np.all((cast >= corners.min(axis=1)) & (cast <= corners.max(axis=1)), axis=1).reshape(field.shape)
    side = max(round(np.sqrt(LENSED_RAYS / max(near.sum(), 1))), 1)
    return problem.basis.trace(values, cast_rays(field, side * near).points), (field.pixel_size / side) ** 2


def magnification(
    problem: Problem, values: Values, solution: Solution, structure: Array
) -> tuple[float, float]:
    """The lensed flux over the source's own, summed over velocity, and the brightness's share of its error.

    `structure` is δ, summed alike.
    """
    total = solution.coefficients.copy()
    total[: structure.size] += structure
    x, y = source_axes(problem.basis, values, 200)
    grid, (points, area) = np.reshape(np.meshgrid(x, y), (2, -1)), images_of_mesh(problem, values)
    own = brightness_operator(problem.basis, values, grid).sum(axis=0) * (x[1] - x[0]) * (y[1] - y[0])
    lensed = brightness_operator(problem.basis, values, points).sum(axis=0) * area
    ratio = float(lensed @ total / (own @ total))
    slope = (lensed - ratio * own) / (own @ total)
    return ratio, float(value_and_error(slope[None], solution)[1][0]) if solution.root.size else 0.0

"""What a source with given coefficients looks like: in the cells of the image plane, and in the data."""

import numpy as np

from ..core.common import Array, Values
from .problem import Problem, Solution, summed
from .terms import Sightlines


def disc_light(
    problem: Problem, values: Values, coefficients: Array, lines: Sightlines | None = None
) -> Array:
    """(channel, cell), without δ and before any spectral response. `lines` stand in for the rays' own."""
    emitters = problem.basis.emitters(values, lines or problem.sightlines(values))
    flux = emitters.brightness(coefficients) * problem.rays.area.take(emitters.ray)
    return emitters.light(
        flux, problem.cell_of_ray.take(emitters.ray), problem.cells.size, problem.data.edges
    )


def structure_modes(problem: Problem, values: Values, solution: Solution, *, all_modes: bool = True) -> Array:
    """The most probable δ as (channel, mode). Short of `all_modes`, those that change the evidence."""
    scene = problem.changed(reference=solution.coefficients).scene(values, all_modes=all_modes, held=True)
    return summed(scene).structure if len(scene.modes) else np.empty((scene.strength.size, 0))


def structure_maps(problem: Problem, structure: Array) -> tuple[Array, Array]:
    """δ, given as (channel, mode), as the fewest maps (vertex, n) and their spectra (channel, n)."""
    modes = problem.modes[:, : structure.shape[1]]
    few = structure.shape[1] < len(structure)
    return (modes.copy(), structure) if few else (modes @ structure.T, np.eye(len(structure)))


def cell_light(
    problem: Problem, values: Values, coefficients: Array, structure: Array | None = None
) -> Array:
    """The whole lensed source (channel, cell), for δ given as (channel, mode)."""
    light = problem.data.smoothed(disc_light(problem, values, coefficients))
    if structure is not None and structure.size:
        maps, spectra = structure_maps(problem, structure)
        light += problem.data.unmixed(spectra) @ problem.lensed_maps(values, maps)
    return light


def whitened_image(problem: Problem, light: Array) -> Array:
    """(channel, pixel): what `cell_light` gives, in units of the noise."""
    images = problem.data.mixed(problem.data.response.of_cells(problem.cells, light))
    images *= problem.data.output_weight
    return images


def whitened_residual(problem: Problem, light: Array) -> Array:
    """(channel, pixel): the data less that image, without the patterns to which the evidence is blind."""
    blocks = problem.data.blocks
    residual = np.vstack([block.whitened for block in blocks]) - whitened_image(problem, light)
    blinds = [blind for block in blocks for blind in block.blind]
    return np.array([row - blind @ row @ blind for row, blind in zip(residual, blinds, strict=True)])

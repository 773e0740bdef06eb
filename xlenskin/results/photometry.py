"""The source's own spectrum and size, and its lensed spectrum, for one set of parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.common import Array, Values
from ..disk.surface import NODES, Surface
from ..evidence.block import channel_terms
from ..evidence.images import Scene
from ..evidence.problem import Problem
from ..evidence.scene import as_matrix
from ..evidence.terms import Sightlines
from ..fitting.light import brightness_operator, ring_means, source_axes, value_and_error
from ..model.kinematics import gas
from ..model.model import component
from ..observations.data import REFERENCE_WIDTH, Block
from .reconstruction import images_of_mesh

SOURCE_SIDE = 128  # several points to each of the mesh's triangles; the cost grows as the square


class Sources(NamedTuple):
    """The most probable source, then draws from its posterior, along the last axis."""

    coefficients: Array  # (coefficient, n)
    structure: Array  # δ as (channel, vertex, n)


class Photometry(NamedTuple):
    """Brightness times square arcseconds, for each source."""

    own: Array  # (channel, n)
    lensed: Array  # (channel, n)
    half_light_radius: Array  # (n,): kpc in the disc's plane, or arcseconds on the sky without a disc


def _block_structure(scene: Scene, scatter: Array, seed: int, block: Block) -> Array:
    """δ as (channel, mode, n), given the brightness's departures from the scene's reference."""
    found = []
    for k, channel in zip(
        range(scene.strength.size)[block.channels], channel_terms(block, scene), strict=True
    ):
        drive = channel.absorbed[:, -1:] - channel.absorbed[:, :-1] @ scatter[channel.places[:-1]]
        drive[:, 1:] += np.random.default_rng([1, k, seed]).standard_normal(drive[:, 1:].shape)
        found.append(linalg.solve_triangular(channel.root.T, drive) if drive.size else drive)
    return np.array(found)


def drawn_coefficients(problem: Problem, values: Values, draws: int, seed: int) -> Array:
    """(coefficient, 1 + draws): the most probable, and then draws from their posterior."""
    solution = problem.solve(values)
    scatter = np.zeros((solution.coefficients.size, 1 + draws))
    if problem.joint:
        unit = np.random.default_rng(seed).standard_normal(scatter[:, 1:].shape)
        scatter[:, 1:] = linalg.solve_triangular(solution.root.T, unit)
    return solution.coefficients[:, None] + scatter


def sources(problem: Problem, values: Values, draws: int, seed: int) -> Sources:
    drawn = drawn_coefficients(problem, values, draws, seed)
    scene = problem.centred_on(drawn[:, 0].copy()).scene(values, all_modes=True)
    modes = problem.data.map_channels(partial(_block_structure, scene, drawn - drawn[:, :1], seed))
    return Sources(drawn, problem.modes @ problem.data.unmixed(modes))


def surfaces(problem: Problem, values: Values, coefficients: Array, extent: float) -> list[Surface]:
    """The disc's radial profile, for each source's coefficients."""
    operator = ring_means(problem.basis, problem.model, values, extent * NODES)
    error = value_and_error(operator, problem.solve(values))[1] if problem.joint else 0 * NODES
    return [Surface.through(extent, brightness, error) for brightness in (operator @ coefficients).T]


def _spectrum(problem: Problem, values: Values, lines: Sightlines, source: Sources) -> Array:
    """(channel, n): the source summed over some lines of sight."""
    emitters, size = problem.basis.emitters(values, lines), problem.basis.size
    lights = as_matrix(emitters.coefficient, emitters.weight, size).T
    by_coefficient = np.array([lights @ emitters.profiles(edges[None])[0] for edges in problem.data.edges])
    by_vertex = np.bincount(lines.vertex.ravel(), lines.weight.ravel(), problem.basis.mesh.free)
    return by_coefficient @ source.coefficients + by_vertex @ source.structure


def _radii(problem: Problem, values: Values, lines: Sightlines, light: Array) -> Array:
    if component(problem.model, "disk") is None:
        return np.hypot(*(lines.source - (lines.source @ light / light.sum())[:, None]))
    scale = problem.data.kpc_per_arcsec
    at = gas(problem.model, values, lines.source, kpc_per_arcsec=scale, instrumental=0.0, edge=lines.edge).at
    return np.bincount(at.ray, at.weight * at.radius) / np.bincount(at.ray, at.weight)


def _half_light_radius(problem: Problem, values: Values, lines: Sightlines, source: Sources) -> Array:
    light = brightness_operator(problem.basis, values, lines.source) @ source.coefficients
    summed = np.tensordot(np.diff(problem.data.edges)[:, 0] / REFERENCE_WIDTH, source.structure, 1)
    light += as_matrix(lines.vertex, lines.weight, len(summed)) @ summed
    radius = _radii(problem, values, lines, light[:, 0].clip(0))
    order = np.argsort(radius)
    growth = np.maximum.accumulate(np.cumsum(light[order], axis=0) - light[order] / 2, axis=0)
    return np.array(
        [
            np.interp(half, curve, radius[order])
            for half, curve in zip(light.sum(axis=0) / 2, growth.T, strict=True)
        ]
    )


def photometry(problem: Problem, values: Values, source: Sources) -> Photometry:
    basis = problem.basis
    x, y = source_axes(basis, values, SOURCE_SIDE)
    own = basis.sightlines(values, np.reshape(np.meshgrid(x, y), (2, -1)))
    points, area = images_of_mesh(problem, values)
    lensed = basis.sightlines(values, points)
    return Photometry(
        _spectrum(problem, values, own, source) * (x[1] - x[0]) ** 2,
        _spectrum(problem, values, lensed, source) * area,
        _half_light_radius(problem, values, own, source),
    )

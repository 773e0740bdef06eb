"""Choosing the regularisation strengths by the evidence."""

import math
from functools import partial

import numpy as np

from ..core.common import Array, Values
from ..evidence.block import channel_terms
from ..evidence.images import Scene
from ..evidence.problem import BRIGHTNESS, STRENGTH, STRUCTURE, Problem
from ..observations.data import Block
from .optimise import peak_along

LOG_RANGE = (math.log(STRENGTH.usual[0]), math.log(STRENGTH.usual[1]))
NO_STRUCTURE = STRENGTH.usual[1]


def best_strength(problem: Problem, values: Values, name: str) -> Values:
    """The values with one strength at the evidence's peak."""
    if name not in problem.strength_names:
        return values
    along, start = problem.along(name, values), math.log(min(values[name], 1e6))
    return values | {name: math.exp(peak_along(lambda x: along(math.exp(x)), start, *LOG_RANGE))}


def best_strengths(problem: Problem, values: Values) -> Values:
    values = best_strength(problem, values, BRIGHTNESS)
    return best_strength(problem, best_strength(problem, values, STRUCTURE), BRIGHTNESS)


def log_strength_error(problem: Problem, values: Values, name: str) -> float:
    """The error of ln λ, from the evidence's curvature and the prior's width."""
    below, at, above = map(problem.along(name, values), values[name] * np.exp([-0.5, 0, 0.5]))
    return (max(2 * at - below - above, 0) / 0.25 + 12 / (LOG_RANGE[1] - LOG_RANGE[0]) ** 2) ** -0.5


def _block_strengths(scene: Scene, block: Block) -> Array:
    grid, best = np.exp(np.linspace(*LOG_RANGE, 280))[:, None], []
    for channel, strength in zip(channel_terms(block, scene), scene.strength[block.channels], strict=True):
        power, axes = np.linalg.eigh(channel.root @ channel.root.T)
        power, drive = (power - strength).clip(0), axes.T @ channel.root @ channel.absorbed[:, -1]
        best.append(grid[np.argmax(np.sum(drive**2 / (power + grid) - np.log1p(power / grid), axis=1)), 0])
    return np.array(best)


def channel_strengths(problem: Problem, values: Values) -> Array:
    """The λ that each channel prefers for its own residuals, with the brightness at its most probable."""
    scene = problem.changed(reference=problem.solve(values).coefficients).scene(
        values, all_modes=True, held=True
    )
    return problem.data.map_channels(partial(_block_strengths, scene))

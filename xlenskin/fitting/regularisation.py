"""Choosing the regularisation strengths by the evidence."""

import math
from functools import partial

import numpy as np
from scipy import special

from ..core.common import Array, Values
from ..evidence.block import channel_terms
from ..evidence.images import Scene
from ..evidence.prediction import cell_light, structure_modes, whitened_image, whitened_residual
from ..evidence.problem import BRIGHTNESS, STRENGTH, STRUCTURE, Problem
from ..observations.data import Block
from ..observations.misfit import USUAL_SHARE, with_misfit
from .constants import DECISIVE
from .optimise import peak_along

LOG_RANGE = (math.log(STRENGTH.usual[0]), math.log(STRENGTH.usual[1]))
SHARES = np.geomspace(0.002, 0.8, 27)  # of each pixel's line, that may be left as misfit
MEAN_SHARE = 0.05  # of its exponential prior: in faint data, any chance excess would ask for a large one
MOMENTS = 5  # of each pixel's residual line, from its flux to its kurtosis
# 1/√λ, the brightness map's rms against the light. Each is as likely, from smooth discs to heaps of knots.
LUMPINESS = np.geomspace(0.05, 1.0, 9)
NO_STRUCTURE = STRENGTH.usual[1]


def best_strength(problem: Problem, values: Values, name: str) -> Values:
    """The values with one strength at the evidence's peak, or for a disc's light at its posterior mean.

    The peak has no knots wherever the data are too faint or too blurred to show them.
    """
    if name not in problem.strength_names:
        return values
    along, start, (low, high) = problem.along(name, values), min(values[name], 1e6), LOG_RANGE
    if name == BRIGHTNESS and problem.has_gas and problem.departures.vector.size:
        posterior = special.softmax(np.nan_to_num([along(own**-2) for own in LUMPINESS], neginf=-1e300))
        start, high = 1 / float(posterior @ LUMPINESS**2), -2 * math.log(LUMPINESS[0])
        if posterior.max() < 0.5:  # or else these steps are too coarse for it
            return values | {name: start}
    return values | {name: math.exp(peak_along(lambda x: along(math.exp(x)), math.log(start), low, high))}


def best_strengths(problem: Problem, values: Values) -> Values:
    values = best_strength(problem, values, BRIGHTNESS)
    return best_strength(problem, best_strength(problem, values, STRUCTURE), BRIGHTNESS)


def _likeliest_share(squares: Array, power: Array) -> float:
    """For residuals' `squares` and the signal's `power`, both in units of the noise."""
    # Where the faint pixels are tidier than stated, that must not hide the misfit of the bright.
    squares = squares / np.clip(squares[power <= np.median(power)].mean(), 0.5, 1)
    variances = (1 + own**2 * power for own in SHARES)
    gains = np.array([np.sum(squares * (1 - 1 / f) - np.log(f)) / 2 for f in variances]) - SHARES / MEAN_SHARE
    return float(SHARES[np.argmax(gains)]) if max(gains) > 2 * DECISIVE else 0.0


def best_misfit_share(problem: Problem, values: Values) -> float:
    """The share that, as more noise, makes the residuals likeliest; zero unless decisively.

    It is the largest of those for each pixel's residual flux, centre, width, skewness and kurtosis. The maps
    can hide a misfit in the first three, but not in the last two.
    """
    solution, data = problem.solve(values), problem.data
    light = cell_light(problem, values, solution.coefficients, structure_modes(problem, values, solution))
    fitted = data.output_weight.any(axis=0)
    line, residual = (
        (own(problem, light) * data.misfit_factors)[:, fitted] for own in (whitened_image, whitened_residual)
    )
    usual = np.asarray(with_misfit(data, USUAL_SHARE).misfit_factors)[:, fitted]
    power = np.average((usual**2 - 1).clip(0), 0, line**2 + 1e-30) / USUAL_SHARE**2
    changes = [line]
    for _ in range(min(MOMENTS, len(line)) - 1):
        changes.append(np.gradient(changes[-1], axis=0))
    moments = np.einsum("pck,cp->kp", np.linalg.qr(np.transpose(changes))[0], residual)
    return max(_likeliest_share(own**2, power) for own in moments)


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

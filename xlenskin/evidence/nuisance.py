"""The evidence with its departures integrated out, as a function of the parameters alone."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.common import Array, Values
from ..observations.data import Block
from .departures import STEP
from .images import tile_images
from .linear import Jacobian, Source
from .problem import Problem
from .terms import ImageTerm

WEAKEST_MODE = 0.1  # (signal / noise)² a priori: weaker departures are held still while sampling


class NuisancePrior(NamedTuple):
    """The departures' Gaussian prior, and what the determinants' gradient adds to ln E."""

    covariance: Array = np.empty((0, 0))
    logdet_gradient: Array = np.empty(0)  # d ln E / d coefficients that the model's derivatives do not show
    log_volume: float = 0.0  # what the uncertainty of the strengths adds to ln E
    # Other meshes, and other strengths, move the parameters by about this much. Each shift is one more image
    # with a unit prior.
    shifts: tuple[Values, ...] = ()
    shift_gradient: Array = np.empty(0)
    mean: Array | float = 0.0


def _combined(jacobian: Jacobian, weights: Array, block: Block) -> Array:
    """(channel, n, pixel): the derivatives, added with `weights` (derivative, n)."""
    scene, images = jacobian.scene._replace(coefficients=None), jacobian.images
    weights, response, first = weights.astype(scene.light.dtype), scene.data.response, 0
    if images is None:
        found = np.zeros((len(block.weight), weights.shape[1], response.size), weights.dtype)
    else:
        found = weights[: (first := images.shape[1])].T @ images[block.channels]
    for tile in response.tiles if scene.slopes else ():
        rows, owner, spectra = tile_images(scene, tile, block.channels, first)
        channels = zip(found[:, :, tile.outputs], spectra, block.weight[:, tile.outputs], strict=True)
        for sums, share, weight in channels:
            lit = np.flatnonzero(share)
            sums += weights[owner[lit]].T * share[lit] @ rows[lit, : weight.size] * weight
    return found


def with_departures_free(problem: Problem, values: Values, prior: NuisancePrior) -> Problem:
    """The problem that integrates the departures out, with their images as they are at `values`."""
    vector, count = problem.departures.vector, len(prior.shifts)
    if not vector.size + count:
        return problem
    source = Source.of(problem, values)
    shifted = (
        values | {name: values[name] + STEP * v for name, v in shift.items()} for shift in prior.shifts
    )
    jacobian = Jacobian.of(
        source, [partial(source.slope, source.problem, at, STEP) for at in shifted], departing=True
    )
    _, gradient, curvature = jacobian.linearised()

    root = linalg.block_diag(np.eye(count), np.linalg.cholesky(prior.covariance))
    power, axes = np.linalg.eigh(root.T @ curvature @ root)
    modes, kept = root @ axes, power > WEAKEST_MODE
    here = axes.T @ np.linalg.solve(root, np.r_[np.zeros(count), vector - prior.mean])
    mean = modes.T @ np.r_[prior.shift_gradient, prior.logdet_gradient] - here
    # The weak modes are integrated out once, here.
    drive, precision = (modes.T @ gradient + mean)[~kept], 1 + power[~kept].clip(0)
    constant = mean[kept] @ mean[kept] - here @ here + np.sum(drive**2 / precision - np.log(precision))
    images, weak = (
        problem.data.map_channels(partial(_combined, jacobian, modes[:, kept])),
        modes[count:, ~kept],
    )
    term = ImageTerm(
        images=images,
        products=np.sum([(exact := channel.astype(float)) @ exact.T for channel in images], axis=0),
        mean=mean[kept],
        constant=constant / 2 + prior.log_volume,
        origin=vector + weak @ (drive / precision),
        kept=modes[count:, kept],
        rest=weak / np.sqrt(precision),
        shifts=modes[:count, kept],
        logdet_gradient=(mean + here)[kept],
    )
    return problem.changed(image_term=term)


def nuisance_posterior(problem: Problem, values: Values) -> tuple[Array, Array]:
    """The departures' most probable coefficients, and the root (coefficient, n) of their covariance."""
    if (term := problem.assumptions.image_term) is None:
        return (vector := problem.departures.vector), np.empty((vector.size, 0))
    solution = problem.solve(values)
    spread = term.kept @ np.linalg.inv(solution.nuisance_root).T
    return term.origin + term.kept @ solution.nuisance, np.hstack([spread, term.rest])

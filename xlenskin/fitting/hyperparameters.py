"""The strength of each term of the departures' prior, by the evidence.

Each variance is set to its posterior mean rather than its peak. One that the data cannot tell from zero then
keeps the size that they cannot exclude. The draws take it from its whole posterior.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..core.common import Array
from ..evidence.departures import PriorTerm
from .constants import HYPERPRIOR_SHAPE

GRID = np.exp(np.linspace(-16, 5, 85))  # variances against the expected one
LOG_PRIOR = special.log_softmax(HYPERPRIOR_SHAPE * (np.log(GRID) - GRID))
RATE = math.sqrt(2)  # of the exponential distribution whose mean square is one
SWEEPS = 2
WEAKEST_MODE = 1e-3  # (signal / noise)² of a mode at its expected size: weaker ones are left out


class Hyperparameters(NamedTuple):
    variances: Array  # against the expected ones
    mean: Array  # of the coefficients' prior
    log_volume: float = 0.0  # ln E with these integrated out, less ln E with them held
    posteriors: tuple[Array | None, ...] = ()  # of each variance on GRID, where its term has no mean


def covariance_of(terms: Sequence[PriorTerm], variances: Array, size: int) -> Array:
    total = np.zeros((size, size))
    for (place, root, *_), variance in zip(terms, variances, strict=True):
        total[np.ix_(place, place)] += variance * root @ root.T
    return total


def _log_evidence(power: Array, drive: Array, variance: Array) -> Array:
    spread = 1 + np.multiply.outer(variance, power)
    return (variance * np.sum(drive**2 / spread, axis=-1) - np.sum(np.log(spread), axis=-1)) / 2


def _normalised(log_odds: Array) -> tuple[Array, float]:
    """Probabilities, and the logarithm of the odds' sum. scipy's would take most of a sweep's time."""
    odds = np.exp(log_odds - (top := log_odds.max()))
    return odds / odds.sum(), top + np.log(odds.sum())


def _two_sided(
    power: Array, drive: Array, matched: bool, most: float
) -> tuple[float, float, float, Array | None]:
    """The variance and mean of the Gaussian that stands for a term's prior; ln E's gain; the posterior.

    The mean variance lets in more noise than the mixture does. A `matched` one fits as many degrees of
    freedom. It gives the better estimate, but errors that are too small.
    """
    posterior, log_total = _normalised(
        np.where(most >= GRID, LOG_PRIOR, -np.inf) + _log_evidence(power, drive, GRID)
    )
    variance = posterior @ GRID
    if matched and power.sum() > WEAKEST_MODE:
        freedom = np.sum((signal := np.outer(GRID, power)) / (1 + signal), axis=1)
        variance = np.exp(np.interp(np.log(posterior @ freedom), np.log(freedom), np.log(GRID)))
    gain = float(log_total - _log_evidence(power, drive, variance))
    return float(variance), 0.0, gain, posterior


def _one_sided(power: Array, drive: Array, matched: bool) -> tuple[float, float, float, Array | None]:
    """The same for one coefficient that cannot be negative: a variance, which no real disc lacks.

    Its prior is exponential, so its posterior is a normal that is cut at zero. The Gaussian's mean gives it
    that posterior's mean, or if `matched` its median.
    """
    width = max(power.item(), WEAKEST_MODE**2) ** -0.5
    log_share = special.log_ndtr(score := (drive.item() - RATE) * width)
    log_total = math.log(RATE * width * math.sqrt(2 * math.pi)) + score**2 / 2 + log_share
    value = width * (score + math.sqrt(2 / math.pi) / special.erfcx(-score / math.sqrt(2)))
    variance = value / RATE + RATE**-2  # the posterior mean, were that prior a mixture of half normals
    if matched:
        value = width * (score - special.ndtri_exp(log_share - math.log(2)))
    mean = (value + variance * (value * power - drive)).item()
    level = _log_evidence(power, drive - power * mean, np.array(variance))
    level += mean * (drive - power * mean / 2).item()
    return variance, mean, log_total - level, None


def fit_hyperparameters(
    terms: Sequence[PriorTerm], start: Array | None, drive: Array, curvature: Array, matched: bool = False
) -> Hyperparameters:
    """For a likelihood exp(drive·u − ½ u·curvature·u) of the coefficients u. Each is set given the rest.

    One sweep is enough from the variances of a place nearby, the `start`. Those that are drawn or
    positive may be `matched`, for the best estimate.
    """
    if not terms:
        return Hyperparameters(np.empty(0), np.zeros(drive.size))
    # As independent measurements of unit error. Rounding is judged at the terms' own sizes.
    size = np.sqrt(np.diag(covariance_of(terms, np.ones(len(terms)), drive.size)))
    power, axes = np.linalg.eigh(curvature * np.outer(size, size))
    seen = power >= min(
        WEAKEST_MODE, power[-1]
    )  # one at least, so that the priors speak where the data do not
    power = power.clip(WEAKEST_MODE)
    measured = axes[:, seen].T @ (drive * size) / np.sqrt(power[seen])
    response = (axes[:, seen] * np.sqrt(power[seen])).T / size
    images = [response[:, place] @ root for place, root, *_ in terms]
    shares = np.array([image @ image.T for image in images])

    variances = np.ones(len(terms)) if start is None else start.copy()
    means, volumes = np.zeros((2, len(terms)))
    posteriors: list[Array | None] = [None] * len(terms)
    for _ in range(SWEEPS if start is None else 1):
        noise = np.eye(measured.size) + np.tensordot(variances, shares, 1)
        for k, image in enumerate(images):
            if terms[k].held:
                continue
            noise -= variances[k] * shares[k]
            left = measured - sum(mean * images[j][:, 0] for j, mean in enumerate(means) if mean and j != k)
            both = linalg.solve_triangular(
                np.linalg.cholesky(noise), np.column_stack([left, image]), lower=True, check_finite=False
            )
            own, directions = np.linalg.eigh(both[:, 1:].T @ both[:, 1:])
            pull = both[:, 0] @ both[:, 1:]
            variances[k], means[k], volumes[k], posteriors[k] = (
                _one_sided(own, pull, matched)
                if terms[k].positive
                else _two_sided(own.clip(0), pull @ directions, matched and terms[k].drawn, terms[k].most)
            )
            noise += variances[k] * shares[k]
    mean = np.zeros(drive.size)
    for (place, root, *_), value in zip(terms, means, strict=True):
        mean[place] += value * root[:, 0]
    return Hyperparameters(variances, mean, float(volumes.sum()), tuple(posteriors))


def positive(curvature: Array) -> Array:
    """Without the negative eigenvalues that rounding leaves."""
    values, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(values, 0) @ axes.T

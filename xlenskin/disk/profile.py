"""Gaussian line profiles, integrated over a channel."""

import math
from typing import Any

import numpy as np

from ..core.common import Array, in_kernels, kernel

REACH = 4.0  # standard deviations: a profile ends here, so that each channel lights only part of the disc
STRETCH = 512  # lines whose profiles stay in the processor's cache together
# Abramowitz & Stegun (26.2.19): the area beyond t is half this polynomial to the power −16, within 2e-7.
TAIL = (1.0, 0.0498673470, 0.0211410061, 0.0032776263, 0.0000380036, 0.0000488906, 0.0000053830)
SHARE, BY_VELOCITY, BY_LOG_WIDTH = range(3)  # a profile, or its derivative


@in_kernels
def _tail(t: float) -> tuple[float, float]:
    """The normal distribution's area beyond t, and its density. Unlike math.erf it vectorises."""
    p, slope = TAIL[6], 0.0
    for k in range(5, -1, -1):
        p, slope = TAIL[k] + t * p, p + t * slope
    inverse = 1 / p
    power = inverse * inverse
    power *= power
    power *= power
    return power * power / 2, 8 * slope * inverse * power * power


@in_kernels
def _up_to(edge: float, velocity: Array, inverse_width: Array, kind: int, out: Array) -> None:
    """The share of each line between its centre and a velocity, or that `kind` of its derivative."""
    scale = 1 / (1 - 2 * _tail(REACH)[0])
    if kind == SHARE:
        for k in range(velocity.size):
            z = (edge - velocity[k]) * inverse_width[k]
            out[k] = scale * math.copysign(0.5 - _tail(min(abs(z), REACH))[0], z)
        return
    for k in range(velocity.size):
        z = (edge - velocity[k]) * inverse_width[k]
        density = scale * _tail(min(abs(z), REACH))[1] * (abs(z) < REACH)
        out[k] = -density * (inverse_width[k] if kind == BY_VELOCITY else z)


@kernel
def channel_shares(velocity: Array, dispersion: Array, edges: Array, kind: int, out: Array) -> None:
    """Write to `out` (channel, line) the share of each line between each pair of `edges` (channel, 2)."""
    inverse, below, above = np.empty(velocity.size), np.empty(velocity.size), np.empty(velocity.size)
    lowest, highest, known = math.inf, -math.inf, math.inf
    for k in range(velocity.size):
        inverse[k], reach = 1 / dispersion[k], REACH * dispersion[k]
        lowest, highest = min(lowest, velocity[k] - reach), max(highest, velocity[k] + reach)
    for i in range(len(edges)):
        low, high, share = edges[i, 0], edges[i, 1], out[i]
        if max(low, high) <= lowest or min(low, high) >= highest:
            for k in range(velocity.size):
                share[k] = 0
            continue
        if low == known:
            below, above = above, below
        else:
            _up_to(low, velocity, inverse, kind, below)
        _up_to(high, velocity, inverse, kind, above)
        known = high
        for k in range(velocity.size):
            share[k] = above[k] - below[k]


def channel_share(velocity: Array, dispersion: Array, low: float, high: float) -> Array:
    """The share of each line that falls between two velocities."""
    share = np.empty((1, velocity.size))
    channel_shares(velocity, dispersion, np.array([[low, high]], float), SHARE, share)
    return share[0]


@kernel
def add_to_cells(shares: Array, flux: Array, cell: Array, out: Array) -> None:
    """Add each line's flux, times its `shares` (channel, line), to its cell of `out` (channel, cell)."""
    for i in range(len(shares)):
        share, image, lit = shares[i], out[i], False
        for k in range(flux.size):
            lit |= share[k] != 0
        for k in range(flux.size * lit):
            image[cell[k]] += share[k] * flux[k]


@kernel
def add_lines(velocity: Array, dispersion: Array, flux: Array, cell: Array, edges: Array, out: Array) -> None:
    """Fill an `out` of zeros likewise, with their flux per km/s. The shares are made a few at a time."""
    kind: Any = np.intp(SHARE)  # a constant would have a copy of that kernel compiled for it
    for first in range(0, flux.size, STRETCH):
        own = slice(first, first + STRETCH)
        shares = np.empty((len(edges), flux[own].size))
        channel_shares(velocity[own], dispersion[own], edges, kind, shares)
        add_to_cells(shares, flux[own], cell[own], out)
    for i in range(len(edges)):
        for k in range(out.shape[1]):
            out[i, k] /= edges[i, 1] - edges[i, 0]

"""What ties a cube's channels together: shared noise, the spectral response, and a continuum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.common import Array
from ..response.filters import Filter, blind_to, whitening_filter

# Hanning smoothing, then averaging by n: the correlation of neighbours is 3 / (8 n − 6), and a line gains
# a variance of 1 / (2 n²) channels squared. Without averaging they are 2 / 3 (1 / 6 two apart) and 1 / 2.
AVERAGED = np.array([16.0, 8.0, 4.0, 3.0, 2.0])
MEASURED_TO = 0.03  # a correlation this near that of averaging by 1 or 2 is taken to be it


def runs(edges: Array) -> list[Array]:
    """The channels of each stretch of the band that has no gap."""
    gaps = np.flatnonzero(edges[1:, 0] - edges[:-1, 1] > 0.5 * np.diff(edges[1:])[:, 0]) + 1
    return np.split(np.arange(len(edges)), gaps)


class Continuum(NamedTuple):
    """What each pixel has beside the line."""

    line_free: Array  # the channels that show it alone
    sloped: bool  # whether it is seen to have a slope

    def shapes(self, velocity: Array) -> Array:
        """(n, channel): a level, and a slope too if one is seen, or if it costs little.

        That is where both ends of the band have a few channels to fix it. Else it competes with rotation.
        """
        ends = (np.argmin(np.append(flags, False)) for flags in (self.line_free, self.line_free[::-1]))
        count = 2 if self.sloped or min(ends) >= 3 else 1
        return np.vander((velocity - velocity.mean()) / np.ptp(velocity), count, True).T

    def estimator(self, velocity: Array) -> Array:
        """(channel, line-free channel): its least-squares fit."""
        shapes = self.shapes(velocity).T
        return shapes @ np.linalg.pinv(shapes[self.line_free])

    def subtraction_gain(self, velocity: Array) -> Array:
        """What subtracting it does to the variance of each channel."""
        leverage = np.sum(self.estimator(velocity) ** 2, axis=1)
        return np.where(self.line_free, 1 - leverage, 1 + leverage)


class Spectral(NamedTuple):
    lags: Array = np.empty(0)  # the noise's correlation at offsets of 1, 2 … channels
    response: Array | None = None  # a channel's weights on the sky's spectrum in it and its neighbours
    continuum: Continuum | None = None

    def variance_of_sum(self, count: int) -> float:
        """Of `count` neighbouring channels of the line, against that of independent ones."""
        pairs = (1 - np.arange(1, self.lags.size + 1) / count).clip(0)
        shared = count / np.count_nonzero(self.continuum.line_free) if self.continuum else 0.0
        return max(float(1 + 2 * self.lags @ pairs + shared * (1 + 2 * self.lags.sum())), 0.1)

    def filter(self, level: Array, velocity: Array) -> Filter:
        """What makes channels with noise `level` independent, and free of continuum."""
        whitening = whitening_filter(self.lags, level)
        if self.continuum is None:
            return whitening
        # From the outside in: a channel without the line then never draws on one with it, and stays cheap.
        lit = ~self.continuum.line_free
        order = np.lexsort((-np.abs(velocity - (velocity[lit] if lit.any() else velocity).mean()), lit))
        return blind_to(self.continuum.shapes(velocity), whitening, level, order)

    def smoothing(self, edges: Array) -> Array | None:
        """The response as a matrix. The sky is taken to be level past the ends of each run of channels."""
        if self.response is None:
            return None
        parts = (np.eye(len(edges))[run] for run in runs(edges))
        return np.vstack([ndimage.correlate1d(part, self.response, 0, mode="nearest") for part in parts])

    def binned(self, factor: int, starts: Array, velocity: Array) -> "Spectral":
        """For the means of `factor` channels from each of the `starts`. The response keeps its variance."""
        both_ways, pairs = (
            np.r_[self.lags[::-1], 1, self.lags],
            factor - np.abs(np.arange(1 - factor, factor)),
        )
        shared = np.convolve(both_ways, pairs)[self.lags.size + factor - 1 :: factor]
        response, continuum = self.response, self.continuum
        if response is not None:
            variance = response @ (np.arange(response.size) - response.size // 2) ** 2 / factor**2
            response = np.array([variance / 2, 1 - variance, variance / 2])
        if continuum:
            free = np.logical_or.reduceat(continuum.line_free, starts)
            continuum = Continuum(free, len(continuum.shapes(velocity)) > 1)
        return Spectral(shared[1:] / shared[0], response, continuum)

    @property
    def signature(self) -> list[Array]:
        parts = self.lags, self.response, *(self.continuum or ())
        return [np.multiply(part, 1.0) for part in parts if part is not None and np.any(part)]


def response_from(alike: float) -> Array:
    """The smoothing that made neighbouring channels' noise so `alike`, taken to be a correlator's."""
    alike = next((usual for usual in (2 / 3, 0.3) if abs(alike - usual) < MEASURED_TO), alike)
    if alike > 2 / 3:  # wider than Hanning's: it grows as a Gaussian would
        variance = 0.5 * math.log(2 / 3) / math.log(min(alike, 0.99))
    else:
        variance = float(
            np.interp(alike, np.r_[0, 3 / (8 * AVERAGED - 6), 2 / 3], np.r_[0, 0.5 / AVERAGED**2, 0.5])
        )
    if 0 < variance < 0.5:  # smoothed in narrower channels, so its fourth moment is less
        outer = (2 * variance**2 - variance) / 24
        inner = variance / 2 - 4 * outer
        return np.array([outer, inner, 1 - 2 * (inner + outer), inner, outer])
    response, passes = np.ones(1), math.ceil(variance / 0.6)
    for _ in range(passes):
        response = np.convolve(response, np.array([0.5, passes / variance - 1, 0.5]) * variance / passes)
    return response

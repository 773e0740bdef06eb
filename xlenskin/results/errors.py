"""Errors of parameters and of what derives from them, from the curvature of the evidence."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.common import Array, Values
from ..core.parameters import Parameter
from ..evidence.departures import CURVE_KINDS, Departures
from ..fitting.settling import Peak
from ..fitting.space import Space

STEP = 1e-6


@dataclass(eq=False)
class Gaussian:
    """In the fitted coordinates about `x`, and then in the departures' amounts."""

    space: Space
    x: Array
    values: Values
    covariance: Array
    departures: Departures = field(default_factory=Departures)

    def slopes(self, function: Callable[[Values], Any], period: Any = None) -> Array:
        """d function / d (coordinates, amounts), on a last axis. Differences are taken modulo `period`."""
        x, departures, here = self.x, self.departures, self.values | self.space.decode(self.x)
        steps = np.r_[
            np.where(x + STEP > self.space.high, -STEP, STEP), np.full(departures.vector.size, STEP)
        ]
        moves = np.diag(steps)
        nudged = {k: self.space.decode(x + moves[k, : x.size]) for k in range(x.size)}
        for kind in set(CURVE_KINDS.values()) & set(departures.places):
            for k in range(x.size, steps.size)[departures.places[kind]]:
                nudged[k] = departures.at(departures.vector + moves[k, x.size :]).curve_values
        centre = np.asarray(function(here), dtype=float)
        slopes = np.zeros((*centre.shape, steps.size))
        for k, changed in nudged.items():
            change = np.asarray(function(here | changed)) - centre
            slopes[..., k] = (
                change if period is None else change - period * np.round(change / period)
            ) / steps[k]
        return slopes

    def error(self, function: Callable[[Values], Any]) -> Array:
        slopes = self.slopes(function)
        return np.sqrt(np.sum(slopes @ self.covariance * slopes, axis=-1))

    def _parameter_slopes(self, declared: dict[str, Parameter]) -> tuple[Array, Array]:
        period = np.array([parameter.period or 1e300 for parameter in declared.values()])
        return self.slopes(lambda values: [values[name] for name in declared], period), period

    def parameter_covariance(self, declared: dict[str, Parameter]) -> Array:
        slopes, period = self._parameter_slopes(declared)
        covariance = slopes @ self.covariance @ slopes.T
        # The angle of a round lens is anything at all, but no worse than that.
        shrink = period / np.maximum(np.sqrt(12 * np.diag(covariance)), period)
        return covariance * np.outer(shrink, shrink)


class Uncertainty(Gaussian):
    """That about a peak."""

    def __init__(self, peak: Peak, shifts: Array, covariance: tuple[Array, Array] | None = None) -> None:
        """`shifts` and a joint fit's `covariance` are as in an `Outcome`."""
        self._peak, self._shifts, self.space, self.x = peak, shifts, peak.point.space, peak.point.x
        self.departures = peak.point.problem.assumptions.departures
        self.values = peak.point.values | self.departures.curve_values
        self._added, self._scatter = peak.floor, shifts.T @ shifts
        if covariance is not None:
            self._added, self._scatter = (
                np.linalg.inv(covariance[0]) - peak.posterior.curvature,
                covariance[1],
            )
        self.covariance = self._inverse(peak.posterior.curvature) + self._scatter

    def _inverse(self, curvature: Array) -> Array:
        return np.linalg.inv(curvature + self._added)

    def loosened(self, freedom: Array) -> tuple["Uncertainty", Array]:
        """With `freedom` added to the amounts' prior covariance; and the step that the peak then takes."""
        peak, other = self._peak, copy.copy(self)
        looser = peak._replace(
            prior=peak.prior._replace(covariance=peak.prior.covariance + freedom)
        ).posterior
        covariance = self._inverse(looser.curvature)
        other.covariance = covariance + self._scatter
        return other, covariance @ (looser.gradient - peak.posterior.gradient)

    def of_amounts(self, kind: str) -> Array:
        """The covariance of one kind of departure."""
        place = self.departures.places[kind]
        return self.covariance[self.x.size :, self.x.size :][place, place]

    def parameter_shifts(self, declared: dict[str, Parameter]) -> tuple[Values, ...]:
        """Those of the peak, by name."""
        rows = self._shifts @ self._parameter_slopes(declared)[0].T
        return tuple(dict(zip(declared, row, strict=True)) for row in rows.tolist())

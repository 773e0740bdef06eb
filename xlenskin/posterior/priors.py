"""Proper priors, as densities over the coordinates that the samplers move in.

A default prior without a shape is flat in those coordinates: in the logarithm of a scale, and in the vector
that a size makes with its angle. A prior that the user gave is a density of the parameter itself.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.common import Array, Values
from ..core.parameters import Parameter, Prior
from ..evidence.problem import STRENGTH
from ..fitting.space import Space, within_prior
from ..model.model import Model, declarations, settings

BOX = 0.2  # the half-width of the priors of Rizzo et al. (2018), against the estimate
ARBITRARY_ZERO = ("x", "y", "velocity")  # scales on which a share of the estimate means nothing


@dataclass(frozen=True)
class _Line:
    """One parameter as one coordinate. An angle runs half a turn either way from `centre`."""

    name: str
    parameter: Parameter
    prior: Prior
    given: bool
    centre: float
    size = 1

    @property
    def width(self) -> float:
        low, high = self.prior.low, self.prior.high
        if self.parameter.log:
            return math.log(high / max(low, 1e-6 * high))
        return min(high - low, self.parameter.period or math.inf)

    @cached_property
    def _distribution(self) -> Any:
        return self.prior.frozen()

    def encode(self, values: Values) -> list[float]:
        return [math.log(values[self.name]) if self.parameter.log else values[self.name]]

    def decode(self, x: Array) -> dict[str, Array]:
        return {self.name: np.exp(x[:, 0].clip(max=700)) if self.parameter.log else x[:, 0]}

    def _density(self, value: Array) -> Array:
        low, high = self.prior.low, self.prior.high
        inside = (value > low) & (value < high)
        if self.prior.distribution:
            mass = self._distribution.cdf(high) - self._distribution.cdf(low)
            return np.where(inside, self._distribution.pdf(value) / mass, 0.0)
        if self.parameter.log and not self.given:
            return inside / (value.clip(low) * math.log(high / low))
        return inside / (high - low)

    def density(self, x: Array) -> Array:
        value, period = self.decode(x)[self.name], self.parameter.period
        if not period:
            return self._density(value) * (value if self.parameter.log else 1)
        first, last = (round((end - self.centre) / period) for end in (self.prior.low, self.prior.high))
        total = sum(self._density(value + turn * period) for turn in range(first - 1, last + 2))
        return total * (np.abs(value - self.centre) < period / 2)

    def record(self) -> dict[str, dict[str, Any]]:
        shape = "log-flat" if self.parameter.log and not self.given else "flat"
        shape = repr(self.prior) if self.prior.distribution else shape
        return {self.name: {"shape": shape, "low": self.prior.low, "high": self.prior.high}}


@dataclass(frozen=True)
class _Disc:
    """A size and its angle as two coordinates, within a circle."""

    axis: Any  # of the fit's space
    priors: dict[str, Prior]
    periods: dict[str, float]
    centre: Values
    size = 2

    @property
    def width(self) -> float:
        return 2 * self.axis.bounds()[0][1]

    def encode(self, values: Values) -> list[float]:
        return self.axis.encode(values)

    def decode(self, x: Array) -> dict[str, Array]:
        rows = [self.axis.decode(point) for point in x.tolist()]
        values = {name: np.array([row[name] for row in rows]) for name in self.priors}
        for name, period in self.periods.items():
            values[name] -= period * np.round((values[name] - self.centre[name]) / period)
        return values

    def _weight(self, distance: Array) -> Array:
        """The size's own density, if it has one, at some distances from the origin."""
        if not self.priors[self.axis.name].distribution:
            return np.ones(distance.shape)
        return self._distribution.pdf(self.axis.size_at(distance))

    @cached_property
    def _distribution(self) -> Any:
        return self.priors[self.axis.name].frozen()

    @cached_property
    def _mass(self) -> float:
        rings = (np.arange(400) + 0.5) * (step := self.width / 800)
        return float(2 * math.pi * step * rings @ self._weight(rings))

    def density(self, x: Array) -> Array:
        distance = np.hypot(*x.T)
        return (distance < self.width / 2) * self._weight(distance) / self._mass

    def record(self) -> dict[str, dict[str, Any]]:
        return {
            n: {"shape": f"{repr(p) if p.distribution else 'flat'} vector", "low": p.low, "high": p.high}
            for n, p in self.priors.items()
        }


class Priors:
    """The free parameters as points (n, coordinate), with a normalised prior."""

    def __init__(
        self, model: Model, priors: Mapping[str, Prior], estimates: Values, *, box: bool = False
    ) -> None:
        physical, own = declarations(model), settings(model)
        self.declared = {name: physical.get(name, STRENGTH) for name in priors}
        self.boxed = [n for n in priors if box and n in physical and own[n] is None]
        self.boxed = [n for n in self.boxed if physical[n].scale not in ARBITRARY_ZERO and estimates[n]]
        self.bounds = dict(priors) | {n: _box(estimates[n], physical[n], priors[n]) for n in self.boxed}
        given = {name for name in priors if own.get(name) is not None or name in self.boxed}

        self._axes: list[_Line | _Disc] = []
        single = list(priors)
        for axis in Space(model, priors, [name for name in physical if name not in given])._axes:
            if len(axis.bounds()) == 2:
                pair = {name: priors[name] for name in axis.decode([0.0, 0.0])}
                periods = {name: period for name in pair if (period := physical[name].period)}
                self._axes.append(_Disc(axis, pair, periods, estimates))
                single = [name for name in single if name not in pair]
        self._axes += [_Line(n, self.declared[n], self.bounds[n], n in given, estimates[n]) for n in single]
        ends = np.cumsum([axis.size for axis in self._axes])
        self._parts = [(a, slice(end - a.size, end)) for a, end in zip(self._axes, ends, strict=True)]
        self.widths = np.array([axis.width for axis in self._axes for _ in range(axis.size)])
        self.columns = {axis.name: part.start for axis, part in self._parts if isinstance(axis, _Line)}

    def coordinates(self, names: Collection[str]) -> Array:
        """Where those of some parameters lie in a point."""
        own = (part for axis, part in self._parts if any(name in names for name in axis.record()))
        return np.array([k for part in own for k in range(part.start, part.stop)], int)

    def encode(self, values: Values) -> Array:
        return np.array([x for axis in self._axes for x in axis.encode(values)])

    def decode(self, points: Array, names: Any = None) -> dict[str, Array]:
        """Every free parameter's values, or only those of some that have coordinates of their own."""
        values: dict[str, Array] = {}
        for axis, part in self._parts:
            if names is None or getattr(axis, "name", None) in names:
                values |= axis.decode(points[:, part])
        return {name: values[name] for name in self.declared if name in values}

    def log_density(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.sum([np.log(axis.density(points[:, part])) for axis, part in self._parts], axis=0)

    def record(self) -> dict[str, dict[str, Any]]:
        records = {name: record for axis in self._axes for name, record in axis.record().items()}
        return {name: records[name] for name in self.declared}

    def gaussian(self, estimates: Values, covariance: Array) -> tuple[Array, Array]:
        """A mean and a covariance of the free parameters, carried into the coordinates."""
        inside = {n: _off_bounds(estimates[n], self.declared[n], self.bounds[n]) for n in self.declared}
        slopes = np.transpose([_slope(self.encode, inside, name) for name in self.declared])
        spread = slopes @ covariance @ slopes.T / np.outer(self.widths, self.widths)
        spread += np.diag(1e-8 * np.diag(spread) + 1e-20)
        # Nothing is wider than its prior.
        variances, axes = np.linalg.eigh(spread)
        spread = axes * variances.clip(1e-20, 1 / 12) @ axes.T
        return self.encode(inside), spread * np.outer(self.widths, self.widths)


def _box(estimate: float, parameter: Parameter, prior: Prior) -> Prior:
    low, high = estimate - BOX * abs(estimate), estimate + BOX * abs(estimate)
    return Prior(low, high) if parameter.period else Prior(max(low, prior.low), min(high, prior.high))


def _off_bounds(value: float, parameter: Parameter, prior: Prior) -> float:
    """On a bound the prior is zero, and a vector of no length has no angle."""
    span = prior.high - prior.low
    margin = 1e-6 * (min(span, value) if parameter.log else span)
    return within_prior(value, parameter, Prior(prior.low + margin, prior.high - margin))


def _slope(encode: Callable[[Values], Array], values: Values, name: str) -> Array:
    step = 1e-7 * (abs(values[name]) or 1.0)
    return (encode(values | {name: values[name] + step}) - encode(values)) / step

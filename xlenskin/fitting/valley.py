"""The inclination's long side, measured by walking down the valley towards face-on.

The curvature at the peak holds the departures' strengths as they are there. A rounder disc can often do
nearly as well with other strengths, so the evidence falls more slowly than the curvature says.
"""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.common import Array
from ..model.kinematics import formula
from ..model.model import component
from .departures import Pattern
from .settling import Peak, Point, climb_from, reweighed

INCLINATION = "disk_inclination"
FIRST_LEG = 4.0  # standard errors: far enough for the fall to stand out from the mesh's roughness
FALLEN = 3.0  # in ln E: what lies further on has too little weight to be worth another leg
ROUNDEST = 20.0  # degrees: the walk ends here, or halfway to face-on. The prior sin i leaves little beyond.
LEG_GAIN = 0.5  # of ln E, too small to take


class Station(NamedTuple):
    inclination: float  # degrees
    fall: float  # of the log posterior from its peak, with all else integrated out


def _rounding(inclination: Array | float, start: float) -> Array:
    """Both the light and the motion measure ln cos i."""
    return np.log(np.cos(np.radians(inclination)) / np.cos(np.radians(start)))


def _log_prior(inclination: Array | float, peak: float) -> Array:
    """sin i, with its slope at the peak balanced by the likelihood's."""
    own = np.log(np.sin(np.radians(inclination)) / np.sin(np.radians(peak)))
    return own + _rounding(inclination, peak) / np.tan(np.radians(peak)) ** 2


def inclination_spread(
    peak: float, error: float, stations: Sequence[Station] = (), bounds: Sequence[float] = (0.0, 90.0)
) -> float:
    """The posterior's rms distance from its peak, where the curvature gives `error`. All are in degrees."""
    width = np.tan(np.radians(peak)) * np.radians(error)
    reach = 12 * max([error, *(peak - one.inclination for one in stations)])
    at = np.linspace(max(peak - reach, bounds[0], 0.05), min(peak + 12 * error, bounds[1], 89.95), 2000)
    fall = (_rounding(at, peak) / width) ** 2 / 2
    if stations:
        visited, measured = np.array(sorted(stations)).T
        shares = (measured + _log_prior(visited, peak)) / ((_rounding(visited, peak) / width) ** 2 / 2)
        fall *= np.where(at < peak, np.interp(at, visited, shares.clip(0, 1)), 1.0)
    return float(np.sqrt(special.softmax(_log_prior(at, peak) - fall) @ (at - peak) ** 2))


def inclination_axis(point: Point) -> int | None:
    """The coordinate of a rotating disc's inclination, if that is free and the disc may depart."""
    if point.problem.assumptions.departures.nodes is None or not component(point.problem.model, "rotation"):
        return None
    return next((k for k, (name, _) in enumerate(point.space.labels) if name.endswith(INCLINATION)), None)


def _faster(point: Point) -> Array:
    """The change of the coordinates that most nearly adds one to ln V at every radius."""
    radius = point.problem.assumptions.departures.radii

    def speeds(x: Array) -> Array:
        return formula(point.problem.model, "rotation", point.values | point.space.decode(x), radius)

    here = speeds(point.x)
    slopes = np.array([speeds(x) - here for x in point.x + 1e-5 * np.eye(point.x.size)]) / 1e-5
    ridge = 1e-4 * (here @ here + 1e-30) * np.eye(point.x.size)
    return np.linalg.solve(slopes @ slopes.T + ridge, slopes @ here)


class Valley:
    """That of one disc. `own` is its part of the `peak`'s point, whose coordinates lie there at `place`."""

    def __init__(self, peak: Peak, shapes: list[Pattern], own: Point, place: Array) -> None:
        self.peak, self.shapes, self.space = peak, shapes, peak.point.space
        self.axis = int(place[inclination_axis(own)])
        self.summit, self.faster = own.values[INCLINATION], np.zeros(peak.tilt.size)
        self.faster[place[: own.x.size]] = _faster(own)
        self.unit = self.summit / peak.point.x[self.axis]
        self.bounds = self.space.low[self.axis] * self.unit, self.space.high[self.axis] * self.unit
        column = np.linalg.inv(peak.posterior.curvature + peak.floor)[self.axis]
        self.error = float(np.sqrt(column[self.axis]) * self.unit)
        self.per_degree = column / column[self.axis] / self.unit

    def _step(self, start: float, end: float) -> Array:
        """About the valley's course between two inclinations. It keeps V sin i, which the data fix."""
        rounding, slope = _rounding(end, start), np.tan(np.radians(self.summit))
        missed = np.log(np.sin(np.radians(start)) / np.sin(np.radians(end))) - rounding / slope**2
        step = missed * self.faster - np.degrees(rounding / slope) * self.per_degree
        step[self.axis] = (end - start) / self.unit
        return step

    def _held_at(self, inclination: float, last: Peak) -> Peak:
        step = self._step(last.point.x[self.axis] * self.unit, inclination)
        point, held = last.point.stepped(step), copy.copy(self.space)
        held.low, held.high = held.low.copy(), held.high.copy()
        held.low[self.axis], held.high[self.axis] = point.x[self.axis] + np.array([0, 1e-10])
        start = reweighed(point.within(held), self.shapes, last.variances, last.tilt)
        top = climb_from(start, self.shapes, LEG_GAIN)[0]
        return top._replace(point=top.point.within(self.space))

    def _level(self, peak: Peak) -> float:
        """The log posterior of its inclination, by Laplace's method."""
        curvature, count = peak.posterior.curvature + peak.floor, peak.point.x.size
        others = np.delete(np.delete(curvature, self.axis, 0), self.axis, 1)
        volume = np.linalg.slogdet(curvature[count:, count:])[1] - np.linalg.slogdet(others)[1]
        return peak.log_evidence + self.space.log_prior(peak.point.x) + volume / 2

    def _legs(self) -> Iterator[float]:
        """Where each ends: twice as far as the last."""
        end, cosine = max(min(ROUNDEST, self.summit / 2), self.bounds[0]), np.cos(np.radians(self.summit))
        rounding = FIRST_LEG * np.tan(np.radians(self.summit)) * np.radians(self.error)
        while rounding < 0.8 * _rounding(end, self.summit):
            yield float(np.degrees(np.arccos(cosine * np.exp(rounding))))
            rounding *= 2
        if end < self.summit - self.error / 2:
            yield end

    def stations(self) -> list[Station]:
        found, top, last = list[Station](), self._level(self.peak), self.peak
        with contextlib.suppress(np.linalg.LinAlgError):  # where the lens collapses the mesh, the valley ends
            for inclination in self._legs():
                last = self._held_at(inclination, last)
                found.append(Station(inclination, top - self._level(last)))
                if not found[-1].fall < FALLEN:
                    break
        return found

    def shift(self) -> Array:
        """A row whose outer product is the covariance that the curvature leaves out."""
        spread = inclination_spread(self.summit, self.error, self.stations(), self.bounds)
        way = min(spread, self.summit / 2)
        return self._step(self.summit, self.summit - way) / way * np.sqrt(max(spread**2 - self.error**2, 0))

"""The climb of several observations' evidences together.

Each is linearised as in a fit of its own, along the coordinates that it depends on, and the quadratics are
added. What departs from the model for all of them alike, the lens's multipoles, is one set of amounts.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.common import Array, Values
from ..core.parameters import Prior
from ..evidence.linear import DeparturePrior, Linearised
from ..evidence.problem import BRIGHTNESS, Problem
from ..model.joint import Tie
from ..model.model import Model
from .departures import Pattern, Scales, patterns
from .optimise import Quadratic
from .scatter import peak_shifts
from .settling import Peak, Point, climb_from, measured_tilt, positive, reweighed
from .space import Space
from .strengths import tuned
from .valley import Valley, inclination_axis


class Part(NamedTuple):
    tie: Tie
    problem: Problem
    values: Values  # under its own names, with its strengths
    scales: Scales
    lenders: dict[str, int]  # for each kind of departure that it takes from an earlier part, that part


class PartSpace(Space):
    """The joint fit's coordinates on which one part depends. Their priors are the whole's to add."""

    def __init__(self, model: Model, priors: Mapping[str, Prior], tie: Tie, held: Values) -> None:
        super().__init__(model, priors, [name for name in Space(model, priors).names if name in tie.needs])
        self._densities, self._tie, self._held = {}, tie, held

    def decode(self, x: Array) -> Values:
        return self._tie.values(self._held | super().decode(x))


@dataclass(frozen=True, eq=False)
class JointPoint:
    """As a `Point`. `places` says where each part's coordinates and amounts lie among the whole's."""

    points: list[Point]
    places: list[Array]
    space: Space
    x: Array
    u: Array

    def added(self, vectors: Sequence[Array]) -> Array:
        total = np.zeros(self.x.size + self.u.size)
        for place, vector in zip(self.places, vectors, strict=True):
            total[place] += vector
        return total

    @cached_property
    def local(self) -> Linearised:
        count, parts = self.x.size, [point.local for point in self.points]
        gradient = self.added([part.gradient for part in parts])
        curvature = np.zeros((gradient.size,) * 2)
        for place, part in zip(self.places, parts, strict=True):
            curvature[np.ix_(place, place)] += part.curvature
        slope, bend = self.space.prior_quadratic(self.x)
        gradient[:count] += slope
        curvature[:count, :count] += bend
        total = sum(part.solution.log_evidence for part in parts)
        return Linearised(parts[0].solution._replace(log_evidence=total), gradient, curvature)

    @property
    def probed(self) -> Array:
        own = [place[point.probed] for point, place in zip(self.points, self.places, strict=True)]
        return np.unique(np.concatenate([np.arange(self.x.size), *own]))

    def stepped(self, step: Array) -> "JointPoint":
        points = [point.stepped(step[place]) for point, place in zip(self.points, self.places, strict=True)]
        x = np.clip(self.x + step[: self.x.size], self.space.low, self.space.high)
        return replace(self, points=points, x=x, u=self.u + step[x.size :])

    def within(self, space: Space) -> "JointPoint":
        return replace(self, space=space)

    def height(self, precision: Array, tilt: Array) -> float:
        parts = (p.height(np.zeros((p.u.size,) * 2), np.zeros(p.x.size + p.u.size)) for p in self.points)
        priors = self.space.log_prior(self.x) - self.u @ precision @ self.u / 2
        return sum(parts) + priors + tilt @ np.r_[self.x, self.u]

    def quadratic(self, precision: Array, tilt: Array) -> Quadratic:
        return Point.quadratic(self, precision, tilt)  # type: ignore[arg-type]


class Summit(NamedTuple):
    """The joint peak, and the same as each part sees it."""

    parts: list[Part]
    values: Values
    peak: Peak
    own: list[Peak]

    @property
    def point(self) -> JointPoint:
        return self.peak.point  # type: ignore[return-value]


def joint_point(
    parts: Sequence[Part], model: Model, priors: Mapping[str, Prior], values: Values
) -> JointPoint:
    space, points, places = Space(model, priors), [], []
    x, labels, amounts = space.encode(values), space.labels, np.empty(0)
    where: list[dict[str, Array]] = []
    for tie, problem, own, _, lenders in parts:
        inner, departures, mine = PartSpace(model, priors, tie, values), problem.assumptions.departures, {}
        for kind, part in departures.amounts.items():
            if kind in lenders:
                mine[kind] = where[lenders[kind]][kind]
            else:
                mine[kind], amounts = amounts.size + np.arange(part.size), np.r_[amounts, part]
        where.append(mine)
        index = np.array([labels.index(label) for label in inner.labels], int)
        taken = np.concatenate([np.empty(0, int), *mine.values()])
        if not np.array_equal(amounts[taken], departures.vector):
            problem = problem.departed(departures.at(amounts[taken]))
        points.append(
            Point(problem, inner, tuned(problem, own | inner.decode(x[index]), BRIGHTNESS), x[index])
        )
        places.append(np.r_[index, x.size + taken])
    return JointPoint(points, places, space, x, amounts)


def _amounts(point: JointPoint, k: int) -> Array:
    """Where a part's amounts lie among the whole's."""
    return point.places[k][point.points[k].x.size :] - point.x.size


def _patterns(parts: Sequence[Part], point: JointPoint) -> list[Pattern]:
    found = []
    for k, (part, own) in enumerate(zip(parts, point.points, strict=True)):
        earlier = np.concatenate([np.empty(0, int), *(_amounts(point, j) for j in range(k))])
        for pattern in patterns(own.problem, own.values, part.scales):
            if (among := _amounts(point, k)[pattern.place])[0] not in earlier:
                found.append(pattern._replace(place=among))
    return found


def _own_peak(peak: Peak, k: int, tilt: Array) -> Peak:
    whole: Any = peak.point
    point, among = whole.points[k], _amounts(whole, k)
    covariance, volume = peak.prior.covariance[np.ix_(among, among)], 0.0 if k else peak.prior.log_volume
    prior = DeparturePrior(covariance, tilt[point.x.size :], volume, mean=np.take(peak.prior.mean, among))
    return Peak(point, tilt, np.empty(0), prior, peak.settled)


def settle_jointly(
    parts: Sequence[Part],
    model: Model,
    priors: Mapping[str, Prior],
    values: Values,
    *,
    tolerance: float,
    passes: int,
    tick: Callable[[], object],
    first_tilt: Array | None = None,
) -> Summit:
    """As `settle`. `first_tilt` is the first part's, if that is known for where it stands."""
    variances = None
    for _ in range(passes):
        tick()
        point: Any = joint_point(parts, model, priors, values)
        known = [] if first_tilt is None else [first_tilt]
        tilts, first_tilt = known + [measured_tilt(own) for own in point.points[len(known) :]], None
        shapes = _patterns(parts, point)
        start = np.ones(len(shapes)) if variances is None else variances
        peak, gained = climb_from(reweighed(point, shapes, start, point.added(tilts)), shapes, tolerance)
        point, variances = peak.point, peak.variances
        values = values | point.space.decode(point.x)
        parts = [
            a._replace(problem=b.problem, values=b.values) for a, b in zip(parts, point.points, strict=True)
        ]
        if gained < 20 * tolerance:
            break
    else:
        peak = peak._replace(settled=False)
    return Summit(list(parts), values, peak, [_own_peak(peak, k, tilt) for k, tilt in enumerate(tilts)])


def own_shifts(peak: Peak) -> Array:
    """How other meshes would move a part's peak, were it alone and at rest where the whole has put it."""
    return peak_shifts(peak._replace(tilt=peak.tilt - peak.posterior.gradient))


def valleys(summit: Summit) -> list[Array]:
    """For each part, the whole's shifts down its inclination's valley. A shared disc's are the first's."""
    point, found, walked = summit.point, [], set()
    for own, place in zip(point.points, point.places, strict=True):
        found.append(np.empty((0, summit.peak.tilt.size)))
        if (axis := inclination_axis(own)) is not None and place[axis] not in walked:
            walked.add(place[axis])
            found[-1] = Valley(summit.peak, _patterns(summit.parts, point), own, place).shift()[None]
    return found


def joint_covariance(summit: Summit, shifts: Sequence[Array]) -> tuple[Array, Array]:
    """Of the coordinates and the amounts: from the curvature, and from the meshes.

    Each part's mesh pushes the whole as hard as it does that part.
    """
    point, floor = summit.point, summit.peak.floor
    smooth, scatter = np.linalg.inv(summit.peak.posterior.curvature + floor), 0 * floor
    for place, own, rows in zip(point.places, summit.own, shifts, strict=True):
        damping = np.diag(np.r_[np.ones(own.point.x.size), 0 * own.point.u])
        moves = rows @ (positive(own.posterior.curvature) + damping) @ smooth[place]
        scatter += moves.T @ moves
    return smooth, scatter

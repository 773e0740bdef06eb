"""The maximum a posteriori in the parameters and the departures, and Laplace's approximation there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import linalg

from ..core.common import Array, Values, lazy
from ..core.parallel import map_tasks
from ..core.parameters import Prior
from ..evidence.departures import PriorTerm
from ..evidence.problem import BRIGHTNESS, Problem
from . import constants
from .hyperparameters import Hyperparameters, covariance_of, fit_hyperparameters, positive
from .optimise import Maximum, Quadratic, maximise
from .point import Point
from .regularisation import best_strength
from .volume import volume_gradient

PROBE = 0.4  # standard errors: the step that differentiates the determinants
WIDEST_PROBE = 0.02  # the same in coordinate units, for directions that the data hardly constrain
PSF_PROBE = 0.01
ON_BOUND = 1e-9


def _probed(point: Point, k: int) -> Array:
    """The coordinates of part k along which the determinants change most: its x, and those of its PSF."""
    count, departures = point.indices[k].x.size, point.parts[k].problem.departures
    return np.r_[:count, count + departures.where("psf")[: point.indices[k].u.size]].astype(int)


def _probe_steps(point: Point, k: int) -> Array:
    """Short steps in part k's x, along directions that the curvature makes independent."""
    x, low, high = (whole[point.indices[k].x] for whole in (point.x, point.space.low, point.space.high))
    # A coordinate at a bound gets a direction of its own, so that every probe can stay in the box.
    order = np.argsort(np.minimum(x - low, high - x) < WIDEST_PROBE, kind="stable")
    curvature = positive(point.linearised[k].curvature[: x.size, : x.size])
    stiffness = curvature / PROBE**2 + np.eye(x.size) / WIDEST_PROBE**2
    steps = np.linalg.inv(np.linalg.cholesky(stiffness[np.ix_(order, order)]))[:, np.argsort(order)]
    inwards = np.where(high - x < x - low, -1, 1)[order, None]
    return np.clip(x + inwards * steps, low, high) - x


def _occam(point: Point, k: int, step: Array) -> float:
    """After a step in what is probed."""
    problem, index, x = point.parts[k].problem, point.indices[k].x, point.x.copy()
    x[index] += step[: index.size]
    vector = problem.departures.vector.copy()
    vector[_probed(point, k)[index.size :] - index.size] += step[index.size :]
    try:
        return problem.changed(departures=problem.departures.at(vector)).solve(point.values_at(k, x)).occam
    except np.linalg.LinAlgError:
        return np.nan


def logdet_gradient(point: Point, k: int) -> Array:
    """The gradient of part k's −½ ln det(XᵀC⁻¹X + Λ) along what is probed, by finite differences.

    Gauss–Newton omits this term of ln E.
    """
    steps = _probe_steps(point, k)
    steps = linalg.block_diag(steps, PSF_PROBE * np.eye(_probed(point, k).size - len(steps)))
    rises = point.linearised[k].solution.occam - np.array(map_tasks(partial(_occam, point, k), steps))
    return np.linalg.lstsq(steps, np.nan_to_num(rises), rcond=None)[0] if steps.size else np.empty(0)


def _completed(point: Point, k: int, measured: Array) -> Array:
    """That gradient along all of part k's coordinates. A departure gets that of its mimics.

    Else the two would be pushed apart, at no cost in χ². It holds only with this point's curvature.
    """
    probed, curvature = _probed(point, k), point.linearised[k].curvature
    shift = np.linalg.solve(positive(curvature[np.ix_(probed, probed)]) + np.eye(probed.size), measured)
    gradient = curvature[:, probed] @ shift
    gradient[probed] = measured
    return gradient


@dataclass(frozen=True, eq=False)
class Laplace:
    """The log posterior near a point, with the departures' strengths that the evidence prefers there."""

    point: Point
    terms: Sequence[PriorTerm] = ()
    start: Array | None = None  # the terms' variances at the point before
    measured: Sequence[Array] | None = None  # each part's `logdet_gradient`; None leaves it out of the steps
    held: tuple[int, ...] = ()  # coordinates that do not move
    most: float = np.inf  # of any term's variance, against the expected one

    @lazy
    def logdet_gradients(self) -> list[Array]:
        """Each part's."""
        if self.measured is None:
            return [0 * local.gradient for local in self.point.linearised]
        return [_completed(self.point, k, own) for k, own in enumerate(self.measured)]

    @lazy
    def hyperparameters(self) -> Hyperparameters:
        """With the free parameters integrated out."""
        point, (gradient, curvature) = self.point, self.point.quadratic
        count, gradient = point.x.size, gradient + point.added(self.logdet_gradients)
        free = np.flatnonzero(np.minimum(-self.room[0], self.room[1]) > ON_BOUND)
        own = positive(curvature[np.ix_(free, free)]) + np.eye(free.size)
        mimicry = np.linalg.solve(own, curvature[free, count:])
        left = curvature[count:, count:] - curvature[count:, free] @ mimicry
        drive = gradient[count:] - gradient[free] @ mimicry + left @ point.u
        start = np.ones(len(self.terms)) if self.start is None else self.start
        return fit_hyperparameters(self.terms, start, drive, left)

    @lazy
    def prior_covariance(self) -> Array:
        """Of u."""
        return covariance_of(
            self.terms, self.hyperparameters.variances.clip(max=self.most), self.point.u.size
        )

    @lazy
    def _beside_data(self) -> tuple[Array, Array]:
        """All the coordinates' prior precision, and the slope at zero of that and the determinants."""
        point, precision = self.point, np.linalg.inv(self.prior_covariance)
        slope = point.added(self.logdet_gradients) + np.r_[0 * point.x, precision @ self.hyperparameters.mean]
        precision = linalg.block_diag(np.zeros((point.x.size,) * 2), precision)
        return precision, slope + (volume_gradient(point, precision) if self.terms else 0)

    @property
    def room(self) -> tuple[Array, Array]:
        """How far each coordinate x may move down, and up."""
        low, high = self.point.space.low - self.point.x, self.point.space.high - self.point.x
        low[list(self.held)], high[list(self.held)] = 0, ON_BOUND / 10
        return low, high

    def quadratic(self, point: Point | None = None) -> Quadratic:
        """At its own point, or with these priors at another."""
        point, (precision, slope) = point or self.point, self._beside_data
        gradient, curvature = point.quadratic
        return Quadratic(gradient + slope - precision @ point.z, curvature + precision, *self.room)

    def step(self, point: Point) -> Array:
        """Newton's, to the peak that these priors and another point's likelihood make."""
        return _scaled(self, point).newton_step(1.0) * self.unit

    def height(self, point: Point) -> float:
        """The log posterior, with measured determinants as a plane; −∞ where the lens collapses a mesh."""
        total = sum(problem.log_evidence(values) for problem, values, *_ in point.parts)
        if self.measured is not None and np.isfinite(total):
            total += sum(problem.solve(values).occam for problem, values, *_ in point.parts)
        precision, slope = self._beside_data
        return float(total + point.space.log_prior(point.x) + (slope - precision @ point.z / 2) @ point.z)

    def moved(self, step: Array) -> Self:
        return replace(self, point=self.point.stepped(step), start=self.hyperparameters.variances)

    @lazy
    def precision(self) -> Array:
        """Of the posterior. A flat prior's own variance bounds the error of what the data leave open."""
        floor = np.r_[self.point.space.flat_precision, 0 * self.point.u]
        scale = np.sqrt(np.abs(np.diag(curvature := self.quadratic().curvature)) + floor)
        return positive(curvature / np.outer(scale, scale)) * np.outer(scale, scale) + np.diag(
            floor + 1e-12 * scale**2
        )

    @lazy
    def level(self) -> float:
        """ln E with all that is not held integrated out, were this the peak."""
        point, hyper = self.point, self.hyperparameters
        free, u = np.delete(np.arange(point.z.size), self.held), point.u - hyper.mean
        floor = np.delete(point.space.flat_precision, self.held)
        at_point = sum(own.solution.log_evidence for own in point.linearised)
        priors = point.space.log_prior(point.x) + hyper.log_volume
        priors -= (
            u @ np.linalg.solve(self.prior_covariance, u) + np.linalg.slogdet(self.prior_covariance)[1]
        ) / 2
        volume = np.log(floor).sum() - np.linalg.slogdet(self.precision[np.ix_(free, free)])[1]
        return float(at_point + priors + volume / 2)

    @lazy
    def log_marginal(self) -> float:
        """The same, one step on."""
        local = _scaled(self)
        return self.level + local.gain(local.step_within(constants.LONGEST_STEP))

    @property
    def mode(self) -> Array:
        """One more step on, since a loose optimisation stops short."""
        return self.point.z + self.unit * _scaled(self).step_within(constants.LONGEST_STEP)

    @lazy
    def unit(self) -> Array:
        """A large change of each coordinate."""
        expected = covariance_of(self.terms, np.ones(len(self.terms)), self.point.u.size)
        return np.r_[np.ones(self.point.x.size), constants.DEPARTURE_UNIT * np.sqrt(np.diag(expected))]


def _scaled(here: Laplace, point: Point | None = None) -> Quadratic:
    gradient, curvature, *room = here.quadratic(point)
    return Quadratic(gradient * here.unit, curvature * np.outer(here.unit, here.unit), *room)


def _move(here: Laplace, step: Array) -> tuple[Laplace, float]:
    there = here.moved(step * here.unit)
    return there, here.height(there.point) - here.height(here.point)


def ascend(start: Laplace, tolerance: float) -> Maximum[Laplace]:
    """With the determinants' gradient as it was measured."""
    return maximise(
        start, _scaled, _move, tolerance=tolerance, steps=constants.MOST_STEPS, longest=constants.LONGEST_STEP
    )


def approach(
    problem: Problem, values: Values, priors: Mapping[str, Prior], names: Sequence[str] | None, steps: int
) -> Values:
    """Optimise those `names` that are free, or all, to about a standard error. The departures are held."""
    if not (start := Laplace(Point.alone(problem, values, priors, names))).point.x.size:
        return values
    found = maximise(
        start,
        _scaled,
        _move,
        tolerance=constants.START_GAIN,
        steps=steps,
        longest=constants.LONGEST_START_STEP,
    )
    return found.place.point.parts[0].values


def with_best_regularisation(point: Point, least_gain: float = 0.0) -> Point:
    """Of each brightness map. It is the same point, and keeps its derivatives, unless ln E gains so much."""
    parts = tuple(part._replace(values=best_strength(*part[:2], BRIGHTNESS)) for part in point.parts)
    before, after = (
        sum(part.problem.log_evidence(part.values) for part in own) for own in (point.parts, parts)
    )
    return replace(point, parts=parts) if after > before + least_gain else point


def maximum_posterior(
    point: Point,
    tolerance: float,
    passes: int = 1,
    measured: Sequence[Array] = (),
    tick: Callable[[], object] = lambda: None,
) -> Maximum[Laplace]:
    """In the parameters, the departures and their strengths. Its gain is that of the last pass.

    Each pass measures the determinants' gradient anew, but for the first parts' in the first pass, if those
    are `measured` already.
    """
    variances = None
    for _ in range(passes):
        tick()
        point = with_best_regularisation(point)
        measured = [*measured, *(logdet_gradient(point, k) for k in range(len(measured), len(point.parts)))]
        found = ascend(start := Laplace(point, point.prior_terms(), variances, measured), tolerance)
        if found.place.level < start.level - constants.MESH_GAIN:  # the determinants were no plane that far
            return Maximum(start, 0.0, True)
        point, variances, measured = found.place.point, found.place.hyperparameters.variances, ()
        if found.gain < 20 * tolerance:
            return found
    return found._replace(converged=False)

"""The climb to the peak itself: in the parameters, the departures and their strengths together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.common import Array, Values
from ..core.parallel import map_tasks
from ..evidence.linear import PSF_NUDGE, DeparturePrior, Linearised, moved
from ..evidence.problem import BRIGHTNESS, Problem
from .departures import Pattern, Scales, patterns
from .objective import Objective
from .optimise import Quadratic, damped_step
from .space import Space
from .strengths import tuned
from .variances import covariance_of, fitted_strengths

STEPS = 14  # in one pass
PROBE = 0.4  # standard errors: the step that differentiates the determinants
WIDEST_PROBE = 0.02  # the same in coordinate units, for directions that the data hardly constrain
LONGEST_STEP = 0.4  # in coordinate units: 8° of inclination, past which the valley has curved away
DEPARTURE_UNIT = 6.0  # the expected sizes that count as one such unit: a step is then about a line's width


@dataclass(frozen=True, eq=False)
class Point:
    """A place in the coordinates x and the amounts u, and the likelihood's shape there."""

    problem: Problem
    space: Space
    values: Values
    x: Array
    _local: list[Linearised] = field(default_factory=list, init=False)

    @property
    def local(self) -> Linearised:
        # Not a cached_property: in Python 3.11 all its instances share a lock, and so one core.
        if not self._local:
            self._local.append(
                Objective(self.problem, self.space, self.values).linearised(self.x, departing=True)
            )
        return self._local[0]

    @property
    def u(self) -> Array:
        return self.problem.assumptions.departures.vector

    @property
    def probed(self) -> Array:
        """Where the determinants' slope is measured: along x, and along the PSF's changes."""
        return np.arange(self.x.size + len(self.problem.assumptions.departures.psf_change))

    def stepped(self, step: Array) -> "Point":
        x = np.clip(self.x + step[: self.x.size], self.space.low, self.space.high)
        problem = self.problem.centred_on(self.local.solution.coefficients)
        problem = problem.departed(problem.assumptions.departures.at(self.u + step[x.size :]))
        return Point(problem, self.space, self.values | self.space.decode(x), x)

    def within(self, space: Space) -> "Point":
        """The same, in a space that differs only in its bounds."""
        other = replace(self, space=space)
        other._local.extend(self._local)
        return other

    def height(self, precision: Array, tilt: Array) -> float:
        """The log posterior, with the determinants as a plane; −∞ where the lens collapses the mesh."""
        if not np.isfinite(self.problem.log_evidence(self.values)):
            return -np.inf
        solution = self.problem.solve(self.values)
        priors = self.space.log_prior(self.x) - self.u @ precision @ self.u / 2
        return solution.log_evidence + solution.occam + priors + tilt @ np.r_[self.x, self.u]

    def quadratic(self, precision: Array, tilt: Array) -> Quadratic:
        prior = linalg.block_diag(np.zeros((self.x.size,) * 2), precision)
        gradient = self.local.gradient + tilt - prior @ np.r_[self.x, self.u]
        return Quadratic(0.0, gradient, self.local.curvature + prior)


class Peak(NamedTuple):
    point: Point
    tilt: Array  # of x, then of u
    variances: Array  # of the patterns, against their expected ones
    prior: DeparturePrior
    settled: bool
    climbed: float = 0.0  # in ln E, since the tilt was measured

    @property
    def beside_data(self) -> tuple[Array, Array]:
        """The amounts' prior precision, and the slope at zero that their prior and the determinants add."""
        precision, zeros = np.linalg.inv(self.prior.covariance), np.zeros(self.point.u.size)
        return precision, self.tilt + np.r_[0 * self.point.x, precision @ (zeros + self.prior.mean)]

    @property
    def posterior(self) -> Quadratic:
        return self.point.quadratic(*self.beside_data)

    @property
    def floor(self) -> Array:
        """What the flat priors add to the `posterior`'s curvature."""
        return np.diag(np.r_[self.point.space.flat_precision, 0 * self.point.u])

    @property
    def log_evidence(self) -> float:
        """With the departures integrated out."""
        count, u, local = self.point.x.size, self.point.u - self.prior.mean, self.posterior
        gradient, curvature = local.gradient[count:], local.curvature[count:, count:]
        gain = gradient @ np.linalg.solve(curvature, gradient) - u @ np.linalg.solve(self.prior.covariance, u)
        volume = np.linalg.slogdet(curvature)[1] + np.linalg.slogdet(self.prior.covariance)[1]
        return self.point.local.solution.log_evidence + (gain - volume) / 2 + self.prior.log_volume


def positive(curvature: Array) -> Array:
    values, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(values, 0) @ axes.T


def _probe_steps(point: Point) -> Array:
    """Short steps in x, along directions that the curvature makes independent."""
    x, low, high = point.x, point.space.low, point.space.high
    # A coordinate at a bound gets a direction of its own, so that every probe can stay in the box.
    order = np.argsort(np.minimum(x - low, high - x) < WIDEST_PROBE, kind="stable")
    stiffness = (
        positive(point.local.curvature[: x.size, : x.size]) / PROBE**2 + np.eye(x.size) / WIDEST_PROBE**2
    )
    steps = np.linalg.inv(np.linalg.cholesky(stiffness[np.ix_(order, order)]))[:, np.argsort(order)]
    inwards = np.where(high - x < x - low, -1, 1)[order, None]
    return np.clip(x + inwards * steps, low, high) - x


def _occam(point: Point, step: Array) -> float:
    """After a step in what is probed."""
    change = step[point.x.size :]
    problem = moved(point.problem, slice(change.size), change) if change.any() else point.problem
    try:
        return problem.solve(point.values | point.space.decode(point.x + step[: point.x.size])).occam
    except np.linalg.LinAlgError:
        return np.nan


def _mimicked(point: Point, own: Array) -> Array:
    """The whole tilt, from its probed part. Any other departure gets that of the parameters which mimic it.

    Else the two would be pushed apart, at no cost in χ². It holds only with this point's curvature: carried
    to another, it would push on what the data no longer see there.
    """
    probed, curvature = point.probed, point.local.curvature
    shift = np.linalg.solve(positive(curvature[np.ix_(probed, probed)]) + np.eye(probed.size), own)
    tilt = curvature[:, probed] @ shift
    tilt[probed] = own
    return tilt


def measured_tilt(point: Point) -> Array:
    """The determinants' share of the gradient of ln E."""
    steps = linalg.block_diag(_probe_steps(point), PSF_NUDGE / 2 * np.eye(point.probed.size - point.x.size))
    rises = point.local.solution.occam - np.array(map_tasks(partial(_occam, point), steps))
    own = np.linalg.lstsq(steps, np.nan_to_num(rises), rcond=None)[0] if len(steps) else np.empty(0)
    return _mimicked(point, own)


def reweighed(point: Point, shapes: list[Pattern], start: Array, tilt: Array) -> Peak:
    """With the strengths that the evidence prefers, once the free parameters are integrated out."""
    tilt = _mimicked(point, tilt[point.probed])
    count, gradient, curvature = point.x.size, point.local.gradient + tilt, point.local.curvature
    free = np.flatnonzero(np.minimum(point.x - point.space.low, point.space.high - point.x) > 1e-9)
    own = positive(curvature[np.ix_(free, free)]) + np.eye(free.size)
    mimicry = np.linalg.solve(own, curvature[free, count:])
    left = curvature[count:, count:] - curvature[count:, free] @ mimicry
    variances, mean, volume = fitted_strengths(
        shapes, start, gradient[count:] - gradient[free] @ mimicry + left @ point.u, left
    )
    prior = DeparturePrior(covariance_of(shapes, variances, point.u.size), tilt[count:], volume, mean=mean)
    return Peak(point, tilt, variances, prior, False)


def newton_step(point: Point, local: Quadratic, damping: float, unit: Array) -> Array:
    """The best step within the box, for amounts whose large changes are `unit`."""
    count = point.x.size
    own = local.curvature[count:, count:] + np.diag(damping / unit**2)
    given = np.linalg.solve(own, np.column_stack([local.gradient[count:], local.curvature[count:, :count]]))
    taken = local.curvature[:count, count:] @ given
    left = Quadratic(
        0.0, local.gradient[:count] - taken[:, 0], local.curvature[:count, :count] - taken[:, 1:]
    )
    step = damped_step(left, damping, point.space.low - point.x, point.space.high - point.x)
    return np.r_[step, given[:, 0] - given[:, 1:] @ step]


def _step_within(point: Point, local: Quadratic, radius: float, unit: Array) -> tuple[Array, float]:
    """The least damped step that is no longer than `radius`, and its length."""
    damping = 0.3
    while True:
        step = newton_step(point, local, damping, unit)
        if not (length := np.abs(step / np.r_[np.ones(point.x.size), unit]).max()) > radius:
            return step, length
        damping *= 3


def _along(peak: Peak, local: Quadratic, step: Array) -> tuple[Point, float, float]:
    """The best place found along a step, the height gained there, and the share of the step taken.

    Where the light is knotty, Gauss–Newton's curvature is too low and its steps overshoot.
    """
    here, prior = peak.point, peak.beside_data
    level, slope, share, tried = here.height(*prior), local.gradient @ step, 1.0, [(here, 0.0, 0.0)]
    for _ in range(3):
        there = here.stepped(share * step)
        tried.append((there, gain := there.height(*prior) - level, share))
        if gain > share * slope / 4:
            break
        share *= max(share * slope / (share * slope - gain) / 2, 0.2)  # the top of a parabola
    return max(tried, key=lambda trial: trial[1])


def climb_from(peak: Peak, shapes: list[Pattern], tolerance: float) -> tuple[Peak, float]:
    """Gauss–Newton steps, and the height that they gained."""
    unit = DEPARTURE_UNIT * np.sqrt(np.diag(covariance_of(shapes, np.ones(len(shapes)), peak.point.u.size)))
    radius, gained = LONGEST_STEP, 0.0
    for _ in range(STEPS):
        step, length = _step_within(peak.point, local := peak.posterior, radius, unit)
        if not local.gain(step) > tolerance:
            return peak._replace(settled=True), gained
        there, gain, share = _along(peak, local, step)
        if share:
            peak, gained = reweighed(there, shapes, peak.variances, peak.tilt), gained + gain
        if gain < tolerance:
            return peak._replace(settled=True), gained
        radius = min(2 * radius, LONGEST_STEP) if share == 1 else share * length
    return peak, gained


def settle(
    problem: Problem,
    space: Space,
    values: Values,
    scales: Scales,
    *,
    tolerance: float,
    passes: int,
    tilt: Array | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Peak:
    """Each pass measures the determinants' slope anew, but for the first if it is given as `tilt`.

    `tolerance` is a gain in ln E too small to take.
    """
    x, variances = space.encode(values), None
    for _ in range(passes):
        tick()
        point = Point(problem, space, tuned(problem, values | space.decode(x), BRIGHTNESS), x)
        shapes = patterns(problem, point.values, scales)
        start = np.ones(len(shapes)) if variances is None else variances
        peak, tilt = reweighed(point, shapes, start, measured_tilt(point) if tilt is None else tilt), None
        if not x.size + point.u.size:
            return peak._replace(settled=True)
        peak, gained = climb_from(peak, shapes, tolerance)
        problem, values, x, variances = peak.point.problem, peak.point.values, peak.point.x, peak.variances
        if gained < 20 * tolerance:
            return peak._replace(climbed=gained)
    return peak._replace(settled=False, climbed=gained)

"""An evidence whose departures follow the parameters.

Where a departure can stand in for a parameter, a linear image of it does so only near the peak, and the
posterior would come out too narrow. So the departures that are expected at each point are applied in full,
and only what is left is linear. A poor expectation costs no more than having none.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.parallel import map_tasks
from ..evidence.problem import Problem, Solution
from ..model.kinematics import formula
from ..model.model import declarations
from .propagation import nudged_estimates
from .stored import read_fit

BLUR = 0.02  # of each feature's variance: combinations that are known better are too narrow to need following
FURTHEST = 6.0  # in standard deviations of the prior


class Following(Problem):
    """`plain`, with its image term moved to the coefficients that `expected` gives."""

    def __init__(
        self, plain: Problem, expected: Callable[[Values], Array], shifts: tuple[Values, ...]
    ) -> None:
        vars(self).update(vars(plain), _memory={})
        self.plain, self._expected, self._shifts = plain, expected, shifts
        term = self.assumptions.image_term
        assert term is not None
        # The PSF's share of the coefficients stays linear, since a new one is slow to make.
        self._psf = self.assumptions.departures.places.get("psf", slice(0))
        self._of_psf = np.linalg.pinv(term.kept[self._psf]) @ term.kept[self._psf]

    def _shifted(self, values: Values, amounts: Array) -> tuple[Values, float]:
        """By the shifts of the peak, as far as the physical ranges allow; and that share of the way."""
        names, shifts = list(self._shifts[0] if self._shifts else ()), self._shifts
        sizes = amounts @ np.reshape(
            [[one[name] for name in names] for one in shifts], (len(shifts), len(names))
        )
        steps = dict(zip(names, sizes.tolist(), strict=True))
        declared, share = declarations(self.model), 1.0
        for name, step in steps.items():
            if step and math.isfinite(end := declared[name].limits[int(step > 0)]):
                share = min(share, 0.5 * (end - values[name]) / step)
        return values | {name: values[name] + share * step for name, step in steps.items()}, share

    def _about(self, values: Values) -> tuple[Problem, Values]:
        term, departures = self.assumptions.image_term, self.assumptions.departures
        assert term is not None
        if not (move := np.nan_to_num(self._expected(values)).clip(-FURTHEST, FURTHEST)).any():
            return self.plain, values
        move = move - self._of_psf @ move
        values, share = self._shifted(values, term.shifts @ move)
        change = term.kept @ (move := share * move)
        change[self._psf] = 0
        term = term._replace(
            mean=term.mean - move, constant=term.constant - term.tilt @ move, origin=term.origin + change
        )
        return self.plain.departed(departures.at(departures.vector + change)).with_image_term(term), values

    def solve(self, values: Values) -> Solution:
        problem, shifted = self._about(values)
        return problem.solve(shifted)

    def amounts_given(self, values: Values) -> tuple[Array, Array]:
        problem, values = self._about(values)
        return problem.amounts_given(values)

    def framed_anchors(self, values: Values) -> Array:
        problem, values = self._about(values)
        return problem.framed_anchors(values)

    def centred_on(self, coefficients: Array) -> Problem:
        return self.plain.centred_on(coefficients)


def _features(problem: Problem, peak: Values, values: Values) -> Array:
    """What has changed since the peak. A curve counts by its values, since its parameters trade off."""
    model, radius = problem.model, problem.assumptions.departures.radii

    def curves(at: Values) -> Array:
        speed = formula(model, "rotation", at, radius) * np.sin(np.radians(at["disk_inclination"]))
        return np.r_[speed, np.log(formula(model, "dispersion", at, radius) + 1)]

    declared = {
        k: v for k, v in declarations(model).items() if not k.startswith(("rotation_", "dispersion_"))
    }
    changes = np.array([values[name] - peak[name] for name in declared])
    period = np.array([parameter.period or 1e300 for parameter in declared.values()])
    return np.r_[changes - period * np.round(changes / period), curves(values) - curves(peak)]


def _expected(problem: Problem, peak: Values, slopes: Array, values: Values) -> Array:
    return _features(problem, peak, values) @ slopes


def _coefficients(problem: Problem, values: Values) -> Array:
    return problem.solve(values).amounts


def following(free: Problem, fit: xr.Dataset) -> Problem:
    """The expectation is a regression, over the fit's own errors. `free` integrates the departures out."""
    stored, term, nudged = read_fit(fit), free.assumptions.image_term, nudged_estimates(free, fit)
    if term is None or free.assumptions.departures.nodes is None or not (term.mean.size and nudged):
        return free
    centre, *moved = map_tasks(partial(_coefficients, free), [stored.values, *nudged])
    features = np.array([_features(free, stored.values, values) for values in nudged])
    scale = np.linalg.norm(features, axis=0)
    features /= (scale := np.where(scale > 0, scale, np.inf))
    normal = features.T @ features + BLUR * np.eye(scale.size)
    slopes = np.linalg.solve(normal, features.T @ (np.array(moved) - centre)) / scale[:, None]
    return Following(free, partial(_expected, free, stored.values, slopes), stored.departure_prior.shifts)

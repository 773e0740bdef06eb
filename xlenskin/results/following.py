"""An evidence whose departures follow the parameters.

Where a departure can stand in for a parameter, a linear image of it does so only near the peak, and the
posterior would come out too narrow. So the departures that are expected at each point are applied in full,
and only what is left is linear. A poor expectation costs no more than having none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.parallel import map_tasks
from ..core.parameters import shortest_change
from ..evidence.problem import Problem
from ..model.kinematics import formula
from ..model.model import declarations
from ..source.layout import apply_affine, following_frame
from .stored import estimates, read_fit

BLUR = 0.02  # of each feature's variance: combinations that are known better are too narrow to need following
FURTHEST = 6.0  # in standard deviations of the prior
NUDGE = 0.3  # standard errors: the step that differentiates


@dataclass(frozen=True, eq=False)
class Following:
    plain: Problem  # which integrates the departures out
    expected: Callable[[Values], Array] | None = None  # its image term's modes, at some parameters
    shifts: tuple[Values, ...] = ()

    @classmethod
    def of(cls, plain: Problem, fit: xr.Dataset) -> Self:
        """The expectation is a regression, over the fit's own errors."""
        stored, term, nudged = read_fit(fit), plain.assumptions.image_term, _nudged_estimates(plain, fit)
        if term is None or not (term.mean.size and nudged):
            return cls(plain)
        centre, *moved = map_tasks(partial(_modes, plain), [stored.values, *nudged])
        features = np.array([_features(plain, stored.values, values) for values in nudged])
        scale = np.linalg.norm(features, axis=0)
        features /= (scale := np.where(scale > 0, scale, np.inf))
        normal = features.T @ features + BLUR * np.eye(scale.size)
        slopes = np.linalg.solve(normal, features.T @ (np.array(moved) - centre)) / scale[:, None]
        return cls(plain, partial(_expected, plain, stored.values, slopes), stored.departure_prior.shifts)

    def _shifted(self, values: Values, sizes: Array) -> tuple[Values, float]:
        """By the shifts of the peak, as far as the physical ranges allow; and that share of the way."""
        names = list(self.shifts[0] if self.shifts else ())
        rows = np.reshape(
            [[one[name] for name in names] for one in self.shifts], (len(self.shifts), len(names))
        )
        steps, declared, share = (
            dict(zip(names, (sizes @ rows).tolist(), strict=True)),
            declarations(self.plain.model),
            1.0,
        )
        for name, step in steps.items():
            if step and math.isfinite(end := declared[name].limits[int(step > 0)]):
                share = min(share, 0.5 * (end - values[name]) / step)
        return values | {name: values[name] + share * step for name, step in steps.items()}, share

    def about(self, values: Values) -> tuple[Problem, Values]:
        """The problem with its image term moved to what is expected at `values`, and the values to ask it."""
        term, departures = self.plain.assumptions.image_term, self.plain.departures
        if (
            term is None
            or self.expected is None
            or not (move := np.nan_to_num(self.expected(values)).clip(-FURTHEST, FURTHEST)).any()
        ):
            return self.plain, values
        # The PSF's share stays linear, since a new one is slow to make.
        psf = departures.where("psf")
        move = move - np.linalg.lstsq(term.kept[psf], term.kept[psf] @ move, rcond=None)[0]
        values, share = self._shifted(values, term.shifts @ move)
        change = term.kept @ (move := share * move)
        change[psf] = 0
        term = replace(
            term,
            mean=term.mean - move,
            constant=term.constant - term.logdet_gradient @ move,
            origin=term.origin + change,
        )
        return self.plain.changed(
            departures=departures.at(departures.vector + change), image_term=term
        ), values

    def framed_anchors(self, values: Values) -> Array:
        """Where the anchors land on the mesh, times their brightness: what the data see of the lens."""
        problem, values = self.about(values)
        source = problem.basis.trace(values, problem.layout.anchors)
        return np.ravel(
            apply_affine(following_frame(problem.layout, source), source) * problem.layout.amplitude
        )


def _nudged_estimates(problem: Problem, fit: xr.Dataset) -> list[Values]:
    """The estimates, moved a little along each independent direction of their covariance."""
    values, declared = estimates(fit), declarations(problem.model)
    names = [name for name in declared if fit["error"].sel(parameter=name) > 0]
    error = fit["error"].sel(parameter=names).values
    correlation = fit["covariance"].sel(parameter=names, other_parameter=names).values / np.outer(
        error, error
    )
    variances, axes = np.linalg.eigh(correlation)

    def moved(step: Array) -> Values:
        for sign in (1, -1):
            trial = {name: values[name] + sign * change for name, change in zip(names, step, strict=True)}
            if all(declared[name].allows(value) for name, value in trial.items()):
                break
        return values | {name: value for name, value in trial.items() if declared[name].allows(value)}

    return [moved(step) for step in NUDGE * (axes * np.sqrt(variances.clip(0))).T * error]


def _features(problem: Problem, peak: Values, values: Values) -> Array:
    """What has changed since the peak. A curve counts by its values, since its parameters trade off."""
    model, radius = problem.model, problem.departures.radii

    def curves(at: Values) -> Array:
        speed = formula(model, "rotation", at, radius) * np.sin(np.radians(at.get("disk_inclination", 0.0)))
        return np.r_[speed, np.log(formula(model, "dispersion", at, radius) + 1)]

    declared = {
        k: v for k, v in declarations(model).items() if not k.startswith(("rotation_", "dispersion_"))
    }
    changes = np.array([values[name] - peak[name] for name in declared])
    return np.r_[shortest_change(changes, declared.values()), curves(values) - curves(peak)]


def _expected(problem: Problem, peak: Values, slopes: Array, values: Values) -> Array:
    return _features(problem, peak, values) @ slopes


def _modes(problem: Problem, values: Values) -> Array:
    return problem.solve(values).nuisance

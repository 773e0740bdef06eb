"""How far the peak moves when the mesh is laid otherwise."""

from functools import partial

import numpy as np

from ..core.common import Array
from ..core.parallel import map_tasks
from ..evidence.problem import Problem
from ..source.layout import jittered
from .settling import Peak, Point, newton_step

MESHES = 4  # each costs about one step of the climb
# Structure finer than every mesh moves all their peaks alike, in the directions in which they scatter. On 40
# untidy mocks this factor brought the slope's rms pull from 1.27 to 1.12. A smooth disc has no scatter.
UNRESOLVED = 2.0


def _step_on(peak: Peak, point: Point) -> Array:
    local = point.quadratic(*peak.beside_data)
    return newton_step(point, local, 1.0, np.full(point.u.size, np.inf))


def _shift(peak: Peak, seed: int) -> Array:
    old, values = peak.point.problem, peak.point.values
    problem = Problem(old.data, old.model, jittered(old.layout, seed), old.assumptions, values)
    return _step_on(peak, Point(problem, peak.point.space, values, peak.point.x))


def peak_shifts(peak: Peak) -> Array:
    """(n, x and u): rows whose outer products add up to the covariance that the curvature leaves out."""
    shifts = np.array(map_tasks(partial(_shift, peak), range(MESHES))) - _step_on(peak, peak.point)
    return UNRESOLVED * shifts / np.sqrt(MESHES)

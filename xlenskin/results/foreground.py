"""The light of the lens galaxy and its neighbours, as a finished fit has it."""

from dataclasses import replace

import numpy as np

from ..core.common import Values
from ..data.labels import DIMS
from ..evidence.prediction import cell_light
from ..evidence.problem import Problem
from ..observations.predicted import model_cube
from ..observations.prepare import Prepared
from ..observations.unlensed import unlensed_patterns, unlensed_weight

OUTSIDE = 0.03  # the weight of pixels that were not fitted: it only keeps the light tame out there


def without_foreground(prepared: Prepared, problem: Problem, values: Values) -> Prepared:
    """With the rest of that light subtracted too, and the whole of it as the coordinate `lens_light`."""
    if prepared.noise.foreground is None and prepared.noise.neighbours is None:
        return prepared
    whole, cube = prepared.whole, prepared.cube
    cells = np.zeros((1, *problem.data.blur.cells.shape))
    coefficients = problem.solve(values).coefficients
    cells.reshape(1, -1)[:, problem.cells] = cell_light(problem, values, coefficients)
    left, weight = (whole.values - model_cube(problem.data, cells, whole))[0], whole.weight[0]
    far = OUTSIDE * weight / np.hypot(1, left * weight / 3)
    weight = np.maximum(unlensed_weight(whole, whole.region, prepared.noise), far)
    patterns = unlensed_patterns(whole, whole.region, prepared.noise)
    amplitudes = np.linalg.lstsq(
        (patterns * weight).reshape(len(patterns), -1).T, (left * weight).ravel(), rcond=None
    )[0]
    rest = np.tensordot(amplitudes, patterns, 1)[None]
    total = rest * whole.flux_scale + (cube["lens_light"].values if "lens_light" in cube.coords else 0)
    cube = cube.copy(data=cube.values - rest * whole.flux_scale)
    cube = cube.assign_coords(lens_light=(DIMS, total, {"units": cube.attrs.get("units", "")}))
    return prepared._replace(cube=cube, whole=replace(whole, values=whole.values - rest * (whole.weight > 0)))

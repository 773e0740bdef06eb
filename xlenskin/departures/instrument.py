"""A PSF and a line spread function that are not quite as stated."""

import math
from collections.abc import Collection

import numpy as np

from ..core.common import Array, Values
from ..core.intervals import with_interval
from ..evidence.departures import Departure, PriorTerm, Variables
from ..evidence.linear import Source
from ..evidence.problem import Problem
from ..observations.data import Data
from ..response.reshaping import SHAPES

PSF_STEP = 0.02  # a PSF is tabulated to 1e-4, so its finite difference is long


class PSFShape(Departure):
    """ln of a factor on the PSF's width, then the light that its core and its wings gain."""

    name, size, cause = "psf", 0.1, "psf"

    def count(self, problem: Problem, values: Values, free: Collection[str]) -> int:
        return 0 if problem.data.psf_is_known else 1 + len(SHAPES)

    def prior(self, problem: Problem, values: Values, count: int, size: float) -> list[PriorTerm]:
        """Its width and its shape go wrong for different reasons. Moffat's wings need twice the size."""
        places = zip(np.split(np.arange(count), [1]), (size, 2 * size), strict=True)
        return [PriorTerm(place, own * np.eye(place.size)) for place, own in places if place.size]

    def observed(self, own: Array, data: Data) -> Data:
        return data.with_psf_change(tuple(own.tolist()))

    def slope(self, source: Source, k: int) -> Array:
        seen = (source.problem.nudged(self.name, k, step).data.response for step in (PSF_STEP, -PSF_STEP))
        wider, narrower = (source.whitened(response, source.light) for response in seen)
        return (wider - narrower) / (2 * PSF_STEP)

    def variables(self, problem: Problem, values: Values, draws: Array) -> Variables:
        return with_interval("psf_width_factor", (), np.exp(draws[:, 0]))


class LSFWidth(Departure):
    """ln of a factor on the line spread function's width."""

    name, size, cause = "lsf", 0.05, "lsf"

    def count(self, problem: Problem, values: Values, free: Collection[str]) -> int:
        return int(problem.has_gas and problem.data.instrumental > 0)

    def values(self, own: Array, reach: float) -> Values:
        return {"lsf_factor": math.exp(own[0])}

    def variables(self, problem: Problem, values: Values, draws: Array) -> Variables:
        return with_interval("lsf_width_factor", (), np.exp(draws[:, 0]))

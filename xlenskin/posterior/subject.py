"""What is sampled: a fit, with its evidence rebuilt."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.parallel import map_tasks
from ..core.parameters import Prior
from ..evidence.problem import Problem
from ..model.model import Model
from ..results.likelihood import Likelihood, likelihood
from ..results.stored import read_fit
from .bands import magnification_band, with_departed_curves
from .identity import fingerprints
from .meshes import mesh_error, on_mesh_of


@dataclass(frozen=True, eq=False)
class Subject:
    fit: xr.Dataset
    model: Model
    priors: dict[str, Prior]
    values: Values
    function: Likelihood
    problem: Problem
    prints: dict[str, str]

    @classmethod
    def of(cls, cube: xr.DataArray, fit: xr.Dataset, mesh: xr.Dataset | None) -> Self:
        stored = read_fit(fit)
        fit = fit if mesh is None else on_mesh_of(mesh, fit)
        function = likelihood(cube, fit)
        prints = fingerprints(function._problem.data, fit)
        return cls(fit, stored.basis.model, stored.priors, stored.values, function, function._problem, prints)

    @property
    def amounts_given(self) -> Callable[[Values], tuple[Array, Array]]:
        return self.problem.amounts_given

    def rays(self, rows: list[Values]) -> Array:
        return np.array(map_tasks(self.problem.framed_anchors, rows))

    def departed(self, rows: list[Values], features: Array, seed: int) -> list[Values]:
        return with_departed_curves(
            self.problem.assumptions.departures, self.amounts_given, rows, features, seed
        )

    def further_numbers(self, rows: list[Values], features: Array, seed: int) -> dict[str, tuple[Array, str]]:
        """For each draw, with their units."""
        return {}

    def mesh_error(self, values: Values) -> float:
        return mesh_error(self.problem, values)

    def magnifications(self, rows: list[Values], count: int) -> dict[str, Array]:
        return {"magnification": magnification_band(self.problem, rows, count)}

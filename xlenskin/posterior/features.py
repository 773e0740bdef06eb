"""Numbers in which the log evidence is nearly quadratic.

The data see a curve's values and where the rays land. The parameters behind those may trade off along bent
and flaring valleys. So a curve of several parameters is replaced by the principal components of its values,
and the lens's coordinates are bent until the rays move in straight lines along them.
"""

from collections.abc import Callable

import numpy as np

from ..core.common import Array, Values
from ..model.kinematics import curve
from ..model.model import Model, deflectors
from ..results.derived import CURVES
from .priors import Priors

RADII = (np.arange(16) + 0.5) / 16 * 1.2  # against the radial extent
SOFT_SPEED = 50.0  # km/s: above this it is a speed's ratio that matters, below it the difference
FURTHEST = 4.0  # standard deviations: the bend grows no more past this, where a cubic would fold
MOST_BENT = 20  # coordinates: the cubic in more would have more terms than a sample can tell
UNSEEN = 0.05  # a direction that moves the rays this little, against the one that does most, is left straight


class Straightening:
    """What to add to some coordinates to make `seen`, a function of points, linear in them."""

    def __init__(self, seen: Callable[[Array], Array], sample: Array, columns: Array) -> None:
        self.columns, own = columns, sample[:, columns]
        self._mean, self._scale = own.mean(axis=0), own.std(axis=0) + 1e-300
        scores = (own - self._mean) / self._scale
        weight = (1 + np.mean(scores**2, axis=1, keepdims=True)) ** -3  # a cubic need not hold in the tails
        line = np.column_stack([np.ones(len(own)), np.linalg.svd(scores, full_matrices=False)[0]])
        # The other coordinates go along, since what is seen may depend on them too.
        with np.errstate(all="ignore"):
            found = np.nan_to_num(seen(line @ np.linalg.lstsq(line, sample, rcond=None)[0]))
        design = np.hstack([line, self._terms(sample)])
        terms = np.linalg.lstsq(design * weight, found * weight, rcond=None)[0]
        slopes, bends = terms[1 : columns.size + 1], terms[columns.size + 1 :]
        normal = slopes @ slopes.T
        normal += (UNSEEN**2 * np.linalg.norm(normal, 2) + 1e-300) * np.eye(columns.size)
        self._bends = bends @ np.linalg.solve(normal, slopes).T @ (line[:, 1:].T @ scores) * self._scale

    def _terms(self, points: Array) -> Array:
        scores = ((points[:, self.columns] - self._mean) / self._scale).clip(-FURTHEST, FURTHEST)
        first, second = np.triu_indices(self.columns.size)
        cubes = scores[:, :, None] ** 2 * scores[:, None]
        return np.hstack([scores[:, first] * scores[:, second], cubes.reshape(len(points), -1)])

    def __call__(self, points: Array) -> Array:
        return self._terms(points) @ self._bends


class Features:
    def __init__(
        self,
        model: Model,
        priors: Priors,
        values: Values,
        extent: float,
        sample: Array,
        rays: Callable[[Array], Array],
    ) -> None:
        """`sample` holds points near the peak, inside the prior. `rays` gives where they land, for points."""
        lens = priors.coordinates([f"{name}_{k}" for name in deflectors(model) for k in model._fields[name]])
        self._lens = Straightening(rays, sample, lens) if 1 < lens.size <= MOST_BENT else None
        self._model, self._priors, self._values, self._radius = model, priors, values, extent * RADII
        self._components: dict[str, tuple[list[str], Array]] = {}
        for part in CURVES.values():
            names = [name for name in priors.columns if name.startswith(f"{part}_")]
            # A curve that is linear in its parameters, with no scale among them, needs no help.
            scaled = len(names) > 1 and any(priors.declared[name].log for name in names)
            if scaled and self._takes_arrays(part, names, sample[:3]):
                speeds = self._speeds(part, names, sample)
                axes = np.linalg.svd(speeds - speeds.mean(axis=0), full_matrices=False)[2]
                self._components[part] = names, axes[: len(names) + 1].T
        replaced = [priors.columns[name] for names, _ in self._components.values() for name in names]
        self._kept = np.delete(np.arange(sample.shape[1]), replaced)

    def _speeds(self, part: str, names: list[str], points: Array) -> Array:
        columns = {name: column[:, None] for name, column in self._priors.decode(points, names).items()}
        values: dict = self._values | columns
        return np.arcsinh(curve(self._model, part, values, self._radius) / SOFT_SPEED)

    def _takes_arrays(self, part: str, names: list[str], points: Array) -> bool:
        """A user's own curve may be written for plain numbers only."""
        try:
            together = self._speeds(part, names, points)
        except (TypeError, ValueError):
            return False
        return together.shape == (len(points), self._radius.size)

    def __call__(self, points: Array) -> Array:
        curves = [
            self._speeds(part, names, points) @ axes for part, (names, axes) in self._components.items()
        ]
        if self._lens is not None:
            points = points.copy()
            points[:, self._lens.columns] += self._lens(points)
        return np.nan_to_num(np.hstack([points[:, self._kept], *curves]))

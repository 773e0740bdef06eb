"""What is sampled: a fit of one observation or of several, with its evidence rebuilt."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..core.parallel import map_tasks
from ..results.draws import posterior_draws
from ..results.likelihood import Evidence, Likelihood, likelihood
from ..results.published import magnification
from ..results.saved import Saved
from .bands import QUANTILES, kinematic_numbers, thinned, with_departures
from .identity import fingerprint, fingerprints
from .meshes import mesh_error, on_mesh_of


@dataclass(frozen=True, eq=False)
class Subject:
    """The first observation's parameters have the same names in the whole."""

    saved: Saved
    function: Likelihood

    @classmethod
    def of(cls, observations: Any, fit: Any, mesh: Any) -> Self:
        """On the meshes of another fit, if one is given."""
        saved = Saved.of(fit)
        if mesh is not None:
            other, names = Saved.of(mesh), [tie.name for tie in saved.ties]
            if (meshes := dict(zip((tie.name for tie in other.ties), other.fits, strict=True))).keys() != set(
                names
            ):
                wanted = (
                    f"joint fit of {' and '.join(map(repr, names))}" if names[0] else "fit of this cube alone"
                )
                raise XlenskinError(f"mesh must be another {wanted}.")
            saved = saved._replace(
                fits=[on_mesh_of(meshes[name], own) for name, own in zip(names, saved.fits, strict=True)]
            )
        return cls(saved, likelihood(saved, observations))

    @property
    def evidence(self) -> Evidence:
        return self.function._evidence

    @property
    def values(self) -> Values:
        """The reported ones, with the first observation's departures."""
        return self.function._values | self.evidence.parts[0].plain.departures.values

    @property
    def fingerprints(self) -> dict[str, str]:
        """The same in any order of the observations. Those of one observation are its own."""
        each = [
            fingerprints(part.plain.data, fit)
            for part, fit in zip(self.evidence.parts, self.saved.fits, strict=True)
        ]
        texts = {name: "".join(sorted(one[name] for one in each)) for name in each[0]}
        return {
            k: v if len(each) == 1 else fingerprint(np.frombuffer(v.encode(), np.uint8))
            for k, v in texts.items()
        }

    def _extent(self, k: int) -> float:
        return float(self.saved.fits[k].get("radial_extent", 0.0))

    def rays(self, rows: list[Values]) -> Array:
        return np.array(map_tasks(self.evidence.parts[0].framed_anchors, rows))

    def departed(self, rows: list[Values], features: Array, seed: int, k: int = 0) -> list[Values]:
        """With part k's departures drawn too."""
        departures = self.evidence.parts[k].plain.departures
        return with_departures(
            departures, partial(self.evidence.nuisance_posterior, k), rows, features, seed + k
        )

    def further_numbers(self, rows: list[Values], features: Array, seed: int) -> dict[str, tuple[Array, str]]:
        """Each later line's dispersion, and its speeds unless they are an earlier one's, with their units."""
        numbers: dict[str, tuple[Array, str]] = {}
        for k, (tie, part) in enumerate(zip(self.evidence.ties, self.evidence.parts, strict=True)):
            if k and part.plain.has_gas:
                local = [row | self.evidence.local(row)[k] for row in self.departed(rows, features, seed, k)]
                turns_alone = any(name.startswith(("rotation_", "disk_inclination")) for name in tie.own)
                found = kinematic_numbers(part.plain.model, local, self._extent(k)).items()
                numbers |= {tie.prefix + n: v for n, v in found if turns_alone or n == "mean_dispersion"}
        return numbers

    def mesh_error(self, values: Values) -> float:
        problems = (part.plain for part in self.evidence.parts)
        return float(np.linalg.norm(list(map(mesh_error, problems, self.evidence.local(values)))))

    def magnifications(self, rows: list[Values], count: int) -> dict[str, Array]:
        """Quantiles over `count` of the draws: each costs several evaluations. The mass sheet costs none."""
        found, sheets = {}, np.array([row.get("mass_sheet", 1.0) for row in thinned(rows, 400)])
        for k, (tie, part) in enumerate(zip(self.evidence.ties, self.evidence.parts, strict=True)):
            local = [self.evidence.local(row)[k] | {"mass_sheet": 1.0} for row in thinned(rows, count)]
            drawn = magnification(posterior_draws(part, self.evidence.held[k], local, self._extent(k)))[1:]
            found[f"{tie.prefix}magnification"] = np.quantile(np.outer(drawn, sheets**-2), QUANTILES)
        return found

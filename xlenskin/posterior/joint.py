"""A joint fit as something to sample. The posterior is an ordinary one, of all its parameters."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..model.model import component
from ..results.joint import as_one_fit, part_of, read_model, read_ties
from ..results.joint_likelihood import JointEvidence, joint_likelihood
from ..results.stored import estimates, read_fit
from .bands import kinematic_numbers, magnification_band, with_departed_curves
from .dataset import check_posterior
from .identity import fingerprint, fingerprints
from .meshes import mesh_error, on_mesh_of
from .subject import Subject


@dataclass(frozen=True, eq=False)
class JointSubject(Subject):
    """`problem` is the first observation's, whose parameters have the same names in the whole."""

    evidence: JointEvidence
    extents: list[float]

    @property
    def amounts_given(self) -> Callable[[Values], tuple[Array, Array]]:
        return partial(self.evidence.amounts_given, 0)

    def _later(self) -> Iterator[tuple[int, str]]:
        return ((k, tie.prefix) for k, tie in enumerate(self.evidence.ties) if k)

    def further_numbers(self, rows: list[Values], features: Array, seed: int) -> dict[str, tuple[Array, str]]:
        """Each later line's dispersion, and its speeds unless they are an earlier one's."""
        numbers: dict[str, tuple[Array, str]] = {}
        for k, prefix in self._later():
            problem, own = self.evidence.problems[k], self.evidence.ties[k].own
            if len(problem.data.edges) == 1 or component(problem.model, "disk") is None:
                continue
            given, departures = partial(self.evidence.amounts_given, k), problem.assumptions.departures
            drawn = with_departed_curves(departures, given, rows, features, seed + k)
            local = [row | self.evidence.local(row)[k] for row in drawn]
            turns_alone = any(name.startswith(("rotation_", "disk_inclination")) for name in own)
            found = kinematic_numbers(problem.model, local, self.extents[k]).items()
            numbers |= {prefix + n: v for n, v in found if turns_alone or n == "mean_dispersion"}
        return numbers

    def mesh_error(self, values: Values) -> float:
        return float(
            np.linalg.norm(list(map(mesh_error, self.evidence.problems, self.evidence.local(values))))
        )

    def magnifications(self, rows: list[Values], count: int) -> dict[str, Array]:
        found = super().magnifications(rows, count)
        for k, prefix in self._later():
            local = [self.evidence.local(row)[k] for row in rows]
            found[f"{prefix}magnification"] = magnification_band(self.evidence.problems[k], local, count)
        return found


def joint_subject(tree: xr.DataTree, observations: Any, mesh: object) -> JointSubject:
    names = [tie.name for tie in read_ties(tree)[0]]
    fits = [part_of(tree, name) for name in names]
    if mesh is not None:
        if not isinstance(mesh, xr.DataTree) or set(mesh.root.children) != set(names):
            raise XlenskinError(f"mesh must be another joint fit of {' and '.join(map(repr, names))}.")
        fits = [on_mesh_of(part_of(mesh, name), fit) for name, fit in zip(names, fits, strict=True)]
    function, whole = joint_likelihood(tree, observations, fits), as_one_fit(tree)
    evidence = function._problem
    each = [fingerprints(problem.data, fit) for problem, fit in zip(evidence.problems, fits, strict=True)]
    # In any order of the observations; and those of one observation are its own.
    prints = {k: sorted(one[k] for one in each) for k in each[0]}
    joined = {
        k: v[0] if len(v) == 1 else fingerprint(np.frombuffer("".join(v).encode(), np.uint8))
        for k, v in prints.items()
    }
    values, extents = (
        read_fit(fits[0]).values | function._values,
        [float(f.get("radial_extent", 0)) for f in fits],
    )
    return JointSubject(
        whole, *read_model(tree), values, function, evidence.problems[0], joined, evidence, extents
    )


def own_posterior(posterior: xr.Dataset, tree: xr.DataTree, name: str) -> xr.Dataset:
    """The draws of one observation's parameters, under the names that its `part` gives them."""
    check_posterior(posterior, "posterior")
    tie, fit = next(tie for tie in read_ties(tree)[0] if tie.name == name), part_of(tree, name)
    held, free = estimates(as_one_fit(tree)), posterior.attrs["parameters"].split()
    if posterior.attrs["model"] != tree.root.attrs["model"] or set(free) != set(read_model(tree)[1]):
        raise XlenskinError("This posterior was drawn from another fit; give the fit that was sampled.")
    table = np.column_stack([posterior[k].values.ravel() for k in free]).tolist()
    rows = [tie.values(held | dict(zip(free, row, strict=True))) for row in table]
    names = list(json.loads(fit.attrs["priors"]))
    draws = {
        k: posterior[free[0]].copy(data=np.reshape([row[k] for row in rows], posterior[free[0]].shape))
        for k in names
    }
    return xr.Dataset(
        draws, attrs=posterior.attrs | {"model": fit.attrs["model"], "parameters": " ".join(names)}
    )

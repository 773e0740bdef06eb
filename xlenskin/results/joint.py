"""The layout of a joint fit's DataTree, and each of its observations' fits from that."""

import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import check_choice
from ..core.errors import XlenskinError
from ..core.saving import FORMAT_VERSIONS
from ..data import arrays
from ..data.labels import DIMS, is_visibilities
from ..model.joint import Tie
from . import diagnostics, table
from .migrations import migrated_tie

JOINT_FORMAT_VERSION = FORMAT_VERSIONS["joint fit"]
KIND = "joint fit"
TABLE = (*table.DIMS, *table.COLUMNS)
# A child may not give these dims other lengths than the root does, so its own are named `own_…`.
ROOT_DIMS = ("parameter", "other_parameter", "radius", "ring", "critical_point", "diagnostic")
SHARED = (
    "kappa_0",
    "v_flat",
    "v_sin_i",
    "mean_dispersion",
    "radial_extent",
    "multipole_3_amplitude",
    "multipole_4_amplitude",
    "radial_flow",
)
RESERVED = (
    *TABLE,
    *ROOT_DIMS,
    "observation",
    "dispersion",
    "source",
    "lens",
    "shear",
    "disk",
    "rotation",
    "offset",
    "lines",
)
VERDICT = ("converged", "on_bound", "warnings", "priors")
SHARED_ATTRS = ("model", "options", "constants", "versions", "kpc_per_arcsec", "cosmology")


def check_name(name: Any) -> None:
    """An observation's name starts those of its parameters, and is a group's in the file."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z0-9][\w+\-()]*", name, re.ASCII)):
        raise XlenskinError(
            f"An observation cannot be named {name!r}; use one word, such as 'stars' or 'co_32'."
        )
    taken = (*RESERVED, *SHARED, "log_evidence", "reduced_chi_square", "critical", "caustic")
    if any(name == word or name.startswith(f"{word}_") for word in taken):
        raise XlenskinError(f"An observation cannot be named {name!r}, which has another meaning; rename it.")


def shared_part(first: xr.Dataset) -> xr.Dataset:
    """What the first observation's fit says of all that is shared, but for the parameters."""
    names = [
        name
        for name, variable in first.items()
        if (
            set(variable.dims) <= set(ROOT_DIMS)
            if variable.dims
            else re.sub("_(error|low|high)$", "", str(name)) in SHARED
        )
    ]
    root = first[names].drop_attrs(deep=False).drop_dims(table.DIMS)
    root = root.drop_vars([k for k, coord in root.coords.items() if not coord.dims and k != "observation"])
    attrs = {"xlenskin_result": KIND, "format_version": JOINT_FORMAT_VERSION}
    return root.assign_attrs(attrs | {k: first.attrs[k] for k in SHARED_ATTRS if k in first.attrs})


def as_tree(root: xr.Dataset, ties: Sequence[Tie], fits: Sequence[xr.Dataset]) -> xr.DataTree:
    children = {
        tie.name: fit.rename({dim: f"own_{dim}" for dim in ROOT_DIMS if dim in fit.dims})
        for tie, fit in zip(ties, fits, strict=True)
    }
    records = json.dumps([dataclasses.asdict(tie) for tie in ties])
    return xr.DataTree.from_dict({"/": root.assign_attrs(ties=records), **children})


def check_joint(tree: Any) -> None:
    if not isinstance(tree, xr.DataTree) or tree.root.attrs.get("xlenskin_result") != KIND:
        raise XlenskinError(
            f"Expected a joint fit, but this {type(tree).__name__} is not one. Pass what xlenskin.fit "
            "returned, or a saved joint fit opened with xarray.open_datatree."
        )
    if (version := tree.root.attrs["format_version"]) > JOINT_FORMAT_VERSION:
        raise XlenskinError(
            f"This joint fit has format version {version}, from a later xlenskin; upgrade xlenskin."
        )


def read_ties(tree: xr.DataTree) -> list[Tie]:
    check_joint(tree)
    return [Tie(**migrated_tie(record)) for record in json.loads(tree.root.attrs["ties"])]


def part_of(tree: xr.DataTree, name: str | None = None) -> xr.Dataset:
    """One observation's share as an ordinary fit: by default that of a child itself, or else the first."""
    names = [tie.name for tie in read_ties(tree)]
    name = (names[0] if tree.is_root else str(tree.name)) if name is None else name
    check_choice("observation", name, [known for known in names if known in tree.root.children])
    fit = tree.root.children[name].to_dataset(inherit=False)
    return fit.rename({f"own_{dim}": dim for dim in ROOT_DIMS if f"own_{dim}" in fit.dims})


def as_one_fit(tree: xr.DataTree) -> xr.Dataset:
    """The first observation's fit, with the parameters, the evidence and the verdict of the whole."""
    root, first = tree.root.to_dataset(), part_of(tree.root)
    whole = first.drop_dims(TABLE[:2]).assign(
        {name: root[name].variable for name in (*TABLE, "log_evidence") if name in root.variables}
    )
    whole = diagnostics.with_diagnostics(whole, diagnostics.diagnostics_of(root))
    return whole.set_coords("unit").assign_attrs({key: root.attrs[key] for key in VERDICT})


def _likeness(observed: xr.DataArray, fit: xr.Dataset) -> float:
    """1 for the data that were fitted, less for other values on their grid, and under −1 for another grid."""
    data = arrays.as_cube(fit["data"])
    if is_visibilities(observed):
        if "baseline" not in fit.dims or (observed.sizes.get("velocity", 1) > 1) != (len(data) > 1):
            return -np.inf
        return -abs(float(np.log(observed["frequency"].mean() / data["frequency"].mean())))
    try:
        same = arrays.as_cube(observed).sel(
            {dim: data[dim].values for dim in DIMS}, method="nearest", tolerance=1e-6
        )
    except KeyError:
        return -np.inf
    one, other = (np.nan_to_num(part.values, posinf=0, neginf=0).ravel() * 1.0 for part in (same, data))
    return float(one / (np.linalg.norm(one) or 1) @ other / np.linalg.norm(other))


def name_for(tree: xr.DataTree, observed: xr.DataArray) -> str:
    """Which of a joint fit's observations some data are. A child stands for itself."""
    names = [tie.name for tie in read_ties(tree)]
    if not tree.is_root:
        return str(tree.name)
    likeness = {name: _likeness(observed, part_of(tree, name)) for name in names}
    if not np.isfinite(likeness[best := max(names, key=likeness.__getitem__)]):
        raise XlenskinError(
            f"These data are none of the joint fit's ({', '.join(names)}); use those that were fitted."
        )
    return best


def own_fit(fit: Any, observed: xr.DataArray) -> Any:
    """A joint fit's share that is of these data. Anything else is left as it is."""
    return part_of(fit, name_for(fit, observed)) if isinstance(fit, xr.DataTree) else fit

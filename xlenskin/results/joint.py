"""A joint fit as a DataTree, and each of its observations' fits from that."""

import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array, Values, check_choice
from ..core.diagnostics import Diagnostic
from ..core.errors import XlenskinError
from ..core.parameters import Prior, restored
from ..core.saving import FORMAT_VERSIONS
from ..data import arrays
from ..data.labels import DIMS, is_visibilities
from ..fitting.joint import Summit
from ..fitting.space import within_prior
from ..model.joint import JointModel, Tie
from ..model.model import declarations
from ..model.stored import model_from_json
from . import diagnostics
from .errors import Gaussian
from .stored import priors_to_json

JOINT_FORMAT_VERSION = FORMAT_VERSIONS["joint fit"]
KIND = "joint fit"
TABLE = ("parameter", "other_parameter", "unit", "estimate", "error", "start", "covariance")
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
SHARED_ATTRS = ("model", "options", "versions", "kpc_per_arcsec", "cosmology")


def check_name(name: Any) -> None:
    """An observation's name starts those of its parameters, and is a group's in the file."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z0-9][\w+\-()]*", name, re.ASCII)):
        raise XlenskinError(
            f"An observation cannot be named {name!r}; use one word, such as 'stars' or 'co_32'."
        )
    taken = (*RESERVED, *SHARED, "log_evidence", "reduced_chi_square", "critical", "caustic")
    if any(name == word or name.startswith(f"{word}_") for word in taken):
        raise XlenskinError(f"An observation cannot be named {name!r}, which has another meaning; rename it.")


def _root(first: xr.Dataset) -> xr.Dataset:
    """What the first observation's fit says of all that is shared."""
    names = [
        name
        for name, variable in first.items()
        if (
            set(variable.dims) <= set(ROOT_DIMS)
            if variable.dims
            else str(name).removesuffix("_error") in SHARED
        )
    ]
    root = first[names].drop_attrs(deep=False)
    root = root.drop_vars([k for k, coord in root.coords.items() if not coord.dims and k != "observation"])
    attrs = {"xlenskin_result": KIND, "format_version": JOINT_FORMAT_VERSION}
    return root.assign_attrs(attrs | {k: first.attrs[k] for k in SHARED_ATTRS if k in first.attrs})


def _tree(
    root: xr.Dataset, ties: Sequence[Tie], lenders: Sequence[dict[str, int]], fits: Sequence[xr.Dataset]
) -> xr.DataTree:
    records = [dataclasses.asdict(tie) | {"lenders": own} for tie, own in zip(ties, lenders, strict=True)]
    children = {
        tie.name: fit.rename({dim: f"own_{dim}" for dim in ROOT_DIMS if dim in fit.dims})
        for tie, fit in zip(ties, fits, strict=True)
    }
    return xr.DataTree.from_dict({"/": root.assign_attrs(ties=json.dumps(records)), **children})


def lone_tree(name: str, fit: xr.Dataset) -> xr.DataTree:
    root = _root(fit).assign(
        log_evidence=fit["log_evidence"].variable, reduced_chi_square=fit["reduced_chi_square"].variable
    )
    root.attrs |= {key: fit.attrs[key] for key in VERDICT}
    return _tree(root, [Tie(name, {str(k): str(k) for k in fit["parameter"].values})], [{}], [fit])


def _table(
    fits: Sequence[xr.Dataset],
    summit: Summit,
    model: JointModel,
    priors: dict[str, Prior],
    start: Values,
    covariance: Array,
) -> tuple[dict[str, Any], dict[str, Prior]]:
    """The parameters, then each observation's regularisation strengths; and the priors of them all."""
    declared, point, priors = declarations(model), summit.point, dict(priors)
    count = point.x.size
    matrix = Gaussian(point.space, point.x, summit.values, covariance[:count, :count]).parameter_covariance(
        declared
    )
    start = start | dict(zip(map(str, fits[0]["parameter"].values), fits[0]["start"].values, strict=True))

    def shown(name: str, values: Values) -> float:
        turns = name in priors and declared[name].period
        return within_prior(values[name], declared[name], priors[name]) if turns else values[name]

    errors = dict(zip(declared, np.sqrt(np.diag(matrix)), strict=True))
    rows = {n: (p.unit, shown(n, summit.values), errors[n], shown(n, start)) for n, p in declared.items()}
    for part, fit in zip(summit.parts, fits, strict=True):
        for name in part.problem.strength_names:
            joint = part.tie.names[name]
            rows[joint] = tuple(fit[column].sel(parameter=name).item() for column in TABLE[2:6])
            priors[joint] = restored(json.loads(fit.attrs["priors"])[name])
    columns = dict(
        zip(TABLE[2:6], (("parameter", list(c)) for c in zip(*rows.values(), strict=True)), strict=True)
    )
    whole = np.diag(np.square(columns["error"][1]))
    whole[: len(matrix), : len(matrix)] = matrix
    names = {"parameter": list(rows), "other_parameter": list(rows)}
    return names | columns | {"covariance": (TABLE[:2], whole)}, priors


def joint_tree(
    fits: Sequence[xr.Dataset],
    summit: Summit,
    model: JointModel,
    priors: dict[str, Prior],
    start: Values,
    covariance: Array,
    log_evidence: float,
    doubts: list[Diagnostic],
) -> xr.DataTree:
    table, every_prior = _table(fits, summit, model, priors, start, covariance)
    counts, ties = [part.problem.data.count for part in summit.parts], [part.tie for part in summit.parts]
    reduced = np.average([fit["reduced_chi_square"].item() for fit in fits], weights=counts)
    root = _root(fits[0]).drop_dims(TABLE[:2]).assign(table).set_coords("unit")
    bound = diagnostics.bound_parameters(summit.values, declarations(model), priors)
    # The thinnest disc is as good a one as any.
    bound = [name for name in bound if not name.endswith("_disk_flattening")]
    found = diagnostics.convergence_warnings(summit.peak.settled, bound, summit.values)
    for tie, fit in zip(ties, fits, strict=True):
        own = (
            one for one in diagnostics.diagnostics_of(fit) if one.code not in ("not_converged", "on_bound")
        )
        found += [one._replace(message=f"{tie.name}: {one.message}") for one in own]
    root = root.assign(log_evidence=log_evidence, reduced_chi_square=reduced).assign_attrs(
        converged=int(summit.peak.settled),
        on_bound=" ".join(bound),
        priors=priors_to_json(every_prior),
    )
    root = diagnostics.with_diagnostics(root, doubts + found)
    return _tree(root, ties, [part.lenders for part in summit.parts], fits)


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


def read_ties(tree: xr.DataTree) -> tuple[list[Tie], list[dict[str, int]]]:
    """And for each, the observations from which it takes departures."""
    check_joint(tree)
    records = json.loads(tree.root.attrs["ties"])
    lenders = [record.pop("lenders") for record in records]
    return [Tie(**record) for record in records], lenders


def part_of(tree: xr.DataTree, name: str | None = None) -> xr.Dataset:
    """One observation's share as an ordinary fit: by default that of a child itself, or else the first."""
    names = [tie.name for tie in read_ties(tree)[0]]
    name = (names[0] if tree.is_root else str(tree.name)) if name is None else name
    check_choice("observation", name, [known for known in names if known in tree.root.children])
    fit = tree.root.children[name].to_dataset(inherit=False)
    return fit.rename({f"own_{dim}": dim for dim in ROOT_DIMS if f"own_{dim}" in fit.dims})


def read_model(tree: xr.DataTree) -> tuple[JointModel, dict[str, Prior]]:
    ties = read_ties(tree)[0]
    priors = {name: restored(prior) for name, prior in json.loads(tree.root.attrs["priors"]).items()}
    models = [model_from_json(part_of(tree, tie.name).attrs["model"]) for tie in ties]
    return JointModel(ties, models, priors), priors


def as_one_fit(tree: xr.DataTree) -> xr.Dataset:
    """The first observation's fit, with the parameters, the evidence and the verdict of the whole."""
    root, first = tree.root.to_dataset(), part_of(tree.root)
    whole = first.drop_dims(TABLE[:2]).assign(
        {name: root[name].variable for name in (*TABLE, "log_evidence")}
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
    names = [tie.name for tie in read_ties(tree)[0]]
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

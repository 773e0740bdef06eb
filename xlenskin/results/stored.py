"""The part of a fit's Dataset from which its evidence and its source are rebuilt."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..core.parameters import Prior, restored
from ..core.saving import FORMAT_VERSIONS
from ..data.labels import read_setup
from ..evidence.departures import KINDS, Departures, Nodes
from ..evidence.nuisance import NuisancePrior
from ..evidence.problem import Assumptions, Problem
from ..evidence.scene import SourceBasis
from ..model.stored import model_from_json
from ..observations.prepare import Choices
from ..observations.whitening import NOISE_DIMS, NoiseFacts
from ..source.layout import Layout
from .migrations import migrated

FIT_FORMAT_VERSION = FORMAT_VERSIONS["fit"]
LAYOUT_DIMS = {
    "anchors": ("internal_axis", "vertex"),
    "vertices": ("vertex", "internal_axis"),
    "boundary": ("internal_boundary_vertex", "internal_axis"),
    "amplitude": ("vertex",),
    "ring_amplitude": ("internal_ring",),
    "rays_per_side": ("internal_cell_row", "internal_cell_column"),
    "frame_density": (),
    "edge": (),
    "ring_roundness": (),
    "light_scale": (),
}
# The departures' nodes are the first vertices of the mesh on which they were first fitted.
NODE_DIMS = {
    "anchors": ("internal_axis", "internal_node"),
    "vertices": ("internal_node", "internal_axis"),
    "boundary": ("internal_boundary_node", "internal_axis"),
    "amplitude": ("internal_node",),
    "frame_density": (),
    "edge": (),
}
PRIOR_DIMS = {
    "covariance": ("internal_nuisance_index", "internal_other_nuisance_index"),
    "logdet_gradient": ("internal_nuisance_index",),
    "mean": ("internal_nuisance_index",),
    "log_volume": (),
    "shift_gradient": ("internal_shift_index",),
}


class StoredFit(NamedTuple):
    """Brightness is in units of `flux_scale`."""

    basis: SourceBasis
    values: Values
    priors: dict[str, Prior]
    assumptions: Assumptions
    flux_scale: float
    coefficients: Array
    structure: Array | None  # δ as (channel, vertex); None for a fit to an image
    choices: Choices
    departure_prior: NuisancePrior


def noise_variables(noise: NoiseFacts) -> dict[str, Any]:
    parts = noise._asdict().items()
    return {f"internal_noise_{k}": (NOISE_DIMS[k], v) for k, v in parts if v is not None}


def internal_variables(problem: Problem, coefficients: Array, structure: Array) -> dict[str, Any]:
    variables: dict[str, Any] = {
        k: (LAYOUT_DIMS[k], v) for k, v in problem.layout._asdict().items() if np.size(v)
    }
    variables |= {
        "coefficients": ("internal_coefficient", coefficients),
        "cell_plan": ("internal_axis", [problem.data.blur.subsampling, problem.data.blur.margin]),
        "flux_scale": problem.data.flux_scale,
    }
    if (strength := problem.assumptions.channel_strength) is not None:
        variables |= {
            "channel_strength": ("velocity", strength),
            "structure": (("velocity", "vertex"), structure),
        }
    return {f"internal_{name}": variable for name, variable in variables.items()}


def departure_variables(departures: Departures, prior: NuisancePrior) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    if names := [kind.name for kind, own in departures for _ in own]:
        variables["nuisance"] = PRIOR_DIMS["mean"], departures.vector
        variables["nuisance_name"] = PRIOR_DIMS["mean"], names
    variables |= {
        f"prior_{k}": (dims, part) for k, dims in PRIOR_DIMS.items() if np.size(part := getattr(prior, k))
    }
    if departures.nodes is not None:
        variables |= {
            f"node_{k}": (dims, getattr(departures.nodes.layout, k)) for k, dims in NODE_DIMS.items()
        }
    for name in prior.shifts[0] if prior.shifts else ():
        variables[f"shift_{name}"] = PRIOR_DIMS["shift_gradient"], [shift[name] for shift in prior.shifts]
    return {f"internal_{name}": variable for name, variable in variables.items()}


def _prefixed(parts: dict[str, Any], prefix: str) -> dict[str, Any]:
    found = {k.removeprefix(prefix): v for k, v in parts.items() if k.startswith(prefix)}
    return {name: part if np.ndim(part) else float(part) for name, part in found.items()}


def _read_departures(parts: dict[str, Any]) -> tuple[Departures, NuisancePrior]:
    nodes, shifts, names = (
        _prefixed(parts, "node_"),
        _prefixed(parts, "shift_"),
        parts.get("nuisance_name", np.empty(0)),
    )
    coefficients = {str(name): parts["nuisance"][names == name] for name in dict.fromkeys(names)}
    for name in coefficients.keys() - KINDS.keys():
        raise XlenskinError(
            f"This fit has a departure {name!r}, which is not known here; import its class first."
        )
    layout = Layout(**nodes, ring_amplitude=np.empty(0), rays_per_side=np.empty((0, 0))) if nodes else None
    rows = tuple(dict(zip(shifts, row, strict=True)) for row in zip(*shifts.values(), strict=True))
    return Departures(coefficients, layout and Nodes(layout)), NuisancePrior(
        **_prefixed(parts, "prior_"), shifts=rows
    )


def priors_to_json(priors: dict[str, Prior]) -> str:
    return json.dumps({name: dataclasses.asdict(prior) for name, prior in priors.items()})


def check_fit(fit: Any) -> None:
    if isinstance(fit, xr.DataTree) or getattr(fit, "attrs", {}).get("xlenskin_result") == "joint fit":
        raise XlenskinError(
            "This takes one observation's fit, not a joint one. Open a saved joint fit with "
            "xarray.open_datatree, and pass both.lenskin.part(name)."
        )
    if not isinstance(fit, xr.Dataset) or fit.attrs.get("xlenskin_result") not in ("fit", "moment fit"):
        raise XlenskinError(
            f"Expected a fit, but this {type(fit).__name__} is not one. Pass what cube.lenskin.fit returned, "
            "or a saved fit opened with xarray.open_dataset."
        )
    if (version := fit.attrs["format_version"]) > FIT_FORMAT_VERSION:
        raise XlenskinError(
            f"This fit has format version {version}, from a later xlenskin; upgrade xlenskin."
        )


def estimates(fit: xr.Dataset) -> Values:
    check_fit(fit)
    return dict(zip(map(str, fit["parameter"].values), fit["estimate"].values.tolist(), strict=True))


def read_fit(fit: xr.Dataset) -> StoredFit:
    values, fit = estimates(fit), migrated(fit)
    parts = {
        str(k).removeprefix("internal_"): v.values for k, v in fit.items() if str(k).startswith("internal_")
    }
    fields: dict[str, Any] = {
        k: parts.get(k, np.empty(0)) if dims else float(parts.get(k, 0)) for k, dims in LAYOUT_DIMS.items()
    }
    setup, options = read_setup(fit), json.loads(fit.attrs["options"])
    scales = float(fit.attrs.get("kpc_per_arcsec", 1.0)), setup.instrumental_dispersion if setup else 0.0
    departures, departure_prior = _read_departures(parts)
    basis = SourceBasis(
        model_from_json(fit.attrs["model"]), Layout(**fields), *scales, options["regularisation"], departures
    )
    fixed = None if "source_brightness_lambda" in json.loads(fit.attrs["priors"]) else parts["coefficients"]
    return StoredFit(
        basis=basis,
        values=values | departures.values,
        priors={name: restored(prior) for name, prior in json.loads(fit.attrs["priors"]).items()},
        assumptions=Assumptions(options["regularisation"], fixed, parts.get("channel_strength"), departures),
        departure_prior=departure_prior,
        flux_scale=float(parts["flux_scale"]),
        coefficients=parts["coefficients"],
        structure=parts.get("structure"),
        choices=Choices(
            fit["fitted_pixels"].values.astype(bool),
            NoiseFacts(*(parts.get(f"noise_{name}") for name in NoiseFacts._fields)),
            tuple(map(int, parts["cell_plan"])),
        ),
    )

"""Saved fits of earlier formats, brought to today's. Only what is private changes; no stored number does."""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from ..departures.lens import MassSheet
from ..disk.layer import Layer
from ..model.stored import model_from_json

# Formats 2 and 3 had one variable for each departure, whose priors lay in this order. Format 1 had none.
OLD_DEPARTURES = (
    *("psf", "lsf", "multipole_3", "multipole_4", "light", "thickness", "flow"),
    *("velocity", "rotation_curve", "dispersion", "dispersion_curve"),
)
LIGHT_SCALE = 0.22  # of the rings' edge: usual for a disc, and it was not stored
INDEX, OTHER_INDEX = "internal_nuisance_index", "internal_other_nuisance_index"


def _renamed(departure: str) -> str:
    return "multipoles" if departure.startswith("multipole_") else departure


def _with_one_nuisance_vector(fit: xr.Dataset) -> xr.Dataset:
    """The mass sheet joins them, since it changes no evidence."""
    old = {name: fit[key].values for name in OLD_DEPARTURES if (key := f"internal_amounts_{name}") in fit}
    vector, names = (
        np.concatenate([[], *old.values()]),
        [_renamed(name) for name, own in old.items() for _ in own],
    )
    wanted = json.loads(fit.attrs["options"]).get("departures") is not False
    sheet = int(wanted and MassSheet.applies(model_from_json(fit.attrs["model"])))

    def stored(name: str, default: Any) -> Any:
        return fit[key].values if (key := f"internal_prior_{name}") in fit else default

    variables = {
        "nuisance": (INDEX, np.r_[np.zeros(sheet), vector]),
        "nuisance_name": (INDEX, [MassSheet.name] * sheet + names),
        "prior_covariance": (
            (INDEX, OTHER_INDEX),
            linalg.block_diag(MassSheet.size**2 * np.eye(sheet), stored("covariance", np.eye(0))),
        ),
        "prior_logdet_gradient": (INDEX, np.r_[np.zeros(sheet), stored("tilt", [])]),
        "prior_mean": (INDEX, np.r_[np.zeros(sheet), stored("mean", 0 * vector)]),
    }
    gone = [f"internal_amounts_{name}" for name in old] + [
        f"internal_prior_{k}" for k in ("covariance", "tilt", "mean")
    ]
    fit = fit.drop_vars(gone, errors="ignore")
    if "internal_prior_shift_tilt" in fit:
        fit = fit.rename(internal_prior_shift_tilt="internal_prior_shift_gradient")
    return fit.assign({f"internal_{name}": part for name, part in variables.items() if sheet or names})


def migrated(fit: xr.Dataset) -> xr.Dataset:
    """One of format 3 or before still lacks its draws, which `derive` then makes."""
    if fit.attrs["format_version"] >= 4:
        return fit
    if "internal_ring_amplitude" in fit and not fit.get("internal_ring_roundness", 0):
        inclination = fit["estimate"].sel(parameter="disk_inclination").item()
        fit = fit.assign(internal_ring_roundness=Layer(0.0, 1.0).roundness(inclination))
    fit = fit.assign(internal_light_scale=LIGHT_SCALE * fit["internal_edge"].item() or 1.0)
    return _with_one_nuisance_vector(fit).assign_attrs(format_version=4)


def migrated_tie(record: dict[str, Any]) -> dict[str, Any]:
    """Of a joint fit of format 1. All its observations have the first's mass sheet."""
    if (lenders := record.pop("lenders", None)) is None:
        return record
    sheet = {MassSheet.name: 0} if record["prefix"] else {}
    return record | {"shared": {_renamed(name): k for name, k in lenders.items()} | sheet}

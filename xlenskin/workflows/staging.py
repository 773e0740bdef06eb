"""An observation made ready to be fitted, and its Dataset once it has been."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.cosmology import chosen_cosmology
from ..core.diagnostics import Diagnostic
from ..core.errors import XlenskinError
from ..core.parameters import Prior
from ..data import arrays
from ..fitting.additions import check_fittable
from ..fitting.space import resolve_priors, with_population_priors
from ..fitting.starts import data_scales, near_light
from ..model.kinematics import at_redshift
from ..model.model import Model, component, for_cube
from ..observations.data import Data
from ..observations.emission import Emission
from ..observations.foreground import Foreground
from ..observations.islands import Selection
from ..observations.misfit import misfit_share
from ..observations.prepare import Prepared, as_moment, prepare
from ..observations.record import preparation_record
from ..readers.deflection_maps import cluster_doubts
from ..results.dataset import fit_dataset
from ..results.diagnosis import source_diagnostics
from ..results.diagnostics import diagnostics_of, with_diagnostics
from ..results.foreground import without_foreground
from ..results.outcome import Outcome
from ..simulation.truth import true_source
from .members import Member

Chooser = Callable[[Data, Emission], Selection]  # it says which emission is the source's
MIN_CHANNELS = 3


class Staged(NamedTuple):
    member: Member
    prepared: Prepared
    model: Model  # for these data
    attrs: dict[str, Any]

    def priors(self, origin: tuple[float, float] = (0.0, 0.0)) -> dict[str, Prior]:
        """Of the free parameters. `origin` is that of these data, in the first observation's frame."""
        scales = dict(data_scales(self.prepared.data))
        for axis, shift in zip("xy", origin, strict=True):
            scales[axis] = scales[axis][0] + shift, scales[axis][1]
        priors = resolve_priors(self.model, scales)
        if self.member.options.departures is False:
            return priors
        priors = with_population_priors(self.model, priors)
        if (packed := self.prepared.noise.foreground) is None:
            return priors
        light = Foreground.unpacked(packed)
        return near_light(self.model, priors, light._replace(centre=light.centre + origin), scales["size"][1])


def stage(
    member: Member, model: Model, choose: Chooser, cosmology: Any, scale: float | None = None
) -> Staged:
    """`scale` is in kpc per arcsecond; by default that of the cube's redshift."""
    cube, setup, options = member.observation.labelled, member.observation.setup, member.options
    attrs: dict[str, Any] = {}
    if not member.summed and (count := cube.sizes["velocity"]) < MIN_CHANNELS:
        raise XlenskinError(
            f"fit needs at least {MIN_CHANNELS} channels, not {count}; for an image, use fit_moment."
        )
    check_fittable(model, options.brightness)
    if component(model, "disk") is not None:
        attrs = {
            "kpc_per_arcsec": scale or arrays.kpc_per_arcsec(setup, cosmology),
            "cosmology": str(chosen_cosmology(cosmology)),
        }

    def placed(edges: np.ndarray) -> Model:
        return for_cube(model, setup.rest_wavelength, edges, cube.attrs.get("units", ""))

    whole_band = model if member.summed else placed(arrays.channel_edges(cube))
    mask, scale = member.extras.get("mask"), attrs.get("kpc_per_arcsec", 1.0)
    prepared = prepare(member.observation, whole_band, mask, options.correlated_noise, scale, choose)
    return Staged(
        member, prepared, at_redshift(placed(prepared.whole.edges), setup.redshift, cosmology), attrs
    )


def _dataset(prepared: Prepared, outcome: Outcome) -> xr.Dataset:
    data = outcome.state.problem.data
    misfit = None if data.misfit is None else data.misfit * data.flux_scale
    prepared = prepared._replace(noise=prepared.noise._replace(misfit=misfit))
    variables, attrs = preparation_record(prepared)
    attrs["misfit_share"] = misfit_share(data)
    return fit_dataset(prepared, outcome).drop_vars(variables).assign(variables).assign_attrs(attrs)


def _add_true_source(fit: xr.Dataset, mock: xr.DataArray) -> list[Diagnostic]:
    try:
        truth = true_source(mock, fit["source_x"].values, fit["source_y"].values)
        fit["true_source"] = fit["source"].copy(data=truth)
    except Exception as error:  # a picture is not worth a finished fit
        return [
            Diagnostic(
                "true_source", f"The mock's true source could not be drawn, so the fit has none: {error!r}"
            )
        ]
    return []


def _moment_dataset(prepared: Prepared, outcome: Outcome) -> xr.Dataset:
    attrs: dict[str, Any] = {"xlenskin_result": "moment fit"}
    shown = without_foreground(prepared, outcome.state.problem, outcome.state.values)
    if len(prepared.cube) > 1:
        attrs["channel_range"] = prepared.cube["velocity"].values[[0, -1]].tolist()
        edges = prepared.whole.edges[prepared.emission.channels]
        shown, attrs["velocity_range"] = as_moment(prepared), [edges.min(), edges.max()]
    fit = _dataset(shown, outcome).drop_vars(["source_prior", "mesh_source_prior"])
    return fit.isel(velocity=0, drop=True).assign_attrs(attrs)


def result(staged: Staged, outcome: Outcome) -> xr.Dataset:
    prepared, found = staged.prepared, cluster_doubts(staged.model) + source_diagnostics(outcome.state)
    fit = (_moment_dataset if staged.member.summed else _dataset)(prepared, outcome).assign_attrs(
        staged.attrs
    )
    if "truth" in prepared.cube.coords and not staged.member.summed:
        found += _add_true_source(fit, prepared.cube)
    return with_diagnostics(fit, found + diagnostics_of(fit))

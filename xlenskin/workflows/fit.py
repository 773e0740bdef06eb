"""A fit from end to end: a labelled cube in, a Dataset out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from ..core.cosmology import chosen_cosmology
from ..core.diagnostics import Diagnostic, announce
from ..core.errors import XlenskinError, breakdowns_in_words
from ..core.parallel import single_threaded_blas
from ..core.parameters import Prior
from ..core.progress import progress_bar
from ..data import arrays
from ..data.sharpness import check_psf_width
from ..fitting.additions import check_fittable
from ..fitting.memory import check_memory
from ..fitting.options import Options
from ..fitting.planning import PLAIN
from ..fitting.rivals import CLOSE, differ
from ..fitting.selection import select_emission
from ..fitting.space import as_found_in_nature, resolve_priors
from ..fitting.stages import Fitter, Outcome
from ..fitting.starts import allowed, checked_start, data_scales, neutral_start, start_values
from ..fitting.usual import Oddness
from ..model.kinematics import at_redshift
from ..model.model import Model, component, for_cube, lens_only
from ..observations.data import Data
from ..observations.emission import Emission
from ..observations.islands import Selection
from ..observations.kinds import Observation, Visibilities, observation_of
from ..observations.prepare import Prepared, as_moment, prepare
from ..observations.record import preparation_record
from ..readers.deflection_maps import cluster_doubts, place_clusters
from ..response.psf import PSF
from ..results.dataset import fit_dataset
from ..results.diagnostics import diagnostics_of, with_diagnostics
from ..results.foreground import without_foreground
from ..results.solutions import Rival
from ..results.stored import estimates
from ..simulation.truth import true_source
from .pace import advance

Start = Mapping[str, Any] | xr.Dataset | None
Chooser = Callable[[Data, Emission], Selection]
MIN_CHANNELS = 3


def checked_model(model: Any) -> Model:
    if model is not None and not isinstance(model, Model):
        raise XlenskinError(
            f"model is a {type(model).__name__}; give a xlenskin.Model. A fit goes in start=."
        )
    return model or Model()


def chooser(model: Model, start: Start) -> Chooser:
    """What says which emission is the source's."""
    given = estimates(start) if isinstance(start, xr.Dataset) else start_values(start or {}, model)
    return partial(select_emission, model, given)


def _with_rival(fitter: Fitter, how: Callable[[Fitter], Outcome]) -> tuple[Outcome, Rival | None]:
    """A second lens that moment 0 cannot rule out gets a whole fit too, and the evidence chooses."""
    outcome = how(fitter)
    if not fitter.rivals:
        return outcome, None
    second = how(
        replace(fitter, lenses=tuple(fitter.rivals), history=[], rivals=[], spill=True, detail=PLAIN)
    )
    usual = Oddness(fitter.lens, fitter.priors).log_prior
    worth = [one.peak.log_evidence + usual(one.values) for one in (outcome, second)]
    best, other = (outcome, second) if worth[0] >= worth[1] else (second, outcome)
    odds = min(worth) - max(worth)
    close = odds > -CLOSE and differ(fitter.data, fitter.emission, fitter.lens, best.values, other.values)
    return best, Rival(other.values, odds) if close else None


def run(
    prepared: Prepared,
    model: Model,
    start: Start,
    options: Options,
    progress: bool,
    how: Callable[[Fitter], Outcome],
) -> tuple[Outcome, Fitter, Rival | None]:
    priors = resolve_priors(model, data_scales(prepared.data))
    priors = priors if options.departures is False else as_found_in_nature(model, priors)
    check_psf_width(prepared.whole.values, prepared.whole.weight, prepared.whole.psf, prepared.whole.grid)
    check_memory(prepared.whole, prepared.data, len(priors), options.vertices)
    if isinstance(start, xr.Dataset):
        earlier = estimates(start)
        moved = allowed(neutral_start(model, priors) | earlier, model, priors)
        start = {name: moved[name] for name in priors if name in earlier}
    given, field = checked_start(start or {}, model, priors), prepared.field
    with progress_bar("Fitting", shown=progress) as bar:
        bar.reach(0.0, "searching for the lens")
        report = partial(advance, bar)
        fitter = Fitter(
            prepared.data, prepared.emission, model, priors, given, options, report, hints=field.lenses
        )
        outcome, rival = _with_rival(fitter, how)
        bar.reach(0.9, "drawing the source")
    if field.rival and (not rival or rival.log_odds < field.rival.odds):
        rival = Rival(field.rival.lenses[0], field.rival.odds, field.rival_images)
    return outcome, fitter, rival


def _with_noise_record(fit: xr.Dataset, prepared: Prepared) -> xr.Dataset:
    variables, attrs = preparation_record(prepared)
    return fit.drop_vars(variables).assign(variables).assign_attrs(attrs)


def _announced(fit: xr.Dataset) -> xr.Dataset:
    announce(fit.attrs["warnings"].splitlines(), stacklevel=6)
    return fit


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


class Staged(NamedTuple):
    """An observation that is ready to be fitted, and what makes a Dataset of the outcome."""

    prepared: Prepared
    model: Model
    result: Callable[[Outcome, dict[str, Prior], Rival | None], xr.Dataset]


def staged_cube(
    observation: Observation,
    model: Model,
    options: Options,
    choose: Chooser,
    mask: Any,
    cosmology: Any,
    scale: float | None = None,
) -> Staged:
    """`scale` is in kpc per arcsecond; by default that of the cube's redshift."""
    cube, setup, has_disk = observation.labelled, observation.setup, component(model, "disk") is not None
    if (count := cube.sizes["velocity"]) < MIN_CHANNELS:
        raise XlenskinError(
            f"fit needs at least {MIN_CHANNELS} channels, not {count}; for an image, use fit_moment."
        )
    check_fittable(model, options)
    scale = (scale or arrays.kpc_per_arcsec(setup, cosmology)) if has_disk else 1.0
    placed = for_cube(model, setup.rest_wavelength, arrays.channel_edges(cube), cube.attrs.get("units", ""))
    prepared = prepare(observation, placed, mask, options.correlated_noise, scale, choose)
    model = for_cube(model, setup.rest_wavelength, prepared.whole.edges, cube.attrs.get("units", ""))

    def result(outcome: Outcome, priors: dict[str, Prior], rival: Rival | None) -> xr.Dataset:
        fit = _with_noise_record(fit_dataset(prepared, outcome, priors, options, rival), prepared)
        if has_disk:
            fit.attrs |= {"kpc_per_arcsec": scale, "cosmology": str(chosen_cosmology(cosmology))}
        found = _add_true_source(fit, prepared.cube) if "truth" in prepared.cube.coords else []
        return with_diagnostics(fit, cluster_doubts(model) + diagnostics_of(fit) + found)

    return Staged(prepared, at_redshift(model, setup.redshift, cosmology), result)


def staged_moment(
    observation: Observation, model: Model, options: Options, choose: Chooser, mask: Any, scale: float = 1.0
) -> Staged:
    prepared = prepare(observation, model, mask, options.correlated_noise, scale, choose)

    def result(outcome: Outcome, priors: dict[str, Prior], rival: Rival | None) -> xr.Dataset:
        attrs: dict[str, Any] = {"xlenskin_result": "moment fit"}
        shown = without_foreground(prepared, outcome)
        if len(prepared.cube) > 1:
            attrs["channel_range"] = prepared.cube["velocity"].values[[0, -1]].tolist()
            edges = prepared.whole.edges[prepared.emission.channels]
            shown, attrs["velocity_range"] = as_moment(prepared), [edges.min(), edges.max()]
        if component(model, "disk") is not None:
            attrs["kpc_per_arcsec"] = scale
        fit = _with_noise_record(fit_dataset(shown, outcome, priors, options, rival), shown)
        fit = fit.drop_vars(["source_prior", "mesh_source_prior"]).isel(velocity=0, drop=True)
        return with_diagnostics(fit.assign_attrs(attrs), cluster_doubts(model) + diagnostics_of(fit))

    return Staged(prepared, model, result)


@single_threaded_blas()
@breakdowns_in_words()
def fit_cube(
    cube: xr.DataArray,
    model: Model | None,
    options: Options,
    *,
    start: Start,
    mask: Any,
    cosmology: Any,
    progress: bool,
) -> xr.Dataset:
    observation, model = observation_of(cube).seen_through(None), checked_model(model)
    model = place_clusters(model, cube, mask)
    prepared, model, result = staged_cube(observation, model, options, chooser(model, start), mask, cosmology)
    outcome, fitter, rival = run(prepared, model, start, options, progress, Fitter.fit_cube)
    return _announced(result(outcome, fitter.priors, rival))


@single_threaded_blas()
@breakdowns_in_words()
def fit_moment(
    cube: xr.DataArray,
    model: Model | None,
    options: Options,
    *,
    start: Start,
    mask: Any,
    psf: PSF | None,
    progress: bool,
) -> xr.Dataset:
    model = lens_only(checked_model(model))
    if psf is not None and not isinstance(psf, PSF):
        raise XlenskinError(
            f"psf is a {type(psf).__name__}; give a xlenskin.PSF, such as PSF.gaussian(fwhm=0.6)."
        )
    observation, model = observation_of(cube).seen_through(psf), place_clusters(model, cube, mask)
    prepared, model, result = staged_moment(observation, model, options, chooser(model, start), mask)
    outcome, fitter, rival = run(prepared, model, start, options, progress, Fitter.fit_image)
    return _announced(result(outcome, fitter.priors, rival))


def dirty_cube(vis: xr.DataArray, mask: xr.DataArray | None) -> xr.DataArray:
    frame = Visibilities.of(vis).framed(mask, 0.0)
    announce((doubt.message for doubt in frame.doubts), stacklevel=3)
    return frame.cube

"""Injection and recovery: a known source observed many times, each fitted, and the bias and coverage."""

import json
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import dask.system
import numpy as np
import xarray as xr

from ..core.common import Array, Values, as_integer, as_positive, check_choice
from ..core.diagnostics import announce
from ..core.errors import XlenskinError
from ..core.intervals import interval
from ..core.parallel import kept_on_workers, single_threaded_blas
from ..core.parameters import Parameter, shortest_change
from ..core.progress import progress_bar
from ..core.saving import FORMAT_VERSIONS, with_checksums
from ..data import arrays
from ..data.labels import is_visibilities
from ..fitting.constants import ROUND_GAIN
from ..fitting.inclination import inclination_axes, integrate_inclination
from ..fitting.laplace import maximum_posterior
from ..fitting.mixture import Mixture
from ..fitting.options import Options
from ..model.model import Model, declarations, for_cube, lens_only
from ..model.stored import model_from_json
from ..observations.kinds import observation_of
from ..observations.prepare import prepare
from ..observations.record import SUBTRACTED
from ..observations.whitening import NoiseFacts
from ..readers.deflection_maps import place_clusters
from ..results.derived import CURVES, at_radii, radius_grid
from ..results.draws import Draws, mixture_draws, read_draws
from ..results.peak import peak_of
from ..results.saved import Saved, priors_of
from ..results.stored import check_fit
from ..simulation.light import galaxy_of
from ..simulation.numbers import AT, true_numbers
from ..simulation.repeats import Repeats
from ..simulation.simulate import simulate
from .fit import checked_model, fit_observations
from .members import Member

OPTIONS = (*(field.name for field in fields(Options)), "mask", "start", "cosmology")
COLUMNS = ("estimate", "low", "high")


def _as_observed(
    observed: xr.DataArray, model: Model, mask: Any, correlated: bool | None
) -> tuple[xr.DataArray, NoiseFacts]:
    """The part that a fit would use, with the noise that it would measure. Zeros have that stated."""
    observation = observation_of(observed)
    if not (abs(observation.labelled) > 0).any():
        response = np.array(observation.setup.spectral_response)
        return observation.labelled, NoiseFacts(response=response if np.count_nonzero(response) > 1 else None)
    edges = arrays.channel_edges(observation.labelled)
    placed = for_cube(model, observation.setup.rest_wavelength, edges) if len(edges) > 1 else lens_only(model)
    found = prepare(observation.seen_through(None), placed, mask, correlated)
    if is_visibilities(observed):
        return found.observation.labelled, found.noise
    return found.cube.drop_vars(SUBTRACTED, errors="ignore"), found.noise


class Trials(NamedTuple):
    """The mocks, and how they are fitted."""

    repeats: Repeats
    seed: int
    model: Model
    options: Options
    extras: dict[str, Any]  # any mask, start and cosmology

    def blind(self, k: int) -> tuple[Mixture, xr.Dataset]:
        mock, extras = self.repeats.observed([self.seed, k]), self.extras
        member = Member("", observation_of(mock), self.options, {"mask": extras.get("mask")}, len(mock) == 1)
        found = fit_observations(
            [member], self.model, extras.get("start"), None, extras.get("cosmology"), False
        )
        return found[0].mixture, found[2][0]


def _numbers(fit: xr.Dataset, draws: Draws, radius: float) -> dict[str, Array]:
    """The draws of each, without the mass sheet, which no mock has. The curves are read at a `radius`."""
    names = declarations(model_from_json(fit.attrs["model"]))
    found = {
        name: own for name, own in zip(names, draws["parameters"].T, strict=True) if name in priors_of(fit)
    }
    found |= {
        "magnification": draws["lensed_flux"] / draws["flux"],
        "half_light_radius": draws["half_light_radius"],
    }
    for name in (name for name in CURVES if name in draws):
        radii = radius_grid(float(fit["radial_extent"]))
        found[name] = at_radii(radii, draws[name], np.array([radius]))[:, 0]
    return found


def _row(fit: xr.Dataset, draws: Draws, radius: float) -> dict[str, Array]:
    return {name: np.r_[own[0], interval(own)] for name, own in _numbers(fit, draws, radius).items()}


def _fitted_blind(trials: Trials, radius: float, k: int) -> dict[str, Array]:
    fit = trials.blind(k)[1]
    return _row(fit, read_draws(fit), radius)


def _fitted_from(
    trials: Trials, first: xr.Dataset, meshes: Any, measured: Any, radius: float, k: int
) -> dict[str, Array]:
    """From the `first` mock's solution, on its mesh. What hardly heeds the noise is not measured again."""
    point = peak_of(Saved.of(first), [trials.repeats.observed([trials.seed, k])]).point
    peak, profiles = maximum_posterior(point, ROUND_GAIN, known=measured).place, []
    for axis, name in inclination_axes(peak.point).items():
        peak, profile = integrate_inclination(peak, axis, name)
        profiles.append(profile)
    extent = float(first.get("radial_extent", 0.0))
    return _row(
        first, mixture_draws(Mixture(peak, profiles, meshes), 0, priors_of(first), extent, peak.point), radius
    )


def _or_nothing(fitted: Any, k: int) -> dict[str, Array]:
    """A mock too faint to fit is part of the answer."""
    try:
        return fitted(k)
    except (XlenskinError, np.linalg.LinAlgError):
        return {}


def _table(first: xr.Dataset, truth: Values, rows: list[dict[str, Array]]) -> xr.Dataset:
    declared = declarations(model_from_json(first.attrs["model"]))
    names = [name for name in rows[0] if name in truth]
    found = np.array([[row.get(name, np.full(3, np.nan)) for name in names] for row in rows])
    true = np.array([truth[name] for name in names])
    misses = found[..., 0] - true
    turns = misses - shortest_change(misses, (declared.get(name, Parameter("")) for name in names))
    units = {"half_light_radius": "kpc" if "disk_x" in declared else "arcsec"} | dict.fromkeys(CURVES, "km/s")
    table = xr.Dataset(
        {name: (("injection", "quantity"), found[..., k] - turns) for k, name in enumerate(COLUMNS)},
        {
            "quantity": names,
            "unit": ("quantity", [declared[n].unit if n in declared else units.get(n, "") for n in names]),
        },
    ).assign(truth=("quantity", true))
    miss, error = table["estimate"] - table["truth"], (table["high"] - table["low"]) / 2
    covered = ((table["low"] <= table["truth"]) & (table["truth"] <= table["high"])).where(miss.notnull())
    return table.assign(
        bias=miss.mean("injection"),
        bias_error=miss.std("injection", ddof=1) / np.sqrt(miss.count("injection")),
        scatter=miss.std("injection", ddof=1),
        error=error.median("injection"),
        pull_rms=np.sqrt(((miss / error) ** 2).mean("injection")),
        coverage=covered.mean("injection"),
    )


def _trials(
    observed: xr.DataArray,
    truth: Any,
    brightness: Any,
    model: Any,
    given: Mapping[str, Any],
    *,
    snr: Any,
    noise_factor: float,
    seed: int,
) -> Trials:
    for name in given:
        check_choice("option", name, OPTIONS)
    options: dict[str, Any] = {"regularisation": "gradient"}
    extras = {k: given[k] for k in OPTIONS[-3:] if k in given}
    if not isinstance(truth, Model):
        check_fit(truth)
        options, model = json.loads(truth.attrs["options"]), model or model_from_json(truth.attrs["model"])
        if "velocity" not in truth.dims and observed.sizes.get("velocity", 1) > 1:
            raise XlenskinError("This fit is of an image or of moment 0; inject it into that, fit['data'].")
    chosen = Options(**options | {name: value for name, value in given.items() if name not in extras})
    model = checked_model(model)
    template, noise = _as_observed(observed, model, extras.get("mask"), chosen.correlated_noise)
    scaled = noise_factor * template["noise"].variable
    template = template.assign_coords(noise=(scaled.dims, scaled.data))
    plain: dict[str, Any] = {"seed": 0, "noise": None, "gain": None, "add_noise": False}
    clean = simulate(template, truth, brightness, snr=snr, cosmology=extras.get("cosmology"), **plain)
    return Trials(Repeats.of(clean, noise.lags, noise.response), seed, model, chosen, extras)


@single_threaded_blas()
def inject(
    observed: xr.DataArray,
    truth: Any,
    brightness: Any,
    *,
    count: Any,
    model: Any,
    snr: Any,
    noise_factor: Any,
    seed: Any,
    blind: bool,
    progress: bool,
    options: Mapping[str, Any],
) -> xr.Dataset:
    count, seed = as_integer(count, "count", 2, 10_000), as_integer(seed, "seed", 0, 2**63)
    factor = as_positive(noise_factor, "", "noise_factor")
    with progress_bar("Injecting", shown=progress, stage="fitting the first mock") as bar:
        trials = _trials(observed, truth, brightness, model, options, snr=snr, noise_factor=factor, seed=seed)
        mixture, first = trials.blind(0)

        clean, seen = trials.repeats.clean, arrays.as_cube(first["data"])
        truth = place_clusters(truth, clean) if isinstance(truth, Model) else truth
        setup, edges = observation_of(clean).setup, arrays.channel_edges(clean)
        galaxy = galaxy_of(
            truth, brightness, setup, edges, options.get("cosmology"), clean.attrs.get("units", "")
        )
        outline = np.array([first["mesh_x"], first["mesh_y"]])
        true = galaxy.values | true_numbers(galaxy, arrays.grid_of(seen, arrays.setup_of(seen)), outline)

        radius, known = AT * true["half_light_radius"], (mixture.meshes, mixture.reported.measured or ())
        fitted = (
            partial(_fitted_blind, trials, radius)
            if blind
            else partial(_fitted_from, trials, first, *known, radius)
        )
        rows, abreast = [_row(first, read_draws(first), radius)], 4 * dask.system.CPU_COUNT
        with kept_on_workers(partial(_or_nothing, fitted)) as mapped:
            while len(rows) < count:
                bar.reach(len(rows) / count, f"fitting mock {len(rows) + 1} of {count}")
                rows += mapped(range(len(rows), min(len(rows) + abreast, count)))

    doubts = [f"The first mock's fit warned: {line}" for line in first.attrs["warnings"].splitlines()]
    if failed := sum(not row for row in rows):
        doubts.append(f"{failed} of the {count} mocks could not be fitted, and are left out of the table.")
    announce(doubts, stacklevel=4)
    attrs = {"xlenskin_result": "injections", "format_version": FORMAT_VERSIONS["injections"]}
    return with_checksums(_table(first, true, rows).assign_attrs(attrs, warnings="\n".join(doubts)))

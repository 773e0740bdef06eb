"""A fit as a Dataset."""

import dataclasses
import json
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.diagnostics import Diagnostic
from ..core.lines import other_line_doubts
from ..core.parallel import side_by_side
from ..core.parameters import Prior
from ..data.arrays import setup_of
from ..data.labels import DIMS
from ..evidence.linear import with_departures_free
from ..evidence.problem import STRENGTH, Solution
from ..fitting.departures import chosen_scales, resolution_element
from ..fitting.light import source_axes
from ..fitting.options import Options
from ..fitting.refinement import State
from ..fitting.rivals import share_seen_twice
from ..fitting.space import within_prior
from ..fitting.stages import Outcome
from ..fitting.strengths import log_strength_error
from ..lens.critical import critical_curves
from ..lens.deflection import kappa_0
from ..lens.deflectors import PowerLaw
from ..model.kinematics import curve, with_warp_radius
from ..model.model import component, declarations, deflector_fields, main_lens, roles
from ..model.stored import model_to_json
from ..observations.loading import dish_gain
from ..observations.predicted import model_cube
from ..observations.prepare import Prepared
from . import derived, diagnostics, reconstruction, stored
from .departures import map_variables, nuisance_variables, ring_variables
from .diagnosis import diagnose
from .errors import Uncertainty
from .shares import with_shares
from .solutions import Rival, rival_warnings, single_image_warnings, solution_variables

SOURCE_PIXELS = 64
LIBRARIES = ("xlenskin", "numpy", "scipy", "numba", "xarray", "dask", "astropy", "spectral-cube")
ARCSEC, KPC, SPEED = ({"units": unit} for unit in ("arcsec", "kpc", "km/s"))
Variables = dict[str, Any]


def library_versions() -> str:
    return json.dumps({name: metadata.version(name) for name in LIBRARIES})


def _parameters(outcome: Outcome, priors: dict[str, Prior], uncertainty: Uncertainty) -> Variables:
    problem, values = outcome.problem, outcome.values
    physical = declarations(problem.model)
    declared = physical | dict.fromkeys(problem.strength_names, STRENGTH)
    errors = [values[name] * log_strength_error(problem, values, name) for name in problem.strength_names]
    covariance = np.diag(np.r_[np.zeros(len(physical)), np.square(errors)])
    covariance[: len(physical), : len(physical)] = uncertainty.parameter_covariance(physical)

    def shown(source: Values) -> list[float]:
        """Angles in the turn that their priors span."""
        turned = {n: within_prior(source[n], declared[n], priors[n]) for n in priors if declared[n].period}
        return [(source | turned)[name] for name in declared]

    return {
        "parameter": list(declared),
        "other_parameter": list(declared),
        "unit": ("parameter", [parameter.unit for parameter in declared.values()]),
        "estimate": ("parameter", shown(values)),
        "error": ("parameter", np.sqrt(np.diag(covariance))),
        "start": ("parameter", shown(outcome.start)),
        "covariance": (("parameter", "other_parameter"), covariance),
    }


def _with_error(
    name: str, function: Any, uncertainty: Uncertainty, dims: Any, attrs: dict[str, str]
) -> Variables:
    value, error = function(uncertainty.values), uncertainty.error(function)
    return {name: (dims, value, attrs), f"{name}_error": (dims, error, attrs)}


def _kinematics(outcome: Outcome, uncertainty: Uncertainty) -> Variables:
    model, radius = outcome.problem.model, derived.radius_grid(outcome.extent)
    variables: Variables = {"radius": ("radius", radius, KPC), "radial_extent": ((), outcome.extent, KPC)}
    for name, part in derived.CURVES.items():
        variables |= _with_error(
            name, partial(curve, model, part, radius=radius), uncertainty, "radius", SPEED
        )
    for number in (derived.v_flat, derived.v_sin_i, derived.mean_dispersion):
        variables |= _with_error(
            number.__name__, partial(number, model, extent=outcome.extent), uncertainty, (), SPEED
        )
    return variables


def _lens(outcome: Outcome, uncertainty: Uncertainty) -> Variables:
    model, field = outcome.problem.model, outcome.problem.data.blur.cells.points()
    rays = partial(outcome.problem.basis.trace, outcome.values)
    critical, caustic = critical_curves(rays, field.mean(axis=1), 0.75 * np.ptp(field, axis=1).max())
    lines = zip(("critical_x", "critical_y", "caustic_x", "caustic_y"), (*critical, *caustic), strict=True)
    variables: Variables = {name: ("critical_point", line, ARCSEC) for name, line in lines}
    if isinstance(component(model, "lens"), PowerLaw):

        def normalisation(values: Values) -> float:
            lens = deflector_fields(model, "lens", values)
            return kappa_0(lens["einstein_radius"], lens["slope"], lens["axis_ratio"])

        variables |= _with_error("kappa_0", normalisation, uncertainty, (), {})
    return variables


def _source(outcome: Outcome, solution: Solution, scale: float, unit: dict[str, str]) -> Variables:
    problem, values, mesh = outcome.problem, outcome.values, outcome.problem.basis.mesh
    x, y = source_axes(problem.basis, values, SOURCE_PIXELS)
    vertices = problem.basis.mesh_points(values)
    points = np.hstack([np.reshape(np.meshgrid(x, y), (2, -1)), vertices])
    source = reconstruction.source_at(problem, values, solution, points)
    variables: Variables = {
        "source_x": ("source_x", x, ARCSEC),
        "source_y": ("source_y", y, ARCSEC),
        "mesh_x": ("mesh_point", vertices[0], ARCSEC),
        "mesh_y": ("mesh_point", vertices[1], ARCSEC),
        "mesh_triangles": (("triangle", "corner"), mesh.triangles),
    }
    for suffix, part in zip(("", "_error", "_prior"), source, strict=True):
        on_grid = scale * part[:, : x.size * y.size].reshape(-1, y.size, x.size)
        variables[f"source{suffix}"] = (("velocity", "source_y", "source_x"), on_grid, unit)
        variables[f"mesh_source{suffix}"] = (
            ("velocity", "mesh_point"),
            scale * part[:, x.size * y.size :],
            unit,
        )
    return variables


def _magnification(
    outcome: Outcome, solution: Solution, structure: Array, uncertainty: Uncertainty
) -> Variables:
    problem = outcome.problem
    value, own_error = reconstruction.magnification(problem, outcome.values, solution, structure)
    # The data fix the lensed flux, while the source's own grows with the area of its mesh.
    lens_error = uncertainty.error(lambda values: np.linalg.slogdet(problem.basis.frame(values)[:, :2])[1])
    return {"magnification": value, "magnification_error": np.hypot(own_error, value * lens_error)}


def _departure(outcome: Outcome, solution: Solution, structure: Array) -> float:
    """The share of the signal's power that δ carries."""
    problem, data = outcome.problem, outcome.problem.data
    image = problem.whitened_image(problem.cell_light(outcome.values, 0 * solution.coefficients, structure))
    return float(np.sum(image**2) / max(data.signal_power, 1.0))


def _single_image_warnings(outcome: Outcome, priors: dict[str, Prior], light: Array) -> list[Diagnostic]:
    """`light` is (channel, row, column), in the cells. A lens that is given needs no second image."""
    problem, (data, blur) = outcome.problem, (outcome.problem.data, outcome.problem.data.blur)
    if not priors.keys() & roles(problem.model, main_lens(problem.model)).values():
        return []
    seen = np.kron(np.pad(data.region, blur.margin), np.ones((blur.subsampling,) * 2, bool)).ravel()
    rays, points = partial(problem.basis.trace, outcome.values), blur.cells.points()[:, seen]
    return single_image_warnings(
        share_seen_twice(rays, points, light.sum(axis=0).ravel()[seen], blur.cells.pixel_size)
    )


def fit_dataset(
    prepared: Prepared,
    outcome: Outcome,
    priors: dict[str, Prior],
    options: Options,
    rival: Rival | None = None,
) -> xr.Dataset:
    """`prepared` holds what was fitted: for moment 0, a cube of one channel."""
    (observation, cube, whole, *_), problem, values = prepared, outcome.problem, outcome.values
    solution, model = problem.solve(values), problem.model
    has_disk = component(model, "disk") is not None and len(problem.data.edges) > 1  # not one of stars
    uncertainty = Uncertainty(outcome.peak, outcome.shifts, outcome.covariance)
    prior = outcome.peak.prior._replace(
        shifts=uncertainty.parameter_shifts(declarations(model)),
        shift_tilt=outcome.shifts[:, : uncertainty.x.size] @ outcome.peak.tilt[: uncertainty.x.size],
    )
    priors = priors | dict.fromkeys(problem.strength_names, Prior(*STRENGTH.usual))
    modes = reconstruction.structure_modes(problem, values, solution)
    structure = problem.data.unmixed(modes) @ problem.modes.T
    summed_structure = reconstruction.summed_structure(problem, modes)

    light = problem.cell_light(values, solution.coefficients, modes)
    reduced = reconstruction.reduced_chi_square(problem, light)
    departure = _departure(outcome, solution, modes)
    on_cells = np.zeros((len(light), *problem.data.blur.cells.shape))
    gain = dish_gain(cube, setup_of(cube), problem.data.blur.cells.points()[:, problem.cells])
    on_cells.reshape(len(light), -1)[:, problem.cells] = light * gain
    predicted = model_cube(problem.data, on_cells, whole)
    own_variables, own_doubts = observation.verdict(problem.data, on_cells)
    residual = np.where(whole.weight > 0, (whole.observed - predicted) * whole.weight, np.nan)
    fitted, unit = (whole.weight > 0) & whole.region, {"units": cube.attrs.get("units", "")}
    scales = chosen_scales(options.departures)
    diagnosis, free, source = side_by_side(
        lambda: diagnose(State(problem, values), priors, scales, departure) if has_disk else None,
        lambda: with_departures_free(problem, values, prior),
        lambda: _source(outcome, solution, whole.flux_scale, unit),
    )
    stages, evidences = zip(*outcome.history, strict=True)
    variables: Variables = _parameters(outcome, priors, uncertainty) | {
        "log_evidence": free.log_evidence(values),
        "reduced_chi_square": reduced,
        "signal_to_noise": np.sqrt(max(problem.data.signal_power, 0)),
        "data": (DIMS, cube.values, unit),
        "model": (DIMS, predicted * whole.flux_scale, unit),
        "residual": (DIMS, residual),
        "fitted_pixels": (("y", "x"), whole.region),
        "stage": ("step", list(stages)),
        "stage_log_evidence": ("step", list(evidences)),
    }
    variables |= source | _lens(outcome, uncertainty)
    variables |= stored.internal_variables(problem, solution.coefficients, structure)
    variables |= _magnification(outcome, solution, summed_structure, uncertainty)
    variables |= stored.departure_variables(problem.assumptions.departures, prior) | nuisance_variables(
        uncertainty
    )
    variables |= stored.noise_variables(prepared.noise) | own_variables
    if modes.size:
        variables["channel_lambda"] = ("velocity", problem.strengths(values))

    bound = diagnostics.bound_parameters(values, declarations(model), priors)
    found = diagnostics.convergence_warnings(outcome.converged, bound, values)
    found += diagnostics.lens_warnings(bound, model)
    found = prepared.doubts + found + own_doubts
    variables |= solution_variables(variables["parameter"], prepared.field.left_out, rival)
    found += rival_warnings(model, rival) + _single_image_warnings(outcome, priors, on_cells)
    found += diagnostics.residual_warnings(residual, fitted, reduced, problem.data)
    if has_disk:
        variables |= _kinematics(outcome, uncertainty) | diagnosis.variables
        variables |= ring_variables(outcome, uncertainty) | map_variables(
            outcome, solution, uncertainty, SOURCE_PIXELS
        )
        found += diagnosis.warnings
        found += diagnostics.size_warnings(outcome.extent, resolution_element(problem, values))
        found += diagnostics.line_warnings(setup_of(cube).line, component(model, "lines") is not None)
        systemic = values["disk_systemic_velocity"]
        found += [
            Diagnostic("other_line", text, systemic)
            for text in other_line_doubts(setup_of(cube).rest_line, systemic)
        ]
        variables["resolution"] = (), resolution_element(problem, values), KPC
    attrs = {
        "xlenskin_result": "fit",
        "format_version": stored.FIT_FORMAT_VERSION,
        "converged": int(outcome.converged),
        "correlated_noise": int(bool(problem.data.noise_signature)),
        "light_beyond_field": int(problem.layout.rays_per_side[~problem.data.cells_in_field].any()),
        "on_bound": " ".join(bound),
        "model": model_to_json(with_warp_radius(model, problem.sightlines(values).edge), values),
        "priors": stored.priors_to_json(priors),
        "options": json.dumps(dataclasses.asdict(options)),
        "versions": library_versions(),
    }
    fit = xr.Dataset(variables, cube.drop_vars("truth", errors="ignore").coords, attrs).set_coords(
        [name for name in ("unit", "stage", "ring_radius") if name in variables]
    )
    return diagnostics.with_diagnostics(with_shares(fit, free), found)

"""One observation's fit as a Dataset."""

import dataclasses
import json
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..core.intervals import interval, with_interval
from ..core.lines import other_line_doubts
from ..core.parameters import Prior
from ..data.arrays import setup_of
from ..data.labels import DIMS
from ..departures.lens import Potential
from ..evidence.brightness import SOURCE_PIXELS, resolution_element, source_axes
from ..evidence.prediction import cell_light, structure_modes, whitened_image, whitened_residual
from ..evidence.problem import STRENGTH, Solution
from ..fitting import constants
from ..fitting.rivals import share_seen_twice
from ..fitting.task import State
from ..lens.critical import critical_curves, jacobian
from ..lens.deflection import kappa_0
from ..lens.deflectors import PowerLaw
from ..model.kinematics import with_warp_radius
from ..model.model import component, declarations, deflector_fields, main_lens, roles, trace
from ..model.stored import model_to_json
from ..observations.loading import dish_gain
from ..observations.predicted import model_cube
from ..observations.prepare import Prepared
from . import diagnostics, published, reconstruction, stored
from .derived import radius_grid
from .draws import stored_draws
from .outcome import Outcome
from .solutions import rival_warnings, single_image_warnings, solution_variables
from .table import parameter_table

LIBRARIES = ("xlenskin", "numpy", "scipy", "numba", "xarray", "dask", "astropy", "spectral-cube")
ARCSEC, KPC = ({"units": unit} for unit in ("arcsec", "kpc"))
ABSORBED = 0.1  # of the continuum's peak
ARCS = 0.02  # of the model's peak: fainter pixels say little of the lens
Variables = dict[str, Any]


def library_versions() -> str:
    return json.dumps({name: metadata.version(name) for name in LIBRARIES})


def _parameter(outcome: Outcome, name: str) -> Array:
    """Its draws."""
    return outcome.draws["parameters"][:, list(declarations(outcome.state.problem.model)).index(name)]


def _numbers(outcome: Outcome) -> Variables:
    """All that comes from the draws."""
    (_, problem, values, start, *_), draws = outcome.state, outcome.draws
    strengths = {name: (values[name], error) for name, error in outcome.strength_errors.items()}
    variables = parameter_table(
        problem.model, outcome.priors, draws["parameters"], draws["mass_sheet"], strengths, values | start
    )
    variables |= with_interval("magnification", (), published.magnification(draws))
    for name in problem.basis.own_light:
        variables |= with_interval(f"{name}_share", (), draws[f"{name}_share"])
    if isinstance(component(problem.model, "lens"), PowerLaw):
        rows = (dict(zip(declarations(problem.model), row, strict=True)) for row in draws["parameters"])
        lenses = (deflector_fields(problem.model, "lens", row) for row in rows)
        drawn = [kappa_0(lens["einstein_radius"], lens["slope"], lens["axis_ratio"]) for lens in lenses]
        variables |= with_interval("kappa_0", (), np.array(drawn))
    for kind, _ in problem.departures:
        variables |= kind.variables(
            problem, values, outcome.nuisance[:, problem.departures.places[kind.name]]
        )
    if problem.has_gas:
        variables |= {
            "radius": ("radius", radius_grid(outcome.extent), KPC),
            "radial_extent": ((), outcome.extent, KPC),
        }
        variables |= published.kinematic_variables(
            draws, outcome.extent, _parameter(outcome, "disk_inclination")
        )
        variables |= outcome.rings | {"resolution": ((), resolution_element(problem, values), KPC)}
    return variables | stored_draws(draws)


def _lens(state: State, prepared: Prepared, predicted: Array) -> Variables:
    problem, field = state.problem, state.problem.data.blur.cells.points()
    rays = partial(problem.basis.trace, state.values)
    critical, caustic = critical_curves(rays, field.mean(axis=1), 0.75 * np.ptp(field, axis=1).max())
    lines = zip(("critical_x", "critical_y", "caustic_x", "caustic_y"), (*critical, *caustic), strict=True)
    variables: Variables = {name: ("critical_point", line, ARCSEC) for name, line in lines}
    if Potential.name in problem.departures.places:
        arcs = prepared.whole.region & ((light := predicted.sum(axis=0)) > ARCS * light.max())
        slopes = jacobian(
            lambda at: trace(problem.model, state.values, at) - rays(at),
            prepared.whole.grid.points()[:, arcs.ravel()],
        )
        convergence = np.full(arcs.shape, np.nan)
        convergence[arcs] = np.trace(slopes) / 2
        variables["convergence_departure"] = ("y", "x"), convergence
    return variables


def _source(state: State, solution: Solution, scale: float, unit: dict[str, str]) -> Variables:
    problem, values, mesh = state.problem, state.values, state.problem.basis.mesh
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
        on_grid, on_mesh = np.hsplit(scale * part, [x.size * y.size])
        variables[f"source{suffix}"] = (
            ("velocity", "source_y", "source_x"),
            on_grid.reshape(-1, y.size, x.size),
            unit,
        )
        variables[f"mesh_source{suffix}"] = ("velocity", "mesh_point"), on_mesh, unit
    return variables


def _single_image_warnings(outcome: Outcome, light: Array) -> list[Diagnostic]:
    """`light` is (channel, row, column), in the cells. A lens that is given needs no second image."""
    problem, blur = outcome.state.problem, outcome.state.problem.data.blur
    if not outcome.priors.keys() & roles(problem.model, main_lens(problem.model)).values():
        return []
    seen = np.kron(np.pad(problem.data.region, blur.margin), np.ones((blur.subsampling,) * 2, bool)).ravel()
    rays, points = partial(problem.basis.trace, outcome.state.values), blur.cells.points()[:, seen]
    return single_image_warnings(
        share_seen_twice(rays, points, light.sum(axis=0).ravel()[seen], blur.cells.pixel_size)
    )


def _disc_warnings(outcome: Outcome, cube: xr.DataArray) -> list[Diagnostic]:
    if outcome.diagnosis is None:
        return []
    problem, values, setup = outcome.state.problem, outcome.state.values, setup_of(cube)
    found = outcome.diagnosis.warnings + diagnostics.size_warnings(
        outcome.draws["half_light_radius"][0], resolution_element(problem, values)
    )
    found += diagnostics.inclination_warnings(*map(float, interval(_parameter(outcome, "disk_inclination"))))
    found += diagnostics.line_warnings(setup.line, component(problem.model, "lines") is not None)
    systemic = values["disk_systemic_velocity"]
    return found + [
        Diagnostic("other_line", text, systemic) for text in other_line_doubts(setup.rest_line, systemic)
    ]


def _attrs(outcome: Outcome, bound: list[str]) -> dict[str, Any]:
    task, problem, values, *_ = outcome.state
    priors = outcome.priors | dict.fromkeys(problem.strength_names, Prior(*STRENGTH.usual))
    return {
        "xlenskin_result": "fit",
        "format_version": stored.FIT_FORMAT_VERSION,
        "converged": int(outcome.converged),
        "correlated_noise": int(bool(problem.data.noise_signature)),
        "light_beyond_field": int(problem.layout.rays_per_side[~problem.data.cells_in_field].any()),
        "on_bound": " ".join(bound),
        "model": model_to_json(with_warp_radius(problem.model, problem.sightlines(values).edge), values),
        "priors": stored.priors_to_json(priors),
        "options": json.dumps(dataclasses.asdict(task.options)),
        "constants": json.dumps(constants.recorded() | {"departures": task.sizes}),
        "versions": library_versions(),
    }


def fit_dataset(prepared: Prepared, outcome: Outcome) -> xr.Dataset:
    """`prepared` holds what was fitted: for moment 0, a cube of one channel."""
    (observation, cube, whole, *_), state = prepared, outcome.state
    problem, values, data = state.problem, state.values, state.problem.data
    solution, unit = problem.solve(values), {"units": cube.attrs.get("units", "")}
    modes = structure_modes(problem, values, solution)
    light = cell_light(problem, values, solution.coefficients, modes)
    reduced = float(np.sum((whitened_residual(problem, light) * data.misfit_factors) ** 2) / data.count)
    on_cells = np.zeros((len(light), *data.blur.cells.shape))
    gain = dish_gain(cube, setup_of(cube), data.blur.cells.points()[:, problem.cells])
    on_cells.reshape(len(light), -1)[:, problem.cells] = light * gain
    predicted = model_cube(data, on_cells, whole)
    residual = np.where(whole.weight > 0, (whole.observed - predicted) * whole.weight, np.nan)
    own_variables, own_doubts = observation.verdict(data, on_cells)

    stages, evidences = zip(*state.history, strict=True)
    variables: Variables = _numbers(outcome) | {
        "log_evidence": outcome.free.log_evidence(values),
        "reduced_chi_square": reduced,
        "signal_to_noise": np.linalg.norm(whitened_image(problem, light) * data.misfit_factors).item(),
        "data": (DIMS, cube.values, unit),
        "model": (DIMS, predicted * whole.flux_scale, unit),
        "residual": (DIMS, residual),
        "fitted_pixels": (("y", "x"), whole.region),
        "stage": ("step", list(stages)),
        "stage_log_evidence": ("step", list(evidences)),
    }
    variables |= _source(state, solution, whole.flux_scale, unit) | _lens(state, prepared, predicted)
    variables |= stored.internal_variables(
        problem, solution.coefficients, data.unmixed(modes) @ problem.modes.T
    )
    variables |= stored.departure_variables(problem.departures, outcome.nuisance_prior)
    variables |= stored.noise_variables(prepared.noise) | own_variables
    variables |= solution_variables(variables["parameter"], prepared.field.left_out, outcome.rival)
    variables |= outcome.diagnosis.variables if outcome.diagnosis else {}
    if modes.size:
        variables["channel_lambda"] = ("velocity", problem.strengths(values))

    bound = diagnostics.bound_parameters(values, declarations(problem.model), outcome.priors)
    judged = (whole.weight > 0) & whole.region
    if absorption := prepared.noise.absorption:  # its depth is integrated out, and stays in the residual
        judged &= absorption.images.max(axis=0) < ABSORBED * absorption.images.max()
    found = [
        *prepared.doubts,
        *outcome.doubts,
        *diagnostics.convergence_warnings(outcome.converged, bound, values),
        *diagnostics.lens_warnings(bound, problem.model),
        *own_doubts,
        *rival_warnings(problem.model, outcome.rival),
        *_single_image_warnings(outcome, on_cells),
        *diagnostics.residual_warnings(residual, judged, reduced, data),
        *_disc_warnings(outcome, cube),
    ]
    if "lens_slope" in outcome.priors and (sheet := np.log(outcome.draws["mass_sheet"]).std()):
        found += diagnostics.slope_warnings(values["lens_slope"], sheet)
    fit = xr.Dataset(variables, cube.drop_vars("truth", errors="ignore").coords, _attrs(outcome, bound))
    return diagnostics.with_diagnostics(
        fit.set_coords([name for name in ("unit", "stage", "ring_radius") if name in variables]), found
    )

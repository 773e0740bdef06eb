"""Which departures a fit allows, and the shapes of their priors."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import spatial

from ..core.common import Array, Values, as_number, check_choice
from ..core.errors import XlenskinError
from ..disk.splines import knot_radii
from ..evidence.departures import KINDS, MULTIPOLE_ORDERS, Departures
from ..evidence.problem import BRIGHTNESS, Problem
from ..lens.deflectors import Multipole
from ..model.model import component, deflectors, main_lens, roles
from ..response.reshaping import SHAPES
from ..source.layout import Layout

# The size that each is expected to have, and its unit. The evidence sets the size that it does have.
SCALES = {
    "velocity": (15.0, "km/s"),
    "dispersion": (0.15, ""),
    "rotation_curve": (15.0, "km/s"),
    "dispersion_curve": (0.08, ""),
    "light": (0.1, ""),
    "thickness": (0.5, "kpc"),
    "flow": (15.0, "km/s"),
    "psf": (0.1, ""),
    "lsf": (0.05, ""),
    "multipoles": (0.01, ""),
}
NODES = {"velocity": 100, "dispersion": 50}  # finer maps cost time in every step, and few data resolve them
MAPS_MARGIN = 1.25  # the maps fall to zero this far outside the source's mesh
KNOTS = (10, 24)
MAP_LENGTHS = {"velocity": (0.5, 1.6), "dispersion": (0.7,)}  # in standard deviations of the light
CURVE_LENGTH = 0.35  # as a share of the knots
# A few knots change the light's outline more than the mesh's Gaussian prior allows. So it departs by this
# many expected sizes more, times the mesh's share of the brightness. From 3 to 4.5 give true errors on mocks.
KNOTTY_LIGHT = 4.0

Scales = Mapping[str, float]


class Pattern(NamedTuple):
    """One part of the prior's covariance, whose strength the evidence sets."""

    place: Array  # among the amounts
    root: Array  # (amount, n): at the expected size
    held: bool = False  # whether that size is known already
    positive: bool = False  # whether it is one amount, which cannot be negative


def checked_scales(given: Any) -> bool | dict[str, float]:
    if isinstance(given, bool):
        return given
    if not isinstance(given, Mapping):
        raise XlenskinError(f"departures is {given!r}; give True, False or sizes such as {{'psf': 0.03}}.")
    scales = {}
    for name, size in given.items():
        check_choice("departure", name, SCALES)
        scales[name] = as_number(size, SCALES[name][1], f"The departure {name}")
        if not 0 <= scales[name] <= (most := 10 * SCALES[name][0]):
            raise XlenskinError(
                f"The departure {name} is {size!r}; give a size up to {most:g}, or 0 for none."
            )
    return scales


def chosen_scales(given: bool | Scales) -> dict[str, float]:
    """The expected size of each kind of amount that is not switched off."""
    if given is False:
        return {}
    scales = {name: size for name, (size, _) in SCALES.items()} | ({} if given is True else dict(given))
    scales |= dict.fromkeys(MULTIPOLE_ORDERS, scales["multipoles"]) | {"thickness": scales["thickness"] ** 2}
    return {kind: scales[kind] for kind in KINDS if scales[kind]}


def _lens_sizes(problem: Problem, free: Collection[str]) -> dict[str, int]:
    model, sizes = problem.model, {"psf": 0 if problem.data.psf_is_known else 1 + len(SHAPES)}
    named = roles(model, main_lens(model))
    if named.get("einstein_radius") in free and "x" in named:
        own = [part.order for part in deflectors(model).values() if isinstance(part, Multipole)]
        sizes |= {kind: 2 for kind, order in MULTIPOLE_ORDERS.items() if order not in own}
    return sizes


def _nodes(layout: Layout, count: int) -> Layout:
    return layout._replace(
        anchors=np.ascontiguousarray(layout.anchors[:, :count]),
        vertices=layout.vertices[:count],
        amplitude=layout.amplitude[:count],
        boundary=MAPS_MARGIN * layout.boundary,
        ring_amplitude=np.empty(0),
        rays_per_side=np.empty((0, 0), np.int8),
    )


def resolution_element(problem: Problem, values: Values) -> float:
    """The PSF's width in kpc of the source, where the lens magnifies it as much as it does on the whole."""
    lines, data = problem.sightlines(values), problem.data
    lensed = np.sum(problem.rays.area[lines.weight.any(axis=1)]) * data.blur.cells.pixel_size**2
    own = spatial.ConvexHull(problem.basis.mesh_points(values).T).volume
    return data.resolution * data.grid.pixel_size * data.kpc_per_arcsec * min(np.sqrt(own / lensed), 1.0)


def none_yet(problem: Problem, values: Values, scales: Scales, free: Collection[str]) -> Departures:
    """Every departure that applies to this problem, at zero. `free` names the parameters that are fitted."""
    sizes, model, layout, nodes = _lens_sizes(problem, free), problem.model, problem.layout, None
    if component(model, "disk") is not None:
        knots = int(np.clip(1.5 * layout.edge / resolution_element(problem, values), *KNOTS))
        sizes |= {kind: min(count, len(layout.vertices)) for kind, count in NODES.items()}
        sizes |= {f"{name}_curve": knots for name in ("rotation", "dispersion") if component(model, name)}
        sizes["lsf"], sizes["light"] = (
            int(problem.data.instrumental > 0),
            4 * bool(layout.ring_amplitude.size),
        )
        for kind, name in (("thickness", "disk_thickness"), ("flow", "disk_radial_velocity")):
            sizes[kind] = int(name not in free and not values[name])
        nodes = _nodes(layout, sizes["velocity"])
    return Departures({kind: np.zeros(sizes[kind]) for kind in scales if sizes.get(kind)}, nodes)


def _matern(points: Array, length: float) -> Array:
    lag = np.sqrt(3) * spatial.distance.cdist(points, points) / length
    return (1 + lag) * np.exp(-lag) + 1e-4 * np.eye(len(points))


def _streaming(problem: Problem, values: Values) -> Array:
    """Twofold streaming shows in the line of sight as first and third harmonics of one size (Schoenmakers
    et al. 1997). The first mimics rotation, so seeing the third must widen the curve's error.
    """
    basis, departures = problem.basis, problem.assumptions.departures
    frame, mesh = basis.maps_frame(values), departures.meshes["velocity"]
    source = np.linalg.solve(frame[:, :2], mesh.points[: mesh.free].T - frame[:, 2:])
    at = basis.plain_gas(values, basis.sightlines(values, source)).at
    first = np.unique(at.ray, return_index=True)[1]
    radius, azimuth = np.zeros((2, mesh.free))
    radius[at.ray[first]] = at.radius[first] / departures.reach
    azimuth[at.ray[first]] = np.arctan2(at.outward[first], at.projection[first])
    turn, rise = azimuth[:, None] - azimuth, np.tanh(radius / 0.15)
    return (
        _matern(radius[:, None], CURVE_LENGTH) * (np.cos(turn) + np.cos(3 * turn)) / 2 * np.outer(rise, rise)
    )


def _root(covariance: Array) -> Array:
    power, axes = np.linalg.eigh(covariance)
    used = power > 1e-9 * power.max()
    return axes[:, used] * np.sqrt(power[used])


def patterns(problem: Problem, values: Values, scales: Scales) -> list[Pattern]:
    departures, found = problem.assumptions.departures, []
    places = {kind: np.arange(departures.vector.size)[place] for kind, place in departures.places.items()}
    if orders := [kind for kind in MULTIPOLE_ORDERS if kind in places]:
        places[orders[0]] = np.concatenate([places.pop(kind) for kind in orders])  # they share a strength
    for kind, place in places.items():
        if kind in departures.meshes:
            points = departures.meshes[kind].points[: place.size]
            shapes = [_matern(points, length) for length in MAP_LENGTHS[kind]]
            shapes += [_streaming(problem, values)] if kind == "velocity" else []
        elif kind.endswith("_curve"):
            shapes = [_matern(np.linspace(0, 1, place.size)[:, None], CURVE_LENGTH)]
        elif kind == "psf":  # its width and its shape go wrong for different reasons
            found += [
                Pattern(part, scales[kind] * np.eye(part.size))
                for part in (place[:1], place[1:])
                if part.size
            ]
            continue
        else:
            shapes = [np.eye(place.size)]
        roots = (scales[kind] * _root(shape / len(shapes)) for shape in shapes)
        found += [Pattern(place, root, positive=kind == "thickness") for root in roots]
    if "light" in places:
        knottiness = KNOTTY_LIGHT / np.sqrt(max(values[BRIGHTNESS], 1.0))
        found.append(Pattern(places["light"], scales["light"] * knottiness * np.eye(4), held=True))
    return found


def ring_freedom(departures: Departures, radii: Array, sizes: Scales) -> Array:
    """The covariance that lets each curve take any value, of about its size in `sizes`, at each radius."""
    covariance = np.zeros((departures.vector.size,) * 2)
    for kind, size in sizes.items():
        if place := departures.places.get(kind):
            knots = knot_radii(departures.reach, place.stop - place.start)
            hats = size * np.array([np.interp(knots, radii, unit) for unit in np.eye(radii.size)])
            covariance[place, place] = hats.T @ hats
    return covariance

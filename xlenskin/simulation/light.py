"""The light that a model, or a fit, puts along lines of sight."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import Setup, read_setup
from ..disk.additions import Emitter
from ..disk.geometry import ring_outline
from ..disk.profile import channel_share
from ..disk.surface import NODES, Surface
from ..evidence.scene import as_matrix
from ..model.kinematics import at_redshift, gas, rings, with_gas_like, with_warp_radius
from ..model.model import Model, component, for_cube, parts_of, settings, trace
from ..observations.data import REFERENCE_WIDTH
from ..response.grid import Grid, cast_rays
from ..results.stored import StoredFit, read_fit
from .profiles import BrightnessMap, brightness_map

RAYS_PER_CELL_SIDE = 2  # with four cells, 8 × 8 rays in a pixel; the cost grows as the square
NEGLIGIBLE = 1e-9  # of the peak: fainter parcels are dropped, for speed
LIGHT_EDGE = 3e-3  # of the peak: where the light counts as ended, about where a deep fit loses it
PROFILE_RADII = np.geomspace(0.01, 100, 400)  # kpc
HARDLY_WARPED = 0.01  # kpc: a warp that stops here is none


class Light(NamedTuple):
    """Parcels of light, each in one of `size` places. Without velocities they light every channel alike."""

    size: int
    place: Array
    brightness: Array
    velocity: Array | None = None
    dispersion: Array | None = None
    structure: tuple[Any, Array, Array] | None = None  # vertices to places; δ (channel, vertex); velocities

    def image(self, low: float, high: float) -> Array:
        """The mean brightness at each place between two velocities."""
        light = self.brightness
        if self.velocity is not None and self.dispersion is not None:
            light = light * channel_share(self.velocity, self.dispersion, low, high) / (high - low)
        image = np.bincount(self.place, light, self.size)
        if self.structure is None:
            return image
        to_places, structure, velocities = self.structure
        return image + to_places @ [np.interp((low + high) / 2, velocities, part) for part in structure.T]

    def binned(self, place: Array, share: float, size: int) -> "Light":
        """With its places gathered into others, and without the parcels that give nothing."""
        lit = np.abs(self.brightness) > NEGLIGIBLE * np.abs(self.brightness).max(initial=0)
        line = [part if part is None else part[lit] for part in (self.velocity, self.dispersion)]
        structure = self.structure
        if structure is not None:
            gather = as_matrix(place[:, None], np.full((place.size, 1), share), size).T
            structure = (gather @ structure[0], *structure[1:])
        return Light(size, place[self.place[lit]], share * self.brightness[lit], line[0], line[1], structure)


def _evaluated(function: Callable[..., Array] | None, *positions: Array) -> Array:
    light = np.broadcast_to(0.0 if function is None else function(*positions), positions[0].shape).astype(
        float
    )
    if not np.isfinite(light).all():
        raise XlenskinError(
            "The brightness is NaN or infinite somewhere; make it finite everywhere, the centre too."
        )
    return light


def mapped_light(model: Model, values: Values, source: Array, light: BrightnessMap, **scales: float) -> Light:
    on_sky = _evaluated(light.on_sky, *source)
    if component(model, "disk") is None:
        if light.on_rings:
            raise XlenskinError(
                "A brightness by radius needs a model with a disk; give an image or a function of x and y."
            )
        return Light(on_sky.size, np.arange(on_sky.size), on_sky)

    at, velocity, dispersion = gas(model, values, source, edge=HARDLY_WARPED, **scales)
    share = at.weight / np.bincount(at.ray, at.weight)[at.ray]
    brightness = _evaluated(light.on_rings, at.radius) * at.weight + on_sky[at.ray] * share
    if at.own is not None and light.own:
        brightness += at.own @ light.own
    return Light(on_sky.size, at.ray, brightness, velocity, dispersion)


def _radial_profile(model: Model, values: Values, light: BrightnessMap, kpc_per_arcsec: float) -> Array:
    """The mean brightness around the rings at PROFILE_RADII."""
    azimuth = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    offsets = ring_outline(rings(model, values, HARDLY_WARPED), PROFILE_RADII[:, None], azimuth)
    west, north = (
        values[f"disk_{axis}"] + part / kpc_per_arcsec for axis, part in zip("xy", offsets, strict=True)
    )
    return _evaluated(light.on_rings, PROFILE_RADII) + _evaluated(
        light.on_sky, west.ravel(), north.ravel()
    ).reshape(west.shape).mean(axis=1)


def _own_fluxes(model: Model, disk_flux: float) -> tuple[float, ...]:
    shares = {name: emitter.share for name, emitter in parts_of(model, Emitter).items()}
    if None in shares.values() or (total := sum(shares.values())) >= 1:
        raise XlenskinError(
            f"The shares of the flux are {shares}; give each a share=, and leave some to the disc."
        )
    return tuple(share / (1 - total) * disk_flux for share in shares.values())


def _completed(
    model: Model, values: Values, light: BrightnessMap, kpc_per_arcsec: float
) -> tuple[Model, BrightnessMap]:
    """With what each takes from the other."""
    if component(model, "disk") is None:
        return model, light
    profile = np.abs(_radial_profile(model, values, light, kpc_per_arcsec))
    face_on = np.trapezoid(2 * np.pi * PROFILE_RADII**2 * profile, np.log(PROFILE_RADII))
    light = light._replace(own=_own_fluxes(model, face_on * np.cos(np.radians(values["disk_inclination"]))))
    end = PROFILE_RADII[profile >= LIGHT_EDGE * profile.max()].max()
    on_nodes = np.interp(end * NODES, PROFILE_RADII, profile)
    surface = partial(Surface.through, end, on_nodes, 0 * on_nodes)
    return with_gas_like(with_warp_radius(model, end), surface), light


def _fitted_light(stored: StoredFit, velocities: Array | None, source: Array) -> Light:
    lines = stored.basis.sightlines(stored.values, source)
    emitters = stored.basis.emitters(stored.values, lines)
    light = Light(source.shape[1], emitters.ray, stored.flux_scale * emitters.brightness(stored.coefficients))
    if velocities is None:  # an image has no line, even where its light is shaped as a disc
        return light
    if emitters.velocity is not None:
        line = REFERENCE_WIDTH * light.brightness, emitters.velocity, emitters.dispersion
        light = Light(light.size, light.place, *line)
    if stored.structure is None:
        return light
    to_rays = as_matrix(lines.vertex, lines.weight, stored.structure.shape[1])
    return light._replace(structure=(to_rays, stored.flux_scale * stored.structure, velocities))


def _fixed_values(model: Model) -> Values:
    values = {name: setting for name, setting in settings(model).items() if isinstance(setting, float)}
    if free := [name for name in settings(model) if name not in values]:
        raise XlenskinError(
            f"A simulation needs a number in every field of the model; these are free: {', '.join(free)}."
        )
    return values


@dataclass(frozen=True, eq=False)
class Galaxy:
    """What is simulated: a model with its values, and a brightness map or else a fit's own source."""

    model: Model
    values: Values
    kpc_per_arcsec: float
    instrumental: float
    brightness: BrightnessMap | StoredFit
    velocities: Array | None = None  # of the fit's channels
    psf_change: tuple[float, ...] = ()  # from the stated one, as a fit found it
    unit_area: float = 1.0  # arcsec²: an interferometer takes the brightness to be in Jy per this
    rough: bool = False  # whether cells as coarse as a fit's will do, as for a slider

    @classmethod
    def lit_by(
        cls, light: BrightnessMap, model: Model, values: Values, kpc_per_arcsec: float, instrumental: float
    ) -> Self:
        model, light = _completed(model, values, light, kpc_per_arcsec)
        return cls(model, values, kpc_per_arcsec, instrumental, light)

    def trace(self, points: Array) -> Array:
        if isinstance(self.brightness, StoredFit):
            return self.brightness.basis.trace(self.values, points)
        return trace(self.model, self.values, points)

    def light(self, source: Array) -> Light:
        """At source positions (2, n)."""
        if isinstance(self.brightness, StoredFit):
            return _fitted_light(self.brightness, self.velocities, source)
        scales = {"kpc_per_arcsec": self.kpc_per_arcsec, "instrumental": self.instrumental}
        return mapped_light(self.model, self.values, source, self.brightness, **scales)

    def total(self, source: Array) -> Array:
        """The brightness summed over velocity."""
        light = self.light(source)
        return np.bincount(light.place, light.brightness, light.size)

    def lensed(self, cells: Grid) -> Light:
        """The mean brightness in each cell of the image plane."""
        rays = cast_rays(cells, np.full(cells.shape, RAYS_PER_CELL_SIDE))
        light = self.light(self.trace(rays.points))
        return light.binned(rays.cell, RAYS_PER_CELL_SIDE**-2, cells.shape[0] * cells.shape[1])


def galaxy_of(
    given: Model | xr.Dataset, brightness: Any, setup: Setup, edges: Array, cosmology: Any, unit: str = ""
) -> Galaxy:
    """A model or a fit, as an observation with this set-up and these channels would see it."""
    stored = None if isinstance(given, Model) else read_fit(given)
    if isinstance(given, Model):
        model, values = for_cube(given, setup.rest_wavelength, edges, unit), _fixed_values(given)
    elif stored:
        model, values = stored.basis.model, stored.values
    scale = arrays.kpc_per_arcsec(setup, cosmology) if component(model, "disk") is not None else 1.0
    scale = stored.basis.kpc_per_arcsec if stored and cosmology is None else scale
    model = model if stored else at_redshift(model, setup.redshift, cosmology)
    instrumental = setup.instrumental_dispersion
    if stored and brightness is None and isinstance(given, xr.Dataset):
        stored = stored._replace(basis=stored.basis.seen_with(instrumental))
        velocities = given["velocity"].values if "velocity" in given.dims else None
        same_psf = (read_setup(given) or Setup()).psf == setup.psf
        change = tuple(stored.basis.departures.coefficients.get("psf", ())) if same_psf else ()
        return Galaxy(model, values, scale, instrumental, stored, velocities, change)
    light = brightness_map(brightness, (values.get("disk_x", 0.0), values.get("disk_y", 0.0)), scale)
    return Galaxy.lit_by(light, model, values, scale, instrumental)

"""A mock observation from end to end: a template and a model in, a labelled array out."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import as_integer
from ..core.errors import XlenskinError
from ..data import arrays
from ..model.model import Model
from ..observations.kinds import Cube, Observation, Visibilities, observation_of
from ..readers.deflection_maps import place_clusters
from ..response.psf import beam_area
from .cubes import mock_cube
from .light import Galaxy, galaxy_of
from .visibilities import mock_visibilities


def _unit_area(fit: xr.Dataset) -> float:
    """The solid angle in arcsec² to which a fit's brightness refers: its beam, or else its pixel."""
    image = arrays.as_cube(fit["data"])
    setup = arrays.setup_of(image)
    psf, grid = arrays.required_psf(setup), arrays.grid_of(image, setup)
    return beam_area(psf, grid.pixel_to_sky) if psf.kind in ("beam", "dirty") else grid.pixel_size**2


@singledispatch
def _mock(observation: Observation, galaxy: Galaxy, *settings: Any) -> xr.DataArray:
    raise XlenskinError(f"{type(observation).__name__} cannot be simulated; use a cube or visibilities.")


_mock.register(Cube, mock_cube)
_mock.register(Visibilities, mock_visibilities)


def simulate(
    template: xr.DataArray,
    model: Model | xr.Dataset,
    brightness: Any,
    *,
    seed: int | None = None,
    snr: float | None = None,
    noise: Any = None,
    gain: float | None = None,
    add_noise: bool = False,
    cosmology: Any = None,
    rough: bool = False,
) -> xr.DataArray:
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
    entropy = as_integer(seed, "seed", 0, 2**128) if add_noise else None
    observation = observation_of(template)
    labelled = observation.labelled
    edges, unit = arrays.channel_edges(labelled), labelled.attrs.get("units", "")
    model = place_clusters(model, labelled) if isinstance(model, Model) else model
    galaxy = galaxy_of(model, brightness, observation.setup, edges, cosmology, unit)
    if isinstance(model, xr.Dataset) and brightness is None:
        galaxy = replace(galaxy, unit_area=_unit_area(model))
    mock = _mock(observation, replace(galaxy, rough=rough), entropy, snr, noise, gain)
    return mock if "velocity" in template.dims else mock.isel(velocity=0, drop=True)

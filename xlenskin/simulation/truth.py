"""A mock's true source, which rides on the mock so that a finished fit can show it beside its own."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.common import Array
from ..data import arrays
from ..data.labels import Setup, read_setup
from ..model.model import settings
from ..model.stored import model_from_json, model_to_json
from ..response.grid import Grid
from ..results.stored import StoredFit
from .light import LIGHT_EDGE, Galaxy
from .profiles import BrightnessMap

SIDE = 96  # few enough pixels for an attribute of a netCDF file


def _square(x: Array, y: Array) -> Array:
    return np.reshape(np.meshgrid(x, y), (2, -1))


def with_truth(mock: xr.DataArray, galaxy: Galaxy, field: Grid, scale: float) -> xr.DataArray:
    """A mock made from a fit gets none: that fit has its source."""
    mock = mock.drop_vars("truth", errors="ignore")
    if isinstance(galaxy.brightness, StoredFit):
        return mock
    source = galaxy.trace(field.points()[:, :: 1 + np.prod(field.shape) // 100_000])
    light = np.abs(galaxy.total(source))
    lit = source[:, light >= LIGHT_EDGE * light.max()]
    low, high = lit.min(axis=1) - field.pixel_size, lit.max(axis=1) + field.pixel_size
    disk = replace(galaxy, brightness=galaxy.brightness._replace(own=()))
    attrs = {
        "model": model_to_json(galaxy.model),
        "place": json.dumps({"low": low.tolist(), "high": high.tolist(), "kpc": galaxy.kpc_per_arcsec}),
        "brightness": disk.total(_square(*np.linspace(low, high, SIDE).T)).astype(np.float32),
    }
    return mock.assign_coords(truth=((), scale, attrs))


def true_source(mock: xr.DataArray, x: Array, y: Array) -> Array:
    """(channel, y, x). The coordinate's own value is the factor by which the source was scaled."""
    attrs, place = mock["truth"].attrs, json.loads(mock["truth"].attrs["place"])
    low, high = np.array(place["low"])[:, None], np.array(place["high"])[:, None]

    def on_sky(west: Array, north: Array) -> Array:
        index = (np.array([west, north]) - low) / (high - low) * (SIDE - 1)
        return ndimage.map_coordinates(np.reshape(attrs["brightness"], (SIDE, SIDE)), index[::-1], order=1)

    model, instrumental = (
        model_from_json(attrs["model"]),
        (read_setup(mock) or Setup()).instrumental_dispersion,
    )
    values = {name: value for name, value in settings(model).items() if isinstance(value, float)}
    galaxy = Galaxy.lit_by(BrightnessMap(on_sky=on_sky), model, values, place["kpc"], instrumental)
    light = galaxy.light(_square(x, y))
    images = [light.image(*edges).reshape(y.size, x.size) for edges in arrays.channel_edges(mock)]
    return float(mock["truth"]) * np.array(images)

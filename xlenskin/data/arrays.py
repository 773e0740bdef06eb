"""A labelled cube or image, checked and turned into plain arrays."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.cosmology import chosen_cosmology
from ..core.errors import XlenskinError
from ..response.grid import Grid
from ..response.psf import PSF
from .labels import DIMS, Setup, read_setup
from .staleness import check_not_thresholded, up_to_date

MAX_VOXELS = 50_000_000
BYTES_PER_VOXEL = 90  # at the peak of a fit, in which the whole field is searched and then modelled


def as_cube(array: xr.DataArray) -> xr.DataArray:
    """A cube or an image with the dims (velocity, y, x), each rising."""
    if "source_x" in array.dims:
        raise XlenskinError(
            "This is a fit's source, whose moments would show the model more than the data. For measured "
            "maps with errors, use cube.lenskin.source_maps(fit)."
        )
    if set(array.dims) not in ({"y", "x"}, set(DIMS)) or not {"y", "x"} <= set(array.coords):
        raise XlenskinError(
            f"This array has dims {array.dims}; xlenskin needs (velocity, y, x) or (y, x), with x and y "
            "as coordinates in arcseconds. Open the file with xlenskin.open_cube."
        )
    if "velocity" not in array.dims:
        array = array.expand_dims("velocity" if "velocity" in array.coords else {"velocity": [0.0]})
    unsorted = [dim for dim in DIMS if not array.get_index(dim).is_monotonic_increasing]
    return up_to_date((array.sortby(unsorted) if unsorted else array).transpose(*DIMS))


def setup_of(cube: xr.DataArray) -> Setup:
    """The cube's set-up; for a plain array, the little that its coordinates say."""
    if min(cube.sizes["y"], cube.sizes["x"]) < 4:
        raise XlenskinError(
            f"The field is {cube.sizes['y']} x {cube.sizes['x']} pixels; give at least 4 x 4."
        )
    steps = [np.diff(cube[dim].values) for dim in ("x", "y")]
    setup = read_setup(cube) or Setup(pixel_size=(float(steps[0][0]), float(steps[1][0])))
    if not all(
        np.allclose(step, size, rtol=1e-3, atol=0) for step, size in zip(steps, setup.pixel_size, strict=True)
    ):
        raise XlenskinError(
            f"x and y do not step by the pixel size, {setup.pixel_size} arcsec, so the PSF would be wrong. "
            "Cut out a plain rectangle, without skipping or binning pixels."
        )
    return setup


def required_psf(setup: Setup) -> PSF:
    if setup.psf is None:
        raise XlenskinError(
            "This cube has no PSF. Give one when opening it, as in "
            "open_cube(path, psf=xlenskin.PSF.gaussian(fwhm=0.6)), with the width in arcseconds."
        )
    return setup.psf


def kpc_per_arcsec(setup: Setup, cosmology: Any = None) -> float:
    """The proper scale at the source. It also asks for the line, without which velocities have no zero."""
    if missing := [name for name in ("line", "redshift") if getattr(setup, name) is None]:
        raise XlenskinError(
            f"This cube has no {' and no '.join(missing)}, which the disc needs. Give both when opening it, "
            "as in open_cube(path, line='Halpha', redshift=2.19), or fit the lens alone with fit_moment."
        )
    if setup.distance:
        return float(1e3 * setup.distance * np.radians(1 / 3600))
    if not setup.redshift or setup.redshift < 0:
        raise XlenskinError(
            f"The redshift is {setup.redshift}, which gives no distance; give one above zero, or "
            "distance= in Mpc when opening the data."
        )
    cosmology = chosen_cosmology(cosmology)
    return float(cosmology.kpc_proper_per_arcmin(setup.redshift).to_value("kpc/arcsec"))


def grid_of(cube: xr.DataArray, setup: Setup) -> Grid:
    to_sky = np.reshape(setup.grid_to_sky, (2, 2))
    first = np.array([cube["x"].values[0], cube["y"].values[0]], dtype=float)
    return Grid((cube.sizes["y"], cube.sizes["x"]), to_sky @ first, to_sky * setup.pixel_size)


def channel_edges(cube: xr.DataArray) -> Array:
    """(channel, 2) in km/s."""
    velocity = cube["velocity"].values.astype(float)
    if "channel_width" in cube.coords:
        width = np.broadcast_to(cube["channel_width"].values, velocity.shape)
    else:
        width = np.gradient(velocity) if velocity.size > 1 else np.ones(1)
    return velocity[:, None] + width[:, None] * [-0.5, 0.5]


def velocity_chunks(cube: xr.DataArray) -> tuple[int, ...]:
    return tuple(cube.chunks[0]) if cube.chunks else (cube.sizes["velocity"],)


def voxel_coordinate(cube: xr.DataArray, name: str) -> Array:
    return cube[name].variable.set_dims(dict(cube.sizes)).transpose(*DIMS).values


def check_size(cube: xr.DataArray) -> None:
    if cube.size > MAX_VOXELS:
        raise XlenskinError(
            f"The cube has {cube.size:,} voxels, past the limit of {MAX_VOXELS:,}: a fit would need "
            f"{BYTES_PER_VOXEL * cube.size / 1e9:.0f} GB. Cut out the lens and "
            "its line first, as in cube.sel(velocity=slice(-600, 600), x=slice(-4, 4), y=slice(-4, 4))."
        )


class Voxels(NamedTuple):
    values: Array  # zero where unusable
    weight: Array  # 1 / noise; zero where unusable


def usable_voxels(cube: xr.DataArray) -> Voxels:
    if "noise" not in cube.coords:
        raise XlenskinError(
            "This array has no noise coordinate (xarray drops it in a sum over velocity). Call the method "
            "on the cube itself, or attach the standard deviation with .assign_coords(noise=...)."
        )
    check_size(cube)
    cube = cube.compute()
    values, noise = cube.values.astype(float), voxel_coordinate(cube, "noise").astype(float)
    usable = np.isfinite(values) & np.isfinite(noise)
    if "mask" in cube.coords:
        usable &= voxel_coordinate(cube, "mask").astype(bool)
    if (usable & (values < -noise)).any():  # among noisy channels, one of zeros alone is padding
        usable &= (usable & (values != 0)).any(axis=(1, 2), keepdims=True)
    if bad := np.count_nonzero(usable & (noise <= 0)):
        raise XlenskinError(
            f"The noise is zero or negative in {bad} voxels. Give a positive standard deviation with "
            "open_cube(noise=...), or leave them out: cube.assign_coords(mask=cube.mask & (cube.noise > 0))."
        )
    return Voxels(np.where(usable, values, 0), np.divide(1, noise, out=np.zeros(noise.shape), where=usable))


def load_voxels(cube: xr.DataArray) -> Voxels:
    if not (voxels := usable_voxels(cube)).weight.any():
        raise XlenskinError(
            "No voxel is usable: all are NaN or masked. Check the file and the mask coordinate."
        )
    check_not_thresholded(*voxels)
    return voxels

"""A cube without all that is not the line's emission: outliers, the sky, a continuum and its absorption."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.common import Array
from ..data import arrays
from ..data.labels import DIMS
from .absorption import find_absorption
from .backgrounds import Backgrounds
from .continuum import find_continuum, has_slope, without_continuum
from .data import Data
from .kinds import Frame
from .loading import whole_field, without_voxels
from .outliers import find_outliers
from .sky import find_sky, sky_cube, sky_patterns
from .whitening import NoiseFacts

SAME = 0.1  # of what a fit subtracted: a cube that differs from its data by less stands in for them


def _sky(noise: NoiseFacts, rows: int) -> Array | None:
    return None if noise.sky is None else sky_cube(noise.sky, rows)


def _absorbed(noise: NoiseFacts) -> Array | None:
    return (
        None
        if noise.absorption is None
        else np.tensordot(noise.absorption.depths, noise.absorption.images, 1)
    )


def _less(cube: xr.DataArray, light: Array | None, name: str) -> xr.DataArray:
    """What is subtracted is added to the coordinate `name`."""
    if light is None:
        return cube
    light = light.astype(cube.dtype)
    total = light + (cube[name].values if name in cube.coords else 0)
    unit = {"units": cube.attrs.get("units", "")}
    return cube.copy(data=cube.values - light).assign_coords({name: (DIMS, total, unit)})


def _subtracted(cube: xr.DataArray, noise: NoiseFacts) -> xr.DataArray:
    cube = _less(cube, _sky(noise, cube.shape[1]), "sky")
    cube = without_continuum(cube, noise.continuum) if noise.continuum else cube
    return _less(cube, _absorbed(noise), "continuum")


def line_alone(frame: Frame, kpc_per_arcsec: float) -> tuple[Frame, Data]:
    """The frame with the line's emission alone and a record of the rest, and its whole field."""
    cube, noise, setup = frame.cube, frame.noise, arrays.setup_of(frame.cube)

    def remainder(noise: NoiseFacts) -> tuple[Frame, Data]:
        own = _subtracted(cube, noise)
        return frame._replace(cube=own, noise=noise), whole_field(own, setup, kpc_per_arcsec, frame.chunks)

    def without_sky(line: Frame, whole: Data) -> tuple[Frame, Data]:
        if (sky := find_sky(whole)) is None:
            return line, whole
        return remainder(line.noise._replace(sky=sky.mean, sky_error=sky.error))

    def continuum_image() -> Array:
        light = line.cube["continuum"].values if line.noise.continuum else np.zeros((1, *cube.shape[1:]))
        return np.asarray(np.nan_to_num(light).mean(axis=0, dtype=float))

    line, whole = remainder(noise)
    if (outliers := find_outliers(whole)) is not None:
        noise = noise._replace(
            spikes=outliers, spike_share=outliers.shape[1] / np.count_nonzero(whole.weight)
        )
        cube = without_voxels(cube, outliers)
        line, whole = remainder(noise)
    # A sky would pass for a continuum, so it goes first. Beside a true one, it is measured again.
    line, whole = without_sky(line, whole)
    if (free := find_continuum(whole, setup.continuum_channels)) is not None:
        noise = noise._replace(line_free=free, sloped=1.0 if has_slope(whole, free) else None)
        line, whole = without_sky(*remainder(noise))
    found = find_absorption(whole, continuum_image())
    if found and (free := line.noise.line_free) is not None:
        free = free & ~ndimage.binary_dilation(found.depths.any(axis=1))
        if np.count_nonzero(free) >= 2:
            line, whole = remainder(line.noise._replace(line_free=free))
            found = find_absorption(whole, continuum_image())
    return (
        remainder(line.noise._replace(absorbers=found.images, depths=found.depths))
        if found
        else (line, whole)
    )


def is_subtracted(light: Any, cube: xr.DataArray, fitted: xr.DataArray) -> bool:
    """Whether a cube lacks some light already, as do the `fitted` data from which that was taken."""
    if cube.shape != fitted.shape:
        return False
    size, change = np.abs(light), np.abs(cube.values - fitted.values).astype(float)
    return bool(np.nansum(size * change) < SAME * np.sum(size**2 * np.isfinite(change)))


def line_alone_again(cube: xr.DataArray, fitted: xr.DataArray, noise: NoiseFacts) -> xr.DataArray:
    """As for a fit whose data are `fitted`. Those, or their moment 0, may stand in for the cube."""
    spikes = noise.spikes
    is_moment = len(cube) == 1 and spikes is not None and np.isfinite(fitted.values[0][*spikes[1:]]).any()
    if spikes is not None and spikes[0].max() < len(cube) and not is_moment:
        cube = without_voxels(cube, spikes)
    if any(len(part) != len(cube) for part in (noise.line_free, noise.sky, noise.depths) if part is not None):
        return cube
    parts = [part for part in (_sky(noise, cube.shape[1]), _absorbed(noise)) if part is not None]
    if parts and is_subtracted(sum(parts), cube, fitted):
        noise = noise._replace(sky=None, depths=None)
    return _subtracted(cube, noise)


def backgrounds_in(box: tuple[slice, slice], whole: Data, noise: NoiseFacts) -> Backgrounds | None:
    """What is left uncertain of the sky and of any absorption."""
    parts = []
    if noise.sky_error is not None:
        parts.append(sky_patterns(noise.sky_error, whole.grid.shape[0], box))
    if noise.absorption:  # it may take all of the continuum
        parts.append((noise.absorption.images[:, *box], np.ones(noise.absorption.depths.shape)))
    if not parts:
        return None
    images, errors = zip(*parts, strict=True)
    if len(whole.edges) == 1 and noise.moment_errors is not None:
        errors = (noise.moment_errors[None],)
    return Backgrounds(np.vstack(images), np.hstack(errors))

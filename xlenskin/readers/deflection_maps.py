"""Deflection maps from FITS files, brought into a cube's frame."""

import base64
import io
import warnings
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning

from ..core.common import Array, check_choice
from ..core.cosmology import distance_ratio
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import Setup
from ..lens.maps import GriddedDeflector

MAX_PIXELS = 4_000_000  # of each map, about the cube
MARGIN = 0.6  # how far the maps are kept past each side of the cube, against its width
WORST_PLACING = 0.05  # map pixels


def _image(hdus: fits.HDUList, path: Any) -> tuple[Any, WCS]:
    for hdu in hdus:
        if hdu.is_image and len(hdu.shape) == 2:
            with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
                wcs = WCS(hdu.header, hdus)
            if not wcs.has_celestial:
                raise XlenskinError(f"{path} has no sky WCS, so it cannot be placed; add one to its header.")
            return hdu, wcs
    raise XlenskinError(
        f"{path} holds no 2-D image; give one FITS image for each component of the deflection."
    )


def _placing(cube: xr.DataArray, setup: Setup, wcs: WCS) -> tuple[Array, Array]:
    """The affine map from (west, north, 1) to the map's (row, column), and the cube's outline there."""
    if setup.wcs is None or setup.wcs_origin is None:
        raise XlenskinError("This cube has no sky WCS, so a map cannot be placed on it; open one that has.")
    axes = (np.linspace(cube[dim].values.min(), cube[dim].values.max(), 5) for dim in ("x", "y"))
    places = np.reshape(np.meshgrid(*axes), (2, -1))
    pixels = (places.T - setup.wcs_origin) / (setup.wcs_step or setup.pixel_size)
    sky = WCS(fits.Header.fromstring(setup.wcs)).pixel_to_world(*pixels.T)
    on_map = np.array(wcs.world_to_pixel(sky))[::-1]
    design = np.vstack([np.reshape(setup.grid_to_sky, (2, 2)) @ places, np.ones(places.shape[1])])
    affine = np.linalg.lstsq(design.T, np.nan_to_num(on_map).T, rcond=None)[0].T
    if not np.abs(affine @ design - on_map).max() < WORST_PLACING:
        raise XlenskinError("The maps' WCS is distorted over the cube, or far from it; check both headers.")
    return affine, on_map


def _box(outline: Array, shape: tuple[int, ...]) -> tuple[slice, ...]:
    low, high = outline.min(axis=1), outline.max(axis=1)
    if np.any(low < -0.5) or np.any(high > np.array(shape) - 0.5):
        raise XlenskinError("The maps do not cover the whole cube; cut the cube to them, or check both WCS.")
    reach = MARGIN * (high - low) + 4
    starts, stops = np.maximum(low - reach, 0).astype(int), np.minimum(high + reach, shape).astype(int)
    if (count := np.prod(stops - starts)) > MAX_PIXELS:
        raise XlenskinError(
            f"The maps have {count:,} pixels about the cube, past the limit of {MAX_PIXELS:,}; cut the arc "
            "out of the cube first."
        )
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def read_deflections(x_path: Any, y_path: Any, cube: xr.DataArray, unit: str) -> tuple[Array, Array]:
    """(2, row, column): arcseconds west and north, less their mean; and the map from the sky to pixels."""
    check_choice("unit", unit, ("arcsec", "pixel"))
    setup = arrays.setup_of(arrays.as_cube(cube))
    with fits.open(x_path) as x_file, fits.open(y_path) as y_file:
        (x_hdu, wcs), (y_hdu, y_wcs) = _image(x_file, x_path), _image(y_file, y_path)
        affine, outline = _placing(cube, setup, wcs)
        if (
            x_hdu.shape != y_hdu.shape
            or np.abs(_placing(cube, setup, y_wcs)[1] - outline).max() > WORST_PLACING
        ):
            raise XlenskinError(f"{x_path} and {y_path} are on different grids; give two maps of one model.")
        box = _box(outline, x_hdu.shape)
        along_axes = np.array([hdu.section[box] for hdu in (y_hdu, x_hdu)], dtype=float)
    if not np.isfinite(along_axes).all():
        raise XlenskinError("The maps have NaN or infinite values in or near the cube's field; fill them in.")
    to_sky = np.linalg.inv(affine[:, :2])
    maps = np.tensordot(to_sky if unit == "pixel" else to_sky / np.hypot(*to_sky), along_axes, 1)
    corner = np.array([span.start for span in box])
    affine[:, 2] -= corner
    _check_no_curl(maps, affine[:, :2])
    under_cube = np.clip(np.round(outline.T - corner).astype(int), 0, np.array(maps.shape[1:]) - 1)
    return maps - np.mean(maps[:, *under_cube.T], axis=1)[:, None, None], affine


def _check_no_curl(maps: Array, to_pixel: Array) -> None:
    """A deflection is the gradient of a mass's potential; with swapped or mirrored components it is not."""
    slopes = np.einsum("pcij,pd->cdij", np.array(np.gradient(maps, axis=(1, 2))), to_pixel)
    curl, size = np.abs(slopes[0, 1] - slopes[1, 0]), np.linalg.norm(slopes, axis=(0, 1))
    if np.median(curl) > 0.1 * np.median(size) or np.median(np.trace(slopes)) < -0.1 * np.median(size):
        raise XlenskinError(
            "These maps are not the deflections of a mass: they have a curl or a negative convergence. Give "
            "the component along the images' x axis first, each with the sign of its pixel axis."
        )


def distance_scaling(cube: xr.DataArray, lens_redshift: Any, map_redshift: Any, cosmology: Any) -> float:
    """D_ls / D_s of the cube's source, against that of the maps."""
    if lens_redshift is None:
        if map_redshift is not None:
            raise XlenskinError("map_redshift has no effect without lens_redshift; give both.")
        return 1.0
    if (source := arrays.setup_of(arrays.as_cube(cube)).redshift) is None:
        raise XlenskinError("This cube has no redshift to scale the maps to; give one when opening it.")
    made_for = 1.0 if map_redshift is None else distance_ratio(lens_redshift, map_redshift, cosmology)
    return distance_ratio(lens_redshift, source, cosmology) / made_for


class DeflectionMap(GriddedDeflector):
    """Deflections read from maps. The part of them about the cube is saved with the fit.

    Parameters
    ----------
    scale
        It multiplies them, and is fixed unless given a prior.

    Examples
    --------
    See `DeflectionMap.from_fits`, which makes one.
    """

    @classmethod
    def from_fits(
        cls,
        x_path: Any,
        y_path: Any,
        *,
        cube: xr.DataArray,
        unit: str,
        lens_redshift: float | None = None,
        map_redshift: float | None = None,
        scale: Any = 1.0,
        cosmology: Any = None,
    ) -> "DeflectionMap":
        """Read the deflections along two FITS images' own x and y axes, and place them by their WCS.

        The mean deflection over the cube is taken off: it only moves the source, whose coordinates thus
        stay near the field's.

        Parameters
        ----------
        x_path, y_path
            The two components. A source lies at the image's position less the deflection.
        cube
            The cube to be fitted, which gives the frame and the source's redshift.
        unit
            "arcsec", or "pixel" for the maps' own pixels.
        lens_redshift
            Rescales the maps to the distance ratio D_ls / D_s of the cube's source. Without it they are
            taken to be for that source already.
        map_redshift
            The source redshift that the maps were made for. By default they are for D_ls / D_s = 1.
        scale
            A further factor, fixed or free as any field.
        cosmology
            An astropy cosmology; Planck18 by default.

        Returns
        -------
        DeflectionMap

        Examples
        --------
        Here the maps are those of a uniform sheet, on the cube's own grid.

        >>> image = cube.isel(velocity=0, drop=True)
        >>> for k in "xy":
        ...     image.copy(data=0.3 * image[k].broadcast_like(image).values).lenskin.to_fits(f"{k}.fits")
        >>> arc = xl.open_cube("x.fits").lenskin.cutout(size=1.5)
        >>> cluster = xl.DeflectionMap.from_fits("x.fits", "y.fits", cube=arc, unit="arcsec")
        >>> model = xl.Model(lens=cluster, shear=None)
        """
        maps, to_pixel = read_deflections(x_path, y_path, cube, unit)
        factor = distance_scaling(cube, lens_redshift, map_redshift, cosmology)
        np.save(buffer := io.BytesIO(), (factor * maps).astype("<f4"))
        text = base64.b64encode(buffer.getvalue()).decode()
        return cls(scale=scale, _maps=text, _to_pixel=tuple(to_pixel.ravel().tolist()))

"""Masks from arrays, FITS files, and the regions of DS9 and CASA."""

import os
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from astropy.utils.exceptions import AstropyWarning

from ..core.common import Array, XlenskinWarning
from ..core.errors import MissingPackageError, XlenskinError
from ..core.text_files import decoded
from ..data.arrays import grid_of, setup_of
from ..data.labels import DIMS, Setup
from ..data.preparation.aligned import aligned
from ..data.preparation.parts import channels_in, only_cube, ordered, parts_of, spread_like
from ..data.sky import file_pixels, north_up_wcs, sky_positions
from .crtf import crtf_mask, inside_polygon, is_crtf
from .cubes.mask_files import mask_on_grid
from .fits_file import GZIP_MAGIC, read_headers


def mask(array: xr.DataArray, keep: Any, exclude: Any, velocity: Any) -> xr.DataArray:
    if keep is None and exclude is None:
        if velocity is None:
            raise XlenskinError(
                "Give keep= or exclude= (an array, a FITS file or a DS9 region), or velocity=."
            )
        exclude = True
    array = ordered(array)
    chunks, allowed = (usable := parts_of(array).usable).chunks, True
    for name, given in [("keep", keep), ("exclude", exclude)]:
        if given is not None:
            chosen = _chosen(given, array, name)
            if not isinstance(chosen.data, da.Array) and not chosen.values.any():
                if name == "keep":
                    raise XlenskinError("keep holds none of the data; check that it covers the same field.")
                warnings.warn(
                    "exclude holds none of the data, so it masks nothing.", XlenskinWarning, stacklevel=3
                )
            allowed &= spread_like(chosen if name == "keep" else ~chosen, array, chunks)
    if velocity is not None:
        allowed |= spread_like(
            xr.Variable("velocity", ~channels_in(array, velocity, "velocity")), array, chunks
        )
    return array.assign_coords(mask=(array.dims, usable & allowed))


def _chosen(given: Any, array: xr.DataArray, name: str) -> xr.Variable:
    if isinstance(given, str | os.PathLike):
        cube, path = only_cube(array, "A mask from a file"), Path(given).expanduser().resolve()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}; give a FITS file or a region file.")
        with path.open("rb") as stream:
            if not stream.read(6).startswith((b"SIMPLE", GZIP_MAGIC)):
                return _inside_file(path, cube)
        on_grid = mask_on_grid(read_headers(path), cube)
        return xr.Variable(DIMS[-on_grid.ndim :], on_grid)
    if isinstance(given, dict):
        return _inside_polygon(given, only_cube(array, "A polygon"), name)
    if type(given).__module__.partition(".")[0] == "regions":
        return _inside_regions(given if hasattr(given, "__len__") else [given], only_cube(array, "A region"))
    values: Any = given if isinstance(given, xr.DataArray | da.Array) else np.asarray(given)
    is_plain = not getattr(values, "chunks", None)
    if values.dtype != bool and not (is_plain and np.isin(values, (0, 1)).all()):
        raise XlenskinError(f"{name} has values other than True and False; give booleans, as in image > 0.")
    return aligned(values.astype(bool), array, name)


def _inside_polygon(given: dict[str, Any], cube: xr.DataArray, name: str) -> xr.Variable:
    try:
        corners = np.array(given["polygon"], dtype=float)
    except (KeyError, TypeError, ValueError):
        corners = np.empty(0)
    if len(given) != 1 or corners.shape[1:] != (2,) or len(corners) < 3 or not np.isfinite(corners).all():
        raise XlenskinError(
            f"{name} is no polygon; give three corners or more, in arcseconds west and north, as in "
            "{'polygon': [(1, 1), (2, 1), (2, 2.5)]}."
        )
    grid = grid_of(cube, setup_of(cube))
    return xr.Variable(DIMS[1:], inside_polygon(corners, grid.points()).reshape(grid.shape))


def _inside_file(path: Path, cube: xr.DataArray) -> xr.Variable:
    if not is_crtf(text := decoded(path.read_bytes())):
        return _inside_regions(_ds9_regions(text, path), cube)
    grid = grid_of(cube, setup := setup_of(cube))
    return xr.Variable(DIMS[1:], crtf_mask(text, path, setup, grid.points()).reshape(grid.shape))


def _ds9_regions(text: str, path: Path) -> Any:
    try:
        from regions import Regions
    except ImportError:
        raise MissingPackageError(
            "DS9's region files need the regions package: pip install regions."
        ) from None
    try:
        with warnings.catch_warnings():
            # The parser skips what it cannot read with a warning, which would leave a part unmasked.
            warnings.simplefilter("error", AstropyWarning)
            # In DS9, physical coordinates are image coordinates unless the header has IRAF's LTV keywords.
            lines = ["image" if line.strip() == "physical" else line for line in text.splitlines()]
            return Regions.parse("\n".join(lines), format="ds9")
    except Exception as error:  # the parsers raise whatever they first trip on
        raise XlenskinError(
            f"{path} is neither FITS nor a region file that can be read ({error}). Save circles, "
            "ellipses, boxes, annuli or polygons in DS9's format or CASA's CRTF, in icrs, fk5 or image "
            "coordinates."
        ) from None


def _inside_regions(regions: Any, cube: xr.DataArray) -> xr.Variable:
    """Pixels whose centres lie in a region and in none of those that DS9 marks as excluded."""
    shapes = [region for region in regions if not type(region).__name__.startswith(("Text", "Point", "Line"))]
    if not shapes:
        raise XlenskinError(
            "There is no region with an area; give circles, ellipses, boxes, annuli or polygons."
        )
    setup, (x, y) = setup_of(cube), np.meshgrid(cube["x"].values, cube["y"].values)
    included, holes = (
        [
            _contains(region, setup, x, y)
            for region in shapes
            if bool(region.meta.get("include", True)) == wanted
        ]
        for wanted in (True, False)
    )
    return xr.Variable(DIMS[1:], (np.any(included, axis=0) if included else True) & ~np.any(holes, axis=0))


def _contains(region: Any, setup: Setup, x: Array, y: Array) -> Array:
    from regions import PixCoord, PixelRegion

    region = region.copy()
    region.meta["include"] = True  # versions of the package differ in what an excluded region contains
    if isinstance(region, PixelRegion):
        return region.contains(PixCoord(*file_pixels(setup, x, y)))
    # On square pixels with north up: the package takes a circle on the sky to be one in pixels.
    wcs = north_up_wcs(setup, (1.0, 1.0), (0.0, 0.0))
    return region.to_pixel(wcs).contains(PixCoord.from_sky(sky_positions(setup, x, y), wcs))

"""A fit as a COOLEST template (Galan et al. 2023): the lens, and moment 0 of the data and of the source."""

import os
from contextlib import ExitStack
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from ..core.atomic import atomic_path, check_writable
from ..core.common import Array, Values, as_positive
from ..core.errors import MissingPackageError, XlenskinError
from ..data import arrays
from ..data.labels import Setup
from ..lens.deflectors import ConvergenceSheet, IsothermalSphere, PowerLaw, Shear
from ..model.model import Model, deflector_fields, deflectors
from ..model.stored import model_from_json
from ..response.grid import Grid
from ..response.psf import pixel_response
from ..results.stored import estimates

PLACE = {"center_x": "x", "center_y": "y"}
ELLIPSE = {"theta_E": "einstein_radius", "q": "axis_ratio", "phi": "position_angle", **PLACE}
# COOLEST's profile, and the field behind each of its parameters. Its angles, too, are east of north.
PROFILES: dict[type, tuple[str, dict[str, str]]] = {
    PowerLaw: ("PEMD", {"gamma": "slope", **ELLIPSE}),
    IsothermalSphere: ("PEMD", {"gamma": "slope", **ELLIPSE}),
    Shear: ("ExternalShear", {"gamma_ext": "strength", "phi_ext": "position_angle"}),
    ConvergenceSheet: ("ConvergenceSheet", {"kappa_s": "convergence"}),
}
SPLINE = 5  # an order high enough that resampling hardly smooths the image or its noise
SPHERE = {"slope": 2.0, "axis_ratio": 1.0, "position_angle": 0.0}


def _mass_entities(template: Any, model: Model, values: Values, errors: Values, redshift: float) -> list[Any]:
    entities = []
    for name, part in deflectors(model).items():
        if type(part) not in PROFILES or values.get(f"{name}_core_radius"):
            raise XlenskinError(
                f"COOLEST's code has no profile like {name}, {part!r}; export this lens with to_lenstronomy."
            )
        kind, fields = PROFILES[type(part)]
        mass = template.MassModel(kind)
        own, own_errors = (deflector_fields(model, name, numbers) for numbers in (values, errors))
        for key, field in fields.items():
            value = (SPHERE | own)[field]
            value = (value + 90) % 180 - 90 if field == "position_angle" else value
            mass[0].parameters[key].set_point_estimate(value)
            if error := own_errors.get(field):
                statistics = template.PosteriorStatistics(value, value, value - error, value + error)
                mass[0].parameters[key].set_posterior(statistics)
        entity = template.Galaxy if "center_x" in fields else template.MassField
        entities.append(entity(name, redshift, mass_model=mass))
    return entities


def _north_up(image: Array, grid: Grid, order: int, *, odd: bool = False) -> tuple[Array, Array, Array]:
    """On COOLEST's pixels, which are square with north up, and here of the same area. NaN beyond the edge."""
    size, points = grid.pixel_size, grid.points()
    middle, halves = points.mean(axis=1), np.ceil(np.ptp(points, axis=1) / size - 1e-6) / 2
    halves = np.ceil(halves) if odd else halves
    x, y = (at + size * np.arange(-half, half + 0.5) for at, half in zip(middle, halves, strict=True))
    index = grid.pixel_of(np.reshape(np.meshgrid(x, y), (2, -1)))
    values = ndimage.map_coordinates(image, index, order=order, mode="nearest")
    is_inside = (np.abs(index.T - (np.array(grid.shape) - 1) / 2) < np.array(grid.shape) / 2).all(axis=1)
    return np.where(is_inside, values, np.nan).reshape(y.size, x.size), x, y


def _images(fit: xr.Dataset, setup: Setup) -> dict[str, tuple[Array, Array, Array]]:
    """Each image with its x and y. A cube is summed over velocity."""
    data, source = arrays.as_cube(fit["data"]), fit["source"]
    width = np.diff(arrays.channel_edges(data))[:, None] if "velocity" in fit.dims else np.ones((1, 1, 1))
    values, weight = arrays.load_voxels(data)
    variance = np.divide(width, weight, out=np.zeros(weight.shape), where=weight > 0) ** 2
    grid = arrays.grid_of(data, setup)
    image, *axes = _north_up(np.sum(values * width, axis=0), grid, SPLINE)
    noise = _north_up(np.sqrt(variance.sum(axis=0)), grid, 0)[0]
    kernel = pixel_response(arrays.required_psf(setup), grid.pixel_to_sky, 1, max(grid.shape))
    first = grid.pixel_to_sky @ (1 - np.array(kernel.shape[::-1])) / 2
    psf, *offsets = _north_up(kernel, Grid(kernel.shape, first, grid.pixel_to_sky), SPLINE, odd=True)
    # COOLEST's source is a flux in each of its own pixels.
    area = (float(np.diff(fit["source_x"])[0]) / grid.pixel_size) ** 2
    return {
        "data": (np.nan_to_num(image), axes[0], axes[1]),
        "noise": (np.where(noise > 0, noise, np.inf), axes[0], axes[1]),
        "psf": (np.nan_to_num(psf) / np.nansum(psf), offsets[0], offsets[1]),
        "source": (
            area * np.sum(source.values * width, axis=0),
            fit["source_x"].values,
            fit["source_y"].values,
        ),
    }


def _squared(image: Array, x: Array, y: Array, fill: float) -> tuple[Array, Array, Array]:
    """COOLEST's reader swaps the sides of an oblong image, so it gets none."""
    side = max(image.shape)
    down, across = (((side - n) // 2, (side - n + 1) // 2) for n in image.shape)
    x, y = (np.pad(axis, ends, "reflect", reflect_type="odd") for axis, ends in ((x, across), (y, down)))
    return np.pad(image, (down, across), constant_values=fill), x, y


def _grid(template: Any, name: str, x: Array, y: Array) -> Any:
    spans = [(float(1.5 * axis[0] - axis[1] / 2), float(1.5 * axis[-1] - axis[-2] / 2)) for axis in (x, y)]
    return template.PixelatedRegularGrid(name, *spans, x.size, y.size, check_fits_file=False)


def _origin(template: Any, setup: Setup) -> Any:
    if setup.wcs is None or setup.wcs_origin is None:
        return template.CoordinatesOrigin()
    pixel = -np.array(setup.wcs_origin) / (setup.wcs_step or setup.pixel_size)
    sky = WCS(fits.Header.fromstring(setup.wcs)).pixel_to_world(*pixel).icrs
    return template.CoordinatesOrigin(*sky.to_string("hmsdms", precision=5).split())


def _units(fit: xr.Dataset) -> dict[str, str]:
    """COOLEST's conventions take electrons per second, unless the template's meta names other units."""
    unit = fit["data"].attrs.get("units") or "the data's own unit"
    unit += " km/s" if "velocity" in fit.dims else ""
    return {"data": unit, "noise": unit, "source": f"{unit}, times the source's pixel area over the data's"}


def write_coolest(
    fit: xr.Dataset, path: str | os.PathLike[str], lens_redshift: float, overwrite: bool
) -> None:
    try:
        from coolest.template import lazy as template
        from coolest.template.standard import COOLEST
    except ImportError:
        raise MissingPackageError(
            "Writing COOLEST needs the coolest package; pip install 'xlenskin[all]'."
        ) from None
    values, setup = estimates(fit), arrays.setup_of(arrays.as_cube(fit["data"]))
    target, redshift = (
        check_writable(path, overwrite=overwrite),
        as_positive(lens_redshift, "", "lens_redshift"),
    )
    if target.suffix != ".json":
        raise XlenskinError(f"A COOLEST template is a JSON file; end {target.name} with .json.")
    if setup.redshift is not None and redshift >= setup.redshift:
        raise XlenskinError(
            f"lens_redshift is {redshift:g}; give one below the source's, {setup.redshift:g}."
        )
    errors = dict(zip(values, fit["error"].values.tolist(), strict=True))
    entities = _mass_entities(template, model_from_json(fit.attrs["model"]), values, errors, redshift)

    images = _images(fit, setup)
    images = {name: _squared(*image, np.inf if name == "noise" else 0.0) for name, image in images.items()}
    files = {name: target.with_name(f"{target.stem}_{name}.fits") for name in images}
    grids = {name: _grid(template, files[name].name, *image[1:]) for name, image in images.items()}
    light = template.LightModel("PixelatedRegularGrid")
    light[0].parameters["pixels"] = grids["source"]
    entities.append(template.Galaxy("source", setup.redshift, light_model=light))
    observation = template.Observation(grids["data"], noise=template.NoiseMap(grids["noise"]))
    instrument = template.Instrument(grids["data"].pixel_size, psf=template.PixelatedPSF(grids["psf"]))
    about: dict[str, Any] = {"code_name": "xlenskin", "code_version": metadata.version("xlenskin")}
    about["image_units"] = _units(fit)  # COOLEST's writer drops any key named "units"
    whole = COOLEST(
        "MAP",
        _origin(template, setup),
        template.LensingEntityList(*entities),
        observation,
        instrument,
        metadata=about,
    )

    with ExitStack() as stack:  # all of the files, or none
        text = whole.to_JSON(indent=2, exclude_keys=whole.exclude_keys)
        stack.enter_context(atomic_path(target, overwrite=overwrite)).write_text(text, encoding="utf-8")
        for name, (image, *_) in images.items():
            fits.writeto(stack.enter_context(atomic_path(files[name], overwrite=overwrite)), image)

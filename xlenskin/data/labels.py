"""What travels on a cube: its coordinates, and the set-up of the observation."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import FWHM_PER_SIGMA, SPEED_OF_LIGHT, Array
from ..core.errors import XlenskinError
from ..core.saving import FORMAT_VERSIONS
from ..response.psf import PSF, psf_from_json, psf_to_json

DIMS = ("velocity", "y", "x")
VISIBILITY_DIMS = ("velocity", "visibility")
CUBE_FORMAT_VERSION = FORMAT_VERSIONS["cube"]


@dataclass(frozen=True)
class Setup:
    """The observation's description. It rides on the scalar coordinate `observation`."""

    pixel_size: tuple[float, ...] = ()  # arcsec along x, then y; visibilities have none
    grid_to_sky: tuple[float, ...] = (1.0, 0.0, 0.0, 1.0)  # row-major 2 x 2: (x, y) to (west, north)
    psf: PSF | None = None
    line: str | None = None
    rest_wavelength: float | None = None  # Å, in vacuum
    redshift: float | None = None
    distance: float | None = None  # Mpc, the angular-diameter one, in the place of the redshift's
    resolving_power: float | None = None
    spectral_response: tuple[float, ...] = ()  # a channel's weights on its neighbours: centred, summing to 1
    noise_origin: str = "given"  # or "estimated", "rescaled"
    continuum_channels: int | None = None  # how many gave the continuum that has been subtracted
    wcs: str | None = None  # a celestial FITS header whose first pixel lies at `wcs_origin`
    wcs_origin: tuple[float, ...] | None = None  # (x, y), so that the WCS survives slicing
    wcs_step: float | None = None  # arcsec per pixel of `wcs`, where that is not `pixel_size`
    zero_wavelength: float | None = None  # the observed vacuum wavelength at velocity zero, in Å
    spectral_frame: str | None = None  # as FITS names it: "LSRK", "BARYCENT" …
    dish_diameter: float | None = None  # metres; without it visibilities have no primary beam
    pointing: tuple[float, ...] = ()  # arcsec (west, north) of the primary beam's centre, if not (0, 0)
    object_name: str | None = None
    file_shape: tuple[int, ...] | None = None  # (rows, columns) of the sky in the file
    grid_to_file: tuple[float, ...] | None = None  # row-major 2 x 3: (x, y, 1) to the file's (column, row)
    reading: str | None = field(default=None, compare=False)  # how the file was read: "Topic: words" a line

    @property
    def rest_line(self) -> tuple[str, float] | None:
        return (self.line, self.rest_wavelength) if self.line and self.rest_wavelength else None

    @property
    def instrumental_dispersion(self) -> float:
        """The standard deviation of the line spread function, in km/s."""
        return SPEED_OF_LIGHT / (self.resolving_power * FWHM_PER_SIGMA) if self.resolving_power else 0.0


def setup_coordinate(setup: Setup) -> xr.Variable:
    attrs: dict[str, Any] = {"format_version": CUBE_FORMAT_VERSION}
    for name, value in vars(setup).items():
        if value is not None and value != ():
            attrs[name] = psf_to_json(value) if name == "psf" else value
    return xr.Variable((), 0, {k: list(v) if isinstance(v, tuple) else v for k, v in attrs.items()})


def read_setup(labelled: xr.DataArray | xr.Dataset) -> Setup | None:
    """The set-up on a cube or a fit, or None if it has none."""
    if "observation" not in labelled.coords:
        return None
    attrs = dict(labelled["observation"].attrs)
    if (version := attrs.pop("format_version", CUBE_FORMAT_VERSION)) > CUBE_FORMAT_VERSION:
        raise XlenskinError(
            f"This cube has format version {version}, from a later xlenskin; upgrade xlenskin."
        )
    fields: dict[str, Any] = {}
    for name in attrs.keys() & Setup.__dataclass_fields__.keys():
        plain = np.asarray(attrs[name]).tolist()
        fields[name] = tuple(plain) if isinstance(plain, list) else plain
    if "spectral_response" in fields:  # netCDF gives a list of one back as a number
        fields["spectral_response"] = tuple(np.ravel(fields["spectral_response"]).tolist())
    if "psf" in fields:
        fields["psf"] = psf_from_json(fields["psf"])
    return Setup(**fields) if fields else None


def with_setup(labelled: xr.DataArray, **changes: Any) -> xr.DataArray:
    """A copy with some fields of its set-up changed."""
    setup = replace(read_setup(labelled) or Setup(), **changes)
    return labelled.assign_coords(observation=setup_coordinate(setup))


def is_visibilities(labelled: xr.DataArray) -> bool:
    return "visibility" in labelled.dims


def labelled_cube(
    data: Any,
    *,
    velocity: Array,
    channel_width: Array,
    y: Array,
    x: Array,
    noise: Any,
    mask: Any,
    setup: Setup,
    unit: str = "",
    name: str = "cube",
) -> xr.DataArray:
    """A cube from arrays in its own order. `noise` and `mask` (True is usable) have the data's shape."""
    coords = {
        "velocity": ("velocity", velocity, {"units": "km/s"}),
        "channel_width": ("velocity", channel_width, {"units": "km/s"}),
        "y": ("y", y, {"units": "arcsec"}),
        "x": ("x", x, {"units": "arcsec"}),
        "noise": (DIMS, noise, {"units": unit}),
        "mask": (DIMS, mask),
        "observation": setup_coordinate(setup),
    }
    return xr.DataArray(data, dims=DIMS, coords=coords, name=name, attrs={"units": unit})

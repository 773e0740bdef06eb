"""Point spread functions: how a user states one, and its value on a grid of sub-pixels."""

import json
import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import ndimage

from ..core.common import FWHM_PER_SIGMA, Array, as_integer, as_number, as_positive
from ..core.errors import XlenskinError
from .dirty import lobe_covariance
from .star import denoised

LOST_WING = 1e-5  # the share of the light that a kernel may leave outside
SPLINE_REACH = 16  # pixels, over which a cut edge's ringing dies away


@dataclass(frozen=True)
class PSF:
    """A point spread function. Make one with a class method; widths are arcseconds or Quantities.

    Examples
    --------
    >>> cube = cube.lenskin.set_psf(xl.PSF.gaussian(0.6))
    """

    kind: str
    shape: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def gaussian(cls, fwhm: Any, *, minor_fwhm: Any = None, position_angle: Any = 0.0) -> Self:
        """A Gaussian.

        Parameters
        ----------
        fwhm, minor_fwhm : arcsec
            It is round unless the second is given.
        position_angle : deg
            Of the major axis, east of north.

        Examples
        --------
        >>> seeing = xl.PSF.gaussian(0.7, minor_fwhm=0.6, position_angle=20)
        """
        major = as_positive(fwhm, "arcsec", "The PSF's fwhm")
        minor = major if minor_fwhm is None else as_positive(minor_fwhm, "arcsec", "The PSF's minor_fwhm")
        if minor > major:
            raise XlenskinError(f"The PSF's minor_fwhm ({minor}) exceeds its fwhm ({major}); swap them.")
        angle = as_number(position_angle, "deg", "The PSF's position_angle")
        return cls("gaussian", {"fwhm": major, "minor_fwhm": minor, "position_angle": angle})

    @classmethod
    def from_beam(cls, beam: Any) -> Self:
        """A radio beam. Its image samples the sky at points, so no pixel response is added.

        Parameters
        ----------
        beam : radio_beam.Beam

        Examples
        --------
        >>> from astropy.units import arcsec, deg
        >>> from radio_beam import Beam
        >>> psf = xl.PSF.from_beam(Beam(0.4 * arcsec, 0.3 * arcsec, 60 * deg))
        """
        gaussian = cls.gaussian(beam.major, minor_fwhm=beam.minor, position_angle=beam.pa)
        return replace(gaussian, kind="beam")

    @classmethod
    def core_halo(cls, core_fwhm: Any, halo_fwhm: Any, strehl: float) -> Self:
        """Two round Gaussians, as adaptive optics gives.

        Parameters
        ----------
        core_fwhm, halo_fwhm : arcsec
        strehl
            The core's share of the light.

        Examples
        --------
        >>> psf = xl.PSF.core_halo(core_fwhm=0.17, halo_fwhm=0.95, strehl=0.2)
        """
        core = as_positive(core_fwhm, "arcsec", "The PSF's core_fwhm")
        halo = as_positive(halo_fwhm, "arcsec", "The PSF's halo_fwhm")
        if core > halo:
            raise XlenskinError(f"The PSF's core_fwhm ({core}) exceeds its halo_fwhm ({halo}); swap them.")
        if not 0 <= (share := as_number(strehl, "", "The PSF's strehl")) <= 1:
            raise XlenskinError(f"The PSF's strehl is {strehl}; give a fraction from 0 to 1, not per cent.")
        return cls("core_halo", {"core_fwhm": core, "halo_fwhm": halo, "strehl": share})

    @classmethod
    def moffat(cls, fwhm: Any, beta: float) -> Self:
        """A round Moffat profile, proportional to (1 + r²/α²)^(−beta).

        Parameters
        ----------
        fwhm : arcsec
        beta
            The smaller, the stronger the wings.

        Examples
        --------
        >>> seeing = xl.PSF.moffat(0.7, beta=2.8)
        """
        if (power := as_number(beta, "", "The PSF's beta")) <= 1:
            raise XlenskinError(
                f"The PSF's beta is {beta}; give more than 1, or its light has no finite sum."
            )
        return cls("moffat", {"fwhm": as_positive(fwhm, "arcsec", "The PSF's fwhm"), "beta": power})

    @classmethod
    def from_image(cls, image: Any, *, oversampling: int = 1) -> Self:
        """An image of the PSF. It is normalised here, and a star's loses its pedestal and its wings' noise.

        Parameters
        ----------
        image : 2-D array
            Centred, and oriented as the cube's file is.
        oversampling : int
            On the cube's own pixels it is taken to hold the pixel's response already, as a star's image does.
            Above 1 it is the optical PSF, and the pixel's response is added.

        Examples
        --------
        >>> psf = xl.PSF.from_image([[1, 2, 1], [2, 4, 2], [1, 2, 1]])
        """
        factor = as_integer(oversampling, "The PSF's oversampling", 1, 100)
        if (pixels := denoised(_checked_image(image, factor))).sum() <= 0:
            raise XlenskinError("The PSF image must have a positive sum; check its sign and its sky level.")
        return cls("image", {"image": (pixels / pixels.sum()).tolist(), "oversampling": factor})

    @classmethod
    def dirty_beam(cls, image: Any) -> Self:
        """An interferometer's dirty beam, for a dirty cube in Jy/beam.

        Parameters
        ----------
        image : 2-D array
            On the cube's pixels, oriented as its file. It is centred on its peak here. Image it twice as wide
            as the emission, or far sidelobes are lost.

        Examples
        --------
        >>> import numpy as np
        >>> lobes = np.sinc(np.arange(-32, 33) / 4)
        >>> psf = xl.PSF.dirty_beam(np.outer(lobes, lobes))
        """
        pixels = np.squeeze(np.array(image, dtype=float)) if np.ndim(image) >= 2 else np.empty(0)
        if pixels.ndim != 2 or not np.isfinite(pixels).all():
            raise XlenskinError(
                "A dirty beam must be one finite 2-D array; of a cube of beams, pass the middle one."
            )
        peak = np.unravel_index(pixels.argmax(), pixels.shape)
        reach = [min(at, n - 1 - at) for at, n in zip(peak, pixels.shape, strict=True)]
        if min(reach) < max(min(pixels.shape) // 4, 2) or pixels.max() <= 0:
            raise XlenskinError(
                "The dirty beam does not peak near its middle; pass the beam's image, not the sky's."
            )
        centred = pixels[tuple(slice(at - n, at + n + 1) for at, n in zip(peak, reach, strict=True))]
        return cls("dirty", {"image": (centred / pixels.max()).round(7).tolist()})

    def __repr__(self) -> str:
        shown = {k: np.shape(v) if k == "image" else v for k, v in self.shape.items()}
        return f"PSF({self.kind}: {', '.join(f'{k}={v}' for k, v in shown.items())})"


def psf_to_json(psf: PSF) -> str:
    return json.dumps({"kind": psf.kind, **psf.shape})


@lru_cache(maxsize=4)  # an image's text is long, and is read at every step
def psf_from_json(text: str) -> PSF:
    shape = json.loads(text)
    return PSF(shape.pop("kind"), shape)


def reoriented(psf: PSF, *, transpose: bool, flip_y: bool, flip_x: bool) -> PSF:
    """The PSF of a cube whose pixels were transposed, then flipped. Only an image is tied to pixels."""
    if "image" not in psf.shape:
        return psf
    image = np.array(psf.shape["image"])
    image = (image.T if transpose else image)[:: -1 if flip_y else 1, :: -1 if flip_x else 1]
    return PSF(psf.kind, psf.shape | {"image": image.tolist()})


def _middle(image: Array, reach: float) -> Array:
    """As far as `reach` of its pixels from its centre."""
    return image[tuple(slice(cut := max(int(n / 2 - reach), 0), n - cut) for n in image.shape)]


def trimmed(psf: PSF, field: int) -> PSF:
    """Without the part of an image that can reach no pixel of a field so many pixels wide.

    Light comes from half a field beyond the edge. The rest is not scaled up: what was cut off is lost.
    """
    if "image" not in psf.shape:
        return psf
    kept = _middle(
        np.array(psf.shape["image"]), (2 * field + SPLINE_REACH) * psf.shape.get("oversampling", 1)
    )
    return PSF(psf.kind, psf.shape | {"image": kept.tolist()})


def widened(psf: PSF, factor: float) -> PSF:
    """The PSF stretched about its centre."""
    if factor == 1:
        return psf
    if psf.kind == "image":
        return PSF(psf.kind, psf.shape | {"stretch": factor})
    return PSF(psf.kind, {k: v * factor if k.endswith("fwhm") else v for k, v in psf.shape.items()})


def beam_of(covariance: Array) -> PSF:
    """The radio beam that has a covariance in arcsec², along (west, north)."""
    variances, axes = np.linalg.eigh(covariance)
    minor, major = (FWHM_PER_SIGMA * np.sqrt(variances)).tolist()
    angle = math.degrees(math.atan2(-axes[0, 1], axes[1, 1])) % 180
    return PSF("beam", {"fwhm": major, "minor_fwhm": minor, "position_angle": angle})


def restoring_beam(psf: PSF, pixel_to_sky: Array) -> PSF:
    """A dirty beam's main lobe as a Gaussian. Any other PSF is returned as it is."""
    if psf.kind != "dirty":
        return psf
    return beam_of(pixel_to_sky @ lobe_covariance(np.array(psf.shape["image"])) @ pixel_to_sky.T)


def beam_area(psf: PSF, pixel_to_sky: Array) -> float:
    """The "beam" of Jy/beam, in square arcseconds."""
    if "fwhm" not in (shape := restoring_beam(psf, pixel_to_sky).shape) or "minor_fwhm" not in shape:
        raise XlenskinError(
            "The cube's unit is per beam, but its PSF is no Gaussian; give it the radio beam."
        )
    return 2 * math.pi * shape["fwhm"] * shape["minor_fwhm"] / FWHM_PER_SIGMA**2


def _checked_image(image: Any, oversampling: int) -> Array:
    if isinstance(image, str) or np.ndim(image) < 2 or np.squeeze(image).ndim not in (0, 2):
        raise XlenskinError(
            "A PSF image must be a 2-D array; for a file, pass astropy.io.fits.getdata(path)."
        )
    if np.ma.is_masked(image):
        raise XlenskinError("The PSF image has masked pixels; fill them, as in image.filled(0).")
    pixels = np.atleast_2d(np.squeeze(np.array(image, dtype=float)))
    if not np.isfinite(pixels).all() or pixels.max() <= 0:
        raise XlenskinError("The PSF image must be finite with a positive sum; replace NaNs by zero.")
    if oversampling == 1 and not all(n % 2 for n in pixels.shape):
        raise XlenskinError(
            f"The PSF image's shape {pixels.shape} is even, so its centre is ambiguous; "
            "trim it to an odd size about its peak."
        )
    core = np.clip(pixels - pixels.max() / 2, 0, None)
    offset = np.array(ndimage.center_of_mass(core)) - (np.array(pixels.shape) - 1) / 2
    if np.abs(offset).max() > 0.5 * oversampling:
        raise XlenskinError(
            f"The PSF image peaks {offset.round(1).tolist()} pixels (y, x) from its centre, which would "
            "shift every fitted position; cut it out about its peak."
        )
    return pixels


def _widths(psf: PSF) -> tuple[float, float]:
    """An analytic PSF's narrowest FWHM, and the radius that holds all but `LOST_WING` of it."""
    shape, reach = psf.shape, math.sqrt(-2 * math.log(LOST_WING)) / FWHM_PER_SIGMA
    if psf.kind == "moffat":
        return shape["fwhm"], _moffat_scale(psf) * math.sqrt(
            LOST_WING ** -min(1 / (shape["beta"] - 1), 9) - 1
        )
    if psf.kind == "core_halo":
        return shape["core_fwhm"], reach * shape["halo_fwhm"]
    return shape["minor_fwhm"], reach * shape["fwhm"]


def _moffat_scale(psf: PSF) -> float:
    return psf.shape["fwhm"] / (2 * math.sqrt(2 ** (1 / psf.shape["beta"]) - 1))


def _gaussian(along: Array, across: Array, major_fwhm: float, minor_fwhm: float) -> Array:
    major, minor = major_fwhm / FWHM_PER_SIGMA, minor_fwhm / FWHM_PER_SIGMA
    return np.exp(-((along / major) ** 2 + (across / minor) ** 2) / 2) / (2 * np.pi * major * minor)


def _density(psf: PSF, west: Array, north: Array) -> Array:
    """An analytic PSF's light per square arcsecond."""
    shape = psf.shape
    if psf.kind == "moffat":
        area, beta = _moffat_scale(psf) ** 2, shape["beta"]
        return (beta - 1) / (np.pi * area) * (1 + (west**2 + north**2) / area) ** -beta
    if psf.kind == "core_halo":
        core, halo = (_gaussian(west, north, shape[k], shape[k]) for k in ("core_fwhm", "halo_fwhm"))
        return shape["strehl"] * core + (1 - shape["strehl"]) * halo
    sin, cos = np.sin(angle := np.radians(shape["position_angle"])), np.cos(angle)
    return _gaussian(north * cos - west * sin, north * sin + west * cos, shape["fwhm"], shape["minor_fwhm"])


def _offsets(half_width: int, subsampling: int) -> Array:
    count = subsampling * (2 * half_width + 1)
    return (np.arange(count) - (count - 1) / 2) / subsampling


@lru_cache(maxsize=8)
def _resampler(size: int, half_width: int, subsampling: int, factor: int, stretch: float) -> Array:
    """(size, offset): from the samples along one axis of an image to the pixels at some offsets."""
    within_pixel = np.arange(factor) - (factor - 1) / 2
    at = (_offsets(half_width, subsampling)[:, None] * factor + within_pixel).ravel() / stretch + (
        size - 1
    ) / 2
    basis = [ndimage.map_coordinates(unit, [at], order=5, mode="grid-constant") for unit in np.eye(size)]
    return np.reshape(basis, (size, -1, factor)).sum(axis=2)


def _image_kernel(psf: PSF, subsampling: int, limit: int) -> Array:
    image, factor = np.array(psf.shape["image"]), psf.shape["oversampling"]
    stretch = psf.shape.get("stretch", 1.0)
    image = _middle(image, (limit + SPLINE_REACH) * factor / min(stretch, 1))
    half = [math.ceil(n / factor / 2) for n in image.shape]
    rows, columns = (
        _resampler(n, h, subsampling, factor, stretch) for n, h in zip(image.shape, half, strict=True)
    )
    full = rows.T @ image @ columns
    cut_y, cut_x = (max(h - limit, 0) * subsampling for h in half)
    full *= subsampling**2 * image.sum() / full.sum()
    return full[cut_y : full.shape[0] - cut_y, cut_x : full.shape[1] - cut_x]


def pixel_response(psf: PSF, pixel_to_sky: Array, subsampling: int, limit: int) -> Array:
    """The share of a point's light that a pixel collects, against the pixel's offset from the point.

    The offsets are centred on zero, 1/`subsampling` pixel apart, and reach at most `limit` pixels.
    `pixel_to_sky` turns a step in (column, row) into arcseconds (west, north).
    """
    if psf.kind == "image":
        return _image_kernel(psf, subsampling, limit)
    psf = restoring_beam(psf, pixel_to_sky)
    narrowest, reach = _widths(psf)
    sides = np.hypot(*pixel_to_sky)
    column, row = np.meshgrid(*(_offsets(min(math.ceil(reach / s), limit), subsampling) for s in sides))
    order = 1 if psf.kind == "beam" else min(math.ceil(3 + 3 * sides.max() / narrowest), 24)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    total = np.zeros(column.shape)
    west, north = np.tensordot(pixel_to_sky, [column, row], axes=1)
    for i, j in np.ndindex(order, order):
        aside, up = pixel_to_sky @ nodes[[i, j]] / 2
        total += weights[i] * weights[j] / 4 * _density(psf, west + aside, north + up)
    return total * abs(np.linalg.det(pixel_to_sky))

"""Smoothing a cube whose beam differs by channel to one beam."""

import numpy as np
import xarray as xr
from scipy import fft, linalg

from ..core.common import FWHM_PER_SIGMA, Array
from ..core.diagnostics import Diagnostic
from ..core.units import is_per_beam
from ..data import arrays
from ..data.beams import BEAM_COORDINATES
from ..data.labels import DIMS, with_setup
from ..response.psf import PSF, beam_of

WIDEST_BEAM = 1.3  # against the median: a channel with a wider one is left out


def beam_covariance(fwhm: float, minor_fwhm: float, position_angle: float) -> Array:
    """In arcsec², along (west, north)."""
    sin, cos = np.sin(np.radians(position_angle)), np.cos(np.radians(position_angle))
    axes = np.array([[-sin, cos], [cos, sin]]) * [fwhm, minor_fwhm] / FWHM_PER_SIGMA
    return axes @ axes.T


def _smoothed(image: Array, covariance: Array) -> Array:
    """Convolved in Fourier space, where a Gaussian far narrower than a pixel is still right."""
    shape = [fft.next_fast_len(n + 8 + int(5 * np.sqrt(abs(covariance).max()))) for n in image.shape]
    k = 2 * np.pi * np.array(np.meshgrid(fft.rfftfreq(shape[1]), fft.fftfreq(shape[0])))
    gain = np.exp(-np.einsum("ayx,ab,byx->yx", k, covariance, k) / 2)
    return fft.irfft2(fft.rfft2(image, shape) * gain, shape)[: image.shape[0], : image.shape[1]]


def with_common_beam(cube: xr.DataArray, target: PSF | None = None) -> tuple[xr.DataArray, list[Diagnostic]]:
    """A loaded cube smoothed to `target`, or else to the least multiple of its median beam that holds all."""
    setup = arrays.setup_of(cube)
    if not set(BEAM_COORDINATES) <= set(cube.coords) or setup.psf is None or setup.psf.kind != "beam":
        return cube, []
    shapes = np.transpose([np.broadcast_to(cube[name].values, len(cube)) for name in BEAM_COORDINATES])
    beams, known = np.array([beam_covariance(*shape) for shape in shapes]), np.all(shapes[:, :2] > 0, axis=1)
    usual = beam_covariance(**(target or setup.psf).shape)
    size = np.array(
        [linalg.eigvalsh(b, usual)[1] if k else np.inf for b, k in zip(beams, known, strict=True)]
    )
    kept = size <= (1 + 1e-9 if target else WIDEST_BEAM**2)
    values, weight = arrays.load_voxels(cube)
    doubts = []
    if (lost := np.count_nonzero(weight[~kept].any(axis=(1, 2)))) and not target:
        doubts.append(
            Diagnostic(
                "channels_without_beam",
                f"{lost} channels have no beam, or one over {WIDEST_BEAM} times the median, and are left "
                "out. To fit them, image the data with a common restoring beam.",
                float(lost),
            )
        )
    common = usual if target else usual * max(size[kept], default=1.0)
    to_pixels = np.linalg.inv(arrays.grid_of(cube, setup).pixel_to_sky)
    per_beam = is_per_beam(str(cube.attrs.get("units", "")))
    for i in np.flatnonzero(kept):
        gain = np.sqrt(np.linalg.det(common) / np.linalg.det(beams[i])) if per_beam else 1.0
        values[i] = gain * _smoothed(values[i], to_pixels @ (common - beams[i]) @ to_pixels.T)
        # Noise that is correlated over the beam falls slowly when it is smoothed.
        weight[i] *= (np.linalg.det(2 * common - beams[i]) / np.linalg.det(beams[i])) ** 0.25 / gain
    usable = (weight > 0) & kept[:, None, None]
    cube = cube.copy(data=np.where(usable, values, np.nan)).drop_vars(BEAM_COORDINATES)
    noise = 1 / np.where(usable, weight, np.nan)
    cube = cube.assign_coords(noise=(DIMS, noise, cube["noise"].attrs), mask=(DIMS, usable))
    return with_setup(cube, psf=target or beam_of(common)), doubts

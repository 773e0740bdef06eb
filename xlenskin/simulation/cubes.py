"""Mock cubes, made one chunk of channels at a time."""

from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from scipy import fft

from ..core.common import Array, as_positive
from ..core.errors import XlenskinError
from ..core.parallel import single_threaded_blas
from ..data import arrays
from ..data.beams import BEAM_COORDINATES
from ..data.labels import DIMS, Setup, setup_coordinate
from ..observations.kinds import Cube
from ..observations.loading import dish_gain
from ..response.blur import Blur, blur_images, needed_margin, needed_subsampling
from ..response.dirty import dirty_images
from ..response.grid import Grid
from ..response.psf import PSF, pixel_response
from ..response.reshaping import Blurs
from .light import Galaxy, Light
from .truth import with_truth

CELLS_PER_SIDE = 4  # of a pixel: finer than a fit's, so that a mock does not share its errors
MAX_PIXELS = 512 * 512  # 17 million rays: more would not fit a laptop's memory
KEPT_VOXELS = 4_000_000  # a smaller mock is made at once, and kept


@dataclass(frozen=True, eq=False)
class _Camera:
    light: Light
    blur: Blur
    gain: Array
    dirty_beam: Array | None

    @single_threaded_blas()
    def __call__(self, edges: Array) -> Array:
        return np.array([self._image(*channel) for channel in edges])

    def _image(self, low: float, high: float) -> Array:
        cells, margin = (self.light.image(low, high) * self.gain)[None], self.blur.margin
        if self.dirty_beam is None:
            return blur_images(self.blur, cells)[0]
        image = dirty_images(
            self.dirty_beam, cells.reshape(1, *self.blur.cells.shape), self.blur.subsampling
        )[0]
        return image[margin : len(image) - margin, margin : image.shape[1] - margin]


def _noise_free(cube: xr.DataArray, setup: Setup, galaxy: Galaxy) -> dask.array.Array:
    psf, grid = arrays.required_psf(setup), arrays.grid_of(cube, setup)
    cells = needed_subsampling(psf, grid) if galaxy.rough else CELLS_PER_SIDE
    blur = Blurs(psf, grid, cells, needed_margin(psf, grid)).after(galaxy.psf_change)
    beam = np.array(psf.shape["image"]) if psf.kind == "dirty" else None
    gain = dish_gain(cube, setup, blur.cells.points())
    camera = dask.delayed(_Camera(galaxy.lensed(blur.cells), blur, gain, beam).__call__, pure=False)
    blocks = np.split(arrays.channel_edges(cube), np.cumsum(arrays.velocity_chunks(cube))[:-1])
    parts = [dask.array.from_delayed(camera(edges), (len(edges), *grid.shape), float) for edges in blocks]
    return dask.array.concatenate(parts)


def _sky_noise(cube: xr.DataArray, noise: Any) -> dask.array.Array:
    chunks = (arrays.velocity_chunks(cube), *cube.shape[1:])
    if noise is None:
        if "noise" not in cube.coords:
            raise XlenskinError(
                "This array has no noise coordinate; give noise=, the sky's standard deviation."
            )
        own = cube["noise"].variable.set_dims(dict(cube.sizes)).transpose(*DIMS)
        return own.chunk().data.rechunk(chunks).astype(float)
    sky = np.asarray(noise, dtype=float)
    sky = sky[:, None, None] if sky.ndim == 1 else sky
    try:
        np.broadcast_to(sky, cube.shape)
    except ValueError:
        raise XlenskinError(
            f"noise has shape {np.shape(noise)}; give a number, or one per channel, pixel or voxel "
            f"of {cube.shape}."
        ) from None
    if not np.all(sky > 0):
        raise XlenskinError(
            "noise must be above zero everywhere; for a cube without noise, pass add_noise=False."
        )
    return dask.array.broadcast_to(sky, cube.shape).rechunk(chunks)


def scale_for(snr: Any, signal: Any, sky: Any, photon: float) -> float:
    """The factor after which the median voxel above a quarter of the peak is `snr` times its noise."""
    snr, bright = as_positive(snr, "", "snr"), (signal > float(signal.max()) / 4) & (sky > 0)
    # The level that each voxel would need rises with the ratio, so the medians correspond.
    level = snr**2 * photon / 2 + np.sqrt((snr**2 * photon / 2) ** 2 + (snr * sky) ** 2)
    factors = np.asarray((level / np.where(bright, signal, 1))[bright])
    if not factors.size:
        raise XlenskinError(
            "The model puts no light in the cube, so snr cannot be met; check the source's position."
        )
    return float(np.median(factors))


def beam_filter(psf: PSF, grid: Grid) -> tuple[Array, tuple[int, ...]] | None:
    """For a radio beam, the Fourier amplitudes that correlate noise as the beam is, and their field."""
    if psf.kind not in ("beam", "dirty"):
        return None
    dirty = psf.kind == "dirty"
    beam = (
        np.array(psf.shape["image"]) if dirty else pixel_response(psf, grid.pixel_to_sky, 1, max(grid.shape))
    )
    shape = tuple(max(n + m // 2, m) for n, m in zip(grid.shape, beam.shape, strict=True))
    field = np.pad(beam, [(0, n - m) for n, m in zip(shape, beam.shape, strict=True)])
    power = fft.rfft2(np.roll(field, [-(m // 2) for m in beam.shape], (0, 1))).real.clip(0)
    return np.sqrt(power / fft.irfft2(power, shape)[0, 0]), shape


def _with_noise(signal: Array, sigma: Array, entropy: int, shaping: Any, block_info: Any) -> Array:
    """Each channel has a stream of its own, so that chunking changes no value."""
    noisy, (rows, columns) = signal.copy(), signal.shape[1:]
    for k, channel in enumerate(range(*block_info[0]["array-location"][0])):
        draw = np.random.default_rng([entropy, channel]).standard_normal
        if shaping is None:
            noisy[k] += sigma[k] * draw((rows, columns))
        else:
            amplitude, shape = shaping
            noisy[k] += sigma[k] * fft.irfft2(amplitude * fft.rfft2(draw(shape)), shape)[:rows, :columns]
    return noisy


def mock_cube(
    observation: Cube, galaxy: Galaxy, entropy: int | None, snr: Any, noise: Any, gain: Any
) -> xr.DataArray:
    """Without `entropy` no noise is added."""
    cube = observation.labelled
    if (pixels := cube.sizes["y"] * cube.sizes["x"]) > MAX_PIXELS:
        raise XlenskinError(
            f"The field has {pixels:,} pixels, past the limit of {MAX_PIXELS:,}; cut out the lens first."
        )
    setup, sky = arrays.setup_of(cube), _sky_noise(cube, noise)
    photon, grid = 0.0 if gain is None else 1 / as_positive(gain, "", "gain"), arrays.grid_of(cube, setup)
    signal = _noise_free(cube, setup, galaxy)
    if small := cube.size <= KEPT_VOXELS:
        signal, sky = (dask.array.from_array(part, signal.chunks) for part in dask.compute(signal, sky))
    scale = 1.0 if snr is None else scale_for(snr, signal, sky, photon)
    data = signal = scale * signal
    sigma = np.sqrt(sky**2 + photon * signal.clip(0)) if photon else sky
    if entropy is not None:
        shaping = beam_filter(arrays.required_psf(setup), grid)
        data = dask.array.map_blocks(
            _with_noise, signal, sigma, entropy=entropy, shaping=shaping, meta=signal._meta
        )
    if small:
        data, sigma = (dask.array.from_array(part, signal.chunks) for part in dask.compute(data, sigma))
    mock = cube.copy(data=data).assign_coords(
        noise=(DIMS, sigma, {"units": cube.attrs.get("units", "")}),
        observation=setup_coordinate(replace(setup, noise_origin="given")),
    )
    # The mock has the PSF's beam in every channel.
    return with_truth(mock.drop_vars(BEAM_COORDINATES, errors="ignore"), galaxy, grid, scale)

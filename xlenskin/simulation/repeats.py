"""One source, observed again and again with noise that is correlated as a real observation's is."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import fft, linalg

from ..core.common import Array
from ..data import arrays
from ..data.labels import is_visibilities
from ..observations.spectral import Spectral
from ..response.filters import along
from .cubes import beam_filter


def correlation_root(lags: Array, size: int) -> Array:
    """(size, size): what gives independent values a correlation of `lags` at offsets 1, 2 …"""
    power, modes = np.linalg.eigh(linalg.toeplitz(np.r_[1, lags, np.zeros(size)][:size]))
    root = modes * np.sqrt(power.clip(0)) @ modes.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


class Repeats(NamedTuple):
    clean: xr.DataArray  # in memory, with velocity first
    roots: dict[int, Array]  # of the noise's correlation, by axis
    beam: Any = None  # as `beam_filter` gives it

    @classmethod
    def of(cls, clean: xr.DataArray, lags: Array | None, response: Array | None) -> Self:
        """`lags` (3, lag) are along velocity, y and x. `response` is a channel's weights on the next."""
        clean = clean.drop_vars("truth", errors="ignore").compute()
        if response is not None:
            smoothing: Any = Spectral(response=response).smoothing(arrays.channel_edges(clean))
            clean = clean.copy(data=along(smoothing, clean.values, 0))
        pairs = zip(() if lags is None else lags, clean.shape, strict=False)
        found = cls(
            clean, {axis: correlation_root(*pair) for axis, pair in enumerate(pairs) if pair[0].any()}
        )
        if is_visibilities(clean):
            return found
        setup = arrays.setup_of(clean)
        return found._replace(beam=beam_filter(arrays.required_psf(setup), arrays.grid_of(clean, setup)))

    def observed(self, seed: list[int]) -> xr.DataArray:
        draw, (channels, *plane) = np.random.default_rng(seed).standard_normal, self.clean.shape
        if self.beam is not None:
            amplitude, field = self.beam
            unit = fft.irfft2(amplitude * fft.rfft2(draw((channels, *field))), field)[
                :, : plane[0], : plane[1]
            ]
        else:
            unit = draw(self.clean.shape)
            unit = unit + 1j * draw(unit.shape) if is_visibilities(self.clean) else unit
        for axis, root in self.roots.items():
            unit = along(root, unit, axis)
        sigma = self.clean["noise"].broadcast_like(self.clean).transpose(*self.clean.dims).values
        return self.clean.copy(data=self.clean.values + np.where(np.isfinite(sigma), sigma, 0) * unit)

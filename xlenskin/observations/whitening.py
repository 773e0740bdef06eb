"""How the noise of pixels is made independent: each class gives a response, and the data to match it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..core.common import Array
from ..core.errors import XlenskinError
from ..response import operators
from ..response.blur import Blur
from ..response.filters import Filter, along
from ..response.operators import Blurring, Response, Whitening
from ..response.stencil import by_tile, tiles
from .backgrounds import Absorption
from .spectral import Continuum

MAX_WHITENING_VALUES = 400_000_000


class NoiseFacts(NamedTuple):
    """What was learnt of the noise. A fit stores it; what is None is as for independent noise."""

    correlation: Array | None = None  # a beam's, against the offset between two pixels
    samples: Array | None = None  # (2, n): the rows and columns, in the fitted box, of the pixels then used
    level: Array | None = None  # each channel's noise, where a rough estimate was bettered
    log_null: Array | float | None = None  # ln L of an empty sky, for visibilities
    lags: Array | None = None  # (3, lag): the correlation at offsets 1, 2 … along velocity, y and x
    factor: Array | None = None  # on the stated noise: one, or one for each part of the visibilities
    response: Array | None = None  # a channel's weights on its neighbours
    line_free: Array | None = None  # the channels that gave the continuum, where one is integrated out
    spikes: Array | None = None  # (3, n): the outliers that are left out
    others: Array | None = None  # (2 + channel, n): other sources, as points, taken out of visibilities
    foreground: Array | None = None  # the lens galaxy's light, packed, where that is integrated out
    excess: Array | float | None = None  # on the noise of their images, for errors of calibration
    sloped: Array | float | None = None  # one, where the continuum is seen to have a slope
    spike_share: Array | float | None = None  # of the usable voxels
    sky: Array | None = None  # (channel, 1 + row + column): the levels and stripes that are subtracted
    sky_error: Array | None = None  # of those
    absorbers: Array | None = None  # with `depths`, an Absorption
    depths: Array | None = None
    moment_errors: Array | None = None  # of the backgrounds in moment 0, where that was fitted
    foreground_noise: Array | None = None  # the factor on the noise at each of the `foreground`'s widths
    neighbours: Array | None = None  # (n, 3, 2): other galaxies' centres and covariances
    surroundings: Array | None = (
        None  # (row, column): one where the light of those and of the lens is measured
    )
    unlensed: Array | None = None  # (2, pattern): the mean and the size of what the image holds of that light
    psf_terms: Array | int | None = None  # how many separable terms of the PSF rise above it
    loudest: Array | float | None = None  # amplitude over stated noise, past which visibilities are left out
    misfit: Array | None = None  # in the fitted box, in the cube's unit: what the model could not reach

    @property
    def absorption(self) -> Absorption | None:
        return (
            None if self.absorbers is None or self.depths is None else Absorption(self.absorbers, self.depths)
        )

    @property
    def continuum(self) -> Continuum | None:
        return None if self.line_free is None else Continuum(self.line_free.astype(bool), bool(self.sloped))


NOISE_DIMS = {
    "foreground": ("internal_foreground_row", "internal_axis"),
    "correlation": ("internal_row_offset", "internal_column_offset"),
    "samples": ("internal_axis", "internal_sample"),
    "level": ("internal_channel",),
    "log_null": (),
    "lags": ("internal_cube_axis", "internal_lag"),
    "factor": ("internal_part",),
    "response": ("internal_neighbour",),
    "line_free": ("internal_channel",),
    "spikes": ("internal_cube_axis", "internal_spike"),
    "others": ("internal_place_and_flux", "internal_point"),
    "excess": (),
    "sloped": (),
    "spike_share": (),
    "sky": ("internal_channel", "internal_sky_term"),
    "sky_error": ("internal_channel", "internal_sky_term"),
    "absorbers": ("internal_absorber", "internal_row", "internal_column"),
    "depths": ("internal_channel", "internal_absorber"),
    "moment_errors": ("internal_background",),
    "foreground_noise": ("internal_foreground_width",),
    "neighbours": ("internal_neighbour_galaxy", "internal_moment", "internal_axis"),
    "surroundings": ("internal_row", "internal_column"),
    "unlensed": ("internal_axis", "internal_unlensed_pattern"),
    "psf_terms": (),
    "loudest": (),
    "misfit": ("internal_box_channel", "internal_box_row", "internal_box_column"),
}


class Whitened(NamedTuple):
    """Some channels. A "pixel" is one of the response's outputs, each with independent noise."""

    values: Array  # (channel, pixel): data over noise
    weight: Array  # 1 / noise; zero leaves a voxel out
    blind: list[Array]  # for each channel, orthonormal (n, pixel): what its flagged voxels would have shown
    log_weight: float  # −½ ln det C


@dataclass(frozen=True, eq=False)
class Pixelwise:
    """Every pixel is used. Its noise is its own, or becomes so by a filter along y and one along x."""

    filters: dict[int, Filter]  # by axis of the cube

    def response(self, blur: Blur, region: Array, dtype: type[np.floating]) -> Response:
        rows, columns = (
            along(self.filters[axis].matrix, table, 2) if axis in self.filters else table
            for axis, table in ((1, blur.rows), (2, blur.columns))
        )
        return Blurring(tiles(blur._replace(rows=rows, columns=columns), region, dtype), len(columns))

    def whitened(self, values: Array, weight: Array, trust: Array, region: Array) -> Whitened:
        """`trust` is a further factor on each voxel's weight, which acts once the noise is independent."""
        weight = by_tile(weight * trust, region)
        blind = [np.empty((0, weight.shape[1]))] * len(weight)
        log_weight = np.log(weight[weight > 0]).sum()
        return Whitened(by_tile(values, region) * weight, weight, blind, log_weight)

    @property
    def signature(self) -> list[Array]:
        """Numbers that tell one correlation from another; none where there is none."""
        return [part.correlation for part in self.filters.values()]


@dataclass(frozen=True, eq=False)
class Sampled:
    """Noise as smooth as a radio beam: some pixels tell all. It is taken to be a map times a spectrum."""

    samples: Array  # (2, n): their rows and columns
    depth: Array  # (n,): that map's 1 / noise
    root: Array  # the Cholesky factor of their correlation
    gain: Array  # the primary beam in the cells
    dirty_beam: Array | None
    _made: dict[Any, Whitening] = field(default_factory=dict)  # it is costly, and moment 0 shares it

    @property
    def filters(self) -> dict[int, Filter]:
        return {}

    def response(self, blur: Blur, region: Array, dtype: type[np.floating]) -> Whitening:
        if dtype not in self._made:
            self._made[dtype] = self._whitening(blur, region.shape, dtype)
        return self._made[dtype]

    def _whitening(self, blur: Blur, shape: tuple[int, ...], dtype: type[np.floating]) -> Whitening:
        if (size := self.gain.size * self.depth.size) > MAX_WHITENING_VALUES:
            raise XlenskinError(
                f"Correlated noise over this region needs {4e-9 * size:.1f} GB, past the limit of "
                f"{4e-9 * MAX_WHITENING_VALUES:.1f} GB. Give a smaller mask=, or image more coarsely."
            )
        if self.dirty_beam is None:
            matrix = operators.sampled_blur(blur, self.samples, dtype)
        else:
            matrix = operators.sampled_dirty_beam(self.dirty_beam, blur, self.samples, dtype)
        matrix *= self.gain.reshape(*blur.cells.shape, 1)
        inverse = linalg.solve_triangular(self.root, np.diag(self.depth), lower=True).T.astype(dtype)
        plain = self.dirty_beam is None and np.all(self.gain == 1)
        steps = operators.in_steps(blur, self.samples, shape, inverse) if plain else None
        return operators.whitening(matrix, inverse)._replace(steps=steps)

    def whitened(self, values: Array, weight: Array, trust: Array, region: Array) -> Whitened:
        """An output is what the samples before leave unknown of one sample, and has that one's `trust`."""
        relative, trust = weight[:, *self.samples] / self.depth, trust[:, *self.samples]
        level = np.array([np.median(r[r > 0]) if r.any() else 0.0 for r in relative])
        images = linalg.solve_triangular(self.root, (values[:, *self.samples] * self.depth).T, lower=True).T
        weight = np.ascontiguousarray(level[:, None] * trust)
        images, blind, log_weight = np.ascontiguousarray(images * weight), [], 0.0
        for image, own, usable, factors in zip(images, level, relative > 0, trust, strict=True):
            flagged = np.equal.outer(np.arange(usable.size), np.flatnonzero(~usable & (own > 0)))
            spread = linalg.solve_triangular(self.root, flagged * 1.0, lower=True, check_finite=False)
            unseen, scales = np.linalg.qr(factors[:, None] * spread)
            image -= unseen @ (image @ unseen)
            blind.append(np.ascontiguousarray(unseen.T))
            if own:
                log_weight += np.log(own * self.depth[usable]).sum() + np.log(factors).sum()
                log_weight -= np.log(np.diag(self.root)).sum() + np.log(np.abs(np.diag(scales))).sum()
        return Whitened(images, weight, blind, log_weight)

    @property
    def signature(self) -> list[Array]:
        return [np.diag(self.root)]


def noise_map(weight: Array) -> Array:
    """1 / noise of pixels (channel, n) against one another, over the channels."""
    live = np.ma.masked_equal(weight[weight.any(axis=1)], 0)
    return np.ma.median(live / np.ma.median(live, axis=1, keepdims=True), axis=0).filled(1.0)

"""One linear estimator of the source, the same in every channel (after Backus & Gilbert 1968).

A sum g over the source is estimated as gᵀ (F + λH)⁻¹ Mᵀ d, with F = Mᵀ M and the gradient's roughness H. That
prior knows nothing of the disc, nor of where the source is bright. The estimate is really the sum with the
weights k = gᵀ (F + λH)⁻¹ F, so the data resolve a beam if its k is nearly g.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..core.common import Array
from ..observations.data import Data
from ..source.regularisation import roughness
from .mesh import FineMesh

# λ trades resolution against noise. At λ = (snr / (this × b))², light of brightness b has about that
# signal-to-noise ratio in the smallest beam that is resolved.
CONTRAST = 19.5
FAINTEST = 5.0  # the least signal-to-noise ratio that the whole source is taken to have
FEEBLE = 0.25  # of its usual 1 / noise: a voxel with less would spoil its channel, and fades out
LEAST_SHARE = 0.2  # a channel that has less of a beam's pixels is not scaled up further


class Readings(NamedTuple):
    """How some sums over the source are taken from whitened data."""

    weights: Array  # (n, vertex)
    on_pixels: Array  # (n, pixel)
    share: Array  # (n, channel): of those pixels, how much is not flagged


def _separated(weight: Array) -> tuple[Array, Array]:
    """1 / noise (channel, pixel) as a map, and each voxel's against that map times a spectrum."""
    level = np.array([np.median(own[own > 0]) if own.any() else np.inf for own in weight])
    relative = weight / level[:, None]
    depth = np.sqrt(np.sum(relative**2, axis=0) / np.isfinite(level).sum())
    return depth, relative / np.where(depth > 0, depth, np.inf)


def _typical_brightness(data: Data, fine: FineMesh, light: Array, images: Array) -> float:
    """The median over the light (triangle,), in units that give the line's whole signal-to-noise ratio."""
    light = fine.on_vertices(light.clip(0) * fine.triangle_areas) / fine.areas
    median = np.quantile(light, 0.5, weights=light * fine.areas, method="inverted_cdf")
    return float(median * np.sqrt(max(data.signal_power, FAINTEST**2)) / np.linalg.norm(light @ images))


def _inverse(precision: Array) -> Array:
    lower = np.tril(lapack.dpotri(np.linalg.cholesky(precision), lower=1)[0])
    return lower + np.tril(lower, -1).T


class Inversion(NamedTuple):
    fine: FineMesh
    estimator: Array  # (vertex, pixel): (F + λH)⁻¹ Mᵀ
    missed: Array  # (vertex, vertex): g times this is g − k
    gain: Array  # (channel, pixel): from whitened voxels to the estimator's input
    usable: Array  # (channel, pixel): from 0 for a flagged voxel to 1
    blind: list[Array]  # each channel's patterns, as a `Block` has them

    @classmethod
    def of(cls, data: Data, fine: FineMesh, light: Array, snr: float) -> Self:
        """`light` (triangle,) only sets λ, so that its brighter half has a signal to noise over `snr`."""
        weight, blind = data.output_weight, [rows for block in data.blocks for rows in block.blind]
        depth, relative = _separated(weight)
        usable, images = (relative / FEEBLE).clip(max=1) ** 2, fine.images * depth
        unseen = images @ np.vstack(blind).T / np.sqrt(weight.any(axis=1).sum())
        strength = (snr / (CONTRAST * _typical_brightness(data, fine, light, images))) ** 2
        prior = strength * roughness(fine.mesh, "gradient")
        inverse = _inverse(images @ images.T - unseen @ unseen.T + prior)
        return cls(
            fine,
            inverse.astype(np.float32) @ images.astype(np.float32),
            (sparse.csr_array(prior) @ inverse).T.astype(np.float32),
            (usable * depth / np.where(weight > 0, weight, np.inf)).astype(np.float32),
            usable.astype(np.float32),
            blind,
        )

    def on_mesh(self, whitened: Array) -> Array:
        """(vertex, channel): the source of whitened images (channel, pixel)."""
        seen = np.array([row - rows @ row @ rows for row, rows in zip(whitened, self.blind, strict=True)])
        return self.estimator @ (self.gain * seen.astype(np.float32)).T

    def readings(self, weights: Array) -> Readings:
        """Of sums with `weights` (n, triangle)."""
        on_vertices = self.fine.on_vertices(weights.astype(np.float32, copy=False))
        power = (on_pixels := on_vertices @ self.estimator) ** 2
        share = power @ self.usable.T / (power.sum(axis=1, keepdims=True) + 1e-30)
        return Readings(on_vertices, on_pixels, share)

    def spectra(self, readings: Readings, on_mesh: Array) -> Array:
        """(n, channel), of a source (vertex, channel)."""
        return readings.weights @ on_mesh / readings.share.clip(LEAST_SHARE)

    def precisions(self, readings: Readings) -> Array:
        """(n, channel): 1 / variance of those spectra; zero where the channel is flagged."""
        variance = readings.on_pixels**2 @ self.gain.T**2
        for k, rows in enumerate(self.blind):
            variance[:, k] -= np.sum((readings.on_pixels @ (rows * self.gain[k]).T.astype("f4")) ** 2, axis=1)
        return (readings.share > LEAST_SHARE) * readings.share**2 / variance.astype(float).clip(1e-300)

    def covariances(self, readings: Readings) -> Array:
        """(channel, n, n): of the spectra's noise. The channels are the blocks', and so independent."""
        found = []
        for gain, rows, share in zip(self.gain, self.blind, readings.share.T.clip(LEAST_SHARE), strict=True):
            own = readings.on_pixels * gain / share[:, None]
            found.append(own @ own.T - (unseen := own @ rows.T) @ unseen.T)
        return np.array(found)

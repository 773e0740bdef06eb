"""The whitened images that the evidence multiplies, made a channel and a tile at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.common import Array, kernel
from ..observations.data import Block, Data
from ..response.blur import Patches
from ..response.operators import Tiles
from .products import blank_rows
from .scene import Emitters

DARK = np.empty(0, np.int64)  # the patches that a channel without the line lights


class Slopes(NamedTuple):
    """Further images that, like the source's, are patches lit by a profile."""

    patches: list[Patches]
    profile: Callable[[float, float], Array]  # of each emitter, between two velocities

    @property
    def size(self) -> int:
        return self.patches[0].start.size - 1


class Scene(NamedTuple):
    """All that a block needs from one set of parameters."""

    emitters: Emitters
    patches: list[Patches]  # for each tile, the lensed image of each coefficient before its line profile
    reference: Array  # residuals are taken from these coefficients, which keeps float32 sums small
    modes: Array  # (mode, pixel): the lensed and blurred modes of δ
    strength: Array  # λ of every channel
    data: Data  # for its response
    slopes: tuple[Slopes, ...] = ()


@kernel
def _subtract(rows: Array, amounts: Array, whitened: Array, residual: Array) -> None:
    """From the data. The residual goes to the row after the last, too."""
    model = rows[amounts.size]
    model[: residual.size] = 0
    for n in range(amounts.size):
        row, amount = rows[n], amounts[n]
        for k in range(residual.size):
            model[k] += amount * row[k]
    for k in range(residual.size):
        model[k] = residual[k] = whitened[k] - model[k]


class Images:
    """Iterating gives each channel's tiles: their outputs, and the places of what `rows` then holds.

    The coefficients, the residual, the probes and the slopes take the first `width` places. Then come the
    patterns to which the channel is blind, and δ's modes.
    """

    def __init__(self, block: Block, scene: Scene, probes: Array | None, known: bool = False) -> None:
        response, first = scene.data.response, scene.reference.size + 1
        self.block, self.scene = block, scene
        self._tiles: Tiles = response.tiles
        self._probes = np.empty((len(block.weight), 0, 0)) if probes is None else probes
        self._probed = np.arange(first, first + self._probes.shape[1])
        self._reference = scene.reference.astype(response.dtype)
        self.known = self._probed.size * known
        self.width = first + self._probed.size + sum(part.size for part in scene.slopes)
        self.count = self.width + max(map(len, block.blind)) + len(scene.modes)
        longest = max(tile.outputs.stop - tile.outputs.start for tile in self._tiles)
        self.rows = blank_rows(self.count, longest, response.dtype)
        self.residual = np.empty(response.size)  # whole, once a channel's last tile is made

    def __iter__(self) -> Iterator[Iterator[tuple[slice, Array]]]:
        block, scene = self.block, self.scene
        profiles = map(block.profiles, [scene.emitters.profile, *(part.profile for part in scene.slopes)])
        return (self._channel(i, *own) for i, own in enumerate(zip(*profiles, strict=True)))

    def _channel(self, i: int, profile: Array, *others: Array) -> Iterator[tuple[slice, Array]]:
        block, scene, rows, blind = self.block, self.scene, self.rows, self.block.blind[i]
        weights, before = block.weight[i].astype(rows.dtype), len(blind) + len(scene.modes)
        leading, size = np.arange(self.width, self.width + before), scene.reference.size
        shines = profile.any()
        for k, tile in enumerate(self._tiles):
            weight = weights[outputs := tile.outputs]
            if len(blind):
                rows[: len(blind), : weight.size] = blind[:, outputs]
            if len(scene.modes):
                np.multiply(scene.modes[:, outputs], weight, out=rows[len(blind) : before, : weight.size])
            lit = tile.of_patches(scene.patches[k], profile, weight, rows[before:]) if shines else DARK
            _subtract(rows[before:], self._reference[lit], block.whitened[i, outputs], self.residual[outputs])
            places, first = [leading, lit, [size]], size + 1 + self._probed.size
            used = before + lit.size + 1
            for part, factor in zip(scene.slopes, others, strict=True):
                moved = tile.of_patches(part.patches[k], factor, weight, rows[used:])
                places.append(first + moved)
                first, used = first + part.size, used + moved.size
            if self._probed.size:
                rows[used : used + self._probed.size, : weight.size] = self._probes[i, :, outputs]
            yield outputs, np.concatenate([*places, self._probed], dtype=np.uint32, casting="unsafe")

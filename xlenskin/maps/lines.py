"""A Gaussian line, or a blend of them, fitted to many spectra at once."""

from typing import NamedTuple, Self

import numpy as np

from ..core.common import SPEED_OF_LIGHT, Array, Values
from ..disk.blend import TIED
from ..disk.profile import BY_LOG_WIDTH, BY_VELOCITY, SHARE
from ..evidence.scene import Emitters
from ..model.kinematics import line_pattern
from ..model.model import Model, component
from ..observations.data import Data

STEPS = 4
# Where the last, free step is taken from is held near the model's line by this much: in widths, and in ln of
# the width. Else a faint line would follow the noise, and come out too bright.
NEAR_VELOCITY, NEAR_LOG_WIDTH = 0.7, 0.25


class Lines(NamedTuple):
    """Those that a model lists. Each has one or two members, and an amplitude: its strongest's flux."""

    stretch: Array  # (member,): the wavelength against that of velocity zero
    members: Array  # (line, member): their fluxes, for an amplitude of one
    in_cube: Array  # (line,): how much of that the cube holds
    amplitudes: Array  # (line,): the model's, for a brightness of one

    @classmethod
    def of(cls, model: Model, values: Values, edges: Array) -> Self:
        if (blend := component(model, "lines")) is None:
            return cls(np.ones(1), np.ones((1, 1)), np.ones(1), np.ones(1))
        ratios = {f"lines_ratio_{n}": values[f"lines_ratio_{n}"] for n in range(1, len(blend.lines))}
        stretch, equal = line_pattern(model, values | dict.fromkeys(ratios, 1.0))
        owner = np.repeat(np.arange(len(blend.lines)), [len(TIED.get(line, [line])) for line in blend.lines])
        members, velocity = equal * np.equal.outer(np.unique(owner), owner), SPEED_OF_LIGHT * (stretch - 1)
        in_cube = members @ ((edges.min() < velocity) & (velocity < edges.max()))
        amplitudes = np.r_[1, *ratios.values()]
        return cls(stretch, members, in_cube, amplitudes / (amplitudes @ in_cube))

    def profiles(self, data: Data, velocity: Array, width: Array, kind: int = SHARE) -> Array:
        """(n, line, channel), in the blocks' channels; or that `kind` of their derivative."""
        shifted = np.outer(velocity, self.stretch) + SPEED_OF_LIGHT * (self.stretch - 1)
        lines = Emitters(np.arange(shifted.size), [], shifted.ravel(), np.outer(width, self.stretch).ravel())
        return self.members @ data.in_blocks(lines.profiles(data.edges, kind=kind)).T.reshape(
            *shifted.shape, -1
        )


class LineFit(NamedTuple):
    """Its terms are each line's amplitude, then the brightness times a change of velocity and of ln width."""

    velocity: Array  # (n,): from which those changes are taken
    width: Array
    terms: Array  # (n, term)
    covariance: Array  # (n, term, term)
    estimator: Array  # (n, term, channel): what a change of the spectrum does to them
    residual: Array  # (n, channel)


def _linear_fit(
    data: Data, lines: Lines, spectra: Array, precision: Array, at: tuple[Array, Array]
) -> LineFit:
    slopes = [lines.amplitudes @ lines.profiles(data, *at, kind) for kind in (BY_VELOCITY, BY_LOG_WIDTH)]
    design = np.concatenate([lines.profiles(data, *at), np.stack(slopes, axis=1)], axis=1)
    normal = (weighted := design * precision[:, None]) @ design.swapaxes(1, 2)
    scale = np.sqrt(np.einsum("nii->ni", normal)) + 1e-100
    scale = scale[:, :, None] * scale[:, None]
    covariance = np.linalg.inv(normal / scale + 1e-9 * np.eye(design.shape[1])) / scale
    terms = np.einsum("ntc,nc->nt", estimator := covariance @ weighted, spectra)
    return LineFit(*at, terms, covariance, estimator, spectra - np.einsum("nt,ntc->nc", terms, design))


def fit_lines(
    data: Data, lines: Lines, spectra: Array, precision: Array, velocity: Array, width: Array
) -> LineFit:
    """To spectra (n, channel) with that 1 / variance, starting from a `velocity` and a `width` (n,)."""
    near = np.column_stack([NEAR_VELOCITY * width, np.full(width.size, NEAR_LOG_WIDTH)])
    moved = np.zeros(near.shape)
    for _ in range(STEPS + 1):
        found = _linear_fit(
            data, lines, spectra, precision, (velocity + moved[:, 0], width * np.exp(moved[:, 1]))
        )
        brightness = (found.terms[:, :-2] @ lines.in_cube).clip(0)[:, None]
        variance = np.einsum("nii->ni", found.covariance)[:, -2:]
        drive = brightness * found.terms[:, -2:] / variance - moved / near**2
        moved += (drive / (brightness**2 / variance + near**-2)).clip(-1.5 * near, 1.5 * near)
    return found

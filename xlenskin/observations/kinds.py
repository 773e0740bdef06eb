"""The kinds of data. Each knows how it becomes a cube to fit, and what it adds to a result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..core.errors import XlenskinError
from ..core.unit_text import unit_like
from ..data import arrays
from ..data.labels import Setup, is_visibilities, read_setup, with_setup
from ..data.preparation.noise import scaled_noise, visibility_noise
from ..data.resolution import check_resolution
from ..data.visibility_chunks import as_visibilities
from ..readers.cubes.psfs import cube_psf
from ..response.dirty import clean, lobe_area
from ..response.grid import Grid
from ..response.psf import PSF
from .amplitudes import amplitudes, weight_doubts
from .common_beam import with_common_beam
from .data import Data
from .imaging import PIXELS_PER_BEAM, coverage, dirty_cube
from .interference import WILD, wild_limit, without_wild
from .loading import checked_mask
from .survey import cut_to_line, field_about, near_line, survey_visibilities
from .whitening import NoiseFacts


class Frame(NamedTuple):
    """The part of an observation that a fit looks at, as a cube in memory."""

    observation: "Observation"  # in those channels
    cube: xr.DataArray
    chunks: tuple[int, ...]
    noise: NoiseFacts  # what is known of it without measuring
    doubts: list[Diagnostic]


@dataclass(frozen=True, eq=False)
class Observation(ABC):
    labelled: xr.DataArray  # checked, with velocity as the first dim

    @property
    def setup(self) -> Setup:
        return read_setup(self.labelled) or Setup()

    def in_channels(self, channels: slice) -> Self:
        return type(self)(self.labelled[channels])

    @abstractmethod
    def seen_through(self, psf: PSF | None) -> Self:
        """With another PSF, or else with the one that it must have."""

    @abstractmethod
    def as_cube(self) -> xr.DataArray:
        """Something to look at."""

    @abstractmethod
    def framed(self, mask: Any, spread: float) -> Frame:
        """About the emission or the mask. `spread` is the span in km/s of the line's components."""

    @abstractmethod
    def framed_like(self, fitted: xr.DataArray, noise: NoiseFacts) -> Frame:
        """On the pixels of a fit's data."""

    def framed_closer(self, frame: Frame, whole: Data, region: Array, stray: Array) -> Frame | None:
        """About `region` of a frame, without the sources at `stray`. None where a mask does as well."""
        return None

    def verdict(self, data: Data, light: Array) -> tuple[dict[str, Any], list[Diagnostic]]:
        """Its own variables for a fit, and its doubts, given the model's light (channel, cells)."""
        return {}, []


class Cube(Observation):
    def seen_through(self, psf: PSF | None) -> Self:
        cube, setup = self.labelled, arrays.setup_of(self.labelled)
        if psf is None:
            check_resolution(cube, setup)
            return self
        own = cube_psf(psf, setup, cube.attrs.get("units", ""))
        check_resolution(cube, replace(setup, psf=own))
        return type(self)(with_setup(cube, **vars(setup) | {"psf": own}))

    def as_cube(self) -> xr.DataArray:
        return self.labelled

    def _loaded(self, cube: xr.DataArray, beam: PSF | None) -> Frame:
        arrays.check_size(cube)
        loaded, doubts = with_common_beam(cube.compute(), beam)
        return Frame(type(self)(loaded), loaded, arrays.velocity_chunks(cube), NoiseFacts(), doubts)

    def framed(self, mask: Any, spread: float) -> Frame:
        region = None if mask is None else checked_mask(mask, self.labelled)
        return self._loaded(cut_to_line(self.labelled, region, spread), None)

    def framed_like(self, fitted: xr.DataArray, noise: NoiseFacts) -> Frame:
        cube, then = self.labelled, read_setup(fitted) or Setup()
        for dim in ("y", "x"):
            cube = cube.isel({dim: stretch_along(cube, dim, fitted[dim].values)})
        frame = self._loaded(cube, then.psf)
        if (now := arrays.setup_of(cube := frame.cube)).psf not in (None, then.psf):
            raise XlenskinError(
                "The cube's PSF differs from the one that was fitted; fit the cube again with start=fit."
            )
        if noise.level is not None and (noise.level.size != len(cube) or now.noise_origin != "estimated"):
            noise = noise._replace(level=None)
        return frame._replace(cube=with_setup(cube, **vars(then)), noise=noise)


class Image(Cube):
    """One channel, which has no line to look for."""

    def framed(self, mask: Any, spread: float) -> Frame:
        unit = self.labelled.attrs.get("units", "")
        # Moment 0 of a cube that has no unit is in km/s too.
        if unit_like(unit, "km/s") and self.labelled.name not in ("moment_0", "data"):
            raise XlenskinError(
                f"This image is in {unit}, so it is a map of velocity and not of light. Fit the cube, or its "
                "moment 0. If it is of light, give its unit, as in header={'BUNIT': 'Jy/beam km/s'}."
            )
        return self._loaded(self.labelled, None)


class Visibilities(Observation):
    @classmethod
    def of(cls, array: xr.DataArray) -> Self:
        if not is_visibilities(array):
            raise XlenskinError(
                "dirty_cube needs visibilities, and this array is an image or a cube already."
            )
        return cls(as_visibilities(array))

    def seen_through(self, psf: PSF | None) -> Self:
        if psf is not None:
            raise XlenskinError("Visibilities bring their own beam; leave psf out.")
        return self

    def as_cube(self) -> xr.DataArray:
        return self.framed(None, 0.0).cube

    def framed(self, mask: Any, spread: float) -> Frame:
        loudest, doubts = wild_limit(vis := near_line(self.labelled, spread))
        vis, facts = without_wild(vis, loudest), NoiseFacts(loudest=loudest)
        if measured := visibility_noise(vis):
            vis, lags = scaled_noise(vis, measured[0]), np.pad(measured[1][None], ((0, 2), (0, 0)))
            facts = facts._replace(factor=measured[0], lags=lags if lags.any() else None)
        vis, grid, taper = survey_visibilities(vis, mask, spread)
        frame = Visibilities(vis)._imaged(grid, taper, facts)
        return frame._replace(doubts=doubts + frame.doubts)

    def _imaged(self, grid: Grid, taper: float, facts: NoiseFacts) -> Frame:
        cube, correlation, log_null, doubts = dirty_cube(self.labelled, grid, taper, facts.others)
        if taper:
            doubts.append(
                Diagnostic(
                    "tapered_beam",
                    f"The emission spans too many beams to fit at full resolution, so the beam is tapered to "
                    f"{PIXELS_PER_BEAM * grid.pixel_size:.3g}″. A smaller mask= keeps more.",
                    PIXELS_PER_BEAM * grid.pixel_size,
                )
            )
        facts = facts._replace(correlation=correlation, log_null=log_null)
        return Frame(self, cube, (len(cube),), facts, doubts)

    def framed_closer(self, frame: Frame, whole: Data, region: Array, stray: Array) -> Frame:
        """Another source's sidelobes reach past any mask, so its CLEAN components are subtracted."""
        beam, seen = np.array(whole.psf.shape["image"]), coverage(self.labelled)
        flux = np.array(
            [clean(*pair, beam)[0][stray] for pair in zip(whole.observed, whole.weight, strict=True)]
        )
        others = np.vstack([whole.grid.points()[:, stray.ravel()], flux * whole.flux_scale])[
            :, flux.any(axis=0)
        ]
        grid = field_about(whole.grid.points()[:, region.ravel()], seen)
        facts = NoiseFacts(factor=frame.noise.factor, lags=frame.noise.lags, loudest=frame.noise.loudest)
        facts = facts._replace(others=others if others.size else None)
        closer = self._imaged(grid, seen.taper_for_pixels(grid.pixel_size), facts)
        return closer._replace(doubts=[one for one in frame.doubts if one.code == WILD] + closer.doubts)

    def framed_like(self, fitted: xr.DataArray, noise: NoiseFacts) -> Frame:
        grid = arrays.grid_of(fitted, setup := arrays.setup_of(fitted))
        if arrays.required_psf(setup).kind != "dirty":
            raise XlenskinError(
                "This fit was made to a cube; pass that cube, or fit the visibilities with start=fit."
            )
        taper = coverage(vis := without_wild(self.labelled, noise.loudest)).taper_for_pixels(grid.pixel_size)
        vis = vis if noise.factor is None else scaled_noise(vis, noise.factor)
        return Visibilities(vis)._imaged(grid, taper, noise)

    def verdict(self, data: Data, light: Array) -> tuple[dict[str, Any], list[Diagnostic]]:
        vis, area = self.labelled, lobe_area(np.array(data.psf.shape["image"])) * data.blur.subsampling**2
        flux = data.flux_scale / area * light
        if len(flux) < len(vis):  # moment 0, shared out evenly
            flux = np.broadcast_to(
                flux / np.diff(arrays.channel_edges(vis)).sum(), (len(vis), *flux.shape[1:])
            )
        variables = amplitudes(vis, data.blur.cells, flux)
        return variables, weight_doubts(variables["visibility_chi_square"])


def observation_of(array: xr.DataArray) -> Observation:
    if is_visibilities(array):
        return Visibilities.of(array)
    return Cube(cube) if len(cube := arrays.as_cube(array)) > 1 else Image(cube)


def stretch_along(labelled: xr.DataArray, dim: str, wanted: Array) -> slice:
    """Where along `dim` the coordinates that were fitted lie."""
    first = int(np.searchsorted(labelled[dim].values, wanted[0] - 1e-6))
    found = labelled[dim].values[first : first + wanted.size]
    if found.size != wanted.size or not np.allclose(found, wanted, rtol=0, atol=1e-6):
        raise XlenskinError(
            f"The data and the fit differ along {dim}; use the data that were fitted, cut alike."
        )
    return slice(first, first + wanted.size)

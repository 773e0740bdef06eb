"""The accessor's methods that measure the source itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr


class SourceMeasuring:
    _cube: xr.DataArray

    def source_maps(
        self,
        fit: xr.Dataset | xr.DataTree,
        *,
        snr: float = 15.0,
        resolution: Any = None,
        ratio_to: str | None = None,
    ) -> xr.Dataset:
        """The source's intensity, velocity and dispersion as these data measure them, with their resolution.

        Each pixel holds the mean of the true source within a Gaussian beam, which the lens makes smaller in
        some places than in others. The errors hold the noise, the lens, the PSF and what is not resolved.

        Parameters
        ----------
        fit
            What `fit` or `fit_moment` returned for these data, or a joint fit that includes them.
        snr
            About the signal-to-noise ratio at the isophote that holds half the light. Less gives sharper
            maps, of less of the galaxy.
        resolution : arcsec
            The least FWHM. Wherever the data resolve it, the beam is then round and of that size.
        ratio_to
            The name of another line of a joint fit. Adds `ratio`, this line's flux over that one's, and
            every map is then at the resolution that both have.

        Returns
        -------
        xarray.Dataset
            On `source_y` and `source_x`: `intensity` (flux per square arcsecond), `velocity` and `dispersion`
            (km/s), each with `_error`; `resolution_major` and `resolution_minor` (FWHM, arcsec) and
            `resolution_angle` (degrees east of north); and `radius` (kpc, in the disc's plane). An image has
            no velocity or dispersion. A blend adds `ratio_1` and `ratio_1_gradient` (dex/kpc), with errors.

        Examples
        --------
        >>> maps = cube.lenskin.source_maps(fit)
        >>> maps.velocity.dims
        ('source_y', 'source_x')
        >>> maps.lenskin.to_fits("source.fits")
        >>> maps.lenskin.figure("source_maps").savefig("source.pdf")
        """
        from ..maps.dataset import source_maps
        from ..results.saved import Saved

        return source_maps(self._cube, Saved.of(fit), snr, resolution, ratio_to)

    def source_sums(self, fit: xr.Dataset | xr.DataTree, regions: Mapping[str, Any]) -> xr.Dataset:
        """The flux, luminosity, spectrum and magnification of regions of the source, free of the blurring.

        The errors hold the covariance between places, the lens and the mass sheet.

        Parameters
        ----------
        fit
            As for `source_maps`.
        regions
            By name. Each is a mask on the maps' `source_y` and `source_x`; a function of x and y that is true
            inside; or a polygon's corners, [(x, y), …]. Places are in arcseconds west and north.

        Returns
        -------
        xarray.Dataset
            On `region`, each with `_error`: `flux`, `lensed_flux`, `magnification`, `area` (arcsec²) and any
            `line_luminosity`; of a line, its `spectrum`, `mean_velocity` and `mean_dispersion` (km/s).
            `flux_draws` gives the error of any difference or ratio of regions.

        Examples
        --------
        >>> maps = cube.lenskin.source_maps(fit)
        >>> sums = cube.lenskin.source_sums(fit, {"centre": maps.radius < 1, "north": lambda x, y: y > 0.1})
        >>> sums.spectrum.dims
        ('region', 'velocity')
        """
        from ..maps.sums import source_sums
        from ..results.saved import Saved

        return source_sums(self._cube, Saved.of(fit), regions)

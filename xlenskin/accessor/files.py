"""The accessor's methods that prepare and export."""

from __future__ import annotations

import os
from typing import Any

import xarray as xr


class Preparation:
    _cube: xr.DataArray

    def subtract_continuum(
        self, *, exclude: Any = None, degree: int = 1, reach: Any = 3000.0
    ) -> xr.DataArray:
        """Subtract a polynomial in velocity from each pixel, or from each visibility.

        It is fitted to the line-free channels, weighted by the noise. Its error joins the line's noise.

        Parameters
        ----------
        exclude
            Where there is line emission: (low, high) in km/s, or a list of those. By default ±500 km/s.
        degree
            Of the polynomial, from 0 to 3.
        reach
            How far past `exclude` the channels are used, in km/s. Those beyond are dropped from the result.
            None uses and keeps them all.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> line = cube.lenskin.subtract_continuum(exclude=(-200, 200), degree=0)
        """
        from ..data.preparation.continuum import subtract_continuum

        return subtract_continuum(self._cube, exclude, degree, reach)

    def cutout(self, *, size: Any = None, center: Any = None, velocity: Any = None) -> xr.DataArray:
        """A part of the field, of the band, or of both. Coordinates keep their values.

        Parameters
        ----------
        size
            In arcseconds: one side of a square, or the sides along (x, y).
        center
            A SkyCoord, or arcseconds (west, north) as fitted positions are given. By default (0, 0).
        velocity
            (low, high) in km/s.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> arc = cube.lenskin.cutout(size=2.5, center=(0.1, 0), velocity=(-200, 200))
        """
        from ..data.preparation.field import cutout

        return cutout(self._cube, size, center, velocity)

    def mask(self, *, keep: Any = None, exclude: Any = None, velocity: Any = None) -> xr.DataArray:
        """Leave more of the data out of every fit. What is already masked stays so.

        Parameters
        ----------
        keep, exclude
            What to use, and what to leave out. Each is booleans per channel, pixel or voxel in this array's
            own order; a DataArray of them; a FITS file's path, true where not zero; a DS9 region file's
            path; a region of the `regions` package; or `{"polygon": corners}`, in arcseconds west and north.
        velocity
            (low, high) in km/s, or a list of those, to mask in these channels alone. With neither `keep`
            nor `exclude`, the whole of these channels is left out.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> corner = {"polygon": [(1, 1), (2, 1), (2, 2), (1, 2)]}
        >>> clean = cube.lenskin.mask(exclude=corner).lenskin.mask(velocity=(250, 300))
        """
        from ..readers.masks import mask

        return mask(self._cube, keep, exclude, velocity)

    def set_noise(self, noise: Any = None) -> xr.DataArray:
        """Replace the standard deviation, or with no argument estimate it from the data.

        Parameters
        ----------
        noise : in the data's unit
            A number, a Quantity, a DataArray, or an array per channel, pixel or voxel in this array's own
            order. NaN masks a value.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> cautious = cube.lenskin.set_noise(1.2 * cube.noise)
        """
        from ..data.preparation.noise import set_noise

        return set_noise(self._cube, noise)

    def check_noise(self, *, exclude: Any = None) -> float:
        """The line-free scatter over the stated noise, with a warning if they differ by over 20 %.

        It also warns if neighbouring channels are correlated. It reads a sample of the data, and avoids
        emission by itself.

        Parameters
        ----------
        exclude : (low, high), km/s
            Channels to leave out as well.

        Returns
        -------
        float

        Examples
        --------
        >>> round(cube.lenskin.check_noise())
        1
        """
        from ..data.preparation.noise import check_noise

        return check_noise(self._cube, exclude)

    def rescale_noise(self, *, exclude: Any = None) -> xr.DataArray:
        """Multiply the noise by the ratio that `check_noise` measures.

        Visibilities get one factor for each file's spectral window.

        Parameters
        ----------
        exclude : (low, high), km/s
            Channels to leave out of the measurement.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> cube = cube.lenskin.rescale_noise()
        """
        from ..data.preparation.noise import rescale_noise

        return rescale_noise(self._cube, exclude)

    def set_psf(self, psf: Any) -> xr.DataArray:
        """Replace the PSF or the beams.

        Parameters
        ----------
        psf
            As for `open_cube`.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> cube = cube.lenskin.set_psf(xl.PSF.moffat(0.3, beta=2.8))
        """
        from ..readers.cubes.psfs import set_psf

        return set_psf(self._cube, psf)

    def bin_channels(self, factor: int) -> xr.DataArray:
        """Average adjacent channels, and their noise. Any left over at the end are dropped.

        In a cube, a bin with a masked voxel is masked. Visibilities are averaged by their weights.

        Parameters
        ----------
        factor : int
            The channels in a bin.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> coarse = cube.lenskin.bin_channels(2)
        """
        from ..data.preparation.channels import bin_channels

        return bin_channels(self._cube, factor)

    def moment(self, order: int = 0, *, velocity: Any = None, threshold: float | None = None) -> xr.DataArray:
        """A map of the flux (0), the mean velocity (1) or the dispersion (2), with its error as `noise`.

        Parameters
        ----------
        order
            0 gives ∫ I dv, in the data's unit times km/s; 1 and 2 give km/s.
        velocity
            (low, high) in km/s. By default every channel.
        threshold
            Only voxels above so many times their noise count. Orders 1 and 2 want about 3.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> field = cube.lenskin.moment(1, velocity=(-250, 250), threshold=3)
        """
        from ..data.preparation.channels import moment

        return moment(self._cube, order, velocity, threshold)

    def to_fits(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a cube, an image or a source with its WCS; noise and mask go in extensions ERR and DQ.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> cube.lenskin.moment(0).lenskin.to_fits("flux.fits")
        """
        from ..export.fits import write_array

        write_array(self._cube, path, overwrite)


class ResultExport:
    _result: xr.Dataset

    def to_fits(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a fit's data, model, residual, source and parameters as the extensions of one file.

        Of what `source_maps` returned, it writes each map, with the intensity first.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> fit.lenskin.to_fits("fit.fits")
        """
        from ..export.fits import write_fit

        write_fit(self._result, path, overwrite)

"""The accessor's method that saves a survey's table."""

from __future__ import annotations

import os
from collections.abc import Sequence

import xarray as xr


class SurveyExport:
    _result: xr.Dataset

    def write_table(
        self, path: str | os.PathLike[str], *, columns: Sequence[str] | None = None, overwrite: bool = False
    ) -> None:
        """Save a survey's table, or any selection from it, with a line for each galaxy.

        A variable on `radius_ratio` gives a column for each, named as `rotation_velocity_2p2` is.

        Parameters
        ----------
        path : str or path
            Ending in ".ecsv", ".fits" or ".csv" for every digit; or in ".tex" for a LaTeX table of the
            galaxies that were fitted, rounded to the errors.
        columns : list of str
            Each brings its errors. By default all of them, or for LaTeX the main six.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> table.lenskin.write_table("galaxies.fits")
        >>> discs = table.sel(galaxy=table.rotating_probability > 0.5)
        >>> discs.lenskin.write_table("discs.tex", columns=["rotation_velocity_1p8", "dispersion"])
        """
        from ..surveys.export import write_table

        write_table(self._result, path, columns, overwrite)

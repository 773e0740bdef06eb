"""A survey from end to end: a catalogue in, a table out."""

import inspect
import os
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

import cloudpickle
import xarray as xr

from ..core.common import XlenskinWarning, as_integer, as_positive, check_choice
from ..core.errors import XlenskinError
from ..core.progress import progress_bar
from ..core.saving import write_netcdf
from ..model.model import Model
from ..workflows.fit import checked_model
from .catalogue import Catalogue, Cells, read_catalogue
from .export import write_table
from .folder import FLAT_TABLE, TABLE, Folder
from .galaxy import Outcome, Plan
from .processes import Stopped
from .row import FITTED, TIMED_OUT, Row, failed_by, failure
from .scheduling import as_they_end
from .table import plain_cells, survey_table

MOST_NAMED = 10  # failures in the warning
LOST = "Its process ended, twice, perhaps for want of memory. Cut out less, or use fewer workers."


def _sendable(cell: Any) -> Any:
    """Another process cannot reach what a cluster holds in memory."""
    is_held = isinstance(cell, xr.DataArray) and "distributed" in sys.modules
    return cell.compute() if is_held and sys.modules["distributed"].futures_of(cell) else cell


class _Run:
    def __init__(self, catalogue: Catalogue, folder: Folder) -> None:
        self.catalogue, self.folder = catalogue, folder
        self.rows: dict[str, Row] = {}
        self.written: dict[str, Cells] = {}

    def jobs(self) -> Iterator[tuple[tuple[str, Row | None], bytes]]:
        """Each under its name and its saved row."""
        for key in self.catalogue.rows:
            name = str(key)
            (digest, saved), self.written[name] = self.folder.saved(name), {}
            try:
                self.written[name] = plain_cells(written := self.catalogue.written(key))
                cells = {column: _sendable(cell) for column, cell in self.catalogue.cells(written).items()}
                job = cloudpickle.dumps((name, cells, digest))
            except Exception as error:
                self.rows[name] = failed_by(error)
            else:
                yield (name, saved), job

    def record(self, name: str, saved: Row | None, outcome: Outcome | Stopped, timeout: float | None) -> None:
        if isinstance(outcome, Stopped):
            late = f"It was stopped after {timeout or 0:g} s. Raise timeout, or cut out less."
            row: Any = failure(late, TIMED_OUT) if outcome.timed_out else failure(LOST)
        else:
            row = outcome.row or saved
            if outcome.fit:
                self.folder.save(name, outcome.digest, row, outcome.fit)
        if row.texts["status"] != FITTED:
            cells = self.catalogue.defaults | self.written[name]
            row.texts["line"] = str(cells.get("line", ""))
            with suppress(KeyError, ValueError, TypeError):
                row.numbers["redshift"] = float(cells["redshift"]), ""
        self.rows[name] = row

    @property
    def failures(self) -> dict[str, str]:
        return {name: row.texts["reason"] for name, row in self.rows.items() if row.texts["status"] != FITTED}

    def table(self) -> xr.Dataset:
        """In the catalogue's order."""
        self.rows = {name: self.rows[name] for name in self.written}
        table = survey_table(self.rows, list(self.written.values()), self.catalogue.units)
        return table.assign_attrs(folder=str(self.folder.path))


def _save(table: xr.Dataset, folder: Folder) -> None:
    write_netcdf(table, folder.path / TABLE, overwrite=True)
    write_table(table, folder.path / FLAT_TABLE, None, overwrite=True)


def _warn(failures: dict[str, str], total: int) -> None:
    named = list(failures.items())[:MOST_NAMED]
    lines = [f"{name}: {textwrap.shorten(reason, 300, placeholder=' …')}" for name, reason in named]
    first = f"{len(failures)} of {total} galaxies were not fitted; the table's reason says why."
    warnings.warn("\n".join([first, *lines]), XlenskinWarning, stacklevel=3)


def survey(
    galaxies: Any,
    model: Model | None = None,
    *,
    output: str | os.PathLike[str],
    defaults: Mapping[str, Any] | None = None,
    prepare: Callable[[xr.DataArray], xr.DataArray] | None = None,
    workers: int | None = None,
    timeout: Any = 1800.0,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit many galaxies side by side, and gather their numbers in one table.

    Each fit is saved as it ends. A second run fits only what is missing, has changed or has failed.
    A galaxy that fails is a row that says why, and never stops the rest.

    Parameters
    ----------
    galaxies
        A catalogue: the path of a CSV, ECSV or FITS table, an astropy Table or a DataFrame. Or a mapping
        of names to cubes, or to mappings of columns. The columns are:

        - `name`, `file`, and any argument of `open_cube`; `seeing` is the PSF's FWHM in arcseconds.
        - `ra`, `dec` and `cutout_size`, to cut so many arcseconds out of a larger cube.
        - A parameter of the model, such as `disk_inclination`, which fixes it. With
          `disk_inclination_error` it is a Gaussian prior; `_low` and `_high` give a flat one.
        - `stars`, an image to be fitted jointly, with `stars_psf` and `stars_noise`.
        - Any other is copied to the table.
    model
        For every galaxy; `Model()` by default.
    output
        The folder for the fits and the table. It is made if need be.
    defaults
        Values by column, for the cells that the catalogue lacks or leaves empty.
    prepare
        A function from each cube to the cube to be fitted, such as one that subtracts the continuum.
    workers
        How many galaxies are fitted at once. By default one for each core, or for each thread of the
        active dask cluster.
    timeout : s
        For each galaxy; None for no limit.
    progress
        Whether to show a progress bar.
    **options
        Those of `cube.lenskin.fit`.

    Returns
    -------
    xarray.Dataset
        On the dim `galaxy`: `status`, the magnification, size, orientation, dispersion and flux; and on
        `radius_ratio`, in half-light radii, the speeds and the dynamical mass. Each has an `_error`.

    Examples
    --------
    >>> galaxies = {"lost": {"file": "lost.fits", "redshift": 1.1, "disk_inclination": (40, 60)}}
    >>> table = xl.survey(galaxies, xl.Model(lens=None), output="results", defaults={"line": "Halpha"})
    >>> table.status.item(), table.reason.item()
    ('failed', 'There is no file ...lost.fits; check the path.')
    """
    model, arguments = checked_model(model), inspect.signature(xr.DataArray().lenskin.fit).parameters
    for name in options:
        check_choice("option", name, [key for key in arguments if key not in ("model", "progress")])
    if prepare is not None and not callable(prepare):
        raise XlenskinError(f"prepare is {prepare!r}; give a function that takes a cube and returns one.")
    workers = None if workers is None else as_integer(workers, "workers", 1, 100_000)
    timeout = None if timeout is None else as_positive(timeout, "s", "timeout")
    catalogue = read_catalogue(galaxies, model, defaults)
    run, total = _Run(catalogue, Folder(output)), len(catalogue.rows)
    outcomes: Any = as_they_end(
        Plan(model, options, prepare, tuple(catalogue.units)), run.jobs(), workers, timeout
    )
    with progress_bar("Survey", shown=progress, stage=f"0 of {total} galaxies") as bar, closing(outcomes):
        for (name, saved), outcome in outcomes:
            run.record(name, saved, outcome, timeout)
            failed = f", {count} failed" if (count := len(run.failures)) else ""
            bar.reach(len(run.rows) / total, f"{len(run.rows)} of {total} galaxies{failed}")
    _save(table := run.table(), run.folder)
    if failures := run.failures:
        _warn(failures, total)
    return table

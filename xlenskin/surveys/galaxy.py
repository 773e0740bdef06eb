"""One galaxy from its cells to its row. This runs in a process of its own, and writes nothing."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.common import XlenskinWarning
from ..core.errors import XlenskinError
from ..core.saving import netcdf_bytes
from ..data.labels import Setup, is_visibilities, read_setup, with_setup
from ..data.sky import grid_position
from ..model.model import Model, component
from ..readers.deflection_maps import place_clusters
from ..workflows.fit import fit as fit_jointly
from ..workflows.recipe import with_files_opened
from .catalogue import Cells
from .identity import digest_of
from .opening import cube_of, position, stars_of
from .priors import with_priors
from .row import Row, failed_by, fitted_row

BAND = 5000.0  # km/s on each side: well past where a fit looks for one line and its continuum


class Outcome(NamedTuple):
    row: Row | None = None  # None if the saved one still holds
    digest: str = ""
    fit: bytes = b""  # its netCDF file. A cluster's workers need not see the output folder.


def _near_line(cube: xr.DataArray, model: Model) -> xr.DataArray:
    """So that the rest of a long band is not read for the digest."""
    setup = read_setup(cube) or Setup()
    if "velocity" not in cube.dims or component(model, "lines") or None in (setup.line, setup.redshift):
        return cube
    near = np.abs(cube["velocity"].values) < BAND
    return cube if near.all() or not near.any() else cube.lenskin.cutout(velocity=(-BAND, BAND))


def _check_target(fit: xr.Dataset, cells: Cells) -> None:
    """A cut-out may hold a brighter neighbour. The arcs of a lens with a centre need not cover that."""
    if (place := position(cells)) is None or "lens_x" in fit["parameter"] or is_visibilities(fit["data"]):
        return
    setup = read_setup(fit) or Setup()
    x, y = grid_position(setup, place)
    distance = float(np.hypot(fit["x"] - x, fit["y"] - y).where(fit["fitted_pixels"]).min())
    if distance > 2 * max(setup.pixel_size):
        raise XlenskinError(
            f"The emission that was found ends {distance:.1f} arcsec from ra and dec, so it may be a "
            "neighbour's. Correct the position, or give a smaller cutout_size."
        )


@dataclass(frozen=True)
class Plan:
    """What all the galaxies share."""

    model: Model
    options: dict[str, Any]
    prepare: Callable[[xr.DataArray], xr.DataArray] | None
    columns: tuple[str, ...]

    def __call__(self, job: bytes) -> Outcome:
        """`job` holds the name, the cells, and the digest of the saved fit."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", XlenskinWarning)
            try:
                outcome = self._measured(*pickle.loads(job))
            except Exception as error:
                outcome = Outcome(failed_by(error))
        if outcome.row is not None:
            doubts = (str(one.message) for one in caught if issubclass(one.category, XlenskinWarning))
            outcome.row.texts["warnings"] = "\n".join(dict.fromkeys(doubts))
        return outcome

    def _measured(self, name: str, cells: Cells, saved: str) -> Outcome:
        model = with_priors(self.model, cells, self.columns)
        cube = _near_line(cube_of(cells, self.prepare), model)
        cube = with_setup(cube, object_name=name) if read_setup(cube) else cube
        observations = {"gas": cube} | ({} if (stars := stars_of(cells, cube)) is None else {"stars": stars})
        options = with_files_opened(self.options, cube)
        placed = place_clusters(model, cube, options.get("mask"), list(observations.values())[1:])
        if (digest := digest_of(observations, placed, options)) == saved:
            return Outcome()
        if stars is None:
            fit = gas = verdict = cube.lenskin.fit(model, progress=False, **options)
        else:
            own = {"gas": {"mask": options.pop("mask")}} if "mask" in options else None
            fit = fit_jointly(observations, model, options=own, progress=False, **options)
            gas, verdict = fit.lenskin.part("gas"), fit.to_dataset()
        try:
            _check_target(gas, cells)
            row = fitted_row(gas, gas["data"].lenskin.derive(gas), verdict)
        except Exception as error:  # the fit is kept, to be looked at
            row = failed_by(error)
        return Outcome(row, digest, netcdf_bytes(fit))

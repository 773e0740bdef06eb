"""A survey from a catalogue and a settings file."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

import xlenskin

from ..core.atomic import check_writable
from ..core.common import check_choice
from ..core.errors import MissingPackageError, XlenskinError
from ..surveys.columns import COLUMNS, OPENING
from ..surveys.export import check_format, in_words
from ..surveys.folder import FITS, FLAT_TABLE, TABLE
from ..surveys.row import FITTED
from .settings import Settings

KEYS = ("timeout", *(column for column in COLUMNS[1:] if column not in OPENING))


def _prepared(steps: list[tuple[str, dict[str, Any]]], cube: xr.DataArray) -> xr.DataArray:
    for name, arguments in steps:
        cube = getattr(cube.lenskin, name)(**arguments)
    return cube


def _own_table(chosen: Settings) -> dict[str, Any]:
    """Its keys are columns, whose paths are from the settings file."""
    own = {}
    with chosen.blamed("survey"):
        for key, given in chosen.survey.items():
            check_choice("key", key, KEYS)
            if key in ("file", "stars"):
                own[key] = chosen.path.parent / Path(given).expanduser()
            else:
                is_number = isinstance(given, int | float)
                own[key] = given if is_number else chosen.value(key.removeprefix("stars_"), given)
    return own


def _cluster(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise MissingPackageError("--scheduler needs dask's distributed; pip install distributed.") from None
    return Client(scheduler)


def survey(
    catalogue: str,
    settings: str | None,
    output: str,
    table: list[str],
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    chosen, folder = Settings(settings), Path(output).expanduser()
    if idle := ["observations"] * bool(chosen.observations) + ["visibilities"] * bool(chosen["visibilities"]):
        raise XlenskinError(
            f"{chosen.path} [{idle[0]}] has no part in a survey; the catalogue names the data."
        )
    for path in map(Path, table):
        check_format(path)
        if path.exists() and path.samefile(catalogue):
            raise XlenskinError(f"{path} is the catalogue; choose another --table.")
        if folder.exists() or path.parent != folder:
            check_writable(path, overwrite=overwrite)
    own = _own_table(chosen)
    options = chosen["fit"] | ({"timeout": own.pop("timeout")} if "timeout" in own else {})
    options |= {"defaults": chosen["cube"] | own, "prepare": partial(_prepared, chosen.steps)}
    with _cluster(scheduler), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ galaxies")  # they are all listed below
        result = xlenskin.survey(catalogue, chosen.model(), output=folder, workers=workers, **options)
    for name in table:
        result.lenskin.write_table(name, overwrite=overwrite)
    print(in_words(result))
    print(f"Saved {', '.join([str(folder / TABLE), str(folder / FLAT_TABLE), *table])}")
    if not (result["status"] == FITTED).any():
        raise XlenskinError("No galaxy was fitted; mend what the reasons say, and run this again.")
    print(f"The fits are in {folder / FITS}. To look at them: xlenskin view {folder / TABLE}")

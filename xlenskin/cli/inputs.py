"""Whatever file a command is given, opened."""

from pathlib import Path
from typing import Any

import xarray as xr

from ..core.errors import XlenskinError
from ..readers.cubes.saved import damage_in_words, is_saved, opened_dataset
from ..workflows.recipe import Origin, Recipe
from .cluster_settings import ensemble_in
from .settings import PATH_KEYS, Settings
from .toml_file import read_toml

VISIBILITY_SUFFIXES = (".ms", ".uvfits", ".uvf")


def _saved(path: Path) -> xr.Dataset | None:
    """The contents of a netCDF file or a Zarr store; None for any other kind."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}; check its name.")
    return opened_dataset(path) if is_saved(path) else None


def holds_result(name: str) -> bool:
    if (saved := _saved(Path(name).expanduser())) is None:
        return False
    with saved:
        return "xlenskin_result" in saved.attrs


def _absolute(given: Any, folder: Path, key: str = "") -> Any:
    """A settings file's contents, with the files that it names found from anywhere."""
    if key == "ensemble":
        return ensemble_in(folder, given)
    if isinstance(given, dict):
        return {name: _absolute(value, folder, name) for name, value in given.items()}
    if isinstance(given, list):
        return [_absolute(value, folder) for value in given]
    if isinstance(given, str) and key in PATH_KEYS and (file := folder / Path(given).expanduser()).exists():
        return str(file.absolute())
    return given


def origin_of(name: str, settings: Settings) -> Origin:
    listed = (path := Path(name).expanduser()).suffix.lower() in VISIBILITY_SUFFIXES
    if (saved := _saved(path)) is not None:
        with saved:
            listed = "visibility" in saved.dims
    tables = _absolute(read_toml(settings.path) if settings.path.is_file() else {}, settings.path.parent)
    tables.pop("version", None)
    if isinstance(tables.get("prepare"), dict):
        tables["prepare"] = [tables["prepare"]]
    reader = "visibilities" if listed or "visibilities" in settings.options else "cube"
    return Origin(str(path), reader, tuple(settings.steps), settings.parts, settings.options, tables)


def _loaded(saved: xr.Dataset, name: str) -> Any:
    with damage_in_words(path := Path(name).expanduser()):
        if saved.attrs["xlenskin_result"] != "joint fit":
            return saved.load()
        with xr.open_datatree(path, engine="zarr" if path.is_dir() else "h5netcdf") as tree:
            return tree.load()


def open_any(name: str, settings: Settings) -> xr.Dataset | xr.DataTree | xr.DataArray:
    """A result as it was saved, or data as the settings open and prepare them."""
    if holds_result(name) and (saved := _saved(Path(name).expanduser())) is not None:
        with saved:
            return _loaded(saved, name)
    return Recipe(origin_of(name, settings)).opened()


def open_data(name: str, settings: Settings) -> xr.DataArray:
    if not isinstance(opened := open_any(name, settings), xr.DataArray):
        raise XlenskinError(f"{name} holds a {opened.attrs['xlenskin_result']}; give a cube or visibilities.")
    return opened


def open_result(name: str, kind: str, *others: str) -> Any:
    """`kind` is "fit" or "posterior". A joint fit is a DataTree, and any other a Dataset."""
    if (saved := _saved(Path(name).expanduser())) is not None:
        with saved:
            if str(saved.attrs.get("xlenskin_result", "")).endswith((kind, *others)):
                return _loaded(saved, name)
    maker = "fit" if kind == "fit" else "sample"
    raise XlenskinError(f"{name} does not hold a {kind}; give a file that `xlenskin {maker}` saved.")

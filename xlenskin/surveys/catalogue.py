"""A catalogue, from a file, a table or a mapping, as the cells of each galaxy."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..core.common import check_choice
from ..core.errors import XlenskinError
from ..core.text_files import decoded
from ..core.unit_text import readings
from ..model.model import Model
from .columns import column_names, is_known, known_columns, name_and_unit
from .delimited import NUMBER, plain_numbers, read_delimited

LARGEST = 100_000_000  # bytes
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "...", "–", "—"}
FILES = ("file", "stars")
TEXTS = ("name", *FILES, "hdu", "stars_hdu")
MAY_BE_FILES = ("psf", "noise", "stars_psf", "stars_noise")
UNITLESS = ("redshift", "resolving_power")  # brackets after these hold a remark
Cells = dict[str, Any]  # by column, without the empty ones


@dataclass(frozen=True)
class Catalogue:
    rows: Mapping[
        str, Any
    ]  # by name: cells, or a cube or its path. A user's mapping may make them on demand.
    model: Model
    units: dict[str, str] = field(default_factory=dict)  # of every column of a table
    folder: Path = field(default_factory=Path.cwd)
    defaults: Cells = field(default_factory=dict)

    def written(self, name: str) -> Cells:
        if not isinstance(row := self.rows[name], Mapping):
            return {"file": row}
        return dict(row) if self.units else _of_mapping(row, self.model)

    def cells(self, written: Cells) -> Cells:
        """With their units and the defaults, and with paths that hold from any folder."""
        own = {k: _typed(k, v, self.units.get(k, ""), self.folder) for k, v in written.items()}
        return self.defaults | own


def _typed(column: str, cell: Any, unit: str, folder: Path) -> Any:
    if isinstance(cell, str) and column not in TEXTS and re.fullmatch(NUMBER, cell):
        cell = float(cell)
    if isinstance(cell, str | os.PathLike) and column in (*FILES, *MAY_BE_FILES):
        path = os.path.join(folder, os.path.expanduser(cell))
        return path if column in FILES or os.path.exists(path) else cell
    if isinstance(cell, int | float) and column not in (*TEXTS, *UNITLESS) and (meant := readings(unit)):
        return cell * meant[0]
    return cell


def _cell(value: Any) -> Any:
    """As plain Python; None where it is empty."""
    if isinstance(value, np.generic):
        value = float(str(value)) if isinstance(value, np.floating) else value.item()  # float32's own digits
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return None if value.strip().lower() in MISSING else value.strip()
    is_empty = value is np.ma.masked or value is pd.NA or (isinstance(value, float) and np.isnan(value))
    return None if is_empty else value


def _of_mapping(row: Mapping[str, Any], model: Model) -> Cells:
    columns = column_names([re.sub(r"\W+", "_", str(name)) for name in row], model)
    return _filled(columns, list(row.values()))


def _filled(columns: list[str], line: Sequence[Any]) -> Cells:
    return {k: cell for k, value in zip(columns, line, strict=True) if (cell := _cell(value)) is not None}


def _of_astropy(table: Table) -> tuple[list[tuple[str, str]], list[Sequence[Any]]]:
    headings, columns = [], []
    for name, column in table.columns.items():
        if isinstance(column, SkyCoord):
            headings += [("ra", "deg"), ("dec", "deg")]
            columns += [column.icrs.ra.deg, column.icrs.dec.deg]
        else:
            word, unit = name_and_unit(name)
            headings.append((word, str(getattr(column, "unit", None) or unit)))
            columns.append(column.value if isinstance(column, units.Quantity) else column)
    return headings, list(zip(*columns, strict=True))


def _of_file(path: Path, model: Model) -> tuple[list[tuple[str, str]], list[Sequence[Any]]]:
    with path.open("rb") as file:
        if len(content := file.read(LARGEST + 1)) > LARGEST:
            raise XlenskinError(f"It is past the limit of {LARGEST // 10**6} MB; keep the rows to be fitted.")
    is_fits = content.startswith((b"SIMPLE  =", b"\x1f\x8b"))
    text = "" if is_fits else decoded(content)
    if is_fits or text.lstrip().startswith("# %ECSV"):
        try:
            return _of_astropy(
                Table.read(path, format="fits", unit_parse_strict="silent")
                if is_fits
                else Table.read(text.strip().split("\n"), format="ascii.ecsv")
            )
        except (ValueError, OSError, KeyError, TypeError, EOFError) as error:
            raise XlenskinError(f"Its table cannot be read ({error}); save it again.") from None
    if "\0" in text:
        raise XlenskinError("It is not CSV, ECSV or FITS; save it as one of those.")
    words, lines = read_delimited(text, partial(is_known, known=known_columns(model)))
    headings = list(map(name_and_unit, words))
    is_text = [name in TEXTS for name in column_names([name for name, _ in headings], model)]
    plain = plain_numbers([[c for c, kept in zip(row, is_text, strict=True) if not kept] for _, row in lines])
    return headings, [
        [c if kept else plain(c) for c, kept in zip(row, is_text, strict=True)] for _, row in lines
    ]


def _of_table(given: Any, model: Model) -> tuple[dict[str, Cells], dict[str, str]]:
    if isinstance(given, pd.DataFrame):
        given = given.reset_index(names=given.index.name or "name") if _is_named(given) else given
        headings = [name_and_unit(str(name)) for name in given.columns]
        lines: list[Sequence[Any]] = list(given.itertuples(index=False))
    else:
        headings, lines = _of_astropy(given) if isinstance(given, Table) else _of_file(given, model)
    columns = column_names([name for name, _ in headings], model)
    rows = [cells for line in lines if (cells := _filled(columns, line))]
    names = [_name(cells, k) for k, cells in enumerate(rows, 1)]
    _check_distinct(names)
    stated = {name: unit for name, (_, unit) in zip(columns, headings, strict=True)}
    return dict(zip(names, rows, strict=True)), stated


def _is_named(frame: pd.DataFrame) -> bool:
    return bool(frame.index.name) or (pd.api.types.is_string_dtype(frame.index) and "name" not in frame)


def _name(cells: Cells, number: int) -> str:
    if isinstance(name := cells.pop("name", None), float) and name.is_integer():
        return str(int(name))
    if name is None and "ra" not in cells and isinstance(cells.get("file"), str):
        return re.sub(r"(\.(fits?|gz|fz|nc|zarr|image))+$", "", Path(cells["file"]).name)
    return f"row {number}" if name is None else str(name)


def _check_distinct(names: list[str]) -> None:
    """Some file systems take no notice of case."""
    counts = Counter(name.casefold() for name in names)
    for name in (name for name in names if counts[name.casefold()] > 1):
        raise XlenskinError(f"Two galaxies are named {name!r}, case aside; give each a name of its own.")


def _check_files(catalogue: Catalogue) -> None:
    if "file" not in catalogue.units and "file" not in catalogue.defaults:
        raise XlenskinError(
            f"It has no column 'file', only {', '.join(catalogue.units)[:200]}. Add one; or, if all the "
            "galaxies are in one cube, name that as the default file."
        )
    whole: dict[str, tuple[str, str]] = {}
    for name in catalogue.rows:
        cells = catalogue.defaults | catalogue.written(name)
        if isinstance(file := cells.get("file"), str) and "ra" in cells and "cutout_size" not in cells:
            place = f"{cells['ra']} {cells.get('dec')}"
            if (first := whole.setdefault(file, (name, place)))[1] != place:
                raise XlenskinError(
                    f"{first[0]} and {name} are at two places in one cube. Give cutout_size, the arcseconds "
                    "to cut out about each, as a column or as a default."
                )


def read_catalogue(galaxies: Any, model: Model, defaults: Mapping[str, Any] | None) -> Catalogue:
    if not isinstance(defaults := {} if defaults is None else defaults, Mapping):
        raise XlenskinError(f"defaults is {defaults!r}; give values by column, as in {{'line': 'Halpha'}}.")
    for column in defaults:
        check_choice("default", column, known_columns(model)[1:])
    usual = {k: _typed(k, v, "", Path.cwd()) for k, v in defaults.items() if v is not None}
    if isinstance(galaxies, Mapping) and not isinstance(galaxies, xr.Dataset):
        if not galaxies:
            raise XlenskinError("There are no galaxies; give at least one, as in {'arc': cube}.")
        _check_distinct(list(map(str, galaxies)))
        return Catalogue(galaxies, model, defaults=usual)
    is_path = isinstance(galaxies, str | os.PathLike)
    if not is_path and not isinstance(galaxies, Table | pd.DataFrame):
        raise XlenskinError(
            f"galaxies is a {type(galaxies).__name__}; give a catalogue's path, a table, or cubes by name."
        )
    if is_path and not (galaxies := Path(galaxies).expanduser()).is_file():
        raise FileNotFoundError(f"There is no catalogue {galaxies}; check its name.")
    try:
        rows, stated = _of_table(galaxies, model)
        if not rows:
            raise XlenskinError("It has no rows; give a header, such as name,file,redshift, and rows below.")
        catalogue = Catalogue(
            rows, model, stated, galaxies.parent.absolute() if is_path else Path.cwd(), usual
        )
        _check_files(catalogue)
    except XlenskinError as error:
        raise XlenskinError(f"{galaxies if is_path else 'The catalogue'}: {error}") from None
    return catalogue

"""A survey's table with one value to a cell, and as ECSV, CSV, FITS or LaTeX."""

import io
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Column, Table

from ..core.atomic import atomic_path
from ..core.common import check_choice
from ..core.errors import XlenskinError
from ..core.parameters import read_sequence
from ..core.tables import latex_text, printable, typeset, typeset_unit
from ..core.unit_text import readings
from ..export.fits_header import ascii_text
from .row import FITTED
from .table import AT_RADII, SUFFIXES, checked_table

FORMATS = (".ecsv", ".csv", ".fits", ".tex")
SYMBOLS = {
    "redshift": "z",
    "magnification": r"\mu",
    "half_light_radius": r"R_\mathrm{e}",
    "inclination": "i",
    "position_angle": r"\mathrm{PA}",
    "dispersion": r"\sigma",
    "v_sin_i": r"V\sin i",
    "flux": "F",
    "luminosity": "L",
    "star_formation_rate": r"\mathrm{SFR}",
    "rotation_velocity": r"V_\mathrm{rot}",
    "circular_velocity": r"V_\mathrm{c}",
    "v_over_sigma": r"V/\sigma",
    "dynamical_mass": r"M_\mathrm{dyn}",
    "rotating_probability": r"P(V/\sigma > 1)",
    "signal_to_noise": r"\mathrm{S/N}",
}
IN_PRINT = (
    "redshift",
    "magnification",
    "half_light_radius",
    "inclination",
    "rotation_velocity",
    "dispersion",
)
USUAL_RATIO = 2.2
LONGEST = 30  # rows of a LaTeX table: more would run off a page


class Flat(NamedTuple):
    """One column. `at` is its place on a further dim, if it has one."""

    variable: str
    at: Any
    values: np.ndarray
    unit: str

    @property
    def name(self) -> str:
        """Such as rotation_velocity_2p2_error."""
        if self.at is None:
            return self.variable
        place = self.at if isinstance(self.at, str) else f"{self.at:g}".replace(".", "p")
        return re.sub(r"(_error|_low|_high)?$", lambda end: f"_{place}{end[0]}", self.variable, count=1)

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object


def _values(part: xr.DataArray) -> np.ndarray:
    if part.dtype.kind in "biuf":
        return part.values
    return np.array([cell if isinstance(cell, str) else "" for cell in part.values.tolist()], dtype=object)


def flat_columns(table: xr.Dataset) -> dict[str, Flat]:
    table = checked_table(table)
    columns = [Flat("galaxy", None, _values(table["galaxy"]), "")]
    for name, part in table.items():
        others, unit = [dim for dim in part.dims if dim != "galaxy"], part.attrs.get("units", "")
        if part.dims == ("galaxy",):
            columns.append(Flat(str(name), None, _values(part), unit))
        elif part.ndim == 2 and len(others) == 1:
            places = enumerate(part[others[0]].values.tolist())
            columns += [Flat(str(name), at, _values(part.isel({others[0]: k})), unit) for k, at in places]
    flat: dict[str, Flat] = {}
    for one in columns:
        one = one._replace(variable=f"catalogue_{one.variable}") if one.name in flat else one
        flat[one.name] = one
    return flat


def errors_of(flat: dict[str, Flat], name: str) -> list[np.ndarray]:
    """A column's error and the two ends of its interval; NaN for those that it lacks."""
    found, none = (flat.get(name + end) for end in SUFFIXES[1:]), np.full(len(flat[name].values), np.nan)
    return [none if one is None or one.is_text else one.values for one in found]


def _chosen(flat: dict[str, Flat], names: Any) -> list[Flat]:
    """A variable's name brings each of its places."""
    chosen = [flat["galaxy"]]
    for name in read_sequence(names, "columns", "['redshift', 'dispersion']"):
        if not (own := [one for key, one in flat.items() if name in (key, one.variable)]):
            check_choice("column", name, [key for key in flat if not key.endswith(SUFFIXES[1:])])
        chosen += own
    return list({one.name: one for one in chosen}.values())


def main_columns(flat: dict[str, Flat]) -> list[Flat]:
    """Those that a paper or a screen has room for."""
    columns = [one for one in flat.values() if one.variable in IN_PRINT and one.at in (None, USUAL_RATIO)]
    return sorted(columns, key=lambda one: IN_PRINT.index(one.variable))


def shown(flat: dict[str, Flat], column: Flat, row: int, *, tex: bool = False) -> str:
    """A cell with its error, rounded."""
    if column.is_text:
        return (latex_text if tex else printable)(_on_one_line(column.values[row]))
    error, low, high = (float(values[row]) for values in errors_of(flat, column.name))
    return typeset(float(column.values[row]), error, low=low, high=high, tex=tex)


def _on_one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _as_text_in_a_spreadsheet(text: str) -> str:
    """A spreadsheet would run what begins as a formula does; and astropy takes # for a comment."""
    return re.sub(r"^(?=\s*[-+=@#])", "'", printable(text))


def _astropy_table(columns: list[Flat], *, is_fits: bool) -> Table:
    spelt = ascii_text if is_fits else _as_text_in_a_spreadsheet
    stated = {one.unit for one in columns if one.unit}
    meant = {text: (readings(text) or [units.UnrecognizedUnit(ascii_text(text))])[0] for text in stated}

    def column(one: Flat) -> Column:
        values = [spelt(_on_one_line(text)) for text in one.values] if one.is_text else one.values
        return Column(values, name=spelt(one.name), unit=meant.get(one.unit))

    return Table(list(map(column, columns)))


def _selected_ratio(table: xr.Dataset) -> float | None:
    is_one = "radius_ratio" in table.coords and "radius_ratio" not in table.dims
    return float(table["radius_ratio"]) if is_one else None


def _heading(column: Flat, table: xr.Dataset) -> str:
    if column.variable not in SYMBOLS:
        return latex_text(column.name.replace("_", " ").capitalize())
    at = column.at or (_selected_ratio(table) if column.variable in AT_RADII else None)
    return f"${SYMBOLS[column.variable]}" + (rf"({at:g}\,R_\mathrm{{e}})$" if at else "$")


def _latex(table: xr.Dataset, flat: dict[str, Flat], columns: list[Flat]) -> str:
    """Only the galaxies that were fitted. A long one is cut into tables of a page each."""
    count = len(flat["galaxy"].values)
    kept = [k for k in range(count) if "status" not in flat or flat["status"].values[k] == FITTED]
    head = [[_heading(one, table) for one in columns], [typeset_unit(one.unit, tex=True) for one in columns]]
    body = [[shown(flat, one, k, tex=True) or r"\ldots" for one in columns] for k in kept]

    def lines(rows: list[list[str]]) -> list[str]:
        return [*(re.sub(r"^\*", "{*}", " & ".join(cells)) + r" \\" for cells in rows), r"\hline"]

    text = []
    for first in range(0, len(body) or 1, LONGEST):
        text += [r"\begin{table*}", r"\centering\renewcommand{\arraystretch}{1.3}"]
        text += [rf"\begin{{tabular}}{{l{'c' * (len(columns) - 1)}}}", r"\hline", *lines(head)]
        text += [*lines(body[first : first + LONGEST]), r"\end{tabular}", r"\end{table*}", ""]
    return "\n".join(text)


def in_words(table: xr.Dataset) -> str:
    """The main columns for a terminal, and why any galaxy has none."""
    flat = flat_columns(table)
    names, status, reason = (flat[name].values for name in ("galaxy", "status", "reason"))
    columns, fitted = [flat["galaxy"], *main_columns(flat), flat["diagnostics"]], status == FITTED
    lines = [[one.name for one in columns], [typeset_unit(one.unit) for one in columns]]
    lines += [[shown(flat, one, int(k)) for one in columns] for k in np.flatnonzero(fitted)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    text = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in lines] if fitted.any() else []
    text += [printable(f"{names[k]} {status[k]}: {_on_one_line(reason[k])}") for k in np.flatnonzero(~fitted)]
    return "\n".join([*text, f"{fitted.sum()} of {fitted.size} galaxies were fitted."])


def check_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise XlenskinError(f"{path} must end in {' or '.join(FORMATS)}, which says its format.")
    return suffix


def write_table(
    table: xr.Dataset, path: str | os.PathLike[str], names: Sequence[str] | None, overwrite: bool
) -> None:
    suffix, flat = check_format(path), flat_columns(table)
    with atomic_path(path, overwrite=overwrite) as temporary:
        if suffix == ".tex":
            columns = [flat["galaxy"], *main_columns(flat)] if names is None else _chosen(flat, names)
            temporary.write_text(_latex(table, flat, columns), encoding="utf-8")
            return
        columns = list(flat.values())
        if names is not None:
            keys = (one.name + end for one in _chosen(flat, names) for end in SUFFIXES)
            columns = [flat[key] for key in dict.fromkeys(keys) if key in flat]
        written = _astropy_table(columns, is_fits=suffix == ".fits")
        written.meta["VERSION"] = int(table.attrs["format_version"])
        written.meta |= {"RRATIO": ratio} if (ratio := _selected_ratio(table)) else {}
        if suffix == ".fits":
            with warnings.catch_warnings(action="ignore", category=units.UnitsWarning):
                written.write(temporary, format="fits")
        else:
            written.write(text := io.StringIO(), format=f"ascii{suffix}", delimiter=",")
            temporary.write_text(text.getvalue(), encoding="utf-8", newline="")

"""A survey's table as a Dataset on the dim `galaxy`."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from astropy import units

from ..core.errors import XlenskinError
from ..core.saving import check_version
from ..core.units import parsed_unit
from .catalogue import TEXTS as NEVER_NUMBERS
from .catalogue import Cells
from .delimited import NUMBER
from .folder import STAMP
from .row import RADIUS_RATIOS, Row

# These are there even if no galaxy was fitted.
MEASURED = {
    "magnification": "",
    "half_light_radius": "kpc",
    **dict.fromkeys(("inclination", "position_angle"), "deg"),
    **dict.fromkeys(("dispersion", "v_sin_i"), "km/s"),
    "flux": "",
}
AT_RADII = {
    **dict.fromkeys(("rotation_velocity", "circular_velocity"), "km/s"),
    "v_over_sigma": "",
    "dynamical_mass": "solMass",
}
WITHOUT_ERROR = {"rotating_probability": "", "signal_to_noise": "", "resolution": "kpc", "converged": ""}
NOTES = ("diagnostics", "warnings", "reason", "fit_file")
SUFFIXES = ("", "_error", "_low", "_high")


def is_survey(result: Any) -> bool:
    return getattr(result, "attrs", {}).get("xlenskin_result") == "survey"


def checked_table(table: xr.Dataset) -> xr.Dataset:
    """With the dim `galaxy`, even if one was selected."""
    if not is_survey(table):
        raise XlenskinError("This is no survey's table; call the method on what xlenskin.survey returned.")
    check_version(table.attrs, "This table")
    return table if "galaxy" in table.dims else table.expand_dims("galaxy")


def _texts(texts: list[str]) -> tuple[Any, ...]:
    # Not numpy's strings, which would each be as long as the longest; netCDF's hold no NUL.
    return "galaxy", np.array([text.replace("\0", "") for text in texts], dtype=object)


def _factor(unit: str, to: str) -> float | None:
    if unit == to:
        return 1.0
    one, other = parsed_unit(unit), parsed_unit(to)
    return (
        float(one.to(other)) if one is not None and other is not None and one.is_equivalent(other) else None
    )


def _measured(name: str, rows: list[Row]) -> dict[str, Any]:
    """In the first galaxy's unit. Where no one unit serves, a further variable gives each galaxy's."""
    base = re.sub(r"_(error|low|high)$", "", name)
    entries = {k: row.numbers[name] for k, row in enumerate(rows) if name in row.numbers}
    stated = list(dict.fromkeys(unit for _, unit in entries.values()))
    unit = stated[0] if stated else (MEASURED | AT_RADII | WITHOUT_ERROR).get(base, "")
    factors, variables = {own: _factor(own, unit) for own in stated}, {}
    if None in factors.values():
        factors, unit = dict.fromkeys(stated, 1.0), ""
        variables[f"{base}_unit"] = _texts([entries.get(k, (0, ""))[1] for k in range(len(rows))])
    at_radii = base in AT_RADII or any(np.ndim(value) for value, _ in entries.values())
    values = np.full((len(rows), len(RADIUS_RATIOS))[: 1 + at_radii], np.nan)
    for k, (value, own) in entries.items():
        values[k] = np.multiply(value, factors[own] or 1.0)
    return {name: (("galaxy", "radius_ratio")[: values.ndim], values, {"units": unit})} | variables


def _number(cell: Any) -> float | None:
    """None for text, and for an identifier that a float would change."""
    if isinstance(cell, int | float):
        return float(cell) if isinstance(cell, float) or abs(cell) < 2**53 else None
    return float(cell) if re.fullmatch(NUMBER, cell) and not re.fullmatch(r"0\d+|\d{16,}", cell) else None


def _copied(column: str, written: list[Cells], unit: str) -> tuple[Any, ...]:
    cells = [row.get(column) for row in written]
    numbers = [math.nan if cell is None else _number(cell) for cell in cells]
    if None in numbers or column in NEVER_NUMBERS:
        return _texts(["" if cell is None else str(cell) for cell in cells])
    return "galaxy", np.array(numbers), {"units": unit}


def plain_cells(written: Cells) -> Cells:
    """Those that can be copied to the table."""
    cells = {k: str(v) if isinstance(v, units.Quantity) and v.isscalar else v for k, v in written.items()}
    return {k: v for k, v in cells.items() if isinstance(v, str | int | float)}


def survey_table(rows: Mapping[str, Row], written: list[Cells], stated: Mapping[str, str]) -> xr.Dataset:
    """`written` holds the catalogue's own cells, and `stated` their units."""
    every = list(rows.values())
    names = ["redshift", *(name + suffix for name in MEASURED | AT_RADII for suffix in SUFFIXES)]
    names += [*WITHOUT_ERROR, *(name for row in every for name in row.numbers)]
    variables = {name: _texts([row.texts.get(name, "") for row in every]) for name in ("status", "line")}
    for name in dict.fromkeys(names):
        variables |= _measured(name, every)
    for name in dict.fromkeys((*(name for row in every for name in row.texts if name not in NOTES), *NOTES)):
        variables[name] = _texts([row.texts.get(name, "") for row in every])
    coords: dict[str, Any] = {"galaxy": _texts(list(rows)), "radius_ratio": list(RADIUS_RATIOS)}
    if codes := sorted({code for row in every for code in row.diagnostics}):
        values = [[row.diagnostics.get(code, math.nan) for code in codes] for row in every]
        coords["diagnostic"], variables["diagnostic_value"] = codes, (("galaxy", "diagnostic"), values)
    for column in dict.fromkeys(k for cells in written for k in cells if k not in ("redshift", "line")):
        name = f"catalogue_{column}" if column in (*variables, *coords) else column
        variables[name] = _copied(column, written, stated.get(column, ""))
    return xr.Dataset(variables, coords, STAMP)

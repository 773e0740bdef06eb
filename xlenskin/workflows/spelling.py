"""Values written as Python and as TOML. Text is always quoted, so it stays text."""

import dataclasses
import re
from functools import partial
from typing import Any

import numpy as np
import tomli_w
from astropy import units
from astropy.coordinates import SkyCoord

from ..core.errors import XlenskinError
from ..core.parameters import Component, Prior
from ..response.psf import PSF

WIDTH = 100  # letters on a line
IMPORTS = {
    "Quantity(": "from astropy.units import Quantity",
    "SkyCoord(": "from astropy.coordinates import SkyCoord",
    "cosmology.": "from astropy import cosmology",
    "stats.": "from scipy import stats",
    "xr.": "import xarray as xr",
}


class Code(str):
    """Python of our own, which is written as it stands."""


def _bracketed(opening: str, parts: list[str], closing: str) -> str:
    """On one line if that is short, and otherwise filling indented ones."""
    if len(line := f"{opening}{', '.join(parts)}{closing}") <= WIDTH - 20 and "\n" not in line:
        return line
    lines = [""]
    for part in parts:
        if lines[-1] and (len(lines[-1] + part) > WIDTH - 20 or "=" in part):
            lines.append("")
        lines[-1] += f"{part}, "
    body = "\n".join(line.rstrip() for line in lines).replace("\n", "\n    ")
    return f"{opening}\n    {body}\n{closing}"


def call(name: str, *arguments: Any, **keywords: Any) -> Code:
    parts = [*map(python, arguments), *(f"{key}={python(value)}" for key, value in keywords.items())]
    return Code(_bracketed(f"{name}(", parts, ")"))


def _made(value: Any) -> str:
    """An object that a settings file can describe, as the call that makes it."""
    if isinstance(value, Component):
        fields = (f.name for f in dataclasses.fields(value) if getattr(value, f.name) != f.default)
        return call(f"xl.{type(value).__name__}", **{k: getattr(value, k) for k in fields if k[0] != "_"})
    if isinstance(value, partial):  # a component that the cube places
        return call(f"xl.{value.func.__qualname__}", **value.keywords, cube=Code("cube"))
    if isinstance(value, Prior) and value.distribution:
        return call(f"stats.{value.distribution}", **dict(value.arguments))
    if isinstance(value, Prior):
        return python((value.low, value.high))
    if isinstance(value, PSF):
        maker = {"image": "from_image", "dirty": "dirty_beam"}.get(value.kind, value.kind)
        return call(f"xl.PSF.{maker}", **value.shape)
    if isinstance(value, units.Quantity):
        return call("Quantity", np.asarray(value.value).tolist(), str(value.unit))
    if isinstance(value, SkyCoord):
        return call("SkyCoord", float(value.icrs.ra.deg), float(value.icrs.dec.deg), unit="deg")
    if hasattr(value, "dist"):
        return call(f"stats.{value.dist.name}", *value.args, **value.kwds)
    if hasattr(value, "Om0"):
        flat = call("cosmology.FlatLambdaCDM", H0=float(value.H0.value), Om0=float(value.Om0))
        return f"cosmology.{value.name}" if value.name else flat
    raise XlenskinError(f"A {type(value).__name__} cannot be written as Python; use the settings file.")


def python(value: Any) -> str:
    if isinstance(value, Code):
        return value
    if isinstance(value, str):
        return repr(value) if '"' in value or "'" in value else f'"{repr(value)[1:-1]}"'
    if value is None or type(value) in (bool, int, float):
        return re.sub("^(-?inf|nan)$", r'float("\1")', repr(value))
    if isinstance(value, np.generic):
        return python(value.item())
    if isinstance(value, dict):
        return _bracketed("{", [f"{python(k)}: {python(v)}" for k, v in value.items()], "}")
    if isinstance(value, tuple | list):
        ends = "()" if isinstance(value, tuple) and len(value) == 2 else "[]"
        return _bracketed(ends[0], [python(part) for part in value], ends[1])
    return _made(value)


def program(statements: list[str]) -> str:
    """With the imports that the statements need."""
    code = re.sub(r"\"[^\"\n]*\"|'[^'\n]*'", "", body := "\n".join(statements))
    needed = sorted((line for mark, line in IMPORTS.items() if mark in code), key=lambda s: (s[0] != "i", s))
    return "\n".join([*needed, *[""] * bool(needed), "import xlenskin as xl", "", body, ""])


def toml(tables: dict[str, Any]) -> str:
    """Each entry is a table or a list of tables. Empty ones are left out."""
    return tomli_w.dumps({"version": 1} | {name: table for name, table in tables.items() if table})

"""A galaxy's own priors, from the cells of its row."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from scipy import stats

from ..core.common import as_number
from ..core.errors import XlenskinError
from ..core.parameters import Component, Parameter
from ..model.model import Model, with_parts
from .catalogue import Cells
from .columns import PRIOR_SUFFIXES

LISTS = ("ratios", "values")  # fields that hold a setting for each of a component's parameters


def _setting(name: str, parameter: Parameter, cells: Cells, columns: Collection[str]) -> Any:
    value, error, low, high = (cells.get(name + suffix) for suffix in PRIOR_SUFFIXES)
    if value is None and error is None and None not in (low, high):
        return low, high
    if low is not None or high is not None:
        raise XlenskinError(
            f"For a flat prior give both {name}_low and {name}_high, and leave {name} and its error empty."
        )
    if value is None or (error is None and f"{name}_error" in columns):
        raise XlenskinError(f"Give both {name} and {name}_error, or neither. An error of 0 fixes it.")
    if error is None or (width := as_number(error, parameter.unit, f"{name}_error")) == 0:
        return value
    if width < 0:
        raise XlenskinError(f"{name}_error is {error}; give a standard deviation, or leave both cells empty.")
    return stats.norm(replace(parameter, exclusive=False).checked(value, name), width)


def _with_settings(part: Component, own: dict[str, Any]) -> Component:
    if own.keys() <= part.__dataclass_fields__.keys():
        return replace(part, **own)
    settings = part._settings() | own
    if field := next((name for name in LISTS if hasattr(part, name)), None):
        return part._restored(part._stored() | {field: list(settings.values())})
    return replace(part, **{"parameters": settings})  # a custom curve's


def with_priors(model: Model, cells: Cells, columns: Collection[str]) -> Model:
    """`columns` are the catalogue's, with those that are empty in this row."""
    changed = {}
    for slot, part in model._components.items():
        own = {
            field: _setting(f"{slot}_{field}", parameter, cells, columns)
            for field, parameter in part._declared().items()
            if any(f"{slot}_{field}{suffix}" in cells for suffix in PRIOR_SUFFIXES)
        }
        if own:
            changed[slot] = _with_settings(part, own)
    return with_parts(model, **changed) if changed else model

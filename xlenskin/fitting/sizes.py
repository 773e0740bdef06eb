"""What `departures=` may hold: the expected size of each, and of each component that a fit may add."""

from collections.abc import Mapping
from typing import Any

from .. import departures  # noqa: F401 (they enter KINDS)
from ..core.common import as_number, check_choice
from ..core.errors import XlenskinError
from ..evidence.departures import KINDS, Sizes
from .candidates import CANDIDATES


def _defaults() -> dict[str, tuple[float, str]]:
    kinds = {name: (kind.size, kind.unit) for name, kind in KINDS.items()}
    return kinds | {name: (one.size, "") for name, one in CANDIDATES.items() if one.adopted}


def checked_sizes(given: Any) -> bool | dict[str, float]:
    if isinstance(given, bool):
        return given
    if not isinstance(given, Mapping):
        raise XlenskinError(f"departures is {given!r}; give True, False or sizes such as {{'psf': 0.03}}.")
    sizes, defaults = {}, _defaults()
    for name, size in given.items():
        check_choice("departure", name, defaults)
        usual, unit = defaults[name]
        sizes[name] = as_number(size, unit, f"The departure {name}")
        if not 0 <= sizes[name] <= 10 * usual:
            raise XlenskinError(
                f"The departure {name} is {size!r}; give a size up to {10 * usual:g}, or 0 for none."
            )
    return sizes


def chosen_sizes(given: bool | Sizes) -> dict[str, float]:
    """Of all that are not switched off."""
    if given is False:
        return {}
    sizes = {name: size for name, (size, _) in _defaults().items()} | ({} if given is True else dict(given))
    return {name: size for name, size in sizes.items() if size}

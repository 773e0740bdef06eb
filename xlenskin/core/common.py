"""Types, constants and input checks that every layer uses."""

import difflib
import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numba.extending
import numpy as np
from astropy import units
from numpy.typing import NDArray

from .errors import XlenskinError
from .kernel_cache import cached_jit
from .unit_text import quantity_from_text

Array = NDArray[Any]
Values = dict[str, float]
Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])

SPEED_OF_LIGHT = 299792.458  # km/s
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
NORMAL_QUARTILE = 0.6744897501960817  # the median of |x| for a unit normal distribution
_COMPILING: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class XlenskinWarning(UserWarning):
    """Something about the data or the fit that affects how far a result can be trusted.

    Examples
    --------
    To stop at the first one:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=xl.XlenskinWarning):
    ...     ratio = cube.lenskin.check_noise()
    """


def kernel(function: Function) -> Function:
    """Compile with numba: cached on disk, without the GIL, free to reorder sums so that loops vectorise.

    numba mistypes `:=`, so kernels do without.
    """
    return cached_jit(function, nogil=True, **_COMPILING)


def in_kernels(function: Function) -> Function:
    """The same for what only kernels call, which compiles in less time."""
    return numba.extending.register_jitable(**_COMPILING)(function)


@kernel
def weighted_sums(index: Array, weight: Array, values: Array) -> Array:
    """For each row of `index` and `weight` (n, k), the sum of those values with those weights."""
    sums = np.empty(len(index))
    for n in range(len(index)):
        total = 0.0
        for k in range(index.shape[1]):
            total += weight[n, k] * values[index[n, k]]
        sums[n] = total
    return sums


class lazy(Generic[Value]):
    """`functools.cached_property`, without the lock that all instances share in Python 3.11."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        return vars(owner).setdefault(self._compute.__name__, self._compute(owner))


def robust_scatter(values: Array) -> float:
    """The standard deviation of normal values about zero, from the median of |x|: outliers hardly move it."""
    return float(np.median(np.abs(values))) / NORMAL_QUARTILE


def as_number(value: Any, unit: str, name: str) -> float:
    """A finite float in `unit`, from a plain number (taken to be in that unit), a Quantity or "0.6arcsec"."""
    if isinstance(value, str) and (quantity := quantity_from_text(value)) is not None:
        value = quantity
    expected = f"a number in {unit}, or a Quantity" if unit else "a number"
    if isinstance(value, str | bytes | bool | list | tuple) or np.ndim(value) != 0:
        raise XlenskinError(f"{name} is {value!r}; give {expected}.")
    try:
        number = float(value.to_value(unit) if isinstance(value, units.Quantity) else value)
    except units.UnitConversionError:
        raise XlenskinError(
            f"{name} is {value}, which does not convert to '{unit}'; give {expected}."
        ) from None
    except (TypeError, OverflowError):
        raise XlenskinError(f"{name} is {value!r}; give {expected}.") from None
    if not math.isfinite(number):
        raise XlenskinError(f"{name} is {value}; give a finite value.")
    return number


def as_positive(value: Any, unit: str, name: str) -> float:
    number = as_number(value, unit, name)
    if number <= 0:
        raise XlenskinError(f"{name} is {value}; give a value above zero.")
    return number


def as_integer(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise XlenskinError(f"{name} is {value!r}; give a whole number from {low} to {high}.")
    return int(value)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a misspelt name: the nearest right one, then all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}."


def check_choice(kind: str, name: str, known: Iterable[str]) -> None:
    if name not in (names := list(known)):
        raise XlenskinError(unknown_name(kind, name, names))

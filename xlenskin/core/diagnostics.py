"""A reason to doubt a result, as data."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from .common import XlenskinWarning


class Diagnostic(NamedTuple):
    code: str  # stable, for programs: docs/bad-fits.md lists them
    message: str  # the cause and the remedy
    value: float = math.nan  # the number that raised the doubt


def announce(messages: Iterable[str], stacklevel: int) -> None:
    """`stacklevel` counts from the caller, as for `warnings.warn`."""
    for message in messages:
        warnings.warn(message, XlenskinWarning, stacklevel=stacklevel + 1)

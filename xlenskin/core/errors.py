"""What xlenskin raises on purpose. Anything else is a bug."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from numpy.linalg import LinAlgError

BUG = "This is a bug in xlenskin, not a fault in your input; please report it with the traceback."


class XlenskinError(ValueError, TypeError):
    """Input that cannot be used. The message gives the cause and the remedy.

    It is both a ValueError and a TypeError, so that either catches it.

    Examples
    --------
    >>> try:
    ...     xl.PSF.gaussian(fwhm=-1)
    ... except xl.XlenskinError as refusal:
    ...     message = str(refusal)
    """


class BreakdownError(XlenskinError):
    """The input was accepted, but the fit's algebra failed on it.

    Examples
    --------
    >>> issubclass(xl.BreakdownError, xl.XlenskinError)
    True
    """


class MissingPackageError(XlenskinError, ImportError):
    """An optional dependency is not installed."""


def is_refusal(error: BaseException) -> bool:
    """Whether the user can mend the cause: the machine refused, or one of this package's checks did."""
    return isinstance(error, XlenskinError | OSError | MemoryError)


def explained(error: BaseException) -> str:
    """A refusal's own words; for a bug, its traceback."""
    if is_refusal(error):
        return str(error) or type(error).__name__
    return "".join(traceback.format_exception(error)) + BUG


@contextmanager
def about(observation: str) -> Iterator[None]:
    """Says which observation an error is about, if it has a name."""
    try:
        yield
    except XlenskinError as error:
        error.args = (f"Observation {observation!r}: {error}",) if observation else error.args
        raise


@contextmanager
def breakdowns_in_words() -> Iterator[None]:
    """For a fit, whose algebra fails where the data leave the source or the lens without any shape."""
    from scipy.spatial import QhullError

    try:
        yield
    except (LinAlgError, QhullError) as error:
        raise BreakdownError(
            "The fit broke down: the stated noise is far too small (see .lenskin.check_noise()), or, if it "
            "has a lens, that squeezes the emission into a line or a point. Give a mask= that holds one "
            "source's images alone, mark them with Model(images=), or fix the lens's slope and centre."
        ) from error

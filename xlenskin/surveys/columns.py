"""What a catalogue's headings mean."""

import difflib
import inspect
import re
from collections.abc import Collection

from ..core.errors import XlenskinError
from ..model.model import Model, declarations
from ..readers.cubes.open import open_cube

OPENING = tuple(inspect.signature(open_cube).parameters)[1:]
STARS = tuple(f"stars_{name}" for name in ("psf", "seeing", "noise", "hdu", "pixel_scale", "header"))
COLUMNS = ("name", "file", "ra", "dec", "cutout_size", "seeing", *OPENING, "stars", *STARS)
PRIOR_SUFFIXES = ("", "_error", "_low", "_high")
# In order of preference. One counts only if the catalogue lacks the column itself.
SYNONYMS = {
    "name": ("galaxy", "object", "target", "id"),
    "file": ("filename", "file_name", "path", "cube"),
    "redshift": ("z_spec", "zspec", "z"),
    "ra": ("raj2000", "ra_j2000", "ra_icrs"),
    "dec": ("dej2000", "decj2000", "dec_j2000", "de_icrs"),
    "seeing": ("seeing_fwhm", "psf_fwhm"),
}
ALIKE = 0.85  # difflib's ratio, above which a heading is taken for a slip of the pen


def known_columns(model: Model) -> list[str]:
    return [*COLUMNS, *(name + suffix for name in declarations(model) for suffix in PRIOR_SUFFIXES)]


def name_and_unit(heading: str) -> tuple[str, str]:
    """From "Stellar mass [solMass]" or "seeing_arcsec". The name is one word."""
    bracketed = re.fullmatch(r"(.+?)\s*[\[(](.*)[\])]", heading.strip(), re.DOTALL)
    suffixed = re.fullmatch(r"(.+)[_ ](deg|arcsec|mas|Mpc)", heading.strip(), re.IGNORECASE)
    name, unit = found.groups() if (found := bracketed or suffixed) else (heading, "")
    unit = {'"': "arcsec", "mpc": "Mpc"}.get(unit.lower(), unit)
    return re.sub(r"\W+", "_", name.replace(".", "")).strip("_"), unit.strip()


def is_known(heading: str, known: Collection[str]) -> bool:
    name = name_and_unit(heading)[0].lower()
    return name in known or any(name in others for others in SYNONYMS.values())


def column_names(names: list[str], model: Model) -> list[str]:
    """Those that a survey reads get their proper spelling. The others stay, and are made distinct."""
    known, lower = {name.lower(): name for name in known_columns(model)}, [name.lower() for name in names]
    for column, others in SYNONYMS.items():
        if column not in lower and (other := next((name for name in others if name in lower), None)):
            known[other] = column
    found: list[str] = []
    for k, name in enumerate(names):
        name = known.get(name.lower(), name or f"column_{k + 1}")
        if name in found and name in known.values():
            raise XlenskinError(f"Two columns are named {name}; remove or rename one.")
        found.append(f"{name}_{k + 1}" if name in found else name)
    for name in (name for name in found if name not in known.values()):
        _check_no_slip(name, [column for column in known.values() if column not in found], model)
    return found


def _check_no_slip(name: str, absent: list[str], model: Model) -> None:
    """A misspelt column would be passed over, and the error of a prior with it."""
    parameters = [p for p in declarations(model) if f"_{p}_" in f"_{name.lower()}_"]
    if near := difflib.get_close_matches(name.lower(), absent, n=1, cutoff=ALIKE):
        raise XlenskinError(
            f"Is the column {name!r} meant as {near[0]!r}? Rename it so; or, if it is only to be copied to "
            "the table, give it a name that is less alike."
        )
    if parameters:
        raise XlenskinError(
            f"The column {name!r} names a parameter, whose prior is read from "
            f"{', '.join(parameters[0] + suffix for suffix in PRIOR_SUFFIXES)}; rename it."
        )

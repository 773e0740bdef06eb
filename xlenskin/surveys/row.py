"""One galaxy's numbers, from its fit and what is derived from it."""

import json
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from astropy import units

from ..core.common import Values
from ..core.errors import explained, is_refusal
from ..data.labels import Setup, read_setup
from ..disk.star_formation import CALIBRATIONS, star_formation_rate
from ..model.model import component
from ..model.stored import model_from_json

FITTED, FAILED, TIMED_OUT = "fitted", "failed", "timed out"
RADIUS_RATIOS = (1.0, 1.3, 1.8, 2.0, 2.2)
OF_THE_FIT = ("signal_to_noise", "resolution", "reduced_chi_square", "log_evidence")
SPANS = {"Halpha": (6564.0, 6565.0), "OII": (3727.0, 3730.0)}  # Å: the lines that each calibration sums
Numbers = dict[str, tuple[Any, str]]  # a number, or one for each radius ratio, and the unit


@dataclass
class Row:
    """Plain values alone, so that it is saved as JSON."""

    texts: dict[str, str]
    numbers: Numbers = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)


def failure(reason: str, status: str = FAILED) -> Row:
    return Row({"status": status, "reason": reason})


def failed_by(error: Exception) -> Row:
    """A bug's traceback follows its cause, since only the first words are shown."""
    return failure(explained(error) if is_refusal(error) else f"{error!r}\n{explained(error)}")


def _entry(variable: xr.DataArray) -> tuple[Any, str]:
    return variable.values.astype(float).tolist(), variable.attrs.get("units", "")


def _derived(derived: xr.Dataset) -> Numbers:
    """Those at the radius ratios take the plain names."""
    scalars = {str(name): _entry(part) for name, part in derived.items() if not part.ndim}
    at_radii = {
        re.sub(r"_at(?=$|_)", "", str(name)): _entry(part.sel(radius_ratio=list(RADIUS_RATIOS)))
        for name, part in derived.items()
        if part.dims == ("radius_ratio",)
    }
    return scalars | at_radii


def _parameters(fit: xr.Dataset) -> Numbers:
    free, numbers = json.loads(fit.attrs["priors"]), {}
    for name in (name for name in free if not name.startswith("source_")):
        one = fit.sel(parameter=name)
        for suffix, part in {"": "estimate", "_error": "error", "_low": "low", "_high": "high"}.items():
            if part in one:
                numbers[name + suffix] = float(one[part]), str(one["unit"].item())
    return numbers


def _share(fit: xr.Dataset, span: tuple[float, float]) -> tuple[float, float]:
    """The part of the fitted flux that is in lines at these wavelengths, and its error."""
    rest = (read_setup(fit) or Setup()).rest_wavelength or math.nan
    if (blend := component(model_from_json(fit.attrs["model"]), "lines")) is None:
        return float(abs(rest - np.mean(span)) < 0.5), 0.0

    def share(ratios: Values) -> float:
        stretch, flux = blend._pattern(**ratios)
        return float(flux[(span[0] < rest * stretch) & (rest * stretch < span[1])].sum())

    names = [f"lines_{name}" for name in blend._declared()]
    best = dict(zip(blend._declared(), fit["estimate"].sel(parameter=names).values, strict=True))
    slopes = np.array([(share(best | {name: best[name] + 1e-6}) - share(best)) / 1e-6 for name in best])
    covariance = fit["covariance"].sel(parameter=names, other_parameter=names).values
    return share(best), math.sqrt(slopes @ covariance @ slopes)


def _add_star_formation(row: Row, fit: xr.Dataset) -> None:
    if "line_luminosity" not in row.numbers:
        return
    for name in [name for name in row.numbers if re.fullmatch("line_luminosity(_error|_low|_high)?", name)]:
        value, unit = row.numbers[name]
        row.numbers[name.removeprefix("line_")] = float(units.Unit(unit).to("erg / s", value)), "erg / s"
    luminosity, error = row.numbers["luminosity"][0], row.numbers["luminosity_error"][0]
    for line, calibration in CALIBRATIONS.items():
        share, share_error = _share(fit, SPANS[line])
        if share > 0:
            spread = math.hypot(
                share * error, luminosity * share_error, luminosity * share * calibration.scatter
            )
            for suffix, part in {"": share * luminosity, "_error": spread}.items():
                row.numbers[f"star_formation_rate{suffix}"] = star_formation_rate(part, line), "solMass / yr"
            row.texts["star_formation_calibration"] = calibration.reference
            return


def fitted_row(fit: xr.Dataset, derived: xr.Dataset, verdict: xr.Dataset) -> Row:
    """`verdict` is the fit itself, or the root of the joint fit of which it is the line's part."""
    setup = read_setup(fit) or Setup()
    row = Row({"status": FITTED, "line": setup.line or ""}, _derived(derived) | _parameters(fit))
    row.numbers |= {name: _entry(fit[name]) for name in OF_THE_FIT if name in fit}
    row.numbers["converged"] = float(verdict.attrs["converged"]), ""
    if setup.redshift is not None:
        row.numbers["redshift"] = setup.redshift, ""
    if "diagnostic" in verdict.dims:
        row.diagnostics = verdict["diagnostic_value"].to_series().to_dict()
        row.texts["diagnostics"] = " ".join(row.diagnostics)
    _add_star_formation(row, fit)
    return row

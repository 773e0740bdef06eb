"""What each tab's lines and marks mean, as a row of samples under its figure."""

import numpy as np
import xarray as xr

from . import posteriors, style

DARK, LIGHT = "#00224e", "#f4f4f4"  # behind the samples: the colours of an empty map


def _entry(shape: str, words: str, colour: str, behind: str = "none") -> str:
    drawing = (
        f"<rect width='26' height='14' fill='{behind}'/><g fill='none' stroke='{colour}' stroke-width='1.5'>"
    )
    sample = f"<svg width='26' height='14' style='vertical-align: -3px'>{drawing}{shape}</g></svg>"
    return f"<span style='white-space: nowrap; margin-right: 10px'>{sample} {words}</span> "


LINE = "<path d='M2 7h22'/>"
DASHED = "<path d='M2 7h22' stroke-dasharray='5 3'/>"
STEPS = "<path d='M2 11h7v-4h8v-4h7'/>"
RING = "<circle cx='13' cy='7' r='4.5'/>"
CROSS = "<path d='M9 3l8 8M17 3l-8 8'/>"
PATCH = "<path d='M2 7h22' stroke-width='10'/>"
BLANK = _entry(PATCH, "no value", style.BLANK)
PSF = _entry(RING, "PSF (FWHM)", style.ORANGE, DARK)


def maps(fit: xr.Dataset) -> str:
    lensed = "critical_x" in fit and np.isfinite(fit["critical_x"]).any()
    lines = _entry(LINE, "critical curve, or caustic", "white", DARK) if lensed else ""
    return lines + _entry(STEPS, "fitted pixels", "#b0b0b0", DARK) + PSF + BLANK


CLICKED = _entry(CROSS, "click, and its source", style.VERMILION) + _entry(
    RING, "counter-image", style.VERMILION
)
POSITION_VELOCITY = (
    _entry(PATCH, "the source", "#e8d25a", DARK)
    + _entry(LINE, "the disc model, at 5, 10, 20, 40 and 80 % of the peak", "white", DARK)
    + _entry(DASHED, "its projected rotation curve", style.VERMILION, DARK)
)
CURVES = (
    "Beyond the edge of the light, a curve is only its formula carried on. Point at a curve for its values."
)
DEPARTURES = f"The source's velocity and dispersion, less those of the smooth disc. {BLANK}"
CONVERGENCE = (
    "Smooth corrections to the lens, as convergence. "
    + _entry(LINE, "critical curve", "black", LIGHT)
    + _entry(PATCH, "away from the arcs", style.BLANK)
)
AMPLITUDES = "The visibilities and the model, averaged in rings of the uv plane."
CORNER = "".join(
    _entry(PATCH, f"{100 * share:.0f} % of the draws", colour) for share, colour in posteriors.SHARES.items()
)
TRACE = _entry(LINE, "each colour is a chain", style.BLUE) + _entry(
    PATCH, "68 % of all the chains, if there are more than four", style.BLANK
)

"""What a fit says of its own choices: the emission that it left out, and a rival solution."""

import math
from typing import Any

import numpy as np

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..fitting.rivals import SEEN_TWICE
from ..fitting.stages import Rival
from ..model.model import Model, main_lens, roles

ARCSEC = {"units": "arcsec"}


def solution_variables(parameters: list[str], masked: Array, rival: Rival | None) -> dict[str, Any]:
    """`masked` (n, 2) holds the positions of the emission that is left out."""
    variables: dict[str, Any] = {}
    if masked.size:
        variables |= {f"masked_{k}": ("masked", at, ARCSEC) for k, at in zip("xy", masked.T, strict=True)}
    if rival:
        variables["rival_estimate"] = "parameter", [rival.values.get(name, np.nan) for name in parameters]
        variables["rival_log_odds"] = rival.log_odds
    return variables


def rival_warnings(model: Model, rival: Rival | None) -> list[Diagnostic]:
    if rival is None:
        return []
    radius = rival.values.get(roles(model, main_lens(model)).get("einstein_radius", ""))
    lens = f"a lens of Einstein radius {radius:.3g}″" if radius else "another lens"
    found = (
        f"A second solution is {math.exp(rival.log_odds):.0%} as likely, and the errors leave it out: {lens}"
    )
    if not rival.images.size:
        return [
            Diagnostic(
                "rival",
                f"{found}, which pairs the images differently. Its values are in fit.rival_estimate. To "
                "choose, fix the lens's x and y at the lens galaxy's light, or mark one point's images "
                "with Model(images=).",
                rival.log_odds,
            )
        ]
    places = ", ".join(f"({x:.2f}, {y:.2f})" for x, y in rival.images)
    return [
        Diagnostic(
            "rival",
            f"{found} (fit.rival_estimate), whose images are the emission at {places}. To choose, give a "
            "mask= that holds one source's images alone.",
            rival.log_odds,
        )
    ]


def single_image_warnings(share: float) -> list[Diagnostic]:
    if share >= SEEN_TWICE:
        return []
    return [
        Diagnostic(
            "single_image",
            f"This lens gives only {share:.0%} of the light a second image in the fitted pixels, so the "
            "source may be a copy of the data, and nothing then measures the lens. Give a mask= that holds "
            "the counter-image, mark the images with Model(images=), or fix the lens; for an unlensed "
            "galaxy, use Model(lens=None, shear=None).",
            share,
        )
    ]

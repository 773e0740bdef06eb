"""Cubes and results in plain text."""

import numpy as np
import xarray as xr

from ..core.tables import printable
from ..data.labels import Setup, read_setup
from ..data.sharpness import core_width
from ..results.summary import as_text
from ..surveys.export import in_words
from ..surveys.table import is_survey


def _observation(data: xr.DataArray) -> dict[str, object]:
    setup = read_setup(data) or Setup()
    rows: dict[str, object] = {
        "Object": setup.object_name,
        "Shape": " x ".join(f"{size} ({dim})" for dim, size in data.sizes.items()),
        "Unit": data.attrs.get("units") or "not given",
    }
    if setup.pixel_size:
        turn = np.degrees(np.arctan2(-setup.grid_to_sky[1], setup.grid_to_sky[3]))
        turned = f", with y {turn:.1f} deg east of north" if abs(turn) >= 0.05 else ""
        rows["Pixels"] = "{:.4g} x {:.4g} arcsec".format(*setup.pixel_size) + turned
        rows["PSF"] = _psf(setup)
    if data.sizes.get("velocity", 1) > 1:
        velocity = data["velocity"].values
        step = np.median(np.diff(velocity))
        rows["Velocity"] = f"{velocity[0]:.1f} to {velocity[-1]:.1f} km/s, in steps of {step:.4g}"
        rows["Line"] = setup.line or "not given"
        rows["Redshift"] = "not given" if setup.redshift is None else f"{setup.redshift:g}"
    rows["Resolving power"] = setup.resolving_power
    rows["Response"] = " ".join(f"{weight:.3g}" for weight in setup.spectral_response) or None
    return rows | {"Noise": setup.noise_origin}


def _psf(setup: Setup) -> str:
    if setup.psf is None:
        return "not given"
    if "image" not in (shape := setup.psf.shape):
        return f"{setup.psf.kind}: " + ", ".join(f"{name} {value:.4g}" for name, value in shape.items())
    width = (
        core_width(np.array(shape["image"]))
        * np.sqrt(np.prod(setup.pixel_size))
        / shape.get("oversampling", 1)
    )
    return f"{setup.psf}, {width:.3g} arcsec wide at half its peak"


def _reading(data: xr.DataArray, file: str = "the file") -> list[str]:
    """What the reader found and assumed. Steps taken since then show in the rows above it."""
    rows = [line.partition(": ") for line in ((read_setup(data) or Setup()).reading or "").splitlines()]
    lines = [f"  {printable(topic):<14} {printable(words)}" for topic, _, words in rows]
    return ["", f"As read from {printable(file)}:", *lines] if lines else []


def _listed(rows: dict[str, object]) -> str:
    return "\n".join(f"{name:<17}{printable(value)}" for name, value in rows.items() if value is not None)


def table_of(result: xr.Dataset | xr.DataTree) -> str:
    return as_text(result.lenskin.summary()).rename(index=printable).map(printable).to_string()


def described(opened: xr.Dataset | xr.DataTree | xr.DataArray) -> str:
    if isinstance(opened, xr.DataArray):
        return "\n".join([_listed(_observation(opened)), *_reading(opened)])
    if isinstance(opened, xr.Dataset) and is_survey(opened):
        return in_words(opened)
    table, attrs = table_of(opened), opened.attrs
    rows = {"Result": attrs["xlenskin_result"], "Method": attrs.get("method")}
    readings = []
    if isinstance(opened, xr.DataTree):
        rows["Observations"] = ", ".join(opened.children)
        for name, child in opened.children.items():
            readings += _reading(child.dataset["data"], f"the file of {name}") if "data" in child else []
    elif "data" in opened:
        rows |= _observation(opened["data"])
        readings = _reading(opened["data"])
    rows["Converged"] = {0: "no", 1: "yes"}.get(attrs.get("converged", -1))
    warnings = [f"Warning: {printable(line)}" for line in attrs.get("warnings", "").splitlines()]
    return "\n".join([_listed(rows), *readings, "", table, *warnings])

"""The measured maps of the source, with their errors and their resolution."""

import holoviews as hv
import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.errors import XlenskinError
from ..core.tables import typeset
from . import sky, style

SYMBOLS = {"intensity": "I", "velocity": "V", "dispersion": "σ"}
BEAMS_ACROSS = 3  # at most, along a side of a map
CLEAR = 3.0  # the signal-to-noise ratio down to which the frame holds the light


def maps_of(result: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Themselves, or those of a fit or of a joint fit's child."""
    if isinstance(result, xr.DataTree):
        return result.lenskin.source_maps()
    if result.attrs.get("xlenskin_result") == "source maps":
        return result
    if result.attrs.get("xlenskin_result") not in ("fit", "moment fit"):
        raise XlenskinError("source_maps draws a fit, or what cube.lenskin.source_maps(fit) returns.")
    return result["data"].lenskin.source_maps(result)


def caption(maps: xr.Dataset) -> str:
    """Plain text of our own."""
    bright = maps.where(maps["intensity"] > CLEAR * maps["intensity_error"])
    major, minor = (float(bright[f"resolution_{axis}"].median()) for axis in ("major", "minor"))
    words = (
        f"Each pixel is the mean within a beam, drawn at half maximum: typically {major:.2g}″ × {minor:.2g}″"
    )
    if scale := maps.attrs.get("kpc_per_arcsec"):
        words += f", or {scale * major:.2g} × {scale * minor:.2g} kpc"
    words += ". White lines are caustics."
    if "dispersion" in maps:
        words += " The dispersion is free of the instrument's, and of the rotation across the beam."
    for name in (name for name in map(str, maps) if name.endswith("_gradient")):
        gradient = typeset(maps[name].item(), maps[f"{name}_error"].item())
        words += f" The gradient of {name.removesuffix('_gradient').replace('_', ' ')} is {gradient} dex/kpc."
    return words


def _plane(maps: xr.Dataset) -> sky.Plane:
    plane, light = sky.plane_of_source(maps), maps["intensity"]
    clear = (light > CLEAR * maps["intensity_error"]) & (light > 0.04 * light.max())
    return plane.about(plane.grid.points()[:, plane.cut(clear).ravel()])


def beam_outlines(maps: xr.Dataset, plane: sky.Plane) -> Array:
    """The half-maximum ellipse at a few places that do not overlap, as a broken line (2, n)."""
    (low, high), major = plane.square, float(maps["resolution_major"].median())
    count = int(np.clip((high - low)[0] / (1.3 * major), 1, BEAMS_ACROSS))
    places = np.reshape(
        np.meshgrid(*(low + (np.arange(count)[:, None] + 0.5) / count * (high - low)).T), (2, -1)
    )
    places = places[:, count > 1 :]  # the first corner is the scale bar's
    shapes = np.array([plane.cut(maps[f"resolution_{name}"]).ravel() for name in ("major", "minor", "angle")])
    turn, outlines = np.linspace(0, 2 * np.pi, 49), []
    for place, pixel in zip(places.T, plane.pixel_at(places), strict=True):
        if pixel >= 0 and np.isfinite((shape := shapes[:, pixel])[0]):
            offsets = (shape[0] * np.cos(turn) + 1j * shape[1] * np.sin(turn)) / 2
            offsets *= np.exp(1j * np.radians(shape[2] + 90))  # from north through east, with x to the west
            outlines.append(place[:, None] + [offsets.real, offsets.imag])
    return style.joined(outlines)


def _spanning(label: str, values: Array, colours: str, least: float = 0.0) -> style.Scale:
    """Over all but the noisiest few values, and at least so far to either side of their middle."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.02, 0.98]) if finite.size else (0.0, 1.0)
    half = max((high - low) / 2, least) or 1.0
    return style.Scale(label, ((low + high) / 2 - half, (low + high) / 2 + half), colours)


def _scale(name: str, label: str, values: Array, error: Array) -> style.Scale:
    if name == "intensity":
        return style.rising_scale(label, values)
    if name == "dispersion":
        return style.rising_scale(label, values, quantile=0.98)._replace(colours="viridis")
    typical = float(np.median(error[np.isfinite(error)])) if np.isfinite(error).any() else 0.0
    return _spanning(label, values, style.DIVERGING if name == "velocity" else "plasma", 3 * typical)


def _intensity_panel(maps: xr.Dataset, plane: sky.Plane, picture: hv.Image) -> hv.Overlay:
    caustic = style.line(np.array([maps["caustic_x"], maps["caustic_y"]]), "white", width=0.7)
    beams = style.line(beam_outlines(maps, plane), style.ORANGE, width=1.3)
    under_bar = plane.pixel_at(plane.square[0][:, None] + 0.12 * np.ptp(plane.square, axis=0)[:, None])
    blank = np.isnan(np.append(plane.cut(maps["intensity"]), np.nan)[under_bar]).all()
    return plane.panel([picture, caustic, beams], "Intensity", "black" if blank else "white")


def source_maps(result: xr.Dataset, errors: bool = True) -> hv.Layout:
    maps = maps_of(result)
    plane, panels, error_panels = _plane(maps), [], []
    for name in (str(name) for name, part in maps.items() if part.ndim == 2 and f"{name}_error" in maps):
        values, error = (plane.cut(maps[name + end]) for end in ("", "_error"))
        unit = maps[name].attrs.get("units")
        picture = plane.picture(
            values, _scale(name, style.with_unit(SYMBOLS.get(name, "Ratio"), unit), values, error)
        )
        if name == "intensity":
            panels.append(_intensity_panel(maps, plane, picture))
        else:
            panels.append(
                plane.panel(
                    [picture], style.plain(maps.attrs.get(name, name.capitalize())), "black", scales=False
                )
            )
        spread = style.rising_scale(style.with_unit("Error", unit), error, quantile=0.99)._replace(
            colours="magma"
        )
        error_panels.append(plane.panel([plane.picture(error, spread)], "", "black", scales=False))
    if errors:
        return style.arranged(panels + error_panels, max(len(panels), 2))
    return style.arranged(panels, 2 if len(panels) == 4 else 3)

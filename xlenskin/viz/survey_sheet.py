"""A row of pictures for each galaxy of a survey, and a PDF of them all."""

import base64
import io
import os
import textwrap
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from ..core.atomic import atomic_path
from ..core.common import Array
from ..core.errors import XlenskinError
from ..core.progress import progress_bar
from ..core.tables import printable, typeset_unit
from ..surveys.export import Flat, flat_columns, main_columns, shown
from ..surveys.folder import fit_of
from . import moments, paper, sky, style
from .document import MARGIN, PAGE, WIDTH

HEIGHT, SIDE, GAP = 1.6, 1.0, 0.06  # inches: of a row, of a map, and between maps
MAPS = 5
LETTERS = 150  # in a line of small type
NAMES = {
    "redshift": "z",
    "magnification": "μ",
    "half_light_radius": "Rₑ",
    "inclination": "i",
    "rotation_velocity": "V",
    "dispersion": "σ",
    "signal_to_noise": "S/N",
    "rotating_probability": "P(V > σ)",
}


def _text_of(flat: dict[str, Flat], name: str, row: int) -> str:
    return shown(flat, flat[name], row) if name in flat else ""


def short_name(column: Flat) -> str:
    return NAMES.get(column.variable, column.variable) + (f"({column.at:g} Rₑ)" if column.at else "")


def _numbers(flat: dict[str, Flat], row: int) -> str:
    parts = []
    for column in main_columns(flat):
        if value := shown(flat, column, row):
            parts.append(f"{short_name(column)} = {value} {typeset_unit(column.unit)}".rstrip())
    return ",  ".join(parts)


def _map(axes: Any, plane: sky.Plane, values: Array, scale: style.Scale, title: str, note: str) -> None:
    (left, bottom, right, top), (x, y) = plane.bounds, plane.square.T
    look = {"cmap": scale.colours, "clim": scale.limits, "interpolation": "none"}
    axes.imshow(plane.resampled(values), origin="lower", extent=(left, right, bottom, top), **look)
    axes.plot(*plane.beam, color=style.ORANGE, linewidth=0.7)
    axes.set(xlim=x, ylim=y, xticks=[], yticks=[], facecolor=style.BLANK)
    axes.set_xlabel(f"{title}, {note}", size=6)


def _maps(panels: list[Any], fit: xr.Dataset) -> None:
    image, source = sky.planes(fit)
    found = moments.fit_moments(fit, image, source)
    light = style.rising_scale("", found["model"].intensity)
    speed = style.centred_scale("", found["model"].velocity)
    own = style.rising_scale("", found["source"].intensity)
    wide, reach = np.ptp(image.square[:, 0]), f"±{speed.limits[1]:.0f} km s⁻¹"
    across = np.ptp(source.square[:, 0]) * (source.kpc_per_arcsec or 1)
    both_signs = style.centred_scale("", found["model"].intensity / 2)
    _map(panels[0], image, found["data"].intensity, light, "Data", f"{wide:.1f}″ wide")
    _map(panels[1], image, found["residual"].intensity, both_signs, "Residual", "±½ peak")
    _map(panels[2], image, found["data"].velocity, speed, "Data", reach)
    _map(panels[3], image, found["model"].velocity, speed, "Model", reach)
    unit = " kpc" if source.kpc_per_arcsec else "″"
    _map(panels[4], source, found["source"].intensity, own, "Source", f"{across:.3g}{unit} wide")


def _curves(axes: Any, fit: xr.Dataset) -> None:
    radius, extent, top = fit["radius"].values, float(fit["radial_extent"]), 1.0
    for name, ring, colour, label in (
        ("rotation_velocity", "ring_velocity", style.BLUE, "V"),
        ("dispersion", "ring_dispersion", style.VERMILION, "σ"),
    ):
        value, error = fit[name].values, fit[f"{name}_error"].values
        axes.fill_between(radius, value - error, value + error, color=colour, alpha=0.25, linewidth=0)
        axes.plot(radius, value, color=colour, linewidth=0.9, label=label)
        if ring in fit:
            points = (fit[k].values for k in ("ring_radius", ring, f"{ring}_error"))
            axes.errorbar(*points, fmt=".", color=colour, markersize=3, linewidth=0.5)
            top = np.nanmax([top, *fit[ring].values])
        top = np.nanmax(
            [top, *(value + np.minimum(error, value))[(radius > 0.1 * extent) & (radius <= extent)]]
        )
    axes.set(xlim=(0, extent), ylim=(0, 1.35 * top))
    axes.tick_params(**paper.TICKS | {"labelsize": 6})
    axes.yaxis.tick_right()
    axes.locator_params(nbins=4)
    axes.set_xlabel("km s⁻¹ against kpc", size=6, labelpad=0)
    axes.legend(fontsize=6, frameon=False, ncols=2, loc="upper left", handlelength=1, borderpad=0.1)


def draw_row(figure: Figure, top: float, table: xr.Dataset, flat: dict[str, Flat], row: int) -> float:
    """This many inches below the figure's top. Returns the height that it took."""
    size, name = figure.get_size_inches(), flat["galaxy"].values[row]
    left = (size[0] - WIDTH) / 2

    def write(down: float, text: str, **look: Any) -> None:
        figure.text(left / size[0], 1 - (top + down) / size[1], text, va="top", **look)

    def place(across: float, width: float) -> Any:
        return figure.add_axes(
            np.array([left + across, size[1] - top - 0.33 - SIDE, width, SIDE]) / np.tile(size, 2)
        )

    fitted = _text_of(flat, "status", row) in ("", "fitted")
    remark = _text_of(flat, "diagnostics" if fitted else "status", row)
    write(0.02, printable(name)[:70] + f"  ({remark[:80]})" * bool(remark), size=8, weight="bold")
    if not fitted:
        lines = textwrap.wrap(_text_of(flat, "reason", row), LETTERS, max_lines=3)
        write(0.18, "\n".join(lines), size=6.5, color=style.VERMILION)
        return 0.3 + 0.11 * len(lines)
    write(0.18, _numbers(flat, row), size=6.5)
    fit = fit_of(table, name)
    fit = fit.lenskin.part() if isinstance(fit, xr.DataTree) else fit
    _maps([place(k * (SIDE + GAP), SIDE) for k in range(MAPS)], fit)
    if "radius" in fit.dims:
        _curves(place(start := MAPS * (SIDE + GAP), WIDTH - start - 0.25), fit)
    return HEIGHT


def row_picture(table: xr.Dataset, flat: dict[str, Flat], row: int) -> str:
    """As an HTML image."""
    with matplotlib.rc_context(paper.SETTINGS):
        draw_row(figure := paper.PaperFigure(figsize=(WIDTH + 0.1, HEIGHT)), 0, table, flat, row)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=170)
    content = base64.b64encode(picture.getvalue()).decode()
    size = "max-width: 100%; max-height: 26vh"
    return f"<img alt='The maps and curves' style='{size}' src='data:image/png;base64,{content}'>"


def write(table: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    if Path(path).suffix.lower() != ".pdf":
        raise XlenskinError(f"The report is a PDF, so {path} must end in .pdf.")
    flat = flat_columns(table)
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        matplotlib.rc_context(paper.SETTINGS | paper.SAVING),
        PdfPages(temporary) as pdf,
        progress_bar("Reporting") as bar,
    ):
        figure, top, count = paper.PaperFigure(figsize=PAGE), MARGIN, len(flat["galaxy"].values)
        for row in range(count):
            if top + HEIGHT > PAGE[1] - MARGIN:
                pdf.savefig(figure)
                figure, top = paper.PaperFigure(figsize=PAGE), MARGIN
            bar.reach(row / count, f"{row} of {count} galaxies")
            top += draw_row(figure, top, table, flat, row)
        pdf.savefig(figure)

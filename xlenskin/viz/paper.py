"""A view laid out for a journal: at a column's width, with its axes and colour bars shared."""

import io
import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any, Literal

import holoviews as hv
import matplotlib
import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from ..core.common import Array, as_integer
from ..core.errors import XlenskinError
from ..data.labels import Setup, read_setup
from ..data.sky import sky_positions
from . import style
from .paint import SMALL_TYPE, TYPE_SIZE, declared, mark_sky, paint_layer, round_numbers

# Inches: within the columns of MNRAS, A&A and the AAS journals, and short enough to leave room for a caption.
WIDTHS, TALLEST = {1: 3.3, 2: 7.0}, 8.5
GAP, BAR = 0.04, 0.07  # inches between panels, and across a colour bar
SMALLEST = 0.3  # inches: a narrower panel has no room for a number on its axis
SETTINGS: Any = {
    "font.size": TYPE_SIZE,
    "axes.titlesize": TYPE_SIZE,
    "axes.labelsize": TYPE_SIZE,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.grid": False,
    "axes.formatter.use_mathtext": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "text.usetex": False,
    "text.parse_math": False,  # a file's text stays text
}
SAVING: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": 300}  # journals refuse Type 3 fonts
TICKS: dict[str, Any] = {"labelsize": SMALL_TYPE, "length": 2, "width": 0.6, "pad": 1.5}
logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)  # it frets at the dates in fonts


class PaperFigure(Figure):
    """It embeds TrueType fonts whatever matplotlib's settings are, and shows in a notebook without pyplot."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        FigureCanvasAgg(self)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(SAVING):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


class Cell:
    """A panel, and what it could share with its neighbours."""

    def __init__(self, figure: Figure, panel: hv.Overlay, origin: SkyCoord | None) -> None:
        self.panel, self.options, self.axes = panel, declared(panel, "plot"), figure.add_axes((0, 0, 1, 1))
        self.bare = self.options.get("xaxis", "") is None
        names = [dimension.name for dimension in panel.get(0).dimensions()]
        self.origin = origin if names[0] in ("image_x", "source_x") else None
        self.spans = {k: (name, self.options.get(f"{k}lim")) for k, name in zip("xy", names, strict=False)}
        self.labels = {k: self.options[f"{k}label"] for k in "xy"}
        if self.origin is not None:
            self.labels = {"x": "Right ascension", "y": "Declination"}
        self.scale = None
        if isinstance(picture := panel.get(0), hv.Image):
            look = declared(picture, "plot")
            self.scale = look["clabel"], look["clim"], declared(picture, "style")["cmap"]

    def paint(self, width: float) -> None:
        axes, options = self.axes, self.options
        shrink = 120 * width / self.panel.opts.get("plot", backend="bokeh").kwargs["frame_width"]
        for layer in self.panel:
            paint_layer(axes, layer, shrink if self.bare else 1.0, 0.65 if self.scale else 1.0)
        axes.set(xlim=options.get("xlim"), ylim=options.get("ylim"), facecolor=options.get("bgcolor", "w"))
        axes.set_title(options["title"])
        axes.tick_params(**TICKS)
        if self.bare:
            axes.set_axis_off()
        if options.get("show_legend"):
            axes.legend(fontsize=SMALL_TYPE, frameon=False, handlelength=1.5, labelspacing=0.3)

    def number(self, size: Array) -> None:
        """A picture's ticks keep clear of its edges, since pictures touch."""
        if self.origin is not None:
            mark_sky(self.axes, self.origin, size[0])
        elif self.scale:
            self.axes.set_xticks(round_numbers(self.axes.get_xlim(), size[0], 0.28, 0.08 / size[0])[0])
            self.axes.set_yticks(round_numbers(self.axes.get_ylim(), size[1], 0.22, 0.05 / size[1])[0])


def _runs(cells: list[Cell], key: Callable[[Cell], Any]) -> Iterator[list[Cell]]:
    return (list(run) for _, run in itertools.groupby(cells, key))


def _wrapped(label: str, length: float) -> str:
    """To fit this many inches."""
    return style.wrapped(label, max(int(17 * length), 12))


def _letter_bar(bar: Colorbar, scale: Any, height: float) -> None:
    label, power = style.with_power(scale[0], limits := scale[1])
    stops = round_numbers(limits, height, np.clip(height / 6, 0.1, 0.3), 0.02 if limits[0] else 0)[0]
    bar.set_ticks(stops.tolist(), labels=[f"{stop / 10.0**power:g}".replace("-", "−") for stop in stops])
    bar.set_label(_wrapped(label, height), size=SMALL_TYPE)
    bar.ax.tick_params(**TICKS)


class Sheet:
    """The cells of a view in rows, as large as a room of (width, height) inches allows."""

    def __init__(self, figure: Figure, view: Any, room: tuple[float, float], origin: SkyCoord | None) -> None:
        view = view[view.kdims[0].default] if isinstance(view, hv.DynamicMap) else view
        panels, count = (list(view), view.shape[1]) if isinstance(view, hv.Layout) else ([view], 1)
        self.figure, self.cells = figure, [Cell(figure, panel, origin) for panel in panels]
        count = 1 if len(panels) == count and room[0] < WIDTHS[2] / 2 else count
        self.rows = [self.cells[k : k + count] for k in range(0, len(panels), count)]
        self.columns = [self.cells[k::count] for k in range(count)]
        self.across, self.down = np.zeros(count + 1), np.zeros(len(self.rows) + 1)  # the gaps
        self._fill(room)
        for cell in self.cells:
            cell.paint(self.size[0])
        self.labelled = self._share("x", self.columns, self.rows)
        self.labelled += self._share("y", [row[::-1] for row in self.rows], self.columns)
        ends = {run[-1] for row in self.rows for run in _runs(row, lambda cell: cell.scale) if run[0].scale}
        self.bars = [
            (figure.colorbar(run[0].axes.images[0], cax=figure.add_axes((0, 0, 1, 1))), run)
            for column in self.columns
            for run in _runs(column, lambda cell: cell in ends and cell.scale)
            if run[0] in ends
        ]
        for _ in range(3):  # the lettering follows the panels' size, and the size follows the lettering
            self._letter()
            self._measure()
            self._fill(room)

    def _share(self, k: Literal["x", "y"], stacks: list[list[Cell]], lines: list[list[Cell]]) -> list[Any]:
        """Numbers on the last of each stack's like axes. Returns the runs of those that share a label."""
        numbered = {run[-1] for stack in stacks for run in _runs(stack, lambda cell: cell.spans[k])}
        for cell in set(self.cells) - numbered:
            cell.axes.tick_params(k, length=0, labelbottom=False, labelleft=False)
        runs = (run for line in lines for run in _runs(line, lambda c: c in numbered and c.labels[k]))
        return [(k, run) for run in runs if run[0] in numbered]

    def _letter(self) -> None:
        for cell in self.cells:
            cell.number(self.size)
        for bar, run in self.bars:
            _letter_bar(bar, run[0].scale, len(run) * self.size[1])
        for k, run in self.labelled:
            length = len(run) * self.size["xy".index(k)]
            run[0].axes.set(**{f"{k}label": _wrapped(run[0].labels[k], length)})

    def _measure(self) -> None:
        """The room that the lettering needs before each column and row, and after the last."""

        def overhang(axes: Any) -> Array:
            whole = axes.get_tightbbox(bbox_extra_artists=[], for_layout_only=True)
            return ((whole.extents - axes.bbox.extents) * [-1, -1, 1, 1]).clip(0) / self.figure.dpi

        self._move(0, 0)
        needs = np.zeros((len(self.rows) * len(self.columns), 4))  # left, bottom, right, top
        needs[: len(self.cells)] = [overhang(cell.axes) for cell in self.cells]
        for bar, run in self.bars:
            needs[self.cells.index(run[0]), 2] = 2 * GAP + BAR + overhang(bar.ax)[2]
        left, bottom, right, top = needs.reshape(len(self.rows), -1, 4).transpose(2, 0, 1)
        self.across = np.r_[left.max(axis=0), 0] + np.r_[0, right.max(axis=0)] + GAP
        self.down = np.r_[top.max(axis=1), 0] + np.r_[0, bottom.max(axis=1)] + GAP

    def _fill(self, room: tuple[float, float]) -> None:
        counts = np.array([len(self.columns), len(self.rows)])
        shape = np.array([1, 1 / self.cells[0].options["aspect"]])
        gaps = np.array([self.across.sum(), self.down.sum()])
        self.size = np.min((room - gaps) / counts / shape) * shape  # of one panel
        self.taken = gaps + counts * self.size
        if self.size[0] < SMALLEST:
            raise XlenskinError(
                f"{len(self.cells)} panels do not fit this figure; give columns=2, or show fewer."
            )

    def _move(self, left: float, top: float) -> dict[Cell, Array]:
        page, corners = self.figure.get_size_inches(), {}
        for k, cell in enumerate(self.cells):
            row, column = divmod(k, len(self.columns))
            x = left + self.across[: column + 1].sum() + column * self.size[0]
            y = page[1] - top - self.down[: row + 1].sum() - (row + 1) * self.size[1]
            corners[cell] = np.array([x, y])
            cell.axes.set_position(np.r_[corners[cell] / page, self.size / page].tolist())
        for bar, run in self.bars:
            (x, y), highest = corners[run[-1]], corners[run[0]][1] + self.size[1]
            bar.ax.set_position(np.array([x + self.size[0] + GAP, y, BAR, highest - y]) / np.tile(page, 2))
        return corners

    def place(self, top: float) -> None:
        """Centred on the figure, this many inches below its top."""
        corners = self._move((self.figure.get_figwidth() - self.taken[0]) / 2, top)
        for k, run in self.labelled:
            middle = 0.5 + (corners[run[-1]] - corners[run[0]]) / self.size / 2
            getattr(run[0].axes, f"{k}axis").label.set(**{k: middle["xy".index(k)]})


def _origin(result: xr.Dataset) -> SkyCoord:
    setup = read_setup(result) or Setup()
    if setup.wcs is None or not hasattr(origin := sky_positions(setup, 0.0, 0.0), "ra"):
        raise XlenskinError("These data record no right ascension and declination; leave sky out.")
    return origin


def figure(view: Any, result: xr.Dataset, columns: int, sky: bool) -> Figure:
    width, origin = WIDTHS[as_integer(columns, "columns", 1, 2)], _origin(result) if sky else None
    with matplotlib.rc_context(SETTINGS):
        drawn = PaperFigure(figsize=(width, TALLEST))
        sheet = Sheet(drawn, view, (width, TALLEST), origin)
        drawn.set_size_inches(width, sheet.taken[1])
        sheet.place(0)
    return drawn

"""Views as bokeh figures, whose layers can be given new values without being drawn anew."""

import itertools
from typing import Any

import holoviews as hv
import numpy as np
from bokeh import models

from ..core.common import Array
from . import layout

# Pixels. With less, lettering bends the frame.
BORDERS = {"left": 72, "right": 12, "top": 24, "bottom": 44}
UNNUMBERED = 10  # on the left
TOOLBAR = 34  # pixels
SMALLEST = 136  # pixels of a frame's height: below it, scrolling down serves better than shrinking
# Bokeh's own Save needs a grid of plots, so the panels are put together here, as they lie on the screen.
SAVE = """
const views = plots.map(plot => Bokeh.index.find_one(plot))
const boxes = views.map(v => v.el.getBoundingClientRect())
const [left, top] = ["left", "top"].map(side => Math.min(...boxes.map(box => box[side])))
const [right, bottom] = ["right", "bottom"].map(side => Math.max(...boxes.map(box => box[side])))
const whole = document.createElement("canvas"), pen = whole.getContext("2d")
Object.assign(whole, {width: (right - left) * devicePixelRatio, height: (bottom - top) * devicePixelRatio})
pen.scale(devicePixelRatio, devicePixelRatio)
pen.fillStyle = "white"
pen.fillRect(0, 0, right - left, bottom - top)
for (const [k, {x, y, width, height}] of boxes.entries())
    pen.drawImage(views[k].export("png").canvas, x - left, y - top, width, height)
Object.assign(document.createElement("a"), {href: whole.toDataURL(), download: name}).click()
"""


class Figures:
    """A view, drawn once. `plots` are its panels in order, each with a renderer for each layer.

    It fills the `layout.ROOM` that it is put in, and its panels keep their shape.
    """

    def __init__(self, view: Any, name: str, *, transposed: bool = False) -> None:
        """The toolbar saves it as a PNG file of this `name`."""
        drawn = hv.render(view, backend="bokeh")
        placed = drawn.children if isinstance(drawn, models.GridPlot) else [(drawn, 0, 0)]
        self.plots: list[Any] = [plot for plot, *_ in sorted(placed, key=lambda child: child[1:])]
        lines = sorted({child[1 + transposed] for child in placed})
        rows = [[child[0] for child in placed if child[1 + transposed] == line] for line in lines]
        for row in rows:
            _share(row)
        sides = [_sides([row[k] for row in rows if k < len(row)]) for k in range(len(rows[0]))]
        for row in rows:
            for plot, own in zip(row, sides, strict=False):
                _follow_room(plot, len(rows), sides, own)
        self.toolbar = drawn.toolbar
        # Bokeh leaves a grid of plots blank inside nested layouts; rows and columns are sound.
        whole = layout.css(flex="none", max_height="none")
        grid = models.Column(*(models.Row(*row, stylesheets=whole) for row in rows), stylesheets=whole)
        if not isinstance(drawn, models.GridPlot):
            self.toolbar, drawn.toolbar_location = models.Toolbar(tools=self.toolbar.tools), None
        save = models.CustomJS(args={"plots": self.plots, "name": f"{name}.png"}, code=SAVE)
        tools = [tool for tool in self.toolbar.tools if not tool.select_one({"type": models.SaveTool})]
        tools.append(models.CustomAction(icon="save", description="Save as PNG", callback=save))
        self.plots[0].add_tools(tools[-1])  # a tool acts only if a plot holds it
        self.toolbar.update(tools=tools, logo=None)
        self.model = models.Row(self.toolbar, grid, stylesheets=whole)


def _scale_of(plot: Any) -> Any:
    return [(bar.title, bar.color_mapper.low, bar.color_mapper.high) for bar in plot.right if bar.visible]


def _share(row: list[Any]) -> None:
    """Neighbours with one y axis or one colour scale show it once, which leaves the panels more room."""
    for plot, following in itertools.pairwise(row):
        if _scale_of(plot) == _scale_of(following):
            plot.right = []
        if plot.y_range is following.y_range:
            following.yaxis.update(axis_label=None, major_label_text_font_size="0px")


def _sides(column: list[Any]) -> tuple[int, int]:
    """The borders on its left and its right."""
    numbered = any(plot.yaxis[0].major_label_text_font_size != "0px" for plot in column)
    right = max(plot.min_border_right if plot.right else BORDERS["right"] for plot in column)
    return BORDERS["left"] if numbered else UNNUMBERED, right


def _follow_room(plot: Any, rows: int, sides: list[tuple[int, int]], own: tuple[int, int]) -> None:
    """The borders are fixed and hold all lettering, so the outer size sets the frame's exactly."""
    lettered = any(axis.visible for axis in plot.axis)
    borders = {side: pixels * lettered for side, pixels in (BORDERS | {"left": own[0]}).items()}
    borders["right"] = own[1]
    across, down = borders["left"] + borders["right"], borders["top"] + borders["bottom"]
    aspect, natural = plot.frame_width / plot.frame_height, plot.frame_width
    wide = f"(100cqw - {TOOLBAR + np.sum(sides)}px) / {len(sides)}"
    tall = f"((100cqh - 4px) / {rows} - {down}px) * {aspect}"
    # Lettering that is part of the drawing, as a corner plot's is, does not shrink with it.
    frame = f"max(40px, min({wide}, max({tall}, {SMALLEST * aspect if lettered else natural}px)))"
    plot.update(frame_width=None, frame_height=None, width_policy="auto", height_policy="auto")
    plot.update(**{f"min_border_{side}": pixels for side, pixels in borders.items()})
    plot.stylesheets = layout.css(
        width=f"calc({frame} + {across}px)", height=f"calc({frame} / {aspect} + {down}px)", **layout.SHRINKING
    )


def strip(view: Any, height: str) -> Any:
    """One chart, as wide as its column."""
    plot = hv.render(view, backend="bokeh")
    plot.update(frame_width=None, frame_height=None, width_policy="auto", height_policy="auto")
    plot.update(toolbar_location=None, min_border_left=BORDERS["left"], min_border_right=12)
    plot.stylesheets = layout.css(width="100%", height=height, flex="none", **layout.SHRINKING)
    plot.legend.update(orientation="horizontal", location="top_center", glyph_width=12, spacing=6)
    plot.legend.update(border_line_alpha=0, background_fill_alpha=0, margin=0)
    return plot


def set_picture(layer: Any, values: Array) -> None:
    layer.data_source.data = {**layer.data_source.data, "image": [values.astype(np.float32)]}


def set_points(layer: Any, points: Array) -> None:
    """For a line, a band's outline or marks."""
    names = (getattr(field, "field", field) for field in (layer.glyph.x, layer.glyph.y))
    layer.data_source.data = dict(zip(names, np.array(points, dtype=float), strict=True))

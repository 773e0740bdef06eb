"""How things look, said once for both of holoviews' backends: bokeh on a screen, matplotlib on paper."""

import math
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import holoviews as hv
import holoviews.plotting.bokeh  # the first backend to load is the default
import holoviews.plotting.mpl
import numpy as np
from bokeh.models import ColorBar, CustomJSTickFormatter, HoverTool

from ..core.common import Array
from ..core.tables import SUPERSCRIPTS, typeset, typeset_unit

SEQUENTIAL, DIVERGING = "cividis", "RdBu_r"
# From the palette of Okabe & Ito, which stays distinct under every common colour blindness.
BLUE, VERMILION, ORANGE, GREEN, PURPLE = "#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7"
PALE_BLUE, MID_BLUE, DARK_BLUE, PALE_ORANGE = "#c2ddec", "#6aaed3", "#003f63", "#fae9c4"
BLANK = "#d9d9d9"  # where there is no value: unlike any colour of either map
MAP_SIZE = 230  # screen pixels
CHART_SIZE = (420, 290)
FONT_SIZES = {"title": 10, "labels": 9, "ticks": 8, "legend": 8, "clabel": 8, "cticks": 8}
LABEL_LETTERS = 24  # on a line beside the smallest panel
BAR: dict[str, Any] = {"width": 10, "padding": 4, "title_standoff": 3, "title_text_font_style": "normal"}
TENS = re.compile(r"\(10([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+) ")  # a unit that begins with a power of ten
LOWERED = {raised: plain for plain, raised in SUPERSCRIPTS.items()}


def ready_notebook() -> None:
    """Load the plotting library's JavaScript in a notebook, unless its user has done so."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel") and not hv.extension._loaded:
        hv.extension("bokeh", logo=False)


def styled(element: Any, *, screen: dict[str, Any], paper: dict[str, Any], **both: Any) -> Any:
    return element.opts(backend="bokeh", **both | screen).opts(backend="matplotlib", **both | paper)


def plain(text: object) -> str:
    """Text from a file, without the marks that make both backends read a label as TeX."""
    return re.sub(r"[$\\]", "", str(text))


def with_unit(label: str, unit: object) -> str:
    return f"{label} ({typeset_unit(plain(unit))})" if unit else label


def with_power(label: str, values: Any) -> tuple[str, int]:
    """The label for these values over a power of ten that keeps their numbers short; and that power."""
    power = math.floor(math.log10(_largest([np.abs(np.array(values, dtype=float))])))
    if -2 <= power <= 2:
        return label, 0
    own = TENS.search(label)
    total = power + (int(own[1].translate(LOWERED)) if own else 0)
    factor = f"10{str(total).translate(SUPERSCRIPTS)}"
    if " (" not in label:
        return f"{label} / {factor}", power
    return TENS.sub("(", label, count=1).replace(" (", f" ({factor} " if total else " (", 1), power


def wrapped(label: str, letters: int = LABEL_LETTERS) -> str:
    """If it is too long for one line, its unit starts the next."""
    if len(label) <= letters:
        return label
    return "\n".join(textwrap.fill(part, letters) for part in label.replace(" (", "\n(", 1).splitlines())


def ticks_over(power: int) -> CustomJSTickFormatter:
    return CustomJSTickFormatter(code=f"return String(+(tick / 1e{power}).toPrecision(6)).replace('-', '−')")


def unit_of(array: Any) -> str:
    unit = plain(array.attrs.get("units") or "")
    return f"data units {unit}".strip() if unit in ("", "km/s") else unit  # a moment 0 of no unit has km/s


class Scale(NamedTuple):
    """A colour scale."""

    label: str
    limits: tuple[float, float]
    colours: str = SEQUENTIAL

    @property
    def ink(self) -> str:
        """A colour for lines that shows on this scale's background."""
        return "black" if self.colours == DIVERGING else "white"


def _largest(values: Iterable[Array], quantile: float = 1.0) -> float:
    finite = [part[np.isfinite(part)] for part in values]
    top = max((float(np.quantile(part, quantile)) for part in finite if part.size), default=0.0)
    return top if top > 0 else 1.0


def rising_scale(label: str, *values: Array, quantile: float = 1.0) -> Scale:
    return Scale(label, (0.0, _largest(values, quantile)))


def centred_scale(label: str, *values: Array, quantile: float = 1.0) -> Scale:
    top = _largest(map(np.abs, values), quantile)
    return Scale(label, (-top, top), DIVERGING)


def picture(
    values: Array, bounds: Iterable[float], axes: Sequence[hv.Dimension], scale: Scale, *, bar: bool = True
) -> hv.Image:
    """An image (row, column) with rising rows, between the edges (left, bottom, right, top)."""
    # Pictures whose values share a name would share one scale.
    value = hv.Dimension("value", label=scale.label)
    image = hv.Image(values[::-1].astype(np.float32), bounds=tuple(bounds), kdims=list(axes), vdims=[value])
    tips = [(axis.label, f"${letter}{{0.00}}") for axis, letter in zip(axes, "xy", strict=True)]
    return styled(
        image,
        cmap=scale.colours,
        clim=scale.limits,
        colorbar=bar,
        clabel=scale.label,
        screen={
            "tools": ["hover"],
            "hover_tooltips": [*tips, ("Value", "@image")],
            "colorbar_opts": dict(BAR),  # holoviews adds to it
            "clabel": wrapped(with_power(scale.label, scale.limits)[0]),
        },
        paper={"cbar_extend": "neither", "cbar_width": 0.05},
    )


def line(
    points: Array, colour: str, *, width: float = 1.0, dashed: bool = False, label: str = ""
) -> hv.Curve:
    """A line through points (2, n), broken at NaNs."""
    return styled(
        hv.Curve(tuple(points), label=label),
        color=colour,
        screen={"line_width": width, "line_dash": "dashed" if dashed else "solid"},
        paper={"linewidth": 0.8 * width, "linestyle": "--" if dashed else "-"},
    )


def hovered(element: Any, tips: Sequence[str]) -> Any:
    """A line or marks that show a text for each point under the mouse."""
    told = element.add_dimension("tip", 1, np.array(tips), vdim=True)
    return told.opts(backend="bokeh", tools=["hover"], hover_tooltips="@tip")


def filled(element: Any, colour: str, **both: Any) -> Any:
    paper = {"facecolor": colour, "linewidth": 0}
    return styled(element, color=colour, screen={"line_alpha": 0}, paper=paper, **both)


def band(x: Array, low: Array, high: Array, colour: str, label: str) -> hv.Area:
    area = hv.Area((x, low, high), vdims=["y", "y_high"], label=label)
    return filled(area, colour, show_legend=True)


def marks(points: Array, colour: str, shape: str = "o", label: str = "") -> hv.Scatter:
    """Open circles ("o") or crosses ("x") at points (2, n)."""
    screen = {"marker": {"o": "circle", "x": "x"}[shape], "size": 9, "fill_alpha": 0, "line_width": 2}
    paper = {"marker": shape, "s": 25} | (
        {"facecolors": "none", "edgecolors": colour} if shape == "o" else {}
    )
    return styled(hv.Scatter(tuple(points), label=label), color=colour, screen=screen, paper=paper)


def texts(
    rows: Sequence[tuple[float, float, str]],
    size: int,
    *,
    turned: bool = False,
    align: str = "center",
    colour: str = "black",
) -> hv.Labels:
    """`align` says which end of a text lies at its position."""
    angle = 90 if turned else 0
    screen = {"text_font_size": f"{size}pt", "text_align": align, "angle": angle, "text_color": colour}
    ends = ("center", "top") if turned and align == "right" else (align, "center")
    paper = {"size": size, "horizontalalignment": ends[0], "verticalalignment": ends[1], "rotation": angle}
    return styled(hv.Labels(rows), screen=screen, paper=paper | {"color": colour})


def measured(x: Array, y: Array, error: Array, label: str, units: Sequence[str]) -> list[Any]:
    """Points with error bars. The `units` are those of x and y."""
    bars = joined(np.array([[x, x], [y - error, y + error]]).transpose(2, 0, 1))
    tips = [f"{label}: {tip(units, *point)}" for point in zip(x, y, error, strict=True)]
    return [line(bars, "black"), hovered(marks(np.array([x, y]), "black", label=label), tips)]


def tip(units: Sequence[str], x: float, y: float, error: float = math.nan, **ends: Any) -> str:
    return f"{typeset(y, error, units[1], **ends)} at {x:.3g} {typeset_unit(units[0])}"


def joined(parts: Iterable[Array]) -> Array:
    """Lines (2, n) as one, with NaN between them."""
    gap = np.full((2, 1), np.nan)
    return np.hstack([gap, *(piece for part in parts for piece in (part, gap))])


def _tidy(plot: Any, _: Any) -> None:
    plot.state.axis.axis_label_text_font_style = "normal"
    plot.state.toolbar.logo = None
    plot.state.output_backend = "canvas"  # WebGL gains nothing at this size, and is slow without a GPU
    # The frame sets the size, and no layout may stretch or squeeze it. "fixed" would want an outer size too.
    plot.state.update(sizing_mode=None, width_policy="min", height_policy="min")
    plot.state.styles = {"max-width": "none", "flex": "none"}
    for ticker in (axis.ticker for axis in plot.state.axis if hasattr(axis.ticker, "desired_num_ticks")):
        ticker.update(desired_num_ticks=4, num_minor_ticks=0)
    plot.state.min_border_left = 64  # so that rows line up
    if told := [layer for layer in plot.state.renderers if "tip" in layer.data_source.data]:
        plot.state.select(HoverTool).update(renderers=told)  # holoviews would keep only the first
    for bar in plot.state.select(ColorBar):
        # Room for its numbers and each line of its label, or the frame is squeezed.
        plot.state.min_border_right = 72 + 15 * len((bar.title or "").splitlines())
        bar.formatter = ticks_over(with_power("", [bar.color_mapper.low, bar.color_mapper.high])[1])


def framed(
    layers: Sequence[Any],
    title: str,
    axes: Sequence[hv.Dimension],
    *,
    size: tuple[int, int] = CHART_SIZE,
    screen: dict[str, Any] | None = None,
    paper: dict[str, Any] | None = None,
    **both: Any,
) -> Any:
    """Layers as one panel. Panels whose axes have the same names pan and zoom together."""
    whole = hv.Overlay([layer.redim(x=axes[0], y=axes[1]) for layer in layers])
    labels = {
        f"{letter}label": with_unit(axis.label, axis.unit) for letter, axis in zip("xy", axes, strict=True)
    }
    frame = {"frame_width": size[0], "frame_height": size[1], "hooks": [_tidy], "active_tools": ["pan"]}
    frame["legend_opts"] = {"spacing": 0, "padding": 4, "margin": 4, "glyph_height": 12, "label_height": 12}
    return styled(
        whole,
        **{"title": title, "fontsize": FONT_SIZES, "show_legend": False} | labels | both,
        screen=frame | (screen or {}),
        paper={"aspect": size[0] / size[1], "show_frame": True, "fig_inches": 5} | (paper or {}),
    )


def arranged(panels: Sequence[Any], columns: int, **paper: Any) -> hv.Layout:
    spacing = {"hspace": 0.75, "vspace": 0.45, "fig_inches": 3.2, "sublabel_format": ""}
    layout = hv.Layout(list(panels)).cols(columns)
    return styled(layout, title="", screen={"toolbar": "left"}, paper=spacing | paper)

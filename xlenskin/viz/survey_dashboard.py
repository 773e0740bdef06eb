"""A survey's table beside a scatter plot of any two columns. Either leads to a galaxy's own pages."""

import html
import os
from typing import Any

import numpy as np
import panel as pn
import xarray as xr
from bokeh import embed, models, plotting, resources

from ..core.atomic import atomic_path, check_writable
from ..core.errors import XlenskinError, explained
from ..core.progress import progress_bar
from ..core.tables import printable, typeset_unit
from ..surveys.export import Flat, errors_of, flat_columns, main_columns
from ..surveys.folder import fit_of
from ..surveys.table import SUFFIXES
from . import layout, offline, style
from .survey_sheet import row_picture, short_name

LISTED = ("signal_to_noise", "resolution", "rotating_probability", "diagnostics", "reason")
HINT = "Choose a row or a point, to see that galaxy."
STRIP = [*layout.FIXED, *layout.css(height="26vh")]  # so that the plot keeps its size
# The plot reads x and y, and their bars, which follow the two menus.
CHOOSE = """
const data = source.data
menus.forEach((menu, k) => {
    const axis = "_" + "xy"[k], name = menu.value, values = Array.from(data[name])
    const end = (side, sign) => values.map((value, n) => {
        const own = data[name + side]?.[n]
        return isFinite(own) ? own : value + sign * data[name + "_error"]?.[n]
    })
    data[axis] = values, data[axis + "_low"] = end("_low", -1), data[axis + "_high"] = end("_high", 1)
    axes[k].axis_label = labels[menu.options.indexOf(name)]
})
source.change.emit()
const chosen = [...source.selected.indices]
plot.reset.emit()
source.selected.indices = chosen
"""
SHOW = "strip.text = pictures[cb_obj.indices[0]] ?? hint"


def _label(column: Flat) -> str:
    return style.plain(style.with_unit(printable(column.name), typeset_unit(column.unit)))


def _plotted(flat: dict[str, Flat], axis: str, name: str) -> dict[str, Any]:
    values = flat[name].values.astype(float)
    error, low, high = errors_of(flat, name)
    low, high = np.where(np.isnan(low), values - error, low), np.where(np.isnan(high), values + error, high)
    return {axis: values, f"{axis}_low": low, f"{axis}_high": high}


def _scatter(flat: dict[str, Flat], source: models.ColumnDataSource) -> models.Column:
    names = [name for name, one in flat.items() if not one.is_text and not name.endswith(SUFFIXES[2:])]
    main = {one.variable: one.name for one in main_columns(flat)}
    first = [main.get(name, names[0]) for name in ("rotation_velocity", "dispersion")]
    source.data.update(_plotted(flat, "_x", first[0]) | _plotted(flat, "_y", first[1]))
    plot = plotting.figure(
        tools="pan,box_zoom,wheel_zoom,reset,save", sizing_mode="stretch_both", name="scatter"
    )
    bars = {"color": style.MID_BLUE, "nonselection_alpha": 0.5}
    plot.segment("_x_low", "_y", "_x_high", "_y", source=source, **bars)
    plot.segment("_x", "_y_low", "_x", "_y_high", source=source, **bars)
    look = {"size": 9, "color": style.BLUE, "selection_color": style.VERMILION, "nonselection_alpha": 0.7}
    points = plot.scatter("_x", "_y", source=source, **look)
    plot.add_tools(models.TapTool(renderers=[points], mode="replace"))
    plot.add_tools(models.HoverTool(renderers=[points], tooltips=[("", "@galaxy")]))
    plot.toolbar.logo, plot.axis.axis_label_text_font_style = None, "normal"
    axes, menus = [plot.xaxis[0], plot.yaxis[0]], []
    for axis, name, title in zip(axes, first, ("Across", "Up"), strict=True):
        axis.axis_label = _label(flat[name])
        menus.append(models.Select(title=title, value=name, options=names, sizing_mode="stretch_width"))
    shared = {"source": source, "menus": menus, "axes": axes, "plot": plot}
    choose = models.CustomJS(args=shared | {"labels": [_label(flat[name]) for name in names]}, code=CHOOSE)
    for menu in menus:
        menu.js_on_change("value", choose)
    return models.Column(models.Row(*menus, stylesheets=layout.PAIR), plot, stylesheets=layout.REST)


def _listing(flat: dict[str, Flat], source: models.ColumnDataSource) -> models.DataTable:
    def column(one: Flat) -> models.TableColumn:
        title = style.with_unit(short_name(one), html.escape(typeset_unit(one.unit)))  # it is HTML
        if one.is_text:
            return models.TableColumn(field=one.name, title=title, width=400 if one.name == "reason" else 75)
        digits = models.NumberFormatter(
            format="0.[000]" if one.variable == "redshift" else "0.[00]", nan_format=""
        )
        return models.TableColumn(field=one.name, title=title, formatter=digits, width=40 + 5 * len(title))

    columns = [flat[name] for name in ("galaxy", "status") if name in flat] + main_columns(flat)
    columns += [flat[name] for name in LISTED if name in flat]
    look = {"index_position": None, "autosize_mode": "none", "sizing_mode": "stretch_both"}
    return models.DataTable(
        source=source, columns=list(map(column, columns)), stylesheets=layout.REST, **look
    )


class _Overview:
    """It is all bokeh, so that a saved page works as a served one does."""

    def __init__(self, flat: dict[str, Flat]) -> None:
        data = {k: list(map(printable, one.values)) if one.is_text else one.values for k, one in flat.items()}
        self.source = models.ColumnDataSource(data)
        self.strip = models.Div(text=HINT, disable_math=True, stylesheets=STRIP, css_classes=["strip"])
        both = models.Row(_listing(flat, self.source), _scatter(flat, self.source), stylesheets=layout.SPLIT)
        self.model = models.Column(both, self.strip, stylesheets=layout.SPLIT)


class SurveyDashboard(pn.viewable.Viewer):
    """It displays in a notebook, and goes into a panel layout or `panel.serve` like any panel object."""

    def __init__(self, table: xr.Dataset) -> None:
        super().__init__()
        self._table, self._flat = table, flat_columns(table)
        self._names = self._flat["galaxy"].values

    def _heading(self) -> models.Div:
        fitted = (
            f", of which {np.sum(self._flat['status'].values == 'fitted')} were fitted"
            if "status" in self._flat
            else ""
        )
        text = f"<b style='font-size: 1.3em'>{len(self._names)} galaxies</b>{fitted}"
        return models.Div(text=text, stylesheets=layout.FIXED)

    def _picture(self, row: int) -> str:
        try:
            return row_picture(self._table, self._flat, row)
        except (OSError, XlenskinError) as error:
            return html.escape(explained(error))

    def __panel__(self) -> pn.Column:
        overview = _Overview(self._flat)
        turn = pn.widgets.Button(name="Open its pages", disabled=True, button_type="primary", margin=5)
        front = pn.Column(overview.model, stylesheets=layout.SPLIT)
        pages = pn.Column(visible=False, stylesheets=layout.SPLIT)

        def chosen(_: str, __: Any, rows: list[int]) -> None:
            overview.strip.text = self._picture(rows[0]) if len(rows) else HINT
            saved = self._flat.get("fit_file", self._flat["galaxy"]).values
            turn.disabled = not (len(rows) and saved[rows[0]])

        def turned(_: Any) -> None:
            if front.visible:
                name = self._names[overview.source.selected.indices[0]]
                own = fit_of(self._table, name).lenskin.dashboard().__panel__()
                own.stylesheets = layout.SPLIT
                pages[:] = [own]
            else:
                pages.clear()
            front.visible, pages.visible = pages.visible, front.visible
            turn.name = "Open its pages" if front.visible else "Back to the survey"

        overview.source.selected.on_change("indices", chosen)
        turn.on_click(turned)
        bar = pn.Row(turn, self._heading(), stylesheets=layout.FIXED)
        return pn.Column(bar, front, pages, stylesheets=layout.window())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HTML file that works offline, with each galaxy's row of pictures but not its pages."""
        check_writable(path, overwrite=overwrite)
        overview, pictures = _Overview(self._flat), []
        with progress_bar("Saving") as bar:
            for row in range(count := len(self._names)):
                bar.reach(row / count, f"{row} of {count} galaxies")
                pictures.append(self._picture(row))
        shared = {"strip": overview.strip, "pictures": pictures, "hint": HINT}
        overview.source.selected.js_on_change("indices", models.CustomJS(args=shared, code=SHOW))
        whole = models.Column(self._heading(), overview.model, stylesheets=layout.window(saved=True))
        page = offline.LINKED_SCRIPT.sub("", embed.file_html(whole, resources.INLINE, "xlenskin survey"))
        with atomic_path(path, overwrite=overwrite) as temporary:
            temporary.write_text(page, encoding="utf-8")

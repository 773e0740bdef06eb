"""Every view of a fit on one page."""

import html
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import panel as pn
import xarray as xr
from bokeh import models

from ..core.atomic import atomic_path, check_writable
from ..core.errors import explained
from ..posterior.dataset import check_posterior
from ..results.stored import check_fit
from . import curves, keys, kinematics, layout, moments, offline, paper, posteriors, report, source_maps
from .explorer import Explorer
from .figures import Figures
from .heading import file_of, heading, name_of
from .tabs import Tab, Tabbed, Tabs

TABLE_STYLE = """
table {border-collapse: collapse; font-variant-numeric: tabular-nums}
th, td {border-bottom: 1px solid #ddd; padding: 2px 10px}
"""


def table_tab(result: xr.Dataset | xr.DataTree, name: str) -> Tab:
    sheets = [TABLE_STYLE, *layout.css(flex="none", max_height="none", overflow_wrap="anywhere")]
    table = result.lenskin.summary()
    div = models.Div(text=table._repr_html_(), stylesheets=sheets, disable_math=True)
    return Tab(div, files=dict.fromkeys((f"{name}.tex", f"{name}.ecsv"), table.write))


def _for_paper(view: Callable[[], Any], result: xr.Dataset, path: Path) -> None:
    paper.figure(view(), result, 2, False).savefig(path)


def _figure_tab(name: str, view: Callable[[xr.Dataset], Any], key: str, result: xr.Dataset) -> Tab:
    figures = Figures(view(result), name, transposed=view is moments.moment_maps)
    return Tab(figures.model, key, {f"{name}.pdf": partial(_for_paper, partial(view, result), result)})


def _maps_tab(fit: xr.Dataset) -> Tab:
    explorer = Explorer(fit)
    return Tab(
        explorer.layout(),
        keys.maps(fit) + keys.CLICKED,
        {"maps.pdf": partial(_for_paper, explorer.view, fit)},
    )


def _source_tab(result: xr.Dataset | xr.DataTree) -> Tab:
    try:
        maps = source_maps.maps_of(result)
    except Exception as error:  # such as a user's own deflector, whose code no file holds
        return Tab(models.Div(text=html.escape(explained(error)), disable_math=True, stylesheets=layout.NOTE))
    tab = _figure_tab("source", source_maps.source_maps, f"{source_maps.caption(maps)} {keys.BLANK}", maps)
    return tab._replace(files={**tab.files, "source.fits": maps.lenskin.to_fits})


def saved_maps(fit: xr.Dataset) -> Tab:
    return Tab(offline.channel_maps(fit), keys.maps(fit))


def posterior_tabs(posterior: xr.Dataset) -> Tabs:
    check_posterior(posterior)
    views: list[Any] = [
        *[("Posterior curves", curves.curves, keys.CURVES)] * ("radius" in posterior.dims),
        ("Corner", partial(posteriors.corner, wanted=None), keys.CORNER),
        ("Trace", partial(posteriors.trace, wanted=None), keys.TRACE),
    ]
    return _figure_tabs(views, posterior) | {"Posterior table": partial(table_tab, posterior, "posterior")}


def _figure_tabs(views: list[Any], result: xr.Dataset) -> Tabs:
    return {
        title: partial(_figure_tab, title.lower().replace(" ", "-"), view, key, result)
        for title, view, key in views
    }


def fit_tabs(fit: xr.Dataset, child: xr.DataTree | None = None) -> Tabs:
    """The figures that this fit has the variables for. It may be a `child` of a joint fit."""
    views = [
        ("velocity", "Moments", moments.moment_maps, keys.maps(fit)),
        ("radius", "Position-velocity", kinematics.position_velocity, keys.POSITION_VELOCITY),
        ("radius", "Curves", curves.curves, keys.CURVES),
        ("velocity_departure", "Departures", moments.departure_maps, keys.DEPARTURES),
        ("convergence_departure", "Lens departures", moments.convergence_map, keys.CONVERGENCE),
        ("baseline", "Amplitudes", curves.amplitudes, keys.AMPLITUDES),
    ]
    present = [view for needed, *view in views if needed in fit.variables]
    source = partial(_source_tab, fit if child is None else child)
    return {"Maps": partial(_maps_tab, fit), "Source": source} | _figure_tabs(present, fit)


def with_report(tabs: Tabs, result: xr.Dataset | xr.DataTree, posterior: xr.Dataset | None) -> Tabs:
    """Every tab offers the report too."""

    def drawn(draw: Callable[[], Tab]) -> Tab:
        tab = draw()
        return tab._replace(
            files={**tab.files, "report.pdf": partial(report.write, result, posterior, overwrite=False)}
        )

    return {title: partial(drawn, draw) for title, draw in tabs.items()}


def result_tabs(fit: xr.Dataset, posterior: xr.Dataset | None = None) -> Tabs:
    tabs = fit_tabs(fit) | {"Parameters": partial(table_tab, fit, "parameters")}
    return with_report(tabs | ({} if posterior is None else posterior_tabs(posterior)), fit, posterior)


class Dashboard(pn.viewable.Viewer):
    """It displays in a notebook, and goes into a panel layout or `panel.serve` like any panel object."""

    def __init__(self, fit: xr.Dataset, posterior: xr.Dataset | None = None) -> None:
        super().__init__()
        check_fit(fit)
        if posterior is not None:
            posteriors.check_pair(fit, posterior)
        self._fit, self._posterior, self._file = fit, posterior, file_of(fit, posterior)
        self._offline: Tabs = {"Maps": partial(saved_maps, fit)}
        self._tabs = result_tabs(fit, posterior)

    def _heading(self) -> models.Div:
        return heading(self._fit, self._posterior, self._file)

    def __panel__(self) -> pn.Column:
        return Tabbed(self._heading(), self._tabs).layout

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HTML file that needs no network and no Python.

        The velocity slider, zoom, hover and the downloads of pictures and tables work in it. Clicks, the
        model's sliders and PDF files need Python.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> fit.lenskin.dashboard().save("fit.html")
        """
        check_writable(path, overwrite=overwrite)
        tabs = self._tabs | self._offline
        page = offline.page(name_of(self._fit), self._heading(), {k: draw() for k, draw in tabs.items()})
        with atomic_path(path, overwrite=overwrite) as temporary:
            temporary.write_text(page, encoding="utf-8")

"""From data to a fit on one page."""

import html
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import panel as pn
import xarray as xr
from bokeh import models

from ..core.errors import explained
from ..core.progress import Mark
from ..core.saving import write_netcdf
from ..workflows.background import Job
from ..workflows.recipe import Origin, Recipe
from . import dashboard, downloads, layout
from .advice import for_the_page
from .choices import History
from .desk import Desk
from .heading import HEADING_STYLE, heading
from .session import in_turn
from .tabs import Tab, Tabbed
from .verdict import warnings_of

POLL = 400  # ms between looks at a running fit
STATUS_STYLE = (
    HEADING_STYLE + ".warning {white-space: pre-wrap} progress {width: 200px; margin-right: 10px}"
    " .bk-clearfix {max-height: 35vh; overflow-y: auto}"
)
CODE_STYLE = "pre {white-space: pre-wrap; overflow-wrap: anywhere; background: #f6f6f6; padding: 8px}"


class Workbench(pn.viewable.Viewer):
    """It holds the choices and the fit, so that all its pages, and one that is reloaded, show the same.

    Attributes
    ----------
    fit : Dataset or None
        The last fit that was finished.
    script, settings : str
        What has been chosen, as Python and as a settings file. Either repeats the fit.
    """

    def __init__(self, origin: Origin, save: Callable[[xr.Dataset], str] | None = None) -> None:
        """`save` is given each finished fit, and says what it did."""
        super().__init__()
        opened = Recipe(origin).opened()
        method = "fit" if opened.sizes.get("velocity", 1) > 1 else "fit_moment"
        self._history, self._save = History(Recipe(origin, method=method), opened), save
        self._pages: weakref.WeakSet[Page] = weakref.WeakSet()
        self._job: Job | None = None
        self._finished: Job | None = None  # the job that gave `fit`
        self._saved = self._unsaved = ""

    @property
    def fit(self) -> xr.Dataset | None:
        return self._finished.fit if self._finished else None

    @property
    def script(self) -> str:
        return self._history.now.recipe.script()

    @property
    def settings(self) -> str:
        return self._history.now.recipe.settings()

    def _start(self) -> None:
        if not (self._job and self._job.running):
            self._job = Job(self._history.now.recipe, self._finish)

    def _finish(self, job: Job) -> None:
        try:
            self._saved, self._unsaved = self._save(job.fit) if self._save and job.fit else "", ""
        except Exception as error:
            self._saved = ""
            self._unsaved = f"The fit was NOT saved. {explained(error)} Download it under Export."
        self._finished = job

    def _outdated(self) -> str:
        """Why the results on show are not those of the choices on show, if they are not."""
        job, finished = self._job, self._finished
        if job is None or finished is None:
            return ""
        earlier = f"The results shown are of the fit that began at {finished.clock}"
        if job is not finished and not job.running:
            return f"{earlier}, not of the later one that {'failed' if job.error else 'was stopped'}."
        if job is not finished or finished.recipe != self._history.now.recipe:
            return f"{earlier}; " + (
                "another is running." if job.running else "the choices have changed since."
            )
        return ""

    def __panel__(self) -> pn.Column:
        return Page(self).tabs.layout


def _div(name: str, style: str) -> models.Div:
    sheets = [style, *layout.css(flex="none", max_height="none", width="calc(100% - 10px)")]
    return models.Div(disable_math=True, css_classes=[name], stylesheets=sheets)


def _progress(job: Job) -> str:
    if not job.running:
        return "Finished." if job.fit is not None else "The fit failed." if job.error else "Stopped."
    *before, now = job.stages or [Mark("starting")]
    done = dict.fromkeys(f"✓ {mark.stage}" for mark in before if mark.stage != now.stage)
    words = " · ".join([f"Fitting: {now.words(time.monotonic() - job.began)}", *done])
    return f"<progress value='{now.share:.2f}'></progress>{html.escape(words)}"


class Page:
    """One visitor's view of a workbench."""

    def __init__(self, bench: Workbench) -> None:
        self.bench, self.desk = bench, Desk(bench._history, self._changed)
        self.start = pn.widgets.Button(label="Fit", color="primary", width=80, margin=5, on_click=self._start)
        self.stop = pn.widgets.Button(label="Stop", width=80, margin=5, on_click=self._stop)
        self._divs = {name: _div(name, CODE_STYLE) for name in ("script", "settings")}
        self._divs["status"] = _div("status", STATUS_STYLE)
        self._panes = {name: pn.pane.Bokeh(div) for name, div in self._divs.items()}
        self._download = downloads.button("fit.nc", self._write_fit)
        self._own = {"Data": lambda: Tab(self.desk.layout(self.start, self.stop)), "Export": self._export}
        self._headed: Any = bench._history.now.opened
        self.tabs = Tabbed(self._heading(), self._own, self._panes["status"])
        self._document, self._poll = pn.state.curdoc, None
        self._awaiting = not bench._outdated()  # whether to turn to the results when they come
        bench._pages.add(self)
        if self._document and self._document.session_context:
            self._document.on_session_destroyed(lambda _: bench._pages.discard(self))
        self.refresh()

    def _heading(self) -> models.Div:
        data = self.desk.recipe.origin.data
        return heading(
            self._headed, file=Path(data).name if isinstance(data, str) else "", words=for_the_page
        )

    def _write_fit(self, path: Path) -> None:
        if self.bench.fit is not None:
            write_netcdf(self.bench.fit, path, overwrite=False)

    def _export(self) -> Tab:
        def saver(file: str, name: str) -> Any:
            return downloads.button(file, lambda path: path.write_bytes(getattr(self.bench, name).encode()))

        buttons = {"script": [saver("fit.py", "script")], "settings": [saver("fit.toml", "settings")]}
        buttons["settings"].append(self._download)
        columns = (
            pn.Column(pn.Row(*row, stylesheets=layout.FIXED), self._panes[name], stylesheets=layout.REST)
            for name, row in buttons.items()
        )
        return Tab(pn.Row(*columns, stylesheets=layout.SPLIT))

    def _changed(self) -> None:
        for page in list(self.bench._pages):
            in_turn(page._document, page.refresh)

    def _start(self, *_: Any) -> None:
        if self.desk.form.refusals:
            self.desk.notes = ["The fit was not started: mend the field that is marked, or press Undo."]
        else:
            self.desk.notes, self._awaiting = [], True
            self.bench._start()
        self._changed()

    def _stop(self, *_: Any) -> None:
        if self.bench._job:
            self.bench._job.stop()
        self._changed()

    def _status(self) -> str:
        bench, job = self.bench, self.bench._job
        doubts, progress = [*self.desk.notes, bench._outdated()], ""
        if job:
            progress = f"{_progress(job)} {html.escape(bench._saved) * (job is bench._finished)}"
            doubts += [job.error, *(text for text in job.warnings if text not in warnings_of(job.fit))]
        notes = [bench._unsaved, *map(for_the_page, dict.fromkeys(doubts))]
        return progress + "".join(f"<div class='warning'>{html.escape(text)}</div>" for text in notes if text)

    def _show_results(self) -> None:
        fit = self.bench.fit
        if (headed := self.bench._history.now.opened if fit is None else fit) is not self._headed:
            self._headed, results = headed, {} if fit is None else dashboard.result_tabs(fit)
            self.tabs.replace(self._heading(), self._own | results, "Maps" if self._awaiting else None)
            self._awaiting = False

    @pn.io.hold()
    def refresh(self) -> None:
        running = self.bench._job is not None and self.bench._job.running
        self.desk.show()
        for name in ("script", "settings"):
            try:
                text = getattr(self.bench, name)
            except (TypeError, ValueError) as error:
                text = explained(error)
            self._divs[name].text = f"<pre>{html.escape(text)}</pre>"
        self._divs["status"].text = self._status()
        self.start.disabled, self.stop.disabled = running, not running
        self._download.visible = self.bench.fit is not None
        if running and self._poll is None:
            self._poll = pn.state.add_periodic_callback(self._tick, POLL)
        elif not running and self._poll is not None:
            self._poll = self._poll.stop()
        self._show_results()
        pn.io.push_notebook(*self._panes.values())

    def _show_progress(self) -> None:
        self._divs["status"].text = self._status()
        pn.io.push_notebook(self._panes["status"])

    def _tick(self) -> None:
        running = self.bench._job is not None and self.bench._job.running
        in_turn(self._document, self._show_progress if running else self.refresh)

"""Pages under a row of buttons."""

import html
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import panel as pn
from bokeh import models

from ..core.errors import explained
from . import downloads, layout


class Tab(NamedTuple):
    content: Any
    key: str = ""  # HTML of our own
    files: Mapping[str, downloads.Writer] = {}  # by name


Tabs = dict[str, Callable[[], Tab]]


def key_of(text: str) -> models.Div:
    return models.Div(text=text, disable_math=True, css_classes=["key"], stylesheets=layout.KEY)


def _parts(draw: Callable[[], Tab]) -> list[Any]:
    try:
        tab = draw()
    except Exception as error:  # or the page would stay blank
        return [pn.pane.HTML(html.escape(explained(error)), stylesheets=layout.NOTE, css_classes=["failed"])]
    if not (tab.key or tab.files):
        return [tab.content]
    buttons = (downloads.button(name, write) for name, write in tab.files.items())
    foot = pn.Row(key_of(tab.key), *buttons, stylesheets=layout.PAIR)
    return [pn.Column(tab.content, stylesheets=layout.ROOM), foot]


class Tabbed:
    """A row of buttons, and the page that each shows. A page is drawn when it is first opened."""

    def __init__(self, heading: models.Div, tabs: Tabs, *foot: Any) -> None:
        """The `foot` is shown under every page."""
        self._bar = pn.widgets.RadioButtonGroup(margin=(0, 5), stylesheets=layout.TABS, css_classes=["pages"])
        self._pages: dict[Callable[[], Tab], pn.Column] = {}
        self.layout, self._foot = pn.Column(stylesheets=layout.window()), foot
        self.replace(heading, tabs, None)
        self._bar.param.watch(self._turn, "value")

    def replace(self, heading: models.Div, tabs: Tabs, first: str | None) -> None:
        """A page that stays keeps what is on it. Unless a `first` is named, the open tab stays open."""
        self._tabs = tabs
        self._pages = {
            draw: self._pages[draw] if draw in self._pages else pn.Column(**layout.page(title))
            for title, draw in tabs.items()
        }
        opened = next(title for title in (first, self._bar.value, *tabs) if title in tabs)
        self._bar.param.update(options=list(tabs), value=opened)
        self._turn()
        self.layout[:] = [heading, self._bar, *self._pages.values(), *self._foot]

    def _turn(self, *_: Any) -> None:
        for draw, page in self._pages.items():
            page.visible = draw is self._tabs[self._bar.value]
            if page.visible and not page.objects:
                page[:] = _parts(draw)

"""A page that needs neither Python nor a network: bokeh alone, with every channel in the file."""

import re
from typing import Any

import numpy as np
import xarray as xr
from bokeh import embed, models, resources

from ..core.errors import XlenskinError
from . import channels, downloads, layout
from .figures import Figures
from .tabs import Tab, key_of

MOST_VALUES = 30_000_000  # makes a file of about 160 MB: more channels, against the time to open it
# Bokeh links the scripts of every model that panel has defined, although this page uses none of them.
LINKED_SCRIPT = re.compile(r'^ *<script [^<>]*src="[^"]*"[^<>]*></script>$', re.MULTILINE)
SWITCH = "pages.forEach((page, k) => { page.visible = k == bar.active })"
TURN = """
slider.title = titles[slider.value]
shown.forEach((source, k) => { source.data = {...source.data, image: [stacks[k].data.frame[slider.value]]} })
"""


def channel_maps(fit: xr.Dataset) -> Any:
    maps, count = channels.fit_maps(fit), channels.velocities_of(fit).size
    if (size := count * sum(shown.plane.lookup.size for shown in maps)) > MOST_VALUES:
        raise XlenskinError(
            f"The channel maps hold {size:,} values, past the limit of {MOST_VALUES:,} for one page. Save "
            "fewer channels, as in fit.sel(velocity=slice(-400, 400)).lenskin.dashboard().save(path)."
        )
    first = channels.brightest_channel(fit)
    figures = Figures(channels.arranged_maps([shown.panel(fit, first) for shown in maps]), "maps")
    if count == 1:
        return figures.model
    frames = ([m.plane.resampled(m.values(fit, k)).astype(np.float32) for k in range(count)] for m in maps)
    titles = [channels.slider_title(fit, k) for k in range(count)]
    slider = models.Slider(start=0, end=count - 1, value=first, title=titles[first], **channels.SLIDER)
    shared = {
        "slider": slider,
        "titles": titles,
        "shown": [plot.renderers[0].data_source for plot in figures.plots],
        "stacks": [models.ColumnDataSource({"frame": stack}) for stack in frames],
    }
    slider.js_on_change("value", models.CustomJS(args=shared, code=TURN))
    return models.Column(
        slider, models.Column(figures.model, stylesheets=layout.ROOM), stylesheets=layout.SPLIT
    )


def _parts(tab: Tab) -> list[Any]:
    """The PDF files would take long to make, and few would be wanted."""
    links = [downloads.link(name, write) for name, write in tab.files.items() if not name.endswith(".pdf")]
    foot = models.Row(key_of(" &nbsp; ".join([tab.key, *links])), stylesheets=layout.PAIR)
    return [models.Column(tab.content, stylesheets=layout.ROOM), foot]


def page(title: str, heading: Any, tabs: dict[str, Tab]) -> str:
    pages = [
        models.Column(*_parts(tab), visible=k == 0, **layout.page(name))
        for k, (name, tab) in enumerate(tabs.items())
    ]
    bar = models.RadioButtonGroup(labels=list(tabs), active=0, stylesheets=layout.TABS, css_classes=["pages"])
    bar.js_on_change("active", models.CustomJS(args={"bar": bar, "pages": pages}, code=SWITCH))
    whole = models.Column(heading, bar, *pages, stylesheets=layout.window(saved=True))
    return LINKED_SCRIPT.sub("", embed.file_html(whole, resources.INLINE, title))

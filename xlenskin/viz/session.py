"""When a page's bokeh models may be changed."""

from collections.abc import Callable
from functools import partial
from typing import Any

from panel.io.state import set_curdoc


def _held(document: Any, redraw: Callable[[], None]) -> None:
    """bokeh then sends the changes, in order. panel's own queue can strand its last message for good."""
    document.hold("combine")
    try:
        with set_curdoc(document):  # or it is that of the page on which the click was
            redraw()
    finally:
        document.unhold()


def in_turn(document: Any, redraw: Callable[[], None]) -> None:
    """A served page's need its document's lock, which panel lacks when a click follows close on a change.

    Any other page is redrawn at once.
    """
    if document is not None and document.session_context:
        document.add_next_tick_callback(partial(_held, document, redraw))
    else:
        redraw()

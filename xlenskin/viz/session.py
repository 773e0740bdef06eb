"""When a page's bokeh models may be changed."""

from collections.abc import Callable
from typing import Any


def in_turn(document: Any, redraw: Callable[[], None]) -> None:
    """A served page's need its document's lock, which panel lacks when a click follows close on a change.

    Any other page is redrawn at once.
    """
    if document is not None and document.session_context:
        document.add_next_tick_callback(redraw)
    else:
        redraw()

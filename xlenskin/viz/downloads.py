"""Files that a page offers. Each is made by a function that writes to a path."""

import base64
import html
import io
import tempfile
from collections.abc import Callable
from pathlib import Path

import panel as pn

from ..core.errors import explained
from . import layout

Writer = Callable[[Path], object]


def _contents(name: str, write: Writer) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / name)
        return path.read_bytes()


def button(name: str, write: Writer) -> pn.Row:
    """The file is made when it is asked for. If that fails, the reason stands beside the button."""
    reason = pn.pane.HTML(visible=False, stylesheets=layout.NOTE, width=300)

    def made() -> io.BytesIO:
        try:
            reason.visible = False
            return io.BytesIO(_contents(name, write))
        except Exception as error:
            reason.param.update(object=html.escape(explained(error)), visible=True)
            raise

    download = pn.widgets.FileDownload(callback=made, filename=name, margin=(2, 5), stylesheets=layout.SMALL)
    return pn.Row(reason, download, stylesheets=layout.FIXED)


def link(name: str, write: Writer) -> str:
    """For a page without Python, which must hold the file."""
    address = f"data:application/octet-stream;base64,{base64.b64encode(_contents(name, write)).decode()}"
    return f"<a download='{html.escape(name)}' href='{address}'>Download {html.escape(name)}</a>"

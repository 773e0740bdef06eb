"""A page served to this machine alone."""

import logging
import socket
import webbrowser
from collections.abc import Callable
from typing import Any

import panel as pn
import xarray as xr
from bokeh import models

from . import dashboard
from .heading import heading
from .tabs import Tabbed

ADDRESS = "127.0.0.1"
ENDED = """
for (const part of document.body.children) Object.assign(part, {inert: true}).style.opacity = 0.35
const note = document.body.appendChild(document.createElement("div"))
note.role = "alert"
note.textContent = "The server has ended, or cannot be reached, so this page no longer works. " +
    "If xlenskin view is still running, reload the page; nothing is lost."
note.style.cssText = "position: fixed; inset: 0 0 auto; z-index: 9999; padding: 16px;" +
    "font: 16px sans-serif; color: white; background: #a04000"
"""


def result_page(result: xr.Dataset, posterior: xr.Dataset | None) -> Callable[[], Any]:
    """What makes each visitor's own page. Whatever cannot be shown is refused here, before serving."""
    if result.attrs["xlenskin_result"] == "posterior":
        tabs = dashboard.posterior_tabs(result)
        return lambda: Tabbed(heading(result), tabs).layout
    return result.lenskin.dashboard(posterior=posterior).__panel__


def _session(page: Callable[[], Any]) -> Any:
    """A page that says when it has lost its server."""
    document = pn.state.curdoc
    document.config.update(reconnect_session=False, notify_connection_status=False)
    document.js_on_event("connection_lost", models.CustomJS(code=ENDED))
    return page()


def serve(page: Callable[[], Any], title: str, *, port: int, open_browser: bool) -> None:
    """Until Ctrl-C."""
    options: dict[str, Any] = {"title": title, "verbose": False}
    try:
        with socket.create_server((ADDRESS, port)) as probe:
            port = probe.getsockname()[1]
    except OSError as error:
        raise OSError(f"Port {port} is in use or not allowed; choose another with --port.") from error
    logging.basicConfig(level=logging.WARNING)  # or a failure in a page would leave no trace
    origins = [f"{host}:{port}" for host in ("localhost", ADDRESS)]
    server = pn.serve(
        lambda: _session(page),
        port=port,
        address=ADDRESS,
        start=False,
        show=False,
        websocket_origin=origins,
        **options,
    )
    url = f"http://localhost:{server.port}/"
    print(f"Serving {url} to this machine only. Press Ctrl-C to stop.", flush=True)
    if open_browser:
        server.io_loop.add_callback(webbrowser.open, url)
    server.start()
    server.io_loop.start()  # panel stops it on Ctrl-C

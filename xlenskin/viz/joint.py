"""Every view of a joint fit on one page."""

from functools import partial

import xarray as xr

from ..results.joint import as_one_fit, part_of, read_ties
from . import offline
from .dashboard import Dashboard, Tabs, _table, fit_tabs


class JointDashboard(Dashboard):
    """Each observation's pages under its name, then the table of the whole and any posterior's pages."""

    def __init__(self, tree: xr.DataTree, posterior: xr.Dataset | None = None) -> None:
        super().__init__(whole := as_one_fit(tree), posterior)
        names = [tie.name for tie in read_ties(tree)] if tree.is_root else [str(tree.name)]
        sampled = {title: draw for title, draw in self._tabs.items() if title not in fit_tabs(whole)}
        tabs: Tabs = {}
        self._offline = {}
        for name in names:
            fit = part_of(tree, name)
            tabs |= {f"{k} ({name})": draw for k, draw in fit_tabs(fit).items() if k != "Parameters"}
            self._offline[f"Maps ({name})"] = partial(offline.channel_maps, fit)
        self._tabs = tabs | {"Parameters": partial(_table, tree)} | sampled

"""Every view of a joint fit on one page."""

from functools import partial

import xarray as xr

from ..results.joint import as_one_fit, part_of, read_ties
from .dashboard import Dashboard, fit_tabs, posterior_tabs, saved_maps, table_tab, with_report
from .heading import file_of
from .tabs import Tabs


class JointDashboard(Dashboard):
    """Each observation's pages under its name, then the table of the whole and any posterior's pages."""

    def __init__(self, tree: xr.DataTree, posterior: xr.Dataset | None = None) -> None:
        super().__init__(as_one_fit(tree), posterior)
        names = [tie.name for tie in read_ties(tree)] if tree.is_root else [str(tree.name)]
        tabs: Tabs = {}
        self._offline, self._file = {}, file_of(tree.root, posterior)
        for name in names:
            fit = part_of(tree, name)
            tabs |= {
                f"{title} ({name})": draw for title, draw in fit_tabs(fit, tree.root.children[name]).items()
            }
            self._offline[f"Maps ({name})"] = partial(saved_maps, fit)
        tabs |= {"Parameters": partial(table_tab, tree, "parameters")}
        self._tabs = with_report(
            tabs | ({} if posterior is None else posterior_tabs(posterior)), tree, posterior
        )

"""A joint fit's numbers as a table."""

import pandas as pd
import xarray as xr

from .joint import part_of, read_ties
from .summary import Summary, fit_rows, summary

OWN = ("magnification", "mean_dispersion", "psf_width_factor", "lsf_width_factor", "reduced_chi_square")
OF_OWN_DISC = ("v_flat", "v_sin_i", "radial_extent")


def joint_summary(tree: xr.DataTree) -> Summary:
    """What is one observation's alone starts with its name. The first's parameters are the plain ones."""
    if not tree.is_root:
        return summary(part_of(tree))
    ties, table = read_ties(tree), fit_rows(tree.to_dataset())
    tables = [table]
    for tie in ties:
        own = summary(part_of(tree, tie.name))
        has_own_disc = any(name.startswith(("rotation_", "disk_inclination")) for name in tie.own)
        names = [name for name in (*OWN, *OF_OWN_DISC * has_own_disc) if name in own.index]
        if not tie.prefix:
            names = [name for name in names if name not in table.index or (name == OWN[-1] and len(ties) > 1)]
        tables.append(
            own.loc[names].rename(
                index=lambda k, tie=tie: f"{tie.name}_{k}" if tie.prefix or k in table.index else k
            )
        )
    return Summary(pd.concat(tables))

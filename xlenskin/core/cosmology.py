"""The cosmology that a user chose, and its distances."""

from typing import Any

import numpy as np

from .common import as_positive
from .errors import XlenskinError


def chosen_cosmology(cosmology: Any) -> Any:
    from astropy import cosmology as known  # slow to import

    if cosmology is not None and not isinstance(cosmology, known.FLRW):
        raise XlenskinError(f"cosmology is {cosmology!r}; give one from astropy.cosmology, such as Planck18.")
    return cosmology or known.Planck18


def distance_ratio(lens_redshift: Any, source_redshift: Any, cosmology: Any) -> float:
    """D_ls / D_s."""
    near, far = (
        as_positive(lens_redshift, "", "lens_redshift"),
        as_positive(source_redshift, "", "The source's redshift"),
    )
    if near >= far:
        raise XlenskinError(
            f"lens_redshift is {near:g}; the lens must be in front of the source, at {far:g}."
        )
    cosmology = chosen_cosmology(cosmology)
    to_lens, to_source = (
        cosmology.comoving_transverse_distance(z) / cosmology.hubble_distance for z in (near, far)
    )
    # Hogg (1999), equation 19.
    return float(
        np.sqrt(1 + cosmology.Ok0 * to_lens**2)
        - to_lens / to_source * np.sqrt(1 + cosmology.Ok0 * to_source**2)
    )

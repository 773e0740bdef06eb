"""Ranking models by their marginal evidence."""

import json
import math
import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING

import xarray as xr

from ..core.common import XlenskinWarning
from ..core.errors import XlenskinError

if TYPE_CHECKING:
    import pandas as pd

# Jeffreys's scale as Trotta (2008) gives it, in ln B.
VERDICTS = ((5.0, "decisively worse"), (2.5, "moderately worse"), (1.0, "weakly worse"))
SAME = {
    "mask": "Fit every model with the same mask=.",
    "noise": "Fit every model to the same cube, with the same noise and the same correlated_noise=. Where "
    "their misfit_share differs, give one fit as mesh= to every sample.",
    "data": "Fit every model to the same cube.",
}


def _check_comparable(posteriors: Mapping[str, xr.Dataset]) -> None:
    from .dataset import check_posterior

    if isinstance(posteriors, xr.Dataset) or not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise XlenskinError(
            "Give two or more posteriors by name, as in compare({'tanh': one, 'arctan': other})."
        )
    for name, posterior in posteriors.items():
        check_posterior(posterior, repr(name))
        if "log_marginal_evidence" not in posterior.attrs or posterior.attrs["method"] == "zeus":
            raise XlenskinError(
                f"{name!r} has no marginal evidence; sample with method='importance' or 'nested'."
            )
    (first, one), *rest = posteriors.items()
    for name, other in rest:
        for what, remedy in SAME.items():
            if one.attrs[f"{what}_fingerprint"] != other.attrs[f"{what}_fingerprint"]:
                raise XlenskinError(
                    f"{first!r} and {name!r} differ in their {what}, so their evidences cannot be compared. "
                    + remedy
                )


def _doubts(posteriors: Mapping[str, xr.Dataset]) -> list[str]:
    found, meshes = [], {posterior.attrs["mesh_fingerprint"] for posterior in posteriors.values()}
    for name, posterior in posteriors.items():
        if not posterior.attrs["converged"]:
            found.append(f"The sampling of {name!r} did not converge, so its evidence may be wrong.")
        if json.loads(posterior.attrs["options"]).get("brightness") == "moment" and len(meshes) > 1:
            found.append(
                f"{name!r} takes its brightness from the data, which its evidence does not pay for; "
                "fit with brightness='joint', or sample every model with one mesh=."
            )
    for pair in combinations(posteriors, 2):
        priors = [json.loads(posteriors[name].attrs["priors"]) for name in pair]
        models = [json.loads(posteriors[name].attrs["model"]) for name in pair]
        # A name that two kinds of curve share, such as zeta, need not mean the same thing in both.
        first, second = ({k: (p["type"], p.get("name")) for k, p in model.items()} for model in models)
        unlike = tuple(f"{k}_" for k in first if first[k] != second.get(k))
        shared = [n for n in priors[0] if n in priors[1] and not n.startswith(unlike)]
        if differing := [n for n in shared if priors[0][n] != priors[1][n]]:
            found.append(
                f"{pair[0]!r} and {pair[1]!r} have different priors for {', '.join(differing)}. "
                "That difference is part of their Bayes factor."
            )
    return found


def compare(posteriors: Mapping[str, xr.Dataset]) -> "pd.DataFrame":
    """Rank models of one data set by their marginal evidence, the best first.

    Parameters
    ----------
    posteriors
        Results of `sample` with method "importance" or "nested", by name. Their data, mask and noise must
        be the same.

    Returns
    -------
    pandas.DataFrame
        `log_marginal_evidence` and `log_bayes_factor` (against the best model; natural logarithms), each
        with an `_error`, and a `verdict` on Jeffreys's scale, taken two errors short of the Bayes factor.
        Between fits with different meshes the Bayes factor's error includes the meshes' share.

    Examples
    --------
    >>> table = xl.compare({"tanh": posterior, "the same": posterior})
    >>> table["log_bayes_factor"].tolist()
    [0.0, 0.0]
    """
    import pandas as pd

    _check_comparable(posteriors)
    for message in _doubts(posteriors):
        warnings.warn(message, XlenskinWarning, stacklevel=2)
    ranked = sorted(posteriors, key=lambda name: -posteriors[name].attrs["log_marginal_evidence"])
    best, rows = posteriors[ranked[0]].attrs, {}
    for name in ranked:
        own = posteriors[name].attrs
        kinds = ["log_marginal_evidence_error"]
        kinds += ["mesh_error"] * (own["mesh_fingerprint"] != best["mesh_fingerprint"])
        error = 0.0 if name == ranked[0] else math.hypot(*(a[kind] for a in (own, best) for kind in kinds))
        factor = own["log_marginal_evidence"] - best["log_marginal_evidence"]
        verdict = next((word for least, word in VERDICTS if -factor - 2 * error >= least), "inconclusive")
        rows[name] = {
            "log_marginal_evidence": own["log_marginal_evidence"],
            "log_marginal_evidence_error": own["log_marginal_evidence_error"],
            "log_bayes_factor": factor,
            "log_bayes_factor_error": error,
            "verdict": "best" if name == ranked[0] else verdict,
        }
    return pd.DataFrame.from_dict(rows, orient="index")

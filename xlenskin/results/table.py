"""A fit's table of parameters, from their draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.common import Array, Values
from ..core.intervals import interval
from ..core.parameters import Prior
from ..evidence.problem import STRENGTH
from ..fitting.space import within_prior
from ..model.model import Model, declarations
from .draws import in_true_size

DIMS = ("parameter", "other_parameter")
COLUMNS = ("unit", "estimate", "error", "low", "high", "start", "covariance")


def parameter_table(
    model: Model,
    priors: Mapping[str, Prior],
    draws: Array,
    sheet: Array,
    strengths: Mapping[str, tuple[float, float]],
    start: Values,
) -> dict[str, Any]:
    """The model's parameters, drawn as (draw, parameter); then regularisation `strengths` as (value, error).

    The covariance has the draws' correlations, and the errors on its diagonal.
    """
    declared = declarations(model)
    draws, names = in_true_size(model, list(declared), draws, sheet), [*declared, *strengths]
    value, error = np.reshape(list(strengths.values()), (-1, 2)).T
    low, high = (
        np.r_[end, np.clip(value * np.exp(sign * error / value), *STRENGTH.usual)]
        for end, sign in zip(interval(draws), (-1, 1), strict=True)
    )
    error = np.r_[(high - low)[: len(declared)] / 2, error]
    scores = (draws[1:] - draws[1:].mean(axis=0)) / (draws[1:].std(axis=0) + 1e-300)
    correlation = np.eye(len(names))
    correlation[: len(declared), : len(declared)] = scores.T @ scores / len(scores)
    turned = {
        n: within_prior(start[n], declared[n], priors[n])
        for n in declared
        if n in priors and declared[n].period
    }
    columns = {
        "unit": [one.unit for one in declared.values()] + [""] * len(strengths),
        "estimate": np.r_[draws[0], value],
        "error": error,
        "low": low,
        "high": high,
        "start": [(start | turned)[name] for name in names],
    }
    return (
        dict.fromkeys(DIMS, names)
        | {k: (DIMS[0], v) for k, v in columns.items()}
        | {"covariance": (DIMS, correlation * np.outer(error, error))}
    )

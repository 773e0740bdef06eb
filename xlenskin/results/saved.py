"""A finished fit as a list of observations. That of a single one is a list of one."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import xarray as xr

from ..core.common import check_choice
from ..core.errors import XlenskinError
from ..core.parameters import Prior, restored
from ..model.joint import JointModel, Tie
from ..model.stored import model_from_json
from .joint import as_one_fit, name_for, part_of, read_ties
from .migrations import migrated
from .stored import estimates


def priors_of(fit: xr.Dataset) -> dict[str, Prior]:
    return {name: restored(prior) for name, prior in json.loads(fit.attrs["priors"]).items()}


class Saved(NamedTuple):
    result: xr.Dataset | xr.DataTree  # as it was given
    whole: xr.Dataset  # the first observation's fit, with the parameters and the verdict of all
    fits: list[xr.Dataset]
    ties: list[Tie]

    @classmethod
    def of(cls, result: Any) -> Self:
        if not isinstance(result, xr.DataTree):
            tie = Tie("", {name: name for name in estimates(result)})
            return cls(result, result, [migrated(result)], [tie])
        ties = read_ties(result)
        return cls(result, as_one_fit(result), [migrated(part_of(result, tie.name)) for tie in ties], ties)

    @property
    def priors(self) -> dict[str, Prior]:
        return priors_of(self.whole)

    @property
    def model(self) -> JointModel:
        return JointModel(self.ties, [model_from_json(fit.attrs["model"]) for fit in self.fits], self.priors)

    def index_of(self, observed: xr.DataArray) -> int:
        """Which of the observations some data are."""
        if not isinstance(self.result, xr.DataTree):
            return 0
        return [tie.name for tie in self.ties].index(name_for(self.result, observed))

    def data(self, observations: Any) -> list[xr.DataArray]:
        """Of each, given one of them or any by name. The fit's own copies stand in for the rest."""
        if isinstance(observations, xr.DataArray):
            observations = {self.ties[self.index_of(observations)].name: observations}
        if not isinstance(observations, Mapping) or isinstance(observations, xr.Dataset):
            raise XlenskinError("Give the observations by name, as to xlenskin.fit, or leave them out.")
        for name in observations:
            check_choice("observation", name, [tie.name for tie in self.ties])
        return [
            observations.get(tie.name, fit["data"]) for tie, fit in zip(self.ties, self.fits, strict=True)
        ]

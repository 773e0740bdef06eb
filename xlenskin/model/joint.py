"""Several observations' models as one, and which parameters of the whole each of them takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..core.common import Values
from ..core.parameters import Parameter, Prior, Setting
from ..disk.stars import apparent_axis_ratio, distorted
from .model import Model, declarations, settings

OUTLINE = ("disk_inclination", "disk_position_angle", "disk_x", "disk_y")
FLATTENING = Prior(0.0, 0.6, "norm", (("loc", 0.2), ("scale", 0.1)))
# Discs are not quite round, nor centred on their gas, and a few are far from it: hence Student's t.
ELLIPTICITY_SCATTER = 0.035  # rms 0.05 in each part, for discs that are about 7 % out of round
CENTRE_SCATTER = 0.4  # kpc
TAILS = 4.0
WIDEST_ELLIPTICITY, WIDEST_SHIFT = 3.0, 30.0  # the second in scatters
# What lets an image's outline differ from the gas's, each with the part of the outline that it serves.
SLACK = {
    "flattening": ("disk_inclination", Parameter("", limits=(0.0, 1.0))),
    "stretch": ("disk_inclination", Parameter("")),
    "skew": ("disk_position_angle", Parameter("")),
    "shift_x": ("disk_x", Parameter("arcsec")),
    "shift_y": ("disk_y", Parameter("arcsec")),
}


def scattered(scale: float, limit: float) -> Prior:
    return Prior(-limit, limit, "t", (("df", TAILS), ("scale", scale)))


def slack_priors(kpc_per_arcsec: float, lumpiness: float = 0.0, radius: float = 0.0) -> dict[str, Prior]:
    """Lumps that give the light's higher harmonics the rms amplitude `lumpiness` give as much to the first
    two, which pass for a shift and an ellipticity. `radius` is the light's mean, in arcseconds.
    """
    shape = scattered(math.hypot(ELLIPTICITY_SCATTER, math.sqrt(2) * lumpiness), WIDEST_ELLIPTICITY)
    shift = math.hypot(CENTRE_SCATTER / kpc_per_arcsec, radius * lumpiness)
    centre = scattered(shift, WIDEST_SHIFT * shift)
    return dict(zip(SLACK, (FLATTENING, shape, shape, centre, centre), strict=True))


@dataclass(frozen=True)
class Tie:
    """One observation's parameters, from those of the joint fit."""

    name: str
    names: dict[str, str]  # each of its own model's that is simply one of the joint fit's
    gas: dict[str, str] = field(default_factory=dict)  # each of an image's outline that follows the gas's
    prefix: str = ""  # of the names that are this observation's alone; the first has none
    shared: dict[str, int] = field(default_factory=dict)  # each departure that is an earlier observation's

    @classmethod
    def whole(cls, name: str, model: Model, strengths: Sequence[str] = ()) -> "Tie":
        """The first observation's, whose names are the joint fit's."""
        return cls(name, {own: own for own in (*declarations(model), *strengths)})

    @property
    def slack(self) -> dict[str, str]:
        """The joint fit's name for each way in which the outline may differ."""
        return {k: f"{self.prefix}disk_{k}" for k, (served, _) in SLACK.items() if served in self.gas}

    @property
    def needs(self) -> set[str]:
        return {*self.names.values(), *self.gas.values(), *self.slack.values()}

    @property
    def own(self) -> list[str]:
        """The names in its own model of those that it brings to the joint fit."""
        return [local for local, joint in self.names.items() if joint == self.prefix + local]

    def values(self, joint: Values) -> Values:
        local = {name: joint[source] for name, source in (self.names | self.gas).items() if source in joint}
        if not self.gas:
            return local
        slack = dict.fromkeys(SLACK, 0.0) | {k: joint[name] for k, name in self.slack.items()}
        plain = apparent_axis_ratio(local["disk_inclination"], slack["flattening"])
        ratio, turn = distorted(plain, slack["stretch"], slack["skew"])
        return local | {
            "disk_inclination": math.degrees(math.acos(min(ratio, 1 - 1e-12))),
            "disk_position_angle": local["disk_position_angle"] + turn * ("skew" in self.slack),
            "disk_x": local["disk_x"] + slack["shift_x"],
            "disk_y": local["disk_y"] + slack["shift_y"],
        }

    def slack_for(self, local: Values, joint: Values) -> Values:
        """The slack that gives an image the outline in `local`, for the gas and flattening in `joint`."""
        if not self.gas:
            return {}
        gas = local | {name: joint[source] for name, source in self.gas.items()}
        flattening = joint.get(self.slack.get("flattening", ""), 0.0)
        size = -math.log(math.cos(math.radians(local["disk_inclination"])))
        twice = 2 * math.radians(local["disk_position_angle"] - gas["disk_position_angle"])
        expected = -math.log(apparent_axis_ratio(gas["disk_inclination"], flattening))
        found = {
            "flattening": flattening,
            "stretch": size * math.cos(twice) - expected,
            "skew": size * math.sin(twice),
            "shift_x": local["disk_x"] - gas["disk_x"],
            "shift_y": local["disk_y"] - gas["disk_y"],
        }
        return {name: found[k] for k, name in self.slack.items()}


@dataclass(frozen=True)
class _Own:
    """What one observation adds to the first's model. It stands in for a component."""

    declared: dict[str, Parameter]
    given: dict[str, Setting]

    def _declared(self) -> dict[str, Parameter]:
        return self.declared

    def _settings(self) -> dict[str, Setting]:
        return self.given


class JointModel(Model):
    """The first observation's model, with one more component for each of the others."""

    def __init__(self, ties: Sequence[Tie], models: Sequence[Model], priors: Mapping[str, Prior]) -> None:
        """`priors` holds those of the slack, under the joint fit's names."""
        parts: dict[str, Any] = dict(models[0]._components)
        for tie, model in zip(ties[1:], models[1:], strict=True):
            declared, given = declarations(model), settings(model)
            own = [name for name in tie.own if name in declared]
            parts[tie.name] = _Own(
                {name: declared[name] for name in own} | {f"disk_{k}": SLACK[k][1] for k in tie.slack},
                {name: given[name] for name in own} | {f"disk_{k}": priors[n] for k, n in tie.slack.items()},
            )
        vars(self)["_components"] = parts

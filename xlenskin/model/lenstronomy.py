"""Lenses to and from lenstronomy's keywords. lenstronomy itself is not needed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..core.common import Values, as_number, check_choice
from ..core.errors import XlenskinError
from ..core.parameters import COMPONENT_TYPES
from ..lens.base import Deflector
from .model import Model, deflector_fields, deflectors

X_SIGNS = {"west": 1, "east": -1}


def _mirrored(part: Deflector, fields: Values, sign: int) -> Values:
    named = {role: field for field, (_, role) in part._borrowed().items()} | part._roles()
    return fields | {
        named[role]: sign * fields[named[role]] for role in named.keys() & {"x", "position_angle"}
    }


def to_lenstronomy(model: Model, values: Values, x_axis: str) -> tuple[list[str], list[dict[str, Any]]]:
    check_choice("x_axis", x_axis, X_SIGNS)
    profiles, sign = [], X_SIGNS[x_axis]
    for name, part in deflectors(model).items():
        fields = _mirrored(part, deflector_fields(model, name, values), sign)
        if part._own or (profile := part._to_lenstronomy(fields, sign)) is None:
            raise XlenskinError(
                f"lenstronomy has no profile known to match {name}, a {type(part).__name__}; convert this "
                "lens yourself, from the fit's estimates."
            )
        profiles.append(profile)
    return [kind for kind, _ in profiles], [keywords for _, keywords in profiles]


def _read(profile: str, keywords: Mapping[str, Any], sign: int) -> tuple[type[Deflector], Values]:
    kinds = {p: k for k in COMPONENT_TYPES.values() if issubclass(k, Deflector) for p in k._readers}
    check_choice("lenstronomy profile", profile, kinds)
    numbers = {key: as_number(value, "", f"{profile}'s {key}") for key, value in keywords.items()}
    if numbers.get("ra_0") or numbers.get("dec_0"):
        raise XlenskinError(
            f"{profile} has its origin off (0, 0). Set ra_0 and dec_0 to zero, which only shifts the source."
        )
    if sign < 0:
        numbers |= {key: -numbers[key] for key in numbers.keys() & {"center_x", "e2", "gamma2"}}
        numbers |= {key: math.pi - numbers[key] for key in numbers.keys() & {"psi_ext", "phi_m"}}
    try:
        return kinds[profile], kinds[profile]._readers[profile](numbers)
    except KeyError as error:
        raise XlenskinError(f"{profile}'s keywords lack {error}; list them in the profiles' order.") from None


def _hosted(fields: Values, others: Mapping[str, Values]) -> dict[str, Any]:
    """A multipole's fields, against the deflector at its centre."""
    for name, host in others.items():
        if "einstein_radius" in host and math.hypot(host["x"] - fields["x"], host["y"] - fields["y"]) < 1e-9:
            own = {field: value for field, value in fields.items() if field not in ("x", "y")}
            return own | {"host": name, "amplitude": fields["amplitude"] / host["einstein_radius"]}
    raise XlenskinError(
        "A MULTIPOLE must share its centre with a power law or an isothermal profile; move it."
    )


def from_lenstronomy(
    profiles: Sequence[str], keywords: Sequence[Mapping[str, Any]], x_axis: str
) -> dict[str, Any]:
    """Deflectors by name: lens, lens2 …, shear, sheet, multipole, multipole2 …"""
    check_choice("x_axis", x_axis, X_SIGNS)
    if isinstance(profiles, str) or isinstance(keywords, Mapping) or len(profiles) != len(keywords):
        raise XlenskinError(
            "Give lenstronomy's lens_model_list and kwargs_lens: two lists of the same length."
        )
    kinds: dict[str, type[Deflector]] = {}
    fields = {}
    for pair in zip(profiles, keywords, strict=True):
        kind, read = _read(*pair, X_SIGNS[x_axis])
        count = sum(other._stem == kind._stem for other in kinds.values())
        name = kind._stem + (str(count + 1) if count else "")
        kinds[name], fields[name] = kind, read
    return {"lens": None, "shear": None} | {
        name: kind(**_hosted(fields[name], fields) if hasattr(kind, "host") else fields[name])
        for name, kind in kinds.items()
    }

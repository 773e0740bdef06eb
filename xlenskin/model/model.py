"""Components together: their parameters' names and roles, and the lens equation."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from types import EllipsisType
from typing import Any, TypeVar

import numpy as np

from ..core.common import Array, Values, check_choice, unknown_name
from ..core.errors import XlenskinError
from ..core.parameters import Component, Parameter, Setting
from ..disk import free_curves, masses  # noqa: F401 (their curves register themselves)
from ..disk.additions import Addition
from ..disk.blend import NAMED_BLENDS, Blend
from ..disk.component import Disk
from ..disk.curves import DispersionCurve, RotationCurve
from ..lens.base import Deflector
from ..lens.deflectors import PowerLaw, Shear
from ..lens.images import ImagePositions, image_offsets
from ..lens.placement import Placement
from ..lens.ties import lent_parameter

Part = TypeVar("Part", bound=Component)

RING_STEPS = 3
PLACEMENT = "offset"  # the name of the component that a joint fit gives each observation but the first
SLOTS: dict[str, tuple[type[Component], str]] = {
    "lens": (Deflector, "PowerLaw()"),
    "shear": (Deflector, "Shear()"),
    "disk": (Disk, "Disk()"),
    "rotation": (RotationCurve, "'tanh' or TanhRotation()"),
    "dispersion": (DispersionCurve, "'constant' or ConstantDispersion()"),
    "lines": (Blend, "'OII' or Blend(lines=['Halpha', 'NII'])"),
    "images": (ImagePositions, "ImagePositions(positions=[(1.2, 0.3), (-0.8, -0.1)])"),
}
NAMED: dict[str, Mapping[str, Callable[[], Component]]] = {
    "rotation": RotationCurve._named,
    "dispersion": DispersionCurve._named,
    "lines": NAMED_BLENDS,
}


def _component(name: str, given: Any) -> Component:
    if isinstance(given, str) and name in NAMED:
        check_choice("blend" if name == "lines" else f"{name} curve", given, NAMED[name])
        return NAMED[name][given]()
    if name in SLOTS and not isinstance(given, SLOTS[name][0]):
        raise XlenskinError(f"Model's {name} is {given!r}; give something like {SLOTS[name][1]}, or None.")
    if name not in SLOTS and not isinstance(given, Deflector | Addition | Placement):
        raise XlenskinError(
            unknown_name("Model keyword", name, SLOTS)
            + " Any other must be a deflector, a Bar, Wings, an Outflow or a Companion."
        )
    if name == "source" or not name.isidentifier():
        raise XlenskinError(
            f"A component cannot be named {name!r}; rename it to one word other than 'source'."
        )
    return given


class Model:
    """An immutable set of named components. `None` drops one.

    In any field of a component, nothing leaves it free, a number or Quantity fixes it, `(low, high)` gives it
    a flat prior and a frozen `scipy.stats` distribution gives it that prior. Parameters are named
    `<component>_<field>`. A deflector's centre, axis ratio or position angle may instead be the name of
    another deflector, which ties it to that one's.

    Parameters
    ----------
    lens, shear : Deflector
        Unless given, the shear is a free `Shear()` beside a lens, and there is none with `lens=None`.
    disk : Disk
    rotation, dispersion
        A curve, or its name: "arctan", "tanh", "multi" or "mass"; "constant", "linear", "power" or
        "exponential".
    lines : Blend or str
        A doublet or blend that shares the disc's kinematics, such as "OII".
    images : ImagePositions
        Where one point of the source appears, for lenses that the blind search cannot untangle.
    **others
        Each adds a deflector, a `Bar`, `Wings`, an `Outflow` or a `Companion` of that name.

    Examples
    --------
    >>> model = xl.Model(lens=xl.PowerLaw(slope=2.0), rotation="tanh", satellite=xl.IsothermalSphere())
    >>> unlensed = xl.Model(lens=None)
    """

    _components: dict[str, Any]

    def __init__(
        self,
        *,
        lens: Deflector | None = PowerLaw(),  # noqa: B008 (components are immutable)
        shear: Deflector | EllipsisType | None = ...,
        disk: Disk | None = Disk(),  # noqa: B008
        rotation: RotationCurve | str | None = "arctan",
        dispersion: DispersionCurve | str | None = "constant",
        lines: Blend | str | None = None,
        images: ImagePositions | None = None,
        **others: Deflector | Addition | None,
    ) -> None:
        for name, part in others.items():
            if part is None and difflib.get_close_matches(name, SLOTS, cutoff=0.7) and name[-1].isalpha():
                raise XlenskinError(unknown_name("Model keyword", name, SLOTS))
        added = {name: others.pop(name) for name in list(others) if isinstance(others[name], Addition)}
        if shear is ...:
            shear = None if lens is None else Shear()
        given = {"lens": lens, "shear": shear, **others, "images": images, "disk": disk}
        on_disk = {"rotation": rotation, "dispersion": dispersion, "lines": lines, **added}
        parts = {name: _component(name, part) for name, part in (given | on_disk).items() if part is not None}
        vars(self)["_components"] = {k: v for k, v in parts.items() if disk is not None or k not in on_disk}
        _check_together(self)

    @cached_property
    def _fields(self) -> dict[str, dict[str, Parameter]]:
        lesser = companions(self)
        return {
            name: {
                field: replace(p, usual=p.lesser) if p.lesser and name in lesser else p
                for field, p in part._declared().items()
            }
            for name, part in self._components.items()
        }

    @cached_property
    def _lent(self) -> dict[str, dict[str, str]]:
        """For each deflector, the parameter behind each argument that it takes from another."""
        parts = deflectors(self)
        return {
            name: {field: lent_parameter(parts, name, field) for field in part._borrowed()}
            for name, part in parts.items()
        }

    @classmethod
    def from_lenstronomy(
        cls,
        profiles: Sequence[str],
        keywords: Sequence[Mapping[str, Any]],
        *,
        x_axis: str = "west",
        **parts: Any,
    ) -> "Model":
        """A model whose lens is fixed at lenstronomy's. The two origins must be the same.

        Parameters
        ----------
        profiles, keywords : list
            Its `lens_model_list` and `kwargs_lens`.
        x_axis : "west" or "east"
            Where lenstronomy's x points on the sky.
        **parts
            As for `Model`.

        Returns
        -------
        Model
            Its deflectors are named lens, lens2 …, shear, sheet, multipole …

        Examples
        --------
        >>> sphere = {"theta_E": 1.2, "center_x": 0.0, "center_y": 0.1}
        >>> model = xl.Model.from_lenstronomy(["SIS"], [sphere], rotation="tanh")
        """
        from .lenstronomy import from_lenstronomy

        return cls(**from_lenstronomy(profiles, keywords, x_axis) | parts)

    def to_lenstronomy(self, *, x_axis: str = "west") -> tuple[list[str], list[dict[str, Any]]]:
        """The lens for lenstronomy. It needs a number in every field.

        Parameters
        ----------
        x_axis : "west" or "east"
            Where lenstronomy's x is to point on the sky.

        Returns
        -------
        profiles, keywords : list
            Its `lens_model_list` and `kwargs_lens`.

        Examples
        --------
        >>> xl.Model(lens=xl.IsothermalSphere(einstein_radius=1.2, x=0, y=0), shear=None).to_lenstronomy()[0]
        ['SIS']
        """
        from .lenstronomy import to_lenstronomy

        values = {name: value for name, value in settings(self).items() if isinstance(value, float)}
        if free := [name for name in settings(lens_only(self)) if name not in values]:
            raise XlenskinError(
                f"These are free: {', '.join(free)}. Fix them, or use fit.lenskin.to_lenstronomy()."
            )
        return to_lenstronomy(self, values, x_axis)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Model is immutable; make a new one with {name}=... instead.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._components == other._components

    def __hash__(self) -> int:
        return hash(frozenset(self._components.items()))

    def __repr__(self) -> str:
        parts = dict.fromkeys(name for name in SLOTS if name not in ("lines", "images")) | self._components
        return f"Model({', '.join(f'{name}={part!r}' for name, part in parts.items())})"


def _check_together(model: Model) -> None:
    names = [f"{name}_{field}" for name, fields in model._fields.items() for field in fields]
    for name in (name for name in names if names.count(name) > 1):
        raise XlenskinError(f"Two components would each have a parameter {name}; rename one.")
    model._lent  # noqa: B018 (it refuses a tie that leads nowhere)
    if component(model, "images") and not deflectors(model):
        raise XlenskinError("A model without a lens makes one image only; drop images=, or add a lens.")


def component(model: Model, name: str) -> Any:
    return model._components.get(name)


def parts_of(model: Model, kind: type[Part]) -> dict[str, Part]:
    return {name: part for name, part in model._components.items() if isinstance(part, kind)}


def deflectors(model: Model) -> dict[str, Deflector]:
    return parts_of(model, Deflector)


def roles(model: Model, name: str | None) -> dict[str, str]:
    """The name of the parameter that has each role in one component."""
    return {p.role: f"{name}_{field}" for field, p in model._fields.get(name or "", {}).items() if p.role}


def main_lens(model: Model) -> str | None:
    """The name of the first deflector that has a centre of its own or is a map."""
    parts = deflectors(model).items()
    return next((name for name, part in parts if "x" in part._roles() or part._whole_lens), None)


def ring_mass(model: Model) -> str | None:
    """The parameter that sets the main lens's mass, if that lens has one and a centre."""
    named = roles(model, main_lens(model))
    return named.get("einstein_radius", named.get("mass")) if "x" in named else None


def companions(model: Model) -> list[str]:
    """The other deflectors that have a centre, of their own or tied."""
    centred = {
        n: (p.role for p in Component._declared(part).values()) for n, part in deflectors(model).items()
    }
    return [name for name, its_roles in centred.items() if "x" in its_roles and name != main_lens(model)]


def vectors(model: Model) -> list[tuple[str, str]]:
    """The names of each size, such as a flattening or a shear, and of the angle that goes with it."""
    pairs = (roles(model, name) for name in model._components)
    return [
        (size, named["position_angle"])
        for named in pairs
        if (size := named.get("axis_ratio") or named.get("strength")) and "position_angle" in named
    ]


def with_parts(model: Model, **changes: Any) -> Model:
    parts: dict[str, Any] = dict.fromkeys(SLOTS) | model._components | changes
    return Model(**parts)


def lens_only(model: Model) -> Model:
    return with_parts(model, disk=None)


def for_cube(model: Model, rest_wavelength: float | None, edges: Array, unit: str = "") -> Model:
    """The model with its lines placed on a cube's velocity axis, whose channels have `edges`."""
    if (blend := component(model, "lines")) is None or rest_wavelength is None:
        return model
    return with_parts(model, lines=blend._seen_in(rest_wavelength, edges, unit))


def declarations(model: Model) -> dict[str, Parameter]:
    return {f"{name}_{k}": v for name, own in model._fields.items() for k, v in own.items()}


def settings(model: Model) -> dict[str, Setting]:
    parts = model._components.items()
    return {f"{name}_{k}": setting for name, part in parts for k, setting in part._settings().items()}


def held_by_choice(model: Model) -> list[str]:
    """The parameters that are fixed, though they are free by default."""
    return [
        f"{name}_{field.name}"
        for name, part in model._components.items()
        for field in fields(part)
        if field.default is None and isinstance(part._settings().get(field.name), float)
    ]


def arguments(model: Model, name: str, values: Values) -> Values:
    return {field: values[f"{name}_{field}"] for field in model._fields[name]}


def deflector_fields(model: Model, name: str, values: Values) -> Values:
    return arguments(model, name, values) | {field: values[lent] for field, lent in model._lent[name].items()}


def placed(model: Model, values: Values, points: Array) -> tuple[Array, float]:
    """Image positions (2, n) in the lens's frame, and the factor on its deflections."""
    if not isinstance(place := component(model, PLACEMENT), Placement):
        return points, 1.0
    return points + place.shift(**arguments(model, PLACEMENT, values)), place.scale


def trace(model: Model, values: Values, points: Array) -> Array:
    """The lens equation: image positions (2, n) to source positions (2, n)."""
    points, scale = placed(model, values, points)
    source = np.array(points, dtype=float, order="C")
    for name, deflector in deflectors(model).items():
        source -= deflector._bend(points, deflector_fields(model, name, values))
    return source if scale == 1 else points + scale * (source - points)


def einstein_ring(model: Model, values: Values) -> tuple[float, float, float]:
    """The main lens's Einstein radius and centre. If it has none, it is about that of the whole lens."""
    named = roles(model, main_lens(model))
    radius, x, y = 1.0, values[named["x"]], values[named["y"]]
    if "einstein_radius" in named:
        return values[named["einstein_radius"]], x, y
    outwards = np.array([[1.0, 0, -1, 0], [0, 1, 0, -1]])
    for _ in range(RING_STEPS):  # a fixed number, so that it is a smooth function of the values
        points = np.array([[x], [y]]) + radius * outwards
        bends = (
            part._bend(points, deflector_fields(model, k, values)) for k, part in deflectors(model).items()
        )
        radius = max(float(np.sum(sum(np.array(bend) for bend in bends) * outwards)) / 4, 0.01)
    return radius, x, y


def image_misses(model: Model, values: Values) -> Array:
    """How far the marked images lie from the lens's, in errors. Empty unless they constrain the lens."""
    if (images := component(model, "images")) is None or images.error is None:
        return np.empty(0)
    return image_offsets(partial(trace, model, values), np.transpose(images.positions)).ravel() / images.error

"""A model as text, which holds no code."""

import json
from importlib import import_module
from typing import Any

from ..core.checksums import checksums_of, reproduces, trial_values
from ..core.common import Values
from ..core.errors import XlenskinError, is_refusal
from ..core.parameters import COMPONENT_TYPES, OWN_TYPES, Component
from .model import SLOTS, Model, arguments

OWN = "Own"  # the type of any class of a user's, whose name can then never pass for one of ours


def _entry(part: Component, fitted: list[Values]) -> dict[str, Any]:
    entry = {"type": (name := type(part).__name__), **part._stored()}
    if part._own:
        entry = {"type": OWN, "name": name, "module": type(part).__module__, "fields": part._stored()}
    if part._own or part._holds_code:
        entry["witness"] = checksums_of(
            part._output, trial_values(part._declared(), part._settings()) + fitted
        )
    return entry


def model_to_json(model: Model, values: Values | None = None) -> str:
    """With a fit's `values`, a user's code is known again by what it gives for those too."""
    parts = model._components.items()
    return json.dumps({n: _entry(p, [arguments(model, n, values)] if values else []) for n, p in parts})


def _own_component(stored: dict[str, Any]) -> Component:
    namesakes = [kind for kind in reversed(OWN_TYPES) if kind.__name__ == stored["name"]]
    for kind in namesakes:
        try:
            part = kind._restored(stored["fields"])
        except (TypeError, ValueError):
            continue
        if part._stored().keys() == stored["fields"].keys() and reproduces(part._output, stored["witness"]):
            return part
    raise XlenskinError(
        f"This model uses a class of your own, {stored['name']}({', '.join(stored['fields'])}) from "
        f"{stored['module']}, and a saved file holds no code. "
        + ("The class of that name here has other fields, or gives other values. " if namesakes else "")
        + "Define or import it first, as it was then."
    )


def public_types() -> dict[str, type[Component]]:
    """Each registers itself as it loads, and the package loads a name only when it is asked for."""
    package = import_module(__name__.partition(".")[0])
    loaded = {name: getattr(package, name) for name in package.__all__}
    return {name: kind for name, kind in COMPONENT_TYPES.items() if name in loaded}


def model_from_json(text: str) -> Model:
    try:
        return _restored_model(text)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        if is_refusal(error):
            raise
        raise XlenskinError(f"The saved model is damaged ({error!r:.200}); save or copy it again.") from error


def _restored_model(text: str) -> Model:
    parts: dict[str, Any] = dict.fromkeys(SLOTS)
    for name, stored in json.loads(text).items():
        if (kind := stored.pop("type")) != OWN and kind not in COMPONENT_TYPES and kind not in public_types():
            raise XlenskinError(f"This model has a {kind!r}, from a later xlenskin; upgrade xlenskin.")
        parts[name] = _own_component(stored) if kind == OWN else COMPONENT_TYPES[kind]._restored(stored)
    return Model(**parts)

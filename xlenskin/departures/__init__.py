"""The ways in which a real lens, galaxy and instrument may depart from the model. Each is one class."""

from . import instrument  # isort: skip (they enter `KINDS` in this order, in which they are applied)
from . import lens  # isort: skip
from . import disc, maps

__all__ = ["disc", "instrument", "lens", "maps"]

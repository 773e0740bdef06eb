"""The library's messages, reworded for someone who has the workbench's controls and no Python."""

import re

from ..core.errors import BUG

RANGE = "the range on the spectrum"
# The control that does the work of each argument or method.
CONTROLS = {
    "psf": "the PSF fields",
    "line": "the Line menu",
    "redshift": "the Redshift field",
    "resolving_power": "the Resolving power field",
    "velocity": RANGE,
    "exclude": RANGE,
    "size": "a box in the Cut out mode",
    "mask": "fitted area (see the Cut out and Mask modes)",
    "images": "the Images mode",
    "lens": "the Lens menu",
    "shear": "the Shear menu",
    "lines": "the Lines menu",
    "fit_moment": "the “Fit the” menu",
}
ELSEWHERE = "What has no control on this page goes in a settings file (--settings), or in Python."
_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_CALL = rf"[\w.]*(?:\.\w+|open_\w+|Model|Disk){_BRACKETS}"
_ARGUMENT = rf"[a-z_]+=(?:\{{[^}}]*\}}|{_BRACKETS}|'[^']*'|[\w-]+(?:\.\d+)?)?"
PYTHON = re.compile(
    rf"(?P<example>(?: when opening (?:it|the \w+))?,? as in)? (?P<code>{_CALL}|{_ARGUMENT}|fit_moment\b)"
)
OPENING = re.compile(r"\b(Give both) when opening the data")


def for_the_page(message: str) -> str:
    """Each piece of Python gives way to the controls that stand for it. Any other is kept, with a note."""
    if message.endswith(BUG):
        return message
    kept = []

    def controls(found: re.Match[str]) -> str:
        names = re.findall(r"\w+(?==)|fit_moment", found["code"])
        if not (known := dict.fromkeys(CONTROLS[name] for name in names if name in CONTROLS)):
            kept.append(found)
            return found[0]
        return f"{' with' * bool(found['example'])} {' and '.join(known)}"

    reworded = PYTHON.sub(controls, OPENING.sub(r"\1 beside the map", message))
    return f"{reworded} {ELSEWHERE}" if kept else reworded

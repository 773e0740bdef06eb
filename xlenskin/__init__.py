"""Fit a gravitational lens and the rotating galaxy behind it to a spectral cube.

The names in `__all__` and the `.lenskin` accessors are the public interface. Submodules are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from . import accessor as _accessor  # noqa: F401 (registers `.lenskin`)

if TYPE_CHECKING:
    from .core.common import XlenskinWarning
    from .core.errors import BreakdownError, XlenskinError
    from .disk.additions import Bar, Companion, Outflow, Wings
    from .disk.blend import Blend
    from .disk.component import Disk
    from .disk.curves import (
        ArctanRotation,
        ConstantDispersion,
        ExponentialDispersion,
        LinearDispersion,
        MultiRotation,
        PowerDispersion,
        TanhRotation,
    )
    from .disk.free_curves import CustomDispersion, CustomRotation, KnotDispersion, KnotRotation
    from .disk.masses import MassRotation
    from .lens.base import Deflector
    from .lens.deflectors import NFW, ConvergenceSheet, IsothermalSphere, Multipole, PowerLaw, Shear
    from .lens.images import ImagePositions
    from .lens.sersic import SersicLens
    from .model.model import Model
    from .posterior.comparison import compare
    from .readers.cubes.open import open_cube
    from .readers.deflection_maps import DeflectionMap
    from .readers.visibilities.from_arrays import visibilities_from_arrays
    from .readers.visibilities.open import open_visibilities
    from .response.psf import PSF
    from .simulation.profiles import Clump, Sersic
    from .simulation.templates import empty_cube
    from .surveys.run import survey
    from .workflows.fit import fit

# Each name loads on first use, so that opening a saved result does not wait for the fitting machinery.
_HOMES = {
    "core.common": "XlenskinWarning",
    "core.errors": "BreakdownError XlenskinError",
    "disk.additions": "Bar Companion Outflow Wings",
    "disk.blend": "Blend",
    "disk.component": "Disk",
    "disk.curves": "ArctanRotation ConstantDispersion ExponentialDispersion LinearDispersion "
    "MultiRotation PowerDispersion TanhRotation",
    "disk.free_curves": "CustomDispersion CustomRotation KnotDispersion KnotRotation",
    "disk.masses": "MassRotation",
    "lens.base": "Deflector",
    "lens.deflectors": "NFW ConvergenceSheet IsothermalSphere Multipole PowerLaw Shear",
    "lens.images": "ImagePositions",
    "lens.sersic": "SersicLens",
    "model.model": "Model",
    "posterior.comparison": "compare",
    "readers.cubes.open": "open_cube",
    "readers.deflection_maps": "DeflectionMap",
    "readers.visibilities.from_arrays": "visibilities_from_arrays",
    "readers.visibilities.open": "open_visibilities",
    "response.psf": "PSF",
    "simulation.profiles": "Clump Sersic",
    "simulation.templates": "empty_cube",
    "surveys.run": "survey",
    "workflows.fit": "fit",
}

__all__ = [
    "NFW",
    "PSF",
    "ArctanRotation",
    "Bar",
    "Blend",
    "BreakdownError",
    "Clump",
    "Companion",
    "ConstantDispersion",
    "ConvergenceSheet",
    "CustomDispersion",
    "CustomRotation",
    "DeflectionMap",
    "Deflector",
    "Disk",
    "ExponentialDispersion",
    "ImagePositions",
    "IsothermalSphere",
    "KnotDispersion",
    "KnotRotation",
    "LinearDispersion",
    "MassRotation",
    "Model",
    "MultiRotation",
    "Multipole",
    "Outflow",
    "PowerDispersion",
    "PowerLaw",
    "Sersic",
    "SersicLens",
    "Shear",
    "TanhRotation",
    "Wings",
    "XlenskinError",
    "XlenskinWarning",
    "compare",
    "empty_cube",
    "fit",
    "open_cube",
    "open_visibilities",
    "survey",
    "visibilities_from_arrays",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version(__name__)
    for module, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(_import_module(f".{module}", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""A cluster's model as a settings file gives it."""

import glob
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..readers.deflection_maps import DeflectionMap

FORMATS: dict[str, Callable[..., Any]] = {
    "fits": DeflectionMap.from_fits,
    "lenstool": DeflectionMap.from_lenstool,
    "glafic": DeflectionMap.from_glafic,
    "pooled": DeflectionMap.pooled,
}


class Pool(partial):
    """Its models are read when it is."""

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        models = [model(cube=None) for model in self.keywords["models"]]
        return super().__call__(*arguments, models=models, **keywords)


def ensemble_in(folder: Path, given: Any) -> Any:
    """With each of its paths and patterns found from anywhere."""
    if isinstance(given, dict):
        return {key: ensemble_in(folder, part) for key, part in given.items()}
    if isinstance(given, list):
        return [ensemble_in(folder, part) for part in given]
    if isinstance(given, str):
        return str(Path(glob.escape(str(folder.absolute()))) / Path(given).expanduser())
    return given

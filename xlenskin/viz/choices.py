"""The one recipe that all of a workbench's pages show and change."""

from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from ..data import arrays
from ..data.labels import is_visibilities
from ..data.resolution import check_resolution
from ..response.psf import PSF
from ..workflows.recipe import Recipe
from . import drawing


class Choice(NamedTuple):
    recipe: Recipe
    opened: xr.DataArray
    cube: xr.DataArray  # as it is shown


def _shown(recipe: Recipe, opened: xr.DataArray) -> xr.DataArray:
    data = opened.lenskin.subtract_continuum(**recipe.line_channels) if recipe.continuum else opened
    return arrays.as_cube(data.lenskin.dirty_cube() if is_visibilities(data) else data)


def _check_changes(changed: set[str], cube: xr.DataArray) -> None:
    """What the fit would refuse is refused now. The PSF and the resolving power are judged apart."""
    setup = arrays.setup_of(cube)
    if "psf" in changed:
        check_resolution(cube, replace(setup, resolving_power=None))
    if "resolving_power" in changed:
        check_resolution(cube, replace(setup, psf=PSF.gaussian(min(setup.pixel_size))))


class History:
    """Every recipe that has been accepted and not undone. The data are lazy, so each costs little."""

    def __init__(self, recipe: Recipe, opened: xr.DataArray) -> None:
        self._choices = [Choice(recipe, opened, _shown(recipe, opened))]

    @property
    def now(self) -> Choice:
        return self._choices[-1]

    @property
    def can_undo(self) -> bool:
        return len(self._choices) > 1

    def undo(self) -> None:
        if self.can_undo:
            self._choices.pop()

    def adopt(self, recipe: Recipe) -> None:
        """If the data cannot be opened so, it raises and nothing changes."""
        old, opened, cube = self.now
        if recipe == old:
            return
        if reopened := recipe.opening != old.opening:
            opened = recipe.opened()
            recipe = drawing.moved_range(recipe, self.now.opened, opened)
        if (
            reopened
            or recipe.continuum != old.continuum
            or (recipe.continuum and recipe.velocity != old.velocity)
        ):
            cube = _shown(recipe, opened)
        _check_changes({key for key, value in recipe.opening.items() if value != old.opening.get(key)}, cube)
        self._choices.append(Choice(recipe, opened, cube))

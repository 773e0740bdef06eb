from typing import NamedTuple

import pytest
import xarray as xr
from inputs import maps as source_mocks


class Case(NamedTuple):
    source: source_mocks.Galaxy
    scale: float
    cube: xr.DataArray
    fit: xr.Dataset
    maps: xr.Dataset

    def with_source(self, source):
        """The cube of another source, with the same noise."""
        return source_mocks.with_noise(source_mocks.observed(source, scale=self.scale)[0], 0)


@pytest.fixture(scope="session")
def knotty():
    """A stirred disc with knots. Its lens is known and has no mass sheet, which would hide any error."""
    clean, scale = source_mocks.observed(source := source_mocks.galaxy(0))
    cube = source_mocks.with_noise(clean, 0)
    fit = cube.lenskin.fit(source.known_lens(), departures={"mass_sheet": 0})
    return Case(source, scale, cube, fit, cube.lenskin.source_maps(fit))

import os
from pathlib import Path

import mocks
import pytest
import xarray as xr
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference cubes and public observations."""
    folder = Path(os.environ.get("XLENSKIN_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "cubes" / "truth.json").exists():
        pytest.skip("no reference data: set XLENSKIN_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def mock_cube():
    return mocks.template().lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=12, gain=20, seed=1)


@pytest.fixture(scope="session")
def mock_fit(mock_cube):
    return mock_cube.lenskin.fit(mocks.FREE)


@pytest.fixture(scope="session")
def small_results():
    """A cube, a fit and its posterior, with a known lens and few voxels so that they are quick."""
    cube = xr.load_dataset(Path(__file__).parent / "data" / "fit-1.nc")["data"]
    fit = cube.lenskin.fit(mocks.KNOWN_LENS)
    posterior = cube.lenskin.sample(fit, method="importance", effective_samples=50, seed=1)
    return {"cube": cube, "fit": fit, "posterior": posterior}


@pytest.fixture(scope="session")
def small_joint():
    """A saved joint fit of a line and an image, whose lens is known."""
    with xr.open_datatree(Path(__file__).parent / "data" / "joint-2.nc") as saved:
        return saved.load()

"""A distance in the place of the redshift's."""

import numpy as np
import pytest
import xarray as xr
from astropy import units

import xlenskin as xl
from xlenskin.data.arrays import kpc_per_arcsec, setup_of
from xlenskin.results.fluxes import flux_scales


@pytest.fixture
def at_rest(tmp_path):
    seen = {"line": "Halpha", "redshift": 0, "psf": xl.PSF.gaussian(0.5)}
    cube = xl.empty_cube(shape=(4, 6, 6), pixel_scale=1, channel_width=50, **seen)
    cube.assign_attrs(units="erg/s/cm2/Angstrom").lenskin.to_fits(tmp_path / "rest.fits")
    return lambda **more: xl.open_cube(tmp_path / "rest.fits", **seen | more)


def test_a_distance_sets_the_scale_and_is_saved(at_rest, tmp_path):
    with pytest.raises(xl.XlenskinError, match="distance= in Mpc"):
        kpc_per_arcsec(setup_of(at_rest()))
    at_rest(distance=20626.5 * units.kpc).to_netcdf(tmp_path / "near.nc")
    assert kpc_per_arcsec(setup_of(xl.open_cube(tmp_path / "near.nc"))) == pytest.approx(0.1, rel=1e-5)
    farther = xl.open_cube(tmp_path / "near.nc", distance=41.253)
    assert kpc_per_arcsec(setup_of(farther)) == pytest.approx(0.2, rel=1e-5)


def test_a_luminosity_is_given_only_where_the_dimming_is_known(at_rest):
    def scales(distance):
        setup = setup_of(cube := at_rest(distance=distance))
        fit = xr.Dataset(
            {"data": cube, "internal_flux_scale": 1.0}, attrs={"kpc_per_arcsec": kpc_per_arcsec(setup)}
        )
        return flux_scales(fit, setup)

    near = scales(10)
    assert near["line_luminosity"][0] * 3.828e33 / near["flux"][0] == pytest.approx(
        4 * np.pi * 3.0857e25**2, rel=1e-4
    )
    assert "line_luminosity" not in scales(1700)

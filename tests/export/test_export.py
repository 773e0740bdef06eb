"""FITS files that xlenskin writes, read by astropy.wcs."""

from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from fits_files import (
    HALPHA,
    SHAPE,
    WAVELENGTH,
    cube_header,
    header_wcs,
    image,
    numbered,
    offsets,
    vacuum_wavelengths,
    write,
)

import xlenskin as xl
from xlenskin.data import chunking
from xlenskin.data.labels import with_setup

BEAM = {"BMAJ": 0.6 / 3600, "BMIN": 0.4 / 3600, "BPA": 25.0}
AXES = {
    "VOPT": WAVELENGTH,
    "FREQ": {"CTYPE": "FREQ", "CUNIT": "GHz", "CRVAL": 100.0, "CDELT": 0.5, "CRPIX": 1.0},
    "WAVE-LOG": WAVELENGTH | {"CTYPE": "WAVE-LOG", "CDELT": 100.0},
    "AWAV": WAVELENGTH | {"CTYPE": "AWAV", "CRVAL": 5000.0, "CDELT": 1100.0},
}


def opened(folder, header, **arguments):
    return xl.open_cube(write(folder / "in.fits", None, header, image("ERR", numbered() / 10)), **arguments)


@pytest.mark.parametrize(
    ("kind", "order", "angle"),
    [("VOPT", (0, 1, 2), 30), ("FREQ", (1, 0, 2), 200), ("WAVE-LOG", (0, 1, 2), 80), ("AWAV", (0, 1, 2), 0)],
)
def test_every_voxel_keeps_its_place_and_wavelength(tmp_path, monkeypatch, kind, order, angle):
    header = cube_header(spectral=AXES[kind], order=order, angle=angle, signs=(1, 1, 1), **BEAM)
    header.update(BUNIT="Jy/beam", OBJECT="SPT0418-47", SPECSYS="LSRK")
    cube = opened(tmp_path, header, center=(1, 2), chunks=2)[1:, 2:, 1:-1]
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 600)
    cube.where(cube != 100).lenskin.mask(keep=cube != 101).lenskin.to_fits(tmp_path / "out.fits")
    with fits.open(tmp_path / "out.fits") as hdus:
        hdus.verify("exception")
        written, source = hdus[0].header, np.rint(10 * hdus["ERR"].data).astype(int)
        np.testing.assert_array_equal(hdus[0].data, np.where(source == 100, np.nan, source))
        np.testing.assert_array_equal(hdus["DQ"].data, np.isin(source, (100, 101)))
    channel, row, column = np.unravel_index(source - 1, SHAPE)
    expected = header_wcs(header).celestial.pixel_to_world(column[0], row[0])
    found = header_wcs(written).celestial.pixel_to_world(*np.indices(source.shape[1:])[::-1])
    assert found.separation(expected).arcsec.max() < 1e-6
    wavelengths = vacuum_wavelengths(header, 6)[channel[:, 0, 0]]
    np.testing.assert_allclose(vacuum_wavelengths(written, 5), wavelengths, rtol=1e-7)
    assert [written[k] for k in ("CTYPE3", "BUNIT", "OBJECT", "SPECSYS")] == [
        kind,
        "Jy/beam",
        "SPT0418-47",
        "LSRK",
    ]
    assert {key: written[key] for key in BEAM} == pytest.approx(BEAM)


def test_uneven_channels_and_their_beams(tmp_path):
    cube = opened(tmp_path, cube_header(), **HALPHA).isel(velocity=[0, 1, 2, 5])
    beams = {"beam_major": [4.0, 5, 6, 7], "beam_minor": [1.0, 2, 3, 4], "beam_angle": [0.0, 10, 20, 30]}
    cube = cube.assign_coords({name: ("velocity", values) for name, values in beams.items()})
    cube.lenskin.to_fits(tmp_path / "out.fits")
    found = xl.open_cube(tmp_path / "out.fits", **HALPHA)
    xr.testing.assert_allclose(found.drop_vars("channel_width"), cube.drop_vars("channel_width"), atol=1e-6)


def test_a_moment_map_and_a_cube_with_no_sky_coordinates(tmp_path):
    flux = opened(tmp_path, cube_header(angle=30, BUNIT="Jy")).lenskin.moment()
    flux.assign_attrs(units="µJy km/s\n").lenskin.to_fits(tmp_path / "flux.fits")
    assert fits.getval(tmp_path / "flux.fits", "BUNIT") == "uJy km/s?"
    xr.testing.assert_allclose(
        xl.open_cube(tmp_path / "flux.fits")[0].drop_vars(["velocity", "channel_width"]), flux
    )
    empty = xl.empty_cube(
        shape=(3, 5, 6), pixel_scale=0.1, channel_width=30, psf=xl.PSF.gaussian(1), **HALPHA
    )
    empty.lenskin.to_fits(tmp_path / "empty.fits")
    xr.testing.assert_allclose(xl.open_cube(tmp_path / "empty.fits", **HALPHA), empty, atol=1e-6)


def test_refusals(tmp_path):
    cube = opened(tmp_path, cube_header())
    for array, name, error, message in [
        (cube, "in.fits", FileExistsError, "overwrite"),
        (cube, "out.fits.gz", ValueError, "plain FITS"),
        (cube.sum("x"), "out.fits", ValueError, "to_netcdf"),
        (cube.isel(x=[0, 1, 5]), "out.fits", ValueError, "evenly spaced"),
        (cube.to_dataset(), "out.fits", TypeError, "not one"),
    ]:
        with pytest.raises(error, match=message):
            array.lenskin.to_fits(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["in.fits"]
    cube[:2].lenskin.to_fits(tmp_path / "in.fits", overwrite=True)  # its own source is read to the end first
    np.testing.assert_array_equal(fits.getdata(tmp_path / "in.fits"), numbered()[:2])


def test_a_source_lies_where_its_coordinates_say(tmp_path):
    cube = opened(tmp_path, header := cube_header(angle=30), center=(1, 2))
    x, y = 0.3 + 0.02 * np.arange(5), -0.2 + 0.03 * np.arange(4)
    source = xr.DataArray(numbered((4, 5)), {"source_y": y, "source_x": x}).assign_coords(
        observation=cube.observation
    )
    source.lenskin.to_fits(tmp_path / "source.fits")
    places = header_wcs(fits.getheader(tmp_path / "source.fits")).pixel_to_world(*np.indices((4, 5))[::-1])
    origin = header_wcs(header).celestial.pixel_to_world(1, 2)
    np.testing.assert_allclose(offsets(origin, places), np.meshgrid(x, y), atol=1e-6)


def test_a_fit(mock_fit, tmp_path):
    mock_fit.lenskin.to_fits(path := tmp_path / "fit.fits")
    with fits.open(path) as hdus:
        hdus.verify("exception")
        for name in ("data", "model", "residual", "source", "source_error", "fitted_pixels"):
            np.testing.assert_array_equal(hdus[name].data, mock_fit[name])
        table = hdus["PARAMETERS"].data
        assert (
            dict(zip(table["NAME"], table["ESTIMATE"], strict=True))
            == mock_fit["estimate"].to_series().to_dict()
        )
    for name, dims in [("MODEL", ("x", "y")), ("SOURCE", ("source_x", "source_y"))]:
        found = xl.open_cube(path, hdu=name, noise=1, center=SkyCoord(0, 0, unit="deg"), **mocks.LINE)
        for dim, own in zip(("x", "y", "velocity"), (*dims, "velocity"), strict=True):
            np.testing.assert_allclose(found[dim], mock_fit[own], atol=1e-6)
    mock_fit["residual"].lenskin.to_fits(path, overwrite=True)
    assert [name for _, name, *_ in fits.info(path, output=False)] == ["DATA", "DQ"]


def test_a_fit_to_visibilities_is_written_with_its_beam(tmp_path):
    fit = xr.load_dataset(Path(__file__).parents[1] / "data" / "visibility-fit-1.nc", engine="h5netcdf")
    fit.lenskin.to_fits(path := tmp_path / "fit.fits")
    beam = fits.getdata(path, "DIRTY_BEAM")
    for name in ("DATA", "MODEL", "SOURCE"):
        header = fits.getheader(path, name, 1 if name == "DATA" else 2)
        lobe = np.count_nonzero(beam > 0.5) * fits.getval(path, "CDELT2") ** 2
        assert np.pi / 4 * header["BMAJ"] * header["BMIN"] == pytest.approx(lobe, rel=0.25)


@pytest.mark.parametrize("angle", [0, 25])
def test_coolest_loads_a_turned_grid_with_north_up(tmp_path, angle):
    reader = pytest.importorskip("coolest.template.json").JSONSerializer
    fit = xr.load_dataset(Path(__file__).parents[1] / "data" / "moment-fit-1.nc")
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    psf = xl.PSF.gaussian(0.6, minor_fwhm=0.3)
    fit = with_setup(fit, grid_to_sky=(cos, -sin, sin, cos), psf=psf)

    def blob(west, north):
        return np.exp(-((west - 0.4) ** 2) / 0.1 - (north + 0.2) ** 2 / 0.2)

    x, y = np.meshgrid(fit.x, fit.y)
    fit["data"].values = blob(cos * x - sin * y, sin * x + cos * y)
    fit.lenskin.to_coolest(tmp_path / "out.json", lens_redshift=0.5)
    loaded = reader(str(tmp_path / "out")).load(verbose=False)

    def image(grid):
        (left, right), (bottom, top), half = grid.field_of_view_x, grid.field_of_view_y, grid.pixel_size / 2
        x, y = (np.linspace(a + half, b - half, grid.num_pix_x) for a, b in [(left, right), (bottom, top)])
        return grid.get_pixels(), *np.meshgrid(x, y)

    values, west, north = image(loaded.observation.pixels)
    np.testing.assert_allclose(values, blob(west, north), atol=2e-3)
    values, west, north = image(loaded.instrument.psf.pixels)
    np.testing.assert_allclose([np.sum(values * v) for v in (west, north, west * north)], 0, atol=1e-4)
    assert np.sum(values * (north**2 - west**2)) == pytest.approx((0.6**2 - 0.3**2) / 2.355**2, rel=0.02)

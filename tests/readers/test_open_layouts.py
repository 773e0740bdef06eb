"""One simulated cube, written as each instrument's pipeline would, reads back the same."""

from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from fits_files import HALPHA, LIGHT, cube_header, header_wcs, image, numbered, offsets, open_quietly, write

import xlenskin as xl
from xlenskin.data.labels import read_setup

SHAPE = (8, 11, 14)
RNG = np.random.default_rng(5)
SIGMA = RNG.uniform(0.5, 2, SHAPE).astype("f4")
DATA = (numbered(SHAPE) / 100 + SIGMA * RNG.normal(size=SHAPE)).astype("f4")
BAD = RNG.random(SHAPE) < 0.05
BLANKED = np.where(BAD, np.nan, DATA)
ZERO, STEP = 3 * 6564.61, 0.3  # Å; the band is so narrow that every kind of axis is linear in it
VELOCITY = LIGHT * STEP / ZERO * (np.arange(8) - 2)
SPEED = LIGHT * STEP / ZERO
HERTZ = LIGHT * 1e13 / ZERO
IN_AIR = 1 / 1.000272990  # at this wavelength, by Edlén's formula


def header(kind="WAVE", unit="um", value=ZERO / 1e4, step=STEP / 1e4, pixel=3.0, order=(0, 1, 2), **cards):
    spectral = {"CTYPE": kind, "CUNIT": unit, "CRVAL": value, "CDELT": step, "CRPIX": pixel}
    return cube_header(spectral=spectral, order=order, **cards)


def extensions(science, *others, **primary):
    return [fits.PrimaryHDU(header=fits.Header(primary)), science, *others]


def osiris(order):
    axes = [2 - axis for axis in order[::-1]]
    data, noise, flags = (a.transpose(axes) for a in (DATA, SIGMA, np.where(BAD, 8, 9).astype("u1")))
    main = fits.PrimaryHDU(data, header("WAVE", "nm", ZERO / 10, STEP / 10, order=order, INSTRUME="OSIRIS"))
    return [main, fits.ImageHDU(noise), fits.ImageHDU(flags)]


def radio(*axis, **cards):
    """Stokes last, and wavelength falling. The noise is in a file of its own."""
    return [
        fits.PrimaryHDU(BLANKED[None, ::-1], header(*axis, pixel=6.0, CTYPE4="STOKES", CRVAL4=1.0, **cards))
    ]


LAYOUTS = {
    "MUSE": lambda: extensions(
        fits.ImageHDU(BLANKED, header("AWAV", "Angstrom", ZERO * IN_AIR, STEP * IN_AIR), name="DATA"),
        image("STAT", SIGMA**2),
    ),
    "JWST": lambda: extensions(
        fits.ImageHDU(DATA, header(), name="SCI"),
        image("ERR", SIGMA),
        image("DQ", (513 * BAD).astype("u4")),
        image("WMAP", numbered(SHAPE)),
    ),
    "KMOS": lambda: extensions(
        fits.ImageHDU(BLANKED, header(), name="IFU.7.DATA"), image("IFU.7.NOISE", SIGMA)
    ),
    "SINFONI": lambda: [fits.PrimaryHDU(BLANKED, header(unit="MICRON"))],
    "ERIS": lambda: extensions(
        fits.ImageHDU(DATA, header(ERRDATA="ERROR", QUALDATA="DQI"), name="DATA"),
        image("ERROR", SIGMA, HDUCLAS3="RMSE"),
        image("DQI", (~BAD).astype("i4"), HDUCLAS3="MASKONE"),
    ),
    "KCWI": lambda: [
        fits.PrimaryHDU(DATA, header("WAVE", "Angstrom", ZERO, STEP)),
        image("MASK", (BAD & (SIGMA > 1)).astype("u1")),
        image("UNCERT", SIGMA, UTYPE="StdDevUncertainty"),
        image("FLAGS", (128 * (BAD & (SIGMA <= 1))).astype("u1")),
        image("NOSKYSUB", DATA + 5),
    ],
    "MaNGA": lambda: extensions(
        fits.ImageHDU(DATA, header("WAVE-LOG", "Angstrom", ZERO, STEP, QUALDATA="MASK"), name="FLUX"),
        image("IVAR", SIGMA**-2),
        image("MASK", (1027 * BAD).astype("i4")),
        image("LSFPOST", SIGMA),
        image("WAVE", np.ones(8)),
        image("GIMG", DATA[0]),
    ),
    "OSIRIS": lambda: osiris((2, 0, 1)),
    "OSIRIS, declination first": lambda: osiris((2, 1, 0)),
    "ALMA": lambda: radio("FREQ", "Hz", HERTZ, HERTZ * STEP / ZERO),
    "GILDAS": lambda: radio("VELOCITY", "", 0.0, -1e3 * SPEED, RESTFREQ=HERTZ),
    "AIPS": lambda: radio("FELO-HEL", "", 0.0, -1e3 * SPEED, RESTFREQ=HERTZ),
    "VLA": lambda: radio("VRAD", "KM/S", 0.0, -SPEED, RESTFRQ=HERTZ),
}


def assert_is_the_cube(cube):
    np.testing.assert_array_equal(cube.mask, ~BAD)
    np.testing.assert_array_equal(cube.values[~BAD], DATA[~BAD])
    np.testing.assert_allclose(cube.noise, SIGMA, rtol=1e-6)
    np.testing.assert_allclose(cube.velocity, VELOCITY, atol=0.01)
    np.testing.assert_allclose(cube.x, 0.1 * (np.arange(14) - 6.5), atol=1e-8)
    np.testing.assert_allclose(cube.y, 0.25 * (np.arange(11) - 5), atol=1e-8)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout(tmp_path, name):
    fits.HDUList(hdus := LAYOUTS[name]()).writeto(path := tmp_path / "cube.fits.gz")
    noise = None
    if len(hdus) == 1:
        noise = write(
            tmp_path / "noise.fits", SIGMA if name == "SINFONI" else SIGMA[None, ::-1], hdus[0].header
        )
    assert_is_the_cube(open_quietly(path, **HALPHA, noise=noise).compute())


def test_osiris_noise_comes_with_a_warning(tmp_path):
    fits.HDUList(osiris((2, 0, 1))).writeto(path := tmp_path / "cube.fits")
    with pytest.warns(xl.XlenskinWarning, match="OSIRIS.*rescale_noise"):
        xl.open_cube(path)


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr", "cube.fits", None])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_saved_cubes(tmp_path, name):
    """The file in tests/data is of format version 1, and must open for ever."""
    path = Path(__file__).parents[1] / "data" / "cube-1.nc"
    if name:
        fits.HDUList(LAYOUTS["JWST"]()).writeto(tmp_path / "jwst.fits")
        cube, path = (
            xl.open_cube(tmp_path / "jwst.fits", **HALPHA, psf=xl.PSF.moffat(0.5, 3)),
            tmp_path / name,
        )
        {".nc": cube.to_netcdf, ".zarr": cube.to_zarr, ".fits": cube.lenskin.to_fits}[path.suffix](path)
    saved = xl.open_cube(path, chunks=5, **HALPHA if name == "cube.fits" else {})
    assert saved.chunks[0] == saved.noise.chunks[0] == (5, 3)
    assert_is_the_cube(saved.compute())
    assert name == "cube.fits" or read_setup(saved).psf == xl.PSF.moffat(0.5, 3)


def test_a_saved_cube_takes_another_redshift_and_psf(tmp_path):
    path, arguments = write(tmp_path / "cube.fits"), {"redshift": 2.0003, "psf": xl.PSF.gaussian(1)}
    xl.open_cube(path, noise=1, **HALPHA).to_netcdf(saved := tmp_path / "cube.nc")
    expected, found = (
        xl.open_cube(path, noise=1, line="Halpha", **arguments),
        xl.open_cube(saved, **arguments),
    )
    xr.testing.assert_allclose(found, expected)
    assert read_setup(found) == read_setup(expected)
    with pytest.raises(ValueError, match="outside the data's range"):
        xl.open_cube(saved, redshift=3)
    with pytest.raises(ValueError, match="takes no noise="):
        xl.open_cube(saved, noise=1)


def test_files_that_are_not_saved_cubes(tmp_path):
    cube = xl.open_cube(write(tmp_path / "cube.fits"), noise=1)
    cube.observation.attrs["format_version"] = 2
    cube.to_netcdf(tmp_path / "later.nc")
    cube.drop_vars("observation").to_netcdf(tmp_path / "plain.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "plain.nc").read_bytes()[:2000])
    for name, message in [("later", "upgrade"), ("plain", "xarray.open_dataset"), ("cut", "cannot be read")]:
        with pytest.raises(ValueError, match=message):
            xl.open_cube(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("sky", [{}, {"CTYPE1": "LINEAR", "CDELT1": 3.0, "PC1_2": 1.0, "CTYPE2": "PIXEL"}])
def test_no_sky_coordinates(tmp_path, sky):
    cards = {key: value for key, value in header().items() if key[-1] == "3" and key[:2] != "PC"} | sky
    path = write(tmp_path / "cube.fits", BLANKED, fits.Header(cards), image("ERR", SIGMA))
    with pytest.raises(ValueError, match="pixel_scale="):
        xl.open_cube(path)
    assert_is_the_cube(cube := xl.open_cube(path, **HALPHA, pixel_scale=(0.1, 0.25)).compute())
    assert read_setup(cube).wcs is None
    flat = xl.open_cube(write(tmp_path / "image.fits", DATA[0], fits.Header(sky)), pixel_scale=0.3, noise=1)
    np.testing.assert_array_equal(flat[0], DATA[0])
    assert read_setup(flat).pixel_size == (0.3, 0.3)
    with pytest.raises(ValueError, match="of its own"):
        xl.open_cube(write(tmp_path / "placed.fits"), pixel_scale=0.1)


def test_skewed_pixels(tmp_path):
    skewed = cube_header(angle=20, signs=(1, -1, 1))
    skewed["PC1_2"] += 0.06
    cube = xl.open_cube(write(tmp_path / "cube.fits", None, skewed), noise=1)
    _, row, column = np.unravel_index(cube.values[0].astype(int) - 1, cube.shape)
    sky, to_sky = header_wcs(skewed).celestial, np.reshape(read_setup(cube).grid_to_sky, (2, 2))
    expected = offsets(sky.pixel_to_world(4, 3), sky.pixel_to_world(column, row))
    assert abs(to_sky[:, 0] @ to_sky[:, 1]) > 0.2
    np.testing.assert_allclose(np.tensordot(to_sky, np.meshgrid(cube.x, cube.y), 1), expected, atol=1e-5)


def test_under_a_turned_header_every_fitted_angle_turns(mock_cube, mock_fit, tmp_path):
    """The same pixels, mirrored in the file, with the sky turned by 30° from north through east."""
    mock_cube.lenskin.to_fits(path := tmp_path / "cube.fits")
    sin, cos = 0.5, np.sqrt(0.75)
    with fits.open(path, "update") as hdus:
        for hdu in hdus:
            hdu.data = hdu.data[..., ::-1].copy()
            hdu.header.update(PC1_1=-cos, PC1_2=-sin, PC2_1=-sin, PC2_2=cos)
    psf = xl.PSF.gaussian(0.3, minor_fwhm=0.24, position_angle=mocks.SEEING.shape["position_angle"] + 30)
    fit = xl.open_cube(path, psf=psf, **mocks.LINE).lenskin.fit(mocks.FREE, progress=False)
    expected, error = mock_fit["estimate"].to_series().copy(), mock_fit["error"].to_series()
    expected[[name for name in expected.index if name.endswith("position_angle")]] += 30
    for part in ("lens", "disk"):
        names = [f"{part}_x", f"{part}_y"]
        expected[names] = np.array([[cos, -sin], [sin, cos]]) @ expected[names]
    change = (fit["estimate"].to_series() - expected) / error
    assert change[[name for name in mocks.TRUE_VALUES if error.get(name)]].abs().max() < 0.5

"""CASA's region files, at a declination where right ascension is far from an angle on the sky."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import xlenskin as xl

RA, DEC = 60.0, -60.0
ROW, COLUMN = np.mgrid[:41, :45]
EAST, NORTH = -0.1 * (COLUMN - 22), 0.1 * (ROW - 20)
HERE = "[04:00:00.0, -060.00.00.0]"


def place(east, north):
    return f"[{RA + 2 * east / 3600}deg, {DEC + north / 3600}deg]"


def along(angle):
    return EAST * np.sin(np.radians(angle)) + NORTH * np.cos(np.radians(angle))


@pytest.fixture
def kept(tmp_path):
    def by(text, **cards):
        header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": RA, "CRVAL2": DEC, "RADESYS": "ICRS"}
        header |= {"CDELT1": -0.1 / 3600, "CDELT2": 0.1 / 3600, "CRPIX1": 23, "CRPIX2": 21}
        fits.writeto(tmp_path / "a.fits", np.ones(ROW.shape), fits.Header(header | cards), overwrite=True)
        (tmp_path / "a.crtf").write_text("#CRTFv0\n" + text)
        image = xl.open_cube(tmp_path / "a.fits", noise=1.0)
        return image.lenskin.mask(keep=tmp_path / "a.crtf")["mask"].values.squeeze()

    return by


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            f"box[{place(1.05, -0.55)}, {place(-0.45, 0.25)}]",
            (abs(EAST - 0.3) < 0.75) & (abs(NORTH + 0.15) < 0.4),
        ),
        ("box[[3pix, 5pix], [13pix, 9pix]]", (abs(COLUMN - 8) <= 5) & (abs(ROW - 7) <= 2)),
        (f"centerbox[{HERE}, [2.1arcsec, 5pix]]", (abs(EAST) < 1.05) & (abs(NORTH) < 0.25)),
        (
            f"rotbox[{HERE}, [0.52arcsec, 3.03arcsec], 30deg]",
            (abs(along(120)) < 0.26) & (abs(along(30)) < 1.515),
        ),
        (
            f"ellipse[{HERE}, [1.53arcsec, 0.51arcsec], 30deg]",
            np.hypot(along(30) / 1.53, along(120) / 0.51) < 1,
        ),
        (
            "ellipse[[22pix, 20pix], [15.3pix, 5.1pix], 0.5rad]",
            np.hypot(along(28.648) / 1.53, along(118.648) / 0.51) < 1,
        ),
        ("circle[[22pix, 20pix], 1.23arcsec] color=red, label='a # b'", np.hypot(EAST, NORTH) < 1.23),
        (f"annulus[{HERE}, [4.5pix, 0.0205arcmin]]", abs(np.hypot(EAST, NORTH) - 0.84) < 0.39),
        (
            "poly[[0.5pix, 0.5pix], [9pix, 0.5pix], [0.5pix, 9pix]]",
            (ROW > 0) & (COLUMN > 0) & (ROW + COLUMN < 10),
        ),
        (f"-circle[{HERE}, 1.23arcsec]\nann circle[{HERE}, 0.5arcsec]", np.hypot(EAST, NORTH) > 1.23),
        (
            f"circle[{HERE}, 1.55arcsec]\n-circle[{HERE}, 1.05arcsec]\n+circle[{HERE}, 0.45arcsec]",
            np.isin(np.digitize(np.hypot(EAST, NORTH), [0.45, 1.05, 1.55]), [0, 2]),
        ),
    ],
)
def test_shapes(kept, text, expected):
    np.testing.assert_array_equal(kept(text), expected)


def test_an_angle_is_from_the_north_of_the_regions_frame(kept):
    centre = SkyCoord(RA, DEC, unit="deg")
    pole = centre.position_angle(SkyCoord(0, 90, unit="deg", frame="galactic")).deg
    shape = (
        f"ellipse[[{centre.galactic.l.deg}deg, {centre.galactic.b.deg}deg], [1.53arcsec, 0.51arcsec], 0deg]"
    )
    expected = np.hypot(along(pole) / 1.53, along(pole + 90) / 0.51) < 1
    np.testing.assert_array_equal(kept(f"global coord=GALACTIC\n{shape}"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("circle[[22pix, 20pix], 2]", "no number with a unit"),
        ("circle[[22pix, -60deg], 2pix]", "one coordinate is in pixels"),
        ("circle[[04:00:00, -60:00:00], 2pix]", "as hours"),
        ("circle[[22pix, 20pix], 2km]", "not convertible"),
        ("circle[[60deg, -60deg], 2pix] coord=AZEL", "frame"),
        ("box[[22pix, 20pix], 2pix]", "takes its numbers"),
        ("star[[22pix, 20pix], 2pix]", "not one circle"),
        ("ellipse[[22pix, 20pix], [4pix, 2pix], 10deg]", "north is not up"),
    ],
)
def test_a_refusal_names_the_line(kept, text, cause):
    with pytest.raises(xl.XlenskinError, match=f"Line 2 of .*a.crtf.*{cause}"):
        kept(text, CROTA2=20.0)

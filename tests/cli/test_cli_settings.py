"""Settings files: what they mean, however they were saved, and what is said of mistakes."""

import codecs
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from scipy import stats

import xlenskin as xl
from xlenskin.cli.settings import COMPONENTS, Settings
from xlenskin.core.parameters import COMPONENT_TYPES
from xlenskin.model.model import component

SAMPLE = Path(__file__).parents[1] / "data" / "settings_v1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "arc.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Settings(str(path))

    return read


def test_version_1_means_what_it_did():
    settings = Settings(str(SAMPLE))
    assert settings.model() == xl.Model(
        lens=xl.PowerLaw(einstein_radius=0.9, slope=2, axis_ratio=0.75, position_angle=35, x=0.08, y=-0.05),
        shear=None,
        disk=xl.Disk(inclination=58, position_angle=235, x=0.16, y=0.04, systemic_velocity=12),
        rotation=xl.TanhRotation(v_t=210, r_t=1.3),
        dispersion=xl.ConstantDispersion(sigma_0=35),
    )
    assert settings["empty_cube"]["pixel_scale"] == 120 * units.mas
    assert settings["empty_cube"]["psf"] == xl.PSF.gaussian(0.3)
    assert settings["simulate"]["brightness"].clumps == (xl.Clump(x=1.8, y=-0.9, fwhm=1.2, peak=0.5),)
    assert settings["fit"] == {"regularisation": "gradient", "max_rounds": 6}


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
    ],
    ids=["bom", "crlf", "cr", "bom and crlf", "utf-16", "utf-16-be", "code page in a comment"],
)
def test_any_editors_file_reads_as_the_clean_one(read, content):
    clean, saved = Settings(str(SAMPLE)), read(content)
    assert (saved.model(), saved.options) == (clean.model(), clean.options)


def test_priors_and_further_components(read):
    model = read("""
        [model]
        lens.slope = { distribution = "norm", loc = 2, scale = 0.1 }
        lens.einstein_radius = ["500 mas", 2]
        disk = { position_angle_degree = 1 }
        rotation = { type = "KnotRotation", radii = [1, 2], values = [[50, 300], 200] }
        lines = "OII"
        satellite = { type = "IsothermalSphere", x = 1.5 }
        boxiness = "Multipole"
        images.positions = [[1.2, 0.3], [-0.8, -0.1]]
    """).model()
    assert model == xl.Model(
        lens=xl.PowerLaw(slope=stats.norm(2, 0.1), einstein_radius=(0.5, 2)),
        disk=xl.Disk(position_angle_degree=1),
        rotation=xl.KnotRotation(radii=[1, 2], values=[(50, 300), 200]),
        lines="OII",
        satellite=xl.IsothermalSphere(x=1.5),
        boxiness=xl.Multipole(),
        images=xl.ImagePositions(positions=[(1.2, 0.3), (-0.8, -0.1)]),
    )
    assert set(COMPONENT_TYPES) - set(COMPONENTS) == {"CustomRotation", "CustomDispersion", "Placement"}


def test_files_are_found_beside_the_settings(read, tmp_path, mock_cube):
    fits.writeto(tmp_path / "star.fits", np.outer([1.0, 3, 1], [1, 3, 1]))
    image = mock_cube.isel(velocity=0, drop=True)
    for axis in "xy":
        image.copy(data=0.3 * image[axis].broadcast_like(image).values).lenskin.to_fits(
            tmp_path / f"{axis}.fits"
        )
    settings = read("""
        cube = { psf = { type = "image", image = "star.fits" }, noise = "ERR", center = "4h18m -47d51m" }
        sample.checkpoint = "run.nc"
        fit.cosmology = { H0 = 70, Om0 = 0.3 }
        model.cluster = { type = "DeflectionMap", x_path = "x.fits", y_path = "y.fits", unit = "arcsec" }
    """)
    assert settings["cube"]["psf"] == xl.PSF.from_image(np.outer([1, 3, 1], [1, 3, 1]))
    assert settings["cube"]["noise"] == "ERR"
    assert settings["cube"]["center"].ra.deg == pytest.approx(64.5)
    assert settings["sample"]["checkpoint"] == str(tmp_path / "run.nc")
    assert settings["fit"]["cosmology"].H0.value == 70
    cube = xl.open_cube(tmp_path / "x.fits").lenskin.cutout(size=1.5)
    assert isinstance(component(settings.model(cube), "cluster"), xl.DeflectionMap)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version = 2", "upgrade xlenskin"),
        ("[modle]", "Did you mean 'model'"),
        ("redshift = 2", r"put it under \[cube\]"),
        ("cube = 3", "give a table"),
        ("[cube]\nredshfit = 2", r"\[cube\]: Unknown key 'redshfit'. Did you mean 'redshift'"),
        ("[fit]\nregularization = 'gradient'", "Did you mean 'regularisation'"),
        ("[fit]\ndepartures = { pfs = 0.03 }", "Unknown departure 'pfs'"),
        ("[model]\nrotaton = 'tanh'", "Did you mean 'rotation'"),
        ("[model.disc]\ninclination = 50", "Did you mean 'disk'"),
        ("[model]\nrotation = 'tahn'", "Did you mean 'tanh'"),
        ("[model.lens]\nslop = 2", "lens: Unknown key 'slop'. Did you mean 'slope'"),
        ("[model.lens]\nslope = 7", "outside its physical range"),
        ("[model.lens]\nslope = '2,1'", "give a number"),
        ("[model.lens]\nx = '2 arcsecs'", "unit is unknown"),
        ("[model.lens]\nslope = { distribution = 'normal' }", "Unknown distribution"),
        ("[model.lens]\nslope = { distribution = 'norm', mean = 2 }", "Unknown norm key"),
        ("[model]\nsatellite = { x = 1 }", "type"),
        ("[cube]\npsf = { fwhm = 1 }", "psf has no type"),
        ("[cube]\npsf = { type = 'moffat', fwhm = 1 }", "Missing beta"),
        ("[cube]\npsf = 'absent.fits'", "no such file"),
        ("[cube]\ncenter = '64 -47'", "no sky position"),
        ("[[prepare]]\nstep = 'cut_out'", "Did you mean 'cutout'"),
        ("[[prepare]]\nstep = 'to_fits'", "Unknown prepare step"),
        pytest.param("[" + ".".join("a" * 100_000) + "]", "nests too deeply", id="dotted table"),
        pytest.param("[cube]\nheader." + ".".join("a" * 900) + " = 1", "nests too deeply", id="dotted key"),
        ("[cube]\nline = Halpha", "line 2.*line = Halpha"),
        ("[cube]\nnoise = 'größe.fits'".encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_a_mistake_is_named_with_its_file(read, content, message):
    with pytest.raises(ValueError, match=f"arc.toml.*{message}"):
        read(content)

"""The reference data, which were made or observed without xlenskin."""

import json
import os
from pathlib import Path

import pandas as pd

import xlenskin as xl

REFERENCE = Path(os.environ.get("XLENSKIN_TEST_DATA", Path(__file__).resolve().parents[3] / "shared"))
SEEN = {"line": "Halpha", "resolving_power": 3400}
MEMBERS = ["best", *(f"range{k:02}" for k in range(12))]


def reference_cube(name):
    """With the model by which to fit it blind. The name is as "cubes/m2"."""
    path = REFERENCE / f"{name}.fits"
    case = json.loads(path.with_name("truth.json").read_text())[path.stem]
    line = {key: case[key] for key in ("line", "redshift", "resolving_power")}
    disk = xl.Disk(position_angle_degree=case["position_angle_degree"])
    model = xl.Model(disk=disk, rotation=case["rotation"], dispersion=case["dispersion"])
    return xl.open_cube(path, psf=xl.PSF.core_halo(**case["psf"]), **line), model


def published_lenses():
    return pd.read_csv(REFERENCE / "lenses/published.csv", index_col="name")


def hubble_lens(name, with_light=False):
    stem = REFERENCE / "lenses" / name
    return xl.open_cube(f"{stem}{'' if with_light else '_arcs'}.fits", psf=f"{stem}_psf.fits")


def cluster_cubes():
    for row in pd.read_csv((folder := REFERENCE / "cluster") / "catalogue.csv").itertuples():
        psf = xl.PSF.core_halo(row.seeing, halo_fwhm=1.5, strehl=0.85)
        yield row.name, xl.open_cube(folder / row.file, **SEEN, redshift=row.redshift, psf=psf)


def cluster_model(member=None):
    """The best with its ensemble; or one member, taken to be exact."""
    files = {name: [REFERENCE / f"cluster/maps/{name}_{axis}.fits" for axis in "xy"] for name in MEMBERS}
    errors = {"allowance": 0} if member else {"ensemble": list(files.values())[1:]}
    lens = xl.DeflectionMap.from_fits(*files[member or "best"], unit="arcsec", lens_redshift=0.4, **errors)
    return xl.Model(lens=lens, shear=None)

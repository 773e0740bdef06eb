"""The manual's settings for a cluster give the model that Python does."""

import re
from pathlib import Path

import pytest
from cluster_maps import masses, write

import xlenskin as xl
from xlenskin.cli.inputs import _absolute
from xlenskin.cli.settings import Settings
from xlenskin.cli.toml_file import read_toml
from xlenskin.model.model import component
from xlenskin.workflows.spelling import python

PAR = "runmode\nreference 3 150 60\nend\ncosmology\nH0 70\nomegaM 0.3\nomegaX 0.7\nend\n"
PAR += "potential O1\nprofile 1\nv_disp 700\nz_lens 0.4\nend\nfinish\n"


def test_a_pool_is_read_from_the_settings_folder_and_written_as_python(tmp_path):
    (folder := tmp_path / "models [2]").mkdir()
    manual = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text(encoding="utf-8")
    (path := folder / "arc.toml").write_text(re.search("```toml\n(.*?)```", manual, re.DOTALL)[1])
    (folder / "best.par").write_text(PAR)
    (folder / "bayes.dat").write_text("#Nsample\n#O1 : sigma (km/s)\n1 690\n2 712\n3 703\n")
    x, y = (one.rename(folder / one.name[-6:]) for one in write(folder, "best", masses(), size=40))
    others = [write(folder, f"r{seed}", masses(seed), size=40) for seed in range(2)]
    expected = xl.DeflectionMap.pooled(
        [
            xl.DeflectionMap.from_lenstool(folder / "best.par", chain=folder / "bayes.dat"),
            xl.DeflectionMap.from_fits(x, y, unit="arcsec", lens_redshift=0.4, ensemble=others),
        ]
    )
    settings = Settings(str(path))
    assert component(settings.model(), "lens") == expected
    assert eval(python(settings.parts["lens"]), {"xl": xl, "cube": None}) == expected
    assert component(Settings(None, _absolute(read_toml(path), folder)).model(), "lens") == expected
    with pytest.raises(xl.XlenskinError, match="Did you mean 'lenstool'"):
        Settings(None, {"model": {"lens": {"type": "DeflectionMap", "format": "lenstol"}}})

"""The code in the manual and in the docstrings is run, and the README's links are followed."""

import doctest
import inspect
import json
import re
import shutil
from functools import partial
from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from lenstronomy.LensModel.lens_model import LensModel

import xlenskin as xl
from xlenskin.accessor import CubeAccessor, JointAccessor, ResultAccessor
from xlenskin.cli.settings import Settings
from xlenskin.model.model import trace
from xlenskin.results.stored import estimates
from xlenskin.results.summary import Summary
from xlenskin.viz.dashboard import Dashboard

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
RECORDED = json.loads((DATA / "pyautolens.json").read_text())


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def public_calls():
    calls = {name: getattr(xl, name) for name in xl.__all__}
    for owner in (
        CubeAccessor,
        ResultAccessor,
        JointAccessor,
        *filter(inspect.isclass, list(calls.values())),
    ):
        for name, member in inspect.getmembers(owner, inspect.isroutine):
            if member in calls.values():  # inherited by two accessors
                continue
            ours = (getattr(member, "__module__", "") or "").startswith("xlenskin")
            # `Deflector` describes what each of its kinds inherits or must supply.
            if ours and name[0] != "_" and (owner is xl.Deflector or name not in ("deflection", "parameter")):
                calls[f"{owner.__name__}.{name}"] = member
    return calls | {"Summary.write": Summary.write, "Dashboard.save": Dashboard.save}


CALLS = public_calls()
MADE_BY_METHODS = {"PSF", "DeflectionMap"}  # their constructors are not for users
COSTLY = (
    r"\bposterior\b(?! =)|\.(fit|fit_moment|sample|derive|check_disk|report|inject|source_maps|source_sums)\("
)


@pytest.mark.parametrize("name", sorted(CALLS.keys() - MADE_BY_METHODS))
def test_a_docstring_describes_every_parameter_and_has_an_example(name):
    call, text = CALLS[name], inspect.getdoc(CALLS[name])
    assert re.search("^Examples\n-+\n.*>>> ", text, re.MULTILINE | re.DOTALL)
    assert "+SKIP" not in text
    if not (inspect.isclass(call) and issubclass(call, Exception)):
        named = set(re.findall(r"\w+", text.partition("Parameters\n---")[2].partition("Examples\n---")[0]))
        assert {key for key in inspect.signature(call).parameters if key[0] != "_"} - named <= {"self"}


@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if ">>>" in call.__doc__])
def test_a_docstrings_examples_run(name, request, tmp_path, monkeypatch):
    """They may use `xl`, a `cube`, its `fit` and `posterior`, `vis`, a joint fit `both` and a `table`."""
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, {"xl": xl}, name, None, 0)
    code = "".join(example.source for example in test.examples)
    if re.search(COSTLY, code) and "both" not in code:
        test.globs |= request.getfixturevalue("small_results")
    for known in {"cube", "fit"} - test.globs.keys():
        if re.search(rf"(?<!xl\.)\b{known}\b", code):
            test.globs[known] = request.getfixturevalue(f"mock_{known}").copy(deep=True)
    if re.search(r"\bvis\.", code):
        test.globs["vis"] = mocks.baselines(rows=300, channels=3).lenskin.simulate(
            mocks.TRUTH, mocks.LIGHT, snr=15, seed=1
        )
    if "both" in code:
        test.globs["both"] = both = request.getfixturevalue("small_joint")
        test.globs |= {"cube": both.lenskin.part("gas")["data"], "image": both.lenskin.part("stars")["data"]}
    if re.search(r"\btable\b", code):
        test.globs["table"] = xr.load_dataset(DATA / "survey-1.nc")
    if '"arc.fits"' in code:
        request.getfixturevalue("mock_cube").lenskin.to_fits("arc.fits")
    shutil.copy(DATA / "point_source.uvfits", "target.uvfits")
    said, runner = [], doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(test, out=said.append).failed == 0, "".join(said)


@pytest.fixture(scope="module")
def converted(mock_fit):
    """The names that the page of conventions defines, and xlenskin's own deflections (west, north)."""
    values = estimates(mock_fit) | RECORDED["parameters"]
    names = {"fit": mock_fit.assign(estimate=("parameter", list(values.values())))}
    exec("\n".join(blocks("docs/conventions.md", "python")), names)
    points = np.array(RECORDED["grid_yx"]).T[::-1]
    return names, points, points - trace(xl.Model(), values, points)


def test_the_conversion_to_lenstronomy(converted):
    names, (west, north), deflection = converted
    alpha = LensModel(["EPL", "SHEAR"]).alpha
    keywords = [names["epl"], names["external"]]
    close = partial(np.testing.assert_allclose, atol=1e-8)
    close(alpha(west, north, keywords), deflection)
    close(LensModel(names["profiles"]).alpha(west, north, names["keywords"]), deflection)
    mirrored = [
        {k: -v if k in ("center_x", "e2", "gamma2") else v for k, v in part.items()} for part in keywords
    ]
    close(alpha(-west, north, mirrored), deflection * [[-1], [1]])


def test_the_conversion_to_pyautolens(converted):
    names, _, deflection = converted
    for part in ("mass", "shear"):
        assert names[part].keys() == RECORDED[part].keys()
        for key, value in RECORDED[part].items():
            assert names[part][key] == pytest.approx(value)
    np.testing.assert_allclose(RECORDED["deflections_yx"], deflection[::-1].T, atol=1e-6)


def test_the_settings_shown_are_valid(tmp_path):
    from _xlenskin_cli import SETTINGS_EXAMPLE

    for text in (*blocks("docs/command-line.md", "toml"), SETTINGS_EXAMPLE.removeprefix("\narc.toml:")):
        (tmp_path / "arc.toml").write_text(text)
        assert Settings(str(tmp_path / "arc.toml"))["fit"] == {"regularisation": "curvature"}


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert "docs/images/fit.png" in links
    assert [link for link in links if not (ROOT / link).exists()] == []

"""A deflector that names another for its centre or its shape."""

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from test_lens_deflectors import HOST, POINTS, rays

import xlenskin as xl
from xlenskin.cli.settings import Settings
from xlenskin.export.coolest import _mass_entities
from xlenskin.fitting.space import resolve_priors
from xlenskin.fitting.trials import unplaced
from xlenskin.model.model import main_lens, settings
from xlenskin.model.stored import model_from_json, model_to_json

OF_HOST = {"x": 0.21, "y": -0.13, "axis_ratio": 0.6, "position_angle": 27}
CENTRED = {"x": "lens", "y": "lens"}


class Blob(xl.Deflector):
    across = xl.Deflector.parameter(role="x")
    up = xl.Deflector.parameter(role="y")

    def deflection(self, west, north, across, up):
        size = 0.1 / (1 + (west - across) ** 2 + (north - up) ** 2)
        return size * (west - across), size * (north - up)


def family(halo, stars, **others):
    return xl.Model(
        lens=HOST,
        shear=xl.Shear(strength=0.05, position_angle=stars["position_angle"]),
        disk=None,
        stars=xl.SersicLens(kappa_e=0.2, half_light_radius=1, index=1, **stars),
        halo=xl.NFW(kappa_s=0.1, scale_radius=9, **halo),
        m4=xl.Multipole(amplitude=0.02, position_angle=halo["position_angle"]),
        **others,
    )


def test_a_chain_of_ties_bends_as_the_numbers_do_and_survives_saving():
    tied = family(
        dict.fromkeys(OF_HOST, "lens"), dict.fromkeys(OF_HOST, "halo"), own=Blob(across="m4", up="m4")
    )
    spelt_out = family(OF_HOST, OF_HOST, own=Blob(across=0.21, up=-0.13))
    np.testing.assert_array_equal(rays(tied)(POINTS), rays(spelt_out)(POINTS))
    assert [name for name in settings(tied) if name.startswith("halo")] == [
        "halo_kappa_s",
        "halo_scale_radius",
    ]
    assert model_from_json(model_to_json(tied)) == tied == eval(repr(tied), vars(xl) | {"Blob": Blob})


@pytest.mark.parametrize(("x_axis", "flip"), [("west", [[1], [1]]), ("east", [[-1], [1]])])
def test_ties_reach_lenstronomy(x_axis, flip):
    tied, points = family(dict.fromkeys(OF_HOST, "lens"), dict.fromkeys(OF_HOST, "halo")), POINTS[:, :20]
    profiles, keywords = tied.to_lenstronomy(x_axis=x_axis)
    theirs = flip * np.array(LensModel(profiles).ray_shooting(*flip * points, keywords))
    np.testing.assert_allclose(theirs, rays(tied)(points), atol=1e-4)


def test_ties_reach_coolest_with_their_errors():
    template = pytest.importorskip("coolest.template.lazy")
    second = xl.PowerLaw(einstein_radius=0.2, slope=1.5, **dict.fromkeys(OF_HOST, "lens"))
    values = settings(model := xl.Model(lens=HOST, shear=None, disk=None, second=second))
    errors = dict.fromkeys(values, 0.0) | {"lens_axis_ratio": 0.05}
    found = _mass_entities(template, model, values, errors, 0.5)[1].mass_model[0].parameters
    assert [found[key].point_estimate.value for key in ("center_x", "q", "phi")] == [0.21, 0.6, 27]
    assert found["q"].posterior_stats.percentile_84th == pytest.approx(0.65)


def test_the_search_places_only_a_centre_that_is_its_own():
    model = xl.Model(lens=xl.NFW(x="stars", y="stars"), stars=xl.SersicLens(), dwarf=xl.IsothermalSphere())
    assert (main_lens(model), unplaced(model, {})) == ("stars", ["dwarf"])


def test_a_galaxys_halo_is_larger_than_its_arcs_unless_the_user_says_otherwise():
    scales = dict.fromkeys(("x", "y", "size"), (0.0, 2.0))
    usual, given = (
        resolve_priors(xl.Model(halo=xl.NFW(**CENTRED, scale_radius=radius), disk=None), scales)
        for radius in (None, (1, 3))
    )
    assert (usual["halo_scale_radius"].low, given["halo_scale_radius"].low) == (4, 1)


def test_a_settings_file_ties(tmp_path):
    (path := tmp_path / "settings.toml").write_text("""
        [model]
        lens = { type = "SersicLens", index = 4, half_light_radius = "1.1 arcsec" }
        halo = { type = "NFW", x = "lens", y = "lens" }
    """)
    stars = xl.SersicLens(index=4, half_light_radius=1.1)
    assert Settings(str(path)).model() == xl.Model(lens=stars, halo=xl.NFW(**CENTRED))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xl.NFW(x="lens"), "both x and y"),
        (lambda: xl.NFW(kappa_s="lens"), "give a number"),
        (lambda: xl.Model(halo=xl.NFW(x="lense", y="lense")), r"lense_x.*set its x=.*\(lens\)"),
        (lambda: xl.Model(halo=xl.NFW(x="disk", y="disk")), "name of a deflector"),
        (lambda: xl.Model(lens=xl.IsothermalSphere(), halo=xl.NFW(axis_ratio="lens")), "lens_axis_ratio"),
        (lambda: xl.Model(lens=xl.NFW(**CENTRED)), "circle, lens to lens"),
        (lambda: xl.Model(lens=xl.NFW(x="b", y="b"), b=xl.NFW(**CENTRED)), "circle, lens to b to lens"),
        (lambda: xl.Model(m3=xl.Multipole(order=3, position_angle="lens")), "every 120°"),
        (lambda: xl.Model(m4=xl.Multipole(), halo=xl.NFW(position_angle="m4")), "every 90°"),
    ],
)
def test_a_tie_that_leads_nowhere_is_refused(make, message):
    with pytest.raises(xl.XlenskinError, match=message):
        make()

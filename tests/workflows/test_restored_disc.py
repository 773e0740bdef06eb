"""Bright HI discs in restored cubes, whose noise ends at the longest baseline."""

from dataclasses import replace

import numpy as np
import pytest
from inputs.nearby import edge_on, nearby_galaxy

import xlenskin as xl
from xlenskin.fitting import components, stages
from xlenskin.observations import noise
from xlenskin.observations.kinds import observation_of
from xlenskin.observations.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")
UNLENSED = xl.Model(lens=None, shear=None)


@pytest.fixture(scope="module")
def galaxy():
    return nearby_galaxy(2, "edge-on")


@pytest.fixture(scope="module")
def fitted(galaxy):
    """The fit and its inference, with every candidate suspected of hiding, as in a knotty galaxy."""
    found, fit, search = [], stages.fit, components.fit_lens_on_moment
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages, "fit", lambda *given: found.append(fit(*given)) or found[0])
        patch.setattr(components, "_outgrown", lambda *_: True)
        patch.setattr(components, "fit_lens_on_moment", lambda task: found.append(task) or search(task))
        return galaxy.cube.lenskin.fit(galaxy.model, progress=False), found


def test_an_edge_on_layer_is_found_to_be_that(galaxy, fitted):
    numbers = galaxy.cube.lenskin.derive(fitted[0])
    for name, most in (("inclination", 5), ("position_angle", 2), ("v_sin_i", 4), ("dispersion", 1)):
        assert abs(numbers[name] - galaxy.published[name]) < 3 * numbers[f"{name}_error"] < 3 * most


def test_no_lens_is_sought_for_a_galaxy_that_has_none(fitted):
    assert len(fitted[1]) == 1 and "satellite_x" not in fitted[0]["parameter"]


def test_edge_on_the_rotation_curves_slopes_are_those_of_the_whole_model(fitted):
    point = fitted[1][0].mixture.point
    place = point.x.size + point.parts[0].problem.departures.places["rotation_curve"]
    step = np.zeros(point.z.size)
    step[place] = np.cos(np.arange(place.size))
    point = point.stepped(3 * step)
    above, below = (point.stepped(side * step).parts[0] for side in (0.1, -0.1))
    rise = [(one := problem.solve(values)).log_evidence + one.occam for problem, values, *_ in (above, below)]
    assert point.linearise(0, point.jacobian(0)).gradient @ step == pytest.approx(
        5 * (rise[0] - rise[1]), rel=0.03
    )


def test_what_clean_makes_up_is_not_taken_for_sharp_data(monkeypatch):
    """Those errors lie past the longest baseline. With a peak of 200σ, whitening would magnify them."""
    cube, _ = edge_on(np.random.default_rng(0), 200)
    waves = np.hypot(*np.meshgrid(np.fft.fftfreq(48), np.fft.rfftfreq(96), indexing="ij"))
    unobserved = np.fft.irfft2(np.fft.rfft2(cube.values) * (waves > 0.17))

    def loudness():
        prepared = prepare(observation_of(cube), UNLENSED, None, None)
        data = replace(prepared.data, values=unobserved[:, *prepared.data.place], misfit=None)
        return np.sqrt(data.power / data.count)

    sparing = loudness()
    monkeypatch.setattr(noise, "RIPPLE", 0.0)
    assert sparing < min(1, 0.7 * loudness())


def test_a_cautious_noise_does_not_hide_the_signal():
    """Its weakest modes are given more noise than they have, so the whole χ² may fall short of its count."""
    cube, _ = edge_on(np.random.default_rng(1), 7)
    fit = cube.lenskin.fit(UNLENSED, departures=False, max_rounds=1, progress=False)
    assert prepare(observation_of(cube), UNLENSED, None, None).data.signal_power < 0
    beams = np.pi / (4 * np.log(2)) * 4.0**2
    assert float(fit["signal_to_noise"]) == pytest.approx(
        np.sqrt(float((fit["model"] ** 2).sum()) / beams), rel=0.5
    )

"""Visibilities that no sky can give."""

import mocks
import numpy as np
import pytest

import xlenskin as xl


def observed(snr):
    return mocks.baselines(channels=3).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=snr, seed=1).compute()


@pytest.mark.parametrize("fault", ["amplitude", "weight"])
def test_one_wild_visibility_is_set_aside_and_named(fault):
    vis = observed(15)
    clean, factor = vis.lenskin.dirty_cube(), np.ones(vis.shape)
    factor[1, 700] = 1e6
    wild = (
        vis.copy(data=vis.values * factor)
        if fault == "amplitude"
        else vis.lenskin.set_noise(vis["noise"] / factor)
    )
    with pytest.warns(xl.XlenskinWarning, match="1 of the 4,500 visibilities"):
        found = wild.lenskin.dirty_cube()
    assert float(abs((found - clean) / clean["noise"]).max()) < 0.3


@pytest.mark.filterwarnings("error::xlenskin.XlenskinWarning")
def test_the_short_baselines_of_a_bright_source_are_kept():
    vis = observed(3000)
    assert float(abs(vis / vis["noise"]).max()) > 100
    vis.lenskin.dirty_cube()

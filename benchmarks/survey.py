"""Surveys: their time, their memory and their misses.

    python benchmarks/survey.py mocks [COUNT]    the memory of all the processes, as the galaxies go by
    python benchmarks/survey.py field            the unlensed reference galaxies, against their truth
    python benchmarks/survey.py ensemble [COUNT] a cluster model's share of the errors, against refits

A fit takes about 2 MB of the temporary folder.
"""

import os
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from inputs.reference import MEMBERS, REFERENCE, SEEN, cluster_cubes, cluster_model

import xlenskin as xl


def write_mock(path, seed):
    """Its size, shape and depth are drawn, so that no cache can serve them all. Returns its row."""
    rng = np.random.default_rng(seed)
    row = {"file": path, "redshift": rng.uniform(0.8, 1.4), "seeing": rng.uniform(0.5, 0.7)}
    speed, dispersion, size = rng.uniform([80, 20, 2], [250, 60, 4])
    inclination = np.degrees(np.arccos(rng.uniform(0.25, 0.85)))
    model = xl.Model(
        lens=None,
        disk=xl.Disk(
            inclination=inclination, position_angle=rng.uniform(0, 360), x=0, y=0, systemic_velocity=0
        ),
        rotation=xl.ArctanRotation(v_t=speed, r_t=0.4 * size),
        dispersion=xl.ConstantDispersion(sigma_0=dispersion),
    )
    grid = {"shape": tuple(rng.integers(20, 27, 3)), "pixel_scale": 0.2, "channel_width": 36}
    empty = xl.empty_cube(
        **grid, **SEEN, redshift=row["redshift"], psf=xl.PSF.moffat(row["seeing"], beta=2.8)
    )
    light = xl.Sersic(half_light_radius=size)
    empty.lenskin.simulate(model, light, snr=rng.uniform(4, 15), seed=seed).lenskin.to_fits(path)
    at_radius = speed * 2 / np.pi * np.arctan(1.3 / 0.4)
    return row | {"true_speed": at_radius, "true_dispersion": dispersion, "true_inclination": inclination}


@contextmanager
def watched(output):
    """Samples of the galaxies done, this process's memory and the largest worker's, in MB."""
    samples, ended, own = [], threading.Event(), psutil.Process()

    def watch():
        while not ended.wait(0.5):
            with suppress(psutil.Error):
                worker = max((child.memory_info().rss for child in own.children()), default=0)
                samples.append(
                    (len(list(output.glob("rows/*.json"))), own.memory_info().rss / 1e6, worker / 1e6)
                )

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        ended.set()
        watcher.join()


def timed_survey(catalogue, output, **defaults):
    start, before = time.perf_counter(), os.times()
    table = xl.survey(catalogue, xl.Model(lens=None), output=output, defaults=SEEN | defaults)
    seconds, count = sum(os.times()[:4]) - sum(before[:4]), table.sizes["galaxy"]
    print(
        f"{int((table.status == 'fitted').sum())} of {count} fitted in {time.perf_counter() - start:.0f} s; "
        f"{seconds / count:.1f} s of CPU for each, with the workers' start."
    )
    return table.sel(radius_ratio=1.3)


def misses(table):
    """In per cent, or for the inclination in degrees. The speed is at 1.3 half-light radii."""
    found = {}
    for name, key in {
        "rotation_velocity": "speed",
        "dispersion": "dispersion",
        "inclination": "inclination",
    }.items():
        miss, true = table[name] - table[f"true_{key}"], table[f"true_{key}"]
        found[key] = (miss if key == "inclination" else 100 * miss / true.where(true > 0)).to_series()
        found[f"{key} pull"] = (miss / table[f"{name}_error"]).to_series()
    return pd.DataFrame(found)


def mocks(folder, count=1000):
    catalogue = pd.DataFrame([write_mock(str(folder / f"m{k}.fits"), k) for k in range(int(count))])
    with watched(folder / "results") as samples:
        table = timed_survey(catalogue, folder / "results")
    memory = pd.DataFrame(samples, columns=["done", "this process", "largest worker"]).query("done > 0")
    print("Peak MB, by the galaxies done:")
    print(memory.groupby(np.ceil(memory["done"] * 5 / int(count))).max().round().to_string(index=False))
    print("Median |miss| and |pull|:", misses(table).abs().median().round(2).to_dict())


def field(folder):
    truth = pd.read_json(REFERENCE / "field" / "truth.json", orient="index")
    catalogue = truth[["redshift", "seeing"]].join(
        truth[["speed", "dispersion", "inclination"]].add_prefix("true_")
    )
    catalogue["file"] = [str(REFERENCE / "field" / f"{name}.fits") for name in truth.index]
    table = timed_survey(catalogue, folder, psf=xl.PSF.core_halo(0.6, halo_fwhm=1.5, strehl=0.85))
    print(misses(table).round(1).to_string())


def ensemble(_, count=10):
    """Each member's refit takes it to be exact, and is set against such a fit with the best model."""
    models, names = list(map(cluster_model, [None, *MEMBERS])), ["magnification", "half_light_radius"]
    rows = {}
    for galaxy, cube in islice(cluster_cubes(), int(count)):
        found, seconds = [], []
        for model in models:
            start = time.process_time()
            found.append(cube.lenskin.derive(cube.lenskin.fit(model, progress=False)))
            seconds.append(time.process_time() - start)
        whole, plain, *refits = found
        rows[galaxy] = {"cost": seconds[0] / np.median(seconds[1:])}
        for name in names:
            scatter = np.sqrt(np.mean([(one[name] - plain[name]) ** 2 for one in refits]))
            rows[galaxy][name] = float(whole[f"{name}_error"] / np.hypot(plain[f"{name}_error"], scatter))
    print("One fit's errors over those from the refits, and its cost over one refit's:")
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"mocks": mocks, "field": field, "ensemble": ensemble}[sys.argv[1]](Path(scratch), *sys.argv[2:])

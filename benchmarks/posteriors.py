"""Check the samplers on whole cubes.

    python benchmarks/posteriors.py efficiency [--cube m2] [--methods zeus importance]
    python benchmarks/posteriors.py agreement [--cube small]
    python benchmarks/posteriors.py ranking [--cubes m2 m1 m9 m5] [--own-mesh]
    python benchmarks/posteriors.py speedup

efficiency: the evaluations that each method needs for 400 effective samples.
agreement:  the three methods' means, widths and evidences against each other.
ranking:    Bayes factors between rotation curves (m1, m2), and for a warp (m5, m9).
speedup:    sampling on a LocalCluster of two workers against a plain process, three times. Needs idle cores.
"""

import argparse
import importlib
import time
import warnings
from itertools import combinations

import dask
import numpy as np
import pandas as pd
from posteriors_scenes import VERTICES, small_scene
from scenes import reference_case, reference_scene

import xlenskin as xl

METHODS = ("zeus", "importance", "nested")
FIGURES = ("evaluations", "effective_sample_size", "r_hat", "pareto_k", "log_marginal_evidence")
FIGURES += ("log_marginal_evidence_error", "mesh_error", "converged")


def fitted(name):
    scene = small_scene(101) if name == "small" else reference_scene(name)
    return scene.cube, scene.cube.lenskin.fit(scene.model, vertices=VERTICES if name == "small" else None)


def sampled(label, cube, fit, **options):
    start = time.process_time()
    posterior = cube.lenskin.sample(fit, seed=1, **options)
    figures = ", ".join(f"{k} {round(posterior.attrs[k], 3)}" for k in FIGURES if k in posterior.attrs)
    print(f"{label}: {figures}, {time.process_time() - start:.0f} s CPU", flush=True)
    return posterior


def moments(posterior):
    """Each parameter's mean and standard deviation; for the regularisation strengths, of the logarithm."""
    names = posterior.attrs["parameters"].split()
    draws = pd.DataFrame({name: posterior[name].values.ravel() for name in names})
    strengths = [name for name in names if name.endswith("lambda")]
    draws[strengths] = np.log(draws[strengths])
    return draws.mean(), draws.std()


def agreement(arguments):
    cube, fit = fitted(arguments.cube)
    found = {method: sampled(method, cube, fit, method=method) for method in arguments.methods}
    for one, other in combinations(found, 2):
        (mean, width), (other_mean, other_width) = moments(found[one]), moments(found[other])
        shift, ratio = abs(mean - other_mean) / width, abs(other_width / width - 1)
        print(
            f"{one} and {other}: means within {shift.max():.2f} σ ({shift.idxmax()}), "
            f"widths within {100 * ratio.max():.0f} % ({ratio.idxmax()})"
        )


def ranking(arguments):
    for name in arguments.cubes:
        cube, dispersion = reference_scene(name).cube, reference_case(name)["dispersion"]
        if name in ("m1", "m2"):
            models = {curve: xl.Model(rotation=curve, dispersion=dispersion) for curve in ("tanh", "arctan")}
        else:
            disks = {"flat": xl.Disk(), "warped": xl.Disk(position_angle_degree=1)}
            models = {k: xl.Model(disk=v, rotation="tanh", dispersion=dispersion) for k, v in disks.items()}
        fits = {label: cube.lenskin.fit(model) for label, model in models.items()}
        print(name, {label: round(fit["log_evidence"].item(), 1) for label, fit in fits.items()})
        mesh = None if arguments.own_mesh else max(fits.values(), key=lambda fit: fit["log_evidence"])
        options = {"method": "importance", "effective_samples": 100, "mesh": mesh}
        posteriors = {label: sampled(f"{name} {label}", cube, fit, **options) for label, fit in fits.items()}
        print(xl.compare(posteriors).round(2).to_string(), flush=True)


def speedup(arguments):
    from distributed import Client

    warnings.simplefilter("ignore", xl.XlenskinWarning)  # a budget may cut the runs short
    cube, fit = fitted(arguments.cube)
    for library in ("arviz", "zeus"):
        importlib.import_module(library)  # or the first run alone would pay for it

    def seconds(seed):
        start = time.perf_counter()
        cube.lenskin.sample(
            fit, method=arguments.methods[0], max_evaluations=arguments.evaluations, seed=seed
        )
        return time.perf_counter() - start

    for seed in range(3):
        with dask.config.set(scheduler="synchronous"):
            plain = seconds(seed)
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
            client.run(cube.lenskin.likelihood(fit))  # each worker loads its kernels once
            before = sum(client.run(time.process_time).values()) + time.process_time()
            shared = seconds(seed)
            busy = (sum(client.run(time.process_time).values()) + time.process_time() - before) / shared
        print(
            f"One core {plain:.0f} s, two workers {shared:.0f} s: {plain / shared:.2f} times as fast, "
            f"{busy:.2f} cores busy",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=["efficiency", "agreement", "ranking", "speedup"])
    parser.add_argument("--cube", help="a reference cube's name, or 'small'")
    parser.add_argument("--cubes", nargs="+", default=["m2", "m1", "m9", "m5"])
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--own-mesh", action="store_true", help="leave each fit on its own mesh")
    parser.add_argument("--evaluations", type=int, help="the budget of each timed run")
    arguments = parser.parse_args()
    arguments.cube = arguments.cube or ("small" if arguments.check == "agreement" else "m2")
    arguments.methods = arguments.methods or METHODS[: 3 if arguments.check == "agreement" else 2]
    {"ranking": ranking, "speedup": speedup}.get(arguments.check, agreement)(arguments)


if __name__ == "__main__":
    main()

"""Are the samplers right, and what does each cost?

python benchmarks/samplers.py valley       on a posterior that is known in closed form
python benchmarks/samplers.py agreement    the three methods against one another, and the fit, on a galaxy
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from inputs.galaxies import untidy_galaxy
from scipy import stats

import xlenskin as xl
from xlenskin.core.parallel import single_threaded_blas
from xlenskin.posterior.methods import run_sampler
from xlenskin.posterior.slices import slices
from xlenskin.posterior.target import Target

SIZE, BEND, FLARE = 9, 1.0, 0.5


def white(x):
    return np.column_stack(
        [x[:, 0], x[:, 1] - BEND * x[:, 0] ** 2, x[:, 2] * np.exp(-FLARE * x[:, 0]), x[:, 3:]]
    )


@single_threaded_blas()
def valley():
    """It is bent and it flares, as a rotation curve's parameters do, among six plain coordinates."""

    def log_likelihood(x):
        counts[-1] += len(x)
        return -np.sum(white(x) ** 2, axis=1) / 2 - FLARE * x[:, 0]

    def log_prior(x):
        return np.where(np.abs(x).max(axis=1) < 100, 0, -np.inf)

    target, counts, scores = Target(log_prior, log_likelihood, np.zeros(SIZE), np.eye(SIZE)), [], []
    for seed in range(10):
        counts.append(0)
        draws = run_sampler(target, partial(slices, walkers=16), 400, seed).draws
        scores.append(own := white(draws.points.reshape(-1, SIZE)))
        mean, width = np.abs(own.mean(0)).max(), np.abs(own.std(0) - 1).max()
        print(
            f"{seed}: {counts[-1]} evaluations; means within {mean:.2f} σ, widths within {width:.0%}",
            flush=True,
        )
    ends = np.mean([np.mean(np.abs(own[:, 0]) > stats.norm.ppf(0.975)) for own in scores])
    print(f"{ends:.1%} of the draws lie in the valley's outer 5 %")


def agreement():
    galaxy = untidy_galaxy(0, population="small")
    fit = galaxy.cube.lenskin.fit(galaxy.model, progress=False)
    table = {("fit", "median"): fit["estimate"].to_series(), ("fit", "error"): fit["error"].to_series()}
    for method in ("zeus", "importance", "nested"):
        posterior = galaxy.cube.lenskin.sample(fit, method=method, seed=1, progress=False)
        print(method, {k: v for k, v in posterior.attrs.items() if k.startswith(("evaluations", "log_marg"))})
        draws = posterior[posterior.attrs["parameters"].split()].quantile([0.16, 0.5, 0.84])
        low, median, high = (row for _, row in draws.to_pandas().iterrows())
        table |= {(method, "median"): median, (method, "error"): (high - low) / 2}
    print(pd.DataFrame(table).dropna().to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xl.XlenskinWarning)
    {"valley": valley, "agreement": agreement}[sys.argv[1]]()

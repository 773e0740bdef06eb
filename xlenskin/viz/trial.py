"""A fit's model at other values of its parameters, and sliders to choose them."""

import json
import math
from functools import partial

import numpy as np
import panel as pn
import xarray as xr

from ..core.common import Values
from ..core.parameters import Parameter
from ..lens.critical import Trace, critical_curves
from ..model.model import declarations
from ..model.stored import model_from_json
from ..results.stored import estimates, read_fit
from ..results.words import term
from ..simulation.simulate import simulate
from . import sky, style

SLIDER_STEPS = 100  # on each side of the estimate
CURVE_SAMPLES = 150


def rays_of(fit: xr.Dataset) -> Trace:
    return partial(read_fit(fit).basis.trace, estimates(fit))


def simulated(fit: xr.Dataset) -> xr.Variable:
    return simulate(fit["data"], fit, None, rough=True).variable.compute()


def redrawn(fit: xr.Dataset, values: Values, unmoved: xr.Variable) -> xr.Dataset:
    """The fit, with the model, residuals and lens curves of other values. The source's brightness is held.

    A simulation casts other rays than a fit, so only its change from `unmoved`, the fit's own, is taken.
    """
    moved = fit.assign(estimate=("parameter", list((estimates(fit) | values).values())))
    change = simulated(moved) - unmoved
    model, residual = (
        fit["model"].variable + change,
        fit["residual"].variable - change / fit["noise"].variable,
    )
    low, high = sky.planes(fit)[0].square
    curves = critical_curves(rays_of(moved), (low + high) / 2, 0.75 * (high - low).max(), CURVE_SAMPLES)
    names = ("critical_x", "critical_y", "caustic_x", "caustic_y")
    lines = {name: ("critical_point", line) for name, line in zip(names, np.vstack(curves), strict=True)}
    changed = {"model": model, "residual": residual}
    return moved.drop_dims("critical_point", errors="ignore").assign(lines | changed)


def _slider(
    name: str, parameter: Parameter, value: float, error: float, width: float
) -> pn.widgets.FloatSlider:
    """It reaches over a good part of the prior's `width`, and never leaves the physical range."""
    reach = min(max(0.1 * width, 5 * error), width / 2, 0.9 * value if parameter.log else math.inf)
    step = reach / SLIDER_STEPS
    stops = [
        stop for stop in value + step * np.arange(-SLIDER_STEPS, SLIDER_STEPS + 1) if parameter.allows(stop)
    ]
    return pn.widgets.FloatSlider(
        label=style.with_unit(style.plain(term(name)), parameter.unit),
        start=min(value, *stops),
        end=max(value, *stops),
        step=step,
        value=value,
        format="0." + "0" * min(max(-math.floor(math.log10(step)), 1), 8),
        tooltips=False,
        css_classes=[name],
        sizing_mode="stretch_width",
        margin=(1, 14),
    )


def parameter_sliders(fit: xr.Dataset) -> dict[str, pn.widgets.FloatSlider]:
    """One for each free parameter of the lens and the disc."""
    priors, values, errors = (
        json.loads(fit.attrs["priors"]),
        estimates(fit),
        fit["error"].fillna(0).to_series(),
    )
    return {
        name: _slider(name, parameter, values[name], errors[name], priors[name]["high"] - priors[name]["low"])
        for name, parameter in declarations(model_from_json(fit.attrs["model"])).items()
        if name in priors
    }

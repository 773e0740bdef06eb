"""The maps of a fit's source, as a Dataset."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import FWHM_PER_SIGMA, Array, as_positive, check_choice
from ..core.diagnostics import announce
from ..core.errors import XlenskinError
from ..core.intervals import interval
from ..core.parallel import single_threaded_blas
from ..data.labels import Setup, read_setup
from ..model.model import component
from ..results.draws import read_draws
from ..results.saved import Saved
from .beams import ellipses, enclosing
from .calibration import peak_of
from .labels import checked_snr, flux_scale, labelled, per_area
from .measurement import Measurement
from .moments import Smoothed, measured, moments
from .ratios import Flux, Ratio, spaced
from .resolution import Resolution, misfit

PIXELS = 1500, 4000  # within the outline
PIXELS_PER_BEAM = 4  # across the narrow ones, as far as that allows
UNSEEN = 0.4  # of a beam's power: where the estimator misses more, the data say nothing
BLANK = np.nan, np.nan  # a value and its error
DIMS = ("source_y", "source_x")
Variables = dict[str, Any]


def _axes(source: Measurement, resolution: Resolution) -> tuple[Array, Array]:
    fine, lit = source.inversion.fine, source.lit
    area, corners = (
        fine.areas[lit].sum(),
        fine.mesh.points[fine.mesh.triangles[lit @ fine.to_vertices > 0]].reshape(-1, 2).T,
    )
    step = np.quantile(ellipses(resolution.beams)[1], 0.1) / PIXELS_PER_BEAM
    step = float(f"{np.clip(step, *np.sqrt(area / np.array(PIXELS[::-1]))):.2g}")
    x, y = (step * np.arange(np.floor(own.min() / step), own.max() / step + 1) for own in corners)
    return x, y


def _denominator(saved: Saved, k: int, name: str) -> int:
    """Which part of a joint fit a ratio is taken to."""
    if len(saved.fits) < 2:
        raise XlenskinError(
            "ratio_to names another line of a joint fit, and this fit has one observation. A blend's ratios "
            "come without it."
        )
    names = [tie.name for tie in saved.ties]
    check_choice("observation", name, names[:k] + names[k + 1 :])
    pair = saved.fits[k], saved.fits[other := names.index(name)]
    if not all("rotation_velocity" in fit for fit in pair):
        raise XlenskinError(
            f"{names[k]!r} and {name!r} are not both lines with a disc, so they have no ratio."
        )
    if not np.isclose(*(fit.attrs["kpc_per_arcsec"] for fit in pair), rtol=1e-3):
        raise XlenskinError(f"{names[k]!r} and {name!r} lie at different redshifts, so they have no ratio.")
    if len({flux_scale(fit)[1] for fit in pair}) > 1:
        units = " and ".join(flux_scale(fit)[1] for fit in pair)
        raise XlenskinError(
            f"The lines' fluxes are in {units}; give both cubes one unit, and fit them again."
        )
    return other


def _scale_error(fit: xr.Dataset) -> float:
    """The fractional error of lengths in the disc."""
    if not (draws := read_draws(fit)):
        return 0.0
    low, high = interval(np.log(draws["half_light_radius"] * draws["mass_sheet"]))
    return float(high - low) / 2


def _ratios(sources: list[Measurement], points: Array, beams: Array, light: Array) -> dict[str, Ratio | None]:
    """Those of a blend, and of the first source to any second. `light` is in each beam."""
    first, found = sources[0], dict[str, Ratio | None]()
    if len(sources) == 1 and not (first.problem.has_gas and component(first.problem.model, "lines")):
        return found
    chosen = spaced(points, beams, light - 0.01 * light.max())
    seen = [Smoothed.of(source, points[:, chosen], beams[chosen]) for source in sources]
    under, *others = Flux.of_blend(seen[0])
    found |= {f"ratio_{n}": Ratio.of(over, under) for n, over in enumerate(others, 1)}
    if len(sources) > 1:
        found["ratio"] = Ratio.of(*(Flux.whole(one, flux_scale(one.source.fit)[0]) for one in seen))
    return found


def _image(inside: Array, kept: Array, values: Array, unit: str) -> tuple[Any, ...]:
    image = np.full(inside.shape, np.nan)
    image[inside] = np.where(kept, values, np.nan)
    return DIMS, image, {"units": unit}


def _with_error(make: Callable[[Any, str], Any], name: str, pair: Any, unit: str) -> Variables:
    return {name + end: make(part, unit) for end, part in zip(("", "_error"), pair, strict=True)}


def _scalar(value: float, unit: str) -> tuple[Any, ...]:
    return (), value, {"units": unit}


@single_threaded_blas()
def source_maps(
    observed: xr.DataArray, saved: Saved, snr: Any, resolution: Any, ratio_to: str | None
) -> xr.Dataset:
    parts, snr = [saved.index_of(observed)], checked_snr(snr)
    parts += [] if ratio_to is None else [_denominator(saved, parts[0], ratio_to)]
    least = 0.0 if resolution is None else as_positive(resolution, "arcsec", "resolution") / FWHM_PER_SIGMA
    peak = peak_of(saved, saved.data(observed))
    sources = [Measurement.of(saved.fits[k], peak, k, snr) for k in parts]
    resolutions = [Resolution.of(one.inversion, one.lit) for one in sources]

    source, fit, (x, y) = sources[0], sources[0].fit, _axes(sources[0], resolutions[0])
    points = np.reshape(np.meshgrid(x, y), (2, -1))
    inside = np.all([one.is_mapped(points) for one in sources], axis=0)
    points, beams = points[:, inside], least**2 * np.eye(2)
    for own in resolutions:
        beams = enclosing(own.at(points), beams)
    seen = Smoothed.of(source, points, beams)
    maps, kept = (
        measured(seen, moments(seen)),
        misfit(source.inversion, source.lit, seen.readings.weights) < UNSEEN,
    )

    on_grid, (scale, unit) = partial(_image, inside.reshape(y.size, x.size)), flux_scale(fit)
    image = partial(on_grid, kept)
    variables = _with_error(image, "intensity", np.multiply(scale, maps.pop("intensity")), per_area(unit))
    for name, pair in maps.items():
        variables |= _with_error(image, name, pair, "km/s")
    for name, part, own_unit in zip(
        ("major", "minor", "angle"), ellipses(beams), ("arcsec", "arcsec", "deg"), strict=True
    ):
        variables[f"resolution_{name}"] = image(part, own_unit)
    if maps:
        detected = partial(on_grid, kept & np.isfinite(maps["velocity"][0]))
        variables["beam_smearing"] = detected(np.sqrt(seen.model_line()[1]), "km/s")
        variables["radius"] = on_grid(True, source.radii(points), "kpc")
        for name, ratio in _ratios(sources, points, beams, seen.brightness * kept).items():
            if ratio is None:
                announce(
                    [f"A line of {name} is not detected, so that ratio's map and gradient are blank."],
                    stacklevel=4,
                )
            variables |= _with_error(detected, name, ratio.mapped(points, beams) if ratio else BLANK, "")
            gradient = ratio.gradient(_scale_error(fit)) if ratio else BLANK
            variables |= _with_error(_scalar, f"{name}_gradient", gradient, "dex/kpc")
    variables |= {name: fit[name].variable for name in ("caustic_x", "caustic_y")}
    coords = {name: (name, axis, {"units": "arcsec"}) for name, axis in zip(DIMS, (y, x), strict=True)}
    found = labelled("source maps", variables, coords, fit).assign_attrs(_ratio_names(sources, ratio_to))
    for name, part in found.items():
        if part.dims == DIMS:
            part.attrs["long_name"] = str(name).replace("_", " ")
    return found


def _ratio_names(sources: list[Measurement], ratio_to: str | None) -> dict[str, str]:
    """What each ratio is of, in words."""
    blend, names = component(sources[0].problem.model, "lines"), {}
    if blend is not None:
        first, *others = (line if isinstance(line, str) else f"{line:.1f} Å" for line in blend.lines)
        names = {f"ratio_{n}": f"{line} / {first}" for n, line in enumerate(others, 1)}
    lines = [(read_setup(source.fit) or Setup()).line or "line" for source in sources]
    return names | ({} if ratio_to is None else {"ratio": " / ".join(lines)})

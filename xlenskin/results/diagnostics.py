"""Signs that a fit should not be trusted, each as a sentence with its remedy."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.common import Array, Values
from ..core.diagnostics import Diagnostic
from ..core.parameters import Parameter, Prior
from ..fitting.space import wraps
from ..model.model import Model, declarations, lens_only, settings
from ..observations.data import Data
from ..observations.misfit import misfit_share

CHI_SQUARE_EXCESS = 0.1  # a smaller one is more likely the noise's calibration than the model
SHALLOW_SLOPE = 1.65
OPEN_INCLINATION = 1.6  # the ratio of sin i across its interval
PATCH_SIGNIFICANCE = 7.0
NEIGHBOUR_CORRELATION = 0.15


def bound_parameters(values: Values, declared: dict[str, Parameter], priors: dict[str, Prior]) -> list[str]:
    def on_bound(name: str, prior: Prior) -> bool:
        value, (low, high) = values[name], (prior.low, prior.high)
        if declared[name].log and low > 0:
            value, low, high = np.log([value, low, high])
        return not wraps(declared[name], prior) and min(value - low, high - value) < 1e-5 * (high - low)

    return [name for name in declared if name in priors and on_bound(name, priors[name])]


def convergence_warnings(converged: bool, bound: list[str], values: Values) -> list[Diagnostic]:
    found = []
    if not converged:
        found.append(
            Diagnostic(
                "not_converged",
                "The fit did not converge: the evidence was still rising when it stopped. Run it again with "
                "start=fit or a larger max_rounds or time_limit, or fix what the data leave open.",
            )
        )
    if bound:
        found.append(
            Diagnostic(
                "on_bound",
                f"The fit ended on a bound: {', '.join(f'{name} = {values[name]:.4g}' for name in bound)}. "
                "The errors there are one-sided. Widen that field's (low, high), fix it, or choose a "
                "simpler curve.",
                len(bound),
            )
        )
    return found


def lens_warnings(bound: list[str], model: Model) -> list[Diagnostic]:
    """A default range holds every real lens, so one that ends on its edge stands in for something else."""
    given, shape = settings(model), (n for n, p in declarations(lens_only(model)).items() if p.spread)
    if not (wild := [name for name in shape if name in bound and given[name] is None]):
        return []
    return [
        Diagnostic(
            "lens_unmeasured",
            f"The fit failed to measure the lens: no real one has such a {' and '.join(wild)}, so the "
            "Einstein radius may be several per cent off, and the magnification and the source's size far "
            "more. Fix that field, as in PowerLaw(slope=2.0). For a group or a cluster, add its bright "
            "galaxies as deflectors.",
        )
    ]


def _neighbour_correlation(residual: Array, axis: int) -> float:
    """From signs, so that the many empty voxels decide and not a few bright misfits."""
    signs = np.moveaxis(np.sign(residual).astype(np.int8), axis, 0)
    agreement = signs[1:] * signs[:-1]
    return float(np.sin(np.pi / 2 * agreement.sum() / max(np.count_nonzero(agreement), 1)))


def residual_warnings(residual: Array, fitted: Array, reduced: float, data: Data) -> list[Diagnostic]:
    """`residual` is in units of the noise, (channel, y, x), and `fitted` marks the voxels that count."""
    found, count, residual = [], data.count, np.where(fitted, residual, 0)
    correlation = (_neighbour_correlation(residual, 1) + _neighbour_correlation(residual, 2)) / 2
    correlated = correlation > NEIGHBOUR_CORRELATION + 3 / np.sqrt(count)
    share, is_image = misfit_share(data), len(data.edges) == 1
    if data.misfit is not None and is_image:  # knots that are finer than the mesh are in its noise now
        residual[:, *data.place] /= np.hypot(1, data.misfit * data.weight)
    smooth = ndimage.gaussian_filter(residual, (0, 1.5, 1.5), mode="constant") * np.sqrt(4 * np.pi) * 1.5
    patch = np.abs(smooth).max() / (np.median(np.abs(smooth[fitted])) / 0.6745 if correlated else 1)
    if reduced > 1 + CHI_SQUARE_EXCESS + 4 * np.sqrt(2 / count) or patch > PATCH_SIGNIFICANCE:
        allowed = f" The errors allow for a misfit of {share:.1%} of the light." if share else ""
        found.append(
            Diagnostic(
                "large_residuals",
                f"The fit left large residuals: χ² per voxel is {reduced:.2f} and the worst patch is at "
                f"{patch:.0f} σ.{allowed} Look at fit.residual, check the PSF, the noise and any "
                "continuum, or try a richer model.",
                reduced,
            )
        )
    elif (
        reduced < 0.6 - 4 * np.sqrt(2 / count) and not data.noise_signature
    ):  # its weakest modes are given more
        found.append(
            Diagnostic(
                "small_residuals",
                f"The residuals are well below the noise: χ² per voxel is {reduced:.2f}, so the errors may "
                "be too large. Check that the noise is a standard deviation in the data's unit.",
                reduced,
            )
        )
    if correlated and not data.pixel_noise.signature:
        found.append(
            Diagnostic(
                "correlated_residuals",
                f"Neighbouring pixels' residuals are correlated (by {correlation:.2f}), but the fit takes "
                "the noise to be independent, so its errors are too small. Leave correlated_noise at its "
                "default, and keep enough empty sky about the emission to measure it.",
                correlation,
            )
        )
    return found


def size_warnings(half_light_radius: float, resolution: float) -> list[Diagnostic]:
    """Both are in kpc of the source."""
    if 2 * half_light_radius >= resolution:
        return []
    return [
        Diagnostic(
            "unresolved",
            f"The disc is not resolved: its half-light radius is {half_light_radius:.2g} kpc, and the PSF's "
            f"FWHM is {resolution:.2g} kpc there. Its flux and line width are measured, but its geometry and "
            "rotation rest much on the priors. An inclination from imaging helps: Disk(inclination=...).",
            2 * half_light_radius / resolution,
        )
    ]


def slope_warnings(slope: float, sheet_error: float) -> list[Diagnostic]:
    """For a slope that was fitted, and the error of ln λ that it leads to."""
    if slope > SHALLOW_SLOPE:
        return []
    return [
        Diagnostic(
            "shallow_slope",
            f"The slope is {slope:.2f}, which few galaxies have. Stars in a dark halo can pass for that, "
            f"with a larger source, so sizes are open by a factor {np.exp(sheet_error):.1f} and the "
            "magnification by its square. The errors hold that. To narrow them, fit a SersicLens and an "
            "NFW, or give the slope.",
            slope,
        )
    ]


def inclination_warnings(low: float, high: float) -> list[Diagnostic]:
    """For its 68 % interval, in degrees. Random orientations alone give 33° to 80°."""
    if (ratio := np.sin(np.radians(high)) / np.sin(np.radians(low))) < OPEN_INCLINATION:
        return []
    return [
        Diagnostic(
            "inclination_open",
            f"The data hardly measure the inclination: it lies between {low:.0f}° and {high:.0f}°, which is "
            f"a factor of {ratio:.1f} in the speed. Quote V sin i, or give a prior from imaging.",
            high - low,
        )
    ]


def line_warnings(line: str | None, has_blend: bool) -> list[Diagnostic]:
    if line != "OII" or has_blend:
        return []
    return [
        Diagnostic(
            "doublet",
            "[OII] is a doublet, 224 km/s wide, but the model has one line, so its dispersion is too high. "
            "Fit with Model(lines='OII').",
        )
    ]


def diagnostics_of(fit: xr.Dataset) -> list[Diagnostic]:
    if "diagnostic" not in fit.dims:
        return []
    columns = (fit[name].values.tolist() for name in ("diagnostic", "diagnostic_message", "diagnostic_value"))
    return list(map(Diagnostic, *columns))


def with_diagnostics(fit: xr.Dataset, found: Iterable[Diagnostic]) -> xr.Dataset:
    """With these in the place of any that it has. `attrs["warnings"]` holds their text."""
    distinct = {one.message: one for one in found}
    fit = fit.drop_dims("diagnostic", errors="ignore").assign_attrs(warnings="\n".join(distinct))
    if not distinct:  # netCDF would take an empty dim for an unlimited one
        return fit
    codes, messages, values = map(list, zip(*distinct.values(), strict=True))
    return fit.assign(
        diagnostic=codes,
        diagnostic_value=("diagnostic", np.array(values, float)),
        diagnostic_message=("diagnostic", messages),
    )

"""Fluxes, sizes, masses and stability from a fit or a posterior, each with its error."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy import constants, units
from scipy import special

from ..core.common import Array, Values, as_number, as_positive
from ..core.cosmology import chosen_cosmology, distance_ratio
from ..core.errors import XlenskinError
from ..core.parallel import single_threaded_blas
from ..core.saving import FORMAT_VERSIONS
from ..data import arrays
from ..data.labels import Setup
from ..data.staleness import warn_if_skipped
from ..model.kinematics import masses
from . import derived, dynamics
from .fluxes import LUMINOSITY_UNITS, Scales, flux_scales
from .following import following
from .likelihood import free_problem
from .photometry import photometry, sources, surfaces
from .propagation import Case, Numbers, about_peak, over_draws
from .shares import shares
from .stored import check_fit

DERIVED_FORMAT_VERSION = FORMAT_VERSIONS["derived"]
DETECTED = 3.0  # the signal-to-noise ratio that a channel needs for its magnification to mean something
DIMS = {
    **dict.fromkeys(("spectrum", "lensed_spectrum", "channel_magnification"), ("velocity",)),
    **dict.fromkeys(("circular_velocity", "enclosed_mass", "gas_surface_density", "toomre_q"), ("radius",)),
    **dict.fromkeys(
        ("rotation_velocity_at", "circular_velocity_at", "v_over_sigma_at", "dynamical_mass_at"),
        ("radius_ratio",),
    ),
    "component_velocity": ("component", "radius"),
}
FACTOR_UNITS = {"conversion_factor": "solMass / solLum", "conversion_factor_prime": "solMass s / (K km pc2)"}
FACTORS = dict(zip(FACTOR_UNITS, LUMINOSITY_UNITS, strict=True))
AS_THE_GAS_MASS = ("gas_mass", "gas_surface_density", "toomre_q", "toomre_q_min", *FACTORS)


class GasMass(NamedTuple):
    """As the user gave it."""

    mass: Any = None
    factor: Any = None
    uncertainty: Any = 0.0


class Request(NamedTuple):
    radius: Array | None  # None without a disc
    extent: float
    mass: float  # of the gas, in suns; or zero
    mass_per_flux: float  # the same, for a flux of one in the fit's inner unit


def _disk_numbers(request: Request, case: Case, coefficients: Array, light: Numbers) -> Numbers:
    model, radius, rows = case.problem.model, np.asarray(request.radius), []
    profiles = surfaces(case.problem, case.values, coefficients, request.extent)
    for values, surface, half, flux in zip(
        case.curves, profiles, light["half_light_radius"], light["flux"], strict=True
    ):
        row = dynamics.enclosed(model, values, surface, radius, half)
        row |= dynamics.at_half_light_radii(model, values, surface, half)
        row |= {name: values[f"disk_{name}"] for name in ("inclination", "position_angle")}
        row["v_sin_i"] = derived.v_sin_i(model, values, request.extent)
        row |= dynamics.support(model, values, request.extent)
        row |= dynamics.decomposition(model, values, radius, half)
        if mass := request.mass or request.mass_per_flux * flux or values.get("rotation_gas_mass"):
            row |= dynamics.stability(model, values, surface, radius, mass) | {"mass_per_flux": mass / flux}
        rows.append(row)
    return {name: np.stack([row[name] for row in rows], axis=-1) for name in rows[0]}


def _numbers(request: Request, case: Case) -> Numbers:
    """Every quantity, in the fit's inner units, for the most probable source and then for each draw."""
    problem, values, data = case.problem, case.values, case.problem.data
    source = sources(problem, values, len(case.curves) - 1, case.seed)
    (own, lensed, half_light), width = photometry(problem, values, source), np.diff(data.edges)[:, 0]
    numbers = {"magnification": width @ lensed / (width @ own), "half_light_radius": half_light}
    if len(own) > 1:
        numbers |= {"flux": width @ own, "spectrum": own, "lensed_spectrum": lensed}
        numbers["channel_magnification"] = lensed / np.where(own == 0, np.nan, own)
    else:
        numbers["flux"] = own[0]
    einstein = derived.einstein_radius(problem.model, values, 2 * max(data.grid.shape) * data.grid.pixel_size)
    numbers["einstein_radius"] = np.full(len(case.curves), einstein)
    if request.radius is None:
        return numbers
    numbers |= shares(problem, values, source.coefficients)
    return numbers | _disk_numbers(request, case, source.coefficients, numbers)


def _mass_per_flux(factor: Any, scales: Scales) -> float:
    for name, per in zip(LUMINOSITY_UNITS, FACTOR_UNITS.values(), strict=True):
        if isinstance(factor, units.Quantity) and factor.unit.is_equivalent(per):
            if name not in scales:
                raise XlenskinError(
                    "The line has no luminosity, since the cube's unit is not a flux density; state the unit "
                    "when opening it, as in header={'BUNIT': 'Jy/beam'}, or give gas_mass."
                )
            return as_positive(factor, per, "conversion_factor") * scales[name][0]
    raise XlenskinError(
        f"conversion_factor is {factor!r}; give it with the unit that says which luminosity it multiplies: "
        "30 * u.solMass / u.solLum, or 0.8 * u.solMass / (u.K * u.km / u.s * u.pc**2)."
    )


def _request(fit: xr.Dataset, gas: GasMass, scales: Scales) -> Request:
    given = (gas.mass is not None) + (gas.factor is not None)
    if given > 1:
        raise XlenskinError("gas_mass and conversion_factor both set the gas mass; give one of them.")
    if not 0 <= as_number(gas.uncertainty, "", "gas_mass_uncertainty") <= given:
        raise XlenskinError(
            f"gas_mass_uncertainty is {gas.uncertainty}; give a fraction from 0 to 1, beside gas_mass or "
            "conversion_factor."
        )
    if "radius" not in fit.dims:
        if given:
            raise XlenskinError(
                "A gas mass needs a disc, but this fit has none; leave it out, or fit a Disk."
            )
        return Request(None, 0.0, 0.0, 0.0)
    return Request(
        fit["radius"].values,
        float(fit["radial_extent"]),
        0.0 if gas.mass is None else as_positive(gas.mass, "solMass", "gas_mass"),
        0.0 if gas.factor is None else _mass_per_flux(gas.factor, scales),
    )


def _critical_density(fit: xr.Dataset, setup: Setup, lens_redshift: float, cosmology: Any) -> float:
    """In suns per square arcsecond."""
    if setup.redshift is None:
        raise XlenskinError("A mass needs the source's redshift too; give it when opening the cube.")
    ratio, cosmology = (
        distance_ratio(lens_redshift, setup.redshift, cosmology),
        chosen_cosmology(cosmology),
    )
    if fit.attrs.get("cosmology", str(cosmology)) != str(cosmology):
        raise XlenskinError(f"The fit was made with {fit.attrs['cosmology']}; give that as cosmology=.")
    density = (
        constants.c**2
        / (4 * np.pi * constants.G)
        * cosmology.angular_diameter_distance(lens_redshift)
        / ratio
    )
    return float(density.to_value("solMass") * units.arcsec.to("rad") ** 2)


def _completed(found: Numbers, scales: Scales, density: float | None, gas_uncertainty: float) -> Numbers:
    """With the numbers that follow from others, and without those that mean nothing."""
    found = found | {name: found["flux"] for name in LUMINOSITY_UNITS if name in scales}
    if (ratio := found.pop("mass_per_flux", None)) is not None:
        found |= {name: ratio / scales[of][0] for name, of in FACTORS.items() if of in scales}
    for name in set(AS_THE_GAS_MASS) & set(found):
        found[name][1] = np.hypot(found[name][1], gas_uncertainty * found[name][0])
    if "spectrum" in found:
        found["channel_magnification"][:, found["spectrum"][0] < DETECTED * found["spectrum"][1]] = np.nan
    if np.isnan((einstein := found["einstein_radius"])[0]):
        if density:
            raise XlenskinError("This lens has no Einstein radius about a centre; leave lens_redshift out.")
        del found["einstein_radius"]
    elif density:
        found["einstein_mass"] = np.pi * density * einstein[0] * einstein * [1, 2]
    return found


@single_threaded_blas()
def derive(
    observed: xr.DataArray,
    fit: xr.Dataset,
    lens_redshift: float | None,
    cosmology: Any,
    gas: GasMass,
    draws: list[Values] | None,
) -> xr.Dataset:
    """Over a posterior's `draws`, or else about the fit's peak."""
    check_fit(fit)
    setup = arrays.setup_of(arrays.as_cube(fit["data"]))
    density = None if lens_redshift is None else _critical_density(fit, setup, lens_redshift, cosmology)
    scales = flux_scales(fit, setup)
    warn_if_skipped(arrays.channel_edges(arrays.as_cube(fit["data"])))
    measure, problem = partial(_numbers, _request(fit, gas, scales)), free_problem(observed, fit)
    found = (
        about_peak(measure, problem, fit)
        if draws is None
        else over_draws(measure, following(problem, fit), draws)
    )

    plain = dynamics.UNITS | FACTOR_UNITS | {"einstein_mass": "solMass", "einstein_radius": "arcsec"}
    plain |= {"half_light_radius": "kpc" if "radius" in fit.dims else "arcsec"}
    variables = {}
    for name, pair in _completed(found, scales, density, float(gas.uncertainty)).items():
        factor, unit = scales.get(name, (1.0, plain.get(name, "")))
        for suffix, part in zip(
            ("", "_error", "_low", "_high"), (*pair, pair[0] - pair[1], pair.sum(axis=0)), strict=True
        ):
            variables[name + suffix] = (DIMS.get(name, ()), factor * part, {"units": unit})
    coords: dict[str, Any] = {k: fit[k].variable for k in ("velocity", "radius") if k in fit.dims}
    coords |= {"radial_extent": fit["radial_extent"].variable} if "radius" in fit.dims else {}
    if "radius" in fit.dims:
        coords["radius_ratio"] = dynamics.RADIUS_RATIOS
        ratio, error = found["v_over_sigma_at"][:, -1]
        variables["rotating_probability"] = (), special.ndtr((ratio - 1) / error), {"units": ""}
    if rotation := masses(problem.model):
        coords["component"] = list(rotation._parts())
    attrs = {"xlenskin_result": "derived", "format_version": DERIVED_FORMAT_VERSION}
    return xr.Dataset(variables, coords, attrs | ({"lens_redshift": lens_redshift} if density else {}))

"""Fluxes, sizes, masses and stability from a fit or a posterior, each with its error."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy import constants, units

from ..core.common import Values, as_number, as_positive
from ..core.cosmology import chosen_cosmology, distance_ratio
from ..core.errors import XlenskinError
from ..core.intervals import interval, with_interval
from ..core.parallel import single_threaded_blas
from ..core.progress import progress_bar
from ..core.saving import FORMAT_VERSIONS
from ..data import arrays
from ..data.labels import Setup
from ..data.staleness import warn_if_skipped
from ..fitting.mixture import Mixture
from ..model.kinematics import masses
from ..model.model import Model, declarations
from ..model.stored import model_from_json
from ..observations.data import REFERENCE_WIDTH
from . import dynamics, published
from .draws import Draws, mixture_draws, posterior_draws, read_draws
from .fluxes import LUMINOSITY_UNITS, Scales, flux_scales
from .likelihood import free_evidence
from .peak import peak_of
from .saved import Saved, priors_of
from .stored import estimates

ROTATING_AT = 1.3  # half-light radii, or 2.2 scale lengths: where an exponential disc's own speed peaks
DETECTED = 3.0  # the signal-to-noise ratio that a channel needs for its magnification to mean something
DIMS = {
    **dict.fromkeys(("spectrum", "lensed_spectrum", "channel_magnification"), ("velocity",)),
    **dict.fromkeys(("circular_velocity", "enclosed_mass", "gas_surface_density", "toomre_q"), ("radius",)),
    **dict.fromkeys(
        ("rotation_velocity_at", "circular_velocity_at", "v_over_sigma_at", "dynamical_mass_at"),
        ("radius_ratio",),
    ),
    "relative_magnification": ("velocity",),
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


def _gas_mass(fit: xr.Dataset, gas: GasMass, scales: Scales) -> tuple[float, float]:
    """In suns, and in suns for a flux of one in the fit's inner unit. One or both are zero."""
    given = (gas.mass is not None) + (gas.factor is not None)
    if given > 1:
        raise XlenskinError("gas_mass and conversion_factor both set the gas mass; give one of them.")
    if not 0 <= as_number(gas.uncertainty, "", "gas_mass_uncertainty") <= given:
        raise XlenskinError(
            f"gas_mass_uncertainty is {gas.uncertainty}; give a fraction from 0 to 1, beside gas_mass or "
            "conversion_factor."
        )
    if given and "radius" not in fit.dims:
        raise XlenskinError("A gas mass needs a disc, but this fit has none; leave it out, or fit a Disk.")
    return (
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


def _light(fit: xr.Dataset, draws: Draws, scales: Scales, density: float | None) -> Draws:
    """Fluxes are in the fit's inner unit."""
    sheet = draws["mass_sheet"]
    found = {
        "magnification": published.magnification(draws),
        "half_light_radius": draws["half_light_radius"] * sheet,
    }
    found["flux"] = draws["flux"] * sheet**2 * (REFERENCE_WIDTH if "velocity" in fit.dims else 1.0)
    found |= {name: found["flux"] for name in LUMINOSITY_UNITS if name in scales}
    found |= {name: part for name, part in draws.items() if name.endswith("_share")}
    if "velocity" in fit.dims:
        low, high = interval(draws["spectrum"])
        own, lensed = draws["spectrum"] * sheet[:, None] ** 2, draws["lensed_spectrum"]
        detected = (own[0] > DETECTED * (high - low) / 2) & (own != 0)
        found |= {
            "spectrum": own,
            "lensed_spectrum": lensed,
            "channel_magnification": lensed / np.where(detected, own, np.nan),
        }
        found["relative_magnification"] = found["channel_magnification"] / found["magnification"][:, None]
    if "einstein_radius" in draws:
        found["einstein_radius"] = draws["einstein_radius"]
        found |= {"einstein_mass": np.pi * density * draws["einstein_radius"] ** 2} if density else {}
    elif density:
        raise XlenskinError("This lens has no Einstein radius about a centre; leave lens_redshift out.")
    return found


def _dynamics(model: Model, draws: Draws, extent: float, gas_mass: Any) -> Draws:
    """`gas_mass` is the user's, for each draw; zero leaves it to the model."""
    rows = [dict(zip(declarations(model), row, strict=True)) for row in draws["parameters"].tolist()]
    found, sheet = dynamics.support(model, rows, draws, extent), draws["mass_sheet"]
    for name in ("enclosed_mass", "dynamical_mass", "dynamical_mass_at"):
        found[name] = (found[name].T * sheet).T
    found |= dynamics.decomposition(model, rows, draws, extent)
    if (
        mass := gas_mass if gas_mass.any() else sheet * [row.get("rotation_gas_mass", 0.0) for row in rows]
    ).any():
        found |= dynamics.stability(draws, extent, mass)
    for name in (name for name in found if "radius" in DIMS.get(name, ())):
        curves = np.reshape(found[name], (len(sheet), -1, found[name].shape[-1])).swapaxes(0, 1)
        moved = [published.on_true_radii(draws, extent, own) for own in curves]
        found[name] = np.reshape(np.swapaxes(moved, 0, 1), found[name].shape)
    return found


def _variables(name: str, drawn: Any, unit: str, draws: Draws, extra: float) -> dict[str, Any]:
    """One quantity's. `extra` is a fractional error that its draws do not hold."""
    dims, attrs = DIMS.get(name, ()), {"units": unit}
    variables = with_interval(name, dims, drawn, unit)
    if extra:
        value, low, high = (variables[name + end][1] for end in ("", "_low", "_high"))
        below, above = np.hypot(value - low, extra * value), np.hypot(high - value, extra * value)
        ends = {"_low": value - below, "_high": value + above, "_error": (below + above) / 2}
        return variables | {name + end: (dims, part, attrs) for end, part in ends.items()}
    if set(dims) <= {"radius_ratio"}:
        variables[f"{name}_draws"] = ("draw", *dims), drawn[1:], attrs
        if any(key.startswith("scores_") for key in draws):
            variables[f"{name}_budget"] = ("cause", *dims), published.error_budget(draws, drawn), attrs
    return variables


def _redrawn(saved: Saved, data: list[xr.DataArray], k: int, extent: float) -> Draws:
    """The draws of a fit that was saved without any."""
    with progress_bar("Deriving", stage="drawing from the fit"):
        mixture = Mixture.about(peak_of(saved, data).remeasured())
        return mixture_draws(mixture, k, priors_of(saved.fits[k]), extent, mixture.point)


@single_threaded_blas()
def derive(
    observed: xr.DataArray,
    saved: Saved,
    lens_redshift: float | None,
    cosmology: Any,
    gas: GasMass,
    rows: list[Values] | None,
) -> xr.Dataset:
    """Over a posterior's `rows` of the whole fit's parameters, or else over the fit's own draws."""
    fit = saved.fits[k := saved.index_of(observed)]
    setup, model = arrays.setup_of(arrays.as_cube(fit["data"])), model_from_json(fit.attrs["model"])
    density = None if lens_redshift is None else _critical_density(fit, setup, lens_redshift, cosmology)
    scales = flux_scales(fit, setup)
    mass, per_flux = _gas_mass(fit, gas, scales)
    warn_if_skipped(arrays.channel_edges(arrays.as_cube(fit["data"])))
    extent = float(fit.get("radial_extent", 0.0))
    if rows is not None:
        own = [
            estimates(fit)
            | saved.ties[k].values(row)
            | {name: row[name] for name in row.keys() & {"mass_sheet"}}
            for row in rows
        ]
        draws = posterior_draws(free_evidence(observed, fit), estimates(fit), own, extent)
    else:
        draws = read_draws(fit) or _redrawn(saved, saved.data(observed), k, extent)

    found = _light(fit, draws, scales, density)
    if extent:
        found |= _dynamics(model, draws, extent, mass + per_flux * found["flux"])
    if "gas_mass" in found:
        found |= {
            name: found["gas_mass"] / found["flux"] / scales[of][0]
            for name, of in FACTORS.items()
            if of in scales
        }
    plain = dynamics.UNITS | FACTOR_UNITS | {"einstein_mass": "solMass", "einstein_radius": "arcsec"}
    plain |= {"half_light_radius": "kpc" if "disk_x" in declarations(model) else "arcsec"}
    variables: dict[str, Any] = {}
    for name, drawn in found.items():
        factor, unit = scales.get(name, (1.0, plain.get(name, "")))
        if rows is not None:
            drawn = np.concatenate([np.median(drawn[1:], axis=0, keepdims=True), drawn[1:]])
        variables |= _variables(
            name, factor * drawn, unit, draws, float(gas.uncertainty) * (name in AS_THE_GAS_MASS)
        )

    coords: dict[str, Any] = {name: fit[name].variable for name in ("velocity", "radius") if name in fit.dims}
    coords |= {"cause": list(published.BUDGET)} if "magnification_budget" in variables else {}
    if extent:
        coords |= {"radial_extent": fit["radial_extent"].variable, "radius_ratio": dynamics.RADIUS_RATIOS}
        ratio = found["v_over_sigma_at"][1:, dynamics.RADIUS_RATIOS == ROTATING_AT]
        variables["rotating_probability"] = (), np.mean(np.abs(ratio) > 1), {"units": ""}
    if rotation := masses(model):
        coords["component"] = list(rotation._parts())
    attrs = {"xlenskin_result": "derived", "format_version": FORMAT_VERSIONS["derived"]}
    return xr.Dataset(variables, coords, attrs | ({"lens_redshift": lens_redshift} if density else {}))

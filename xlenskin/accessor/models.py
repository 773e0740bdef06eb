"""The accessor's methods that derive numbers from a fit, check it, and hand its lens to other codes."""

from __future__ import annotations

import os
from typing import Any

import xarray as xr

from ..core.saving import with_checksums


class Deriving:
    _cube: xr.DataArray

    def derive(
        self,
        fit: xr.Dataset | xr.DataTree,
        *,
        lens_redshift: float | None = None,
        cosmology: Any = None,
        gas_mass: Any = None,
        conversion_factor: Any = None,
        gas_mass_uncertainty: float = 0.0,
        posterior: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """The numbers that follow from a fit to these data, each with an `_error`.

        The errors hold the uncertainty of the parameters, of the departures and of the source.

        Parameters
        ----------
        fit
            What `fit` or `fit_moment` returned, or a joint fit that includes these data.
        lens_redshift
            Adds `einstein_mass`, the mass within the Einstein radius.
        cosmology
            The astropy cosmology that the fit was given; Planck18 by default.
        gas_mass : M☉
            Adds `gas_surface_density` and `toomre_q`. By default it is that of `MassRotation(gas=True)`.
        conversion_factor : Quantity, M☉ / L☉ or M☉ / (K km/s pc²)
            The gas mass as a factor on the line's intrinsic luminosity.
        gas_mass_uncertainty
            The fractional error of whichever of those two is given.
        posterior
            What `sample` returned for this fit. The numbers are then medians over its draws.

        Returns
        -------
        xarray.Dataset
            Spectra, magnifications, the flux and luminosity, the half-light and Einstein radii, the circular
            velocity, the dynamical mass and V/σ. A mass model adds each part's curve and the dark matter
            fraction.

        Examples
        --------
        >>> numbers = cube.lenskin.derive(fit, gas_mass=2e10, gas_mass_uncertainty=0.3)
        >>> q = numbers.toomre_q.interp(radius=2.0)
        """
        from ..posterior.dataset import draws_of
        from ..results.quantities import GasMass, derive
        from ..results.saved import Saved

        saved, gas = Saved.of(fit), GasMass(gas_mass, conversion_factor, gas_mass_uncertainty)
        rows = None if posterior is None else draws_of(posterior, saved)
        return with_checksums(derive(self._cube, saved, lens_redshift, cosmology, gas, rows))

    def check_disk(self, fit: xr.Dataset) -> xr.Dataset:
        """Ask whether the source is one rotating disc, and warn if it is not.

        To the fit's own diagnosis it adds a costlier alternative, a source with no kinematics, and two maps.

        Parameters
        ----------
        fit
            What `fit` returned, for a model with a disc.

        Returns
        -------
        xarray.Dataset
            `one_disk` (0 or 1) and `one_disk_log_odds`; each alternative's `log_bayes_factor`;
            `log_evidence_ratio`, of the fit against a source with no kinematics; `departure_share`, the part
            of the signal's power that lies outside the disc; `center_offset`, from the disc's centre to the
            light's, in the light's rms radius; and the maps `departure` and `departure_significance`.

        Examples
        --------
        >>> int(cube.lenskin.check_disk(fit).one_disk)
        1
        """
        from ..results.disk_check import check_disk
        from ..results.joint import own_fit

        return with_checksums(check_disk(self._cube, own_fit(fit, self._cube)))


class LensExchange:
    _result: xr.Dataset

    def to_lenstronomy(self, *, x_axis: str = "west") -> tuple[list[str], list[dict[str, Any]]]:
        """The fitted lens for lenstronomy. The origin is the cube's.

        Parameters
        ----------
        x_axis : "west" or "east"
            Where lenstronomy's x is to point on the sky.

        Returns
        -------
        profiles, keywords : list
            Its `lens_model_list` and `kwargs_lens`.

        Examples
        --------
        >>> profiles, keywords = fit.lenskin.to_lenstronomy()
        >>> profiles[:2]
        ['EPL', 'SHEAR']
        """
        from ..model.lenstronomy import to_lenstronomy
        from ..model.stored import model_from_json
        from ..results.stored import estimates

        values = estimates(self._result)
        return to_lenstronomy(model_from_json(self._result.attrs["model"]), values, x_axis)

    def to_coolest(
        self, path: str | os.PathLike[str], *, lens_redshift: float, overwrite: bool = False
    ) -> None:
        """Write a COOLEST template, with moment 0 of the source and the data in FITS files beside it.

        Parameters
        ----------
        path : str or path
            The JSON file to write.
        lens_redshift : float
        overwrite : bool
            Whether to replace files that exist.

        Examples
        --------
        >>> fit.lenskin.to_coolest("lens.json", lens_redshift=0.5)
        """
        from ..export.coolest import write_coolest

        write_coolest(self._result, path, lens_redshift, overwrite)

"""The accessor's methods that make mocks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from ..model.model import Model


class Simulating:
    _cube: xr.DataArray

    def simulate(
        self,
        model: Model | xr.Dataset,
        brightness: Any = None,
        *,
        seed: int | None = None,
        snr: float | None = None,
        noise: Any = None,
        gain: float | None = None,
        add_noise: bool = True,
        cosmology: Any = None,
    ) -> xr.DataArray:
        """A mock on this cube's grid, with its PSF and spectral resolution, or on these baselines.

        With a radio beam the noise is correlated over the beam. Brightness is in the cube's unit times km/s;
        for visibilities, in Jy km/s per square arcsecond.

        Parameters
        ----------
        model
            A model with a number in every field, or a fit.
        brightness
            A `Sersic`; a DataArray with x and y in arcseconds; a function of the radius in kpc; or a
            function of x and y in arcseconds. A fit brings its own source.
        seed
            The same seed gives the same noise.
        snr
            Scales the source, so that the median voxel above a quarter of the peak has this ratio.
        noise
            The sky's standard deviation: a number, or one per channel, pixel or voxel. By default the cube's.
        gain
            Photons per unit of the data. It adds signal / gain to the variance.
        add_noise
            False gives the noise-free cube.
        cosmology
            An astropy cosmology; Planck18 by default.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> again = cube.lenskin.simulate(fit, seed=2)  # the fitted source, with new noise
        """
        from ..results.joint import own_fit
        from ..simulation.simulate import simulate

        options: dict[str, Any] = {
            "seed": seed,
            "snr": snr,
            "noise": noise,
            "gain": gain,
            "add_noise": add_noise,
        }
        return simulate(self._cube, own_fit(model, self._cube), brightness, cosmology=cosmology, **options)

    def inject(
        self,
        truth: Model | xr.Dataset,
        brightness: Any = None,
        *,
        count: int = 20,
        model: Model | None = None,
        snr: float | None = None,
        noise_factor: float = 1.0,
        seed: int = 0,
        blind: bool = False,
        progress: bool = True,
        **options: Any,
    ) -> xr.Dataset:
        """Observe a known source many times as these data were, fit each mock, and compare with the truth.

        The mocks have the noise that a fit measures in these data, and its correlation. On another cube, such
        as an `empty_cube` with another PSF or other channels, it is a forecast. The fits run side by side.

        Parameters
        ----------
        truth, brightness, snr
            As for `simulate`: a fit, or a model with a number in every field and its light.
        count
            The number of mocks.
        model
            What to fit. By default that of the fit, or else `Model()`.
        noise_factor
            On the noise: 0.5 is four times the exposure.
        seed
            The same seed gives the same mocks.
        blind
            Whether every mock has a search and meshes of its own. By default the first has, and the others
            start from its solution, which takes under half the time.
        progress
            Whether to show a progress bar.
        **options
            Those of `fit`. By default, those of a fit that is the truth.

        Returns
        -------
        Dataset
            On `quantity`: the `truth`, the `bias` and `bias_error`, the estimates' `scatter`, the median
            stated `error`, `pull_rms`, and the `coverage` of the 68 % intervals. `estimate`, `low` and `high`
            are each mock's. The quantities are the free parameters, `magnification`, `half_light_radius`,
            and `rotation_velocity` and `dispersion` at 1.3 true half-light radii.

        Examples
        --------
        >>> trials = cube.lenskin.inject(fit, count=2)
        >>> trials.lenskin.summary().loc["dispersion", "unit"]
        'km/s'
        """
        from ..workflows.injection import inject

        return inject(
            self._cube,
            truth,
            brightness,
            count=count,
            model=model,
            snr=snr,
            noise_factor=noise_factor,
            seed=seed,
            blind=blind,
            progress=progress,
            options=options,
        )

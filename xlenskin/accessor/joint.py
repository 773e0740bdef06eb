"""The accessor of a joint fit, and of each of its observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from .files import ResultExport
from .models import LensExchange
from .sampling import Sampling
from .views import ResultViews, _viz

if TYPE_CHECKING:
    from ..results.summary import Summary
    from ..viz.dashboard import Dashboard


@xr.register_datatree_accessor("lenskin")
class JointAccessor(ResultViews, ResultExport, LensExchange):
    """What can be done with a joint fit. A view is of the child that it is called on, or else the first."""

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    @property
    def _result(self) -> xr.Dataset:  # type: ignore[override]
        part = self.part()
        verdict = {key: self._tree.attrs[key] for key in ("converged", "warnings")}
        return part.assign_attrs(verdict)

    @property
    def _whole(self) -> xr.DataTree:
        return self._tree

    def part(self, name: str | None = None) -> xr.Dataset:
        """One observation's share of a joint fit, as an ordinary fit with the joint fit's errors.

        Parameters
        ----------
        name : str, optional
            By default the child on which this is called, or else the first observation.

        Returns
        -------
        xarray.Dataset
            Its parameters have their plain names. The lens and the source are in the first observation's
            frame, and the data in their own.

        Examples
        --------
        >>> stars = both.lenskin.part("stars")
        >>> "offset_x" in stars["parameter"]
        True
        """
        from ..results.joint import part_of

        return part_of(self._tree, name)

    def summary(self) -> Summary:
        """The parameters and the derived numbers, with errors and units, as for any fit.

        Returns
        -------
        pandas.DataFrame
            For a child, that of its `part`.

        Examples
        --------
        >>> both.lenskin.summary().loc["stars_offset_x", "unit"]
        'arcsec'
        """
        from ..results.joint_summary import joint_summary

        return joint_summary(self._tree)

    def sample(self, observations: Mapping[str, xr.DataArray] | None = None, **options: Any) -> xr.Dataset:
        """Draw from the posterior of all the parameters together.

        Parameters
        ----------
        observations
            Any of the data that were fitted, by name. The fit's own copies stand in for the rest.
        **options
            Those of `cube.lenskin.sample`. `mesh` is another joint fit.

        Returns
        -------
        xarray.Dataset
            An ordinary posterior, which `compare` and the views take.

        Examples
        --------
        >>> posterior = both.lenskin.sample(method="importance", max_evaluations=600, seed=1)
        >>> "stars_offset_x" in posterior
        True
        """
        from ..results.joint import check_joint

        check_joint(self._tree)
        sampling: Any = Sampling()
        sampling._cube = {} if observations is None else observations
        return sampling.sample(self._tree.root, **options)

    def likelihood(
        self, observations: Mapping[str, xr.DataArray] | None = None
    ) -> Callable[[Mapping[str, Any]], float]:
        """The log evidence of all the observations, as a picklable function of a mapping of parameters.

        Parameters
        ----------
        observations
            As for `sample`.

        Returns
        -------
        function
            Parameters left out keep the fit's values. It holds none of their priors.

        Examples
        --------
        >>> log_evidence = both.lenskin.likelihood()
        >>> log_evidence({"stars_offset_x": 0.2}) < log_evidence({})
        True
        """
        from ..results.likelihood import likelihood
        from ..results.saved import Saved

        return likelihood(Saved.of(self._tree), {} if observations is None else observations)

    def derive(self, **options: Any) -> xr.Dataset:
        """Fluxes, sizes and masses, from the child that this is called on or else from the first.

        Parameters
        ----------
        **options
            Those of `cube.lenskin.derive`.

        Returns
        -------
        xarray.Dataset
            With the joint fit's errors.

        Examples
        --------
        >>> both["gas"].lenskin.derive().half_light_radius.units
        'kpc'
        """
        return self.part()["data"].lenskin.derive(self._tree, **options)

    def source_maps(self, **options: Any) -> xr.Dataset:
        """The measured maps of the source, from the child that this is called on or else from the first.

        Parameters
        ----------
        **options
            Those of `cube.lenskin.source_maps`.

        Returns
        -------
        xarray.Dataset
            In the first observation's frame, with the joint fit's errors.

        Examples
        --------
        >>> "velocity" in both["stars"].lenskin.source_maps()
        False
        """
        return self.part()["data"].lenskin.source_maps(self._tree, **options)

    def dashboard(self, *, posterior: xr.Dataset | None = None) -> Dashboard:
        """Every observation's views, and the table of the whole. For a child, its own alone.

        Parameters
        ----------
        posterior : Dataset
            A posterior of this fit, whose views are added.

        Returns
        -------
        Dashboard
            It displays in a notebook. Its `save(path)` writes one HTML file that works offline.

        Examples
        --------
        >>> board = both.lenskin.dashboard()
        """
        return _viz("joint").JointDashboard(self._tree, posterior)

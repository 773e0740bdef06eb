"""The `.lenskin` accessors. They hold no state, and load the machinery on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from ..core.saving import check_version
from .files import Preparation, ResultExport
from .fitting import Fitting
from .joint import JointAccessor  # noqa: F401 (registers itself)
from .maps import SourceMeasuring
from .mocks import Simulating
from .models import Deriving, LensExchange
from .sampling import Sampling
from .surveys import SurveyExport
from .views import CubeViews, ResultViews

if TYPE_CHECKING:
    from ..results.summary import Summary


@xr.register_dataarray_accessor("lenskin")
class CubeAccessor(Preparation, Fitting, Simulating, Deriving, SourceMeasuring, Sampling, CubeViews):
    """What can be done with a cube or an image."""

    def __init__(self, cube: xr.DataArray) -> None:
        self._cube = cube


@xr.register_dataset_accessor("lenskin")
class ResultAccessor(ResultViews, ResultExport, LensExchange, SurveyExport):
    """What can be done with a result."""

    def __init__(self, result: xr.Dataset) -> None:
        check_version(result.attrs)
        self._result = result

    def summary(self) -> Summary:
        """The parameters and the derived numbers of a result, with errors and units.

        Returns
        -------
        pandas.DataFrame
            A row for each name, with the columns estimate, error, unit and status; then low and high, the
            ends of the 68 % interval, or a posterior's quantiles. It holds every digit, and prints in groups,
            rounded to the errors. Its `write(path)` saves LaTeX or ECSV. That of `source_sums` has a row for
            each region, and that of `inject` one for each quantity.

        Examples
        --------
        >>> table = fit.lenskin.summary()
        >>> table.loc["lens_einstein_radius", "unit"]
        'arcsec'
        """
        from ..results.summary import Summary, summary

        if self._result.attrs.get("xlenskin_result") in ("source sums", "injections"):
            return Summary(
                self._result.drop_dims(("draw", "velocity", "injection"), errors="ignore")
                .drop_vars("observation", errors="ignore")
                .to_pandas()
            )
        if self._result.attrs.get("xlenskin_result") == "posterior":
            from ..posterior.dataset import summary as posterior_summary

            return Summary(posterior_summary(self._result))
        return summary(self._result)

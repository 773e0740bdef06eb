"""The accessor's methods that sample."""

import os

import xarray as xr

from ..core.progress import progress_bar
from ..core.saving import with_checksums


class Sampling:
    _cube: xr.DataArray

    def sample(
        self,
        fit: xr.Dataset | xr.DataTree,
        *,
        method: str = "zeus",
        priors: str = "wide",
        effective_samples: int = 400,
        max_evaluations: int | None = None,
        walkers: int = 16,
        mesh: xr.Dataset | xr.DataTree | None = None,
        seed: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Draw from the posterior of the lens, the disc and the regularisation together.

        Evaluations spread over the active dask scheduler. Ctrl-C returns the draws so far.

        Parameters
        ----------
        fit
            A fit of this cube, or a joint fit that includes it.
        method
            "zeus" runs Markov chains. "nested" (nautilus) and "importance", which is the quickest, also
            give the marginal evidence.
        priors
            For the parameters that the model leaves without one: "wide" keeps the fit's ranges, and
            "box" is flat within 20 % of each estimate, as in Rizzo et al. (2018).
        effective_samples
            The effective sample size that every parameter must reach.
        max_evaluations
            The budget. By default 100,000 for "zeus", 200,000 for "nested" and 20,000 for "importance".
        walkers
            The number of zeus's chains. As many evaluations run at once.
        mesh
            Another fit of this cube, whose mesh is used. Models on one mesh compare more sharply.
        seed
            The same seed gives the same draws. Without one, the result records the one that was chosen.
        checkpoint
            A file to which the run is saved as it goes, and from which the same call resumes.
        progress
            Whether to show a progress bar.

        Returns
        -------
        Dataset
            Draws on (chain, draw), as ArviZ reads them, and the curves' credible bands.

        Examples
        --------
        >>> draws = cube.lenskin.sample(fit, method="importance", effective_samples=50, seed=1)
        >>> draws["rotation_v_t"].dims
        ('chain', 'draw')
        """
        from ..posterior.sampling import sample

        with progress_bar("Sampling", shown=progress, stage="rebuilding the fit"):
            return with_checksums(
                sample(
                    self._cube,
                    fit,
                    method=method,
                    priors=priors,
                    effective_samples=effective_samples,
                    max_evaluations=max_evaluations,
                    walkers=walkers,
                    mesh=mesh,
                    seed=seed,
                    checkpoint=checkpoint,
                    progress=progress,
                )
            )

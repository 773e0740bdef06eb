"""A cluster's published model, read once and placed on any cube."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, field, fields, replace
from typing import Any, Self

import xarray as xr

from ..core.diagnostics import Diagnostic, announce
from ..core.errors import XlenskinError
from ..core.parameters import Prior, read_sequence
from ..lens.maps import GriddedDeflector
from ..model.model import Model, parts_of, with_parts
from .clusters import model as cluster
from .clusters.footprint import Footprint, footprint_of
from .clusters.lenstool import read_lenstool
from .clusters.magnification import magnification_table
from .clusters.published import Stated, checked_allowance, read_glafic, read_maps

UNSCALED = (
    "The cluster's maps were taken to be for this source's redshift already. Published maps are mostly for "
    "D_ls / D_s = 1, and then overstate the magnification, often severalfold. Give lens_redshift= to scale "
    "them, or map_redshift= to say that they are scaled."
)


class DeflectionMap(GriddedDeflector):
    """A cluster's published model, with its uncertainty.

    It is placed on each cube that is fitted or simulated, and scaled to that cube's redshift. The part of it
    about the cube is saved with the fit. The mean deflection over the cube is taken off: it only moves the
    source, whose coordinates thus stay near the field's.

    Parameters
    ----------
    scale
        It multiplies the deflections, and is fixed unless given a prior.

    Examples
    --------
    See `DeflectionMap.from_fits`, which makes one.
    """

    _description: str = field(default="", repr=False)
    _doubts: tuple[str, ...] = field(default=(), repr=False)
    # These are not saved: the whole model, and the field on which it has been placed.
    _teams: tuple[cluster.Team, ...] = field(default=(), repr=False, compare=False)
    _anchor: cluster.Anchor | None = field(default=None, repr=False, compare=False)
    _digest: str = field(default="", repr=False)  # of the whole model, until it is placed

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self._maps or self._teams):
            raise XlenskinError("A DeflectionMap needs its maps; make it with DeflectionMap.from_fits.")

    def __repr__(self) -> str:
        words = [self._description] * bool(self._description) + [f"scale={self.scale}"] * (self.scale != 1)
        return f"DeflectionMap({'; '.join(words)})"

    def _stored(self) -> dict[str, Any]:
        saved = {part.name: getattr(self, part.name) for part in fields(self) if part.compare}
        return saved | {"scale": asdict(self.scale) if isinstance(self.scale, Prior) else self.scale}

    @classmethod
    def _of(cls, teams: Sequence[cluster.Team], cube: xr.DataArray | None, scale: Any) -> Self:
        footprint = None if cube is None else footprint_of(cube)
        if teams[0].lens_redshift is None and teams[0].map_redshift is None and len(teams) == 1:
            if footprint is None:
                raise XlenskinError(
                    "Give lens_redshift=, by which maps for D_ls / D_s = 1 are scaled to each source. If "
                    "they were made for one source's redshift, give that as map_redshift=."
                )
            doubts = (*teams[0].doubts, UNSCALED)
            teams = [replace(teams[0], map_redshift=footprint.setup.redshift, doubts=doubts)]
        whole = cls(
            scale=scale,
            _description=cluster.describe(teams),
            _doubts=tuple(dict.fromkeys(doubt for team in teams for doubt in team.doubts)),
            _teams=tuple(teams),
            _digest=hashlib.sha256(repr(teams).encode()).hexdigest(),
        )
        found = whole if footprint is None else whole._placed_on(footprint)
        announce(found._doubts, stacklevel=3)
        return found

    def _placed_on(self, footprint: Footprint) -> Self:
        placed = cluster.place(self._teams, footprint, self._usual_scale)
        maps, to_pixel = placed.deflections.packed()
        modes, modes_to_pixel = placed.modes.packed() if len(placed.modes.values) else ("", ())
        return replace(
            self,
            _maps=maps,
            _to_pixel=to_pixel,
            _modes=modes,
            _modes_to_pixel=modes_to_pixel,
            _allowance=placed.allowance,
            _description=f"{cluster.describe(self._teams)}; {placed.description}",
            _anchor=cluster.Anchor.of(footprint),
            _digest="",
        )

    def _whole(self) -> tuple[cluster.Team, ...]:
        if not self._teams:
            raise XlenskinError("A saved fit keeps only the part of a cluster about its cube; read it again.")
        return self._teams

    @classmethod
    def from_fits(
        cls,
        x_path: Any,
        y_path: Any,
        *,
        unit: str,
        lens_redshift: float | None = None,
        map_redshift: float | None = None,
        ensemble: Any = None,
        allowance: float | None = None,
        cube: xr.DataArray | None = None,
        scale: Any = 1.0,
        cosmology: Any = None,
    ) -> Self:
        """Read the deflections along two FITS images' own x and y axes, which their WCS places on the sky.

        Parameters
        ----------
        x_path, y_path
            The two components. A source lies at the image's position less the deflection.
        unit
            "arcsec", or "pixel" for each map's own pixels.
        lens_redshift
            With it the maps are scaled to the distance ratio D_ls / D_s of each source.
        map_redshift
            The source redshift that the maps were made for. By default they are for D_ls / D_s = 1.
        ensemble
            Other models that the constraints allow, whose scatter about this one is its error: a list of
            pairs of files, a pair of patterns such as `("range*_x.fits", "range*_y.fits")`, or
            `{"kappa": ..., "gamma": ...}` with a pattern or a list for each. Their grids may differ.
        allowance
            A further error, as a fraction of the magnification. By default there is none with an ensemble.
            Without one it is 0.4 at a magnification of 3, and 0.65 from 10. 0 switches it off.
        cube
            Places it on this cube now. By default it is placed when a cube is fitted or simulated.
        scale
            A further factor, fixed or free as any field.
        cosmology
            An astropy cosmology; Planck18 by default.

        Returns
        -------
        DeflectionMap

        Examples
        --------
        Here the maps are those of a uniform sheet, on the cube's own grid.

        >>> image = cube.isel(velocity=0, drop=True)
        >>> for k in "xy":
        ...     image.copy(data=0.3 * image[k].broadcast_like(image).values).lenskin.to_fits(f"{k}.fits")
        >>> cluster = xl.DeflectionMap.from_fits("x.fits", "y.fits", unit="arcsec", lens_redshift=0.4)
        >>> model = xl.Model(lens=cluster, shear=None)
        """
        stated = Stated(lens_redshift, map_redshift, cosmology, allowance)
        return cls._of([read_maps(x_path, y_path, unit, ensemble, stated)], cube, scale)

    @classmethod
    def from_lenstool(
        cls,
        path: Any,
        *,
        chain: Any = None,
        mag0: Any = None,
        allowance: float | None = None,
        cube: Any = None,
        scale: Any = 1.0,
    ) -> Self:
        """Read a Lenstool model, with its own cosmology. Its profiles may be 0, 1, 7, 8, 12, 14 and 81.

        Parameters
        ----------
        path
            Its `best.par`, or any `.par` with final values, in French or English.
        chain
            Its `bayes.dat`. Up to 200 evenly spaced rows are the ensemble.
        mag0
            The magnitude to which the chain's galaxies are scaled, from the input file's `potfile`; a list,
            for several. `best.par` leaves it out, so by default it is estimated from the chain.
        allowance, cube, scale
            As for `DeflectionMap.from_fits`.

        Returns
        -------
        DeflectionMap

        Examples
        --------
        >>> from pathlib import Path
        >>> lines = ["runmode", "reference 3 150.1 2.2", "end"]
        >>> lines += ["cosmology", "H0 70", "omegaM 0.3", "omegaX 0.7", "end"]
        >>> lines += ["potential 1", "profile 1", "v_disp 1000", "z_lens 0.4", "end", "finish"]
        >>> _ = Path("best.par").write_text("\\n".join(lines))
        >>> xl.DeflectionMap.from_lenstool("best.par")
        DeflectionMap(Lenstool's model of a lens at z = 0.4, 1 potential, Einstein radius 20.2″ at z = 2)
        """
        return cls._of([read_lenstool(path, chain, mag0, checked_allowance(allowance))], cube, scale)

    @classmethod
    def from_glafic(
        cls,
        path: Any,
        *,
        lens_redshift: float | None = None,
        center: Any = None,
        ensemble: Any = None,
        allowance: float | None = None,
        cube: Any = None,
        scale: Any = 1.0,
        cosmology: Any = None,
    ) -> Self:
        """Read the file of eight planes that glafic's `writelens` makes, for the source redshift in its ZS.

        Parameters
        ----------
        path
            That file.
        center : SkyCoord
            Where glafic's origin lies, if the file has no sky WCS. Its x is then taken to run west.
        ensemble
            More such files, as a list or a pattern.
        lens_redshift, allowance, cube, scale, cosmology
            As for `DeflectionMap.from_fits`.

        Returns
        -------
        DeflectionMap

        Examples
        --------
        >>> import numpy as np
        >>> from astropy.io import fits
        >>> planes = np.zeros((8, 20, 20))
        >>> planes[:2] = 0.5 * np.indices((20, 20))[::-1]
        >>> header = fits.Header({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "ZS": 2})
        >>> fits.writeto("out_lens.fits", planes, header)
        >>> cluster = xl.DeflectionMap.from_glafic("out_lens.fits", lens_redshift=0.4, center="150.1d 2.2d")
        """
        stated = Stated(lens_redshift, None, cosmology, allowance)
        return cls._of([read_glafic(path, ensemble, center, stated)], cube, scale)

    @classmethod
    def pooled(cls, models: Sequence["DeflectionMap"], *, cube: Any = None, scale: Any = 1.0) -> Self:
        """Several teams' models of one cluster, as one: their mean, with their scatter in its error.

        Each team counts alike. The variance is that among their best models, plus the mean of their own.

        Parameters
        ----------
        models : list of DeflectionMap
            At least two, of any kinds.
        cube, scale
            As for `DeflectionMap.from_fits`.

        Returns
        -------
        DeflectionMap

        Examples
        --------
        >>> image, teams = cube.isel(velocity=0, drop=True), []
        >>> for kappa in (0.45, 0.5, 0.55):
        ...     for k in "xy":
        ...         part = image.copy(data=kappa * image[k].broadcast_like(image).values)
        ...         part.lenskin.to_fits(f"{kappa}{k}.fits")
        ...     files = f"{kappa}x.fits", f"{kappa}y.fits"
        ...     teams.append(xl.DeflectionMap.from_fits(*files, unit="arcsec", map_redshift=2))
        >>> found = xl.DeflectionMap.pooled(teams).magnification("0d 0d", redshift=2)
        >>> print(f"{found['magnification']:.1f} ± {found['magnification_error']:.1f}")
        4.0 ± 0.8
        """
        models = read_sequence(models, "models", "[one, other]")
        if not all(isinstance(model, DeflectionMap) and model.scale == 1 for model in models):
            raise XlenskinError(
                "Each of models must be a DeflectionMap with no scale; give that to the pool."
            )
        return cls._of(cluster.pooled([team for model in models for team in model._whole()]), cube, scale)

    def magnification(self, positions: Any, *, redshift: Any) -> xr.Dataset:
        """The magnification of a point seen at each position: of that one image, not of all the source's.

        Parameters
        ----------
        positions : SkyCoord
            Where the images are seen; one or many.
        redshift
            The sources': one for all, or one for each. In front of the lens the magnification is 1.

        Returns
        -------
        xarray.Dataset
            `magnification`, without its sign, and `magnification_error`, along the dim `position` if there
            are several. Both are NaN off the maps.

        Examples
        --------
        >>> image = cube.isel(velocity=0, drop=True)
        >>> for k in "xy":
        ...     image.copy(data=0.5 * image[k].broadcast_like(image).values).lenskin.to_fits(f"{k}.fits")
        >>> sheet = xl.DeflectionMap.from_fits("x.fits", "y.fits", unit="arcsec", map_redshift=2)
        >>> found = sheet.magnification("0d 0d", redshift=2)
        >>> print(f"{found['magnification']:.1f} ± {found['magnification_error']:.1f}")
        4.0 ± 1.8
        """
        return magnification_table(self._whole(), positions, redshift, self._usual_scale)


def place_clusters(
    model: Model, labelled: xr.DataArray, mask: Any = None, others: Sequence[xr.DataArray] = ()
) -> Model:
    """The model with each cluster cut out about a cube, an image or visibilities, and scaled to its redshift.

    One that has been placed there already stays as it is. `mask` says where the arcs of visibilities are, and
    `others` are further observations that will be seen in the same frame.
    """
    clusters = {name: part for name, part in parts_of(model, DeflectionMap).items() if part._teams}
    if not clusters:
        return model
    footprint = footprint_of(labelled, mask, others)
    placed = {
        name: part._placed_on(footprint)
        for name, part in clusters.items()
        if not (part._anchor and part._anchor.serves(footprint))
    }
    return with_parts(model, **placed)


def cluster_doubts(model: Model) -> list[Diagnostic]:
    parts = parts_of(model, DeflectionMap).values()
    return [Diagnostic("cluster_scaling", doubt) for part in parts for doubt in part._doubts]

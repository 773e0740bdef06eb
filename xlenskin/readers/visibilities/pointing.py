"""One phase centre and one primary beam for all the pieces."""

from dataclasses import replace

from astropy.coordinates import SkyCoord

from ...core.errors import XlenskinError
from ..notes import Notes
from .uv_grid import METRES_PER_SECOND, Piece

FARTHEST_SHIFT = 0.1  # of λ / D: farther apart, two pointings see the sky through different beams
FARTHEST_POINTING = 1.2  # of λ / D from the phase centre: about the primary beam's first null
USUAL_DISH = 25.0  # metres, where the file names none


def usual_dish(pieces: list[Piece], notes: Notes) -> float | None:
    if not (dishes := sorted(dish for piece in pieces for dish in piece.window.dishes if dish > 0)):
        return None
    usual = dishes[len(dishes) // 2]
    if dishes[-1] > 1.1 * dishes[0]:
        notes.doubt(
            f"The dishes are {dishes[0]:g} to {dishes[-1]:g} m wide, and all are given the primary beam of "
            f"{usual:g} m. That matters only far from the phase centre; dish_diameter= chooses another."
        )
    return usual


def _places(piece: Piece, beam: float, notes: Notes) -> tuple[SkyCoord, SkyCoord]:
    """The phase centre, and where the dishes point. `beam` is λ / D."""
    center = SkyCoord(*piece.window.phase_center, unit="deg")
    if piece.window.pointing is None:
        return center, center
    pointing = SkyCoord(*piece.window.pointing, unit="deg")
    if (apart := pointing.separation(center)).rad < FARTHEST_POINTING * beam:
        return center, pointing
    notes.doubt(
        f"The file says that the dishes point {apart.arcsec:.0f}″ from the phase centre, outside their "
        "primary beam. That is taken to be stale, and the beam is put on the phase centre."
    )
    return center, center


def about_one_center(
    pieces: list[Piece], dish: float | None, notes: Notes
) -> tuple[SkyCoord, tuple[float, ...], list[Piece]]:
    """The first piece's phase centre, its `Setup.pointing`, and the pieces shifted to that centre."""
    beam = METRES_PER_SECOND / max(piece.frequency.max() for piece in pieces) / (dish or USUAL_DISH)
    places = [_places(piece, beam, notes) for piece in pieces]
    (center, pointing), shifted = places[0], []
    for piece, (own, aim) in zip(pieces, places, strict=True):
        if (apart := max(own.separation(center), aim.separation(pointing))).rad > FARTHEST_SHIFT * beam:
            raise XlenskinError(
                f"The pointings lie {apart.arcsec:.1f}″ apart, and mosaics are not fitted. "
                "Choose the one nearest the lens, by its number in field=, or open one file."
            )
        east, north = (0.0, 0.0) if own == center else (a.rad for a in own.spherical_offsets_to(center))
        shifted.append(replace(piece, shift=(east, north)))
    east, north = (float(angle.arcsec) for angle in center.spherical_offsets_to(pointing))
    if abs(east) + abs(north) < 0.01:
        return center, (), shifted
    notes.record("Primary beam", f'centred {-east:.2f}" west and {north:.2f}" north of the phase centre')
    return center, (-east, north), shifted

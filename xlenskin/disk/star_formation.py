"""Star formation rates from the luminosity of a line."""

from typing import Any, NamedTuple


class Calibration(NamedTuple):
    luminosity: float  # erg/s for one M☉ a year
    scatter: float  # of galaxies about it, as a fraction
    reference: str


HALPHA = 10**41.27
# Kewley et al. give (6.58 ± 1.65) × 10⁻⁴² for [OII] where Hα has 7.9 × 10⁻⁴², for one initial mass function.
CALIBRATIONS = {
    "Halpha": Calibration(HALPHA, 0.0, "Halpha: Kennicutt & Evans (2012); Kroupa IMF; no dust correction"),
    "OII": Calibration(
        HALPHA * 7.9 / 6.58,
        1.65 / 6.58,
        "[OII]: Kewley, Geller & Jansen (2004); scaled to a Kroupa IMF; no dust correction",
    ),
}


def star_formation_rate(luminosity: Any, line: str) -> Any:
    """SFR = L / C, in M☉ a year, from erg/s. "OII" is the sum of the doublet."""
    return luminosity / CALIBRATIONS[line].luminosity

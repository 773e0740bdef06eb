"""What a disc may have besides rotation: a bar, wings on its lines, a central outflow, a companion."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..core.common import Array, as_number
from ..core.errors import XlenskinError
from ..core.parameters import Component, angle, declare, position, positive
from .curves import NOT_NEGATIVE

CUT_FLUX = 1e-3  # of the flux lies where a Sérsic profile is cut off, so that it lights few rays
SOFTENING = 0.1  # of the half-light radius: a sharper cusp would fall between the rays


def streaming_profile(x: Array, taper: float) -> Array:
    """It peaks at one, where x is one."""
    return x * np.exp((1 - x**taper) / taper)


def twofold_streaming(
    radius: Array,
    projection: Array,
    outward: Array,
    *,
    velocity: float,
    angle: float,
    peak_radius: float,
    radial_ratio: float,
    taper: float,
) -> Array:
    """The line-of-sight velocity of the bisymmetric model of Spekkens & Sellwood (2007)."""
    phase = 2 * (np.arctan2(outward, projection) - math.radians(angle))
    speed = velocity * streaming_profile(radius / peak_radius, taper)
    return -speed * (np.cos(phase) * projection + radial_ratio * np.sin(phase) * outward)


def round_sersic(distance: Array, half_light_radius: float, index: float) -> Array:
    """The brightness for a flux of one. It falls to zero without a step."""
    steepness, end = special.gammaincinv(2 * index, [0.5, 1 - CUT_FLUX])

    def shape(x: Array) -> Array:
        return np.maximum(np.exp(-steepness * np.hypot(x, SOFTENING) ** (1 / index)) - np.exp(-end), 0)

    x = (end / steepness) ** index * np.linspace(0, 1, 400) ** 2
    return (
        shape(distance / half_light_radius) / np.trapezoid(2 * np.pi * x * shape(x), x) / half_light_radius**2
    )


class Addition(Component, base=True):
    """What a further keyword of a Model may add to its disc."""


class Bar(Addition):
    """The twofold streaming of a bar or an oval (Spekkens & Sellwood 2007), added to the disc's rotation.

    At azimuth φ it adds −V₂ [cos 2(φ − angle) cos φ + radial_ratio sin 2(φ − angle) sin φ] sin i to the
    line of sight, with V₂ = velocity · x exp((1 − x^taper) / taper) and x = R / peak_radius.

    Parameters
    ----------
    velocity : km/s
        The tangential streaming at its peak.
    angle : deg
        Of the bar in the disc's plane, from the receding major axis towards position_angle + 90°.
    peak_radius : kpc
    radial_ratio
        The radial streaming against the tangential.
    taper
        How the streaming ends: 1 is exponential and 2 is Gaussian.

    Examples
    --------
    >>> model = xl.Model(bar=xl.Bar(radial_ratio=1))
    """

    velocity: Any = declare("km/s", limits=NOT_NEGATIVE, usual=(0.0, 200.0), start=0.0, role="strength")
    angle: Any = angle(180)
    peak_radius: Any = positive("kpc", (0.02, 0.6), scale="radius")
    radial_ratio: Any = declare("", usual=(-1.0, 3.0), start=1.0)
    taper: Any = declare("", limits=(0.1, 20.0), usual=(0.5, 4.0), log=True, start=1.5)


class Wings(Addition):
    """Lines that are not Gaussian: at every place, part of the gas is hotter and lags, as a thick layer does.

    A fit adds it by itself where the evidence is decisive. The curves are then those of the rest of the gas.

    Parameters
    ----------
    share
        That gas's part of the flux.
    width
        Its dispersion, against the rest's.
    lag
        How much slower it turns, as a fraction of the rotation speed.

    Examples
    --------
    >>> model = xl.Model(wings=xl.Wings(lag=0))
    """

    share: Any = declare("", limits=(0.0, 1.0), usual=(0.0, 0.5), start=0.1)
    width: Any = declare("", limits=(1.0, math.inf), usual=(1.6, 4.0), log=True, start=2.2)
    lag: Any = declare("", usual=(-0.2, 0.8), start=0.1)


class Glow(NamedTuple):
    """Light along some lines of sight, and its line."""

    brightness: Array  # per square kpc, for a flux of one
    velocity: Array  # against the disc's systemic velocity
    dispersion: float


class Emitter(Addition, base=True):
    """Gas with light of its own, round on the sky, whose flux a fit integrates out."""

    share: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.share is not None:
            name = f"{type(self).__name__}'s share"
            vars(self)["share"] = share = as_number(self.share, "", name)
            if not 0 <= share < 1:
                raise XlenskinError(f"{name} is {share:g}; give a part of the whole flux, from 0 to below 1.")

    def _glow(self, west: Array, north: Array, **fields: float) -> Glow:
        """At offsets from its centre, in kpc."""
        light = round_sersic(np.hypot(west, north), fields["radius"], fields["index"])
        return Glow(light, np.full(west.shape, fields["velocity"]), fields["dispersion"])


def _size() -> Any:
    return positive("kpc", (0.01, 0.5), scale="radius")


def _index() -> Any:
    return declare("", limits=(0.2, 4.0), usual=(0.25, 2.5), log=True, start=0.7)


def _offset() -> Any:
    return declare("km/s", usual=(-1000.0, 1000.0), start=0.0)


class Outflow(Emitter):
    """A broad line from the disc's centre, with light of its own. A fit reports `outflow_share`.

    Parameters
    ----------
    velocity : km/s
        Against the disc's systemic velocity; negative is blueshifted.
    dispersion : km/s
    radius : kpc
        The half-light radius of its round Sérsic profile.
    index
        That profile's; 0.5 is a Gaussian.
    share
        Its part of the whole intrinsic flux. Only `simulate` takes it: a fit measures it.

    Examples
    --------
    >>> model = xl.Model(outflow=xl.Outflow(dispersion=(100, 600)))
    """

    velocity: Any = _offset()
    dispersion: Any = positive("km/s", (60.0, 1000.0), start=200.0)
    radius: Any = _size()
    index: Any = _index()


class Companion(Emitter):
    """A second galaxy in the source's plane. A fit finds it blind, and reports `companion_share`.

    Parameters
    ----------
    x, y : arcsec
        Its centre in the source plane.
    velocity : km/s
        Against the disc's systemic velocity.
    dispersion : km/s
    radius : kpc
        The half-light radius of its round Sérsic profile.
    index
        That profile's; 0.5 is a Gaussian.
    rotation : km/s
        Its own speed along the line of sight, which levels off beyond about its radius.
    position_angle : deg
        Of its receding side, east of north.
    share
        Its part of the whole intrinsic flux. Only `simulate` takes it: a fit measures it.

    Examples
    --------
    >>> model = xl.Model(companion=xl.Companion(velocity=(50, 400)))
    """

    x: Any = position("x")
    y: Any = position("y")
    velocity: Any = _offset()
    dispersion: Any = positive("km/s", (5.0, 400.0), start=50.0)
    radius: Any = _size()
    index: Any = _index()
    rotation: Any = declare("km/s", limits=NOT_NEGATIVE, usual=(0.0, 400.0), start=0.0, role="strength")
    position_angle: Any = angle(360)

    def _glow(self, west: Array, north: Array, **fields: float) -> Glow:
        glow, turn = super()._glow(west, north, **fields), math.radians(fields["position_angle"])
        along = north * math.cos(turn) - west * math.sin(turn)
        spin = fields["rotation"] * along / np.sqrt(west**2 + north**2 + fields["radius"] ** 2)
        return glow._replace(velocity=glow.velocity + spin)

"""Which parameter a deflector follows, where it names another for its centre, its shape or its host."""

from collections.abc import Mapping

from ..core.errors import XlenskinError
from .base import Deflector


def lent_parameter(parts: Mapping[str, Deflector], name: str, field: str) -> str:
    """The name of the parameter behind a borrowed `field`, through any chain of ties."""
    (host, role), chain = parts[name]._borrowed()[field], [name]
    while host in parts and host not in chain:
        part = parts[host]
        if role == "position_angle" and part._period() % parts[name]._period():
            raise XlenskinError(
                f"{name} cannot follow the position angle of {host}, which repeats every "
                f"{part._period():g}°, since its own repeats every {parts[name]._period():g}°; leave it free."
            )
        if role in part._roles():
            return f"{host}_{part._roles()[role]}"
        if not (onward := [lender for lender, lent in part._borrowed().values() if lent == role]):
            break
        chain, host = [*chain, host], onward[0]
    if host in chain:
        raise XlenskinError(
            f"The ties of {role} go round in a circle, {' to '.join([*chain, host])}; leave one of them "
            "free, or give it a number."
        )
    owners = ", ".join(other for other, part in parts.items() if role in part._roles()) or "none here"
    last = parts[chain[-1]]
    keyword = next((tied for tied in last._tied() if last._borrowed()[tied][1] == role), "host")
    raise XlenskinError(
        f"{chain[-1]} needs {host}_{role}, which this model lacks; set its {keyword}= to the name of a "
        f"deflector that has one ({owners})."
    )

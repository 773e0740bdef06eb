"""What a result tells of how its data were prepared."""

from typing import Any

import numpy as np

from .prepare import Prepared

SUBTRACTED = ("sky", "continuum", "lens_light")


def preparation_record(prepared: Prepared) -> tuple[dict[str, Any], dict[str, Any]]:
    """A fit's variables and attrs. The variables take the place of the cube's coordinates of those names."""
    cube, noise = prepared.cube, prepared.noise
    factor = np.ones(1) if noise.factor is None else noise.factor
    attrs = {
        "noise_factor": factor.item() if factor.size == 1 else factor.tolist(),
        "outlier_share": float(noise.spike_share or 0.0),
    }
    if noise.excess is not None:
        attrs["image_noise_factor"] = float(noise.excess)
    if noise.response is not None:
        attrs["spectral_response"] = noise.response.tolist()
    return {name: cube[name].variable for name in SUBTRACTED if name in cube.coords}, attrs

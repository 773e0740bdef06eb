"""How much memory a fit will take, known before it starts."""

from dask.system import CPU_COUNT

from ..core.errors import XlenskinError
from ..data.arrays import BYTES_PER_VOXEL
from ..observations.data import Data
from ..response.operators import Whitening
from ..source.layout import RINGS
from .planning import MOST_AUTOMATIC_VERTICES

MAX_BYTES = 12e9
SOURCE_BYTES_PER_CHANNEL = 250_000


def memory_needs(whole: Data, data: Data, parameters: int, vertices: int | None) -> dict[str, float]:
    """Bytes in one process, each under the remedy that lessens it."""
    channels, outputs, item = len(data.edges), data.response.size, data.response.dtype.itemsize
    images = 4 * ((vertices or MOST_AUTOMATIC_VERTICES) + RINGS) * outputs * item
    return {
        "cut out a smaller field": BYTES_PER_VOXEL * whole.values.size,
        "bin the channels": channels * (2 * parameters * outputs * item + SOURCE_BYTES_PER_CHANNEL),
        "give fewer vertices=": images * min(CPU_COUNT, 8),
        "give a smaller mask=": data.response.matrix.nbytes if isinstance(data.response, Whitening) else 0,
    }


def check_memory(whole: Data, data: Data, parameters: int, vertices: int | None) -> None:
    needs = memory_needs(whole, data, parameters, vertices)
    if (total := sum(needs.values())) > MAX_BYTES:
        raise XlenskinError(
            f"This fit would need {total / 1e9:.0f} GB, past the limit of {MAX_BYTES / 1e9:.0f} GB. To save "
            f"the most, {max(needs, key=needs.__getitem__)}."
        )

"""The costly calls of a run: spread over dask, counted against a budget, and recorded for a checkpoint."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ..core.common import Array
from .checkpoint import Record, write_checkpoint
from .target import Batch

SAVE_INTERVAL = 20.0  # seconds: the work that a crash may lose, against the time spent writing
PIECE_TIME = 2.0  # seconds: a large batch goes in pieces, so that progress is shown and saved on the way
SMALLEST_PIECE = 16  # points: fewer would leave workers idle
SAME_POINT = 1e-6  # in units of `scale`


class BudgetSpent(Exception):
    pass


class Evaluations:
    """A log likelihood of points (n, coordinate) that first replays `record`, then extends it.

    What went wrong with the checkpoint is kept in `doubts`; it never stops the run.
    """

    def __init__(
        self,
        function: Batch,
        scale: Array,
        record: Record,
        *,
        budget: int,
        path: Path | None,
        tick: Callable[[int], object],
    ) -> None:
        self._function, self._record, self._path, self._tick = function, record, path, tick
        self._probe = np.cos(np.arange(scale.size)) / scale
        self._known = list(zip(record.marks.tolist(), record.answers.tolist(), strict=True))
        self._saved_at, self._saved_count = time.monotonic(), len(self._known)
        self._budget, self._piece, self.count, self.replayed = budget, SMALLEST_PIECE, 0, 0
        self.doubts: dict[str, str] = {}

    def __call__(self, points: Array) -> Array:
        if self.count + len(points) > self._budget:
            raise BudgetSpent
        first, marks = self.count, points @ self._probe
        self._replay(marks)
        while (done := self.count - first) < len(points):
            answers = self._answers(points[done:])
            self._known += list(zip(marks[done:], answers, strict=False))
            self._advance(len(self._known) - self.count)
            if time.monotonic() > self._saved_at + SAVE_INTERVAL:
                self.save()
        return np.array([answer for _, answer in self._known[first : self.count]])

    def _answers(self, points: Array) -> Iterable[float]:
        """For the first few."""
        began, answers = time.monotonic(), self._function(points[: self._piece])
        rate = len(answers) / max(time.monotonic() - began, 1e-6)
        if len(answers) == self._piece:
            self._piece = max(SMALLEST_PIECE, SMALLEST_PIECE * int(rate * PIECE_TIME / SMALLEST_PIECE))
        return answers

    def _advance(self, count: int) -> None:
        self.count += count
        self._tick(count)

    def _replay(self, marks: Array) -> None:
        saved = [mark for mark, _ in self._known[self.count : self.count + marks.size]]
        if np.allclose(saved, marks[: len(saved)], rtol=0, atol=SAME_POINT):
            self.replayed += len(saved)
            self._advance(len(saved))
            return
        self.doubts["replay"] = (
            f"Only {self.count:,} of the checkpoint's {len(self._known):,} evaluations could be used, since "
            "other releases or another processor led the sampler another way. The rest were made anew."
        )
        del self._known[self.count :]
        self._saved_count = -1

    def save(self) -> None:
        if self._path is not None and len(self._known) != self._saved_count:
            marks, answers = np.reshape(self._known, (-1, 2)).T
            try:
                write_checkpoint(self._path, self._record._replace(marks=marks, answers=answers))
            except Exception as error:  # h5py reports a full disk in several ways
                self.doubts["save"] = (
                    f"The checkpoint {self._path} could not be written ({error}). The draws are unharmed, "
                    "but the run cannot be resumed from its end; save the result itself elsewhere."
                )
            else:
                self.doubts.pop("save", None)
                self._saved_count = len(self._known)
        self._saved_at = time.monotonic()

"""The recent past of a stream."""

import numpy as np

from rlchest.arrays import Complex

_ROOMY = 1 << 19  # samples over all antennas


class History:
    """Samples by their position in the stream. None is ever overwritten, so a `span` may be kept without a copy."""

    def __init__(self, antennas: int, end: int, silence: int) -> None:
        """It starts with ``silence`` zeros before position ``end``."""
        self._slab = np.zeros((antennas, silence), np.complex64)
        self._origin = self._needed_from = end - silence
        self.end = end

    def append(self, samples: Complex) -> None:
        """Take (antennas, n) samples, as an array or a list of rows."""
        count = len(samples[0])
        if self.end + count > self._origin + self._slab.shape[1]:
            kept = self.span(self._needed_from, self.end - self._needed_from)
            # With room for more, so that what is kept is not copied again and again.
            room = max(count, 2 * kept.shape[1], min(4 * count, _ROOMY // len(kept)))
            self._slab = np.empty((len(kept), kept.shape[1] + room), np.complex64)
            self._slab[:, : kept.shape[1]], self._origin = kept, self._needed_from
        for row, new in zip(self.span(self.end, count), samples, strict=True):
            row[:] = new
        self.end += count

    def span(self, first: int, count: int) -> Complex:
        return self._slab[:, first - self._origin : first - self._origin + count]

    def located(self, position: int) -> tuple[Complex, int]:
        """A contiguous array, as kernels like it, and the index in it of this position."""
        return self._slab, position - self._origin

    def forget(self, before: int) -> None:
        self._needed_from = min(max(before, self._needed_from), self.end)

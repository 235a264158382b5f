"""The recent past of a stream."""

from collections.abc import Sequence

import numpy as np

from rlchest.arrays import Complex

_ROOMY = 1 << 19  # samples over all antennas
_RECYCLED = 8  # the forgotten samples over the kept ones, at which those move to the front


class History:
    """Samples by their position in the stream. A `span` is never overwritten, so it may be kept without a copy."""

    def __init__(self, antennas: int, end: int, silence: int) -> None:
        """It starts with ``silence`` zeros before position ``end``."""
        self._slab, self._lent = np.zeros((antennas, silence), np.complex64), False
        self._origin = self._needed_from = end - silence
        self.end = end

    def append(self, samples: Complex | Sequence[Complex]) -> Complex:
        """Take (antennas, n) samples, as an array or a list of rows. Returns a `view` of them."""
        count, kept = len(samples[0]), self.view(self._needed_from, self.end - self._needed_from)
        if not self._lent and self._needed_from - self._origin > _RECYCLED * kept.shape[1]:
            self._slab[:, : kept.shape[1]], self._origin = kept, self._needed_from  # this memory is in the CPU's cache
        if self.end + count > self._origin + self._slab.shape[1]:
            # With room for more, so that what is kept is not copied again and again.
            room = max(count, 2 * kept.shape[1], min(4 * count, _ROOMY // len(kept)))
            self._slab, self._lent = np.empty((len(kept), kept.shape[1] + room), np.complex64), False
            self._slab[:, : kept.shape[1]], self._origin = kept, self._needed_from
        added = self.view(self.end, count)
        for row, new in zip(added, samples, strict=True):
            row[:] = new
        self.end += count
        return added

    def view(self, first: int, count: int) -> Complex:
        """As `span`, but valid only until the next `append`."""
        return self._slab[:, first - self._origin : first - self._origin + count]

    def span(self, first: int, count: int) -> Complex:
        self._lent = True
        return self.view(first, count)

    def located(self, position: int) -> tuple[Complex, int]:
        """A contiguous array, as kernels like it, and the index in it of this position."""
        self._lent = True
        return self._slab, position - self._origin

    def forget(self, before: int) -> None:
        self._needed_from = min(max(before, self._needed_from), self.end)

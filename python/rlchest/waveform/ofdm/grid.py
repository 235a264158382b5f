"""The resource grid: where each layer's pilots (DM-RS) lie, and how their orthogonal cover codes are despread."""

import numpy as np

from rlchest.arrays import Complex, Index
from rlchest.coding.sequences import random_bytes
from rlchest.runtime.jit import kernel

BLOCK_TONES, SUBFRAME_SYMBOLS = 12, 14  # the size of a resource block
MAX_LAYERS = 16
PILOT_SPACING = 5  # tones between a resource block's three pilots
_GROUP_TONES = (1, 0, 1, 0)  # the first of the three
_GROUP_SYMBOLS = ((5, 6, 12, 13), (5, 6, 12, 13), (2, 3, 9, 10), (2, 3, 9, 10))
_COVERS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


class ResourceGrid:
    """A frame of ``symbols`` OFDM symbols by ``tones`` subcarriers. Slot ``symbol * tones + tone`` is one element.

    Layers of one group share their pilots' slots, and differ by a cover code over four symbols. `despread` gives each
    layer's channel on a lattice of `pilot_times` by `pilot_tones`, offset by its group's shift.
    """

    def __init__(self, layers: int, resource_blocks: int, subframes: int) -> None:
        self.layers, self.tones, self.symbols = layers, BLOCK_TONES * resource_blocks, SUBFRAME_SYMBOLS * subframes
        self.slots = self.symbols * self.tones
        groups = 1 if layers <= 2 else 2 if layers <= 8 else 4
        self.cover = 2 if layers <= 2 * groups else 4  # symbols over which the codes in use are orthogonal
        self.pilot_tones = _repeated(PILOT_SPACING * np.arange(3), BLOCK_TONES, resource_blocks)
        self.pilot_times = _repeated(_GROUP_SYMBOLS[0], SUBFRAME_SYMBOLS, subframes).reshape(-1, self.cover).mean(1)

        sequence = np.exp(0.5j * np.pi * (random_bytes("rlchest dm-rs", self.slots) % 4 + 0.5))
        self.pilots = np.zeros((self.slots, layers), np.complex64)
        places = []
        for layer in range(layers):
            row, group = divmod(layer, groups)
            symbols = _repeated(_GROUP_SYMBOLS[group], SUBFRAME_SYMBOLS, subframes)
            slots = symbols[:, None] * self.tones + self.pilot_tones + _GROUP_TONES[group]
            self.pilots[slots, layer] = sequence[slots] * np.tile(_COVERS[row], subframes)[:, None]
            places.append(slots.reshape(-1, self.cover, len(self.pilot_tones)).swapaxes(0, 1))
        self.is_data = ~self.pilots.any(axis=1)
        self.pilot_symbols = np.flatnonzero(~self.is_data.reshape(self.symbols, -1).all(axis=1))
        self._places = np.stack(places, axis=-1)
        self._weights = self.pilots[self._places, np.arange(layers)].conj() / self.cover

    def despread(self, received: Complex) -> Complex:
        """Least-squares channels, in noise of ``noise_var / cover``: (slots, rx) -> (times, tones, layers, rx)."""
        places, weights = (each.reshape(self.cover, -1) for each in (self._places, self._weights))
        sums = _weighted_sums(np.ascontiguousarray(received, np.complex64), places, weights)
        return sums.reshape(*self._places.shape[1:], -1)


@kernel
def _weighted_sums(received: Complex, places: Index, weights: Complex) -> Complex:
    sums = np.zeros((places.shape[1], received.shape[1]), np.complex64)
    for chip in range(len(places)):
        for n in range(len(sums)):
            for r in range(sums.shape[1]):
                sums[n, r] += received[np.uintp(places[chip, n]), r] * weights[chip, n]
    return sums


def _repeated(pattern: Index | tuple[int, ...], period: int, count: int) -> Index:
    return (period * np.arange(count)[:, None] + pattern).ravel()

"""The carriers and pilots of GNU Radio's OFDM carrier allocator, as a `Grid`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Index, Mask
from rlchest.errors import InputError, whole
from rlchest.grid.layout import MAX_SUBCARRIERS, Grid, numeric


class CarrierPlan:
    """Takes the allocator's lists, each of which repeats by symbol. A carrier's number counts from DC.

    ``band`` is the carriers from the lowest in use to the highest, as a slice of a shifted FFT vector.
    """

    def __init__(
        self,
        fft_len: int,
        occupied_carriers: Sequence[Sequence[int]],
        pilot_carriers: Sequence[Sequence[int]],
        pilot_symbols: Sequence[Sequence[complex]],
        symbols_skipped: int,
    ) -> None:
        self._fft_len, self._skipped = fft_len, whole("symbols_skipped", symbols_skipped, 0)
        self._data = self._places("occupied_carriers", occupied_carriers)
        self._pilots = self._places("pilot_carriers", pilot_carriers)
        self._values = _rows("pilot_symbols", pilot_symbols, "iufc")
        cycle = int(np.lcm.reduce([len(self._data), len(self._pilots), len(self._values)]))
        for n in range(cycle):
            places, values = self._pilots[n % len(self._pilots)], self._values[n % len(self._values)]
            if len(places) != len(values):
                raise InputError(f"symbol {n} has {len(places)} pilot_carriers and {len(values)} pilot_symbols")
        pilots, data = self.layout(cycle)
        if not data.any():
            raise InputError("occupied_carriers has no carrier for data; give the list that the allocator has")
        used = data.any(axis=0) | pilots.any(axis=0)
        self.band = slice(used.argmax(), fft_len - used[::-1].argmax())
        self.used: Mask = used[self.band]
        if len(self.used) > MAX_SUBCARRIERS:
            raise InputError(f"the carriers span {len(self.used)} places; the most is {MAX_SUBCARRIERS}")
        self._cached_grid = lru_cache(64)(self._grid)  # the receiver caches its own work by grid

    def layout(self, symbols: int) -> tuple[Complex, Mask]:
        """A frame's pilots and data: (symbols, fft_len). As in the allocator, a pilot overwrites data."""
        pilots, data = np.zeros((symbols, self._fft_len), complex), np.zeros((symbols, self._fft_len), bool)
        for row, n in enumerate(range(self._skipped, self._skipped + symbols)):
            places = self._pilots[n % len(self._pilots)]
            data[row, self._data[n % len(self._data)]] = True
            pilots[row, places], data[row, places] = self._values[n % len(self._values)], False
        return pilots, data

    def grid(self, symbols: int, has_tap: Mask) -> Grid:
        """The grid over the band, with an extra first symbol whose pilots of 1 represent the channel taps."""
        return self._cached_grid(symbols, has_tap.tobytes())

    def _grid(self, symbols: int, has_tap: bytes) -> Grid:
        pilots, data = self.layout(symbols)
        pilots = np.vstack([np.frombuffer(has_tap, bool), pilots[:, self.band]])
        return Grid(pilots[..., None], np.pad(data[:, self.band], [(1, 0), (0, 0)]))

    def _places(self, name: str, given: Any) -> list[Index]:
        rows, size = _rows(name, given, "iu"), self._fft_len
        for carrier in np.concatenate(rows):
            if not -size <= carrier < size:
                raise InputError(f"{name} has carrier {carrier}, outside an FFT of {size}; check fft_len")
        return [(row + size // 2) % size for row in rows]


def _rows(name: str, given: Any, kinds: str) -> list[Any]:
    try:
        rows = [list(row) for row in given] or [[]]
    except TypeError:
        raise InputError(f"{name} must be a list for each symbol, as in ((-7, 7),); mind the last comma") from None
    arrays = [numeric(name, row) if row else np.zeros(0, int) for row in rows]
    if any(row.ndim != 1 or row.dtype.kind not in kinds or not np.isfinite(row).all() for row in arrays):
        raise InputError(f"{name} must hold lists of {'finite' if 'c' in kinds else 'whole'} numbers")
    return arrays

"""A frame of subframes on a resource grid, each carrying one block for every user."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.coding.sequences import random_bits
from rlchest.coding.turbo import TurboCode
from rlchest.detection.exact import check_enumerable
from rlchest.errors import InputError
from rlchest.estimation.grid.table import GRID_RULES
from rlchest.estimation.grid.tiles import Tiling
from rlchest.links.link import Link, Reception, Truth
from rlchest.links.ofdm.beams import blind_beams, precoder
from rlchest.links.ofdm.frame import GRID_DETECTORS
from rlchest.links.ofdm.receiver import receive_frames
from rlchest.links.ofdm.segments import Segmented
from rlchest.links.settings import setting
from rlchest.waveform.ofdm import Ofdm
from rlchest.waveform.ofdm_grid import BLOCK_TONES, MOST_LAYERS, ResourceGrid

_POLYNOMIALS = {"turbo": (0o13, 0o15), "turbo-7-5": (0o7, 0o5)}
_LONGEST_WORD = 2160  # bits before coding. Longer words gain little, and leave the decoder's lanes empty.
_MOST_MAP_BITS = 4  # in a slot; up to here the exact detector costs little more than MMSE-PIC
_MOST_ENTRIES = 1 << 23  # slots times receive antennas times the larger of the two antenna counts


@dataclass(frozen=True, kw_only=True)
class OfdmLink(Link):
    """It has as many layers as transmit antennas."""

    family: ClassVar[str] = "ofdm"
    estimators: ClassVar[tuple[str, ...]] = tuple(GRID_RULES)

    tx_antennas: int = setting(2, "transmit antennas, and layers", within=(1, MOST_LAYERS))
    rx_antennas: int = setting(2, "receive antennas", within=(1, 64))
    symbol_rate: float = setting(2.7e6, "tones times their spacing, in Hz", within=(1, 1e10))
    blocks: int = setting(4, "subframes in a frame, each with one block", within=(1, 32))
    estimator: str = setting("em", "receiver: the channel estimator")
    passes: int = setting(4, "receiver: detector-decoder passes", within=(1, 32))
    code: str = setting("turbo", "the channel code", among=_POLYNOMIALS)
    resource_blocks: int = setting(15, "the bandwidth, in blocks of 12 tones", within=(1, 110))
    prefix: float = setting(0.125, "the cyclic prefix, as a share of the FFT's length", within=(1 / 32, 0.5))
    multi_user: bool = setting(False, "layer 0 is the user's, and the rest carry other users' data")
    interference: float = setting(1.0, "multi-user: the other layers' total power, over the user's", within=(0, 100))
    backoff: float = setting(16.0, "multi-user: dB by which they are turned down without feedback", within=(0, 60))
    detector: str = setting("auto", "receiver: the detector", among=("auto", *GRID_DETECTORS))
    virtual_pilots: int = setting(32, "em-select: data tones used, a layer and resource block", within=(0, 168))

    def _validate(self) -> None:
        if self.multi_user and self.tx_antennas < 2:
            raise InputError("a multi-user link needs a layer for each user; set tx_antennas to at least 2")
        if not self.multi_user and self._ignores_others:
            name = self.estimator if self.estimator == "em-single" else self.detector
            raise InputError(f"{name} treats other users as noise, and this link has none; choose another")
        if self.slots * self.rx_antennas * max(self.tx_antennas, self.rx_antennas) > _MOST_ENTRIES:
            raise InputError("the frame is too large for this many antennas; lower blocks or resource_blocks")
        if self.detector == "map":
            check_enumerable(self.constellation, self.tx_antennas)
        self.block_code  # noqa: B018 - making it checks the block's size

    @property
    def slots(self) -> int:
        return self._grid.slots

    @cached_property
    def block_code(self) -> Segmented:
        symbols = np.count_nonzero(self._grid.is_data) // self.blocks * self._own_layers
        bits = symbols * self.constellation.bits
        count = next(n for n in range(1, symbols + 1) if symbols % n == 0 and bits * self._rate <= n * _LONGEST_WORD)
        word = TurboCode(bits // count, self._rate, iterations=self.iterations, polynomials=_POLYNOMIALS[self.code])
        return Segmented(word, count)

    @cached_property
    def waveform(self) -> Ofdm:
        power = float(self._powers(feedback=False).sum()) if self.multi_user else 1.0
        return Ofdm(self._grid, self._spacing, self.prefix, power)

    def noise_var(self, snr_db: float) -> float:
        """The SNR is what one of the user's layers brings to one antenna, over the noise, before any beam's gain."""
        return float(self._users * 10 ** (-snr_db / 10))

    @property
    def _users(self) -> int:
        return self.tx_antennas if self.multi_user else 1

    @property
    def _own_layers(self) -> int:
        return self.tx_antennas // self._users

    @property
    def chosen_detector(self) -> str:
        suited = "map" if self.constellation.bits * self.tx_antennas <= _MOST_MAP_BITS else "mmse-pic"
        return suited if self.detector == "auto" else self.detector

    @property
    def _ignores_others(self) -> bool:
        return self.detector == "single-user" or self.estimator == "em-single"

    @property
    def _spacing(self) -> float:
        return self.symbol_rate / self._grid.tones

    @cached_property
    def _grid(self) -> ResourceGrid:
        return ResourceGrid(self.tx_antennas, self.resource_blocks, self.blocks)

    @cached_property
    def _tiling(self) -> Tiling:
        """Beams change between resource blocks and subframes. Without them, larger tiles average more noise."""
        if self.multi_user:
            return Tiling(self._grid, 1, 1)
        return Tiling(self._grid, next(n for n in (3, 2, 1) if self.resource_blocks % n == 0), 2 - self.blocks % 2)

    @cached_property
    def _word_places(self) -> tuple[Index, Index]:
        """Where the words' symbols are among the tiles' (data elements, tiles, layers), and the reverse."""
        tiling = self._tiling
        slots = tiling.places[self._grid.is_data] - tiling.slots[: tiling.known].size
        places = slots[:, None] * self.tx_antennas + np.arange(self.tx_antennas)
        places = (places.T if self.multi_user else places).ravel()
        return places, np.argsort(places)

    def _powers(self, *, feedback: bool) -> Real:
        others = self.interference / (self._users - 1) * (1 if feedback else 10 ** (-self.backoff / 10))
        return np.where(np.arange(self._users), others, 1)

    def _others(self, own: Complex) -> Complex:
        """The other users' symbols for one frame. Their bits are drawn from a digest of the user's own symbols."""
        shape = (self._users - 1, self.blocks, self.message_bits)
        bits = random_bits(f"rlchest users {hashlib.sha256(own.tobytes()).hexdigest()}", math.prod(shape))
        return self.data_symbols(bits.reshape(shape))

    def layer_symbols(self, symbols: Complex) -> Complex:
        """The grid before precoding: (frames, the user's symbols) -> (frames, slots, layers)."""
        grid = self._grid
        frames = np.repeat(grid.pilots[None], len(symbols), axis=0)
        for frame, own in zip(frames, symbols, strict=True):
            data = np.vstack([own, self._others(own)]).T if self.multi_user else own
            frame[grid.is_data] = data.reshape(-1, grid.layers)
        return frames

    def insert_pilots(self, symbols: Complex) -> Complex:
        layers = self.layer_symbols(symbols)
        if not self.multi_user:
            return layers
        matrices = precoder(blind_beams(self.resource_blocks), np.arange(self._users), self._powers(feedback=False))
        by_block = layers.reshape(-1, self.resource_blocks, BLOCK_TONES, self._users)
        return (by_block @ matrices.swapaxes(1, 2)).reshape(layers.shape)

    def _receive(self, received: Complex, truth: Truth | None) -> Reception:
        return receive_frames(self, received, truth)

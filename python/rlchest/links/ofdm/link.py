"""A frame of subframes on a resource grid, each carrying one block for every user."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.coding.code import Segmented
from rlchest.coding.sequences import random_bits
from rlchest.coding.turbo import TurboCode
from rlchest.detection.exact import check_enumerable
from rlchest.errors import InputError
from rlchest.grid.estimators.table import from_own
from rlchest.grid.frame import Settings
from rlchest.grid.layout import Grid
from rlchest.links.link import Link, Reception, Truth
from rlchest.links.ofdm.beams import blind_beams, precoder
from rlchest.links.ofdm.multi_user import ESTIMATORS, named_estimator
from rlchest.links.ofdm.receiver import OfdmReceiver
from rlchest.links.oracle import Oracle
from rlchest.links.settings import setting
from rlchest.waveform.ofdm.grid import BLOCK_TONES, MAX_LAYERS, SUBFRAME_SYMBOLS, ResourceGrid
from rlchest.waveform.ofdm.waveform import Ofdm

_POLYNOMIALS = {"turbo": (0o13, 0o15), "turbo-7-5": (0o7, 0o5)}
_LONGEST_WORD = 2160  # bits before coding. Longer words gain little, and leave the decoder's lanes empty.
_DETECTORS = ("auto", "mmse-pic", "mmse-sic", "map", "single-user")
_MAX_MAP_BITS = 4  # in a slot; up to here the exact detector costs little more than MMSE-PIC
_MAX_ENTRIES = 1 << 23  # slots times receive antennas times the larger of the two antenna counts


@dataclass(frozen=True, kw_only=True)
class OfdmLink(Link):
    """It has as many layers as transmit antennas."""

    family: ClassVar[str] = "ofdm"
    estimators: ClassVar[tuple[str, ...]] = ESTIMATORS

    tx_antennas: int = setting(2, "transmit antennas, and layers", within=(1, MAX_LAYERS))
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
    detector: str = setting("auto", "receiver: the detector", among=_DETECTORS)
    virtual_pilots: int = setting(32, "em-select: data tones used, a layer and resource block", within=(0, 168))

    def _validate(self) -> None:
        if self.multi_user and self.tx_antennas < 2:
            raise InputError("a multi-user link needs a layer for each user; set tx_antennas to at least 2")
        if not self.multi_user and self._ignores_others:
            name = self.estimator if self.estimator == "em-single" else self.detector
            raise InputError(f"{name} treats other users as noise, and this link has none; choose another")
        if self.slots * self.rx_antennas * max(self.tx_antennas, self.rx_antennas) > _MAX_ENTRIES:
            raise InputError("the frame is too large for this many antennas; lower blocks or resource_blocks")
        if self.detector == "map":
            check_enumerable(self.constellation, self.tx_antennas)
        self.block_code  # noqa: B018 - making it checks the block's size

    @property
    def slots(self) -> int:
        return self.resource_grid.slots

    @cached_property
    def block_code(self) -> Segmented:
        symbols = np.count_nonzero(self.resource_grid.is_data) // self.blocks * self.own_layers
        bits = symbols * self.constellation.bits
        count = next(n for n in range(1, symbols + 1) if symbols % n == 0 and bits * self._rate <= n * _LONGEST_WORD)
        word = TurboCode(bits // count, self._rate, iterations=self.iterations, polynomials=_POLYNOMIALS[self.code])
        return Segmented(word, count)

    @cached_property
    def waveform(self) -> Ofdm:
        power = float(self.powers(feedback=False).sum()) if self.multi_user else 1.0
        return Ofdm(self.resource_grid, self.spacing, self.prefix, power)

    def noise_var(self, snr_db: float) -> float:
        """The SNR is that of one of the user's layers at one receive antenna, before any beamforming gain."""
        return float(self.users * 10 ** (-snr_db / 10))

    @property
    def users(self) -> int:
        return self.tx_antennas if self.multi_user else 1

    @property
    def own_layers(self) -> int:
        return self.tx_antennas // self.users

    @property
    def chosen_detector(self) -> str:
        suited = "map" if self.constellation.bits * self.tx_antennas <= _MAX_MAP_BITS else "mmse-pic"
        return suited if self.detector == "auto" else self.detector

    @property
    def _ignores_others(self) -> bool:
        return self.detector == "single-user" or self.estimator_name == "em-single"

    @property
    def spacing(self) -> float:
        return self.symbol_rate / self.resource_grid.tones

    @cached_property
    def resource_grid(self) -> ResourceGrid:
        return ResourceGrid(self.tx_antennas, self.resource_blocks, self.blocks)

    @cached_property
    def grid(self) -> Grid:
        """Beams change between resource blocks and subframes."""
        shape = self.resource_grid.symbols, self.resource_grid.tones
        pilots, data = self.resource_grid.pilots.reshape(*shape, -1), self.resource_grid.is_data.reshape(shape)
        return Grid(pilots, data, precoding_block=(SUBFRAME_SYMBOLS, BLOCK_TONES) if self.multi_user else None)

    @cached_property
    def receiver(self) -> OfdmReceiver:
        detector = "mmse-pic" if self.chosen_detector == "single-user" else self.chosen_detector
        if self.own_estimator:
            estimator = from_own(self.own_estimator)
        else:
            estimator = named_estimator(self.estimator, self.virtual_pilots)
        settings = Settings(self.grid, self.constellation, detector)
        return OfdmReceiver(
            settings, estimator, self.block_code, self.blocks, self.users, self._ignores_others, self.passes
        )

    def powers(self, *, feedback: bool) -> Real:
        others = self.interference / (self.users - 1) * (1 if feedback else 10 ** (-self.backoff / 10))
        return np.where(np.arange(self.users), others, 1)

    def _others(self, own: Complex) -> Complex:
        """The other users' symbols for one frame. Their bits are drawn from a digest of the user's own symbols."""
        shape = (self.users - 1, self.blocks, self.message_bits)
        bits = random_bits(f"rlchest users {hashlib.sha256(own.tobytes()).hexdigest()}", math.prod(shape))
        return self.data_symbols(bits.reshape(shape))

    def layer_symbols(self, symbols: Complex) -> Complex:
        """The grid before precoding: (frames, the user's symbols) -> (frames, slots, layers)."""
        grid = self.resource_grid
        frames = np.repeat(grid.pilots[None], len(symbols), axis=0)
        for frame, own in zip(frames, symbols, strict=True):
            data = np.vstack([own, self._others(own)]).T if self.multi_user else own
            frame[grid.is_data] = data.reshape(-1, grid.layers)
        return frames

    def insert_pilots(self, symbols: Complex) -> Complex:
        layers = self.layer_symbols(symbols)
        if not self.multi_user:
            return layers
        matrices = precoder(blind_beams(self.resource_blocks), np.arange(self.users), self.powers(feedback=False))
        by_block = layers.reshape(-1, self.resource_blocks, BLOCK_TONES, self.users)
        return (by_block @ matrices.swapaxes(1, 2)).reshape(layers.shape)

    def _receive(self, received: Complex, truth: Truth | None, early_exit: bool) -> Reception:
        return self.receiver.receive(received, truth and Oracle(self.estimator, truth), early_exit=early_exit)

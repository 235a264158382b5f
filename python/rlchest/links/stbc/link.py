"""A frame of space-time codewords, with a pilot codeword at fixed intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from rlchest.arrays import Complex
from rlchest.coding.code import Code, Uncoded
from rlchest.coding.convolutional import ConvolutionalCode
from rlchest.coding.turbo import TurboCode
from rlchest.errors import InputError
from rlchest.links.link import MAX_ANTENNAS, Link, Reception, Truth
from rlchest.links.settings import setting
from rlchest.links.stbc.layout import Layout, best_spacing, widest_spacing
from rlchest.links.stbc.receiver import ReceiverConfig, receive
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.modulation.space_time import SPACE_TIME_CODES
from rlchest.waveform.single_carrier.waveform import SingleCarrier

_MAX_SAMPLES = 1 << 20  # slots times receive antennas in a frame


@dataclass(frozen=True, kw_only=True)
class StbcLink(Link):
    family: ClassVar[str] = "stbc"
    estimators: ClassVar[tuple[str, ...]] = ("psam-fft", "psam-wiener", "em")
    takes_own_estimator: ClassVar[bool] = False
    sweep_changes: ClassVar[Mapping[str, Any]] = {"code": "none"}

    tx_antennas: int = setting(2, "transmit antennas: 2 or 4", within=(2, 4))
    rx_antennas: int = setting(1, "receive antennas", within=(1, MAX_ANTENNAS))
    modulation: str = setting("8psk", "the constellation", among=CONSTELLATIONS)
    blocks: int = setting(4, "code blocks in a frame", within=(1, 256))
    estimator: str = setting("em", "receiver: the channel estimator")
    code: str = setting("turbo", "the channel code", among=("turbo", "convolutional", "none"))
    doppler: float = setting(0.001, "the Doppler rate to space the pilots for, in cycles a slot", within=(1e-6, 0.5))
    pilot_spacing: int = setting(0, "symbols from one pilot codeword to the next; 0 follows doppler", within=(0, 1024))

    def _validate(self) -> None:
        tx = self.tx_antennas
        if tx not in SPACE_TIME_CODES:
            raise InputError(f"there is no space-time code for {tx} antennas; set tx_antennas to 2 or 4")
        layout = self.layout
        if layout.spacing % tx or layout.spacing < 2 * tx:
            raise InputError(
                f"a pilot period holds a pilot codeword and whole data codewords, of {tx} symbols each; "
                f"set pilot_spacing to a multiple of {tx}, from {2 * tx}"
            )
        if layout.spacing > (widest := widest_spacing(self.doppler, layout.code)):
            fits = int(widest // tx * tx)
            raise InputError(
                f"pilots {layout.period_slots} slots apart are past the Nyquist limit, since fading at doppler "
                f"{self.doppler:g} must be sampled every {1 / (2 * self.doppler):.4g} slots; lower "
                + (f"pilot_spacing to {fits}" if fits >= 2 * tx else f"doppler to {1 / (4 * layout.code.slots):g}")
            )
        if self.slots * self.rx_antennas > _MAX_SAMPLES:
            raise InputError(f"a frame may hold {_MAX_SAMPLES} slots times antennas; lower pilot_spacing")
        if layout.data_symbols % self.blocks:
            raise InputError(f"blocks must divide a frame's {layout.data_symbols} symbols; use a power of two up to 64")
        try:
            self.block_code  # noqa: B018 - making it checks the block's size
        except InputError as error:
            raise InputError(f"{error}, by changing blocks from {self.blocks}") from None

    @cached_property
    def layout(self) -> Layout:
        spacing = self.pilot_spacing or best_spacing(self.doppler, SPACE_TIME_CODES[self.tx_antennas])
        return Layout(self.tx_antennas, spacing)

    @property
    def slots(self) -> int:
        return self.layout.slots

    @cached_property
    def block_code(self) -> Code:
        coded_bits = self.layout.data_symbols // self.blocks * self.constellation.bits
        if self.code == "turbo":
            return TurboCode(coded_bits, self._rate, iterations=self.iterations)
        return ConvolutionalCode(coded_bits) if self.code == "convolutional" else Uncoded(coded_bits)

    @cached_property
    def waveform(self) -> SingleCarrier:
        peak = float(abs(self.constellation.points).max())
        return SingleCarrier(self.symbol_rate, self.slots, self.layout.pilots[0], None, peak=peak)

    def noise_var(self, snr_db: float) -> float:
        """SNR is the power of all transmit antennas together over the noise, at one receive antenna."""
        return float(self.tx_antennas * 10 ** (-snr_db / 10))

    @cached_property
    def receiver_config(self) -> ReceiverConfig:
        return ReceiverConfig(
            self.layout,
            self.constellation,
            self.block_code,
            self.blocks,
            self.estimator,
            self.passes,
            self.noise_var(0),
        )

    def insert_pilots(self, symbols: Complex) -> Complex:
        by_block = symbols.reshape(len(symbols), self.blocks, self.layout.data_symbols // self.blocks)
        return self.layout.frame(self.layout.interleave(by_block))

    def _receive(self, received: Complex, truth: Truth | None, early_exit: bool) -> Reception:
        return receive(self.receiver_config, received, truth)

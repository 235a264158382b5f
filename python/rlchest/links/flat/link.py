"""A frame of orthogonal pilots and then code blocks, with a stream of symbols from each antenna."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rlchest.arrays import Complex
from rlchest.coding.code import Code
from rlchest.coding.convolutional import ConvolutionalCode
from rlchest.coding.turbo import TurboCode
from rlchest.detection.exact import check_enumerable
from rlchest.detection.table import DETECTORS, ENUMERATING, suited_detector
from rlchest.errors import InputError
from rlchest.estimation.flat.table import ESTIMATORS
from rlchest.links.flat.config import ReceiverConfig
from rlchest.links.flat.own_loop import receive_with
from rlchest.links.flat.receiver import FrameLoop
from rlchest.links.link import Link, Reception, Truth
from rlchest.links.settings import setting
from rlchest.waveform.single_carrier.waveform import SingleCarrier

_MAX_SYMBOLS = 1 << 20  # slots times antennas in a frame


@dataclass(frozen=True, kw_only=True)
class FlatLink(Link):
    family: ClassVar[str] = "flat"
    estimators: ClassVar[tuple[str, ...]] = tuple(ESTIMATORS)

    estimator: str = setting("rl-em", "receiver: the channel estimator")
    code: str = setting("turbo", "the channel code", among=("turbo", "convolutional"))
    pilot_slots: int = setting(8, "slots of pilots before the data", within=(2, 4096))
    block_slots: int = setting(256, "slots in a code block", within=(1, 1 << 15))
    snr: str = setting("eb/n0", "what SNR means", among=("eb/n0", "antenna"))
    detector: str = setting("auto", "receiver: the detector", among=("auto", *DETECTORS))
    reconstruct: bool = setting(True, "receiver: a block that passes its CRC is encoded again, as pilots")
    tracking: bool = setting(True, "receiver: follow a changing channel")
    revisits: int = setting(5, "receiver: the refiner's rounds over failed blocks", within=(0, 32))
    subblock_slots: int = setting(16, "rl-subblock: slots between estimates", within=(1, 1 << 15))
    backup_samples: int = setting(1, "rl-subblock: slots of look-ahead", within=(0, 256))
    discount: float = setting(0.5, "rl-subblock: the weight of later rewards", within=(0, 1))

    def _validate(self) -> None:
        if self.pilot_slots <= self.tx_antennas:
            raise InputError(
                f"{self.pilot_slots} pilot slots cannot measure {self.tx_antennas} antennas and the noise; "
                f"set pilot_slots to at least {self.tx_antennas + 1}"
            )
        if self.slots * max(self.tx_antennas, self.rx_antennas) > _MAX_SYMBOLS:
            raise InputError(f"a frame may hold {_MAX_SYMBOLS} slots times antennas; lower blocks or block_slots")
        if self.estimator == "rl-subblock" and self.block_slots % self.subblock_slots:
            raise InputError(f"subblock_slots must divide block_slots, {self.block_slots}; change one of them")
        if self.code == "convolutional" and self.code_rate != "1/2":
            raise InputError("the convolutional code has rate 1/2 only; set code=turbo for another rate")
        if self.detector in ENUMERATING:
            check_enumerable(self.constellation, self.tx_antennas)
        self.block_code  # noqa: B018 - making it checks the block's size

    @property
    def slots(self) -> int:
        return self.pilot_slots + self.blocks * self.block_slots

    @cached_property
    def block_code(self) -> Code:
        coded_bits = self.block_slots * self.tx_antennas * self.constellation.bits
        if self.code == "convolutional":
            return ConvolutionalCode(coded_bits)
        return TurboCode(coded_bits, self._rate, iterations=self.iterations)

    @cached_property
    def waveform(self) -> SingleCarrier:
        return SingleCarrier(self.symbol_rate, self.slots, self.pilots, self.constellation)

    def noise_var(self, snr_db: float) -> float:
        """Eb/N0 is ``1 / (bits a symbol * noise_var)``; an antenna's SNR is ``tx / noise_var``."""
        signal = self.tx_antennas if self.snr == "antenna" else 1 / self.constellation.bits
        return float(signal * 10 ** (-snr_db / 10))

    @cached_property
    def pilots(self) -> Complex:
        """The first columns of the DFT matrix, so that ``G = pilot_slots I``: (pilot_slots, tx)."""
        cycles = np.outer(np.arange(self.pilot_slots), np.arange(self.tx_antennas)) / self.pilot_slots
        return np.exp(-2j * np.pi * cycles).astype(np.complex64)

    @property
    def chosen_detector(self) -> str:
        return suited_detector(self.constellation, self.tx_antennas) if self.detector == "auto" else self.detector

    @cached_property
    def receiver_config(self) -> ReceiverConfig:
        return ReceiverConfig(
            known=self.waveform.known,
            constellation=self.constellation,
            code=self.block_code,
            detector=self.chosen_detector,
            noise_var_at_0_db=self.noise_var(0),
            pilot_slots=self.pilot_slots,
            blocks=self.blocks,
            block_slots=self.block_slots,
            estimator=self.estimator,
            passes=self.passes,
            revisits=self.revisits,
            reconstruct=self.reconstruct,
            tracking=self.tracking,
            subblock_slots=self.subblock_slots,
            backup_samples=self.backup_samples,
            discount=self.discount,
        )

    def insert_pilots(self, symbols: Complex) -> Complex:
        frames = np.empty((len(symbols), self.slots, self.tx_antennas), np.complex64)
        frames[:, : self.pilot_slots] = self.pilots
        frames[:, self.pilot_slots :] = symbols.reshape(frames[:, self.pilot_slots :].shape)
        return frames

    def _receive(self, received: Complex, truth: Truth | None, early_exit: bool) -> Reception:
        if self.own_estimator is not None:
            return receive_with(self.own_estimator, self.receiver_config, received)
        loop = FrameLoop(self.receiver_config, received, truth=truth)
        loop.first_pass(early_exit=early_exit)
        loop.revisit()
        return loop.reception()

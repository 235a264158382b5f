"""`Link`: the description of a transmission, and all that its two ends share."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from rlchest.arrays import Bits, Complex, Mask, Real
from rlchest.coding.code import Code
from rlchest.errors import InputError, choose
from rlchest.estimation.own import OwnEstimator, name_of
from rlchest.links.settings import arguments_for, checked, setting, settings_of
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation
from rlchest.waveform.dsp.resample import check_rate
from rlchest.waveform.interface import Waveform

MAX_ANTENNAS = 128
ORACLES = ("perfect", "genie")  # estimators that need the `Truth`
AnyLink = TypeVar("AnyLink", bound="Link")


class Truth(NamedTuple):
    """What only a simulation knows."""

    channel: Complex  # (frames, slots, rx, tx), with one slot if it is static
    noise_var: float
    symbols: Complex  # (frames, slots, tx)


class _ReceptionFields(NamedTuple):
    bits: Bits  # (frames, blocks, message bits), right or not
    crc_ok: Mask  # (frames, blocks)
    channel: Complex  # (frames, times, rx, tx): the final estimate; flat links have one time a block
    first_channel: Complex  # the same: the estimate with which each time was first detected
    selected: Real  # (frames,): the share of data slots that served as pilots
    snr_db: Real  # (frames,): measured, in the link's own definition


class Reception(_ReceptionFields):
    """A receiver's result for a batch of frames. ``hit`` is not a field, so the tuple unpacks to six values."""

    _hit: Real | None = None

    @property
    def hit(self) -> Real:
        """(frames,): the share of data slots that interference has hit."""
        return np.zeros(len(self.bits)) if self._hit is None else self._hit

    def with_hit(self, hit: Real) -> "Reception":
        self._hit = hit
        return self

    def _replace(self, /, **changes: Any) -> "Reception":
        return super()._replace(**changes).with_hit(self.hit)

    @classmethod
    def joined(cls, parts: Sequence["Reception"]) -> "Reception":
        fields = map(np.concatenate, zip(*parts, strict=True))
        return cls(*fields).with_hit(np.concatenate([part.hit for part in parts]))


@dataclass(frozen=True, kw_only=True)
class Link(ABC):
    """Frozen and validated. Get one from `load_link`, and a changed copy from `replace`.

    Each family of links is a subclass that adds its own fields, transmitter and receiver.
    """

    family: ClassVar[str]
    estimators: ClassVar[tuple[str, ...]]  # those that work on the air; `ORACLES` come on top
    takes_own_estimator: ClassVar[bool] = True
    sweep_changes: ClassVar[Mapping[str, Any]] = {}  # how a sweep of a preset departs from a file transfer

    name: str = dataclasses.field(default="custom", compare=False, metadata={"meaning": "a label for reports"})
    tx_antennas: int = setting(2, "transmit antennas", within=(1, MAX_ANTENNAS))
    rx_antennas: int = setting(4, "receive antennas", within=(1, MAX_ANTENNAS))
    symbol_rate: float = setting(1e6, "symbols a second", within=(1, 1e10))
    modulation: str = setting("qpsk", "the constellation", among=CONSTELLATIONS)
    code_rate: str = setting("1/2", "the turbo code's rate", among=("1/2", "1/3"))
    blocks: int = setting(20, "code blocks in a frame", within=(1, 256))
    estimator: str = setting("lmmse", "receiver: the channel estimator")
    passes: int = setting(1, "receiver: detector-decoder passes", within=(1, 32))
    iterations: int = setting(8, "receiver: the most turbo iterations", within=(1, 64))
    # Runs in place of ``estimator``. It is not a setting, so it is never stored, and no text or file can set it.
    own_estimator: OwnEstimator | None = dataclasses.field(default=None, hash=False, repr=False)

    def __post_init__(self) -> None:
        for field in settings_of(self):
            object.__setattr__(self, field.name, checked(field, getattr(self, field.name)))
        object.__setattr__(self, "estimator", choose("estimator", self.estimator, self.estimators + ORACLES))
        if self.own_estimator is not None:
            if not self.takes_own_estimator:
                raise InputError(
                    f"{self.family} links take no estimator of your own; choose from {', '.join(self.estimators)}, "
                    "or use a flat or OFDM link"
                )
            if self.estimator in ORACLES:  # an own estimator never sees the `Truth`
                object.__setattr__(self, "estimator", type(self).estimator)
        self._validate()

    def __str__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the tables that the link has built."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self: AnyLink, **changes: Any) -> AnyLink:
        """A copy with these fields changed. Values may be text, and ``estimator`` may be a callable of your own."""
        return dataclasses.replace(self, **arguments_for(self, changes.items()))

    def to_dict(self) -> dict[str, Any]:
        """Every field, as `load_link` takes it back. An estimator of your own is left out."""
        return {"family": self.family, **{field.name: getattr(self, field.name) for field in settings_of(self)}}

    @property
    def estimator_name(self) -> str:
        """The name of the estimator that runs, for reports."""
        return self.estimator if self.own_estimator is None else name_of(self.own_estimator)

    @property
    def sample_rate(self) -> float:
        """Samples a second on each antenna."""
        return self.waveform.sample_rate

    @property
    def burst_samples(self) -> int:
        return self.waveform.burst_samples

    @property
    def signal_level(self) -> float:
        """The root-mean-square sample at a receive antenna, through a channel of unit gain."""
        return self.waveform.gain * math.sqrt(self.tx_antennas * self.symbol_rate / self.sample_rate)

    def sample_noise_var(self, snr_db: float) -> float:
        """As `noise_var`, for samples at the transmitter's level and `sample_rate`."""
        return self.waveform.gain**2 * self.noise_var(snr_db)

    def check_sample_rate(self, sample_rate: float) -> None:
        check_rate(sample_rate, self.sample_rate)

    @property
    def constellation(self) -> Constellation:
        return CONSTELLATIONS[self.modulation]

    @property
    def message_bits(self) -> int:
        """The bits that one block carries."""
        return self.block_code.message_bits

    @cached_property
    def _rate(self) -> float:
        return float(Fraction(self.code_rate))

    def transmit(self, messages: Bits) -> Complex:
        """Code, map and add pilots: (frames, blocks, message_bits) -> (frames, slots, tx)."""
        messages = np.asarray(messages)
        if messages.shape[1:] != (self.blocks, self.message_bits):
            wanted = f"(frames, {self.blocks}, {self.message_bits})"
            raise InputError(f"{self.name} sends bits shaped {wanted}, not {messages.shape}")
        return self.insert_pilots(self.data_symbols(messages))

    def receive(self, received: Complex, truth: Truth | None = None, *, early_exit: bool = False) -> Reception:
        """Estimate, detect and decode (frames, slots, rx), or the longer frames that the waveform hands on.

        A slot with a NaN or an infinity is an erasure. No frame's result depends on the others.
        Only the `ORACLES` see ``truth``. With ``early_exit``, a frame that decodes on its pilots need not learn from
        its data, and its channel may be given for the first slot only.
        """
        received = self._checked(received)
        if self.estimator not in ORACLES:
            return self._receive(received, None, early_exit)
        if truth is None:
            self.require_real_estimator()
        return self._receive(received, truth, early_exit=False)

    def receive_briefly(self, received: Complex) -> Reception:
        """The same as ``receive(received, early_exit=True)``."""
        return self.receive(received, early_exit=True)

    def _checked(self, received: Complex) -> Complex:
        received = np.ascontiguousarray(received, np.complex64)
        if received.ndim != 3 or not self._is_frame_length(received.shape[1]) or not received.size:
            raise InputError(f"{self.name} receives (frames, {self.slots}, antennas), not {received.shape}")
        return received

    def _is_frame_length(self, slots: int) -> bool:
        return slots in (self.slots, self.waveform.slots)

    def require_real_estimator(self) -> None:
        if self.estimator in ORACLES:
            raise InputError(
                f"{self.estimator} needs the true channel or data, so it runs only in sweeps; "
                f"choose from {', '.join(self.estimators)}"
            )

    @property
    @abstractmethod
    def slots(self) -> int:
        """The channel uses in a frame, pilots included and the preamble left out."""

    @property
    @abstractmethod
    def block_code(self) -> Code:
        """The code of one block."""

    @property
    @abstractmethod
    def waveform(self) -> Waveform:
        """How frames become samples, and are found again."""

    @abstractmethod
    def noise_var(self, snr_db: float) -> float:
        """The noise variance of a slot at this SNR, in the link's own definition, for fading of unit power."""

    @abstractmethod
    def _validate(self) -> None:
        """Refuse fields that are each in range but do not fit together."""

    def data_symbols(self, messages: Bits) -> Complex:
        """Shapes: (frames, blocks, message_bits) -> (frames, symbols)."""
        coded = self.block_code.encode(messages.reshape(-1, self.message_bits))
        return self.constellation.map(coded.reshape(len(messages), self.blocks * coded.shape[1]))

    @abstractmethod
    def insert_pilots(self, symbols: Complex) -> Complex:
        """Spread data symbols over antennas and slots, among the pilots: -> (frames, slots, tx)."""

    @abstractmethod
    def _receive(self, received: Complex, truth: Truth | None, early_exit: bool) -> Reception:
        """The work of `receive`. The antennas are those of ``received``."""

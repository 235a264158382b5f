"""From MAC frames to packets, and from those to a stream of samples that a radio can send."""

import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.waveform.dsp.resample import Resampler
from rlchest.wifi import mac
from rlchest.wifi.formats.layouts import filled_layout
from rlchest.wifi.formats.numerology import Field
from rlchest.wifi.formats.packet import Packet, Rate
from rlchest.wifi.formats.table import parse_rate
from rlchest.wifi.payload import encode_payload
from rlchest.wifi.scrambler import PERIOD
from rlchest.wifi.search.finder import check_rates

EXAMPLE_SEED = 0b1011101  # that of the standard's worked example (Annex I)
LEVEL = 0.25  # a packet's rms over all antennas. One sample in 1e7 would pass 1, and its packet is scaled down.
SILENCE_BEFORE, _SILENCE_AFTER = 16, 304  # samples: room for a resampler's ringing, and with that a SIFS


def transmit(
    payload: bytes | Sequence[bytes], rate: Rate | str | int, *, short_guard: bool = False, seed: int = EXAMPLE_SEED
) -> Complex:
    """The packet for a PSDU, or for a list of MPDUs as an aggregate. No FCS is added: see `mac.append_fcs`.

    Returns (antennas, n), as `modulate` does.
    """
    if isinstance(payload, (bytes, bytearray, memoryview)):
        psdu, aggregate = bytes(payload), False
    elif isinstance(payload, Sequence) and all(isinstance(mpdu, bytes | bytearray) for mpdu in payload):
        psdu, aggregate = mac.aggregate(cast(Sequence[bytes], payload)), True
    else:
        raise InputError(f"cannot send a {type(payload).__name__}; give bytes, or a list of bytes for an aggregate")
    return modulate(Packet(parse_rate(rate), len(psdu), short_guard, aggregate), psdu, seed)


def data_grid(packet: Packet, psdu: bytes, seed: int = EXAMPLE_SEED) -> Complex:
    """Everything sent on `data_layout`, pilots and data: (symbols, subcarriers, streams)."""
    return filled_layout(packet, encode_payload(packet, psdu, seed))


def modulate(packet: Packet, psdu: bytes, seed: int = EXAMPLE_SEED) -> Complex:
    """An antenna for each stream, with unit mean power over all: (antennas, packet.samples + 1).

    As in the standard's example, each symbol runs on for one sample, which is averaged with the next one's first.
    """
    samples, at = np.zeros((packet.space_time_streams, packet.samples + 1), np.complex64), 0
    for field in map(_waveform, packet.rate.format.fields(packet, data_grid(packet, psdu, seed))):
        samples[:, at : at + field.shape[1]] += field
        at += field.shape[1] - 1
    return samples


def _waveform(field: Field) -> Complex:
    """(antennas, symbols * period + 1), with the first and the last sample halved (17.3.2.5)."""
    grid, numerology, shifts, guard, period = field
    size = numerology.fft_size
    spectrum = np.zeros((len(shifts), len(grid), size), np.complex64)
    spectrum[..., numerology.tones] = (grid * numerology.shift_response(shifts)).transpose(2, 0, 1)
    symbols = np.fft.ifft(spectrum) * (size / np.sqrt(numerology.used_tones * len(shifts)))
    samples = np.zeros((len(shifts), len(grid) * period + 1), np.complex64)
    samples[:, :-1] = symbols[..., (np.arange(period) - guard) % size].reshape(len(shifts), -1)
    samples[:, period::period] += symbols[..., (period - guard) % size]
    samples[:, ::period] /= 2
    return samples


def as_burst(packet: Complex, step: float = 1) -> Complex:
    """A packet between silences, at `LEVEL`. ``step`` is the bandwidth over the sample rate."""
    samples = np.pad(packet, ((0, 0), (SILENCE_BEFORE, _SILENCE_AFTER)))
    if step != 1:
        resampler = Resampler(step, np.zeros(len(samples)))
        samples = np.hstack([resampler.push(samples), resampler.finish()])
    return samples * np.float32(min(LEVEL, 0.999 / abs(samples).max()))


class PacketModulator:
    """Makes one burst at a time, each with the next scrambler seed. Bursts may follow each other at once."""

    def __init__(
        self,
        rate: Rate | str | int,
        bandwidth: float = 20e6,
        sample_rate: float | None = None,
        *,
        short_guard: bool = False,
        append_fcs: bool = False,
    ) -> None:
        self.sample_rate = sample_rate or bandwidth
        check_rates(bandwidth, self.sample_rate)
        self._step, self._short_guard, self._append_fcs = bandwidth / self.sample_rate, short_guard, append_fcs
        self._seeds = itertools.cycle(range(1, PERIOD + 1))
        self.rate = Packet(parse_rate(rate), 1, short_guard).rate  # a packet refuses a guard that its rate lacks

    def set_rate(self, rate: Rate | str | int) -> None:
        rate = Packet(parse_rate(rate), 1, self._short_guard).rate
        if rate.streams != self.rate.streams:
            raise InputError(
                f"rate {rate.name} needs {rate.streams} antennas and rate {self.rate.name} has {self.rate.streams}; "
                "make another transmitter for it"
            )
        self.rate = rate

    def check_size(self, frame: bytes) -> None:
        """Refuse a frame that no packet at this rate could hold."""
        Packet(self.rate, len(frame) + mac.FCS_BYTES * self._append_fcs)

    def burst(self, frames: bytes | Sequence[bytes]) -> Complex:
        """A frame's packet, or a list's aggregate: (antennas, n), with no sample larger than 1."""
        if self._append_fcs:
            lone = isinstance(frames, bytes | bytearray | memoryview)
            frames = mac.append_fcs(frames) if lone else list(map(mac.append_fcs, frames))  # type: ignore[arg-type]
        packet = transmit(frames, self.rate, short_guard=self._short_guard, seed=next(self._seeds))
        return as_burst(packet, self._step)


@explains_wrong_types
def transmit_wifi(
    frames: bytes | Sequence[bytes],
    rate: str | int = 6,
    bandwidth: float = 20e6,
    sample_rate: float | None = None,
    *,
    short_guard: bool = False,
    aggregate: bool = False,
    append_fcs: bool = False,
) -> Complex:
    """The samples (antennas, n) of an 802.11 packet for each MAC frame, or with ``aggregate`` of one for all.

    ``rate`` is a legacy rate's Mbit/s at 20 MHz, or "MCS0" to "MCS15". Each frame ends in its FCS, unless
    ``append_fcs`` adds that.
    """
    listed = list(frames) if isinstance(frames, list | tuple) else [frames]
    for frame in listed:
        if not isinstance(frame, bytes | bytearray | memoryview):
            raise InputError(f"cannot send a {type(frame).__name__}; give a frame as bytes, or a list of such frames")
    modulator = PacketModulator(rate, bandwidth, sample_rate, short_guard=short_guard, append_fcs=append_fcs)
    mpdus = [bytes(frame) for frame in listed]  # type: ignore[arg-type]
    bursts = [modulator.burst(mpdus)] if aggregate else map(modulator.burst, mpdus)
    return np.hstack([np.zeros((modulator.rate.streams, 0), np.complex64), *bursts])

"""Cuts packets out of an endless stream, in constant memory. Their headers say how long they are."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError, warn_of_fault
from rlchest.estimation.erasures import without_broken_values
from rlchest.waveform.dsp.history import History
from rlchest.waveform.dsp.resample import Resampler
from rlchest.wifi.demodulation import LEAD, MAX_CLOCK_OFFSET, without_pulses
from rlchest.wifi.extent import signal_length
from rlchest.wifi.first_pass.estimate import FirstPass
from rlchest.wifi.formats.legacy import TRAINING_SAMPLES
from rlchest.wifi.formats.numerology import check_bandwidth
from rlchest.wifi.formats.packet import Packet, Unsupported
from rlchest.wifi.headers import HEADER_SAMPLES, read_headers
from rlchest.wifi.search.dc import variance
from rlchest.wifi.search.short_training import LATENCY, Detection, PacketSearch
from rlchest.wifi.search.tones import ToneRemover

_MIN_RATIO, _MAX_RATIO = 0.9, 1000  # of the sample rate to the bandwidth; HT's tones fill 0.89 of that
_PIECE = 1 << 16  # samples searched at a time


class RawPacket(NamedTuple):
    samples: Complex  # (antennas, n), from `LEAD` before the L-LTF; short of the header's length if the signal stops
    detection: Detection  # with its position in samples of the whole stream, at the rate of the bandwidth
    header: Packet | Unsupported | None  # None if SIGNAL could not be read
    header_pass: FirstPass | None  # on the headers; None after an internal error
    deadline: float = math.inf  # by `time.monotonic`; a live packet that is not taken up by then gets no refinement

    @property
    def signal_db(self) -> float:
        """The L-LTF's power at an antenna, without DC."""
        return 10 * math.log10(
            max(variance(np.ascontiguousarray(self.samples[:, LEAD : LEAD + TRAINING_SAMPLES])), 1e-99)
        )


def check_rates(bandwidth: float, sample_rate: float) -> None:
    check_bandwidth(bandwidth)
    if not _MIN_RATIO <= sample_rate / bandwidth <= _MAX_RATIO:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz cannot carry a channel of {bandwidth / 1e6:g} MHz, which needs "
            f"{_MIN_RATIO * bandwidth:g} to {_MAX_RATIO * bandwidth:g} Hz; correct the rate or the bandwidth"
        )


class PacketFinder:
    """Gives packets in order of their starts, however the samples are pushed.

    The search goes on inside every packet, so a header with a false length hides no other packet.
    """

    def __init__(self, antennas: int, bandwidth: float = 20e6, sample_rate: float | None = None) -> None:
        check_rates(bandwidth, bandwidth if sample_rate is None else sample_rate)
        self._bandwidth, step = bandwidth, (sample_rate or bandwidth) / bandwidth
        self._resampler = None if step == 1 else Resampler(step, np.zeros(antennas))
        self._tones, self._search = ToneRemover(antennas), PacketSearch(antennas)
        # Silence before the stream lets a packet start at its very first sample, or before.
        self._history, self._antennas = History(antennas, 0, 4 * LEAD), antennas
        self._waiting: deque[Detection] = deque()
        self._first: RawPacket | None = None  # the first of those, once its headers have been read

    @property
    def position(self) -> int:
        """The stream's length so far, in the units of `Detection.position`."""
        return self._history.end

    def push(self, samples: Complex | Sequence[Complex]) -> list[RawPacket]:
        """Takes (antennas, n), or a row for each antenna. Returns the packets that these samples complete."""
        rows = [without_broken_values(row) for row in samples]
        return self._take_clean(self._resampler.push(np.asarray(rows)) if self._resampler else rows)

    def finish(self) -> list[RawPacket]:
        """The packets that the stream's end has cut short."""
        packets = self._take_clean(self._resampler.finish()) if self._resampler else []
        packets += [packet for piece in self._tones.finish() for packet in self._take(piece)]
        packets += self._take(np.zeros((self._antennas, LATENCY), np.complex64))
        self._history.append(np.zeros((self._antennas, HEADER_SAMPLES), np.complex64))
        return packets + self._completed(ended=True)

    def _take_clean(self, samples: Complex | Sequence[Complex]) -> list[RawPacket]:
        return [packet for piece in self._tones.push(samples) for packet in self._take(piece)]

    def _take(self, samples: Complex | Sequence[Complex]) -> list[RawPacket]:
        packets = []
        for first in range(0, len(samples[0]), _PIECE):
            self._waiting += self._search.push(self._history.append([row[first : first + _PIECE] for row in samples]))
            packets += self._completed(ended=False)
            oldest = self._waiting[0].position if self._waiting else self.position
            self._history.forget(min(oldest, self.position - 2 * LATENCY) - LEAD)
        return packets

    def _completed(self, ended: bool) -> list[RawPacket]:
        packets = []
        while self._waiting:
            start = self._waiting[0].position - LEAD
            samples = self._history.view(start, self.position - start)
            try:
                if not (packet := self._cut_out(samples, self._waiting[0], ended)):
                    break
            except Exception as error:
                warn_of_fault(error, "a packet")
                packet = RawPacket(samples[:, :HEADER_SAMPLES].copy(), self._waiting[0], None, None)
            packets.append(packet)
            self._waiting.popleft()
            self._first = None
        return packets

    def _cut_out(self, samples: Complex, detection: Detection, ended: bool) -> RawPacket | None:
        """None while more samples are needed."""
        if self._first is None:
            if samples.shape[1] < HEADER_SAMPLES:
                return None
            preamble = samples[:, :HEADER_SAMPLES].copy()
            header, first = read_headers(preamble, detection.offset, self._bandwidth)
            if header is None and (blanked := without_pulses(preamble)) is not None:
                header, first = read_headers(blanked, detection.offset, self._bandwidth)
            self._first = RawPacket(preamble, detection, header, first)
        packet = self._first
        if not isinstance(packet.header, Packet) or packet.header_pass is None:
            return packet
        length = int(packet.header.samples * (1 + MAX_CLOCK_OFFSET)) + 1
        if samples.shape[1] < length and not ended:
            return None
        length = signal_length(samples[:, :length], packet.header, detection.offset, packet.header_pass)
        return RawPacket(self._history.span(detection.position - LEAD, min(length, samples.shape[1])), *packet[1:])

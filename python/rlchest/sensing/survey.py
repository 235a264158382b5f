"""Reads a recording for a picture: its spectrogram and packets, one packet in detail, or one transmitter's CSI."""

import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.recordings import Recording
from rlchest.recordings.segments import Moment, SegmentClock
from rlchest.sensing.annotations import packet_extent, rate_text
from rlchest.sensing.csi_file import CsiWriter, load_csi
from rlchest.sensing.packet_log import Entry, describe
from rlchest.wifi.csi import least_squares
from rlchest.wifi.formats.layouts import data_layout, training_rows
from rlchest.wifi.formats.legacy import NUMEROLOGY, TRAINING_SAMPLES
from rlchest.wifi.measurement import Wanted
from rlchest.wifi.receiver import decode_packet, demodulate_packet
from rlchest.wifi.report import BAD_HEADER, CUT, DECODED, FAILED, FAULT, PacketReport
from rlchest.wifi.search.finder import PacketFinder, RawPacket

OTHER_FORMAT = "other format"
_MAX_COLUMNS = 2048  # of a spectrogram; it has at least half as many, if its samples allow
_MAX_MARKS = 4096  # of one outcome, beyond which neighbours are joined
_FFT_SIZE = 128
_POLL = 0.1  # seconds
_LONGEST_PACKET = 1 << 18  # samples at the bandwidth, with room for the search's delay


class Spectrogram:
    """The power of a stream of any length in bounded memory: when its columns are full, pairs of them are joined."""

    def __init__(self, sample_rate: float) -> None:
        self._rate, self._hop, self._depth = sample_rate, _FFT_SIZE // 2, 1  # transforms in a column
        self._window = np.hanning(_FFT_SIZE + 1)[:-1].astype(np.float32)
        self._sums, self._transforms = np.zeros((_MAX_COLUMNS, _FFT_SIZE)), 0
        self._rest: Complex | None = None

    def push(self, samples: Complex) -> None:
        """Takes (antennas, n), and averages their power."""
        samples = samples if self._rest is None else np.concatenate([self._rest, samples], axis=1)
        count = max((samples.shape[1] - _FFT_SIZE) // self._hop + 1, 0)
        self._rest = samples[:, count * self._hop :]
        if not count:
            return
        with np.errstate(all="ignore"):
            spectra = np.fft.fft(sliding_window_view(samples, _FFT_SIZE, axis=1)[:, :: self._hop] * self._window)
            power = np.nan_to_num(np.mean(spectra.real**2 + spectra.imag**2, axis=0), posinf=0)
        while self._transforms + count > _MAX_COLUMNS * self._depth:
            joined = self._sums[::2] + self._sums[1::2]
            self._sums, self._depth = np.concatenate([joined, np.zeros_like(joined)]), 2 * self._depth
        columns, firsts = np.unique((self._transforms + np.arange(count)) // self._depth, return_index=True)
        self._sums[columns] += np.add.reduceat(power, firsts)
        self._transforms += count

    @property
    def density(self) -> Real:
        """Power in a hertz: (columns, frequencies), from minus half the sample rate."""
        counts = np.minimum(self._transforms - np.arange(0, self._transforms, self._depth), self._depth)
        scale = counts[:, None] * self._rate * float(np.sum(self._window**2))
        return np.fft.fftshift(self._sums[: len(counts)], axes=1) / scale

    @property
    def column_seconds(self) -> float:
        return self._depth * self._hop / self._rate

    @property
    def delay(self) -> float:
        """From the first sample to the first column's edge, in seconds."""
        return (_FFT_SIZE - self._hop) / 2 / self._rate


class Mark(NamedTuple):
    start: float  # in seconds of recorded samples
    end: float
    width: float  # in Hz
    number: int | None  # None for several packets


class Overview(NamedTuple):
    spectrogram: Spectrogram
    marks: dict[str, list[Mark]]  # by outcome
    counts: Counter[str]
    span: tuple[float, float]  # in seconds of recorded samples
    elapsed: tuple[float, float]  # the same with the recording's gaps, as the log counts time
    sample_rate: float
    frequency: float | None


class PacketDetail(NamedTuple):
    """A packet's channel, as far as it is known."""

    report: PacketReport
    entry: Entry
    rate: str
    origin: str  # of `channel`, in words
    frequencies: Real
    times: Real  # (symbols,): in seconds from the packet's start
    channel: Complex | None  # (symbols, subcarriers, antennas, streams)
    training: Complex | None  # (subcarriers, antennas, streams), by least squares


class Survey:
    """A recording can be read once, so call one method. Times are those of the log; ``frequency`` overrides its own."""

    def __init__(
        self,
        recording: Recording,
        bandwidth: float,
        *,
        swap_iq: bool = False,
        frequency: float | None = None,
        progress: Callable[[int], object] = lambda samples: None,
    ) -> None:
        self._recording, self._bandwidth, self._swap_iq, self._progress = recording, bandwidth, swap_iq, progress
        self._rate, self._label, self._samples = recording.sample_rate or bandwidth, frequency, 0

    def overview(self, start: float = 0.0, end: float = math.inf) -> Overview:
        (first, last), spectrogram = self._part(start, end), Spectrogram(self._rate)
        marks: dict[str, list[Mark]] = {}
        counts = Counter[str]()

        def hear(samples: Complex) -> None:
            spectrogram.push(samples[:, max(first - self._samples, 0) : max(last - self._samples, 0)])

        for number, raw, _ in self._packets(first, last, hear):
            report = decode_packet(raw, self._bandwidth)
            duration, width = packet_extent(report, self._bandwidth)
            if report.time + duration > first / self._rate:
                outcome = (
                    report.outcome if report.outcome in (DECODED, FAILED, CUT, BAD_HEADER, FAULT) else OTHER_FORMAT
                )
                counts[outcome] += 1
                marks.setdefault(outcome, []).append(Mark(report.time, report.time + duration, width, number))
                if len(marks[outcome]) > _MAX_MARKS:
                    marks[outcome] = _joined(marks[outcome])
        if not len(spectrogram.density):
            length = self._clock().at(self._samples / self._rate).elapsed
            whole = f"the recording ends at {length:.6g} s; " * (self._samples <= last)
            whole = whole or "that part is too short, or lies in a gap between captures; "
            raise InputError(f"too few samples to draw: {whole}see --start and --duration")
        span, clock = (first / self._rate, min(last, self._samples) / self._rate), self._clock()
        opening, closing = clock.at(span[0]), clock.at(span[1], -0.5 / self._rate)
        return Overview(
            spectrogram, marks, counts, span, (opening.elapsed, closing.elapsed), self._rate, opening.frequency
        )

    def packet(self, wanted: int) -> PacketDetail:
        count = 0
        for number, raw, moment in self._packets(*self._part(0, math.inf)):
            if number == wanted:
                return _detail(raw, number, moment, self._bandwidth)
            count += 1
        known = f"its packets are 0 to {count - 1}" if count else "none was found; 'gr-rlchest wifi' may say why"
        raise InputError(f"the recording has no packet {wanted}: {known}")

    def csi(self, transmitter: str, start: float = 0.0, end: float = math.inf) -> dict[str, Any]:
        """As `load_csi` gives it."""
        wanted, heard = Wanted(True, frozenset([transmitter])), Counter[str | None]()
        with tempfile.TemporaryDirectory() as folder:
            writer = CsiWriter(path := Path(folder) / "csi.h5")
            try:
                for number, raw, moment in self._packets(*self._part(start, end)):
                    report = decode_packet(raw, self._bandwidth, wanted=wanted)
                    writer.add(report, describe(report, number, moment))
                    heard[report.transmitter] += 1
            finally:
                writer.finish(whole=True)
            if writer.rows:
                return load_csi(path)
        known = ", ".join(f"{name} ({count})" for name, count in heard.most_common(5) if name)
        raise InputError(
            f"no packet from {transmitter} was decoded; there are those of {known or 'no named transmitter'}"
        )

    def _clock(self) -> SegmentClock:
        clock = SegmentClock(self._rate, self._label or self._recording.frequency)
        for segment in self._recording.segments:
            clock.add(segment._replace(frequency=self._label or segment.frequency))
        return clock

    def _part(self, start: float, end: float) -> tuple[int, int]:
        """The samples at these times. A time in a gap gives the sample after it."""
        clock, starts = self._clock(), np.array([0, *(segment.sample for segment in self._recording.segments)], float)
        times = np.array([clock.at(sample / self._rate).elapsed for sample in starts])
        limits = np.append(starts[1:], 2.0**62)

        def sample_at(time: float) -> int:
            run = max(int(np.searchsorted(times, time, "right")) - 1, 0)
            return round(min(starts[run] + max(time - float(times[run]), 0) * self._rate, limits[run]))

        return sample_at(start), sample_at(end)

    def _packets(
        self, first: int, last: int, hear: Callable[[Complex], None] | None = None
    ) -> Iterator[tuple[int, RawPacket, Moment]]:
        """Those that may overlap these samples. All before them are found too, so that the numbers are the log's."""
        clock, ratio = self._clock(), self._rate / self._bandwidth
        for number, raw in enumerate(self._search(last + _LONGEST_PACKET * ratio, hear)):
            start = raw.detection.position - TRAINING_SAMPLES
            if start * ratio < last and (start + raw.samples.shape[1]) * ratio > first:
                yield number, raw, clock.at(start / self._bandwidth, TRAINING_SAMPLES / self._bandwidth)

    def _search(self, end: float, hear: Callable[[Complex], None] | None) -> Iterator[RawPacket]:
        finder = PacketFinder(self._recording.channels, self._bandwidth, self._rate)
        while self._samples < end:
            if not self._recording.ready(_POLL):
                continue
            if not (samples := self._recording.read_some()).size:
                break
            if hear:
                hear(samples)
            self._samples += samples.shape[1]
            self._progress(self._samples)
            yield from finder.push(np.conj(samples) if self._swap_iq else samples)
        yield from finder.finish()


def _joined(marks: list[Mark]) -> list[Mark]:
    """At most half of `_MAX_MARKS`: those whose gap is too narrow to be seen become one."""
    least, joined = 2 * (marks[-1].start - marks[0].start) / _MAX_MARKS, marks[:1]
    for mark in marks[1:]:
        if mark.start - joined[-1].end > least:
            joined.append(mark)
        else:
            joined[-1] = joined[-1]._replace(end=max(mark.end, joined[-1].end), number=None)
    return joined


def _detail(raw: RawPacket, number: int, moment: Moment, bandwidth: float) -> PacketDetail:
    report = decode_packet(raw, bandwidth, wanted=Wanted(csi=True, quality=True, symbols=True))
    known = report, describe(report, number, moment), rate_text(report, bandwidth)
    if csi := report.csi:
        return PacketDetail(*known, "fitted", csi.frequencies, csi.times - report.time, csi.channel, csi.training)
    packet = report.packet
    tracked = decode_packet(raw, bandwidth, detailed=True).channel if packet else None
    numerology = packet.rate.numerology if packet and tracked is not None else NUMEROLOGY
    used, frequencies = numerology.long_training != 0, numerology.tones_in_use * bandwidth / numerology.fft_size
    if packet is None or tracked is None:
        channel = raw.header_pass.channel[None, used] if raw.header_pass else None
        return PacketDetail(*known, "from the legacy preamble", frequencies, np.zeros(1), channel, None)
    layout, rows = data_layout(packet), training_rows(packet)
    whole = raw._replace(samples=np.pad(raw.samples, [(0, 0), (0, max(packet.samples - raw.samples.shape[1], 0))]))
    received = demodulate_packet(whole, packet).received.transpose(1, 2, 0)
    training = least_squares(received[rows][:, used], layout.pilots[rows][:, used])
    times = (TRAINING_SAMPLES + layout.starts[: len(tracked)] + numerology.fft_size / 2) / bandwidth
    return PacketDetail(*known, "the decoder's estimate", frequencies, times, tracked[:, used], training)

"""From samples to reports: an array at once, or an endless stream on several threads or processes."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex
from rlchest.errors import InputError, choose
from rlchest.estimation.own import Observation, OwnEstimator
from rlchest.runtime.background import BackgroundPool
from rlchest.runtime.processes import ProcessPool
from rlchest.runtime.threads import BatchWorkers, decoding_threads
from rlchest.wifi.coherence import Aligner
from rlchest.wifi.mac import parse_address
from rlchest.wifi.measurement import NOTHING, Wanted
from rlchest.wifi.receiver import ESTIMATORS, PATIENCE, decode_packet
from rlchest.wifi.report import PacketReport
from rlchest.wifi.search.finder import PacketFinder, RawPacket
from rlchest.wifi.transmitter import LEVEL, transmit_wifi

Decode = Callable[[list[RawPacket]], list[PacketReport]]
MAX_ANTENNAS = 128  # as for any grid
_BATCH = 16  # packets. A worker's round trip is then a small part of their time.
_STORED_BATCH = 48
_SHARED_BYTES = 1 << 22  # for each worker: a batch of long packets
_LIVE_SAMPLES = 1 << 23  # over all antennas, whose packets may wait: 0.4 s at 20 MS/s
_USUAL_RANGE = 1e10  # of the samples' magnitude, over or under 1
_PIECE = 1 << 16  # samples, whose packets are cut out before any is decoded


def check_antennas(antennas: int) -> None:
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(f"the 802.11 receiver takes 1 to {MAX_ANTENNAS} antennas, not {antennas}")


def checked_estimator(estimator: str | OwnEstimator) -> str | OwnEstimator:
    """A name as the table spells it, or a user's function."""
    return estimator if callable(estimator) else choose("estimator", estimator, ESTIMATORS)


def decode_packets(
    packets: Sequence[RawPacket],
    bandwidth: float,
    estimator: str | OwnEstimator,
    detailed: bool = False,
    wanted: Wanted = NOTHING,
) -> list[PacketReport]:
    return [decode_packet(packet, bandwidth, estimator, detailed=detailed, wanted=wanted) for packet in packets]


def packets_in(samples: Complex, bandwidth: float, sample_rate: float | None) -> Iterator[RawPacket]:
    """Of a whole recording (antennas, n)."""
    finder = PacketFinder(len(samples), bandwidth, sample_rate)
    for first in range(0, samples.shape[1], _PIECE):
        yield from finder.push(samples[:, first : first + _PIECE])
    yield from finder.finish()


@explains_wrong_types
def receive_wifi(
    samples: Complex,
    bandwidth: float = 20e6,
    sample_rate: float | None = None,
    estimator: str | OwnEstimator = "em",
    *,
    csi: bool = False,
    transmitters: str | Iterable[str] = (),
    coherent: bool = False,
) -> list[PacketReport]:
    """A report on every 802.11 preamble in (antennas, n) samples, or in the (n,) of one antenna.

    ``sample_rate`` defaults to the ``bandwidth``, which is 20e6, 10e6 or 5e6. With ``csi``, each packet that gave a
    frame has its channel measured, or only those of these ``transmitters``. ``coherent`` removes their timing and
    phase offsets.
    """
    wanted, align = wanted_csi(csi, transmitters, coherent), Aligner()
    samples, estimator = np.atleast_2d(samples), checked_estimator(estimator)
    if samples.ndim != 2 or not 1 <= len(samples) <= MAX_ANTENNAS:
        raise InputError(
            f"samples must be shaped (antennas, n), with 1 to {MAX_ANTENNAS} antennas, not {samples.shape}"
        )
    if samples.dtype.kind != "c":
        raise InputError(f"samples must be complex, not {samples.dtype}; give I + 1j * Q")
    scale = _scale_of(samples)
    packets = packets_in(samples if scale == 1 else samples.astype(complex) / scale, bandwidth, sample_rate)
    reports = (decode_packet(packet, bandwidth, estimator, wanted=wanted) for packet in packets)
    return [_scaled(align(report) if coherent else report, scale) for report in reports]


def wanted_csi(csi: bool, transmitters: str | Iterable[str], coherent: bool) -> Wanted:
    """``transmitters`` are MAC addresses, in a list or separated by commas."""
    listed = transmitters.replace(",", " ").split() if isinstance(transmitters, str) else list(transmitters)
    if (listed or coherent) and not csi:
        raise InputError("transmitters and coherent apply only to CSI; ask for that too, or drop them")
    return Wanted(bool(csi), frozenset(map(parse_address, listed)))


def _scale_of(samples: Complex) -> float:
    """1, or for samples whose powers would leave single precision, about their usual magnitude."""
    for some in (samples[:, :: samples.shape[1] // 1024 + 1], samples):
        if (sizes := abs(some[(some != 0) & np.isfinite(some)].astype(complex))).size:
            level = float(np.quantile(sizes, 0.9, method="lower"))
            return 1.0 if 1 / _USUAL_RANGE < level < _USUAL_RANGE else level
    return 1.0


def _scaled(report: PacketReport, scale: float) -> PacketReport:
    if scale == 1:
        return report
    channel = None if report.channel is None else report.channel.astype(complex) * scale
    csi = report.csi and report.csi.times_gain(np.full((1, 1, 1), scale))
    return report._replace(signal_db=report.signal_db + 20 * math.log10(scale), channel=channel, csi=csi)


class PacketStream:
    """Searches the samples that are pushed, while ``threads`` threads decode. ``deliver`` gets the reports in order.

    `push` blocks while they are behind, so memory stays bounded. It and `finish` raise what has stopped them.

    A ``live`` stream skips refinement under load, to lose no samples: a queued packet that has waited longer than
    `PATIENCE` gets only the first pass. For ``stored`` see `BatchWorkers`.
    """

    def __init__(
        self,
        finder: PacketFinder,
        decode: Decode,
        deliver: Callable[[list[PacketReport]], None],
        threads: int | None,
        live: bool = False,
        stored: bool = False,
    ) -> None:
        self._finder, self._live = finder, live
        self._queued: deque[int] = deque()  # the positions of the packets that a live stream may hold
        self._workers = BatchWorkers(
            decode, deliver, _STORED_BATCH if stored else _BATCH, decoding_threads(threads), stored
        )

    def push(self, samples: Complex) -> None:
        """Takes (antennas, n), or a row for each antenna."""
        for first in range(0, len(samples[0]), _PIECE):
            packets = self._finder.push([row[first : first + _PIECE] for row in samples])
            if self._live:
                deadline = time.monotonic() + PATIENCE
                packets = [packet._replace(deadline=deadline) for packet in packets]
                self._queued.extend(packet.detection.position for packet in packets)
                while self._queued and (self._finder.position - self._queued[0]) * len(samples) > _LIVE_SAMPLES:
                    self._queued.popleft()
            self._workers.put(packets, len(self._queued) + 1)

    def finish(self, ended: bool = True) -> None:
        """Wait for all reports. Unless the samples have ``ended``, the finder keeps the packet that it is in."""
        try:
            if ended:
                self._workers.put(self._finder.finish())
        finally:
            self._workers.finish()


@contextmanager
def decoding_processes(
    bandwidth: float, estimator: str | OwnEstimator, threads: int | None, wanted: Wanted = NOTHING
) -> Iterator[Decode]:
    """Gives a `Decode` that ``threads`` threads may call at once. With one thread it uses no process.

    Enter it before any thread is started, so that the pool can fork.
    """
    decode = partial(decode_packets, bandwidth=bandwidth, estimator=estimator, wanted=wanted)
    if (count := decoding_threads(threads)) < 2:
        yield decode
        return
    prepare = partial(warm_up, estimator)
    with ProcessPool(decode, count, prepare=prepare, shared_bytes=_SHARED_BYTES, cure="try --threads 1") as pool:
        yield pool.call


def background_decoding(
    bandwidth: float, estimator: str | OwnEstimator, detailed: bool, threads: int | None, wanted: Wanted = NOTHING
) -> BackgroundPool[list[RawPacket], list[PacketReport]]:
    """For a block, which cannot fork. A user's estimator may keep state, so it stays in this process."""
    decode = partial(decode_packets, bandwidth=bandwidth, estimator=estimator, detailed=detailed, wanted=wanted)
    count = 1 if callable(estimator) else decoding_threads(threads)
    return BackgroundPool(decode, count, prepare=partial(warm_up, estimator), shared_bytes=_SHARED_BYTES)


def warm_up(estimator: str | OwnEstimator = "em") -> None:
    """Load or compile every kernel that 802.11 needs with this estimator, so that none does so while samples flow."""
    _warm_up(_unchanged if callable(estimator) else checked_estimator(estimator))


def _unchanged(observation: Observation) -> Complex:
    """Stands in for a user's estimator, which should meet only the user's packets."""
    return observation.channel


@cache
def _warm_up(estimator: str | OwnEstimator) -> None:
    rng = np.random.default_rng(0)
    list(packets_in(np.exp(1j * np.arange(4096))[None], 20e6, None))  # a tone
    for rate, antennas in (("12", 1), ("MCS4", 2), ("MCS9", 2), ("MCS15", 2)):
        sent = transmit_wifi([rng.bytes(100)] * 2, rate, sample_rate=25e6, append_fcs=True)
        noise = LEVEL * rng.standard_normal((antennas, 2 * sent.shape[1]), np.float32).view(np.complex64)
        # Noise that spares its preamble makes the second packet fail, which takes the loop down its other paths.
        noise[:, : -sent.shape[1] // 5] *= 0.01
        samples = np.resize(sent, noise.shape) + noise
        decode_packets(list(packets_in(samples, 20e6, 25e6)), 20e6, estimator, True, Wanted(True, quality=True))

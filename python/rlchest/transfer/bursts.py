"""A link's whole path for a batch of bursts: frames to samples, and raw bursts to reports."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex, Mask
from rlchest.errors import InputError, warn_of_fault
from rlchest.estimation.own import raised_by_own_estimator
from rlchest.links.catalogue import load_link
from rlchest.links.link import MAX_ANTENNAS, Link, Reception
from rlchest.transfer.framing import Frame, Framer
from rlchest.waveform.acquisition.finder import BurstFinder, RawBurst
from rlchest.waveform.acquisition.spectrum import EnergyDetector
from rlchest.waveform.dsp.resample import Resampler, check_rate
from rlchest.waveform.interface import Synchronised
from rlchest.waveform.single_carrier.waveform import MAX_OSCILLATORS

_BATCH_SYMBOLS = 1 << 21  # slots times antennas in the largest batch
_MAX_FRAMES = 64  # fills the decoder's SIMD lanes twice, which halves the Python overhead per frame
# Smaller frames load the same kernels, and a large frame that fails to decode is slow.
_WARM_UP_SIZES = {"blocks": 4, "passes": 2, "revisits": 1, "resource_blocks": 4}
_Receive = Callable[[Complex], Reception]


class _ReportFields(NamedTuple):
    frame: Frame | None  # None if it could not be decoded
    time: float  # of its start, in seconds from the stream's first sample
    snr_db: float
    frequency_offset: float  # in Hz
    clock_offset: float  # in parts a million
    channel: Complex  # (rx, tx), at the start of the data
    selected: float  # the share of data slots that served as pilots
    crc_ok: Mask  # (blocks,)


class Report(_ReportFields):
    """The result of one burst. ``hit`` is not a tuple field, so that a report unpacks into exactly eight values."""

    hit = 0.0  # the share of data slots that interference has hit

    def with_hit(self, hit: float) -> "Report":
        self.hit = float(hit)
        return self

    def _replace(self, /, **changes: Any) -> "Report":
        return super()._replace(**changes).with_hit(self.hit)

    def telemetry(self) -> dict[str, Any]:
        """The measurements, without the payload. ``sequence`` is -1 for a burst that was not decoded."""
        measured = {name: value for name, value in self._asdict().items() if name != "frame"}
        return {
            **measured,
            "hit": self.hit,
            "channel_shape": self.channel.shape,
            "sequence": self.frame.sequence if self.frame else -1,
        }


class Modulator:
    """Turns frames into one stream of samples at ``sample_rate``, by default the link's own."""

    def __init__(self, link: Link, sample_rate: float | None = None) -> None:
        self.link, self.framer = link, Framer(link)
        self.sample_rate = sample_rate or link.sample_rate
        check_rate(self.sample_rate, link.sample_rate)
        self._step = link.sample_rate / self.sample_rate

    def burst(self, frame: Frame) -> Complex:
        """Shape: (tx, samples). It ends in silence, so bursts may follow each other at once."""
        return self.shape(self.link.transmit(self.framer.pack([frame]))[0])

    def shape(self, slots: Complex) -> Complex:
        """The burst of one frame's (slots, tx)."""
        samples = self.link.waveform.shape(slots[None])
        if self._step == 1:
            return samples
        resampler = Resampler(self._step, np.zeros(len(samples)))
        return np.hstack([resampler.push(samples), resampler.finish()])


class FrontEnd(BurstFinder):
    """Cuts a link's bursts out of a stream, at the link's own rate.

    ``offset`` is the signal's frequency from the centre of the captured band, in Hz; without it the band is searched.
    ``stored`` says that `finish` will follow soon, so that a burst may wait for an antenna that is late.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        sample_rate: float | None = None,
        offset: float | None = None,
        *,
        stored: bool = False,
    ) -> None:
        native, rate = link.sample_rate, sample_rate or link.sample_rate
        check_rate(rate, native)
        check_offset(offset, rate)
        centre = None if offset is None else offset / native
        super().__init__(link.waveform, antennas, rate / native, centre, link.symbol_rate / native, stored)


def check_offset(offset: float | None, sample_rate: float) -> None:
    if offset is not None and not abs(offset) <= sample_rate / 2:
        raise InputError(
            f"an offset of {offset:g} Hz is outside the captured band; it counts from the centre, and reaches "
            f"{sample_rate / 2:g} Hz to each side"
        )


def largest_batch(link: Link, max_frames: int = _MAX_FRAMES) -> int:
    return min(max(_BATCH_SYMBOLS // (link.slots * link.rx_antennas), 1), max_frames)


def decode_bursts(link: Link, bursts: Sequence[RawBurst], early_exit: bool = False) -> list[Report]:
    """Synchronise and receive a batch. ``early_exit`` is that of `Link.receive`.

    A burst that causes an internal error gets no report, and does not affect the others.
    """
    receive = partial(link.receive, early_exit=early_exit)
    try:
        return _retried(link, bursts, _receive(link, bursts, receive)[0], receive) if bursts else []
    except Exception as error:
        if isinstance(error, InputError) or raised_by_own_estimator(error):
            raise
        if len(bursts) == 1:
            warn_of_fault(error, "a burst")
            return []
    return [report for burst in bursts for report in decode_bursts(link, [burst], early_exit)]


def receive_bursts(link: Link, bursts: Sequence[RawBurst]) -> tuple[list[Report], tuple[Complex, Reception] | None]:
    """`decode_bursts` on at least one burst, with the slots and the reception of the first try unless that fails."""
    try:
        decoded, received, reception = _receive(link, bursts, link.receive)
        return _retried(link, bursts, decoded, link.receive), (received, reception)
    except Exception:
        return decode_bursts(link, bursts), None


def _receive(link: Link, bursts: Sequence[RawBurst], receive: _Receive) -> tuple[list[Report], Complex, Reception]:
    received, synchronised = np.empty((len(bursts), link.waveform.slots, len(bursts[0].samples)), np.complex64), []
    for slots, burst in zip(received, bursts, strict=True):
        # Copied while they are in the cache, after which the next burst can use their memory.
        each = burst.synchronised(link.waveform)
        slots[:] = each.slots
        synchronised.append(each._replace(slots=slots))
    reception, times = receive(received), [burst.position / link.sample_rate for burst in bursts]
    return reports(link, times, synchronised, reception), received, reception


def _retried(link: Link, bursts: Sequence[RawBurst], decoded: list[Report], receive: _Receive) -> list[Report]:
    """Retry failed bursts on their best antenna alone, so that unsynchronised antennas never do worse than that one."""
    failed = [n for n, report in enumerate(decoded) if not report.frame and bursts[n].clearest is not None]
    if failed:
        again = _receive(link, [bursts[n].clearest_alone() for n in failed], receive)[0]
        for n, report in zip(failed, again, strict=True):
            decoded[n] = report if report.frame else decoded[n]
    return decoded


def reports(
    link: Link, times: Sequence[float], synchronised: Sequence[Synchronised], reception: Reception
) -> list[Report]:
    framer = Framer(link)
    return [
        Report(
            framer.unpack(reception.bits[n]),
            time,
            float(reception.snr_db[n]),
            burst.frequency_offset,
            burst.clock_offset,
            reception.channel[n, 0].copy(),
            float(reception.selected[n]),
            reception.crc_ok[n].copy(),
        ).with_hit(reception.hit[n])
        for n, (time, burst) in enumerate(zip(times, synchronised, strict=True))
    ]


@explains_wrong_types
def modulate(link: Link | str, frames: Sequence[Frame], sample_rate: float | None = None) -> Complex:
    """The samples (tx, n) of these frames, back to back."""
    modulator = Modulator(load_link(link), sample_rate)
    return np.hstack([np.zeros((modulator.link.tx_antennas, 0), np.complex64), *map(modulator.burst, frames)])


@explains_wrong_types
def demodulate(
    link: Link | str, samples: Complex, sample_rate: float | None = None, offset: float | None = None
) -> list[Report]:
    """A report on every burst in (antennas, n) samples, or in the (n,) of one antenna.

    It searches the whole band, unless ``offset`` gives the signal's frequency from the centre, in Hz.
    """
    link, samples = load_link(link), np.atleast_2d(samples)
    if samples.ndim != 2 or not 1 <= len(samples) <= MAX_ANTENNAS:
        raise InputError(
            f"samples must be shaped (antennas, n), with 1 to {MAX_ANTENNAS} antennas, not {samples.shape}"
        )
    link.require_real_estimator()
    return decode_bursts(link, _all_bursts(link, samples, sample_rate, offset))


def _all_bursts(
    link: Link, samples: Complex, sample_rate: float | None = None, offset: float | None = None
) -> list[RawBurst]:
    front = FrontEnd(link, len(samples), sample_rate, offset, stored=True)
    return front.push(samples) + front.finish()


def warm_up(link: Link, sample_rate: float | None = None, offset: float | None = None) -> None:
    """Load or compile every kernel that receiving needs, so that none does so while samples flow."""
    _warm_up(link)
    # Only the tuning depends on the rate, and whole bursts at a high one would take gigabytes.
    if offset or sample_rate not in (None, link.sample_rate):
        silence = np.zeros((1, 256), np.complex64)
        Resampler(2, np.zeros(1), 0.1).push(silence)
        EnergyDetector(0.5, 256).measure(silence)


@lru_cache(32)  # a command and each of its blocks all ask
def _warm_up(link: Link) -> None:
    link.require_real_estimator()
    antennas = max(link.rx_antennas, 2 if link.own_estimator is None else 1)  # a user's estimator may fix its shapes
    clean = _empty_burst(link, antennas)
    toned = clean + np.exp(1j * np.arange(clean.shape[1]))
    for count in (1, 2):
        demodulate(link, np.tile(toned, count))
    if 1 < link.rx_antennas <= MAX_OSCILLATORS:  # antennas that share no clock
        for burst in _all_bursts(link, np.vstack([np.roll(clean[0], 40), clean[1:]])):
            burst.synchronised(link.waveform)

    link = _smaller(link)
    clean = _empty_burst(link, antennas)
    # Noise after the preamble makes blocks fail, so the estimators' other code paths run. Pulses do the same.
    noise, place = np.random.default_rng(0).standard_normal(clean.shape, np.float32), np.arange(clean.shape[1])
    failing = clean + noise * (place > len(place) // 2)
    pulsed = (clean + 3 * noise * (place % 400 > 370)) * (1 + (place > len(place) // 2))
    decode_bursts(link, _all_bursts(link, failing))
    decode_bursts(link, _all_bursts(link, np.hstack([failing, clean, pulsed])), early_exit=True)


def _empty_burst(link: Link, antennas: int) -> Complex:
    sent = modulate(link, [Frame(b"")])
    return np.resize(sent, (antennas, sent.shape[1]))


def _smaller(link: Link) -> Link:
    for name, most in _WARM_UP_SIZES.items() if link.own_estimator is None else ():
        with suppress(InputError):
            link = link if getattr(link, name, 0) <= most else Modulator(link.replace(**{name: most})).link
    return link

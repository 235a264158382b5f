"""Why did no frame come? Tries the usual mistakes on the loudest stretch of the samples."""

from collections.abc import Iterator

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.links.catalogue import PRESETS, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.waveform.cleaning import cleaned
from rlchest.waveform.finder import RawBurst
from rlchest.waveform.preamble import LENGTH

_MOST_SAMPLES = 1 << 21  # over all antennas
_TRIED_BURSTS = 3
_USUAL_RATES = (1.8e6, 1.92e6, 2e6, 2.048e6, 2.4e6, 2.5e6, 3.84e6, 4e6, 5e6, 7.68e6, 8e6, 10e6)


class Excerpt:
    """Keeps the loudest stretch, of about this ``length``, of the samples that it hears."""

    def __init__(self, length: int, antennas: int) -> None:
        self._length = min(length, _MOST_SAMPLES // antennas)
        self._pieces = [np.zeros((antennas, 0), np.complex64)]
        self._best, self._level, self._heard = self._pieces[:], -1.0, 0

    def hear(self, samples: Complex) -> None:
        self._pieces.append(np.asarray(samples))
        self._heard += len(samples[0])
        if self._heard >= self._length:
            self._compare()
            self._pieces, self._heard = self._pieces[-1:], 0  # stretches overlap, so that no burst is cut in all

    def loudest(self) -> Complex:
        self._compare()
        return np.hstack(self._best)

    def _compare(self) -> None:
        some = np.hstack([piece[:, ::61] for piece in self._pieces])
        level = float(abs(np.diff(np.nan_to_num(some, posinf=0, neginf=0).astype(complex))).sum())
        if level > self._level:
            self._best, self._level = self._pieces[:], level


def likely_cause(link: Link, samples: Complex, sample_rate: float | None, *, raw: bool = False) -> str:
    """One line: the cause, then the cure. ``raw`` says that the number of antennas came from the user."""
    rate = sample_rate or link.sample_rate
    if samples.shape[1] < 2 * LENGTH:
        return f"there are only {samples.shape[1]} samples; record at least one whole burst"
    if cause := why_no_signal(samples):
        return cause

    bursts = _bursts(link, samples, rate)
    if not _decodes(link, bursts):
        for cause, other, changed, other_rate in _mistakes(link, samples, rate, bursts, raw):
            if _decodes(other, _bursts(other, changed, other_rate)):
                return cause
    finite = _finite_parts(samples)
    if (clipped := np.mean(abs(finite) >= 0.98 * abs(finite).max())) > 0.1:
        return f"{clipped:.0%} of the samples are clipped; lower the gain"
    if not bursts:
        return "there is no preamble; check the level, the frequency (to 5% of the symbol rate), --rate and --link"
    if all(
        burst.position + link.waveform.samples_needed > samples.shape[1] * link.sample_rate / rate for burst in bursts
    ):
        return "the recording ends inside its only burst; record for longer"
    if _too_weak(link, bursts) or _decodes(link, bursts):
        return "bursts were heard, but the level is too low against the noise; raise the gain or the power"
    return "clear bursts were heard, but they do not decode; give the transmitter's --link, or look for fast fading"


def why_no_signal(samples: Complex) -> str | None:
    """The cause and its cure, if the samples could hold no waveform at all."""
    parts = np.ascontiguousarray(samples).view(np.float32)
    if _finite_parts(samples).size < 0.9 * parts.size:
        return "many samples are NaN or huge; check the sample format (--format)"
    if (parts[:, 2:] == parts[:, :-2]).mean() > 0.9:
        return "the level is too low: the samples hardly change; raise the gain, and check the antennas"
    return None


def _finite_parts(samples: Complex) -> Real:
    parts = np.ascontiguousarray(samples).view(np.float32)
    return parts[abs(parts) < 1e12]


def _bursts(link: Link, samples: Complex, sample_rate: float) -> list[RawBurst]:
    try:
        front = FrontEnd(link, len(samples), sample_rate)
    except InputError:
        return []
    return sorted(front.push(samples) + front.finish(), key=lambda burst: -burst.detection.strength)[:_TRIED_BURSTS]


def _decodes(link: Link, bursts: list[RawBurst]) -> bool:
    return any(report.frame or report.crc_ok.mean() > 0.5 for report in decode_bursts(link, bursts))


def _too_weak(link: Link, bursts: list[RawBurst]) -> bool:
    """A preamble's strength, per symbol, is about the channel's capacity in nats. Is that short of the load?"""
    load = np.log(2) * link.blocks * link.message_bits / link.waveform.burst_samples * 2
    return bool(bursts[0].detection.strength / LENGTH < min(1.3 * load, 2.0))


def _mistakes(
    link: Link, samples: Complex, rate: float, bursts: list[RawBurst], raw: bool
) -> Iterator[tuple[str, Link, Complex, float]]:
    """Each mistake's message, and the link, samples and rate that would undo it."""
    yield "I and Q are swapped, which mirrors the spectrum; give --swap-iq", link, samples.conj(), rate
    for antennas in sorted({1, 2, 4, link.tx_antennas, link.rx_antennas} - {len(samples)}) if raw else ():
        stream = samples.T.ravel()
        changed = stream[: len(stream) // antennas * antennas].reshape(-1, antennas).T
        yield f"the samples are of {antennas} antennas; give --channels {antennas}", link, changed, rate
    for other_rate in dict.fromkeys([*_USUAL_RATES, *_rates_by_line(link, samples)]):
        if other_rate != rate:
            yield f"the sample rate is not {rate:.0f} Hz; give --rate {other_rate:.0f}", link, samples, other_rate
    if bursts and not _too_weak(link, bursts):
        for other in map(load_link, PRESETS):
            if other != link and other.tx_antennas <= 4 * len(samples):
                yield f"the bursts are of another link; give --link {other.name}", other, samples, rate


def _rates_by_line(link: Link, samples: Complex) -> list[float]:
    """A single carrier's power has a spectral line at the symbol rate, or at its alias."""
    power = (abs(cleaned(samples[:4], 512)) ** 2).sum(axis=0, dtype=float)
    spectrum = abs(np.fft.rfft(power - power.mean()))
    first = len(spectrum) // 32
    line = (first + spectrum[first:].argmax()) / len(power)
    return [float(f"{link.symbol_rate / each:.4g}") for each in (line, 1 - line)]

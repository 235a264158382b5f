"""Why did ``gr-rlchest rx`` find no frame?

A mistake is named only if undoing it, on the strongest segment of the samples, makes bursts decode. Failing that,
the answer is what was measured, and what could lie behind it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.diagnosis.samples import BROKEN, about_range, other_antenna_counts, why_no_signal
from rlchest.diagnosis.symptoms import Symptoms
from rlchest.errors import InputError
from rlchest.links.catalogue import PRESETS, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.waveform.acquisition.finder import RawBurst
from rlchest.waveform.acquisition.preamble import LEAD, LENGTH
from rlchest.waveform.dsp.cleaning import cleaned

_TRIED_BURSTS, _MEASURED_BURSTS = 3, 8
_GUARD = 40  # samples of silence that follow every burst
_FORMAT = "the samples are stored as {0}; give --format {0}"
_USUAL_RATES = (1.8e6, 1.92e6, 2e6, 2.048e6, 2.4e6, 2.5e6, 3.84e6, 4e6, 5e6, 7.68e6, 8e6, 10e6)


class _Trial(NamedTuple):
    """A mistake's message, and what would undo it."""

    cause: str
    link: Link
    samples: Complex
    rate: float
    offset: float | None

    def bursts(self) -> list[RawBurst]:
        """The clearest, with those that the end of the samples cuts short last."""
        try:
            front = FrontEnd(self.link, len(self.samples), self.rate, self.offset, stored=True)
        except InputError:
            return []
        bursts = front.push(self.samples) + front.finish()
        return sorted(bursts, key=lambda burst: (self.cuts(burst), -burst.detection.strength))[:_MEASURED_BURSTS]

    def cuts(self, burst: RawBurst) -> bool:
        end = (burst.position + self.link.waveform.samples_needed - _GUARD) / self.link.sample_rate
        return bool(end > self.samples.shape[1] / self.rate)


def likely_cause(
    link: Link,
    samples: Complex,
    sample_rate: float | None,
    *,
    raw: bool = False,
    offset: float | None = None,
    other_formats: Iterable[tuple[str, Complex]] = (),
    whole: bool = True,
) -> str:
    """One line: the cause, then the cure. ``raw`` says that the number of antennas came from the user.

    ``other_formats`` has the samples as other formats would read them. ``whole`` says that they are no excerpt.
    """
    given = _Trial("", link, samples, sample_rate or link.sample_rate, offset)
    if samples.shape[1] < 2 * LENGTH:
        return f"there are only {samples.shape[1]} samples; record at least one whole burst"
    with np.errstate(all="ignore"):
        formats = (given._replace(cause=_FORMAT.format(name), samples=changed) for name, changed in other_formats)
        if cause := why_no_signal(samples):
            return (cause == BROKEN and _best_verified(formats)) or cause
        bursts = given.bursts()
        if not _decodes(link, bursts) and (
            cause := _best_verified(formats)
            or _verified(_mistakes(given, raw))
            or _other_link(given, bool(bursts), rate_given=sample_rate is not None)
        ):
            return cause
        return about_range(samples) or _about_bursts(given, bursts, whole)


def disturbance(link: Link, samples: Complex, sample_rate: float | None, offset: float | None) -> str | None:
    """The impairment other than noise in these samples' bursts, if one is evident. It decodes nothing."""
    given = _Trial("", link, samples, sample_rate or link.sample_rate, offset)
    with np.errstate(all="ignore"):
        bursts = [burst for burst in given.bursts() if not given.cuts(burst)]
        return Symptoms(link, bursts).cause() if bursts else None


def _about_bursts(given: _Trial, bursts: list[RawBurst], whole: bool) -> str:
    if not bursts:
        return (
            "there is no preamble of this link, and the cause is not known; check the level, that the signal is in the "
            "captured band and was on the air, --rate, --link and the link's symbol_rate"
        )
    if all(map(given.cuts, bursts)) and whole:
        return "the recording ends inside its only burst; record for longer"
    symptoms = Symptoms(given.link, [burst for burst in bursts if not given.cuts(burst)] or bursts)
    if cause := symptoms.cause():
        return cause
    measured = f"bursts were heard at an SNR of about {round(symptoms.snr_db)} dB"
    if symptoms.too_weak:
        more = ", or receive on more antennas" * (len(given.samples) < given.link.tx_antennas)
        return (
            f"{measured}, so probably the level is too low against the noise or a steady interferer; raise the gain or "
            f"the power{more}"
        )
    return (
        f"{measured}, but they do not decode, and the cause is not known; check that --link and --set are the "
        "transmitter's, and look for fast fading, interference, lost samples or a slightly wrong --rate"
    )


def _decodes(link: Link, bursts: list[RawBurst]) -> bool:
    return any(report.frame or report.crc_ok.mean() > 0.5 for report in decode_bursts(link, bursts[:_TRIED_BURSTS]))


def _verified(trials: Iterable[_Trial]) -> str | None:
    return next((trial.cause for trial in trials if _decodes(trial.link, trial.bursts())), None)


def _best_verified(trials: Iterable[_Trial]) -> str | None:
    """A wrong sign bit leaves enough of a strong signal to decode, so the clearest preamble decides."""
    detected = [(trial, bursts) for trial in trials if (bursts := trial.bursts())]
    detected.sort(key=lambda each: -each[1][0].detection.strength)
    return next((trial.cause for trial, bursts in detected if _decodes(trial.link, bursts)), None)


def _mistakes(given: _Trial, raw: bool) -> Iterator[_Trial]:
    link, samples, rate = given.link, given.samples, given.rate
    if given.offset is not None and (bursts := given._replace(offset=None).bursts()):
        hertz = round((bursts[0].centre + bursts[0].detection.frequency) * link.sample_rate, -2)
        cause = f"the signal is not at {given.offset:.0f} Hz; give --offset={hertz:.0f}, or drop --offset"
        yield given._replace(cause=cause, offset=None)
    yield given._replace(
        cause="I and Q are swapped, which mirrors the spectrum; give --swap-iq", samples=samples.conj()
    )
    for antennas, changed in other_antenna_counts(samples, (1, 2, 4, link.tx_antennas, link.rx_antennas) * raw):
        cause = f"the samples are of {antennas} antennas; give --channels {antennas}"
        yield given._replace(cause=cause, samples=changed)
    for other in dict.fromkeys([*_USUAL_RATES, *_rates_by_line(link, samples)]):
        if other != rate:
            cause = f"the sample rate is not {rate:.0f} Hz; give --rate {other:.0f}"
            yield given._replace(cause=cause, rate=other, offset=None)


def _other_link(given: _Trial, detected: bool, rate_given: bool) -> str | None:
    """Another family's kernels may take a minute to compile, so its bursts must first be of the right length."""
    for other in sorted(map(load_link, PRESETS), key=lambda each: each.family != given.link.family):
        if other != given.link and other.tx_antennas <= 4 * len(given.samples):
            trial = given._replace(link=other, rate=given.rate if rate_given else other.sample_rate)
            bursts = trial.bursts()
            plausible = (detected and other.family == given.link.family) or _ends_in_time(trial, bursts)
            if plausible and _decodes(other, bursts):
                return f"the bursts are of another link; give --link {other.name}"
    return None


def _ends_in_time(trial: _Trial, bursts: list[RawBurst]) -> bool:
    """Whether the power falls where the link's bursts end."""
    length = trial.link.waveform.samples_needed + _GUARD
    step, samples = trial.rate / trial.link.sample_rate, trial.samples
    ends = [burst.position + length for burst in bursts if (burst.position + length) * step <= samples.shape[1]]
    levels = [
        [samples[:, int((end - first) * step) : int((end - last) * step)].var(axis=1).sum() for end in ends]
        for first, last in ((_GUARD + 2 * LENGTH, _GUARD + LEAD), (_GUARD, 0))
    ]
    return bool(ends) and bool(np.median(np.divide(levels[0], levels[1])) > 1.3)


def _rates_by_line(link: Link, samples: Complex) -> list[float]:
    """A single carrier's power has a spectral line at the symbol rate, or at its alias."""
    power = (abs(cleaned(samples[:4], 512)) ** 2).sum(axis=0, dtype=float)
    spectrum = abs(np.fft.rfft(power - power.mean()))
    first = len(spectrum) // 32
    line = (first + spectrum[first:].argmax()) / len(power)
    return [float(f"{link.symbol_rate / each:.4g}") for each in (line, 1 - line)]

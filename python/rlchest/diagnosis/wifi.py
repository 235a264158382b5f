"""Why did ``gr-rlchest wifi`` find no frame?

A mistake is named only if undoing it, on the strongest segment of the samples, gives a frame whose FCS is right.
Failing that, the answer is what was measured, and what could lie behind it.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.diagnosis.samples import other_antenna_counts, other_formats, why_no_signal
from rlchest.estimation.own import OwnEstimator
from rlchest.waveform.dsp.levels import peaks_are_clipped
from rlchest.wifi.formats.legacy import LEGACY_PREAMBLE_SAMPLES
from rlchest.wifi.formats.numerology import BANDWIDTHS
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.measurement import needed_snr_db
from rlchest.wifi.report import CUT, FAILED, FAULT, Tally
from rlchest.wifi.search.finder import RawPacket
from rlchest.wifi.stream import decode_packets, packets_in

_TRIED_PACKETS = 4
_USUAL_RATES = (20, 23.04, 25, 30, 30.72, 32, 40, 46.08, 50, 56, 60, 61.44, 80, 100)  # in MS/s, for 20 MHz
_RATIOS = sorted({rate / 20 for rate in _USUAL_RATES} | {2.4, 6.0, 8.0, 10.0})  # of the sample rate to the bandwidth
_CHANNEL_SPACING, _MAX_CHANNELS = 5e6, 8  # Hz between 802.11's channels, and how many are tried on each side
_CLEAR_STRENGTH = 0.85  # of a detection: about 4 dB, where a header is almost never lost
_BURST_SAMPLES, _BURST_RATIO = 256, 4.0  # noise's power over so many samples never varies by this ratio


class Assumed(NamedTuple):
    """What a run took the samples to be, and how it decoded them."""

    bandwidth: float
    sample_rate: float
    estimator: str | OwnEstimator
    swapped: bool


class _Trial(NamedTuple):
    cause: str  # and its cure
    samples: Complex
    ratio: float  # of the sample rate to the bandwidth


def likely_cause(samples: Complex, total: int, assumed: Assumed, tally: Tally, raw_format: str | None) -> str:
    """One line, from an excerpt of the ``total`` samples.

    ``raw_format`` is given where the samples' format and antennas came from the user.
    """
    ratio = assumed.sample_rate / assumed.bandwidth
    if total < LEGACY_PREAMBLE_SAMPLES * ratio:
        return f"there are only {total} samples; record at least one whole packet"
    if assumed.estimator != "em" and _decoded(samples, ratio):
        return "this estimator loses packets that em decodes; drop --estimator"
    with np.errstate(all="ignore"):
        return (
            _verified_mistake(samples, assumed, raw_format)
            or (_about_packets(samples, assumed, tally) if tally.packets else None)
            or why_no_signal(samples)
            or _about_power(samples)
        )


def _decoded(samples: Complex, ratio: float) -> int:
    """How many of the clearest packets give a frame. Only the ratio of the rates matters to that."""
    bandwidth = BANDWIDTHS[0]
    packets = (each for each in packets_in(samples, bandwidth, ratio * bandwidth) if isinstance(each.header, Packet))
    reports = decode_packets(heapq.nlargest(_TRIED_PACKETS, packets, _strength), bandwidth, "em")
    return sum(bool(report.frames) for report in reports)


def _strength(packet: RawPacket) -> float:
    return packet.detection.strength


def _verified_mistake(samples: Complex, assumed: Assumed, raw_format: str | None) -> str | None:
    """Two mistakes can look alike, as two interleaved antennas and twice the rate do. Then it names both."""
    swap = f"I and Q are swapped, which mirrors the spectrum ({'drop' if assumed.swapped else 'give'} --swap-iq)"
    for mirrored in (False, True):
        trials = _trials(samples, assumed, raw_format, mirrored)
        scores = [(trial.cause, _decoded(trial.samples, trial.ratio)) for trial in trials]
        if best := max(score for _, score in scores):
            if scores[0][1]:  # the first trial changes nothing else
                return swap if mirrored else None
            causes = ", or ".join(cause for cause, score in scores if score == best)
            return f"{swap}, and {causes}" if mirrored else causes
    return None


def _trials(samples: Complex, assumed: Assumed, raw_format: str | None, mirrored: bool) -> Iterator[_Trial]:
    bandwidth, rate = assumed.bandwidth, assumed.sample_rate
    stored, ratio = samples.conj() if assumed.swapped else samples, rate / bandwidth

    def oriented(each: Complex) -> Complex:
        return each.conj() if assumed.swapped != mirrored else each

    samples = oriented(stored)
    yield _Trial("", samples, ratio)
    for other in _RATIOS:
        if not math.isclose(other, ratio, rel_tol=1e-4):
            fits = [each for each in BANDWIDTHS if each == bandwidth or math.isclose(each * other, rate)]
            flags = " or ".join(f"--bandwidth {each / 1e6:g}e6 --rate {each * other / 1e6:g}e6" for each in fits)
            times = "equal to" if other == 1 else f"of {other:g} times"
            yield _Trial(f"packets decode at a sample rate {times} their bandwidth (give {flags})", samples, other)
    reach = min(max(int((rate - bandwidth) / 2 / _CHANNEL_SPACING), 0) + 1, _MAX_CHANNELS)
    for offset in _CHANNEL_SPACING * np.r_[-reach:0, 1 : reach + 1]:
        if abs(offset) < rate / 2:
            shift = np.exp(-2j * np.pi * offset / rate * np.arange(samples.shape[1])).astype(np.complex64)
            side = "above" if offset > 0 else "below"
            yield _Trial(
                f"the channel is {abs(offset) / 1e6:g} MHz {side} the centre (tune to it)", samples * shift, ratio
            )
    if raw_format is None:
        return
    for antennas, changed in other_antenna_counts(stored, (1, 2, 3, 4)):
        cause = f"the samples are of {antennas} antenna{'s' * (antennas > 1)} (give --channels {antennas})"
        yield _Trial(cause, oriented(changed), ratio)
    for name, changed in other_formats(stored, raw_format):
        yield _Trial(f"the samples are stored as {name} (give --format {name})", oriented(changed), ratio)


def _about_packets(samples: Complex, assumed: Assumed, tally: Tally) -> str:
    unsupported = tally.unsupported
    if sum(unsupported.values()) > tally.outcomes[FAILED]:
        cures = {"more streams than antennas": "; record two antennas", "two streams with sta": "; drop --estimator"}
        named = ", ".join(f"{name} ({count})" for name, count in unsupported.items())
        return f"packets were heard in formats that are not decoded: {named}" + "".join(
            cure for name, cure in cures.items() if name in unsupported
        )
    heard = f"{tally.packets} preamble{'s were' if tally.packets > 1 else ' was'} heard"
    if tally.outcomes[FAULT]:
        return f"{heard}, but an internal error has stopped {tally.outcomes[FAULT]} of them"
    if tally.outcomes[CUT] > tally.outcomes[FAILED]:
        return f"{heard}, but the packets run past the end of the samples or of the signal; record for longer"
    if peaks_are_clipped(samples):
        return f"{heard}, but the samples look clipped; lower the gain"
    if not ((report := tally.clearest_failure) and (packet := report.packet)):
        strengths = map(_strength, packets_in(samples, assumed.bandwidth, assumed.sample_rate))
        if max(strengths, default=0) > _CLEAR_STRENGTH:
            return f"{heard}, but with no valid header; they may be of another system that uses 802.11's preamble"
        return f"{heard}, but too weak to read, if they are 802.11's at all; raise the gain, and check the frequency"
    measured = f"{heard}, the clearest at an SNR of about {report.snr_db:.0f} dB"
    if report.snr_db < needed_snr_db(packet.rate):
        return f"{measured}, which is too weak or too distorted for rate {report.rate}; raise the gain or come closer"
    return (
        f"{measured}, but no FCS is right; look for lost samples, collisions, fast fading or a sender that adds no FCS"
    )


def _about_power(samples: Complex) -> str:
    """For samples without a preamble."""
    blocks = samples[:, : samples.shape[1] // _BURST_SAMPLES * _BURST_SAMPLES].reshape(len(samples), -1, _BURST_SAMPLES)
    power = np.nan_to_num(blocks.astype(complex).var(axis=2).sum(axis=0))
    if np.percentile(power, 99.5) > _BURST_RATIO * np.percentile(power, 5):
        return (
            "there are bursts but no OFDM preamble. They may be 802.11b, which is not decoded, or another system's; "
            "otherwise check the frequency, --rate and --bandwidth"
        )
    return (
        "there is no 802.11 OFDM preamble, only noise or a steady signal; check the frequency, the gain and the "
        "antenna, and that packets were on the air"
    )

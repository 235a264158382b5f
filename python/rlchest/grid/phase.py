"""Common phase: the turn that a whole OFDM symbol takes from its oscillators, on top of the smooth channel.

It is a straight line through the frame plus a random walk, whose step is chosen by likelihood. Phases are shaped
(streams, symbols), with one row if the streams share an oscillator.
"""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.grid.fit import Observations, turned_gram, unpacked
from rlchest.waveform.phase_line import add_wander

PHASE_TRACKING = ("off", "common", "per-stream")
_WANDERS = np.array([0, 1e-5, 1e-4, 4e-4, 1.5e-3, 6e-3, 0.025, 0.1, 1])  # the variances of a step, in rad^2
_USUAL_WANDER = 1.5e-3  # 2 degrees a symbol; more would have shown on the pilots
_OVERSAMPLING = 16  # of the search for the line's slope


class PhaseTrack(NamedTuple):
    phase: Real
    gain: float  # in log-likelihood, over a constant phase
    complexity_penalty: float  # what a phase as free as this one would gain by chance


def track_phase(channel: Complex, observations: Observations, per_stream: bool, most_wander: float = 1.0) -> PhaseTrack:
    """The phase by which the observations depart from ``channel``."""
    wanders = _WANDERS[most_wander >= _WANDERS]
    tracks = [_follow(*each, wanders) for each in zip(*_gains(channel, observations, per_stream), strict=True)]
    phases, gains, penalties = zip(*tracks, strict=True)
    return PhaseTrack(np.array(phases), sum(gains), sum(penalties))


def wander_limit(phase: Real) -> float:
    """The most that data may add to a phase that the pilots have shown. Wrong symbols would pass for a wild one."""
    return max(_USUAL_WANDER, 10 * float(np.diff(phase).var(axis=1).max())) if phase.shape[1] > 1 else 0.0


def with_phase(channel: Complex, phase: Real) -> Complex:
    return channel * np.exp(1j * phase[..., None]).astype(np.complex64)


def without_phase(observations: Observations, phase: Real) -> Observations:
    """The observations of the smooth channel alone."""
    cross = with_phase(observations.cross, -phase)
    if len(phase) == 1:
        return observations._replace(cross=cross)
    return Observations(turned_gram(observations.gram, np.exp(1j * phase[..., None]).astype(np.complex64)), cross)


def _gains(channel: Complex, observations: Observations, per_stream: bool) -> tuple[Complex, Real]:
    """For each oscillator and symbol, the least-squares gain on top of ``channel``, and the inverse of its variance."""
    matched = np.einsum("rstf,rstf->ts", observations.cross, channel.conj()).astype(complex)
    gram = observations.gram if len(observations.gram) == 1 else unpacked(observations.gram)
    coupling = np.einsum("ijtf,jitf->tij", (channel.conj()[:, :, None] * channel[:, None]).sum(axis=0), gram)
    if not per_stream:
        precision = np.maximum(coupling.sum(axis=(1, 2)).real, 1e-9)
        return (matched.sum(axis=1) / precision)[None], precision[None]
    # The streams may share their pilots, so their gains are solved for together.
    ridge = 1e-6 * np.einsum("tss->t", coupling).real + 1e-9
    covariance = np.linalg.inv(coupling + ridge[:, None, None] * np.eye(coupling.shape[1]))
    return np.einsum("tij,tj->it", covariance, matched), 1 / np.einsum("tss->st", covariance).real


def _follow(gains: Complex, precision: Real, wanders: Real) -> PhaseTrack:
    # Distortion scatters the gains more than white noise would. Their magnitudes show by how much.
    sizes, weights = abs(gains[precision > 1]), precision[precision > 1]
    scatter = np.mean(2 * np.diff(sizes) ** 2 / (1 / weights[1:] + 1 / weights[:-1])) if len(sizes) > 2 else 1
    terms = 2 * gains * precision / max(scatter, 1)  # the phase's log-likelihood is Re(terms exp(-j phase))
    size = _OVERSAMPLING << (len(terms) - 1).bit_length()
    slopes = np.fft.fftfreq(size, 1.0)
    spectrum = abs(np.fft.fft(terms, size))
    # Pilots that are some symbols apart cannot tell a slope from its aliases. The least is the likeliest.
    slope = slopes[np.argmax(spectrum * (1 - 1e-3 * abs(slopes)))]
    phase = 2 * np.pi * slope * np.arange(len(terms))
    likelihood = add_wander(terms * np.exp(-1j * phase), 0.0, wanders, phase)
    fit = float(np.vdot(np.exp(1j * phase), terms).real)
    return PhaseTrack(phase, fit - abs(terms.sum()), fit - likelihood)

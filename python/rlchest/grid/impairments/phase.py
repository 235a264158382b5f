"""Common phase error (CPE): the oscillators' phase rotation of a whole OFDM symbol, on top of the smooth channel.

It is a linear phase (CFO) plus a random walk (phase noise), whose step variance is chosen by likelihood. The
``phasors``, ``exp(j phase)``, are shaped (streams, symbols), with one row if the streams share an oscillator.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.grid.fit.lmmse import Observations, rotated_gram
from rlchest.runtime import fft
from rlchest.runtime.jit import kernel
from rlchest.waveform.dsp.phase_line import add_wander

PHASE_TRACKING = ("off", "common", "per-stream")
_WANDERS = np.array([0, 1e-5, 1e-4, 4e-4, 1.5e-3, 6e-3, 0.025, 0.1, 1])  # random-walk step variances, in rad^2
_USUAL_WANDER = 1.5e-3  # 2 degrees per symbol; more would be visible on the pilots
_OVERSAMPLING = 16  # of the FFT that searches for the CFO


class PhaseTrack(NamedTuple):
    phase: Real
    phasors: Complex
    gain: float  # in log-likelihood, over a constant phase
    complexity_penalty: float  # the gain that a fit with this much freedom would make on noise alone


def track_phase(
    channel: Complex,
    phasors: Complex,
    observations: Observations,
    noise_var: Real,
    max_wander: float = 1.0,
) -> PhaseTrack:
    """The phase of the observations, given a ``channel`` that holds these ``phasors``. Shape: noise_var (antennas,)."""
    matched, coupling = _sums_by_symbol(np.ascontiguousarray(channel), *observations[:2], noise_var)
    if len(phasors) == 1:
        precision = np.maximum(coupling.real.sum(axis=(1, 2)), 1e-9)[None]
        gains = matched.sum(axis=1) / precision
    else:  # the streams may share their pilots, so their gains are solved for together
        ridge = 1e-6 * np.einsum("tss->t", coupling).real + 1e-9
        covariance = np.linalg.inv(coupling + ridge[:, None, None] * np.eye(len(phasors)))
        gains, precision = np.einsum("tij,tj->it", covariance, matched), 1 / np.einsum("tss->st", covariance).real
    wanders = _WANDERS[max_wander >= _WANDERS]
    tracks = [
        _smooth_phase(*each, wanders) for each in zip(gains * phasors, np.ascontiguousarray(precision), strict=True)
    ]
    phases, found, improvements, penalties = zip(*tracks, strict=True)
    return PhaseTrack(np.array(phases), np.array(found, np.complex64), sum(improvements), sum(penalties))


def wander_limit(phase: Real | None) -> float:
    """The largest step variance allowed in data-aided tracking, since wrong decisions would mimic phase noise."""
    if phase is None or phase.shape[1] == 1:
        return _USUAL_WANDER
    return max(_USUAL_WANDER, 10 * float(np.diff(phase).var(axis=1).max()))


def with_phase(channel: Complex, phasors: Complex | None) -> Complex:
    return channel if phasors is None else channel * phasors[..., None]


def without_phase(observations: Observations, phasors: Complex | None) -> Observations:
    """The observations of the smooth channel alone. A fit does this itself, given `Observations.phasors`."""
    if phasors is None:
        return observations
    return Observations(
        rotated_gram(observations.gram, phasors[..., None]), with_phase(observations.cross, phasors.conj())
    )


@kernel
def _sums_by_symbol(channel: Complex, gram: Real, cross: Complex, noise_var: Real) -> tuple[Complex, Complex]:
    """The normal equations for a gain of each stream on top of ``channel``: (symbols, streams) and their matrices."""
    antennas, streams, symbols, subcarriers = channel.shape
    matched, coupling = (
        np.zeros((symbols, streams), np.complex128),
        np.zeros((symbols, streams, streams), np.complex128),
    )
    for r in range(antennas):
        for i in range(streams):
            for t in range(symbols):
                h, c, g = channel[r, i, t], cross[r, i, t], gram[i, i, t]
                real = imag = power = np.float32(0)
                for f in range(subcarriers):
                    term = c[f] * np.conj(h[f])
                    real, imag = real + term.real, imag + term.imag
                    power += g[f] * (h[f].real * h[f].real + h[f].imag * h[f].imag)
                matched[t, i] += complex(real, imag) * (1 / noise_var[r])
                coupling[t, i, i] += power / noise_var[r]
                for j in range(i):
                    total = 0j
                    for f in range(subcarriers):
                        total += np.conj(h[f]) * channel[r, j, t, f] * complex(gram[i, j, t, f], gram[j, i, t, f])
                    coupling[t, i, j] += total * (1 / noise_var[r])
                    coupling[t, j, i] = np.conj(coupling[t, i, j])
    return matched, coupling


@kernel
def _terms(gains: Complex, precision: Real) -> Complex:
    """The terms for which ``Re(terms exp(-j phase))`` is the phase's log-likelihood.

    Distortion scatters the gains more than white noise would. Their magnitudes show by how much.
    """
    scatter, count, size, variance = 0.0, 0, 0.0, 0.0
    for t in range(len(gains)):
        if precision[t] > 1:
            own = np.sqrt(gains[t].real ** 2 + gains[t].imag ** 2)
            scatter += 2 * (own - size) ** 2 / (1 / precision[t] + variance) if count else 0.0
            count, size, variance = count + 1, own, 1 / precision[t]
    terms, scale = np.empty_like(gains), 2 / max(scatter / (count - 1), 1.0) if count > 2 else 2.0
    for t in range(len(gains)):
        terms[t] = gains[t] * (scale * precision[t])
    return terms


@cache
def _slopes(size: int) -> tuple[Real, Real]:
    """Candidate CFOs in radians per symbol, and their weights. Pilots several symbols apart cannot tell a CFO from its
    aliases, so the weights favour the smallest."""
    cycles = np.fft.fftfreq(size, 1.0)
    return 2 * np.pi * cycles, (1 - 2e-3 * abs(cycles)).astype(np.float32)


def _smooth_phase(gains: Complex, precision: Real, wanders: Real) -> PhaseTrack:
    terms = _terms(gains, precision)
    slopes, weights = _slopes(_OVERSAMPLING << (len(terms) - 1).bit_length())
    spectrum = fft.fft(terms.astype(np.complex64), len(slopes))
    phase = slopes[((spectrum.real**2 + spectrum.imag**2) * weights).argmax()] * np.arange(len(terms))
    likelihood = add_wander(terms * np.exp(-1j * phase), 0.0, wanders, phase)
    phasors = np.exp(1j * phase)
    fit = float(np.vdot(phasors, terms).real)
    return PhaseTrack(phase, phasors, fit - abs(terms.sum()), fit - likelihood)

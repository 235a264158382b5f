"""Tracks the drifting phase of a noisy spectral line through a burst, for timing and carrier recovery."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf

# The candidate variances, in rad^2 a step, of Wiener phase noise on top of the linear phase.
_WANDERS = np.array([0.0, 0.002, 0.01, 0.05, 0.25, 1.0])
_LINEAR_BONUS = 3.0  # the log-likelihood by which a random walk must beat the purely linear phase
_DEVIATIONS = 6  # slopes are searched over this many prior standard deviations, beyond which the prior is flat
_FLAT_PRIOR = 10.0


@leaf
def vertex(before: float, at: float, after: float) -> float:
    """Where the parabola through three evenly spaced values peaks, in steps from the middle one."""
    bend = 2 * at - before - after
    return min(max(0.5 * (after - before) / bend, -1.0), 1.0) if bend > 0 else 0.0


@kernel
def follow_line(terms: Complex, anchor_at: float, anchor: float, slope_std: float, may_wander: bool) -> Real:
    """The most probable phase of ``terms[k] = A exp(j phase[k]) + noise``, with A and the noise unknown.

    The phase is known to be 0 at step ``anchor_at`` (negative), with variance ``1 / anchor``. Its slope has
    the prior deviation ``slope_std`` in radians a step. The estimate uses the whole burst at once, so unlike a PLL it
    cannot slip a cycle during acquisition.
    """
    count = len(terms)
    power = noise = 1e-300
    for k in range(count):
        power += _abs(terms[k]) ** 2 / count
        noise += _abs(terms[k] - terms[k - 1]) ** 2 / (2 * count - 2) if k else 0.0
    step = min(1 / (count - anchor_at), slope_std)
    half = max(int(min(_DEVIATIONS * slope_std, np.pi) / step), 1)
    sums = sums_by_slope(terms, anchor_at, step, half)

    # Estimate A^2 without the noise's bias: from the spectral peak or, with phase noise, from the total power.
    peak = 0.0
    for total in sums:
        peak = max(peak, _abs(total) ** 2)
    squared = max((peak - 2 * count * noise) / count**2, power - noise * (1 + 3 / np.sqrt(count)), 0.0)
    weight = 2 * np.sqrt(squared) / max(noise, 1e-9 * power) if count > 1 else 0.0

    likelihood, best = np.empty(len(sums)), half
    for n in range(len(sums)):
        likelihood[n] = _abs(anchor + weight * sums[n]) - min(0.5 * ((n - half) * step / slope_std) ** 2, _FLAT_PRIOR)
    for n in range(1, len(sums) - 1):
        best = n if likelihood[n] > likelihood[best] else best
    slope = step * (best - half + vertex(likelihood[best - 1], likelihood[best], likelihood[best + 1]))

    phase, evidence = np.empty(count), np.empty(count, np.complex128)
    phasor, by = weight * np.exp(1j * slope * anchor_at), np.exp(-1j * slope)
    for k in range(count):
        phase[k], evidence[k], phasor = slope * (k - anchor_at), terms[k] * phasor, phasor * by
    add_wander(evidence, anchor, _WANDERS[: len(_WANDERS) * may_wander].copy(), phase)
    return phase


@kernel
def sums_by_slope(terms: Complex, anchor_at: float, step: float, half: int) -> Complex:
    """``sum(terms[k] exp(-j slope (k - anchor_at)))`` for slopes from ``-half * step`` to ``half * step``."""
    sums = np.empty(2 * half + 1, np.complex128)
    real, imag = np.zeros(len(sums)), np.zeros(len(sums))  # kept apart, so that the inner loop vectorises
    cos, sin = np.empty(len(sums)), np.empty(len(sums))
    phasor, by = np.exp(1j * step * half), np.exp(-1j * step)
    for n in range(len(sums)):
        cos[n], sin[n], phasor = phasor.real, phasor.imag, phasor * by
    for k in range(len(terms) - 1, -1, -1):  # Horner's rule
        term = terms[k]
        for n in range(len(sums)):
            a, b = real[n], imag[n]
            real[n], imag[n] = a * cos[n] - b * sin[n] + term.real, a * sin[n] + b * cos[n] + term.imag
    phasor, by = np.exp(-1j * step * half * anchor_at), np.exp(1j * step * anchor_at)
    for n in range(len(sums)):
        sums[n], phasor = complex(real[n], imag[n]) * phasor, phasor * by
    return sums


@leaf
def _abs(value: complex) -> float:
    return np.sqrt(value.real**2 + value.imag**2)


@kernel
def add_wander(evidence: Complex, anchor: float, wanders: Real, phase: Real) -> float:
    """Add the residual phase, smoothed with the random-walk model that fits best. Returns its log-likelihood.

    ``wanders`` are the candidate variances of a step, rising from 0.

    A belief ``b`` is the density ``exp(Re(b exp(-j phase)))``. Evidence adds to it, and a step of the walk
    shrinks it (Colavolpe, Barbieri and Caire's Tikhonov recursion).
    """
    # The candidates are interleaved, to hide the latency of each step's square root and division.
    ahead, sizes = np.empty(len(wanders), np.complex128), np.empty(len(wanders))
    scores, widths = np.zeros(len(wanders)), np.empty(len(wanders))
    for trial in range(len(wanders)):
        ahead[trial], sizes[trial], widths[trial] = anchor, abs(anchor), 1.0
    for term in evidence:
        for trial in range(len(wanders)):
            shrink = 1 / (1 + wanders[trial] * sizes[trial])
            ahead[trial] = ahead[trial] * shrink + term
            before, sizes[trial] = sizes[trial] * shrink, _abs(ahead[trial])
            # ln I0(x) is about x - ln(1 + 2 pi x) / 2
            scores[trial] += sizes[trial] - before
            widths[trial] *= (1 + 2 * np.pi * before) / (1 + 2 * np.pi * sizes[trial])
            if widths[trial] < 1e-100:
                scores[trial], widths[trial] = scores[trial] + 0.5 * np.log(widths[trial]), 1.0
    wander, best, beliefs = 0.0, -np.inf, np.empty_like(evidence)
    for trial in range(len(wanders)):
        score = scores[trial] + _LINEAR_BONUS * (trial == 0) + 0.5 * np.log(widths[trial])
        if score > best:
            wander, best = wanders[trial], score

    belief = 0j
    for k in range(len(evidence) - 1, -1, -1):
        beliefs[k] = belief = belief * (1 / (1 + wander * _abs(belief)))
        belief += evidence[k]
    belief, angle = anchor + 0j, 0.0
    for k in range(len(evidence)):
        belief = belief * (1 / (1 + wander * _abs(belief))) + evidence[k]
        if k == 0 or wander > 0:
            change = np.angle(belief + beliefs[k]) - angle
            angle += change - 2 * np.pi * np.rint(change / (2 * np.pi))
        phase[k] += angle
    return best

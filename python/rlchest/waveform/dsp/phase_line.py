"""Follows a phase that drifts through a burst, from a noisy spectral line. Timing and carrier both use it."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf

# The variances, in rad^2 a step, of the random walks that are tried on top of the straight line.
_WANDERS = np.array([0.0, 0.002, 0.01, 0.05, 0.25, 1.0])
_STRAIGHT_BONUS = 3.0  # the log-likelihood by which a walk must beat the straight line
_DEVIATIONS = 6  # slopes are tried this far out, where the prior has flattened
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
    the prior deviation ``slope_std`` in radians a step. The whole burst decides at once, so unlike a loop this
    cannot slip a cycle while it settles.
    """
    count = len(terms)
    power = noise = 1e-300
    for k in range(count):
        power += _size(terms[k]) ** 2 / count
        noise += _size(terms[k] - terms[k - 1]) ** 2 / (2 * count - 2) if k else 0.0
    step = min(1 / (count - anchor_at), slope_std)
    half = max(int(min(_DEVIATIONS * slope_std, np.pi) / step), 1)
    sums = sums_by_slope(terms, anchor_at, step, half)

    # A^2, less what noise alone would show: from the tallest line or, if the phase wanders, from the power.
    tallest = 0.0
    for total in sums:
        tallest = max(tallest, _size(total) ** 2)
    squared = max((tallest - 2 * count * noise) / count**2, power - noise * (1 + 3 / np.sqrt(count)), 0.0)
    weight = 2 * np.sqrt(squared) / max(noise, 1e-9 * power) if count > 1 else 0.0

    likelihood, best = np.empty(len(sums)), half
    for n in range(len(sums)):
        likelihood[n] = _size(anchor + weight * sums[n]) - min(0.5 * ((n - half) * step / slope_std) ** 2, _FLAT_PRIOR)
    for n in range(1, len(sums) - 1):
        best = n if likelihood[n] > likelihood[best] else best
    slope = step * (best - half + vertex(likelihood[best - 1], likelihood[best], likelihood[best + 1]))

    phase, evidence = np.empty(count), np.empty(count, np.complex128)
    turn, by = weight * np.exp(1j * slope * anchor_at), np.exp(-1j * slope)
    for k in range(count):
        phase[k], evidence[k], turn = slope * (k - anchor_at), terms[k] * turn, turn * by
    add_wander(evidence, anchor, _WANDERS[: len(_WANDERS) * may_wander].copy(), phase)
    return phase


@kernel
def sums_by_slope(terms: Complex, anchor_at: float, step: float, half: int) -> Complex:
    """``sum(terms[k] exp(-j slope (k - anchor_at)))`` for slopes from ``-half * step`` to ``half * step``."""
    sums = np.empty(2 * half + 1, np.complex128)
    real, imag = np.zeros(len(sums)), np.zeros(len(sums))  # kept apart, so that the inner loop vectorises
    cos, sin = np.empty(len(sums)), np.empty(len(sums))
    turn, by = np.exp(1j * step * half), np.exp(-1j * step)
    for n in range(len(sums)):
        cos[n], sin[n], turn = turn.real, turn.imag, turn * by
    for k in range(len(terms) - 1, -1, -1):  # Horner's rule
        term = terms[k]
        for n in range(len(sums)):
            a, b = real[n], imag[n]
            real[n], imag[n] = a * cos[n] - b * sin[n] + term.real, a * sin[n] + b * cos[n] + term.imag
    turn, by = np.exp(-1j * step * half * anchor_at), np.exp(1j * step * anchor_at)
    for n in range(len(sums)):
        sums[n], turn = complex(real[n], imag[n]) * turn, turn * by
    return sums


@leaf
def _size(value: complex) -> float:
    return np.sqrt(value.real**2 + value.imag**2)


@kernel
def add_wander(evidence: Complex, anchor: float, wanders: Real, phase: Real) -> float:
    """Add the phase that is left, under the random walk that explains it best. Returns that walk's log-likelihood.

    ``wanders`` are the variances of a step to try, from 0 up.

    A belief ``b`` is the density ``exp(Re(b exp(-j phase)))``. Evidence adds to it, and a step of the walk
    shrinks it (Colavolpe, Barbieri and Caire's Tikhonov recursion).
    """
    # The walks advance side by side, since each step has to wait for a root and a division.
    ahead, sizes = np.empty(len(wanders), np.complex128), np.empty(len(wanders))
    scores, widths = np.zeros(len(wanders)), np.empty(len(wanders))
    for trial in range(len(wanders)):
        ahead[trial], sizes[trial], widths[trial] = anchor, abs(anchor), 1.0
    for term in evidence:
        for trial in range(len(wanders)):
            shrink = 1 / (1 + wanders[trial] * sizes[trial])
            ahead[trial] = ahead[trial] * shrink + term
            before, sizes[trial] = sizes[trial] * shrink, _size(ahead[trial])
            # ln I0(x) is about x - ln(1 + 2 pi x) / 2
            scores[trial] += sizes[trial] - before
            widths[trial] *= (1 + 2 * np.pi * before) / (1 + 2 * np.pi * sizes[trial])
            if widths[trial] < 1e-100:
                scores[trial], widths[trial] = scores[trial] + 0.5 * np.log(widths[trial]), 1.0
    wander, best, beliefs = 0.0, -np.inf, np.empty_like(evidence)
    for trial in range(len(wanders)):
        score = scores[trial] + _STRAIGHT_BONUS * (trial == 0) + 0.5 * np.log(widths[trial])
        if score > best:
            wander, best = wanders[trial], score

    belief = 0j
    for k in range(len(evidence) - 1, -1, -1):
        beliefs[k] = belief = belief * (1 / (1 + wander * _size(belief)))
        belief += evidence[k]
    belief, angle = anchor + 0j, 0.0
    for k in range(len(evidence)):
        belief = belief * (1 / (1 + wander * _size(belief))) + evidence[k]
        if k == 0 or wander > 0:
            change = np.angle(belief + beliefs[k]) - angle
            angle += change - 2 * np.pi * np.rint(change / (2 * np.pi))
        phase[k] += angle
    return best

"""``rl``: use a decision as a pilot when that is expected to lower the channel's error.

This is the closed-form policy of Jeon et al., "Data-Aided Channel Estimator for MIMO Systems via Reinforcement
Learning" (theorem 1, with the sign of eq. 27 corrected). It follows the most probable transition, so its matrix D
is ``noise_var I`` throughout.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.flat.rule import Detected
from rlchest.estimation.sufficient import SufficientStatistics, from_decisions
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import correlate, invert


def select_in_block(slots: Detected) -> SufficientStatistics:
    """Judge each slot as if all the block's later slots will be used, with their expected symbols."""
    posterior = slots.posterior
    with_all = slots.information + correlate(posterior.mean, posterior.mean)
    chosen = _select(with_all, slots.ridge, posterior.decision, posterior.mean, slots.variance_with_pulses)
    return from_decisions(slots.received, chosen)


@leaf
def _apply(q: Complex, x: Complex, out: Complex) -> float:
    """``out = Q x``. Returns ``x^H Q x``."""
    form = 0.0
    for i in range(len(x)):
        entry = 0j
        for j in range(len(x)):
            entry += q[i, j] * x[j]
        out[i] = entry
        form += (np.conj(x[i]) * entry).real
    return form


@leaf
def update_inverse(q: Complex, x: Complex, sign: float, work: Complex) -> None:
    """Overwrite ``Q`` with ``(Q^-1 + sign x x^H)^-1``, by the matrix inversion lemma. Workspace: (2, tx)."""
    scale = sign / (1 + sign * _apply(q, x, work[0]))
    for i in range(len(x)):
        for j in range(len(x)):
            q[i, j] -= scale * work[0, i] * np.conj(work[0, j])


@leaf
def gain(q: Complex, noise_var: float, decision: Complex, mean: Complex, variance: Real, work: Complex) -> float:
    """The expected fall in the channel's mean squared error if one slot's decision is used as a pilot.

    ``q`` is ``(G + noise_var I)^-1`` without that slot. Shapes: q (tx, tx), work (2, tx), the rest (tx,).
    """
    t, qt = work[0], work[1]
    alpha = _apply(q, decision, t)
    t_q_t = _apply(q, t, qt)
    t_norm = delta = v_norm = mismatch = 0.0
    for i in range(len(t)):
        t_norm += t[i].real ** 2 + t[i].imag ** 2
        delta += variance[i]
    for i in range(len(t)):
        v = (1 + alpha) * noise_var / t_norm * qt[i]
        difference = decision[i] - mean[i] - noise_var * t[i] + v
        v_norm += v.real**2 + v.imag**2
        mismatch += difference.real**2 + difference.imag**2
    beta = (1 + alpha) * t_q_t / t_norm
    upper = noise_var * (1 + alpha) + noise_var**2 * t_norm + v_norm  # the numerator of eq. 22
    lower = 2 * noise_var**2 * beta + delta + mismatch  # and its denominator
    return (upper - lower) * t_norm / (1 + alpha) ** 2


@kernel
def _select(with_all: Complex, noise_var: Real, decision: Complex, mean: Complex, variance: Real) -> Complex:
    count, slots, tx = decision.shape
    chosen = np.zeros(decision.shape, np.complex64)
    q, factor = np.empty((tx, tx), np.complex128), np.empty((tx, tx), np.complex128)
    work = np.empty((2, tx), np.complex128)
    for n in range(count):
        invert(with_all[n], 0.0, factor, q)
        for slot in range(slots):
            update_inverse(q, mean[n, slot], -1.0, work)
            if gain(q, noise_var[n], decision[n, slot], mean[n, slot], variance[n, slot], work) >= 0:
                update_inverse(q, decision[n, slot], 1.0, work)
                for t in range(tx):
                    chosen[n, slot, t] = decision[n, slot, t]
    return chosen

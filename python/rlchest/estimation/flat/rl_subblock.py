"""``rl-subblock``: the selection policy that looks only a few slots ahead, so it can act within a block.

From Kim and Min, "A Low-Complexity Algorithm for a Reinforcement Learning-Based Channel Estimator for MIMO
Systems" (theorem 1). The slots left after the backup samples are counted exactly; eq. 30 prints two more.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.flat.rl import gain, update_inverse
from rlchest.estimation.flat.rule import Detected
from rlchest.estimation.sufficient import SufficientStatistics, from_decisions
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import copy_loaded, invert


def select_in_subblock(slots: Detected) -> SufficientStatistics:
    """Use a slot if the discounted sum of its gains, over the backup samples and to the end, is not negative.

    Backup samples stop at the sub-block's end, since later slots are not yet detected.
    """
    decision, mean, variance = slots.posterior.decision, slots.posterior.mean, slots.variance_with_pulses
    chosen = _select(slots.information, slots.ridge, decision, mean, variance, slots.backup_samples, slots.discount)
    return from_decisions(slots.received, chosen)


@leaf
def _add_outer(matrix: Complex, x: Complex) -> None:
    for i in range(len(x)):
        for j in range(len(x)):
            matrix[i, j] += x[i] * np.conj(x[j])


@kernel
def _select(
    information: Complex,
    noise_var: Real,
    decision: Complex,
    mean: Complex,
    variance: Real,
    backup: int,
    discount: float,
) -> Complex:
    count, slots, tx = decision.shape
    chosen = np.zeros(decision.shape, np.complex64)
    now, ahead = np.empty((tx, tx), np.complex128), np.empty((tx, tx), np.complex128)  # G + noise_var I
    q_now, q = np.empty((tx, tx), np.complex128), np.empty((tx, tx), np.complex128)  # and their inverses
    factor, work = np.empty((tx, tx), np.complex128), np.empty((2, tx), np.complex128)
    for n in range(count):
        copy_loaded(information[n], 0.0, now)
        invert(now, 0.0, factor, q_now)
        for slot in range(slots):
            x, x_mean, x_variance = decision[n, slot], mean[n, slot], variance[n, slot]
            copy_loaded(now, 0.0, ahead)
            copy_loaded(q_now, 0.0, q)
            value, weight = (1 - discount) * gain(q, noise_var[n], x, x_mean, x_variance, work), discount
            for later in range(slot + 1, min(slot + 1 + backup, slots)):
                _add_outer(ahead, mean[n, later])
                update_inverse(q, mean[n, later], 1.0, work)
                value, weight = (
                    value + weight * (1 - discount) * gain(q, noise_var[n], x, x_mean, x_variance, work),
                    weight * discount,
                )
            # Past the backup samples, each slot is taken to be right and to add I.
            invert(ahead, max(slots - 1.0 - slot - backup, 0.0), factor, q)
            if value + weight * gain(q, noise_var[n], x, x_mean, x_variance, work) >= 0:
                _add_outer(now, decision[n, slot])
                update_inverse(q_now, decision[n, slot], 1.0, work)
                for t in range(tx):
                    chosen[n, slot, t] = decision[n, slot, t]
    return chosen

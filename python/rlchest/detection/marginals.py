"""Between bits, constellation points and their probabilities, for 16 slots at a time.

Metrics are base-2 logarithms. A marginal is shaped (antennas, points, 16).
"""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.runtime.jit import leaf
from rlchest.runtime.simd import load, load_column, log2, maximum, minimum, splat, store, store_column

LN2 = np.float32(np.log(2))
NEVER = -1e30
_PRIOR_LIMIT = np.float32(30)  # well below where LLRs saturate, so that a prior can be taken out again


@leaf
def load_priors(priors: Real, lanes: Real) -> None:
    """Shapes: (slots, bits) -> (bits, 16)."""
    for bit in range(len(lanes)):
        store(lanes, bit, minimum(maximum(load_column(priors, bit), -_PRIOR_LIMIT), _PRIOR_LIMIT))


@leaf
def own_terms(matched: Real, prior: Real, points: Complex, labels: Index, own: Real) -> None:
    """Each antenna's own part of the metric for each of its points: ``2 Re(x* z)`` and the prior."""
    bits = labels.shape[1]
    for t in range(len(own)):
        real, imag = load(matched, (t, 0)) * (2 / LN2), load(matched, (t, 1)) * (2 / LN2)
        for label in range(len(points)):
            term = real * points[label].real + imag * points[label].imag
            for bit in range(bits if len(prior) else 0):
                term += load(prior, t * bits + bit) * (labels[label, bit] / LN2)
            store(own, (t, label), term)


@leaf
def merge(a: Any, b: Any, by_maximum: bool) -> Any:
    return maximum(a, b) if by_maximum else a + b


@leaf
def write_llrs(marginal: Real, labels: Index, max_log: bool, prior: Real, llr: Real) -> None:
    bits = labels.shape[1]
    for t in range(len(marginal)):
        for bit in range(bits):
            one = zero = splat(NEVER if max_log else 0.0, 1)
            for label in range(len(labels)):
                if labels[label, bit]:
                    one = merge(one, load(marginal, (t, label)), max_log)
                else:
                    zero = merge(zero, load(marginal, (t, label)), max_log)
            ratio = (one - zero if max_log else log2(one / zero)) * LN2
            store_column(llr, t * bits + bit, ratio - load(prior, t * bits + bit) if len(prior) else ratio)

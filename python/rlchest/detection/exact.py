"""The exact MAP detector: it weighs every symbol vector, for 16 slots at a time.

Metrics are base-2 logarithms.
"""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.elementwise import map_by_element
from rlchest.detection.hypotheses import marginalise, symbol_vectors, write_metrics
from rlchest.detection.marginals import LN2, load_priors, own_terms, write_llrs
from rlchest.detection.matched import combine, matched_filter
from rlchest.detection.posterior import Estimate, Posterior, check_shapes
from rlchest.errors import InputError
from rlchest.modulation.constellation import Constellation, write_moments
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, exp2, if_greater, load, maximum, splat, store, zeroed

MAX_HYPOTHESES = 1 << 16


def check_enumerable(constellation: Constellation, tx: int) -> None:
    if constellation.bits * tx >= MAX_HYPOTHESES.bit_length():
        raise InputError(
            f"{tx} antennas of {len(constellation.points)} points make 2^{constellation.bits * tx} symbol "
            f"vectors, and the MAP detector weighs at most {MAX_HYPOTHESES}; use fewer, or another detector"
        )


def detect_map(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None = None,
    *,
    moments: bool = True,
    max_log: bool = False,
) -> Posterior:
    """A `Detector`: ``P(x | y)`` is proportional to ``exp(-(y - H x)^H R^-1 (y - H x)) P(x)``.

    Exact LLRs saturate near 65. With ``max_log`` an LLR compares only the best vector on each side; the
    moments stay exact.
    """
    pieces, slots, _ = received.shape
    tx = estimate.channel.shape[-1]
    check_enumerable(constellation, tx)
    check_shapes(received, estimate, constellation, prior)
    if estimate.by_element:
        return map_by_element(received, estimate, constellation, prior, moments, max_log)
    llr = np.empty((pieces, slots, tx * constellation.bits), np.float32)
    vectors, products = symbol_vectors(constellation, tx)
    kept = (pieces * moments, slots, tx)
    posterior = Posterior(
        llr,
        np.empty(kept, np.complex64),
        np.empty(kept, np.complex64),
        np.empty(kept, np.float32),
        np.empty((kept[0], tx, tx), np.complex128),
    )
    _detect(
        np.ascontiguousarray(received, np.complex64),
        *matched_filter(estimate),
        llr[:0] if prior is None else np.ascontiguousarray(prior, np.float32),
        (constellation.points, constellation.labels, vectors, products),
        max_log,
        tuple(posterior),
    )
    return posterior


@leaf
def _energies(coupling: Complex, products: Real, energy: Real) -> None:
    """``x^H A x`` for every hypothesis."""
    for k in range(len(energy)):
        energy[k] = 0
    for i in range(len(coupling)):
        for j in range(len(coupling)):
            entry = coupling[i, j].real if i >= j else coupling[i, j].imag
            weight = np.float32((1 if i == j else 2) * entry / LN2)
            for k in range(len(energy)):
                energy[k] += weight * products[i, j, k]


@leaf
def _normalise(weight: Real, vectors: Complex, lanes: Real, usage: Real, decision: Complex) -> None:
    """Turn weights into probabilities, add them to ``usage``, and write the most probable vectors."""
    total = top = winner = splat(0.0, 1)
    for k in range(len(weight)):
        total += load(weight, k)
        winner = if_greater(load(weight, k), top, k, winner)
        top = maximum(load(weight, k), top)
    store(lanes, 0, winner)
    for slot in range(FLOAT_LANES):
        lanes[1, slot] = slot < len(decision)
    scale = load(lanes, 1) / total
    for k in range(len(weight)):
        store(weight, k, load(weight, k) * scale)
        store(usage, k, load(usage, k) + load(weight, k))
    for slot in range(len(decision)):
        for t in range(decision.shape[1]):
            decision[slot, t] = vectors[int(lanes[0, slot]), t]


@leaf
def _write_gram(usage: Real, products: Real, count: Real, gram: Complex) -> None:
    """``sum(E[x x^H])`` from the expected count of each hypothesis. It clears ``usage``."""
    for k in range(len(usage)):
        total = np.float32(0)
        for lane in range(FLOAT_LANES):
            total += usage[k, lane]
        count[k] = total
        store(usage, k, splat(0.0, 1))
    for i in range(len(gram)):
        for j in range(i + 1):
            real = imag = np.float32(0)
            for k in range(len(count)):
                real += count[k] * products[i, j, k]
                imag += count[k] * products[j, i, k]
            gram[j, i] = complex(real, imag if j < i else 0)
            gram[i, j] = np.conj(gram[j, i])


@kernel
def _detect(
    received: Complex,
    weights: Complex,
    coupling: Complex,
    priors: Real,
    alphabet: Any,
    max_log: bool,
    out: Any,
) -> None:
    points, labels, vectors, products = alphabet
    llr, decision, mean, variance, gram = out
    (hypotheses, tx), bits, moments = vectors.shape, labels.shape[1], len(mean) > 0
    planar = zeroed((received.shape[2], 2, FLOAT_LANES), np.float32)
    matched = zeroed((tx, 2, FLOAT_LANES), np.float32)
    by_point, by_hypothesis = (tx, len(points), FLOAT_LANES), (hypotheses, FLOAT_LANES)
    own, marginal = zeroed(by_point, np.float32), zeroed(by_point, np.float32)
    metric, usage = zeroed(by_hypothesis, np.float32), zeroed(by_hypothesis, np.float32)
    prior = zeroed((tx * bits if len(priors) else 0, FLOAT_LANES), np.float32)
    lanes, energy = zeroed((3, FLOAT_LANES), np.float32), np.empty(hypotheses, np.float32)

    for piece in range(len(received)):
        _energies(coupling[piece], products, energy)
        for first in range(0, received.shape[1], FLOAT_LANES):
            last = min(first + FLOAT_LANES, received.shape[1])
            if len(prior):
                load_priors(priors[piece, first:last], prior)
            combine(weights[piece], received[piece, first:last], planar, matched)
            own_terms(matched, prior, points, labels, own)
            best = write_metrics(own, energy, bits, metric)
            if max_log:
                marginalise(metric, bits, True, marginal)
                write_llrs(marginal, labels, True, prior, llr[piece, first:last])
                if not moments:
                    continue
            for k in range(hypotheses):
                store(metric, k, exp2(load(metric, k) - best))
            if moments:
                _normalise(metric, vectors, lanes, usage, decision[piece, first:last])
            marginalise(metric, bits, False, marginal)
            if not max_log:
                write_llrs(marginal, labels, False, prior, llr[piece, first:last])
            if moments:
                write_moments(marginal, points, mean[piece, first:last], variance[piece, first:last])
        if moments:
            _write_gram(usage, products, energy, gram[piece])

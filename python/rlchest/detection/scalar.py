"""Soft demapping of single symbols in Gaussian noise: the last step of every detector that separates streams."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.marginals import LN2, NEVER, load_priors, own_terms, write_llrs
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.qpsk import qpsk_llr
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation, write_moments
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import correlate
from rlchest.runtime.simd import (
    FLOAT_LANES,
    exp2,
    if_greater,
    load,
    load_column,
    maximum,
    splat,
    stack,
    store,
    zeroed,
)

_NO_GRAM = np.empty((0, 0, 0), np.complex64)


def with_gram(symbols: Posterior, estimate: Estimate, moments: bool) -> Posterior:
    """What a `Detector` returns, from `demap` on (pieces, slots, tx). It takes the antennas as independent."""
    decision, mean, variance = (part if moments else part[:0] for part in symbols[1:4])
    if estimate.by_element:
        return Posterior(symbols.llr, decision, mean, variance, symbols.gram)
    gram = correlate(mean, mean) + variance.sum(axis=1)[:, None] * np.eye(mean.shape[2])
    return Posterior(symbols.llr, decision, mean, variance, gram)


def demap(
    matched: Complex, precision: Real, constellation: Constellation, prior: Real | None = None, moments: bool = True
) -> Posterior:
    """The posterior of ``x`` from ``ln p(y | x) = 2 Re(x* matched) - precision |x|^2``, with prior LLRs if given.

    For ``y = h x + n`` that is ``matched = h* y / noise_var`` and ``precision = |h|^2 / noise_var``. Symbols
    may have any shape (..., n), which makes the LLRs (..., n * bits). The gram is empty, and without
    ``moments`` so is all but the LLRs.
    """
    shape, bits = matched.shape, constellation.bits
    kept = shape if moments else (0, *shape[1:])
    if constellation is CONSTELLATIONS["qpsk"] and not moments:
        nothing = np.empty(kept, np.complex64)
        return Posterior(qpsk_llr(matched), nothing, nothing, nothing.real, _NO_GRAM)
    posterior = Posterior(
        np.empty((*shape[:-1], shape[-1] * bits), np.float32),
        np.empty(kept, np.complex64),
        np.empty(kept, np.complex64),
        np.empty(kept, np.float32),
        _NO_GRAM,
    )
    llr = posterior.llr.reshape(-1, bits)
    _demap(
        np.ascontiguousarray(matched, np.complex64).reshape(-1, 1),
        np.broadcast_to(precision, shape).astype(np.float32, order="C").reshape(-1, 1),
        llr[:0] if prior is None else np.ascontiguousarray(prior, np.float32).reshape(llr.shape),
        constellation.points,
        constellation.labels,
        (llr, *(part.reshape(-1, 1) for part in posterior[1:4])),
    )
    return posterior


@kernel
def _demap(matched: Complex, precision: Real, priors: Real, points: Complex, labels: Any, out: Any) -> None:
    llr, decision, mean, variance = out
    planar, lanes = zeroed((1, 2, FLOAT_LANES), np.float32), zeroed((1, FLOAT_LANES), np.float32)
    metric = zeroed((1, len(points), FLOAT_LANES), np.float32)
    prior = zeroed((labels.shape[1] if len(priors) else 0, FLOAT_LANES), np.float32)
    for first in range(0, len(matched), FLOAT_LANES):
        last = min(first + FLOAT_LANES, len(matched))
        (real, imag), sharpness = load_column(matched[first:], 0), load_column(precision[first:], 0)
        store(planar, 0, stack(real, imag))
        if len(prior):
            load_priors(priors[first:last], prior)
        own_terms(planar, prior, points, labels, metric)
        best, winner, total = splat(NEVER, 1), splat(0.0, 1), splat(0.0, 1)
        for label, point in enumerate(points):
            value = load(metric, (0, label)) - sharpness * ((point.real**2 + point.imag**2) / LN2)
            store(metric, (0, label), value)
            winner, best = if_greater(value, best, label, winner), maximum(value, best)
        for label in range(len(points)):
            store(metric, (0, label), exp2(load(metric, (0, label)) - best))
            total += load(metric, (0, label))
        write_llrs(metric, labels, False, prior, llr[first:last])
        if not len(mean):
            continue
        for label in range(len(points)):
            store(metric, (0, label), load(metric, (0, label)) / total)
        store(lanes, 0, winner)
        for n in range(first, last):
            decision[n, 0] = points[int(lanes[0, n - first])]
        write_moments(metric, points, mean[first:last], variance[first:last])

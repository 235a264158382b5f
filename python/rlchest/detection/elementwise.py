"""The MAP and MMSE-PIC detectors for a resource grid, where each of the 16 lanes has a channel of its own.

The kernels take the elements on the last axis, so arguments that are transposed views of such arrays are not copied.
A last group that would overrun the elements starts earlier instead.
"""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.hypotheses import marginalise, symbol_vectors, write_metrics
from rlchest.detection.marginals import LN2, NEVER, load_priors, own_terms, write_llrs
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.modulation.constellation import Constellation, write_moments
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import power_of
from rlchest.runtime.simd import (
    FLOAT_LANES,
    exp2,
    if_greater,
    interleave,
    load,
    load_column,
    load_complex,
    maximum,
    splat,
    stack,
    store,
    store_column,
    zeroed,
)

_MIN_NOISE = 1e-5  # of the signal, since the MMSE filter is solved in float32
_TINY = 1e-30


def map_by_element(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None,
    moments: bool,
    max_log: bool,
) -> Posterior:
    count, _, tx = estimate.channel.shape
    planes = _elements_last(received[:, 0], np.complex64), *_channel_and_noise(estimate)
    padded, (vectors, products) = planes[0].shape[-1], symbol_vectors(constellation, tx)
    llr, kept = np.empty((padded, tx * constellation.bits), np.float32), padded * moments
    decision, mean = np.empty((2, tx, kept), np.complex64).transpose(0, 2, 1)
    variance, gram = np.empty((tx, kept), np.float32).T, np.empty((tx, tx, kept), np.complex64)
    priors = llr[:0] if prior is None else np.ascontiguousarray(_padded(prior[:, 0]), np.float32)
    alphabet = constellation.points, constellation.labels, vectors, products
    _map(*planes, priors, alphabet, max_log, (llr, decision.T, mean.T, variance.T, gram.view(np.float32)))
    by_slot = [part[:count, None] for part in (llr, decision, mean, variance)]
    return Posterior._make([*by_slot, gram.transpose(2, 0, 1)[:count]])


def mmse_pic_by_element(
    received: Complex, estimate: Estimate, symbols: tuple[Complex, Real] | None
) -> tuple[Complex, Real]:
    """As `mmse_pic_equalise`."""
    count, _, tx = estimate.channel.shape
    planes = _elements_last(received[:, 0], np.complex64), *_channel_and_noise(estimate)
    mean, variance = (each[:, 0] for each in symbols) if symbols else np.empty((2, 0, tx), np.float32)
    priors = np.ascontiguousarray(mean, np.complex64), np.ascontiguousarray(variance, np.float32)
    matched, precision = _mmse_pic(*planes, *priors)
    return matched[:count, None], precision[:count, None]


def _padded(array: Any) -> Any:
    """With at least one element for each lane."""
    return array if len(array) >= FLOAT_LANES else array.take(np.arange(FLOAT_LANES), axis=0, mode="clip")


def _elements_last(array: Any, dtype: Any) -> Real:
    """Complex numbers come as pairs of float32."""
    return np.ascontiguousarray(_padded(array).transpose(*range(1, array.ndim), 0), dtype).view(np.float32)


def _channel_and_noise(estimate: Estimate) -> tuple[Real, Real]:
    return _elements_last(estimate.channel, np.complex64), _elements_last(estimate.noise, np.float32)


@leaf
def _unpack(pairs: Real, first: int, out: Real) -> None:
    """16 complex numbers from ``first`` on, as ``out`` (real or imag, 16)."""
    real, imag = load_complex(pairs, first)
    store(out, 0, real)
    store(out, 1, imag)


@leaf
def _conj_times(a: Real, b: Real) -> tuple[Any, Any]:
    """``conj(a) b``, for numbers shaped (real or imag, 16)."""
    a_real, a_imag, b_real, b_imag = load(a, 0), load(a, 1), load(b, 0), load(b, 1)
    return a_real * b_real + a_imag * b_imag, a_real * b_imag - a_imag * b_real


@leaf
def _inner(columns: Real, i: int, j: int, weight: Real) -> tuple[Any, Any]:
    """``sum(weight conj(column i) column j)`` over the rows of a matrix (rows, columns, real or imag, 16)."""
    real = imag = splat(0.0, 1)
    for row in range(len(columns)):
        term = _conj_times(columns[row, i], columns[row, j])
        real, imag = real + term[0] * load(weight, row), imag + term[1] * load(weight, row)
    return real, imag


@leaf
def _load_system(received: Real, channel: Real, first: int, system: Real) -> None:
    """The first columns of ``system`` become ``[H y]``."""
    tx = channel.shape[1]
    for r in range(len(received)):
        _unpack(received[r], first, system[r, tx])
        for t in range(tx):
            _unpack(channel[r, t], first, system[r, t])


@leaf
def _subtract_energies(coupling: Real, products: Real, same_energy: bool, metric: Real) -> Any:
    """Take ``x^H A x`` from the metric of every hypothesis. Returns the best.

    If all points have the ``same_energy``, the diagonal would only shift every metric alike.
    """
    for i in range(len(coupling)):
        for j in range(len(coupling)):
            entry = load(coupling, (i, j))
            for k in range(0 if i == j and same_energy else len(metric)):
                store(metric, k, load(metric, k) - entry * products[i, j, k])
    best = splat(NEVER, 1)
    for k in range(len(metric)):
        best = maximum(load(metric, k), best)
    return best


@leaf
def _normalise(weight: Real, vectors: Complex, lanes: Real, decision: Complex) -> None:
    """Turn weights into probabilities, and write the most probable vectors (tx, 16)."""
    total = top = winner = splat(0.0, 1)
    for k in range(len(weight)):
        total += load(weight, k)
        winner, top = if_greater(load(weight, k), top, k, winner), maximum(load(weight, k), top)
    scale = 1.0 / total
    for k in range(len(weight)):
        store(weight, k, load(weight, k) * scale)
    store(lanes, 0, winner)
    for t in range(len(decision)):
        for lane in range(FLOAT_LANES):
            decision[t, lane] = vectors[int(lanes[0, lane]), t]


@leaf
def _write_second_moments(probability: Real, products: Real, first: int, gram: Real) -> None:
    """``E[x x^H]`` from element ``first`` on, into the pairs of float32 (tx, tx, 2 * elements)."""
    for i in range(len(gram)):
        for j in range(i + 1):
            real = imag = splat(0.0, 1)
            for k in range(len(probability)):
                real += load(probability, k) * products[i, j, k]
                imag += load(probability, k) * (products[j, i, k] if j < i else np.float32(0))
            store(gram, (j, i, 2 * first), interleave(real, imag))
            store(gram, (i, j, 2 * first), interleave(real, 0.0 - imag))


@kernel
def _map(received: Real, channel: Real, noise: Real, priors: Real, alphabet: Any, max_log: bool, out: Any) -> None:
    points, labels, vectors, products = alphabet
    llr, decision, mean, variance, gram = out
    (hypotheses, tx), bits, rx, moments = vectors.shape, labels.shape[1], len(received), mean.size > 0
    system, precision = zeroed((rx, tx + 1, 2, FLOAT_LANES), np.float32), zeroed((rx, FLOAT_LANES), np.float32)
    matched, coupling = zeroed((tx, 2, FLOAT_LANES), np.float32), zeroed((tx, tx, FLOAT_LANES), np.float32)
    by_point = (tx, len(points), FLOAT_LANES)
    own, marginal = zeroed(by_point, np.float32), zeroed(by_point, np.float32)
    metric, no_energy = zeroed((hypotheses, FLOAT_LANES), np.float32), np.zeros(hypotheses, np.float32)
    prior = zeroed((tx * bits if len(priors) else 0, FLOAT_LANES), np.float32)
    lanes, same_energy = zeroed((1, FLOAT_LANES), np.float32), True
    for point in points:
        same_energy &= abs(power_of(point) - 1) < 1e-6

    for start in range(0, len(noise), FLOAT_LANES):
        first = min(start, len(noise) - FLOAT_LANES)
        last = first + FLOAT_LANES
        _load_system(received, channel, first, system)
        for r in range(rx):
            store(precision, r, 1.0 / load(noise, first))
        for i in range(tx):
            real, imag = _inner(system, i, tx, precision)
            store(matched, (i, 0), real)
            store(matched, (i, 1), imag)
            for j in range(i + 1):  # laid out as the hypotheses' products are
                real, imag = _inner(system, j, i, precision)
                store(coupling, (j, i), imag * (2 / LN2))
                store(coupling, (i, j), real * ((1 if i == j else 2) / LN2))
        if len(prior):
            load_priors(priors[first:last], prior)
        own_terms(matched, prior, points, labels, own)
        write_metrics(own, no_energy, bits, metric)
        best = _subtract_energies(coupling, products, same_energy, metric)
        if max_log:
            marginalise(metric, bits, True, marginal)
            write_llrs(marginal, labels, True, prior, llr[first:last])
            if not moments:
                continue
        for k in range(hypotheses):
            store(metric, k, exp2(load(metric, k) - best))
        if moments:
            _normalise(metric, vectors, lanes, decision[:, first:last])
            _write_second_moments(metric, products, first, gram)
        marginalise(metric, bits, False, marginal)
        if not max_log:
            write_llrs(marginal, labels, False, prior, llr[first:last])
        if moments:
            write_moments(marginal, points, mean.T[first:last], variance.T[first:last])


@leaf
def _eliminate(system: Real, left: int, inverse_pivot: Real) -> None:
    """With ``C = L D L^H`` in the upper triangle from column ``left`` on, turn the columns ``B`` before it into
    ``L^-1 B``, and write ``1 / D``."""
    for j in range(len(system)):
        scale = 1.0 / maximum(load(system, (j, left + j, 0)), _TINY)
        store(inverse_pivot, j, scale)
        for i in range(j + 1, len(system)):
            for n in range(left + len(system) - i):
                column = n if n < left else n + i
                real, imag = _conj_times(system[j, left + i], system[j, column])
                store(system, (i, column, 0), load(system, (i, column, 0)) - real * scale)
                store(system, (i, column, 1), load(system, (i, column, 1)) - imag * scale)


@kernel
def _mmse_pic(received: Real, channel: Real, noise: Real, mean: Complex, variance: Real) -> tuple[Complex, Real]:
    """The equations are in `rlchest.detection.mmse`. The priors are (elements, tx), or empty."""
    (rx, tx, _), count = channel.shape, len(noise)
    matched, precision = np.empty((count, tx), np.complex64), np.empty((count, tx), np.float32)
    system = zeroed((rx, tx + 1 + rx, 2, FLOAT_LANES), np.float32)  # [H, y - H m, H V H^H + noise I]
    symbols, inverse_pivot = zeroed((tx, 3, FLOAT_LANES), np.float32), zeroed((rx, FLOAT_LANES), np.float32)
    for t in range(tx):
        store(symbols, (t, 2), splat(1.0, 1))  # the variance, after the mean's parts
    for start in range(0, count, FLOAT_LANES):
        first = min(start, count - FLOAT_LANES)
        _load_system(received, channel, first, system)
        for t in range(tx if len(mean) else 0):
            m_real, m_imag = load_column(mean[first:], t)
            store(symbols, t, stack(stack(m_real, m_imag), load_column(variance[first:], t)))
            for r in range(rx):
                h_real, h_imag = load(system, (r, t, 0)), load(system, (r, t, 1))
                store(system, (r, tx, 0), load(system, (r, tx, 0)) - h_real * m_real + h_imag * m_imag)
                store(system, (r, tx, 1), load(system, (r, tx, 1)) - h_real * m_imag - h_imag * m_real)
        for i in range(rx):
            for j in range(i, rx):
                real = imag = power = splat(0.0, 1)
                for t in range(tx):
                    term, weight = _conj_times(system[j, t], system[i, t]), load(symbols, (t, 2))
                    real, imag, power = real + term[0] * weight, imag + term[1] * weight, power + term[0]
                if i == j:
                    real += maximum(load(noise, first), power * _MIN_NOISE)
                store(system, (i, tx + 1 + j, 0), real)
                store(system, (i, tx + 1 + j, 1), imag)
        _eliminate(system, tx + 1, inverse_pivot)
        for t in range(tx):
            mu, (u_real, u_imag) = _inner(system, t, t, inverse_pivot)[0], _inner(system, t, tx, inverse_pivot)
            scale = 1.0 / maximum(1.0 - load(symbols, (t, 2)) * mu, 1e-6)
            real, imag = u_real + mu * load(symbols, (t, 0)), u_imag + mu * load(symbols, (t, 1))
            store_column(matched[first:], t, (real * scale, imag * scale))
            store_column(precision[first:], t, mu * scale)
    return matched, precision

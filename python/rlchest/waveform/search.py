"""The search that runs over every sample: where might a preamble be?

It adds up the products of samples that lie whole periods apart, with the preamble's signs and at the best
carrier offset. The sum is divided by the root of its own terms' power, so that neither gain nor noise level
nor correlation between antennas moves the threshold.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, if_greater, load, splat, store, zeroed
from rlchest.waveform.preamble import PERIOD, REPEATS, SIGNS
from rlchest.waveform.pulse import MAIN_LOBE, RUN, energy_of, fir

CELL = 8  # samples between the starts that are tried
GRAIN = CELL * FLOAT_LANES  # a search covers a multiple of this many starts
_SYMBOLS, _CELLS_A_PERIOD = CELL // 2, 2 * PERIOD // CELL
OVERHANG = 2 * PERIOD * REPEATS + GRAIN  # samples needed after the last start
_LEVEL = 1e10  # the mean power; the score takes fourth powers, and a faint burst may lie beside a loud one
_OFFSETS = 32  # carrier offsets tried, per turn a period
_TURNS = np.exp(-2j * np.pi * np.outer(np.arange(_OFFSETS), np.arange(REPEATS)) / _OFFSETS).astype(np.complex64)
# In standard deviations. Noise or data passes about once in 1e4 samples, at the cost of one check by `acquire`.
_THRESHOLD = 4.4


@leaf
def _add_products(symbols: Real, products: Real) -> None:
    """Add ``y[n + lag periods] y*[n]`` over each cell. Shapes: (symbol, part, cell), (lag, part, cell)."""
    for cell in range(0, products.shape[2], FLOAT_LANES):
        for lag in range(1, REPEATS):
            real, imag = load(products, (lag, 0, cell)), load(products, (lag, 1, cell))
            later = cell + lag * _CELLS_A_PERIOD
            for n in range(_SYMBOLS):
                a, b = load(symbols, (n, 0, later)), load(symbols, (n, 1, later))
                c, d = load(symbols, (n, 0, cell)), load(symbols, (n, 1, cell))
                real += a * c + b * d
                imag += b * c - a * d
            store(products, (lag, 0, cell), real)
            store(products, (lag, 1, cell), imag)


@leaf
def _score(products: Real, sums: Real, score: Real, offset: Real) -> None:
    """For each start, the squared statistic at the best offset, and that offset's number."""
    for cell in range(0, len(score), FLOAT_LANES):
        power = splat(1e-30, 1)
        for lag in range(1, REPEATS):
            real = imag = splat(0.0, 1)
            for n in range((REPEATS - lag) * _CELLS_A_PERIOD):
                sign = SIGNS[n // _CELLS_A_PERIOD] * SIGNS[n // _CELLS_A_PERIOD + lag]
                a, b = load(products, (lag, 0, cell + n)), load(products, (lag, 1, cell + n))
                real, imag, power = real + a * sign, imag + b * sign, power + (a * a + b * b)
            store(sums, (lag, 0), real)
            store(sums, (lag, 1), imag)
        best = winner = splat(0.0, 1)
        for trial in range(_OFFSETS):
            total = splat(0.0, 1)
            for lag in range(1, REPEATS):
                total += load(sums, (lag, 0)) * _TURNS[trial, lag].real - load(sums, (lag, 1)) * _TURNS[trial, lag].imag
            winner, best = if_greater(total, best, trial, winner), if_greater(total, best, total, best)
        store(score, cell, best * best * 2 / power)
        store(offset, cell, winner)


@kernel
def candidates(samples: Complex, first: int, count: int) -> Real:
    """Look at ``count`` starts from sample ``first`` on.

    Returns rows of (start, carrier offset in cycles a symbol). The offset is known only modulo 1 / `PERIOD`.
    """
    cells, taps = count // CELL, MAIN_LOBE[0, :-1]
    span = cells + REPEATS * _CELLS_A_PERIOD
    filtered = np.empty(span * CELL // RUN * RUN, np.complex64)
    symbols = zeroed((_SYMBOLS, 2, span + REPEATS * _CELLS_A_PERIOD), np.float32)
    products = zeroed((REPEATS, 2, span), np.float32)
    for antenna in range(len(samples)):
        fir(samples[antenna], first - len(taps) // 2, taps, 1, filtered)
        # Each antenna is brought to one level, so that a noisy one counts no more than another.
        scale = np.float32(np.sqrt(_LEVEL * len(filtered) / energy_of(filtered)))
        for cell in range(span):
            for n in range(_SYMBOLS):
                value = filtered[cell * CELL + 2 * n]
                symbols[n, 0, cell], symbols[n, 1, cell] = scale * value.real, scale * value.imag
        _add_products(symbols, products)

    score, offset = np.empty(cells, np.float32), np.empty(cells, np.float32)
    _score(products, zeroed((REPEATS, 2, FLOAT_LANES), np.float32), score, offset)
    found, count, guard_cells = np.empty((cells, 2)), 0, REPEATS * _CELLS_A_PERIOD
    for cell in range(cells):
        if score[cell] > _THRESHOLD**2:
            is_peak = True
            for other in range(max(cell - guard_cells, 0), min(cell + guard_cells, cells)):
                is_peak &= score[other] <= score[cell]
            if is_peak:
                turn = offset[cell] / _OFFSETS
                found[count, 0], found[count, 1] = first + cell * CELL, (turn - np.rint(turn)) / PERIOD
                count += 1
    return found[:count]

"""Coarse preamble detection by delayed autocorrelation, run over every sample.

It sums the products of samples that lie whole periods apart, with the preamble's signs and at the best CFO. The sum is
divided by the square root of its terms' power, so that the threshold does not depend on the gain, the noise level or
the correlation between antennas.
"""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, deinterleave, load, maximum, splat, store, sum_of_lanes, unstack, zeroed
from rlchest.waveform.acquisition.preamble import LENGTH, PERIOD, REPEATS, SIGNS
from rlchest.waveform.dsp.pulse import MAIN_LOBE, RUN, fir_run

CELL = 8  # samples between the starts that are tried
GRAIN = CELL * FLOAT_LANES  # a search covers a multiple of this many starts
_SYMBOLS, _CELLS_A_PERIOD = CELL // 2, 2 * PERIOD // CELL
OVERHANG = 2 * PERIOD * REPEATS + GRAIN  # samples needed after the last start
SIDELOBE_WINDOW = 2 * LENGTH  # of two detections this many samples apart, the weaker is the other's sidelobe
MIN_SAMPLES_NEEDED = GRAIN + OVERHANG + SIDELOBE_WINDOW
_LEVEL = 1e10  # the normalised mean power; the score takes fourth powers, and a weak burst may lie beside a strong one
_OFFSETS = 32  # CFO hypotheses, evenly spaced over one cycle a period
_PHASORS = np.exp(-2j * np.pi * np.outer(np.arange(_OFFSETS), np.arange(REPEATS)) / _OFFSETS).astype(np.complex64)
# In standard deviations. Noise or data passes about once in 1e4 samples, at the cost of one check by `acquire`.
_THRESHOLD = 4.4


@leaf
def _symbol_run(samples: Complex, first: int, taps: Real) -> tuple[Any, Any]:
    """The real and imaginary parts of every other sample of a filtered `RUN`."""
    a, b, c, d = unstack(fir_run(samples.view(np.float32), first, taps, 1))
    (real, imag), (later_real, later_imag) = deinterleave(a, b), deinterleave(c, d)
    return deinterleave(real, later_real)[0], deinterleave(imag, later_imag)[0]


@leaf
def _store_cells(symbols: Real, part: int, cell: int, runs: Real) -> None:
    """Deinterleave four vectors of consecutive symbols by their position within a cell."""
    even, odd = deinterleave(load(runs, (part, 0)), load(runs, (part, 1)))
    later_even, later_odd = deinterleave(load(runs, (part, 2)), load(runs, (part, 3)))
    (first, third), (second, fourth) = deinterleave(even, later_even), deinterleave(odd, later_odd)
    store(symbols, (0, part, cell), first)
    store(symbols, (1, part, cell), second)
    store(symbols, (2, part, cell), third)
    store(symbols, (3, part, cell), fourth)


@leaf
def _filter(samples: Complex, first: int, cells: int, runs: Real, symbols: Real) -> None:
    """Matched-filter one antenna into (symbol, part, cell), at a fixed power so that a noisy one cannot dominate."""
    taps, energy = MAIN_LOBE[0, :-1], splat(1e-30, 1)
    for cell in range(0, cells, FLOAT_LANES):
        for run in range(_SYMBOLS):
            real, imag = _symbol_run(samples, first - len(taps) // 2 + cell * CELL + run * RUN, taps)
            energy += real * real + imag * imag
            store(runs, (0, run), real)
            store(runs, (1, run), imag)
        for part in range(2):
            _store_cells(symbols, part, cell, runs)
    scale = np.sqrt(_LEVEL * _SYMBOLS * cells / float(sum_of_lanes(energy)))
    for row in range(2 * _SYMBOLS):
        for cell in range(0, cells, FLOAT_LANES):
            store(symbols, (row // 2, row % 2, cell), load(symbols, (row // 2, row % 2, cell)) * scale)


@leaf
def _add_products(symbols: Real, cells: int, products: Real) -> None:
    """Add ``y[n + lag periods] y*[n]`` over each cell. Shapes: (symbol, part, cell), (lag, part, cell)."""
    for cell in range(0, cells, FLOAT_LANES):
        for lag in range(1, REPEATS):
            real, imag = load(products, (lag, 0, cell)), load(products, (lag, 1, cell))
            later = cell + lag * _CELLS_A_PERIOD
            for n in range(_SYMBOLS):
                a, b = load(symbols, (n, 0, later)), load(symbols, (n, 1, later))
                c, d = load(symbols, (n, 0, cell)), load(symbols, (n, 1, cell))
                real, imag = real + a * c + b * d, imag + b * c - a * d
            store(products, (lag, 0, cell), real)
            store(products, (lag, 1, cell), imag)


@leaf
def _sum_periods(products: Real, cells: int) -> None:
    """Replace each cell's product by the sum over the period that it starts. Part 2 gets its terms' power."""
    for lag in range(1, REPEATS):
        for cell in range(0, cells, FLOAT_LANES):
            real = imag = power = splat(0.0, 1)
            for n in range(_CELLS_A_PERIOD):
                a, b = load(products, (lag, 0, cell + n)), load(products, (lag, 1, cell + n))
                real, imag, power = real + a, imag + b, power + (a * a + b * b)
            store(products, (lag, 0, cell), real)
            store(products, (lag, 1, cell), imag)
            store(products, (lag, 2, cell), power)


@leaf
def _abs(value: Any) -> Any:
    return maximum(value, 0.0 - value)


@leaf
def _score(sums: Real, score: Real) -> None:
    """For each start, the squared statistic at the best CFO. The period ``sums`` become sums over the preamble."""
    for cell in range(0, len(score), FLOAT_LANES):
        power = splat(1e-30, 1)
        for lag in range(1, REPEATS):
            real = imag = splat(0.0, 1)
            for period in range(REPEATS - lag):
                sign, at = SIGNS[period] * SIGNS[period + lag], cell + period * _CELLS_A_PERIOD
                real, imag = real + load(sums, (lag, 0, at)) * sign, imag + load(sums, (lag, 1, at)) * sign
                power += load(sums, (lag, 2, at))
            store(sums, (lag, 0, cell), real)
            store(sums, (lag, 1, cell), imag)
        best = splat(0.0, 1)
        # Four CFOs share their terms: one, its negative, and the two that are half a cycle a period from them.
        for trial in range(_OFFSETS // 4 + 1):
            cos_even = cos_odd = sin_even = sin_odd = splat(0.0, 1)
            for lag in range(1, REPEATS, 2):
                cos_odd += load(sums, (lag, 0, cell)) * _PHASORS[trial, lag].real
                sin_odd += load(sums, (lag, 1, cell)) * _PHASORS[trial, lag].imag
            for lag in range(2, REPEATS, 2):
                cos_even += load(sums, (lag, 0, cell)) * _PHASORS[trial, lag].real
                sin_even += load(sums, (lag, 1, cell)) * _PHASORS[trial, lag].imag
            best = maximum(best, cos_even + cos_odd + _abs(sin_even + sin_odd))
            best = maximum(best, cos_even - cos_odd + _abs(sin_even - sin_odd))
        store(score, cell, best * best * 2 / power)


@leaf
def _best_offset(sums: Real, cell: int) -> float:
    best, cycles = 0.0, 0.0
    for trial in range(_OFFSETS):
        total = 0.0
        for lag in range(1, REPEATS):
            total += sums[lag, 0, cell] * _PHASORS[trial, lag].real - sums[lag, 1, cell] * _PHASORS[trial, lag].imag
        if total > best:
            best, cycles = total, trial / _OFFSETS
    return (cycles - np.rint(cycles)) / PERIOD


@kernel
def candidates(samples: Complex, first: int, count: int, statistics: Real | None = None) -> Real:
    """Search ``count`` start positions from sample ``first`` on.

    Returns rows of (start, carrier offset in cycles a symbol). The offset is known only modulo 1 / `PERIOD`.
    ``statistics`` gets each candidate's statistic, in standard deviations; it needs ``count // CELL`` entries.
    """
    cells, guard_cells = count // CELL, REPEATS * _CELLS_A_PERIOD
    span = cells + guard_cells
    symbols = zeroed((_SYMBOLS, 2, span + guard_cells + FLOAT_LANES), np.float32)
    products, runs = (
        zeroed((REPEATS, 3, span + FLOAT_LANES), np.float32),
        zeroed((2, _SYMBOLS, FLOAT_LANES), np.float32),
    )
    for antenna in range(len(samples)):
        _filter(samples[antenna], first, span, runs, symbols)
        _add_products(symbols, span, products)
    score = np.empty(cells, np.float32)
    _sum_periods(products, span)
    _score(products, score)
    found, count = np.empty((cells, 2)), 0
    for cell in range(cells):
        if score[cell] > _THRESHOLD**2:
            is_peak = True
            for other in range(max(cell - guard_cells, 0), min(cell + guard_cells, cells)):
                is_peak &= score[other] <= score[cell]
            if is_peak:
                found[count, 0], found[count, 1] = first + cell * CELL, _best_offset(products, cell)
                if statistics is not None:
                    statistics[count] = np.sqrt(score[cell])
                count += 1
    return found[:count]

"""Confirms candidate preambles, and measures their time and carrier offset by maximum likelihood."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded
from rlchest.waveform.blanking import blank_pulses
from rlchest.waveform.cleaning import PADDING, remove_offset
from rlchest.waveform.phase_line import vertex
from rlchest.waveform.preamble import LEAD, LENGTH, PERIOD, REPEATS, SIGNS
from rlchest.waveform.pulse import MATCHED, RUN, energy_of, fir, matched_at
from rlchest.waveform.search import OVERHANG, candidates

_DELAYS = RUN  # samples tried, around the candidate
_FINE_STEP = 1 / (4 * LENGTH)  # in cycles a symbol: small enough for the peak to be a parabola


@kernel
def detect_preambles(samples: Complex, first: int, count: int, step: int, sequences: Complex) -> Real:
    """The preambles that start in the ``count`` samples from ``first`` on, on every ``step``-th antenna.

    Returns rows of (start less ``first``, cycles a sample, strength). It reads from `LEAD` before to `OVERHANG`
    after, and is one kernel so that other threads have the interpreter meanwhile.
    """
    length = LEAD + count + OVERHANG
    window = np.zeros((-(-len(samples) // step), length + PADDING), np.complex64)
    for antenna, row in enumerate(window):
        source = samples[antenna * step, first - LEAD :]
        for n in range(length):
            row[n] = source[n]
    remove_offset(window)
    blank_pulses(window)
    # On noise, the strength at one time and offset is gamma-distributed with this mean. A candidate is the best
    # of very many, so the margin is wide.
    mean = sequences.shape[1] * len(window)
    least = mean + 6 * mean**0.5 + 18
    tried = candidates(window, LEAD, count)
    found, kept = np.empty((len(tried), 3)), 0
    for n in range(len(tried)):
        start, offset, strength = _acquire(window, tried[n, 0], tried[n, 1], sequences, least)
        found[kept, 0], found[kept, 1], found[kept, 2] = start - LEAD, offset / 2, strength
        kept += strength > least
    return found[:kept]


@leaf
def _set_taps(values: Complex, step: complex, taps: Real) -> None:
    """The real and imaginary parts of ``conj(values[n]) step**n``."""
    turn = 1 + 0j
    for n in range(taps.shape[1]):
        tap, turn = np.conj(values[n]) * turn, turn * step
        taps[0, n], taps[1, n] = tap.real, tap.imag


@leaf
def _complex_fir(samples: Complex, taps: Real, stride: int, spare: Complex, out: Complex) -> None:
    fir(samples, 0, taps[0], stride, out)
    fir(samples, 0, taps[1], stride, spare[: len(out)])
    for n in range(len(out)):
        out[n] = complex(out[n].real - spare[n].imag, out[n].imag + spare[n].real)


@kernel
def _energies(filtered: Complex, weights: Real, sequences: Complex, offset: float) -> Real:
    """The energy that the sequences explain at each of `_DELAYS` starts, summed over weighted antennas.

    The repeats are added up first, so that each sequence is matched only once.
    """
    by_repeat, by_symbol = np.empty((2, REPEATS), np.float32), np.empty((sequences.shape[1], 2, PERIOD), np.float32)
    _set_taps(SIGNS, np.exp(-2j * np.pi * offset * PERIOD), by_repeat)
    for sequence in range(sequences.shape[1]):
        _set_taps(sequences[:, sequence], np.exp(-2j * np.pi * offset), by_symbol[sequence])
    work, energy = np.empty((3, 2 * PERIOD + _DELAYS), np.complex64), np.zeros(_DELAYS)
    folded, match, spare = work[0], work[1, :_DELAYS], work[2]
    for antenna in range(len(filtered)):
        _complex_fir(filtered[antenna], by_repeat, 2 * PERIOD, spare, folded)
        for sequence in range(sequences.shape[1]):
            _complex_fir(folded, by_symbol[sequence], 2, spare, match)
            for delay in range(_DELAYS):
                energy[delay] += weights[antenna] * (float(match[delay].real) ** 2 + float(match[delay].imag) ** 2)
    return energy


@leaf
def _log_determinant(matrix: Complex, factor: Complex) -> float:
    # The loading stands for noise 30 dB down, so that a dead or duplicated antenna adds no likelihood.
    copy_loaded(matrix, 1e-3 * LENGTH, factor)
    cholesky(factor)
    total = 0.0
    for i in range(len(factor)):
        total -= 2 * np.log(factor[i, i].real)
    return total


@kernel
def _strength(filtered: Complex, weights: Real, sequences: Complex, offset: float) -> float:
    """Wilks's likelihood ratio for the sequences in every other sample, against noise of any covariance."""
    antennas = len(filtered)
    power, factor = (
        np.zeros((antennas, antennas), np.complex128),
        np.empty((antennas, antennas), np.complex128),
    )
    match, slot = np.zeros((antennas, sequences.shape[1]), np.complex128), np.empty(antennas, np.complex128)
    turn, step = 1 + 0j, np.exp(-2j * np.pi * offset)
    for n in range(LENGTH):
        for i in range(antennas):
            slot[i] = filtered[i, 2 * n] * turn * np.sqrt(weights[i])
            for j in range(i + 1):
                power[i, j] += slot[i] * np.conj(slot[j])
            for sequence in range(sequences.shape[1]):
                match[i, sequence] += slot[i] * np.conj(sequences[n, sequence])
        turn *= step
    before = _log_determinant(power, factor)
    for i in range(antennas):
        for j in range(i + 1):
            for sequence in range(sequences.shape[1]):
                power[i, j] -= match[i, sequence] * np.conj(match[j, sequence]) / LENGTH
    return (LENGTH - antennas) * (before - _log_determinant(power, factor))


@kernel
def _acquire(
    samples: Complex, start: float, offset: float, sequences: Complex, least: float
) -> tuple[float, float, float]:
    """The time, offset and strength of the best preamble near ``start``, at ``offset`` or an alias of it."""
    filtered, weights = np.empty((len(samples), 2 * LENGTH + _DELAYS), np.complex64), np.empty(len(samples))
    energy, middle = np.empty((3, _DELAYS)), _DELAYS // 2
    for offset_step in (1 / PERIOD, _FINE_STEP, _FINE_STEP):  # first the three aliases, then the peak, twice
        for antenna in range(len(samples)):
            matched_at(samples[antenna], start - middle, MATCHED, filtered[antenna])
            weights[antenna] = filtered.shape[1] / energy_of(filtered[antenna])
        for trial in range(3):
            found = _energies(filtered, weights, sequences, offset + (trial - 1) * offset_step)
            for delay in range(_DELAYS):
                energy[trial, delay] = found[delay]
        trial, delay = 1, middle
        if offset_step > _FINE_STEP:
            for other in range(3):
                for n in range(1, _DELAYS - 1):
                    if energy[other, n] > energy[trial, delay]:
                        trial, delay = other, n
            offset += (trial - 1) * offset_step
            if energy[trial, delay] < 0.6 * least * LENGTH:  # the strength would be about this over LENGTH
                return start, offset, 0.0
        else:
            offset += offset_step * vertex(energy[0, delay], energy[1, delay], energy[2, delay])
        # The root of the energy is nearer a parabola in time than the energy is.
        peak = energy[trial]
        start += delay - middle + vertex(peak[delay - 1] ** 0.5, peak[delay] ** 0.5, peak[delay + 1] ** 0.5)
    for antenna in range(len(samples)):
        matched_at(samples[antenna], start, MATCHED, filtered[antenna])
    return start, offset, _strength(filtered, weights, sequences, offset)

"""Confirms candidate preambles, and measures their time and carrier offset by maximum likelihood."""

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded
from rlchest.runtime.simd import FLOAT_LANES, load, splat, store
from rlchest.waveform.acquisition.preamble import ALIAS, LEAD, LENGTH, PERIOD, REPEATS, SIGNS
from rlchest.waveform.acquisition.search import CELL, OVERHANG, candidates
from rlchest.waveform.dsp.blanking import blank_pulses
from rlchest.waveform.dsp.cleaning import PADDING, remove_offset
from rlchest.waveform.dsp.phase_line import vertex
from rlchest.waveform.dsp.pulse import MATCHED, RUN, energy_of, fir, matched_at

_DELAYS = RUN  # timing offsets tried around a candidate, in samples
_FINE_STEP = 1 / (4 * LENGTH)  # in cycles a symbol: small enough for the peak to be a parabola
# Indexed by the number of sequences: a fraction of an antenna's power that no wrong timing or CFO alias explains.
CLEAR_SHARES = (0.0, 0.45, 0.55, 0.68, 0.8)
_AROUND = 2 * RUN  # samples on each side of a candidate's preamble, for the delays and the filter
# Distant CFO aliases are tried only above this statistic, which noise seldom reaches. Their energy must be higher by
# this factor, since multipath raises the aliases: a factor of 1.1 picks a wrong one in 1 of 250 four-layer ETU bursts.
_FAR_STATISTIC, _FAR_FACTOR = 5.5, 1.4
_ALIAS_PHASORS = np.exp(-2j * np.pi * ALIAS * np.arange(2 * PERIOD)).astype(np.complex64)


@kernel
def detect_preambles(samples: Complex, first: int, count: int, step: int, sequences: Complex, centres: Index) -> Real:
    """Find the preambles that start in the ``count`` samples from ``first`` on, using every ``step``-th antenna.

    The CFO is searched within 1.5 `ALIAS` of each of the ``centres``, which are in that unit, likeliest first. Returns
    rows of (start relative to ``first``, CFO in cycles a sample, strength, power), followed for each antenna by the
    fraction of its power that the preamble explains and its residual CFO. It reads from `LEAD` samples before to
    `OVERHANG` after, and is a single kernel so that the GIL is released throughout.
    """
    length = LEAD + count + OVERHANG
    window = np.empty((-(-len(samples) // step), length + PADDING), np.complex64)
    for antenna in range(len(window)):
        source, row = samples[antenna * step].view(np.float32), window[antenna].view(np.float32)
        for n in range(0, len(row), FLOAT_LANES):
            store(row, n, load(source, 2 * (first - LEAD) + n) if n < 2 * length else splat(0.0, 1))
    remove_offset(window)
    blank_pulses(window)
    # On noise, the strength at one timing and CFO is gamma-distributed with this mean. A candidate is the maximum over
    # very many of them, so the threshold is far above it.
    mean = sequences.shape[1] * len(window)
    least = mean + 6 * mean**0.5 + 18
    statistics = np.empty(count // CELL)
    tried = candidates(window, LEAD, count, statistics)
    found, kept = np.zeros((len(tried), 4 + 2 * len(window))), 0
    near, weights = np.empty((len(window), 2 * (LENGTH + _AROUND)), np.complex64), np.zeros(len(window))
    for n in range(len(tried)):
        origin, row, needed = int(tried[n, 0]) - _AROUND, found[kept], least
        row[2], to_beat = 0.0, 0.6 * least * LENGTH  # the strength would be about the energy over LENGTH
        for aliases in centres:
            _shift_frequency(window, origin, aliases, near)
            start, offset, energy = _acquire(near, tried[n, 1], sequences, to_beat, aliases == centres[0], weights)
            if energy > to_beat:
                row[0], row[1] = origin + start - LEAD, offset / 2 + aliases * ALIAS
                _measure(near, start, offset, weights, sequences, row[2:])
                to_beat = energy * (_FAR_FACTOR if aliases == centres[0] else 1.0)
                needed = least * (1.0 if aliases == centres[0] else _FAR_FACTOR)
            clear = False
            for antenna in range(len(window)):
                clear |= (
                    aliases == centres[0] and row[2] > least and row[4 + 2 * antenna] > CLEAR_SHARES[sequences.shape[1]]
                )
            if clear or statistics[n] < _FAR_STATISTIC:
                break
        kept += row[2] > needed
    return found[:kept]


@leaf
def _shift_frequency(window: Complex, first: int, aliases: int, out: Complex) -> None:
    """Copy the samples from ``first`` on, shifted down in frequency by ``aliases`` times `ALIAS`."""
    for antenna in range(len(out)):
        source, row = window[antenna, first:], out[antenna]
        for n in range(len(row)):
            row[n] = source[n] * _ALIAS_PHASORS[(n * aliases) & (len(_ALIAS_PHASORS) - 1)] if aliases else source[n]


@leaf
def _set_taps(values: Complex, step: complex, taps: Real) -> None:
    """The real and imaginary parts of ``conj(values[n]) step**n``."""
    phasor = 1 + 0j
    for n in range(taps.shape[1]):
        tap, phasor = np.conj(values[n]) * phasor, phasor * step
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

    The preamble's repeats are summed first, so that each sequence is correlated only once.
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
    # Diagonal loading models a noise floor at -30 dB, so that a dead or duplicated antenna adds no likelihood.
    copy_loaded(matrix, 1e-3 * LENGTH, factor)
    cholesky(factor)
    total = 0.0
    for i in range(len(factor)):
        total -= 2 * np.log(factor[i, i].real)
    return total


@kernel
def _measure(samples: Complex, start: float, offset: float, weights: Real, sequences: Complex, out: Real) -> None:
    """The strength, the power, and each antenna's share and frequency, as `detect_preambles` gives them.

    The strength is Wilks's likelihood ratio for the sequences, against noise of any covariance.
    """
    antennas, count = len(samples), sequences.shape[1]
    power, factor = np.empty((antennas, antennas), np.complex128), np.empty((antennas, antennas), np.complex128)
    match, slots = np.empty((antennas, count), np.complex128), np.empty((antennas + 1, 2 * LENGTH), np.complex64)
    phasor, step, phasors = 1 + 0j, np.exp(-2j * np.pi * offset), slots[antennas]
    for n in range(LENGTH):
        phasors[n], phasor = phasor, phasor * step
    out[1] = 1e-300
    for i in range(antennas):
        row, scale = slots[i], np.float32(np.sqrt(weights[i]))
        matched_at(samples[i], start, MATCHED, row)
        for n in range(LENGTH):
            row[n] = row[2 * n] * phasors[n] * scale
        for j in range(i + 1):
            power[i, j] = _inner(row[:LENGTH], slots[j, :LENGTH])
        explained, advance, half = 0.0, 0j, LENGTH // 2
        for sequence in range(count):
            early = _inner(row[:half], sequences[:half, sequence])
            late = _inner(row[half:LENGTH], sequences[half:, sequence])
            match[i, sequence], advance = early + late, advance + late * np.conj(early)
            explained += abs(early + late) ** 2 / LENGTH
        out[1] += explained / weights[i]
        out[2 + 2 * i] = explained / (power[i, i].real + 1e-30)
        out[3 + 2 * i] = np.arctan2(advance.imag, advance.real) / (2 * np.pi * LENGTH)
    before = _log_determinant(power, factor)
    for i in range(antennas):
        for j in range(i + 1):
            for sequence in range(count):
                power[i, j] -= match[i, sequence] * np.conj(match[j, sequence]) * (1 / LENGTH)
    out[0] = (LENGTH - antennas) * (before - _log_determinant(power, factor))


@leaf
def _inner(one: Complex, other: Complex) -> complex:
    total = np.complex64(0)
    for n in range(len(one)):
        total += one[n] * np.conj(other[n])
    return complex(total)


@kernel
def _acquire(
    samples: Complex, offset: float, sequences: Complex, to_beat: float, weigh: bool, weights: Real
) -> tuple[float, float, float]:
    """The timing, CFO and energy of the best preamble near sample `_AROUND`, at ``offset`` or an adjacent alias.

    It stops early if the energy does not exceed ``to_beat``. With ``weigh`` it also sets the antennas' ``weights``.
    """
    filtered, start = np.empty((len(samples), 2 * LENGTH + _DELAYS), np.complex64), float(_AROUND)
    energy, middle, first_energy = np.empty((3, _DELAYS)), _DELAYS // 2, 0.0
    for offset_step in (1 / PERIOD, _FINE_STEP, _FINE_STEP):  # first the three aliases, then the peak, twice
        for antenna in range(len(samples)):
            matched_at(samples[antenna], start - middle, MATCHED, filtered[antenna])
            if weigh:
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
            offset, first_energy = offset + (trial - 1) * offset_step, energy[trial, delay]
            if first_energy <= to_beat:
                break
        else:
            offset += offset_step * vertex(energy[0, delay], energy[1, delay], energy[2, delay])
        # Against timing offset, the square root of the energy is closer to a parabola than the energy itself.
        peak = energy[trial]
        start += delay - middle + vertex(peak[delay - 1] ** 0.5, peak[delay] ** 0.5, peak[delay + 1] ** 0.5)
    return start, offset, first_energy

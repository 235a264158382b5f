"""OFDM bursts: the shared preamble, then symbols with a cyclic prefix."""

import math

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.runtime import fft
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import phasor
from rlchest.runtime.simd import FLOAT_LANES, LANE_NUMBERS, load, load_complex, store_column, times, unit_phasors
from rlchest.waveform.acquisition.finder import MIN_SAMPLES_NEEDED
from rlchest.waveform.acquisition.preamble import LENGTH, PERIOD, preamble
from rlchest.waveform.dsp.blanking import blank_pulses
from rlchest.waveform.dsp.cleaning import cleaned, padded, remove_offset
from rlchest.waveform.dsp.pulse import HALF_SPAN, PULSE
from rlchest.waveform.interface import PreambleDetection, Synchronised
from rlchest.waveform.ofdm.grid import ResourceGrid
from rlchest.waveform.ofdm.offsets import coherence, fit_prefixes, levelled_tones, pilot_offsets, prefix_correlation
from rlchest.waveform.single_carrier.timing import MAX_DRIFT

_PREAMBLE_SAMPLES = 2 * (LENGTH + HALF_SPAN)  # samples of the preamble, with its first and last pulses' tails
_GUARD_SAMPLES = 96  # after the last symbol: room for echoes, clock offset and filter delays
_MAX_OCCUPANCY = 0.71  # the share of the sample rate that the tones may fill
_HEADROOM, _CREST = 0.95, 4.0  # one sample in e^16 would pass this crest factor, and is clipped
_WINDOW_ADVANCE = 0.3  # the fraction of the prefix by which the FFT window is advanced, for early paths
_TIMING_MARGIN = PERIOD  # samples by which multipath may shift the preamble's timing estimate, either way
_ALIAS = 1 / (2 * PERIOD)  # the ambiguity of the preamble's carrier offset, in cycles a sample
_COHERENCE_THRESHOLD = 0.5  # above this pilot correlation, skip the search for a wrong carrier offset
_PROBE = 512
_PULSE_RATIO = 7.0  # over the background, for blanking; clean samples pass it in about one burst of a few hundred


def _fft_size(tones: int) -> int:
    return 1 << math.ceil(math.log2(tones / _MAX_OCCUPANCY))


class Ofdm:
    """A `Waveform` for one `ResourceGrid`, whose slots have the mean ``power`` at each antenna.

    The tones lie half a spacing off the FFT's bins, so that none is at DC, where the local oscillator leaks.
    """

    def __init__(self, grid: ResourceGrid, spacing: float, prefix: float, power: float) -> None:
        self._grid, self._size = grid, _fft_size(grid.tones)
        self._prefix = round(prefix * self._size)
        self._period = self._size + self._prefix
        self.sample_rate, self.tx_antennas, self.slots = spacing * self._size, grid.layers, grid.slots
        self.symbol_time = self._period / self.sample_rate
        self.gain = _HEADROOM / _CREST / math.sqrt(power * grid.tones / self._size)
        length = _PREAMBLE_SAMPLES + grid.symbols * self._period
        self.samples_needed = max(int(length * (1 + MAX_DRIFT)) - HALF_SPAN + _TIMING_MARGIN, MIN_SAMPLES_NEEDED)
        self.burst_samples = HALF_SPAN + self.samples_needed + _GUARD_SAMPLES
        self._cycles = (np.arange(grid.tones) - (grid.tones - 1) / 2) / self._size  # each tone's, in cycles a sample

        impulses = np.kron(preamble(grid.layers).T, [math.sqrt(2) * _HEADROOM / _CREST, 0])
        self._preamble = np.array([np.convolve(row, PULSE) for row in impulses], np.complex64)

    def shape(self, symbols: Complex) -> Complex:
        frames, time = len(symbols), np.arange(-self._prefix, self._size)
        tones = np.moveaxis(np.asarray(symbols, np.complex64), 2, 0).reshape(-1, self._grid.tones)
        body = fft.ifft(tones, self._size, norm="ortho").take(time, axis=1)
        body *= self.gain * _phasors(self._cycles[0] * time)
        peaks = abs(body) > _HEADROOM
        body[peaks] *= _HEADROOM / abs(body[peaks])
        samples = np.zeros((self.tx_antennas, frames, self.burst_samples), np.complex64)
        samples[..., :_PREAMBLE_SAMPLES] = self._preamble[:, None]
        samples[..., _PREAMBLE_SAMPLES:][..., : self._grid.symbols * self._period] = body.reshape(
            self.tx_antennas, frames, -1
        )
        return samples.reshape(self.tx_antennas, -1)

    def synchronise(self, samples: Complex, detection: PreambleDetection) -> Synchronised:
        """The CFO is estimated from the preamble, then refined with the cyclic prefixes and then the pilots."""
        if (missing := self.samples_needed - samples.shape[1]) > 0:
            samples = np.pad(samples, [(0, 0), (0, missing)])
        if detection.tones:
            samples = cleaned(samples, _PROBE)
        else:
            remove_offset(samples := padded(samples))
        blank_pulses(samples, _PULSE_RATIO)  # the grid receiver fills the gaps
        grid, first = self._grid, detection.start - HALF_SPAN + _PREAMBLE_SAMPLES - _TIMING_MARGIN
        width, rough = self._prefix + 2 * _TIMING_MARGIN, detection.frequency
        correlation = prefix_correlation(samples, max(round(first), 0), width, self._size, self._period, grid.symbols)
        shifts, cfos, common_cfo, apart = fit_prefixes(correlation, self._prefix, grid.symbols, rough * self._size)
        firsts, frequencies, offset, drift = first + shifts, rough + cfos / self._size, 0.0, 0.0

        pilots = self._pilots(samples, firsts, frequencies)
        if (best := coherence(pilots)) < _COHERENCE_THRESHOLD:
            best *= 1.5
            for alias in (_ALIAS, -_ALIAS):
                other = self._pilots(samples, firsts, frequencies + alias)
                if (score := coherence(other)) > best:
                    best, pilots, offset = score, other, alias
            frequencies += offset
        if len(grid.pilot_times) > 1:
            lag = self._period * (grid.pilot_times[1] - grid.pilot_times[0])
            residuals, residual, drift = pilot_offsets(pilots, self._cycles[grid.pilot_tones], lag, apart)
            frequencies, offset, drift = (
                frequencies + residuals,
                offset + residual,
                min(max(drift, -MAX_DRIFT), MAX_DRIFT),
            )
        slots = self._demodulate(samples, firsts, frequencies, drift, np.arange(grid.symbols))
        return Synchronised(slots, (rough + common_cfo / self._size + offset) * self.sample_rate, 1e6 * drift)

    def _pilots(self, samples: Complex, firsts: Real, frequencies: Real) -> Complex:
        slots = self._demodulate(samples, firsts, frequencies, 0.0, self._grid.pilot_symbols)
        return levelled_tones(self._grid.despread(slots))

    def _demodulate(self, samples: Complex, firsts: Real, frequencies: Real, drift: float, symbols: Index) -> Complex:
        """Returns (slots, antennas), with only the slots of these ``symbols`` filled in.

        ``firsts`` and ``frequencies`` are each antenna's first sample and CFO. The clock is fast by ``drift``.
        """
        timing = self._prefix + (1 + drift) * self._period * symbols, firsts, _WINDOW_ADVANCE * self._prefix
        windows, late = _windows(samples, *timing, frequencies, self._cycles[0], self._size)
        slots = np.empty((self.slots, len(samples)), np.complex64)
        spectra = fft.fft(windows, norm="ortho", overwrite_x=True)
        _place_tones(spectra.view(np.float32), late, self._cycles, symbols, slots)
        return slots


@leaf
def _fill_phasors(first: float, step: float, phasors: Complex) -> None:
    """Fill in ``exp(2 pi j (first + step n))``, doubling the filled length at each step."""
    phasors[0], by, done = phasor(first), phasor(step), 1
    while done < len(phasors):
        later, factor = phasors[done:], np.complex64(by)
        for n in range(min(done, len(later))):
            later[n] = phasors[n] * factor
        by, done = by * by, 2 * done


@kernel
def _windows(
    samples: Complex, starts: Real, firsts: Real, advance: float, frequencies: Real, lowest: float, size: int
) -> tuple[Complex, Real]:
    """The FFT windows, shifted to put the ``lowest`` tone on bin 0, and each symbol's delay within its window."""
    windows, late = np.empty((len(samples), len(starts), size), np.complex64), np.empty((len(samples), len(starts)))
    within = np.empty(size, np.complex64)
    for r in range(len(samples)):
        _fill_phasors(0.0, -frequencies[r] - lowest, within)
        for t in range(len(starts)):
            first = min(max(round(firsts[r] + starts[t] - advance), 0), samples.shape[1] - size)
            late[r, t], rotation = firsts[r] + starts[t] - first, np.complex64(phasor(-frequencies[r] * first))
            some, out = samples[r, first:], windows[r, t]
            for n in range(size):
                out[n] = some[n] * within[n] * rotation
    return windows, late


@kernel
def _place_tones(spectra: Real, late: Real, cycles: Real, symbols: Index, slots: Complex) -> None:
    """``spectra`` are pairs of float32. Their size is a power of two from 32, so whole vectors cover the tones."""
    for t in range(len(symbols)):
        out = slots[symbols[t] * len(cycles) : (symbols[t] + 1) * len(cycles)]
        for r in range(len(spectra)):
            step = late[r, t] / (spectra.shape[2] // 2)
            phasors, by = (
                unit_phasors(load(LANE_NUMBERS, 0) * step + late[r, t] * cycles[0]),
                phasor(step * FLOAT_LANES),
            )
            for k in range(0, len(out), FLOAT_LANES):
                store_column(out[k:], r, times(load_complex(spectra[r, t], k), phasors))
                phasors = times(phasors, (by.real, by.imag))


def _phasors(cycles: Complex | float) -> Complex:
    """``exp(2 pi j cycles)`` in single precision."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)

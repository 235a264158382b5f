"""OFDM bursts: the shared preamble, then symbols with a cyclic prefix."""

import math

import numpy as np
import scipy.fft

from rlchest.arrays import Complex
from rlchest.waveform.carrier import derotate
from rlchest.waveform.cleaning import cleaned
from rlchest.waveform.finder import FEWEST_SAMPLES_NEEDED
from rlchest.waveform.interface import PreambleDetection, Synchronised
from rlchest.waveform.ofdm_grid import ResourceGrid
from rlchest.waveform.preamble import LENGTH, PERIOD, preamble
from rlchest.waveform.pulse import HALF_SPAN, PULSE
from rlchest.waveform.timing import MOST_DRIFT

_PREAMBLE_SAMPLES = 2 * (LENGTH + HALF_SPAN)  # samples of the preamble, with its first and last pulses' tails
_GUARD_SAMPLES = 96  # after the last symbol: room for echoes, a fast clock and the filters on the way
_MOST_OCCUPANCY = 0.71  # the share of the sample rate that the tones may fill
_HEADROOM, _CREST = 0.95, 4.0  # one sample in e^16 would pass this crest factor, and is clipped
_WINDOW_ADVANCE = 0.3  # the share of the prefix kept for paths that come early
_TIMING_MARGIN = PERIOD  # samples by which echoes may mislead the search for the preamble, either way
_ALIAS = 1 / (2 * PERIOD)  # the ambiguity of the preamble's carrier offset, in cycles a sample
_COHERENCE_THRESHOLD = 0.5  # above this pilot correlation, skip the search for a wrong carrier offset
_CLOCK_STD = 40e-6
_PROBE = 512


def _fft_size(tones: int) -> int:
    return 1 << math.ceil(math.log2(tones / _MOST_OCCUPANCY))


class Ofdm:
    """A `Waveform` for one `ResourceGrid`, whose slots have the mean ``power`` at each antenna.

    The tones lie half a spacing off the FFT's bins, so that none is on the carrier, where radios leak.
    """

    def __init__(self, grid: ResourceGrid, spacing: float, prefix: float, power: float) -> None:
        self._grid, self._size = grid, _fft_size(grid.tones)
        self._prefix = round(prefix * self._size)
        self._period = self._size + self._prefix
        self.sample_rate, self.tx_antennas, self.slots = spacing * self._size, grid.layers, grid.slots
        self.symbol_time = self._period / self.sample_rate
        self.gain = _HEADROOM / _CREST / math.sqrt(power * grid.tones / self._size)
        length = _PREAMBLE_SAMPLES + grid.symbols * self._period
        self.samples_needed = max(int(length * (1 + MOST_DRIFT)) - HALF_SPAN + _TIMING_MARGIN, FEWEST_SAMPLES_NEEDED)
        self.burst_samples = HALF_SPAN + self.samples_needed + _GUARD_SAMPLES
        self._cycles = (np.arange(grid.tones) - (grid.tones - 1) / 2) / self._size  # of each tone, a sample

        impulses = np.kron(preamble(grid.layers).T, [math.sqrt(2) * _HEADROOM / _CREST, 0])
        self._preamble = np.array([np.convolve(row, PULSE) for row in impulses], np.complex64)

    def shape(self, symbols: Complex) -> Complex:
        frames, time = len(symbols), np.arange(-self._prefix, self._size)
        tones = np.moveaxis(np.asarray(symbols, np.complex64), 2, 0).reshape(-1, self._grid.tones)
        body = scipy.fft.ifft(tones, self._size, norm="ortho").take(time, axis=1)
        body *= self.gain * _turns(self._cycles[0] * time)
        peaks = abs(body) > _HEADROOM
        body[peaks] *= _HEADROOM / abs(body[peaks])
        samples = np.zeros((self.tx_antennas, frames, self.burst_samples), np.complex64)
        samples[..., :_PREAMBLE_SAMPLES] = self._preamble[:, None]
        samples[..., _PREAMBLE_SAMPLES:][..., : self._grid.symbols * self._period] = body.reshape(
            self.tx_antennas, frames, -1
        )
        return samples.reshape(self.tx_antennas, -1)

    def synchronise(self, samples: Complex, detection: PreambleDetection) -> Synchronised:
        """The carrier offset is narrowed down by the preamble, the prefixes and the pilots in turn."""
        samples = cleaned(samples, _PROBE)
        first, frequency = self._by_prefixes(
            samples, detection.start - HALF_SPAN + _PREAMBLE_SAMPLES, detection.frequency
        )
        derotate(samples, frequency)
        slots, residual, drift = self._demodulate(samples, first, 0.0), 0.0, 0.0
        if (best := self._coherence(slots)) < _COHERENCE_THRESHOLD:
            best, trials = 1.5 * best, [(alias, samples.copy()) for alias in (_ALIAS, -_ALIAS)]
            usual = frequency
            for alias, turned in trials:
                derotate(turned, alias)
                other = self._demodulate(turned, first, 0.0)
                if (coherence := self._coherence(other)) > best:
                    best, samples, slots, frequency = coherence, turned, other, usual + alias
        if len(self._grid.pilot_times) > 1:
            residual, drift = self._pilot_offsets(slots)
            derotate(samples, residual)
            slots = self._demodulate(samples, first, drift)
        return Synchronised(slots, (frequency + residual) * self.sample_rate, 1e6 * drift)

    def _demodulate(self, samples: Complex, first: float, drift: float) -> Complex:
        """The slots (slots, antennas) of the symbols from sample ``first`` on, for a clock fast by ``drift``."""
        starts = first + self._prefix + (1 + drift) * self._period * np.arange(self._grid.symbols)
        windows = np.rint(starts - _WINDOW_ADVANCE * self._prefix).astype(int)
        time = np.arange(self._size)
        symbols = samples.take(windows[:, None] + time, axis=1, mode="clip") * _turns(-self._cycles[0] * time)
        tones = scipy.fft.fft(symbols, norm="ortho", overwrite_x=True)[..., : self._grid.tones]
        tones = tones * _turns(np.outer(starts - windows, self._cycles))
        return np.ascontiguousarray(tones.reshape(len(samples), -1).T)

    def _by_prefixes(self, samples: Complex, first: float, rough: float) -> tuple[float, float]:
        """The first symbol's time and the carrier offset, near those given, from what each prefix repeats."""
        near = round(first) + np.arange(-_TIMING_MARGIN, self._prefix + _TIMING_MARGIN)
        places = self._period * np.arange(self._grid.symbols)[:, None] + near
        early, late = (samples.take(places + lag, axis=1, mode="clip").astype(complex) for lag in (0, self._size))
        power = np.maximum((abs(early) ** 2 + abs(late) ** 2).mean(axis=1) / 2, 1e-300)
        correlation = -(late * early.conj()).mean(axis=1) / power  # the half spacing makes the prefix a negated copy
        shift = int(abs(np.convolve(correlation.sum(axis=0), np.ones(self._prefix), "valid")).argmax())
        # Each antenna and place in the prefix counts by its SNR, which the last symbol's echoes lower.
        correlation = correlation[:, shift : shift + self._prefix]
        turn = np.sum(correlation * abs(correlation) / (1.01 - abs(correlation) ** 2)) * _turns(-rough * self._size)
        return first + shift - _TIMING_MARGIN, rough + float(np.angle(turn)) / (2 * np.pi * self._size)

    def _coherence(self, slots: Complex) -> float:
        """How alike neighbouring pilots' channels are: near 1 if the tones are where they are taken to be."""
        lower, upper = self._grid.neighbours(self._grid.despread(slots).astype(complex))
        return float(abs(np.vdot(lower, upper)) / (np.linalg.norm(lower) * np.linalg.norm(upper) + 1e-300))

    def _pilot_offsets(self, slots: Complex) -> tuple[float, float]:
        """The carrier offset that is left, and the clock's, from how each half of the band turns between pilots."""
        grid = self._grid
        channel = grid.despread(slots).astype(complex)
        channel /= np.sqrt(np.maximum(np.mean(abs(channel) ** 2, axis=(0, 1, 2)), 1e-300))
        lag = 2 * np.pi * self._period * (grid.pilot_times[1] - grid.pilot_times[0])
        steps = channel[1:] * channel[:-1].conj()
        by_tone = steps.sum(axis=(0, 2, 3))
        turn, weight = np.angle(by_tone.sum()), abs(by_tone) + 1e-300
        cycles = self._cycles[grid.pilot_tones]
        centre = np.average(cycles, weights=weight)
        # A weighted line through the phases, its slope shrunk by the scatter about it and the prior.
        across = (by_tone * np.exp(-1j * turn)).imag
        leverage = np.sum(weight * (cycles - centre) ** 2) + 1e-300
        slope = np.sum(across * (cycles - centre)) / leverage
        scatter = np.sum(((across - slope * weight * (cycles - centre)) * (cycles - centre) / leverage) ** 2)
        slope /= 1 + scatter / (lag * _CLOCK_STD) ** 2
        return float(turn - slope * centre) / lag, float(np.clip(-slope / lag, -MOST_DRIFT, MOST_DRIFT))


def _turns(cycles: Complex | float) -> Complex:
    """``exp(2 pi j cycles)`` in single precision."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)

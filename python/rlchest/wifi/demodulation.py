"""From a packet's samples to its received grid, rid of DC and of the carrier's and the clock's offsets."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rlchest.arrays import Complex, Real
from rlchest.waveform.carrier import derotate
from rlchest.wifi.dc import estimate_dc
from rlchest.wifi.fields import PILOT_TONES, Layout
from rlchest.wifi.rates import FFT_SIZE, TRAINING_SAMPLES

LEAD = TRAINING_SAMPLES  # samples that are kept before the L-LTF
MOST_CLOCK_OFFSET = 200e-6
_CLOCK_DEVIATION = 40e-6  # two radios at the standard's limit differ by this much
_PAIRS = np.triu_indices(len(PILOT_TONES), 1)


class Demodulated(NamedTuple):
    received: Complex  # (symbols, subcarriers, antennas)
    carrier_offset: float  # in cycles a sample
    clock_offset: float  # positive when the receiver's clock is fast


def corrected(samples: Complex, carrier_offset: float) -> Complex:
    """A copy of a packet's (antennas, n), from `LEAD` before its L-LTF, without DC and the carrier offset."""
    samples = samples - estimate_dc(samples, LEAD, carrier_offset, samples.shape[1])[:, None]
    derotate(samples, carrier_offset)
    return samples


def to_tones(samples: Complex, layout: Layout, early: float, clock_offset: float = 0.0) -> Complex:
    """The FFT of each symbol, in a window that starts ``early`` samples before its guard interval ends."""
    starts = LEAD + layout.starts * (1 + clock_offset)
    windows = np.rint(starts - early).astype(int)
    spectra = scipy.fft.fft(samples.take(windows[:, None] + np.arange(FFT_SIZE), axis=1, mode="clip"), norm="ortho")
    late = (starts - windows)[: len(starts) if clock_offset else 1]
    with np.errstate(invalid="ignore", over="ignore"):  # the grid receiver erases what is not finite
        return (spectra[..., layout.tones] * _turns(np.outer(late, layout.tones / FFT_SIZE))).transpose(1, 2, 0)


def demodulate(samples: Complex, layout: Layout, early: float, carrier_offset: float) -> Demodulated:
    """The offsets that the preamble has left are measured on the pilots of the whole packet."""
    samples = corrected(samples, carrier_offset)
    received = to_tones(samples, layout, early)
    if clock_offset := _clock_offset(_pilot_turns(received, layout), layout.starts):
        received = to_tones(samples, layout, early, clock_offset)
    left = _carrier_offset(_pilot_turns(received, layout), layout.starts)
    with np.errstate(invalid="ignore", over="ignore"):
        received = received * _turns(-left * layout.starts)[:, None, None]
    return Demodulated(received, carrier_offset + left, clock_offset)


def _turns(cycles: Real) -> Complex:
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)


def _pilot_turns(received: Complex, layout: Layout) -> Complex:
    """Each pilot times the conjugate of what the training predicts, over all antennas: (symbols, pilot tones)."""
    places, training = PILOT_TONES - layout.tones[0], int(layout.data.any(axis=1).argmax())
    heard, pilots = received[:, places].astype(complex), layout.pilots[:, places]
    heard[~np.isfinite(heard)] = 0
    heard /= max(abs(heard).max(), 1e-300)
    channel = np.einsum("tpr,tps->prs", heard[:training], pilots[:training].conj())  # the streams' are orthogonal
    return np.einsum("tpr,tpr->tp", heard, np.einsum("prs,tps->tpr", channel, pilots).conj())


def _clock_offset(turns: Complex, starts: Real) -> float:
    """From how the pilot tones turn against each other, which phase noise leaves alone. 0 if it does not show.

    Fading turns them too, but not in proportion to their distance. So the offset must explain most of that turning.
    """
    products = turns[:, _PAIRS[1]] * turns[:, _PAIRS[0]].conj()
    apart = (PILOT_TONES[_PAIRS[1]] - PILOT_TONES[_PAIRS[0]]) / FFT_SIZE
    # Runs of symbols are summed, over which the largest offset turns the widest pair by a twentieth of a cycle.
    run = 4
    edges = np.arange(0, len(starts), run)
    sums, times = np.add.reduceat(products, edges), np.add.reduceat(starts, edges) / np.diff(edges, append=len(starts))
    step = min(0.1 / (apart.max() * (starts[-1] - starts[0])), MOST_CLOCK_OFFSET)
    half = int(MOST_CLOCK_OFFSET / step) + 1
    offsets = step * np.arange(-half, half + 1)
    lines = np.einsum("np,onp->op", sums, _turns(offsets[:, None, None] * np.outer(times, apart)))
    explained = np.sum(abs(lines) ** 2, axis=1) / len(starts)

    noise_var = np.mean(abs(np.diff(products, axis=0)) ** 2) / 2 + 1e-9 * explained.max() + 1e-300
    score = explained / noise_var - 0.5 * (offsets / _CLOCK_DEVIATION) ** 2
    best = int(score[1:-1].argmax()) + 1
    shift = (score[best + 1] - score[best - 1]) / max(2 * (2 * score[best] - score[best - 1] - score[best + 1]), 1e-300)
    shift = min(max(shift, -1), 1)
    gain = score[best] + shift * (score[best + 1] - score[best - 1]) / 4 - score[half]
    unexplained = (np.sum(abs(products) ** 2) - explained[half]) / noise_var - gain - products.size
    return float(offsets[best] + shift * step) if gain > max(2, unexplained - 3 * products.size**0.5) else 0.0


def _carrier_offset(turns: Complex, starts: Real) -> float:
    """What is left of it, in cycles a sample: where the pilots' spectra, summed in power, peak."""
    size = 16 << (len(starts) - 1).bit_length()
    period = starts[-1] - starts[-2]
    spectrum = np.sum(abs(scipy.fft.fft(turns, size, axis=0)) ** 2, axis=1)
    cycles = np.fft.fftfreq(size, 1.0)
    return float(cycles[np.argmax(np.where(abs(cycles) < 0.15, spectrum, 0))] / period)

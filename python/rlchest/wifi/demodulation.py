"""From a packet's samples to its received grid, without DC, carrier offset or clock offset."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import phasor, power_of
from rlchest.runtime.simd import FLOAT_LANES, deinterleave, interleave, load, store, times, zeroed
from rlchest.waveform.dsp.blanking import blank_pulses
from rlchest.waveform.dsp.phase_line import sums_by_slope, vertex
from rlchest.wifi.formats.legacy import TRAINING_SAMPLES
from rlchest.wifi.formats.numerology import Layout
from rlchest.wifi.search.dc import estimate_dc

LEAD = TRAINING_SAMPLES  # samples that are kept before the L-LTF
MAX_CLOCK_OFFSET = 200e-6
_CLOCK_DEVIATION = 40e-6  # two radios at the standard's limit differ by this much
_PULSE_RATIO = 7.0  # over the background, as on our OFDM links; a lower one blanks the peaks of clean packets
_RUN = 4  # symbols that are summed, in which the largest clock offset rotates the outer pilots by 1/20 cycle
_OVERSAMPLING = 3  # of the pilots' spectra; a parabola then finds their peak to a fiftieth of its width
# That peak is sought over this many runs of symbols, up to this many cycles per run. The first runs are pairs, and each
# further search takes runs this many times as long.
_RUNS, _MAX_CYCLES, _WIDENING = 128, 0.3, 8


class Demodulated(NamedTuple):
    received: Complex  # (antennas, symbols, subcarriers)
    carrier_offset: float  # in cycles per sample
    clock_offset: float  # positive when the receiver's clock is fast
    phasors: Complex  # (pilot tones, symbols): each pilot relative to the training's prediction, without those offsets


def without_pulses(samples: Complex) -> Complex | None:
    """A copy of (antennas, n) with its pulses blanked, or None if it has none. The grid receiver fills the gaps."""
    blanked = np.array(samples, np.complex64, order="C")
    return blanked if blank_pulses(blanked, _PULSE_RATIO) else None


def packet_dc(samples: Complex, carrier_offset: float) -> Complex:
    """Of (antennas, n) that start `LEAD` before the L-LTF."""
    return estimate_dc(samples, LEAD, carrier_offset, samples.shape[1])


def to_tones(
    samples: Complex, layout: Layout, early: float, carrier_offset: float, dc: Complex, clock_offset: float = 0.0
) -> Complex:
    """The FFT of each symbol of such samples, without DC and these offsets: (antennas, symbols, subcarriers).

    A window starts ``early`` samples before its guard interval ends.
    """
    size = layout.numerology.fft_size
    if samples.shape[1] < size or dc.shape != samples.shape[:1]:
        raise InputError(f"samples shaped {samples.shape} do not hold a symbol for each of {len(dc)} antennas")
    samples = np.ascontiguousarray(samples, np.complex64)
    return _to_tones(samples, dc, layout.starts, layout.tones, early, carrier_offset, clock_offset, *_fft_tables(size))


def demodulate(samples: Complex, layout: Layout, early: float, carrier_offset: float) -> Demodulated:
    """The residual CFO and the sampling clock offset are measured on the pilots of the whole packet."""
    places, training = layout.numerology.pilot_places, int(layout.data.argmax()) // layout.data.shape[1]
    period = layout.starts.item(-1) - layout.starts.item(-2)
    dc = packet_dc(samples, carrier_offset)
    received = to_tones(samples, layout, early, carrier_offset, dc)
    phasors = _pilot_phasors(received, layout.pilots, places, training)
    if clock_offset := _clock_offset(phasors, places, period, layout.numerology.fft_size):
        received = to_tones(samples, layout, early, carrier_offset, dc, clock_offset)
        phasors = _pilot_phasors(received, layout.pilots, places, training)
    left = _remove_carrier(phasors, period, layout.starts, received)
    return Demodulated(received, carrier_offset + left, clock_offset, phasors)


@cache
def _fft_tables(size: int) -> tuple[Complex, Index]:
    """The twiddle factors, and the row in which `_fft` leaves each bin."""
    rows = [int(f"{n:0{size.bit_length() - 1}b}"[::-1], 2) for n in range(size)]
    return np.exp(-2j * np.pi * np.arange(size // 2) / size).astype(np.complex64), np.array(rows, np.uint16)


@leaf
def _fft(rows: Real, twiddles: Complex) -> None:
    """In place over (size, real or imaginary, 16), by decimation in frequency. Each lane is a transform of its own.

    That is four times as fast as a library's FFT with the passes around it.
    """
    fft_size, half, stride = 2 * len(twiddles), len(twiddles), 1
    while half:
        for k in range(half):
            twiddle = twiddles[k * stride]
            for n in range(k, fft_size, 2 * half):
                a, b, c, d = (
                    load(rows, (n, 0)),
                    load(rows, (n, 1)),
                    load(rows, (n + half, 0)),
                    load(rows, (n + half, 1)),
                )
                real, imag = times((a - c, b - d), (twiddle.real, twiddle.imag))
                store(rows, (n, 0), a + c)
                store(rows, (n, 1), b + d)
                store(rows, (n + half, 0), real)
                store(rows, (n + half, 1), imag)
        half, stride = half // 2, 2 * stride


@kernel
def _to_tones(
    samples: Complex,
    dc: Complex,
    starts: Index,
    tones: Index,
    early: float,
    carrier_offset: float,
    clock_offset: float,
    twiddles: Complex,
    reversed_bins: Index,
) -> Complex:
    """16 symbols at a time. Samples are moved into their lanes and out again whole, as 64-bit words."""
    fft_size = len(reversed_bins)
    received = np.empty((len(samples), len(starts), len(tones)), np.complex64)
    rows = zeroed((fft_size + 2, 2, FLOAT_LANES), np.float32)  # the last two: the first tone's phasor, and its step
    lanes, rx = rows.reshape(-1).view(np.int64), samples.view(np.int64)
    late, ramp, step = np.inf, 0j, 0j
    for antenna in range(len(samples)):
        for first in range(0, len(starts), FLOAT_LANES):
            count = min(FLOAT_LANES, len(starts) - first)
            for lane in range(count):
                start = LEAD + starts[first + lane] * (1 + clock_offset)
                window = min(int(np.rint(start - early)), samples.shape[1] - fft_size)
                if start - window != late:
                    late = start - window
                    ramp, step = phasor(late * tones[0] / fft_size), phasor(late / fft_size)
                rotation = ramp * phasor(-carrier_offset * window) * fft_size**-0.5
                rows[fft_size, 0, lane], rows[fft_size, 1, lane] = rotation.real, rotation.imag
                rows[fft_size + 1, 0, lane], rows[fft_size + 1, 1, lane] = step.real, step.imag
                source, target = rx[antenna, window:], lanes[lane:]
                for n in range(fft_size):
                    target[n * FLOAT_LANES] = source[n]
            rotation, by, level = 1 + 0j, phasor(-carrier_offset), dc[antenna]
            for n in range(fft_size):
                real, imag = deinterleave(load(rows, (n, 0)), load(rows, (n, 1)))
                derotation = np.float32(rotation.real), np.float32(rotation.imag)
                real, imag = times((real - level.real, imag - level.imag), derotation)
                store(rows, (n, 0), real)
                store(rows, (n, 1), imag)
                rotation *= by
            _fft(rows, twiddles)
            cos, sin = load(rows, (fft_size, 0)), load(rows, (fft_size, 1))
            for k in range(len(tones)):
                n = reversed_bins[tones[k] & fft_size - 1]
                real, imag = times((load(rows, (n, 0)), load(rows, (n, 1))), (cos, sin))
                store(rows, n, interleave(real, imag))
                cos, sin = times((cos, sin), (load(rows, (fft_size + 1, 0)), load(rows, (fft_size + 1, 1))))
            out = received[antenna, first : first + count].view(np.int64)
            for k in range(len(tones)):
                source = lanes[FLOAT_LANES * reversed_bins[tones[k] & fft_size - 1] :]
                for lane in range(count):
                    out[lane, k] = source[lane]
    return received


@kernel
def _pilot_phasors(received: Complex, pilots: Complex, places: Index, training: int) -> Complex:
    """Each pilot times the conjugate of what the training predicts, over all antennas: (pilot tones, symbols).

    Their mean power is 1, or 0. One that is not finite counts as 0.
    """
    phasors, energy = np.zeros((len(places), len(pilots)), np.complex128), 1e-300
    for p in range(len(places)):
        for antenna in range(len(received)):
            rx, sent = received[antenna, :, places[p]], pilots[:, places[p]]
            for s in range(pilots.shape[2]):  # the streams' training is orthogonal
                channel = 0j
                for t in range(training):
                    channel += rx[t] * sent[t, s].conjugate() if power_of(rx[t] + 0j) < np.inf else 0j
                for t in range(len(pilots)):
                    phasors[p, t] += rx[t] * (channel * sent[t, s]).conjugate()
        for t in range(len(pilots)):
            phasors[p, t] = phasors[p, t] if power_of(phasors[p, t]) < np.inf else 0j
            energy += power_of(phasors[p, t])
    for p in range(len(places)):
        for t in range(len(pilots)):
            phasors[p, t] *= math.sqrt(phasors.size / energy)
    return phasors


@kernel
def _clock_offset(phasors: Complex, places: Index, period: int, fft_size: int) -> float:
    """From the pilot tones' relative phase rotation, which common phase noise does not affect. 0 if not significant.

    Fading rotates them too, but not in proportion to their distance. So the offset must explain most of that rotation.
    """
    symbols, widest = phasors.shape[1], (places[-1] - places[0]) / fft_size
    step = min(0.1 / (widest * period * (symbols - 1)), MAX_CLOCK_OFFSET)
    half = int(MAX_CLOCK_OFFSET / step) + 1
    score, energy, noise_var, pairs = np.zeros(2 * half + 1), 0.0, 0.0, 0
    for high in range(len(places)):
        for low in range(high):
            sums, before, pairs = np.zeros(-(-symbols // _RUN), np.complex128), 0j, pairs + 1
            for t in range(symbols):
                product = phasors[high, t] * phasors[low, t].conjugate()
                sums[t // _RUN] += product
                energy, noise_var, before = (
                    energy + power_of(product),
                    noise_var + power_of(product - before) * (t > 0),
                    product,
                )
            slope = 2 * math.pi * step * _RUN * period * (places[high] - places[low]) / fft_size
            lines = sums_by_slope(sums, 0.0, -slope, half)
            for n in range(len(score)):
                score[n] += power_of(lines[n]) / symbols

    noise_var, still, best = noise_var / (2 * pairs * (symbols - 1)) + 1e-9 * energy + 1e-300, score[half], 1
    for n in range(len(score)):
        score[n] = score[n] / noise_var - 0.5 * ((n - half) * step / _CLOCK_DEVIATION) ** 2
        best = n if 1 < n < 2 * half and score[n] > score[best] else best
    shift = vertex(score[best - 1], score[best], score[best + 1])
    gain = score[best] + shift * (score[best + 1] - score[best - 1]) / 4 - score[half]
    unexplained = (energy - still) / noise_var - gain - pairs * symbols
    return (best - half + shift) * step if gain > max(2.0, unexplained - 3 * math.sqrt(pairs * symbols)) else 0.0


@kernel
def _remove_carrier(phasors: Complex, period: int, starts: Index, received: Complex) -> float:
    """Derotate these and ``received`` by the residual CFO, the peak of their summed power spectra. Returns it."""
    cycles, run, span = 0.0, 2, 0
    while span < len(starts):
        span = min(run * _RUNS, len(starts))
        step = run / (_OVERSAMPLING * span)  # in cycles a run
        half = int(_MAX_CYCLES / step) + 1
        power, best = np.zeros(2 * half + 1), half
        for p in range(len(phasors)):
            sums, rotation, by = np.zeros(-(-span // run), np.complex128), 1 + 0j, phasor(-cycles)
            for k in range(len(sums)):
                for t in range(k * run, min((k + 1) * run, span)):
                    sums[k], rotation = sums[k] + phasors[p, t] * rotation, rotation * by
            lines = sums_by_slope(sums, 0.0, 2 * math.pi * step, half)
            for n in range(len(power)):
                power[n] += power_of(lines[n])
        for n in range(1, 2 * half):
            best = n if power[n] > power[best] else best
        cycles += (best - half + vertex(power[best - 1], power[best], power[best + 1])) * step / run
        run *= _WIDENING
    left = cycles / period
    for t in range(len(starts)):
        derotation = np.complex64(phasor(-left * starts[t]))
        for p in range(len(phasors)):
            phasors[p, t] *= derotation
        for antenna in range(len(received)):
            row = received[antenna, t]
            for n in range(len(row)):
                row[n] *= derotation
    return left

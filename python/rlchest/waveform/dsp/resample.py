"""Changes a stream's sample rate by any ratio, and delays antennas by fractions of a sample."""

import math
from functools import lru_cache

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel
from rlchest.runtime.simd import FLOAT_LANES, deinterleave, load, splat, sum_of_lanes

# The bursts fill 0.68 of their native rate, and a carrier offset adds to that.
_MIN_RATIO, _MAX_RATIO = 0.72, 1000
_HALF_SPAN = 12  # of the windowed sinc, in samples at the lower rate
_PHASES = 1024  # polyphase branches in such a sample; rounding to the nearest gives an error under -60 dB
_RUN = 256  # samples over which the mixer's phase comes from one table


def check_rate(sample_rate: float, native_rate: float) -> None:
    if not _MIN_RATIO <= sample_rate / native_rate <= _MAX_RATIO:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz does not suit this link, which needs "
            f"{_MIN_RATIO * native_rate:g} to {_MAX_RATIO * native_rate:g} Hz; correct the rate or the link"
        )


@lru_cache(8)  # the search of a band opens many resamplers with one step
def _taps(stretch: float) -> Real:
    """Shape: (phases + 1, 2 * taps), with each tap once for the real part and once for the imaginary."""
    half = 4 * math.ceil(_HALF_SPAN * stretch / 4)  # so that the taps fill whole vectors
    phases = math.ceil(_PHASES / stretch)
    time = np.arange(1 - half, half + 1) - np.arange(phases + 1)[:, None] / phases
    taps = np.sinc(time / stretch) * np.i0(7 * np.sqrt(np.maximum(1 - (time / half) ** 2, 0)))
    return np.repeat(taps / taps.sum(axis=1, keepdims=True), 2, axis=1).astype(np.float32)


class Resampler:
    """Output ``n`` of each antenna is its input at time ``n * step - delay``, however the input is chunked.

    It first mixes down by ``centre``, in cycles an output sample. ``first`` is the index of the first input sample.
    """

    def __init__(self, step: float, delays: Real, centre: float = 0.0, first: int = 0) -> None:
        self._taps = _taps(max(step, 1.0))
        self._half = self._taps.shape[1] // 4
        self._step, self._delays, self._frequency = step, np.asarray(delays, float), centre / step
        self._phasors = np.exp(-2j * np.pi * self._frequency * np.arange(_RUN))
        self._margin = self._half + 1 + math.ceil(self._delays.max())  # of past samples; delays are not negative
        self._kept = np.zeros((len(self._delays), self._margin), np.complex64)
        self._origin, self._made = first - self._margin, math.ceil(first / step)

    def push(self, samples: Complex) -> Complex:
        """Take (antennas, n) samples, and return those that they complete."""
        kept = self._kept.shape[1]
        buffer = np.hstack([self._kept, np.asarray(samples, np.complex64)])
        if self._frequency:
            _mix(buffer, kept, self._origin, self._frequency, self._phasors)
        end = max(math.ceil((self._origin + buffer.shape[1] - self._half - 1) / self._step), self._made)
        out = np.empty((len(buffer), end - self._made), np.complex64)
        _resample(buffer.view(np.float32), self._origin, self._made, self._step, self._delays, self._taps, out)
        keep_from = max(math.floor(end * self._step) - self._margin, self._origin)
        self._kept, self._origin, self._made = buffer[:, keep_from - self._origin :], keep_from, end
        return out

    def finish(self) -> Complex:
        """The samples that the filter still holds."""
        return self.push(np.zeros((len(self._kept), self._margin), np.complex64))


@kernel
def _mix(samples: Complex, first: int, origin: int, frequency: float, phasors: Complex) -> None:
    """Mix down from index ``first`` on. The phase depends only on the position in the stream, ``origin + index``."""
    while first < samples.shape[1]:
        within = (origin + first) % len(phasors)
        base = np.exp(-2j * np.pi * (frequency * (origin + first - within) % 1))
        count = min(len(phasors) - within, samples.shape[1] - first)
        for antenna in range(len(samples)):
            row, some = samples[antenna, first:], phasors[within:]
            for n in range(count):
                row[n] = row[n] * (base * some[n])
        first += count


@kernel
def _resample(pairs: Real, origin: int, first: int, step: float, delays: Real, taps: Real, out: Complex) -> None:
    phases, width = len(taps) - 1, taps.shape[1]
    for antenna in range(len(out)):
        for n in range(out.shape[1]):
            time = (first + n) * step - delays[antenna]
            whole = math.floor(time)
            phase, start = int((time - whole) * phases + 0.5), 2 * (whole - origin + 1) - width // 2
            total = splat(0.0, 1)
            for k in range(0, width, FLOAT_LANES):
                total += load(pairs, (antenna, start + k)) * load(taps, (phase, k))
            real, imag = deinterleave(total, splat(0.0, 1))
            out[antenna, n] = complex(sum_of_lanes(real), sum_of_lanes(imag))

"""Changes a stream's sample rate by any ratio, and delays antennas by fractions of a sample."""

import math

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel
from rlchest.runtime.simd import FLOAT_LANES, load, splat, store, zeroed

# The bursts fill 0.68 of their native rate, and a carrier offset adds to that.
_LEAST_RATIO, _MOST_RATIO = 0.72, 1000
_HALF_SPAN = 12  # of the windowed sinc, in samples at the lower rate
_PHASES = 1024  # steps of time within such a sample; rounding to them errs by under -60 dB


def check_rate(sample_rate: float, native_rate: float) -> None:
    if not _LEAST_RATIO <= sample_rate / native_rate <= _MOST_RATIO:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz does not suit this link, which needs "
            f"{_LEAST_RATIO * native_rate:g} to {_MOST_RATIO * native_rate:g} Hz; correct the rate or the link"
        )


class Resampler:
    """Output ``n`` of each antenna is its input at time ``n * step - delay``, however the input is pushed."""

    def __init__(self, step: float, delays: Real) -> None:
        stretch = max(step, 1.0)
        self._half = 4 * math.ceil(_HALF_SPAN * stretch / 4)  # so that the taps fill whole vectors
        phases = math.ceil(_PHASES / stretch)
        time = np.arange(1 - self._half, self._half + 1) - np.arange(phases + 1)[:, None] / phases
        taps = np.sinc(time / stretch) * np.i0(7 * np.sqrt(np.maximum(1 - (time / self._half) ** 2, 0)))
        self._taps = np.repeat(taps / taps.sum(axis=1, keepdims=True), 2, axis=1).astype(np.float32)
        self._step, self._delays = step, np.asarray(delays, float)
        self._margin = self._half + 1 + math.ceil(self._delays.max())  # of past samples; delays are not negative
        self._kept = np.zeros((len(self._delays), self._margin), np.complex64)
        self._origin, self._made = -self._margin, 0

    def push(self, samples: Complex) -> Complex:
        """Take (antennas, n) samples, and return those that they complete."""
        buffer = np.hstack([self._kept, np.asarray(samples, np.complex64)])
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
def _resample(pairs: Real, origin: int, first: int, step: float, delays: Real, taps: Real, out: Complex) -> None:
    phases, width = len(taps) - 1, taps.shape[1]
    lanes = zeroed((FLOAT_LANES,), np.float32)
    for antenna in range(len(out)):
        for n in range(out.shape[1]):
            time = (first + n) * step - delays[antenna]
            whole = math.floor(time)
            phase, start = int((time - whole) * phases + 0.5), 2 * (whole - origin + 1) - width // 2
            total = splat(0.0, 1)
            for k in range(0, width, FLOAT_LANES):
                total += load(pairs, (antenna, start + k)) * load(taps, (phase, k))
            store(lanes, 0, total)
            real = imag = np.float32(0)
            for lane in range(0, FLOAT_LANES, 2):
                real, imag = real + lanes[lane], imag + lanes[lane + 1]
            out[antenna, n] = complex(real, imag)

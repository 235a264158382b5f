"""The root-raised-cosine pulse at two samples a symbol, and the filter that applies it."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import leaf
from rlchest.runtime.simd import FLOAT_LANES, load_like, splat, store

ROLLOFF = 0.35
HALF_SPAN = 12  # samples on each side of the peak; truncation leaves intersymbol interference under -45 dB
RUN = 2 * FLOAT_LANES  # the samples that `fir` makes at a time
_PHASES = 64  # steps of delay within a sample


def root_raised_cosine(time: Real) -> Real:
    """The pulse at ``time`` symbols from its peak. Its samples at two a symbol have unit energy."""
    # This form, a sum of three sincs, has no removable singularities.
    edges = sum(np.sinc(ROLLOFF * time + side / 4) * np.cos(np.pi * (time + side / 4)) for side in (1, -1))
    return ((1 - ROLLOFF) * np.sinc((1 - ROLLOFF) * time) + ROLLOFF * edges) / np.sqrt(2)


# MATCHED[p] is the pulse delayed by p / _PHASES of a sample.
_TIMES = np.arange(-HALF_SPAN, HALF_SPAN + 2) - np.arange(_PHASES)[:, None] / _PHASES
MATCHED = np.where(abs(_TIMES) <= HALF_SPAN + 0.5, root_raised_cosine(_TIMES / 2), 0).astype(np.float32)
MAIN_LOBE = MATCHED[:, HALF_SPAN - 3 : HALF_SPAN + 5].copy()  # nearly all the gain, for a third of the work
PULSE = MATCHED[0, :-1].copy()


@leaf
def fir_run(values: Real, first: int, taps: Real, stride: int) -> Any:
    """One `RUN` of `fir`'s output as four vectors, from the samples' interleaved real and imaginary ``values``."""
    total = splat(0.0, 4)
    for k in range(len(taps)):
        total += load_like(values, 2 * (first + stride * k), total) * taps[k]
    return total


@leaf
def fir(samples: Complex, first: int, taps: Real, stride: int, out: Complex) -> None:
    """``out[n] = sum(taps[k] * samples[first + n + stride * k])``. The length of ``out`` is a multiple of `RUN`."""
    for n in range(0, len(out), RUN):
        store(out.view(np.float32), 2 * n, fir_run(samples.view(np.float32), first + n, taps, stride))


@leaf
def placed(time: float, matched: Real, span: int, length: int) -> tuple[int, Real]:
    """The first sample and the taps of the matched filter at ``time``. ``matched`` is `MATCHED` or `MAIN_LOBE`.

    The first sample is clamped so that ``span`` outputs stay within ``length`` samples.
    """
    steps = int(np.rint(time * len(matched)))
    first = min(max(steps // len(matched) + 1 - matched.shape[1] // 2, 0), length - span - matched.shape[1])
    return first, matched[steps % len(matched)]


@leaf
def matched_at(samples: Complex, time: float, matched: Real, out: Complex) -> None:
    """The matched filter's output at ``time``, ``time + 1``, ... samples."""
    first, taps = placed(time, matched, len(out), len(samples))
    fir(samples, first, taps, 1, out)


@leaf
def energy_of(samples: Complex) -> float:
    """The total energy, plus a tiny constant so that it is never 0."""
    parts, total = samples.view(np.float32), np.float32(1e-30)
    for n in range(len(parts)):
        total += parts[n] * parts[n]
    return float(total)

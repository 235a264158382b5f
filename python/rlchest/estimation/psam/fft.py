"""Interpolation between pilots by zero-padding their spectrum, in overlapped windows."""

import numpy as np

from rlchest.arrays import Complex
from rlchest.runtime import fft

WINDOW = 64  # pilots in one transform
_MARGIN, _KEPT = WINDOW // 4, WINDOW // 2
_RISE = np.sin(np.pi / 2 * (np.arange(_MARGIN) + 0.5) / _MARGIN) ** 2
_TAPER = np.r_[_RISE, np.ones(_KEPT), _RISE[::-1]].astype(np.float32)


def interpolate(pilots: Complex, factor: int) -> Complex:
    """``factor`` values per period, from the first pilot up to the last. Shapes: (..., n + 1) -> (..., n * factor).

    A transform takes its window as periodic, which distorts both ends, so only the middle half of each is kept, and
    the rest is tapered to 0 for continuity. Where the first and last windows reach past the pilots, those are reflected
    through the end point, which keeps the channel's value and slope.
    """
    periods = pilots.shape[-1] - 1
    padding = [(0, 0)] * (pilots.ndim - 1) + [(_MARGIN, _MARGIN + -periods % _KEPT)]
    extended = np.pad(pilots, padding, "reflect", reflect_type="odd")
    windows = np.lib.stride_tricks.sliding_window_view(extended, WINDOW, axis=-1)[..., ::_KEPT, :]
    middles = zero_padded(windows * _TAPER, factor)[..., _MARGIN * factor : (_MARGIN + _KEPT) * factor]
    return middles.reshape(*pilots.shape[:-1], -1)[..., : periods * factor]


def zero_padded(window: Complex, factor: int) -> Complex:
    """The paper's interpolation of one window of even length. Shapes: (..., n) -> (..., n * factor)."""
    half = window.shape[-1] // 2
    spectrum = fft.fft(window, norm="forward")
    spectrum[..., half] /= 2  # the Nyquist bin belongs to both sides
    padded = np.zeros((*window.shape[:-1], 2 * half * factor), spectrum.dtype)
    padded[..., : half + 1], padded[..., -half:] = spectrum[..., : half + 1], spectrum[..., half:]
    result: Complex = fft.ifft(padded, norm="forward", overwrite_x=True)
    return result

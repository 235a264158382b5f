"""One transmitter's channel over many packets: its delay profile and its Doppler spectrum."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.wifi.coherence import Aligner

MIN_PACKETS = 8  # in a window of the Doppler spectrum
_WINDOW = 0.25  # seconds, over which a walker's speed is about constant
_PACKETS_A_WINDOW = 24  # on average, at least; sparser traffic gets a longer window
_CELLS = 32  # of width 1 / window, on each side of 0 Hz
_FREQUENCIES, _MAX_WINDOWS, _STEPS_A_WINDOW = 257, 600, 16
_NEIGHBOURS = 6  # from which an unused tone is interpolated


class Series(NamedTuple):
    """Coherent channels of one format, in order of time."""

    times: Real  # (packets,)
    frequencies: Real  # (subcarriers,)
    channel: Complex  # (packets, subcarriers, antennas, streams)
    centre_frequency: float | None
    format: str
    left_out: int  # packets of other formats, streams or centre frequencies


class DopplerSpectrum(NamedTuple):
    times: Real  # the middle of each window
    frequencies: Real  # positive for a path that shortens
    power: Real  # (windows, frequencies), over the channel's mean power; NaN where a window has too few packets
    window: float  # in seconds


def series_of(csi: dict[str, Any], start: float = -np.inf, end: float = np.inf) -> Series:
    """From one transmitter's arrays of `load_csi`, between these times.

    Formats differ in their tones, scale and cyclic shifts, and a change between them would look like motion. So
    only the most frequent kind of packet is kept.
    """
    times, present = csi["time"], np.isfinite(csi["channel"])
    rows = np.flatnonzero((times >= start) & (times < end) & present.any(axis=(1, 2, 3)))
    if not rows.size:
        raise InputError(
            f"no packet lies in that part; they are from {times.min():.6g} to {times.max():.6g} s (--start, --duration)"
        )
    streams, centres = present.any(axis=(1, 2)).sum(axis=1), np.nan_to_num(csi["centre_frequency"])
    kinds = list(zip(csi["format"][rows].tolist(), streams[rows].tolist(), centres[rows].tolist(), strict=True))
    name, count, centre = commonest = Counter(kinds).most_common(1)[0][0]
    kept = rows[[kind == commonest for kind in kinds]]
    kept = kept[np.argsort(times[kept], kind="stable")]
    tones = present[kept][..., :count].all(axis=(0, 2, 3))
    if np.count_nonzero(tones) <= _NEIGHBOURS:
        raise InputError("the packets have too few subcarriers in common; choose a part with --start and --duration")
    channel, frequencies = csi["channel"][kept][:, tones, :, :count], csi["frequencies"][tones]
    if not csi["coherent"]:
        aligner = Aligner()
        for packet in channel:
            packet *= aligner.correction(packet, frequencies)
    return Series(times[kept], frequencies, channel, centre or None, name, len(rows) - len(kept))


def delay_profile(channel: Complex, frequencies: Real, delays: Real) -> Real:
    """The mean power at each delay, under a Hann window. A path of gain ``a`` peaks at ``|a|^2``.

    Shapes: channel (packets, subcarriers, antennas, streams) -> (delays,).
    """
    spacing = np.diff(frequencies).min()
    tones = np.rint(frequencies / spacing)
    grid = np.arange(tones[0], tones[-1] + 1)
    window = np.hanning(len(grid) + 2)[1:-1]
    transform = (np.exp(2j * np.pi * np.outer(delays, grid * spacing)) * window / window.sum()) @ _filling(tones, grid)
    rows = np.moveaxis(channel, 1, 0).reshape(len(tones), -1).astype(complex)
    covariance = rows @ rows.conj().T / rows.shape[1]
    return np.sum((transform @ covariance) * transform.conj(), axis=1).real


def _filling(tones: Real, grid: Real) -> Real:
    """Lagrange interpolation (grid, tones). The hole at DC would otherwise put a floor 29 dB under each path."""
    matrix = np.zeros((len(grid), len(tones)))
    for row, tone in zip(matrix, grid, strict=True):
        near = np.argsort(abs(tones - tone), kind="stable")[:_NEIGHBOURS]
        for place in near:
            others = tones[near[near != place]]
            row[place] = np.prod((tone - others) / (tones[place] - others))
    return matrix


def doppler_spectrum(
    series: Series, window: float | None = None, max_doppler: float | None = None, *, keep_common: bool = False
) -> DopplerSpectrum | None:
    """A short-time DFT at the packets' own times, or None if they are too few.

    ``P(f) = mean |sum_n w_n (H_n - S) exp(-2j pi f t_n)|^2 / mean |H|^2``, where the Hann weights ``w`` sum to 1,
    the static channel is ``S = sum_n w_n H_n``, and the means are over subcarriers, antennas and streams.

    Unless ``keep_common``, each ``H_n`` also loses its part along ``S`` and ``S`` times the frequency, which is what a
    small change of gain, phase or timing adds. Aligning removes only the imaginary half of an echo's part there, and
    the real half would show at both ``f`` and ``-f``.
    """
    times, channel, steps = series.times, series.channel, np.diff(series.times)
    if np.count_nonzero(steps) < 2 * MIN_PACKETS - 1:
        return None
    span, rows = float(times[-1] - times[0]), channel.reshape(len(times), -1)
    window = min(window or min(max(_WINDOW, _PACKETS_A_WINDOW * float(steps.mean())), 0.75 * span), span)
    limit = max_doppler or min(0.5 / float(np.median(steps[steps > 0])), _CELLS / window)
    frequencies = np.linspace(-limit, limit, _FREQUENCIES)
    count = int(min(max(_STEPS_A_WINDOW * (span / window - 1), 0) + 2, _MAX_WINDOWS))
    middles = np.linspace(times[0] + window / 2, times[-1] - window / 2, count)
    slopes = np.repeat(series.frequencies / abs(series.frequencies).max(), channel[0, 0].size)
    power = np.full((count, len(frequencies)), np.nan)
    for spectrum, middle in zip(power, middles, strict=True):
        part = slice(*np.searchsorted(times, (middle - window / 2, middle + window / 2)))
        weights = np.cos(np.pi * (offsets := times[part] - middle) / window) ** 2
        if len(offsets) >= MIN_PACKETS and weights.any():
            weights /= weights.sum()
            transform = np.exp(-2j * np.pi * np.outer(frequencies, offsets)) * weights
            moving = rows[part] - (static := weights @ rows[part])
            if not keep_common:
                common = np.linalg.qr(np.stack([static, static * slopes], axis=1))[0]
                moving -= moving @ common.conj() @ common.T
            spectrum[:] = np.mean(abs(transform @ moving) ** 2, axis=1)
    if np.isnan(power).all():
        return None
    return DopplerSpectrum(middles, frequencies, power / (np.mean(abs(rows) ** 2, dtype=float) or 1), window)

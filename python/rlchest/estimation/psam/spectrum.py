"""Learns the fading's Doppler rate, the centre of its spectrum, and the noise, from a frame's known symbols.

All three are maximum-likelihood values. The centre is the residual carrier frequency offset (CFO).
"""

from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.estimation.psam.bands import Bands
from rlchest.runtime.jit import kernel, leaf

_RIDGES = 10 ** (np.arange(20, -60, -2.5) / 10)  # the ratios of noise to channel power that are tried
_RESIDUAL_FLOOR = 1e-5  # of the received power, below which float32 sums hold only rounding
_STEPS = (1 / 128, 1 / 256, 1 / 1024)  # of the CFO search, in cycles per pilot period: from half a frame's resolution
_OFFSET_THRESHOLD = 3.0  # the log-likelihood by which another centre must beat 0


class FadingFit(NamedTuple):
    band: Index  # (frames,): into `DOPPLERS`
    centre: Real  # (frames,): the residual CFO, in cycles per pilot period
    ridge: Real  # (frames, rx): each antenna's noise power over its channel's
    residual: Complex  # (frames, rx, rx): sum(e e^H) over the known slots, where e is the fit's residual
    degrees_of_freedom: Real  # (frames,): the degrees of freedom in ``residual``


class FadingLearner:
    """For ``slots`` known slots in runs at ``times``, in pilot periods. Each run's ``sum(x x^H)`` is ``g I``."""

    def __init__(self, bands: Bands, times: Real, slots: int, tx: int) -> None:
        # At the best noise variance, -ln p = slots * ln(unexplained power * complexity_penalty) + constant.
        log_volume = np.add.reduceat(np.log1p(bands.known_energy[:, None] / _RIDGES), bands.starts[:-1])
        complexity_penalty = np.exp(log_volume * tx / slots)
        gains = 1 / (bands.known_energy[:, None] + _RIDGES)
        self._model = bands.starts, bands.basis[:, : len(times)].copy(), gains, complexity_penalty, slots
        self._times, self._known_energy = times, bands.known_energy

    def learn(self, cross: Complex, power: Complex) -> FadingFit:
        """From each run's ``sum(y x^H)``, shaped (frames, runs, rx, tx), and ``sum(y y^H)`` over all of them."""
        frames, _, rx, _ = cross.shape
        found = FadingFit(
            np.empty(frames, np.int64), np.empty(frames), np.empty((frames, rx)), power.copy(), np.empty(frames)
        )
        _learn(cross, self._times, self._model, self._known_energy, tuple(found))
        return found


@leaf
def derotated_planes(cross: Complex, phasors: Complex, planes: Real) -> None:
    """``cross * conj(phasors)`` as real and imaginary rows. Shapes: (n, rx, tx), (n,) -> (rx, 2 tx, n)."""
    for r in range(cross.shape[1]):
        for t in range(cross.shape[2]):
            for n in range(len(cross)):
                value = cross[n, r, t] * np.conj(phasors[n])
                planes[r, 2 * t, n], planes[r, 2 * t + 1, n] = value.real, value.imag


@leaf
def inner(a: Real, b: Real) -> float:
    """The inner product over the length of ``b``."""
    total = np.float32(0)
    for n in range(len(b)):
        total += a[n] * b[n]
    return float(total)


@leaf
def _centre_on(centre: float, cross: Complex, times: Real, work: Any) -> None:
    planes, phasors = work[:2]
    phasor, step, gap = np.exp(2j * np.pi * centre * times[0]), 1 + 0j, 0.0
    for n in range(len(times)):
        if n and abs(times[n] - times[n - 1] - gap) > 1e-9:
            gap = times[n] - times[n - 1]
            step = np.exp(2j * np.pi * centre * gap)
        phasors[n] = phasor = phasor * step
    derotated_planes(cross, phasors, planes)


@leaf
def _cost(band: int, power: Complex, model: Any, work: Any) -> float:
    """``-ln p`` of the derotated planes under this band. Each antenna's best ridge is stored in ``work``."""
    starts, basis, gains, complexity_penalty, slots = model
    planes, _, explained, ridge = work
    cost = 0.0
    for r in range(len(planes)):
        total, least = power[r, r].real, np.inf
        for level in range(len(explained)):
            explained[level] = 0
        for row in range(starts[band], starts[band + 1]):
            energy = 0.0
            for part in range(planes.shape[1]):
                energy += inner(basis[row], planes[r, part]) ** 2
            for level in range(len(explained)):
                explained[level] += energy * gains[row, level]
        for level in range(len(explained)):
            value = (max(total - explained[level], 0.0) + _RESIDUAL_FLOOR * total) * complexity_penalty[band, level]
            if value < least:
                least, ridge[r] = value, _RIDGES[level]
        cost += slots * np.log(least + 1e-300)
    return cost


@leaf
def _descend(band: int, power: Complex, model: Any, work: Any) -> tuple[float, int]:
    """The cost and index of the band at the local minimum reached from ``band``."""
    least, best = _cost(band, power, model, work), band
    for way in (-1, 1):
        for trial in range(band + way, len(model[0]) - 1 if way > 0 else -1, way):
            cost = _cost(trial, power, model, work)
            if not cost < least:
                break
            least, best = cost, trial
        if best != band:
            break
    return least, best


@leaf
def _scan(power: Complex, model: Any, work: Any) -> tuple[float, int]:
    """As `_descend`, but over every band: all that are too narrow cost alike, which would stall a descent."""
    least, best = np.inf, 0
    for band in range(len(model[0]) - 1):
        cost = _cost(band, power, model, work)
        if cost < least:
            least, best = cost, band
    return least, best


@leaf
def _centroid(cross: Complex, power: Complex, times: Real) -> float:
    """The mean phase rotation from one pilot to the next, in cycles."""
    total = 0j
    for n in range(1, len(times)):
        if abs(times[n] - times[n - 1] - 1) < 1e-9:
            for r in range(cross.shape[1]):
                for t in range(cross.shape[2]):
                    total += cross[n, r, t] * np.conj(cross[n - 1, r, t]) * (1 / (power[r, r].real + 1e-300))
    return float(np.angle(total)) / (2 * np.pi)


@leaf
def _search(cross: Complex, power: Complex, times: Real, model: Any, work: Any) -> tuple[int, float]:
    """The best band and centre: either at 0, or by local search from the better of 0 and the spectrum's centroid."""
    _centre_on(0.0, cross, times, work)
    cost_at_zero, band_at_zero = _scan(power, model, work)
    centre = _centroid(cross, power, times)
    _centre_on(centre, cross, times, work)
    least, band = _scan(power, model, work)
    if cost_at_zero < least:  # near the Nyquist limit J0 is negative between pilots, and the centroid misleads
        least, band, centre = cost_at_zero, band_at_zero, 0.0
    for size in _STEPS:
        start = centre
        for step in (-size, size):
            while abs(centre + step) < 0.5:
                _centre_on(centre + step, cross, times, work)
                cost, trial = _descend(band, power, model, work)
                if not cost < least:
                    break
                least, band, centre = cost, trial, centre + step
            if centre != start:
                break
    return (band, centre) if least + _OFFSET_THRESHOLD < cost_at_zero else (band_at_zero, 0.0)


@kernel
def _learn(cross: Complex, times: Real, model: Any, known_energy: Real, found: Any) -> None:
    bands, centres, ridges, residuals, degrees_of_freedom = found
    starts, basis, _, _, slots = model
    frames, runs, rx, tx = cross.shape
    planes, phasors = np.empty((rx, 2 * tx, runs), np.float32), np.empty(runs, np.complex64)
    explained, match = np.empty(len(_RIDGES)), np.empty(rx, np.complex128)
    for frame in range(frames):
        work, residual = (planes, phasors, explained, ridges[frame]), residuals[frame]
        band, centre = bands[frame], centres[frame] = _search(cross[frame], residual, times, model, work)
        _centre_on(centre, cross[frame], times, work)
        _cost(band, residual, model, work)

        # One ridge for all antennas keeps the residual a covariance.
        ridge, degrees_of_freedom[frame] = ridges[frame].min(), slots
        for r in range(rx):
            residual[r, r] *= 1 + _RESIDUAL_FLOOR
        for row in range(starts[band], starts[band + 1]):
            gain = 1 / (known_energy[row] + ridge)
            removed = gain * (2 - known_energy[row] * gain)
            degrees_of_freedom[frame] -= tx * known_energy[row] * gain
            for t in range(tx):
                for r in range(rx):
                    match[r] = complex(inner(basis[row], planes[r, 2 * t]), inner(basis[row], planes[r, 2 * t + 1]))
                for i in range(rx):
                    for j in range(rx):
                        residual[i, j] -= removed * match[i] * np.conj(match[j])

"""What a frame's pilots say about the kind of channel that it met: noise, powers, delay spread and Doppler spread.

Both spectra are taken as Gaussian, and their widths are those that make the pilots most probable.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.grid.tiles import Tiling, in_tiles
from rlchest.estimation.noise import shrink_covariance
from rlchest.runtime.jit import kernel
from rlchest.waveform.ofdm_grid import PILOT_SPACING

# The widths that are tried, as standard deviations. At a spacing of 15 kHz they run from 35 ns to 2.3 us, and from
# 9 Hz to 560 Hz, which is about all that the pilots' spacing can show.
_DELAYS = 0.034 / 2 ** np.arange(0, 6.1, 2 / 3)  # in cycles a tone
_DOPPLERS = 0.04 / 2 ** np.arange(7.0)  # in cycles a symbol
# Where the pilots say little, this log-normal belief decides: 0.4 us and 70 Hz, give or take a factor of 3.
_UNUSUAL = 0.5 * (np.log(_DOPPLERS / 0.005)[:, None] ** 2 + np.log(_DELAYS / 0.006) ** 2) / np.log(3) ** 2
_LEAST_NOISE = 1e-4  # of the signal, since the sums are float32
_NOISE_ALONE = 0.9  # the noise's share of a component, above which the signal in it is ignored
_FAINTEST_SHAPE = 0.2  # its energy over a tile, in noise variances; all data as pilots would find a sixth of that
_MOST_SHAPES, _MOST_UNKNOWNS = 32, 128  # a layer, and over all layers


class Prior(NamedTuple):
    """Over a tile, a layer's channel is ``sqrt(power) basis @ c``, with ``c ~ CN(0, I)`` for each antenna."""

    basis: Real  # (elements, shapes): orthogonal columns
    products: Real  # (elements, shapes^2): of every two columns
    power: Real  # (layers,)
    missed: Real  # (elements,): the share of the power that the basis leaves out

    def of_layer(self, layer: int) -> "Prior":
        return self._replace(power=self.power[layer : layer + 1])


class Learned(NamedTuple):
    prior: Prior  # for slots that have been whitened, and rid of the delay
    colour: Complex  # (rx, rx): the Cholesky factor of the noise covariance
    delay: float  # the mean, in cycles a tone
    delay_spread: float
    doppler_spread: float  # in cycles a symbol


def learn(tiling: Tiling, received: Complex) -> Learned:
    """From one frame's (slots, rx)."""
    grid = tiling.grid
    pilots = grid.despread(received).astype(complex)
    level = np.sqrt(np.mean(pilots.real**2 + pilots.imag**2, axis=(0, 1, 2)))
    level = np.maximum(level, max(1e-6 * level.max(), 1e-18))
    pilots /= level
    delay = -np.angle(np.vdot(*grid.neighbours(pilots))) / (2 * np.pi * PILOT_SPACING)
    pilots *= np.exp(2j * np.pi * delay * grid.pilot_tones)[:, None, None]
    pilots = in_tiles(pilots, len(tiling.pilot_times), len(tiling.pilot_tones))

    in_time, in_frequency = _lattice_shapes(tiling)
    best, noise, share = _likeliest(pilots, in_time, in_frequency)
    # The components that hold next to no signal show how the antennas' noise is related.
    pilots = pilots.reshape(-1, *pilots.shape[2:]) / np.sqrt(noise)
    components = _kron(in_time.vectors[best[0]], in_frequency.vectors[best[1]]).T @ pilots.reshape(len(pilots), -1)
    residual = components.reshape(pilots.shape).swapaxes(1, 2)[share > _NOISE_ALONE].reshape(-1, len(noise))
    covariance = _covariance(residual.T @ residual.conj(), len(residual) + 1.0)
    colour = np.linalg.cholesky(covariance + _LEAST_NOISE * np.eye(len(noise)))

    white = pilots.reshape(-1, len(noise)) @ np.linalg.inv(colour).T
    total = np.mean(abs(white.reshape(pilots.shape)) ** 2, axis=(0, 1, 3))
    power = np.maximum(total - 1, (grid.layers / white.size) ** 0.5) / grid.cover  # no less than its standard error
    colour *= (level * np.sqrt(noise * grid.cover))[:, None]
    return Learned(_prior(tiling, *best, power), colour, float(delay), _DELAYS[best[1]], _DOPPLERS[best[0]])


def across_tones(tones: Real, channel: Complex) -> tuple[Prior, Complex, float]:
    """The same for a channel that holds still, from a noisy estimate (tones, rx, layers) of it on every tone.

    Returns the prior, each tone's factor that removes the mean delay, and the variance of the estimate's error.
    """
    lower, upper = np.nonzero(tones[:, None] + 1 == tones)
    ramp = np.exp(-1j * np.angle(np.vdot(channel[lower], channel[upper])) * tones)
    level, shapes = np.mean(abs(channel) ** 2), _smooth_shapes(tones, _DELAYS)
    components = shapes.vectors.swapaxes(1, 2) @ (channel.reshape(len(tones), -1) * ramp[:, None])
    energy = np.mean(abs(components.reshape(-1, *channel.shape)) ** 2, axis=2).swapaxes(1, 2)[:, None] / level
    misfit, power, noise = _fit_variances(energy.astype(np.float32, order="C"), shapes.values.astype(np.float32))
    best = misfit.argmin()
    basis = (shapes.vectors[best] * np.sqrt(shapes.values[best]))[:, -_MOST_SHAPES:]
    return _prior_of(basis, level * power[best, 0]), ramp, float(level * noise[best, 0])


class _Shapes(NamedTuple):
    """The eigenvectors of a smooth channel's correlation along one axis, for each width."""

    values: Real  # (widths, n)
    vectors: Real  # (widths, n, n)
    outer: Real  # (widths * n, n^2): each vector times itself


def _smooth_shapes(places: Real, widths: Real) -> _Shapes:
    lags = places[:, None] - places
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (2 * np.pi * widths[:, None, None] * lags) ** 2))
    outer = np.einsum("wai,wbi->wiab", vectors, vectors).reshape(-1, len(places) ** 2)
    return _Shapes(np.maximum(values, 0), vectors, outer)


@lru_cache(32)
def _lattice_shapes(tiling: Tiling) -> tuple[_Shapes, _Shapes]:
    return _smooth_shapes(tiling.pilot_times, _DOPPLERS), _smooth_shapes(tiling.pilot_tones, _DELAYS)


def _kron(a: Real, b: Real) -> Real:
    return (a[:, None, :, None] * b[:, None]).reshape(len(a) * len(b), -1)


def _likeliest(pilots: Complex, in_time: _Shapes, in_frequency: _Shapes) -> tuple[tuple[int, int], Real, Real]:
    """The best Doppler and delay widths' numbers, each antenna's noise, and its share of each (component, layer)."""
    times, tones, tiles, layers, rx = pilots.shape
    rows = np.ascontiguousarray(pilots.reshape(times * tones, tiles, -1).transpose(2, 0, 1)).view(float)
    sample = (rows @ rows.swapaxes(1, 2)).reshape(-1, times, tones, times, tones).swapaxes(2, 3) / tiles
    energy = in_time.outer @ sample.reshape(-1, times**2, tones**2) @ in_frequency.outer.T
    energy = energy.reshape(layers, rx, len(_DOPPLERS), times, len(_DELAYS), tones).transpose(2, 4, 1, 0, 3, 5)
    values = (in_time.values[:, None, :, None] * in_frequency.values[:, None]).reshape(_UNUSUAL.size, -1)
    energy = energy.astype(np.float32, order="C").reshape(_UNUSUAL.size, rx, layers, -1)
    misfit, power, noise = _fit_variances(energy, values.astype(np.float32))
    best = int(np.argmin(tiles * misfit + _UNUSUAL.ravel()))
    share = 1 / (1 + np.outer(values[best], np.mean(power[best] / noise[best, :, None], axis=0)))
    return divmod(best, len(_DELAYS)), noise[best], share


@kernel
def _fit_variances(energy: Real, values: Real) -> tuple[Real, Real, Real]:
    """Fit ``power * values + noise`` to the components' mean energy, by the fixed point of maximum likelihood.

    Shapes: energy (trials, rx, layers, components), values (trials, components). Returns each trial's negative
    log-likelihood, its power (rx, layers) and its noise (rx,).
    """
    trials, rx, layers, components = energy.shape
    misfit, power, noise = np.zeros(trials), np.ones((trials, rx, layers)), np.full((trials, rx), 0.1)
    for trial in range(trials):
        for r in range(rx):
            for _ in range(8):
                seen = expected = np.float32(0)
                for layer in range(layers):
                    signal, floor = np.float32(power[trial, r, layer]), np.float32(noise[trial, r])
                    own_seen = own_expected = np.float32(0)
                    for n in range(components):
                        weight = np.float32(1) / (signal * values[trial, n] + floor)
                        weighted = energy[trial, r, layer, n] * weight * weight
                        seen, own_seen = seen + weighted, own_seen + weighted * values[trial, n]
                        expected, own_expected = expected + weight, own_expected + weight * values[trial, n]
                    power[trial, r, layer] = max(signal * own_seen / own_expected, 1e-2 * floor)
                noise[trial, r] = max(noise[trial, r] * seen / expected, _LEAST_NOISE)
            for layer in range(layers):
                product = 1.0  # of at most 52 variances, none under _LEAST_NOISE
                for n in range(components):
                    variance = power[trial, r, layer] * values[trial, n] + noise[trial, r]
                    misfit[trial] += energy[trial, r, layer, n] / variance
                    product *= variance
                misfit[trial] += np.log(product)
    return misfit, power, noise


@kernel
def _covariance(residual: Complex, freedom: float) -> Complex:
    """The noise covariance of antennas whose variances are known to be 1."""
    for r in range(len(residual)):
        residual[r, r] = max(residual[r, r].real, freedom)
    shrink_covariance(residual, freedom)
    scale = 1 / np.sqrt(np.diag(residual).real)
    return residual * np.outer(scale, scale)


@lru_cache(256)
def _tile_shapes(tiling: Tiling, doppler: int, delay: int) -> tuple[Real, Real]:
    """The strongest shapes' energies over a tile, and the shapes at that energy: (shapes,), (elements, shapes)."""
    in_time = _smooth_shapes(np.arange(tiling.symbols), _DOPPLERS[[doppler]])
    in_frequency = _smooth_shapes(np.arange(tiling.tones), _DELAYS[[delay]])
    energy = np.outer(in_time.values, in_frequency.values)
    a, b = np.unravel_index(np.argsort(-energy, axis=None, kind="stable")[:_MOST_SHAPES], energy.shape)
    shapes = in_time.vectors[0][tiling.symbol][:, a] * in_frequency.vectors[0][tiling.tone][:, b]
    return energy[a, b], shapes * np.sqrt(energy[a, b])


def _prior(tiling: Tiling, doppler: int, delay: int, power: Real) -> Prior:
    energy, _ = _tile_shapes(tiling, doppler, delay)
    count = np.clip(np.count_nonzero(energy * power.max() > _FAINTEST_SHAPE), 1, _MOST_UNKNOWNS // len(power))
    return _leading(tiling, doppler, delay, int(count))._replace(power=power.astype(np.float32))


@lru_cache(64)
def _leading(tiling: Tiling, doppler: int, delay: int, count: int) -> Prior:
    return _prior_of(_tile_shapes(tiling, doppler, delay)[1][:, :count], np.ones(1))


def _prior_of(basis: Real, power: Real) -> Prior:
    """For the leading eigenvectors of a correlation matrix, each times the root of its eigenvalue."""
    missed = np.maximum(1 - np.sum(basis**2, axis=1), 0).astype(np.float32)
    basis = basis.astype(np.float32, order="C")
    return Prior(basis, (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1), power.astype(np.float32), missed)

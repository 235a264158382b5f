"""The linear MMSE estimate of every stream's channel at once, from pilots and from data used as pilots."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.basis import Basis, basis_of
from rlchest.grid.layout import Grid
from rlchest.grid.solver import Solution, solve
from rlchest.runtime.jit import kernel

_PILOT_MARGIN = 4  # pilots alone show fewer functions than all the data; this many times their energy sizes the basis


class Spectrum(NamedTuple):
    """Of the channel along one axis, in cycles an element. Along frequency, a delay is a negative centre."""

    centre: float
    spread: float  # the standard deviation


class Prior(NamedTuple):
    doppler: Spectrum
    delay: Spectrum
    power: Real  # (streams,): of each one's channel to an antenna
    profile: str = "decaying"  # the delay spectrum's shape, among `basis.SHAPES`


class ChannelEstimate(NamedTuple):
    channel: Complex  # (antennas, streams, symbols, subcarriers)
    error: Real  # (streams, symbols, subcarriers): its variance


class Observations(NamedTuple):
    """What each element says about its channel: the terms of the sums ``G`` and ``C``."""

    gram: Real  # (streams, streams, ...): weight x x^H, as real parts on and below the diagonal and imaginary above
    cross: Complex  # (antennas, streams, ...): weight y x^H
    pilots_only: bool = False  # ``gram`` is that of the grid's own pilots, so its sums are kept


def observe(received: Complex, symbols: Complex, weight: Real) -> Observations:
    """Shapes: (antennas, ...), (streams, ...) and (...), where ``weight`` is the inverse of an element's noise."""
    symbols = np.ascontiguousarray(symbols, np.complex64)
    weighted = symbols.conj() * weight.astype(np.float32, copy=False)
    gram = _packed_outer(*(each.reshape(len(each), -1) for each in (symbols, weighted)))
    return Observations(gram.reshape(len(symbols), *symbols.shape), received[:, None] * weighted)


def unpacked(gram: Real) -> Complex:
    """`Observations.gram` as complex matrices."""
    lower, transposed = np.tri(len(gram), dtype=np.float32)[..., None, None], gram.swapaxes(0, 1)
    upper = 1 - lower
    return lower * gram + upper * transposed + 1j * (upper * gram - upper.swapaxes(0, 1) * transposed)


def turned_gram(gram: Real, turns: Complex) -> Real:
    """`Observations.gram` as it is when each stream's symbols are multiplied by its ``turns``, of magnitude 1."""
    turned = gram.copy()
    for i, j in zip(*np.triu_indices(len(gram), 1), strict=True):
        entry = (gram[j, i] + 1j * gram[i, j]) * (turns[i] * turns[j].conj())
        turned[j, i], turned[i, j] = entry.real, entry.imag
    return turned


def fit(grid: Grid, prior: Prior, observations: Observations) -> ChannelEstimate:
    return estimate_from(grid, prior, solve_tiles(grid, prior, observations))


def estimate_from(grid: Grid, prior: Prior, solution: Solution) -> ChannelEstimate:
    basis = solution.basis
    channel = basis.synthesise(solution.coefficients, *_centred(basis, prior))
    error = np.maximum(basis.synthesise(solution.error_covariance, *basis.products), 0)
    left_out = (solution.amplitude == 0) @ basis.energy / (len(basis.in_time) * len(basis.in_frequency))
    error += prior.power.astype(np.float32)[:, None, None] * (basis.missed + left_out.astype(np.float32)[:, None, None])
    channel = channel.reshape(-1, *error.shape)
    return ChannelEstimate(channel if grid.stream_ramps is None else channel * grid.stream_ramps, error)


def solve_tiles(
    grid: Grid, prior: Prior, observations: Observations, *, central: bool = False, estimate: bool = True
) -> Solution:
    """A likelihood must count each element once, so it takes only the ``central`` ones of each tile."""
    gram, cross, pilots_only = observations
    visibility = _PILOT_MARGIN * grid.pilot_energy if pilots_only else 1.0
    # In whole octaves, so that bases are shared.
    snr = 2.0 ** math.ceil(math.log2(max(visibility * max(prior.power.tolist()), 1e-6)))
    spectra = prior.doppler.spread, prior.delay.spread, prior.profile
    basis = basis_of(grid.data.shape, grid.precoding_block, len(prior.power), *spectra, snr)
    gram = _pilot_gram(grid, basis, central) if pilots_only else _gram_sums(grid, basis, gram, central)
    cross = cross if grid.stream_ramps is None else cross * grid.stream_ramps.conj()
    in_time, in_frequency = _centred(basis, prior)
    cross = basis.analyse(cross.reshape(-1, *grid.data.shape), in_time.conj(), in_frequency.conj(), central)
    return solve(basis, basis.amplitudes(prior.power, visibility), gram, cross, estimate=estimate)


def leave_one_out(estimate: ChannelEstimate, observations: Observations) -> ChannelEstimate:
    """The estimate at each element without that element's own observation, so that no decision confirms itself."""
    flat = (each.reshape(*each.shape[:-2], -1) for each in (*estimate, observations.gram, observations.cross))
    channel, error = _leave_one_out(*flat)
    return ChannelEstimate(channel.reshape(estimate.channel.shape), error.reshape(estimate.error.shape))


def at(planes: Complex, places: Index) -> Complex:
    """Some elements of (..., symbols, subcarriers), on one last axis."""
    return planes.reshape(*planes.shape[:-2], -1).take(places, axis=-1)


def through(channel: Complex, symbols: Complex) -> Complex:
    """``H x``. Shapes: (antennas, streams, ...), (streams, ...) -> (antennas, ...)."""
    return (channel * symbols).sum(axis=1)


def symbol_noise(estimate: ChannelEstimate, variance: Real) -> Real:
    """The power that each stream's symbol variance adds to an antenna's noise: ``variance (|h|^2 + error)``."""
    channel, error = estimate
    return variance * ((channel.real**2 + channel.imag**2).mean(axis=0) + error)


def _centred(basis: Basis, prior: Prior) -> tuple[Complex, Complex]:
    """The basis moved to the spectra's centres. The gram's sums do not depend on those."""
    return _turned(basis.in_time, prior.doppler.centre), _turned(basis.in_frequency, prior.delay.centre)


@kernel
def _turned(vectors: Complex, cycles: float) -> Complex:
    turned, turn, step = np.empty(vectors.shape, np.complex64), 1 + 0j, np.exp(2j * np.pi * cycles)
    for n in range(len(vectors)):
        for k in range(vectors.shape[1]):
            turned[n, k] = vectors[n, k] * np.complex64(turn)
        turn *= step
    return turned


def _gram_sums(grid: Grid, basis: Basis, gram: Real, central: bool) -> Real:
    gram = gram if grid.stream_ramps is None else turned_gram(gram, grid.stream_ramps)
    return basis.analyse(gram.reshape(-1, *gram.shape[2:]), *basis.products, central)


@lru_cache(8)
def pilot_gram(grid: Grid) -> Real:
    pilots = grid.pilot_planes
    return observe(pilots[:0], pilots, np.ones(grid.data.shape)).gram


@lru_cache(96)
def _pilot_gram(grid: Grid, basis: Basis, central: bool) -> Real:
    return _gram_sums(grid, basis, pilot_gram(grid), central)


@kernel
def _packed_outer(symbols: Complex, weighted: Complex) -> Real:
    streams, count = symbols.shape
    gram = np.empty((streams, streams, count), np.float32)
    for i in range(streams):
        for j in range(streams):
            a, b, out = symbols[i], weighted[j], gram[i, j]
            if i >= j:
                for n in range(count):
                    out[n] = (a[n] * b[n]).real
            else:
                for n in range(count):
                    out[n] = (a[n] * b[n]).imag
    return gram


@kernel
def _leave_one_out(channel: Complex, error: Real, gram: Real, cross: Complex) -> tuple[Complex, Real]:
    """``H + (H G - C) E / (1 - tr(E G))``, which is exact for one stream and takes ``E`` as diagonal for more."""
    antennas, streams, count = channel.shape
    kept = np.ones(count, np.float32)
    for s in range(streams):
        for n in range(count):
            kept[n] -= error[s, n] * gram[s, s, n]
    new_channel, new_error = np.empty_like(channel), np.empty_like(error)
    for s in range(streams):
        for n in range(count):
            new_error[s, n] = error[s, n] / max(kept[n], np.float32(0.1))
        for r in range(antennas):
            out = new_channel[r, s]
            for n in range(count):
                out[n] = -cross[r, s, n]
            for other in range(streams):
                sign = np.float32((other < s) - (other > s))
                h, real, imag = (
                    channel[r, other],
                    gram[max(s, other), min(s, other)],
                    gram[min(s, other), max(s, other)],
                )
                for n in range(count):
                    out[n] += h[n] * complex(real[n], sign * imag[n])
            for n in range(count):
                out[n] = channel[r, s, n] + out[n] * new_error[s, n]
    return new_channel, new_error

"""The linear MMSE estimate of every stream's channel at once, from pilots and from data used as pilots."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.grid.fit.basis import Basis, basis_of
from rlchest.grid.fit.solver import Solution, solve
from rlchest.grid.fit.tiles import REAL, analyse, synthesise
from rlchest.grid.layout import Grid
from rlchest.grid.planes import flat
from rlchest.runtime.cache import cached_arrays
from rlchest.runtime.jit import kernel

_PILOT_MARGIN = 4  # pilots resolve fewer functions than all the data; this many times their energy sizes the basis
_NO_ROTATION = np.ones((1, 1), np.complex64)


class Spectrum(NamedTuple):
    """The Doppler or delay spectrum, in cycles per element. Along frequency, a delay is a negative centre."""

    centre: float
    spread: float  # the standard deviation


class Prior(NamedTuple):
    doppler: Spectrum
    delay: Spectrum
    power: Real  # (streams,): of each stream's channel to one antenna
    profile: str = "decaying"  # the delay spectrum's shape, among `basis.SHAPES`


class ChannelEstimate(NamedTuple):
    channel: Complex  # (antennas, streams, symbols, subcarriers)
    error: Real  # (streams, symbols, subcarriers): its variance


class Observations(NamedTuple):
    """Each element's terms of the sufficient statistics ``G`` and ``C``."""

    gram: Real  # (streams, streams, ...): weight x x^H, as real parts on and below the diagonal and imaginary above
    cross: Complex  # (antennas, streams, ...): weight y x^H
    pilots_only: bool = False  # ``gram`` is that of the grid's own pilots, so its sums are cached
    phasors: Complex | None = None  # (streams or 1, symbols): a known common phase error, on top of the smooth channel


def observe(received: Complex, symbols: Complex, weight: Real) -> Observations:
    """Shapes: (antennas, symbols, subcarriers), (streams, ...) and (...), with ``weight`` the inverse of the noise."""
    gram, cross = _outer_products(flat(received), flat(symbols), flat(weight, np.float32))
    return Observations(gram.reshape(len(symbols), *symbols.shape), cross.reshape(len(received), *symbols.shape))


def observe_pilots(grid: Grid, heard: Complex, weight: Real | None) -> Observations:
    """From the pilots' elements alone: (antennas, pilots) and (pilots,), or None for a weight of 1."""
    cross = np.zeros((len(heard), *grid.pilot_planes.shape), np.complex64)
    _scatter_products(heard if weight is None else heard * weight, grid.pilot_values, grid.pilot_index, flat(cross))
    if weight is None:
        return Observations(_pilot_gram(grid), cross, pilots_only=True)
    plane = np.zeros(grid.data.shape, np.float32)
    plane.ravel()[grid.pilot_index] = weight
    return Observations(_pilot_gram(grid) * plane, cross)


def unpacked(gram: Real) -> Complex:
    """`Observations.gram` as complex matrices."""
    lower, transposed = np.tri(len(gram), dtype=np.float32)[..., None, None], gram.swapaxes(0, 1)
    upper = 1 - lower
    return lower * gram + upper * transposed + 1j * (upper * gram - upper.swapaxes(0, 1) * transposed)


def rotated_gram(gram: Real, phasors: Complex) -> Real:
    """`Observations.gram` as it is when each stream's symbols are multiplied by its ``phasors``, of magnitude 1."""
    rotated = gram.copy()
    for i, j in combinations(range(len(phasors)), 2):
        entry = (gram[j, i] + 1j * gram[i, j]) * (phasors[i] * phasors[j].conj())
        rotated[j, i], rotated[i, j] = entry.real, entry.imag
    return rotated


def fit(grid: Grid, prior: Prior, observations: Observations) -> ChannelEstimate:
    return estimate_from(grid, prior, solve_tiles(grid, prior, observations))


def estimate_from(grid: Grid, prior: Prior, solution: Solution) -> ChannelEstimate:
    basis, rows = solution.basis, grid.every_symbol
    matrices = basis.matrices(products=True, back=True)
    error = synthesise(solution.error_covariance.view(np.float32), rows, basis.edges, *matrices, REAL)
    error += prior.power.astype(np.float32)[:, None, None]
    return ChannelEstimate(channel_from(grid, solution, rows), np.abs(error, out=error))  # rounding can go below 0


def channel_from(grid: Grid, solution: Solution, rows: Mask) -> Complex:
    """The estimate's channel, on at least these symbols."""
    basis, matrices = solution.basis, solution.basis.matrices(products=False, back=True)
    parts = synthesise(solution.coefficients.view(np.float32), rows, basis.edges, *matrices, solution.phasors)
    return parts.view(np.complex64).reshape(-1, len(solution.determined), *grid.data.shape)


def solve_tiles(
    grid: Grid, prior: Prior, observations: Observations, *, central: bool = False, estimate: bool = True
) -> Solution:
    """A likelihood must count each element once, so it takes only the ``central`` ones of each tile."""
    gram, cross, pilots_only, by_symbol = observations
    if by_symbol is not None and len(by_symbol) > 1:
        gram, pilots_only = rotated_gram(gram, by_symbol[..., None]), False
    visibility = _PILOT_MARGIN * grid.pilot_energy if pilots_only else 1.0
    # In whole octaves, so that bases are shared.
    snr = 2.0 ** math.ceil(math.log2(max(visibility * max(prior.power.tolist()), 1e-6)))
    spectra = prior.doppler.spread, prior.delay.spread, prior.profile
    basis = basis_of(grid.data.shape, grid.precoding_block, len(prior.power), *spectra, snr)
    rows = grid.symbol_has_pilot if pilots_only else grid.every_symbol
    gram = _pilot_gram_sums(grid, basis, central) if pilots_only else _gram_sums(grid, basis, gram, rows, central)
    # The basis assumes spectra centred on 0, so derotate by their centres. The Gram sums do not depend on those.
    phasors = (
        _with_phase_ramp(_NO_ROTATION if by_symbol is None else by_symbol, grid.symbols, prior.doppler.centre),
        _with_phase_ramp(
            _NO_ROTATION if grid.stream_ramps is None else grid.stream_ramps[:, 0], grid.subcarriers, prior.delay.centre
        ),
    )
    parts = cross.reshape(-1, *grid.data.shape).view(np.float32)
    cross = analyse(parts, rows, basis.edges, *basis.matrices(products=False, back=False), phasors, central)
    return solve(basis, phasors, prior.power, visibility, gram, cross, estimate)


def leave_one_out(estimate: ChannelEstimate, observations: Observations) -> ChannelEstimate:
    """The estimate at each element without that element's own observation, so that no decision confirms itself."""
    channel, error = _leave_one_out(
        *flat_estimate(estimate), flat(observations.gram, np.float32), flat(observations.cross)
    )
    return ChannelEstimate(channel.reshape(estimate.channel.shape), error.reshape(estimate.error.shape))


def flat_estimate(estimate: ChannelEstimate) -> tuple[Complex, Real]:
    return flat(estimate.channel), flat(estimate.error, np.float32)


def through(channel: Complex, symbols: Complex) -> Complex:
    """``H x``. Shapes: (antennas, streams, ...), (streams, ...) -> (antennas, ...)."""
    return (channel * symbols).sum(axis=1)


def symbol_noise(estimate: ChannelEstimate, variance: Real) -> Real:
    """The power that each stream's symbol variance adds to an antenna's noise: ``variance (|h|^2 + error)``."""
    return _symbol_noise(*flat_estimate(estimate), flat(variance, np.float32)).reshape(variance.shape)


def residual_power(received: Complex, channel: Complex, symbols: Complex) -> Real:
    """``|y - H x|^2`` on each element, as a mean over the antennas."""
    return _residual_power(flat(received), flat(channel), flat(symbols)).reshape(received.shape[1:])


def _gram_sums(grid: Grid, basis: Basis, gram: Real, rows: Mask, central: bool) -> Real:
    gram = gram if grid.stream_ramps is None else rotated_gram(gram, grid.stream_ramps)
    matrices = basis.matrices(products=True, back=False)
    return analyse(gram.reshape(-1, *gram.shape[2:]), rows, basis.edges, *matrices, REAL, central)


@cached_arrays
def _pilot_gram(grid: Grid) -> Real:
    pilots = grid.pilot_planes
    return observe(pilots[:0], pilots, np.ones(grid.data.shape)).gram


@cached_arrays
def _pilot_gram_sums(grid: Grid, basis: Basis, central: bool) -> Real:
    return _gram_sums(grid, basis, _pilot_gram(grid), grid.symbol_has_pilot, central)


@kernel
def _with_phase_ramp(phasors: Complex, size: int, cycles: float) -> Complex:
    """``phasors``, shaped (rows, size or 1), times ``exp(2 pi j cycles n)``."""
    rotated, step = np.empty((len(phasors), size), np.complex64), np.exp(2j * np.pi * cycles)
    for row in range(len(phasors)):
        phasor = 1 + 0j
        for n in range(size):
            rotated[row, n], phasor = phasors[row, min(n, phasors.shape[1] - 1)] * phasor, phasor * step
    return rotated


@kernel
def _outer_products(received: Complex, symbols: Complex, weight: Real) -> tuple[Real, Complex]:
    streams, count = symbols.shape
    gram = np.empty((streams, streams, count), np.float32)
    cross = np.empty((len(received), streams, count), np.complex64)
    for j in range(streams):
        b = symbols[j]
        for i in range(streams):
            a, parts = symbols[i], gram[i, j]
            real, imag = np.float32(i >= j), np.float32(i < j)
            for n in range(count):
                product = a[n] * np.conj(b[n])
                parts[n] = weight[n] * (real * product.real + imag * product.imag)
        for r in range(len(received)):
            a, out = received[r], cross[r, j]
            for n in range(count):
                out[n] = a[n] * complex(b[n].real * weight[n], -b[n].imag * weight[n])
    return gram, cross


@kernel
def _scatter_products(heard: Complex, pilots: Complex, places: Index, cross: Complex) -> None:
    for r in range(len(heard)):
        for s in range(len(pilots)):
            for n in range(len(places)):
                cross[r, s, places[n]] = heard[r, n] * np.conj(pilots[s, n])


@kernel
def _symbol_noise(channel: Complex, error: Real, variance: Real) -> Real:
    noise, share = np.empty_like(variance), np.float32(1 / len(channel))
    for s in range(len(noise)):
        out, own = noise[s], variance[s]
        for n in range(len(out)):
            out[n] = own[n] * error[s, n]
        for r in range(len(channel)):
            h = channel[r, s]
            for n in range(len(out)):
                out[n] += own[n] * share * (h[n].real * h[n].real + h[n].imag * h[n].imag)
    return noise


@kernel
def _residual_power(received: Complex, channel: Complex, symbols: Complex) -> Real:
    count, share = received.shape[1], np.float32(1 / len(received))
    power, left = np.zeros(count, np.float32), np.empty(count, np.complex64)
    for r in range(len(received)):
        for s in range(len(symbols)):
            before, h, x = left if s else received[r], channel[r, s], symbols[s]
            if s == len(symbols) - 1:
                for n in range(count):
                    e = before[n] - h[n] * x[n]
                    power[n] += share * (e.real * e.real + e.imag * e.imag)
            elif s:
                for n in range(count):
                    left[n] -= h[n] * x[n]
            else:
                for n in range(count):
                    left[n] = before[n] - h[n] * x[n]
    return power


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

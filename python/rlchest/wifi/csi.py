"""The channel as a measurement, fitted on every verified symbol of a packet (docs/methods/csi.md).

A prior that suits decoding erases whatever is too weak to cost a bit. This fit has none. Each tone's channel is a
polynomial in time, found by least squares. Each of its terms is then projected on the narrowest window of delays that
its data allows, and the constant term's window never excludes an echo within the guard interval.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.wifi.formats.numerology import Numerology

_MAX_RUN = 128  # symbols that share one polynomial
_MAX_DOPPLER = 0.016  # cycles a symbol that it can follow: 2 kHz at 10 MHz
_SYMBOLS_A_TERM = 4  # for each stream, at least
# The windows' first and last delays, in guard intervals from the packet's detected time, which is amid its echoes.
_FIRST_DELAYS, _LAST_DELAYS = (-0.125, -0.25, -0.5, -1.125), (0.125, 0.25, 0.5, 0.75, 1.125)
_GUARD_WINDOW = -0.5, 1.125
_MIN_CONCENTRATION = 1e-3  # of a Slepian vector in its window. What lies beyond chooses a wider window if it shows.
_HIT = 3.0  # a symbol's residual power over the median, which noise alone does not reach
_HIT_ROUNDS = 4
_RIDGE = 1e-6


class Csi(NamedTuple):
    """A packet's channel. Its scale is that of the samples through a unitary FFT, for symbols of unit energy."""

    frequencies: Real  # (subcarriers,): in Hz from the centre of the packet's channel
    times: Real  # (symbols,): the middle of each verified symbol, in seconds from the first sample
    channel: Complex  # (symbols, subcarriers, antennas, streams)
    error: Real  # the variance of each entry of `channel`
    training: Complex  # (subcarriers, antennas, streams): plain least squares on the training field
    mean_error: Real  # the variance of each entry of `mean`

    @property
    def mean(self) -> Complex:
        """Over the packet: (subcarriers, antennas, streams)."""
        return self.channel.mean(axis=0)

    def times_gain(self, gain: Complex | float) -> "Csi":
        """With each subcarrier multiplied by a ``gain`` that is shaped (subcarriers, 1, 1), or by one number."""
        power = np.abs(gain) ** 2
        parts = self.channel * gain, self.error * power, self.training * gain, self.mean_error * power
        return Csi(self.frequencies, self.times, *parts)


class ChannelFit(NamedTuple):
    channel: Complex  # (symbols, subcarriers, antennas, streams)
    error: Real
    mean_error: Real  # (subcarriers, antennas, streams)
    received: Complex  # (symbols, subcarriers, antennas), without the oscillators' phase jitter
    noise_var: Real  # (antennas,)


def least_squares(received: Complex, sent: Complex) -> Complex:
    """``H`` of ``y = H x`` on each tone alone.

    Shapes: (symbols, subcarriers, antennas), (symbols, subcarriers, streams) -> (subcarriers, antennas, streams).
    """
    return (_solver(sent.swapaxes(0, 1))[0] @ received.swapaxes(0, 1)).swapaxes(1, 2)


def fit_channel(received: Complex, sent: Complex, starts: Index, numerology: Numerology, delays: Real) -> ChannelFit:
    """From known symbols, shaped as for `least_squares`, on the tones in use.

    ``starts`` has each symbol's time, and ``delays`` each stream's expected delay, both in samples.
    """
    runs = [_Run(received[rows], sent[rows], starts[rows]) for rows in _runs(starts, numerology.fft_size)]
    degrees_of_freedom = max(sum(run.degrees_of_freedom for run in runs), 1)
    floor = 1e-12 * np.mean(_power(received)) + 1e-300  # under single precision's rounding
    noise_var = np.maximum(sum(run.residual_energy for run in runs) / degrees_of_freedom, floor)
    channels, errors, mean_errors = zip(*(run.smoothed(numerology, delays, noise_var) for run in runs), strict=True)
    mean_error = np.tensordot([(len(run.basis) / len(starts)) ** 2 for run in runs], mean_errors, 1)
    steadied = np.concatenate([run.received for run in runs], axis=1).swapaxes(0, 1)
    return ChannelFit(np.concatenate(channels), np.concatenate(errors), mean_error, steadied, noise_var)


def _runs(starts: Index, fft_size: int) -> list[slice]:
    """Of about equal length, and never across the place of a lost subframe."""
    breaks = [0, *(1 + np.flatnonzero(np.diff(starts) > 4 * fft_size)).tolist(), len(starts)]
    edges = [
        first + (end - first) * n // count
        for first, end in itertools.pairwise(breaks)
        for count in [math.ceil((end - first) / _MAX_RUN)]
        for n in range(count)
    ]
    return [slice(*pair) for pair in itertools.pairwise([*edges, len(starts)])]


class _Run:
    """The polynomials of consecutive symbols. Its arrays have the subcarriers first."""

    def __init__(self, received: Complex, sent: Complex, starts: Index) -> None:
        symbols, subcarriers, self._streams = sent.shape
        terms = min(math.ceil(math.pi * _MAX_DOPPLER * symbols) + 1, symbols // (_SYMBOLS_A_TERM * self._streams))
        self.basis, self.received = _polynomials(starts, max(terms, 1)), received.swapaxes(0, 1).astype(complex)
        self._model = (self.basis[:, :, None] * sent.swapaxes(0, 1)[:, :, None]).reshape(subcarriers, symbols, -1)
        self._solver, self._variance = _solver(self._model)
        clean = self._without_hits()
        self._remove_phase_jitter(clean)
        self.residual_energy = np.sum(_power(self.received - self._fitted())[:, clean], axis=(0, 1))
        self.degrees_of_freedom = subcarriers * max(np.count_nonzero(clean) - self._model.shape[2], 0)

    def _fitted(self) -> Complex:
        return self._model @ (self._solver @ self.received)

    def _without_hits(self) -> Mask:
        """Leave out the symbols that the code has rescued from a pulse or a gap. Returns the others."""
        clean = np.ones(len(self.basis), bool)
        for _ in range(_HIT_ROUNDS):
            fitted = self._fitted()
            phasors = np.exp(1j * np.angle(np.sum(self.received * fitted.conj(), axis=(0, 2))))
            power = np.sum(_power(self.received - fitted * phasors[:, None]), axis=(0, 2))
            # A hit also spoils its neighbours' fit, so only the worst go in each round.
            limit = max(_HIT * np.median(power), power[clean].max() / _HIT) + 1e-9 * np.vdot(fitted, fitted).real
            if (power[clean] <= limit).all() or np.count_nonzero(clean & (power <= limit)) < 2 * self._model.shape[2]:
                break
            clean &= power <= limit
            self._solver, self._variance = _solver(self._model * clean[:, None])
        return clean

    def _remove_phase_jitter(self, clean: Mask) -> None:
        """The common phase that is too quick for the polynomials, shrunk by as much as noise explains of it."""
        fitted = self._fitted()
        phase = np.angle(np.sum(self.received * fitted.conj(), axis=(0, 2))) * clean
        left = _power(self.received - fitted * np.exp(1j * phase)[:, None])[:, clean]
        by_chance = np.mean(left) / (2 * np.sum(_power(fitted)) / len(phase) + 1e-300)
        self.received *= np.exp(-1j * phase * max(1 - by_chance / (np.mean(phase**2) + 1e-300), 0))[:, None]

    def smoothed(self, numerology: Numerology, delays: Real, noise_var: Real) -> tuple[Complex, Real, Real]:
        """The channel and its error's variance, shaped as in `Csi`, and the error's variance of its mean."""
        windows, antennas = _windows(numerology), len(noise_var)
        ramps = np.exp(-2j * np.pi * np.outer(numerology.tones_in_use, delays) / numerology.fft_size)[:, None, :, None]
        shape = len(ramps), self.basis.shape[1], self._streams, antennas
        terms = ((self._solver @ self.received).reshape(shape) * ramps.conj()).reshape(len(ramps), -1)
        variance = (self._variance[:, :, None] * noise_var).reshape(terms.shape)

        projected = windows.projectors @ terms
        # Akaike's criterion: a dimension is worth keeping if it holds twice the noise's energy.
        score = np.sum(_power(projected), axis=1) / variance.mean(axis=0) - 2 * windows.dimensions[:, None]
        score[~windows.cover_guard, : self._streams * antennas] = -np.inf
        best, columns = score.argmax(axis=0), np.arange(terms.shape[1])
        terms = projected[best, :, columns].T.reshape(shape) * ramps
        variance = (windows.leverage[best] @ variance.T[:, :, None])[:, :, 0].T.reshape(shape)
        channel = np.tensordot(self.basis, terms, (1, 1)).swapaxes(2, 3)
        return channel, np.tensordot(self.basis**2, variance, (1, 1)).swapaxes(2, 3), variance[:, 0].swapaxes(1, 2)


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def _solver(model: Complex) -> tuple[Complex, Real]:
    """For (subcarriers, symbols, unknowns): the matrix that gives the unknowns, and their variance in unit noise."""
    adjoint = model.conj().swapaxes(1, 2)
    inverse = np.linalg.inv(adjoint @ model + _RIDGE * np.eye(model.shape[2]))
    return inverse @ adjoint, inverse.diagonal(axis1=1, axis2=2).real


def _polynomials(starts: Index, terms: int) -> Real:
    """Orthogonal over these times, and of unit power, so the first is 1: (symbols, terms)."""
    basis = np.linalg.qr(np.vander((starts - starts.mean()) / (np.ptp(starts) + 1), terms, increasing=True))[0]
    return basis * (len(starts) ** 0.5 * np.sign(basis[0, 0]))


class _Windows(NamedTuple):
    projectors: Complex  # (windows, subcarriers, subcarriers)
    leverage: Real  # their entries' squared magnitudes
    dimensions: Real
    cover_guard: Mask


@cache
def _windows(numerology: Numerology) -> _Windows:
    """The first keeps nothing and the last everything, as a channel that is beamformed tone by tone needs."""
    tones, spans = numerology.tones_in_use, list(itertools.product(_FIRST_DELAYS, _LAST_DELAYS))
    lags = (tones[:, None] - tones) * numerology.guard / numerology.fft_size
    projectors = [np.zeros(lags.shape)]
    for first, last in spans:
        share = (last - first) * numerology.guard / numerology.fft_size
        covariance = share * np.sinc(lags * (last - first)) * np.exp(-1j * np.pi * lags * (first + last))
        concentration, vectors = np.linalg.eigh(covariance)
        kept = vectors[:, concentration > _MIN_CONCENTRATION]
        projectors.append(kept @ kept.conj().T)
    stack = np.array([*projectors, np.eye(len(tones))])
    covers = [False, *(first <= _GUARD_WINDOW[0] and last >= _GUARD_WINDOW[1] for first, last in spans), True]
    return _Windows(stack, abs(stack) ** 2, np.trace(stack, axis1=1, axis2=2).real, np.array(covers))

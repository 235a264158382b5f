"""Tracks the channel through frames of a `Layout`: from the known symbols, and from detected codewords."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.estimation.psam.bands import jakes_bands
from rlchest.estimation.psam.fft import interpolate
from rlchest.estimation.psam.spectrum import FadingFit, FadingLearner
from rlchest.estimation.psam.wiener import smooth
from rlchest.estimation.whitening import levelled, noise_root
from rlchest.links.stbc.layout import PERIODS, Layout
from rlchest.runtime.linalg import correlate
from rlchest.waveform.acquisition.preamble import PERIOD, preamble

_FILL_ROUNDS = 3  # each lowers the error in the filled pilots by about their share of all pilots


class Track(NamedTuple):
    """The data codewords of some frames, with all that the combiner needs to know of them."""

    received: Complex  # (frames, data codewords, slots, rx)
    channel: Complex  # (frames, data codewords, rx, tx)
    noise_var: Real  # (frames,): of ``y - H x``, including the estimation error


class Tracker:
    """Takes (frames, slots, rx), with or without their preambles, and learns each frame's spectrum and noise.

    Its tracks are whitened. ``noise_root``, a square root (frames, rx, rx) of the noise covariance, undoes that.
    Known slots that are ``erased``, shaped (frames, slots), are left out.
    """

    def __init__(self, layout: Layout, received: Complex, erased: Mask | None = None) -> None:
        self._layout, preamble_slots = layout, received.shape[1] - layout.slots
        self._plan = _plan(layout, preamble_slots)
        received, level = levelled(received)
        if erased is not None and erased.any():
            self._fill_known_slots(received, erased)
        self._cross, self.spectrum = self._learn(received)
        root = noise_root(self.spectrum.residual, self.spectrum.degrees_of_freedom)
        self.noise_root = level[:, :, None] * root
        if received.shape[2] == 1:
            received *= (1 / abs(root)).astype(np.float32)
            self._cross /= abs(root[:, None])
        else:  # whitening may uncover what an interferer hid, so learn again
            received = received @ np.linalg.inv(root).swapaxes(1, 2).astype(np.complex64)
            self._cross, self.spectrum = self._learn(received)
        self._data = layout.data_of(received[:, preamble_slots:])
        self._gram = np.broadcast_to(self._plan.gram, self._cross.shape[:2])
        self._phasors = self._rotation(self.spectrum)

    def by_fft(self) -> Track:
        """The paper's estimate. It removes no noise, so its error is that of one pilot."""
        code, known = self._layout.code, len(self._plan.gram)
        pilots = slice(known - PERIODS - 1, known)
        centred = np.moveaxis(self._cross[:, pilots], 1, -1) * self._phasors[:, None, None, pilots].conj() / code.slots
        between = interpolate(centred.astype(np.complex64), self._layout.period_codewords)
        data = between.reshape(*between.shape[:3], PERIODS, -1)[..., 1:].reshape(*between.shape[:3], -1)
        channel = np.moveaxis(data * self._phasors[:, None, None, known:], -1, 1)
        return Track(self._data, channel, np.full(len(channel), 1 + 1 / code.repeats))

    def by_wiener(self) -> Track:
        return self._smooth(self._cross, self._gram)

    def from_symbols(self, mean: Complex, variance: Real, reliability: Real | None = None) -> Track:
        """The M step of EM, given each data symbol's mean and variance, shaped (frames, data codewords, tx).

        The code is orthogonal whatever its symbols are, so each codeword is one more pilot, of their expected energy.
        Each is weighted by its ``reliability``, shaped (frames, data codewords).
        """
        cross, gram = self._layout.code.correlate(self._data, mean, variance)
        if reliability is not None:
            cross, gram = cross * reliability[..., None, None], gram * reliability
        return self._smooth(np.hstack([self._cross, cross]), np.hstack([self._gram, gram]))

    def unexplained(self, received: Complex, symbols: Complex) -> tuple[Real, Real, Real]:
        """Each whitened slot's residual power under the Wiener estimate and its excess power; the mean signal power.

        Shapes: received as it was given, symbols (frames, data codewords, tx) -> (frames, slots) twice, (frames,).
        """
        plan, (frames, slots, rx) = self._plan, received.shape
        sent = self._layout.frame(symbols.reshape(frames, -1))
        sent = np.hstack([np.broadcast_to(plan.preamble, (frames, *plan.preamble.shape)), sent])
        by_run, _ = smooth(self._cross, self._gram, plan.bands, self.spectrum, self._phasors, len(plan.times))
        before, after, share = plan.between_runs
        channel = by_run[:, before] * (1 - share) + by_run[:, after] * share
        whitened = (received @ np.linalg.inv(self.noise_root).swapaxes(1, 2)).astype(np.complex64)
        residual = whitened - np.einsum("fsrt,fst->fsr", channel, sent)
        signal = _power(channel.reshape(frames, slots, -1))
        return _power(residual) / rx, (_power(whitened) - signal) / rx, signal.mean(axis=1) / rx

    def _fill_known_slots(self, received: Complex, erased: Mask) -> None:
        """Overwrite erased pilots with what the other pilots predict, since the spectrum's model needs them all."""
        plan = self._plan
        slots, runs, sent = plan.known_slots
        frames, places = np.nonzero(erased[:, slots])
        received[frames, slots[places]] = 0
        gram = np.tile(plan.gram, (len(received), 1))
        gram[frames, runs[places]] = 0
        for _ in range(_FILL_ROUNDS if len(frames) else 0):
            cross, spectrum = self._learn(received)
            cross[gram == 0] = 0
            channel, _ = smooth(cross, gram, plan.bands, spectrum, self._rotation(spectrum), len(plan.times))
            received[frames, slots[places]] = np.einsum("nrt,nt->nr", channel[frames, runs[places]], sent[places])

    def _rotation(self, spectrum: FadingFit) -> Complex:
        """The phasor of the residual carrier offset at each time: (frames, times)."""
        phase = np.outer(2 * np.pi * spectrum.centre, self._plan.times).astype(np.float32)
        phasors = np.empty(phase.shape, np.complex64)
        phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
        return phasors

    def _learn(self, received: Complex) -> tuple[Complex, FadingFit]:
        frames, slots, rx = received.shape
        preamble_slots, plan = slots - self._layout.slots, self._plan
        sequences = received[:, :preamble_slots].reshape(frames, len(plan.sequences), PERIOD, rx)
        pilots = self._layout.pilots_of(received[:, preamble_slots:])
        cross = np.hstack([_cross(sequences, plan.sequences), _cross(pilots, self._layout.pilots)]).astype(np.complex64)
        # Keep only the correlation with each preamble sequence: over 16 slots, fast fading would count as noise.
        matches = cross[:, : len(plan.sequences)].swapaxes(2, 3).reshape(frames, -1, rx) / np.float32(PERIOD**0.5)
        known = np.hstack([matches, pilots.reshape(frames, -1, rx)])
        return cross, plan.learner.learn(cross, correlate(known, known))

    def _smooth(self, cross: Complex, gram: Real) -> Track:
        channel, error = smooth(cross, gram, self._plan.bands, self.spectrum, self._phasors, self._data.shape[1])
        return Track(self._data, channel, 1 + self._layout.antennas * error)


class _Plan:
    """What all frames of one shape share. Each sequence of the preamble serves as one more pilot."""

    def __init__(self, layout: Layout, preamble_slots: int) -> None:
        self.preamble = preamble(layout.antennas)[:preamble_slots]
        self.sequences = self.preamble.reshape(-1, PERIOD, layout.antennas)
        frame = np.arange(layout.slots)[None]
        runs = np.arange(-preamble_slots, 0).reshape(-1, PERIOD), layout.pilots_of(frame)[0], layout.data_of(frame)[0]
        self.times = np.concatenate([run.mean(axis=1) for run in runs]) / layout.period_slots
        self.gram = np.repeat([PERIOD, layout.code.slots], [len(self.sequences), PERIODS + 1]).astype(np.float32)
        # Each known slot's place among the received slots, the run that it is in, and what was sent in it.
        self.known_slots = (
            np.r_[runs[0].ravel(), runs[1].ravel()] + preamble_slots,
            np.repeat(np.arange(len(self.gram)), self.gram.astype(int)),
            np.vstack([part.reshape(-1, layout.antennas) for part in (self.sequences, layout.pilots)]),
        )
        # The runs on either side of each slot, and how far it lies from the first to the second.
        order = np.argsort(self.times)
        place = np.interp(
            np.arange(-preamble_slots, layout.slots) / layout.period_slots, self.times[order], range(len(order))
        )
        first = np.minimum(place.astype(int), len(order) - 2)
        self.between_runs = order[first], order[first + 1], (place - first).astype(np.float32)[:, None, None]
        self.bands = jakes_bands(self.times, self.gram)
        slots = len(self.sequences) * layout.antennas + (PERIODS + 1) * layout.code.slots
        self.learner = FadingLearner(self.bands, self.times[: len(self.gram)], slots, layout.antennas)


_plan = lru_cache(8)(_Plan)


def _power(values: Complex) -> Real:
    return (values.real**2 + values.imag**2).sum(axis=2)


def _cross(received: Complex, sent: Complex) -> Complex:
    """``sum(y x^H)`` of each run. Shapes: (frames, runs, slots, rx), (runs, slots, tx) -> (frames, runs, rx, tx)."""
    sent = np.broadcast_to(sent, (len(received), *sent.shape))
    sums = correlate(*(each.reshape(-1, *each.shape[2:]) for each in (received, sent)))
    return sums.reshape(*received.shape[:2], *sums.shape[1:])

"""Follows the channel through frames of a `Layout`: from the known symbols, and from detected codewords."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.psam_bands import jakes_bands
from rlchest.estimation.psam_fft import interpolate
from rlchest.estimation.psam_spectrum import Spectrum, SpectrumLearner
from rlchest.estimation.psam_wiener import smooth
from rlchest.estimation.whitening import levelled, noise_root
from rlchest.links.stbc.layout import PERIODS, Layout
from rlchest.runtime.linalg import correlate
from rlchest.waveform.preamble import PERIOD, preamble


class Track(NamedTuple):
    """The data codewords of some frames, with all that the combiner needs to know of them."""

    received: Complex  # (frames, data codewords, slots, rx)
    channel: Complex  # (frames, data codewords, rx, tx)
    noise_var: Real  # (frames,): of all that ``H x`` leaves unexplained, the estimate's own error included


class Tracker:
    """Takes (frames, slots, rx), with or without their preambles, and learns each frame's spectrum and noise.

    Its tracks are of whitened antennas. ``colour``, shaped (frames, rx, rx), turns those back into the real ones.
    """

    def __init__(self, layout: Layout, received: Complex) -> None:
        self._layout, opening = layout, received.shape[1] - layout.slots
        self._plan = _plan(layout, opening)
        received, level = levelled(received)
        self._cross, self.spectrum = self._learn(received)
        root = noise_root(self.spectrum.residual, self.spectrum.freedom)
        self.colour = level[:, :, None] * root
        if received.shape[2] == 1:
            received *= (1 / abs(root)).astype(np.float32)
            self._cross /= abs(root[:, None])
        else:  # whitening may uncover what an interferer hid, so learn again
            received = received @ np.linalg.inv(root).swapaxes(1, 2).astype(np.complex64)
            self._cross, self.spectrum = self._learn(received)
        self._data = layout.data_of(received[:, opening:])
        self._gram = np.broadcast_to(self._plan.gram, self._cross.shape[:2])
        phase = np.outer(2 * np.pi * self.spectrum.centre, self._plan.times).astype(np.float32)
        self._turns = np.empty(phase.shape, np.complex64)
        self._turns.real, self._turns.imag = np.cos(phase), np.sin(phase)

    def by_fft(self) -> Track:
        """The paper's estimate. It removes no noise, so its error is that of one pilot."""
        code, known = self._layout.code, len(self._plan.gram)
        pilots = slice(known - PERIODS - 1, known)
        centred = np.moveaxis(self._cross[:, pilots], 1, -1) * self._turns[:, None, None, pilots].conj() / code.slots
        between = interpolate(centred.astype(np.complex64), self._layout.period_codewords)
        data = between.reshape(*between.shape[:3], PERIODS, -1)[..., 1:].reshape(*between.shape[:3], -1)
        channel = np.moveaxis(data * self._turns[:, None, None, known:], -1, 1)
        return Track(self._data, channel, np.full(len(channel), 1 + 1 / code.repeats))

    def by_wiener(self) -> Track:
        return self._smooth(self._cross, self._gram)

    def from_symbols(self, mean: Complex, variance: Real) -> Track:
        """EM's maximisation, given each data symbol's mean and variance, shaped (frames, data codewords, tx).

        The code is orthogonal whatever its symbols are, so each codeword is one more pilot, of their expected energy.
        """
        cross, gram = self._layout.code.correlate(self._data, mean, variance)
        return self._smooth(np.hstack([self._cross, cross]), np.hstack([self._gram, gram]))

    def _learn(self, received: Complex) -> tuple[Complex, Spectrum]:
        frames, slots, rx = received.shape
        opening, plan = slots - self._layout.slots, self._plan
        words = received[:, :opening].reshape(frames, len(plan.words), PERIOD, rx)
        pilots = self._layout.pilots_of(received[:, opening:])
        cross = np.hstack([_cross(words, plan.words), _cross(pilots, self._layout.pilots)]).astype(np.complex64)
        # Of a word, only what matches it counts. It is so long that fast fading would pass for noise in the rest.
        matches = cross[:, : len(plan.words)].swapaxes(2, 3).reshape(frames, -1, rx) / np.float32(PERIOD**0.5)
        known = np.hstack([matches, pilots.reshape(frames, -1, rx)])
        return cross, plan.learner.learn(cross, correlate(known, known))

    def _smooth(self, cross: Complex, gram: Real) -> Track:
        channel, error = smooth(cross, gram, self._plan.bands, self.spectrum, self._turns, self._data.shape[1])
        return Track(self._data, channel, 1 + self._layout.antennas * error)


class _Plan:
    """What all frames of one shape share. Each word of the preamble serves as one more pilot."""

    def __init__(self, layout: Layout, opening: int) -> None:
        self.words = preamble(layout.antennas)[:opening].reshape(-1, PERIOD, layout.antennas)
        frame = np.arange(layout.slots)[None]
        runs = np.arange(-opening, 0).reshape(-1, PERIOD), layout.pilots_of(frame)[0], layout.data_of(frame)[0]
        self.times = np.concatenate([run.mean(axis=1) for run in runs]) / layout.period_slots
        self.gram = np.repeat([PERIOD, layout.code.slots], [len(self.words), PERIODS + 1]).astype(np.float32)
        self.bands = jakes_bands(self.times, self.gram)
        slots = len(self.words) * layout.antennas + (PERIODS + 1) * layout.code.slots
        self.learner = SpectrumLearner(self.bands, self.times[: len(self.gram)], slots, layout.antennas)


_plan = lru_cache(8)(_Plan)


def _cross(received: Complex, sent: Complex) -> Complex:
    """``sum(y x^H)`` of each run. Shapes: (frames, runs, slots, rx), (runs, slots, tx) -> (frames, runs, rx, tx)."""
    sent = np.broadcast_to(sent, (len(received), *sent.shape))
    sums = correlate(*(each.reshape(-1, *each.shape[2:]) for each in (received, sent)))
    return sums.reshape(*received.shape[:2], *sums.shape[1:])

"""One frame in the receiver: its channel estimate, and the two steps that lead to and from the decoder."""

from typing import TYPE_CHECKING

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.exact import detect_map
from rlchest.detection.mmse import detect_mmse, detect_sic, mmse_pic_equalise
from rlchest.detection.posterior import Detector, Estimate
from rlchest.detection.scalar import demap
from rlchest.estimation.grid.fit import GridEstimate, Symbols, over_layers, solve, sums
from rlchest.estimation.grid.interference import with_measured_interference
from rlchest.estimation.grid.prior import learn
from rlchest.estimation.grid.rule import Decoding
from rlchest.estimation.grid.table import GRID_RULES
from rlchest.links.link import Truth

if TYPE_CHECKING:
    from rlchest.links.ofdm.link import OfdmLink

GRID_DETECTORS: dict[str, Detector] = {
    "mmse-pic": detect_mmse,
    "mmse-sic": detect_sic,
    "map": detect_map,
    "single-user": detect_mmse,  # of layer 0 alone
}


class GridFrame:
    """Takes (slots, rx), and for the oracles a `Truth` without its first axis.

    LLRs are shaped (words, coded bits): the user's words, then each other user's.
    """

    def __init__(self, link: "OfdmLink", received: Complex, truth: Truth | None = None) -> None:
        self._link, self._tiling = link, (tiling := link._tiling)
        self._data, self._rule = slice(tiling.known, None), GRID_RULES.get(link.estimator)
        received = received if np.isfinite(received.sum()) else np.where(np.isfinite(received), received, 0)
        self._prior, colour, delay, *_ = learn(tiling, received)
        if truth and link.estimator == "perfect":
            colour, delay = np.sqrt(max(truth.noise_var, 1e-9)) * np.eye(len(colour)), 0.0
        self._colour = colour.astype(np.complex64)
        self._ramp = np.exp(-2j * np.pi * delay * tiling.tone).astype(np.complex64)[:, None]
        white = received @ np.linalg.inv(colour).T.astype(np.complex64)
        self._received = tiling.cut(white)
        self._received.reshape(len(self._ramp), -1)[:] *= self._ramp.conj()

        known = slice(tiling.known)
        self._pilot_sums = sums(self._prior, known, self._received[known], tiling.pilots)
        self.estimate = self._oracle(truth) if truth else solve(self._prior, self._pilot_sums)
        self._detected = self._extrinsic = np.zeros(0, np.float32)
        self.selected = float(link.estimator == "genie")
        self.snr_db = 10 * np.log10(self._prior.power[: link._own_layers].mean())

    def detect(self) -> Real:
        """The detector's extrinsic LLRs, given all that `learn` has been told."""
        link, (received, estimate) = self._link, self._pieces()
        prior = self._extrinsic.reshape(len(received), 1, -1) if self._extrinsic.size else None
        llr = GRID_DETECTORS[link.chosen_detector](received, estimate, link.constellation, prior, moments=False).llr
        self._detected = llr.reshape(-1, link.constellation.bits)
        return self._detected.take(link._word_places[0], axis=0).reshape(-1, link.block_code.word.coded_bits)

    def learn(self, extrinsic: Real, passed: Mask) -> None:
        """Take the decoder's LLRs, which must be large for the words that have ``passed``, and estimate again."""
        link, shape = self._link, self.estimate.error[self._data].shape
        reverse = link._word_places[1]
        self._extrinsic = extrinsic.reshape(-1, link.constellation.bits).take(reverse, axis=0)
        if self._rule is None:
            return
        mean, variance = (each.reshape(shape) for each in link.constellation.moments(self._extrinsic))
        variance *= np.repeat(~passed, variance.size // len(passed)).take(reverse).reshape(shape)
        virtual_pilots = link.virtual_pilots * link.resource_blocks * link.blocks // shape[1]
        given = self._prior, self._received, self._tiling.pilots, self._pilot_sums, self.estimate
        decoding = Decoding(*given, Symbols(mean, variance), self._posterior, virtual_pilots)
        self.estimate, used = self._rule(decoding)
        if link.multi_user and not (link._ignores_others or passed[: len(passed) // link._users].all()):
            self.estimate = with_measured_interference(decoding, self.estimate)
        self.selected = float(np.mean(used))

    def channel(self) -> Complex:
        """The estimate for the user's layers, as the antennas see it: (slots, rx, layers)."""
        own = self.estimate.channel[..., : self._link._own_layers]
        elements, _, rx, layers = own.shape
        mixed = own.reshape(-1, rx * layers) @ np.kron(self._colour, np.eye(layers, dtype=np.float32)).T
        return self._tiling.join((mixed.reshape(elements, -1) * self._ramp).reshape(own.shape))

    def equalised(self) -> Complex:
        """The user's data symbols in the order sent, after an unbiased MMSE equaliser; for a display."""
        matched, precision = mmse_pic_equalise(*self._pieces(), None)
        symbols = matched / np.maximum(precision, np.float32(1e-30))
        return symbols.take(self._link._word_places[0][: symbols.size // self._link._users])

    def _pieces(self) -> tuple[Complex, Estimate]:
        """Each data element as a piece of one slot. The estimate's error counts as noise."""
        channel, error = (each[self._data] for each in self.estimate)
        (rx, layers), noise = channel.shape[2:], 1 + over_layers(error)
        if self._link._ignores_others:
            noise += np.mean(abs(channel[..., 1:]) ** 2) * (layers - 1)
            channel = channel * (np.arange(layers) == 0)
        covariance = np.zeros((noise.size, rx * rx), np.complex64)
        covariance[:, :: rx + 1] = noise.reshape(-1, 1)
        estimate = Estimate(channel.reshape(-1, rx, layers), covariance.reshape(-1, rx, rx))
        return self._received[self._data].reshape(-1, 1, rx), estimate

    def _posterior(self) -> tuple[Symbols, Complex]:
        shape = self.estimate.error[self._data].shape
        nothing = np.zeros(shape, np.float32)
        beliefs = demap(nothing, nothing, self._link.constellation, self._extrinsic + self._detected)
        return Symbols(beliefs.mean, beliefs.variance), beliefs.decision

    def _oracle(self, truth: Truth) -> GridEstimate:
        if self._link.estimator == "genie":
            return solve(self._prior, sums(self._prior, slice(None), self._received, self._tiling.cut(truth.symbols)))
        channel = np.broadcast_to(truth.channel, (self._link.slots, *truth.channel.shape[1:]))
        channel = self._tiling.cut(channel / self._colour[0, 0])
        return GridEstimate(channel, np.zeros(channel[:, :, 0].shape, np.float32))

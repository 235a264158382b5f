"""A packet in the grid receiver's loop: whether to track its phase, its decoder, and when to give up."""

import math
from time import monotonic

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.grid.estimators.table import GridEstimator
from rlchest.grid.frame import GridFrame
from rlchest.grid.loop import GridLoop
from rlchest.grid.symbols import unverified
from rlchest.wifi.payload import PayloadDecoder

_EXTRINSIC_SCALE = np.float32(0.8)  # a max-log decoder overstates its LLRs
_PILOT_ONLY_PASSES, _MIN_PASSES, _SYMBOLS_A_PASS = 4, 16, 8  # decoding advances a few symbols in each pass
_IDLE_PASSES, _PROGRESS = 3, 0.2  # decoding stops when this many passes add less than this many symbols of bits
# A false lock needs a Doppler spread of this many cycles over the packet, and leaves detector and decoder agreeing
# on this share of the bits. Both have a margin: false locks on highway channels show at least 0.9 and 0.8.
_LOCK_CYCLES, _LOCK_AGREEMENT = 0.4, 0.5
_RUN = 6  # symbols that are summed to see fading, and the lag at which phase noise is looked for
_MIN_RUNS = 4
_DEVIATIONS = 4  # standard deviations by which the variation beyond a common phase must exceed the noise
_JITTER = 1.7  # the phase's roughness over the amplitude's. Noise alone exceeds it in one packet of 20, at 80 symbols.


class LoopDecoder:
    """Runs a `PayloadDecoder` in the loop, until passes stop gaining anything or `monotonic` passes the ``deadline``.

    With ``verified`` the loop's final frames may be asked for. A ``cautious`` one tells the estimator of only a few
    more symbols in each pass, so that no decision is trusted where the channel was extrapolated far.
    """

    def __init__(
        self, payload: PayloadDecoder, verified: bool, *, deadline: float = math.inf, cautious: bool = False
    ) -> None:
        self.payload, self._verified, self._symbols = payload, verified, payload.packet.symbols
        self._deadline, self._cautious = deadline, cautious
        self.at_first = 0  # frames after the first pass
        self.cut_short = False  # by the deadline
        self._best: list[float] = []  # after each pass, the most symbols' worth of bits that have been reliable

    def run(self, frame: GridFrame, estimator: GridEstimator, passes: int = 0) -> GridLoop:
        """By default the passes follow the packet's length."""
        usual = _MIN_PASSES + self._symbols // _SYMBOLS_A_PASS if estimator.update else _PILOT_ONLY_PASSES
        return GridLoop([frame], estimator, self, passes or usual)

    def __call__(self, llr: Real, _: Index) -> tuple[Real, Mask]:
        extrinsic = self.payload.soft_try(llr)[0]
        self.at_first = self.at_first if self._best else len(self.payload.frames)
        if extrinsic is None:
            return self.payload.certain_llr()[None] if self._verified else llr, np.array([True])
        extrinsic = unverified(_EXTRINSIC_SCALE * extrinsic)
        if self._cautious:
            extrinsic[:, (len(self._best) + 2) * _SYMBOLS_A_PASS * self.payload.packet.rate.coded_bits :] = 0
        # Bits on which the detector and the decoder agree; with a wrong estimate each is confident, but they differ.
        agreement = float(np.vdot(np.tanh(0.5 * extrinsic), np.tanh(0.5 * llr))) / llr.size * self._symbols
        self._best.append(max([agreement, *self._best[-1:]]))
        done = len(self._best) > _IDLE_PASSES + 1 and self._best[-1] < self._best[-1 - _IDLE_PASSES] + _PROGRESS
        self.cut_short = not done and monotonic() > self._deadline
        return extrinsic, np.array([done or self.cut_short])

    def may_be_locked(self, frame: GridFrame) -> bool:
        """Whether the loop may be in a false lock: many confident bits, yet a failed FCS, on a time-varying channel.

        The interleaver sends a periodic pattern of coded bits on each run of tones. So an estimate with the wrong sign
        on such a run can turn the data into another codeword, which then confirms that estimate.
        """
        sure = not self.payload.ok and self._best[-1] > _LOCK_AGREEMENT * self._symbols
        return sure and frame.prior.doppler.spread * self._symbols > _LOCK_CYCLES


def only_fades(phasors: Complex) -> bool:
    """Whether (pilot tones, symbols) of one stream vary relative to each other, and show no phase noise.

    A channel that varies smoothly then explains them, and a common phase would add only its cost.
    """
    runs = phasors.shape[1] // _RUN
    noise_var = np.mean(abs(np.diff(phasors)) ** 2, axis=1, keepdims=True) / 2
    if runs < _MIN_RUNS or not noise_var.all():
        return False
    white = phasors / np.sqrt(noise_var)
    sums = white[:, : runs * _RUN].reshape(len(white), runs, _RUN).sum(axis=2)
    # A static channel times a common phase has rank 1.
    beyond, freedom = np.linalg.eigvalsh(sums @ sums.conj().T)[:-1].sum() / _RUN, (len(sums) - 1) * (runs - 1)
    if beyond < freedom + _DEVIATIONS * freedom**0.5:
        return False
    # Noise and fading give the amplitude as large a second difference as the phase.
    middle, ends = white[:, _RUN:-_RUN], white[:, : -2 * _RUN] + white[:, 2 * _RUN :]
    curvature = np.einsum("pt,pt->t", 2 * middle - ends, (middle + ends).conj())
    return bool(curvature.imag @ curvature.imag < _JITTER * (curvature.real @ curvature.real))

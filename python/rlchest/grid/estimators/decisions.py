"""``hard`` and ``rl``: the most probable symbols serve as pilots, all of them or those that the policy accepts."""

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.estimation.flat.rl import gain
from rlchest.grid.fit.lmmse import observe
from rlchest.grid.frame import GridFrame
from rlchest.runtime.jit import kernel


def every_decision(frame: GridFrame) -> None:
    _use(frame, frame.symbols.decisions(), frame.trust.reliable)


def by_policy(frame: GridFrame) -> None:
    """The flat links' RL policy. Its state at an element is the estimation error variance there, and the noise."""
    decisions, chosen = frame.symbols.decisions(), frame.trust.verified.copy()
    if (judged := frame.trust.reliable & ~chosen).any():
        # The policy is written for channels of unit power.
        share = (frame.prior.power / frame.prior.power.mean()).astype(np.float32)
        mean, variance, error = (each[:, judged].T for each in (*frame.symbols.posterior, frame.left_out.error))
        noise = frame.noise[judged]
        error = error / share / noise[:, None]
        scaled = decisions[:, judged].T * np.sqrt(share), mean * np.sqrt(share), variance * share, error
        chosen[judged] = _gains(*map(np.ascontiguousarray, scaled), noise / float(frame.prior.power.mean())) >= 0
    _use(frame, decisions, chosen)


def _use(frame: GridFrame, symbols: Complex, chosen: Mask) -> None:
    frame.used = frame.grid.share_of_data(chosen)
    frame.refit(observe(frame.received, symbols, chosen / frame.noise))


@kernel
def _gains(decision: Complex, mean: Complex, variance: Real, error: Real, noise_var: Real) -> Real:
    """Shapes: (elements, streams) -> (elements,). ``error`` is relative to the noise, so it is the policy's Q."""
    count, streams = decision.shape
    gains = np.empty(count)
    q, work = np.zeros((streams, streams), np.complex128), np.empty((2, streams), np.complex128)
    for n in range(count):
        for s in range(streams):
            q[s, s] = max(error[n, s], 1e-9)
        gains[n] = gain(q, float(noise_var[n]), decision[n], mean[n], variance[n], work)
    return gains

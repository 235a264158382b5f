"""``em``: expectation-maximisation, with the data as the hidden variables."""

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.grid.fit.lmmse import observe, residual_power, symbol_noise
from rlchest.grid.frame import GridFrame
from rlchest.grid.planes import total
from rlchest.runtime.jit import kernel

# EM's M-step adds all of a symbol's variance to G, and is slow; a Newton step would add none, and can diverge. They
# have the same fixed point. Half was as fast as none on sparse pilots, and did not diverge.
_DAMPING = np.float32(0.5)
# If the decoder's symbol variance is below this on some run of elements, the detector's posterior is not used: on
# vehicular 802.11 channels it would lose 4% of packets.
_DECODED_VARIANCE, _RUN = 0.4, 128
_MARGIN = 1.5  # standard errors by which a residual may exceed its expected value


def expectation_maximisation(frame: GridFrame) -> None:
    """Each expected symbol is a pilot.

    The decoder's extrinsic symbols are independent of their elements' noise. With their variance counted as noise,
    they give the LMMSE estimate. While the decoder's LLRs are weak, or without a decoder, the posterior symbols are
    used wherever the detector is reliable, and the step there is EM's.
    """
    estimate, symbols, trust = frame.left_out, frame.symbols, frame.trust
    if symbols.llr is None:  # the data has no extrinsic mean, so only the pilots count
        mean, weight = frame.grid.pilot_planes, trust.verified / frame.noise
    else:
        mean, variance = symbols.extrinsic
        weight = trust.in_reach / (frame.noise + total(symbol_noise(estimate, variance)))
        if not symbols.all_verified:
            _downweight_large_residuals(frame, mean, weight)
    frame.used = frame.grid.share_of_data(trust.reliable if symbols.llr is None else trust.in_reach)
    if not _needs_detector(frame):
        return frame.refit(observe(frame.received, mean, weight), detected=False)

    reliable = trust.reliable & ~trust.verified
    mean, variance = np.where(reliable, symbols.posterior.mean, mean), symbols.posterior.variance
    step = reliable / (frame.noise + total(estimate.error) * total(variance))
    gram, cross, *_ = observations = observe(frame.received, mean, np.where(reliable, step, weight))
    np.einsum("sstf->stf", gram)[...] += _DAMPING * step * variance
    symbols.add_covariance(estimate.channel, -step, float(1 - _DAMPING), cross)
    frame.refit(observations)


def _needs_detector(frame: GridFrame) -> bool:
    if frame.symbols.all_verified or (len(frame.received) < frame.grid.streams and not frame.settings.joint_posterior):
        return False  # with too few antennas, the streams' errors are far from independent
    if frame.symbols.llr is None:
        return True
    variance = total(frame.symbols.extrinsic.variance)[frame.grid.data & ~frame.symbols.verified]
    run = min(_RUN, len(variance))
    sums = variance[: len(variance) // run * run].reshape(-1, run) @ np.ones(run, np.float32)
    return bool(min(sums.tolist()) > _DECODED_VARIANCE * run * frame.grid.streams)


def _downweight_large_residuals(frame: GridFrame, mean: Complex, weight: Real) -> None:
    """Divide ``weight`` by the ratio of each OFDM symbol's data residual to its expected value, if that is over 1.

    A decoder that is fed a wrong estimate can converge on a wrong codeword, which shows as a large residual.
    """
    (channel, error), counted = frame.left_out, frame.trust.in_reach & ~frame.trust.verified
    _lower_by_excess(residual_power(frame.received, channel, mean), total(error), counted, len(channel), weight)


@kernel
def _lower_by_excess(power: Real, error: Real, counted: Mask, antennas: int, weight: Real) -> None:
    for t in range(len(weight)):
        ratio, count = np.float32(0), np.float32(0)
        for f in range(weight.shape[1]):
            own = weight[t, f] * np.float32(counted[t, f])
            ratio, count = (
                ratio + power[t, f] * own / (np.float32(1) + own * error[t, f]),
                count + np.float32(counted[t, f]),
            )
        expected = count + _MARGIN * np.sqrt(count / antennas)
        for f in range(weight.shape[1] if ratio > expected else 0):
            weight[t, f] *= expected / ratio if counted[t, f] else 1

"""Interference mitigation, the same for every estimator. It costs little until `suspects` detects interference."""

from functools import cache, partial

import numpy as np

from rlchest.arrays import Mask, Real
from rlchest.detection.posterior import Estimate
from rlchest.estimation.envelope import background
from rlchest.grid.fit.lmmse import residual_power, symbol_noise, through
from rlchest.grid.frame import ERASED, GridFrame
from rlchest.grid.impairments.excision import MIN_SUBCARRIERS, excised
from rlchest.grid.impairments.noise_levels import Residuals, data_residuals, inferred_noise
from rlchest.grid.impairments.screen import shows_interference
from rlchest.grid.planes import at, total
from rlchest.grid.symbols import on_grid
from rlchest.modulation.constellation import CONSTELLATIONS

_MAX_ROUNDS = 6  # of re-estimation from the pilots; each lowers the measured noise by about 10 dB
_SETTLED = 0.15  # the mean change of the log noise variance in a round, below which the rounds stop
_STEADY_RATIO = 4  # noise over the symbol's median, here and three symbols away, that marks a steady interferer


def suspects(frame: GridFrame, llr: Real) -> bool:
    """The cheap test, on what the frame's `detect` has just returned."""
    prior, (channel, error) = frame.symbols.llr, frame.left_out
    posterior = llr if prior is None else llr + prior.ravel()
    mean, variance = on_grid(frame.grid, *frame.settings.constellation.moments(posterior))
    expected = frame.noise + total(error) + total(symbol_noise(frame.left_out, variance))
    return shows_interference(frame.grid, residual_power(frame.received, channel, mean) / expected, len(channel))


def restart_under_interference(frame: GridFrame, rounds: int = _MAX_ROUNDS) -> None:
    """Estimate from the pilots in rounds, since hit pilots corrupt the first estimate and hide weaker interference.

    The rounds use the LMMSE estimate, whatever the estimator.
    """
    if frame.first_rule:
        frame.restart_from_pilots()
    for _ in range(rounds):
        before, first = frame.noise, not frame.interfered  # pulses are taken out only once they have been found
        infer_interference(frame)
        frame.restart_from_pilots()
        if _change(before, frame.noise, frame.valid) < (1e-9 if first else _SETTLED):
            break
    if frame.first_rule:
        frame.first_rule(frame)


def _change(before: Real, after: Real, valid: Mask) -> float:
    return float(abs(np.log(after[valid] / before[valid])).sum()) / after.size


def infer_interference(frame: GridFrame) -> None:
    """Excise the pulses and estimate each element's noise variance, from the channel estimate and decoder LLRs."""
    grid = frame.grid
    used, changed = (grid.data | grid.has_pilot) & frame.valid, np.zeros(grid.symbols, bool)
    if frame.pulsed is not None and grid.subcarriers >= MIN_SUBCARRIERS:
        changed = _excise(frame, np.minimum(frame.noise, ERASED), used & frame.pulsed[:, None])
    frame.noise, loud = inferred_noise(partial(_residuals, frame), frame.noise, used, len(frame.received))
    frame.pulsed = loud | changed


def _residuals(frame: GridFrame, noise: Real) -> Residuals:
    """The residuals when the data is detected with this ``noise`` variance."""
    grid, (channel, error), prior = frame.grid, frame.estimate, frame.symbols.llr
    on_pilots, planes = total(error * abs(grid.pilot_planes) ** 2), np.zeros((4, *noise.shape), np.float32)
    residuals = Residuals(*planes)
    residuals.power[:] = residual_power(frame.received, channel, grid.pilot_planes)
    if frame.fitted is None:
        residuals.kept[:], residuals.error[:] = 1, on_pilots
    else:
        residuals.kept[:] = np.maximum(1 - on_pilots / frame.noise, 0.1)
    (received, estimate), own = frame.data_elements(noise), at(noise, grid.data_index)
    planes.reshape(4, -1)[:, grid.data_index] = data_residuals(
        received, estimate, own, frame.settings.constellation, prior
    )
    return residuals


def _excise(frame: GridFrame, noise: Real, used: Mask) -> Mask:
    """A steady interferer would hide the pulses, and be spread by their removal. So its subcarriers take no part.

    Returns which symbols have changed.
    """
    (mean, variance), (channel, error) = frame.symbols.extrinsic, frame.left_out
    spread = 1 + total(error * abs(mean) ** 2 + symbol_noise(frame.left_out, variance))
    loud = np.pad(noise > _STEADY_RATIO * np.median(noise + spread, axis=1, keepdims=True), [(3, 3), (0, 0)])
    quiet = used & ~(loud[3:-3] & (loud[:-6] | loud[6:]))
    given, rows = frame.as_given(), quiet.any(axis=1)
    cleaned = given.copy()
    if rows.any():
        cleaned[:, rows] = excised(given[:, rows], through(channel, mean)[:, rows], spread[rows], quiet[rows])
    frame.take_out_pulses(cleaned)
    return (cleaned != given).any(axis=(0, 2))


@cache
def load_kernels() -> None:
    """Load the interference kernels in advance, so that none is loaded or compiled when interference first occurs."""
    ones = np.ones(16, np.float32)
    elements = np.ones((16, 1, 1), np.complex64)
    data_residuals(elements, Estimate(elements, ones), ones, CONSTELLATIONS["bpsk"], ones[:, None])
    inferred_noise(lambda noise: Residuals(*[noise] * 4), ones[:, None], ones[:, None] > 0, 1)
    background(ones, 3)

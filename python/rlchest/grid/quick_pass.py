"""One fit of the pilots with the first guess at the prior, and one detection. Most frames need no more.

It leaves out what the loop starts with: the search for the prior, the antennas' noise correlation, and each element's
own error. It takes about a third of the time, and loses 1 dB. A frame that fails its CRC goes to the loop unchanged.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.posterior import Estimate
from rlchest.detection.table import is_qpsk_pair, quick_llr
from rlchest.grid.fit.lmmse import Observations, channel_from, observe_pilots, solve_tiles
from rlchest.grid.fit.solver import Solution
from rlchest.grid.frame import Settings, unbiased_mmse
from rlchest.grid.impairments.screen import pilots_show_interference
from rlchest.grid.layout import Grid
from rlchest.grid.planes import at, energies, flat, transposed
from rlchest.grid.prior.beliefs import beliefs_for
from rlchest.grid.prior.first_guess import HeardPilots, first_guesses
from rlchest.grid.prior.learning import MIN_NOISE
from rlchest.grid.prior.step import improved, widening
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.simd import FLOAT_LANES

# The first SNR guess saturates near 20 dB, and a fit that assumes too low an SNR measures its own bias as noise. So
# the guess is raised to this power.
_SNR_EXPONENT = 1.5
_REFIT_WIDENING, _MAX_FITS = 1.9, 3  # the fit is repeated only for a spread this many times the guess


class QuickPass(NamedTuple):
    llr: Real  # as `GridFrame.detect`'s
    first_channel: Complex  # (antennas, streams): on the first element, in the scale of the samples
    snr: Real  # (streams,): linear, of each stream at one antenna on one resource element
    elements: tuple[Complex, Estimate]  # as a detector takes them, pilots included

    def equalised(self, grid: Grid) -> Complex:
        """As `GridFrame.equalised`."""
        return unbiased_mmse(*self.elements)[grid.data_index]


def quick_pass(settings: Settings, slots: Complex, streams: int | None = None) -> QuickPass | None:
    """Takes complex64 (elements, antennas). None if the pilots show that this would not suit the frame.

    With ``streams``, the LLRs are those of only that many leading streams.
    """
    grid, detector, constellation = settings.grid, settings.detector, settings.constellation
    _load_detector(detector, constellation, grid.streams)
    rx_pilots = np.ascontiguousarray(slots.take(grid.pilot_index, axis=0).T)
    level = np.sqrt(energies(rx_pilots) / rx_pilots.shape[1])
    if not all(1e-15 < each < 1e15 for each in level.tolist()) or not np.isfinite(np.vdot(slots, slots)):
        return None
    rx_pilots *= (1 / level).astype(np.float32)[:, None]
    pilots = HeardPilots(grid, rx_pilots, rx_pilots.shape[1])
    if not (fitted := _fit(settings, pilots, observe_pilots(grid, rx_pilots, None))):
        return None
    solution, noise_var, determined = fitted
    white, coefficients = (noise_var**-0.5).astype(np.float32), solution.coefficients
    by_antenna = coefficients.reshape(len(coefficients), len(white), -1)
    by_antenna *= white[:, None]
    channel = channel_from(grid, solution, grid.every_symbol)
    on_pilots = at(channel, grid.pilot_index)
    if pilots_show_interference(grid, rx_pilots * white[:, None], on_pilots):
        return None
    error = determined / (grid.pilot_energy * len(slots))  # its mean, over all the streams
    received = transposed(slots, (white / level).astype(np.float32))
    noise = np.full(len(slots), 1 + error, np.float32)
    elements = received.T[:, None], Estimate(flat(channel).transpose(2, 0, 1), noise)
    llr = quick_llr(detector, *elements, constellation, streams or grid.streams)[:, 0].take(grid.data_index, axis=0)
    energy = energies(on_pilots.reshape(-1, rx_pilots.shape[1])).reshape(len(rx_pilots), -1)
    power = energy.sum(axis=0) / rx_pilots.size - error / grid.streams
    return QuickPass(llr.ravel(), channel[:, :, 0, 0] * (level / white).astype(np.float32)[:, None], power, elements)


@lru_cache(8)
def _load_detector(detector: str, constellation: Constellation, streams: int) -> None:
    """So that warming up loads a closed form's kernel even with a frame that does not get that far."""
    if is_qpsk_pair(detector, constellation, streams):
        estimate = Estimate(np.ones((FLOAT_LANES, 1, streams)), np.ones(FLOAT_LANES))
        quick_llr(detector, np.ones((FLOAT_LANES, 1, 1)), estimate, constellation, streams)


def _fit(settings: Settings, pilots: HeardPilots, observations: Observations) -> tuple[Solution, Real, float] | None:
    """The solution, each antenna's noise variance, and the degrees of freedom that the fit has taken."""
    grid, beliefs = settings.grid, beliefs_for(settings.grid, settings.doppler_spread, settings.delay_spread)
    prior = first_guesses(pilots, beliefs)[0]
    prior = prior._replace(power=(prior.power * grid.pilot_power) ** _SNR_EXPONENT / grid.pilot_power)
    for _ in range(_MAX_FITS):
        solution = solve_tiles(grid, prior, observations, central=True)
        determined = float(solution.determined.sum())
        residual = pilots.energy - solution.explained - solution.found.sum(axis=(1, 2))
        noise_var = np.maximum(residual / max(pilots.count - determined, 1), MIN_NOISE)
        better = improved(beliefs, prior, solution, noise_var)
        if widening(prior, better) < _REFIT_WIDENING:
            suits = sum(noise_var.tolist()) / len(noise_var) <= max(pilots.max_noise, 3 * MIN_NOISE)
            return (solution, noise_var, determined) if suits else None
        prior = better._replace(power=prior.power)
    return None

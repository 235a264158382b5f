"""The vehicular channels."""

import numpy as np
import pytest
from scipy.special import j0, struve

from helpers import normal
from rlchest.errors import InputError
from rlchest.simulation.channels.profiles import VEHICULAR_PROFILES, GridAxes, on_grid
from rlchest.simulation.channels.vehicular import VehicularStream


def response(profile, rng, rx, tx, times, frequencies):
    """As a sweep draws it, at 10 MS/s: (times, frequencies, rx, tx)."""
    return on_grid(profile, rng, 1, rx, tx, GridAxes(np.array(times, float), 1e-7, frequencies * 10e6, 1))[0]


@pytest.mark.parametrize("profile", VEHICULAR_PROFILES)
def test_a_tone_meets_the_response_that_a_sweep_draws(profile):
    road, time = VehicularStream(profile, np.random.default_rng(3), rx_antennas=3, tx_antennas=2), np.arange(4000)
    frequencies = np.array([-28, 11]) / 64  # one for each transmit antenna
    received = road.push(np.exp(2j * np.pi * np.outer(frequencies, time)))
    times = np.array([100, 2000, 3999])
    sent = np.exp(2j * np.pi * np.outer(times - road.delay, frequencies))
    expected = np.einsum("ntrt,nt->rn", response(profile, np.random.default_rng(3), 3, 2, times, frequencies), sent)
    np.testing.assert_allclose(received[:, times], expected, atol=0.02)


def test_pieces_do_not_matter(rng):
    samples = normal(rng, 1, 3000)
    whole, in_pieces = (VehicularStream("urban-nlos", np.random.default_rng(5), 20e6) for _ in range(2))
    pieces = [in_pieces.push(piece) for piece in np.split(samples, [0, 1, 170, 170, 2000], axis=1)]
    np.testing.assert_allclose(np.hstack(pieces), whole.push(samples), atol=1e-5)


def test_each_path_has_its_delay_power_and_half_of_jakess_spectrum(rng):
    delays, dopplers = np.array([0, 200, 433, 700]) * 1e-9, np.array([0, 689, -492, 886])
    powers = 10 ** (np.array([0, -2, -5, -7]) / 10)
    frequencies, lag = np.arange(-28, 29) / 64, 3000
    channel = response("highway-nlos", rng, 40, 40, [0, lag], frequencies).reshape(2, 57, -1)
    steering = np.exp(-2j * np.pi * np.outer(frequencies * 10e6, delays))
    gains = np.linalg.pinv(steering) @ channel
    assert np.mean(abs(steering @ gains - channel) ** 2) < 1e-4
    np.testing.assert_allclose(np.mean(abs(gains[0]) ** 2, axis=1), powers / powers.sum(), rtol=0.1)
    assert abs(gains[:, 0]).std() < 0.01
    angle = 2 * np.pi * dopplers * lag / 10e6
    correlation = np.sum(gains[1] * gains[0].conj(), axis=1) / np.sum(abs(gains[0]) ** 2, axis=1)
    np.testing.assert_allclose(correlation, j0(angle) + 1j * struve(0, angle), atol=0.04)


def test_bad_input_is_refused(rng):
    with pytest.raises(InputError, match="did you mean 'highway-nlos'"):
        VehicularStream("higway-nlos", rng)
    with pytest.raises(InputError):
        VehicularStream("rural-los", rng, 0)
    with pytest.raises(InputError):
        VehicularStream("rural-los", rng).push(np.zeros((2, 9)))

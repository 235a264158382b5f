import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import covariance, generators, hermitian, normal
from rlchest.estimation.flat.equaliser import mmse_equaliser
from rlchest.estimation.flat.forgetting import RATES
from rlchest.estimation.flat.memory import ChannelMemory
from rlchest.estimation.sufficient import from_pilots
from rlchest.simulation.channels.fading import parse_fading


def first(count):
    return np.arange(count), np.zeros(count, int)


def pilots(rng, channel, slots, noise_var=0.5):
    frames, rx, tx = channel.shape
    symbols = np.tile(np.exp(2j * np.pi * np.outer(np.arange(slots), np.arange(tx)) / slots), (frames, 1, 1))
    return symbols @ channel.swapaxes(1, 2) + noise_var**0.5 * normal(rng, frames, slots, rx), symbols


@given(generators, st.integers(1, 5), st.integers(1, 4))
def test_ls_and_its_residual_are_those_of_numpy(rng, rx, tx):
    received, symbols = normal(rng, 1, 12, rx), normal(rng, 1, 12, tx)
    statistics, fit = from_pilots(received, symbols), np.linalg.lstsq(symbols[0], received[0], rcond=None)[0]
    error = received[0] - symbols[0] @ fit
    np.testing.assert_allclose(statistics.residual[0], error.T @ error.conj(), atol=1e-3)
    estimate = ChannelMemory(statistics, np.zeros(2), least_squares=True).estimate(*first(1))
    np.testing.assert_allclose(estimate.channel[0], fit.T, atol=1e-4)


@pytest.mark.parametrize(("least_squares", "expected"), [(True, 2 / 8), (False, 2 / (8 + 2))])
@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_the_error_is_that_of_the_closed_form_at_any_gain(rng, least_squares, expected, gain):
    channel = normal(rng, 1000, 8, 4)
    received, symbols = pilots(rng, channel, 8, noise_var=2)
    memory = ChannelMemory(from_pilots(gain * received, symbols), np.zeros(2), least_squares=least_squares)
    estimate = memory.estimate(*first(1000))
    error = np.mean(abs(estimate.channel / gain - channel) ** 2)
    assert error == pytest.approx(expected, rel=0.04)
    # The detector is told of the noise, and of the error that each of the four antennas brings.
    assert np.einsum("frr", estimate.noise).real.mean() / 8 / gain**2 == pytest.approx(2 + 4 * error, rel=0.04)


def test_coloured_noise_is_learned_and_white_noise_stays_white(rng):
    channel, noise = normal(rng, 50, 4, 2), covariance(rng, 50, 4)
    clean, symbols = pilots(rng, channel, 2000, noise_var=0)
    white = normal(rng, *clean.shape)
    for received, expected in ((white @ np.linalg.cholesky(noise).swapaxes(1, 2), noise), (white, np.eye(4))):
        learned = ChannelMemory(from_pilots(clean + received, symbols), np.zeros(2)).estimate(*first(50)).noise
        assert np.sqrt(np.mean(abs(learned - expected) ** 2)) < (0.04 if expected is noise else 0.01)


@pytest.mark.parametrize("eps", [0, 0.003, 0.01])
def test_the_learned_rate_is_that_of_a_kalman_filter_and_weights_both_sides(rng, eps):
    frames, blocks, slots = 32, 30, 64
    channel = parse_fading(f"gauss-markov:{eps}").draw(rng, frames, (blocks + 1) * slots, 4, 2)
    symbols = np.exp(2j * np.pi * rng.random((frames, (blocks + 1) * slots, 2)))
    received = np.einsum("fnrt,fnt->fnr", channel, symbols) + normal(rng, *symbols.shape[:2], 4)
    rows = [
        from_pilots(received[:, n : n + slots], symbols[:, n : n + slots]) for n in range(0, len(symbols[0]), slots)
    ]
    times = slots * np.arange(blocks + 1.0)
    memory = ChannelMemory(rows[0], times)
    for block in range(blocks):
        memory.record(np.arange(frames), np.full(frames, block), rows[block + 1])
        memory.learn_rate(np.arange(frames), range(block, block + 1))
    rates = RATES[memory._choice]
    assert eps / 2 <= np.median(rates) <= 2 * eps  # the best is eps over the noise's deviation
    assert eps or np.mean(rates > 0) < 0.1

    weights = np.exp(-rates[:, None] * abs(times - times[11]))
    gram, cross = (np.einsum("fb,bfij->fij", weights, [row[part] for row in rows]) for part in (0, 1))
    expected = cross @ np.linalg.inv(gram + memory.ridge[:, None, None] * np.eye(2))
    np.testing.assert_allclose(memory.estimate(np.arange(frames), np.full(frames, 10)).channel, expected, atol=1e-9)


def test_the_equaliser_is_the_wiener_filter(rng):
    channel = normal(rng, 1, 3, 2)
    received, symbols = pilots(rng, channel, 40000)
    weights, response, snr = mmse_equaliser(received.astype(np.complex64), symbols.astype(np.complex64))
    (expected,) = hermitian(channel) @ np.linalg.inv(channel @ hermitian(channel) + 0.5 * np.eye(3))
    np.testing.assert_allclose(weights, expected, atol=0.02)
    np.testing.assert_allclose(response, expected @ channel[0], atol=0.02)
    assert snr == pytest.approx(np.sum(abs(channel) ** 2) / 0.5, rel=0.03)

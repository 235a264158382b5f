"""Pulses, narrow-band interferers and gain steps on a grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grid_scenes import QAM, QPSK, scene
from helpers import generators, normal
from rlchest import Grid, receive_grid
from rlchest.grid.impairments.excision import excised
from rlchest.grid.impairments.gain_steps import stepped_gain

# The pattern, the elements that are hit, and by how many dB over the signal.
CASES = {
    "weak pulses": ("scattered", np.s_[[3, 8, 9, 21]], 0),
    "strong pulses on pilots": ("scattered", np.s_[[0, 12, 13, 22]], 23),
    "half of the frame": ("alternate", np.s_[7:], 5),
    "narrow band": ("scattered", np.s_[:, 17:21], 20),
    "narrow band for a while": ("comb", np.s_[6:14, 13:16], 10),
    "one carrier": ("single carrier", np.s_[np.r_[40:60, 200:240]], 10),
}


def interfered(rng, made, places, level_db):
    """Each symbol's interference comes from a direction of its own."""
    hit, (frames, symbols, subcarriers, antennas) = np.zeros(made.grid.data.shape, bool), made.received.shape
    hit[places] = True
    added = normal(rng, frames, symbols, subcarriers, 1) * np.exp(
        2j * np.pi * rng.random((frames, symbols, 1, antennas))
    )
    return made.received + hit[..., None] * added * (2 * 10 ** (level_db / 10)) ** 0.5, hit[made.grid.data]


@pytest.mark.parametrize("case", CASES)
def test_interference_costs_its_own_elements_and_no_estimator_loses_to_the_pilots(case, rng):
    pattern, *interference = CASES[case]
    made = scene(rng, pattern, noise_var=0.05, doppler=0.0002 if pattern == "single carrier" else 0.002)
    received, hit = interfered(rng, made, *interference)
    results = {name: receive_grid(received, made.grid, "qpsk", name) for name in ("lmmse", "hard", "rl", "em")}
    for name, result in results.items():
        wrong = ((result.llr > 0) != made.bits).reshape(2, len(hit), -1)
        assert wrong[:, ~hit].mean() < (0.02 if name == "lmmse" else 1e-3)
        assert np.mean((wrong & (abs(result.llr).reshape(wrong.shape) > 8))[:, hit]) < 0.03  # the LLRs own up to it
        assert made.nmse_db(result.channel) <= made.nmse_db(results["lmmse"].channel) - 3 * (name != "lmmse")
    assert results["em"].hit == pytest.approx([hit.mean()] * 2, abs=0.04)
    assert results["em"].noise_var == pytest.approx([0.05] * 2, rel=0.25)


@pytest.mark.parametrize("estimator", ["ls", "em-select", lambda seen: seen.channel], ids=["ls", "em-select", "own"])
def test_the_other_estimators_get_the_same_handling(estimator, rng):
    made = scene(rng, "scattered", noise_var=0.05, doppler=0.002)
    received, hit = interfered(rng, made, *CASES["strong pulses on pilots"][1:])
    clean, result = (receive_grid(each, made.grid, "qpsk", estimator) for each in (made.received, received))
    assert made.nmse_db(result.channel) < made.nmse_db(clean.channel) + 3
    assert result.hit == pytest.approx([hit.mean()] * 2, abs=0.07)


@pytest.mark.parametrize("pattern", ["alternate", "preamble", "802.11", "single carrier"])
@pytest.mark.parametrize(("points", "noise_var"), [(QPSK, 0.5), (QAM, 0.003)], ids=["low snr", "high snr"])
def test_clean_air_shows_none(pattern, points, noise_var, rng):
    made = scene(
        rng, pattern, 12, noise_var=noise_var, doppler=2e-5 if pattern == "single carrier" else 0.01, points=points
    )
    assert not receive_grid(made.received, made.grid, points, "lmmse").hit.any()


@given(generators, st.integers(4, 24), st.lists(st.sampled_from([0.5, 1, 2]), min_size=2, max_size=2))
def test_each_antennas_gain_step_is_measured(rng, symbol, sizes):
    made, gain = scene(rng, "scattered", 1, 2, doppler=0, delay=0), np.ones((2, 28), np.float32)
    gain[:, symbol:] = np.array(sizes)[:, None]
    heard = np.ascontiguousarray(made.received[0].transpose(2, 0, 1) * gain[..., None], np.complex64)
    found = stepped_gain(made.grid, heard, np.ones((28, 60), bool))
    assert (found is None) == (sizes == [1, 1])
    assert found is None or np.mean(abs(np.log(found / gain))) < 0.1


@pytest.mark.parametrize("step_db", [6, -6])
def test_16_qam_survives_a_gain_step_and_the_channel_holds_it(step_db, rng):
    made = scene(rng, "preamble", noise_var=0.01, doppler=0.002, points=QAM)
    gain = np.where(np.arange(30) < 17, 1, 10 ** (step_db / 20))[:, None, None]
    result = receive_grid(made.received * gain, made.grid, "16qam")
    assert made.errors(result.llr) < 1e-3 * made.bits.size
    assert made.nmse_db(result.channel / gain[..., None]) < -27


@pytest.mark.parametrize("kind", ["pulse", "gap"])
def test_excision_leaves_the_error_of_what_was_expected_in_the_samples_that_are_hit(kind, rng):
    expected, error = normal(rng, 2, 1, 20, 128) * np.array([0.9, 0.3])[:, None, None, None]
    samples = np.fft.ifft(expected + error, norm="ortho")
    samples[..., 40:65] = 10 * normal(rng, 1, 20, 25) if kind == "pulse" else 0
    cleaned = excised(np.fft.fft(samples, norm="ortho"), expected, np.full((20, 128), 0.09), np.ones((20, 128), bool))
    assert np.mean(abs(cleaned - expected - error) ** 2) == pytest.approx(0.09 * 25 / 103, rel=0.5)


@given(
    generators,
    st.sampled_from([(3, 1), (60, 1), (2, 40), (9, 5), (12, 36)]),
    st.integers(1, 2),
    st.sampled_from([0, 3, 1e3, 1e8, np.nan]),
    st.sampled_from(["ls", "rl", "em", "em-select"]),
    st.sampled_from([None, np.zeros_like]),
)
@pytest.mark.filterwarnings("error")
def test_any_damage_leaves_finite_results(rng, shape, streams, factor, estimator, decoder):
    kind = rng.choice(["pilot", "data", "unused"], shape, p=[0.2, 0.7, 0.1])
    kind.flat[:streams], kind.flat[-1] = "pilot", "data"
    grid = Grid(normal(rng, *shape, streams) * (kind == "pilot")[..., None], kind == "data")
    received = scene(rng, grid, 1, rng.integers(1, 4), noise_var=rng.choice([0, 0.1])).received
    symbols, subcarriers = (rng.random(size) < rng.choice([0, 0.1, 0.7]) for size in shape)
    received[0, symbols] *= factor
    received[0, :, subcarriers] += factor * normal(rng, *received[0, :, subcarriers].shape)
    result = receive_grid(received, grid, "qpsk", estimator, decoder, passes=4)
    assert all(np.isfinite(each).all() for each in (result.llr, result.channel, result.noise_var))
    assert 0 <= result.hit[0] <= 1


def test_a_precoder_s_jump_is_no_gain_step(rng):
    pilots = np.zeros((28, 72, 1))
    pilots[::7, ::3] = 1
    heard = (np.repeat([1, 3], 14)[:, None] * rng.choice(QPSK, (1, 28, 72))).astype(np.complex64)
    whole, split = (Grid(pilots, pilots[..., 0] == 0, **each) for each in ({}, {"precoding_block": (14, 72)}))
    assert stepped_gain(whole, heard, np.ones((28, 72), bool))[0, -1] == pytest.approx(3, rel=0.01)
    assert stepped_gain(split, heard, np.ones((28, 72), bool)) is None

"""The grid receiver, told nothing, beside receivers that know the statistics or the channel."""

import numpy as np
import pytest

from grid_scenes import QAM, scene
from helpers import normal
from rlchest import Grid, receive_grid
from rlchest.coding.turbo import TurboCode

DATA_AIDED = ["hard", "rl", "em", "rl-em", "em-select"]


@pytest.mark.parametrize(
    ("pattern", "doppler"),
    [
        ("alternate", 0.02),
        ("preamble", 0.008),
        ("midamble", 0.012),
        ("comb", 0.01),
        ("scattered", 0.02),
        ("single carrier", 0.0005),
    ],
)
def test_em_beats_the_wiener_filter_and_nears_the_true_channel(pattern, doppler, rng):
    made = scene(rng, pattern, frames=40, noise_var=0.25, doppler=doppler)
    result = receive_grid(made.received, made.grid, "qpsk")
    assert made.nmse_db(result.channel) < made.nmse_db(made.wiener()) - 4
    assert made.errors(result.llr) <= 1.25 * made.errors(made.perfect_llr())
    assert np.median(result.noise_var) == pytest.approx(0.25, rel=0.06)


@pytest.mark.parametrize("pattern", ["alternate", "comb", "scattered"])
def test_lmmse_learns_nearly_what_the_wiener_filter_is_told(pattern, rng):
    made = scene(rng, pattern, frames=12, noise_var=0.1, doppler=0.015)
    ls, lmmse = (made.nmse_db(receive_grid(made.received, made.grid, "qpsk", name).channel) for name in ("ls", "lmmse"))
    assert made.nmse_db(made.wiener()) < lmmse < min(made.nmse_db(made.wiener()) + 1, ls - 1)


@pytest.mark.parametrize("estimator", DATA_AIDED)
def test_every_data_aided_estimator_gains_without_a_decoder(estimator, rng):
    made = scene(rng, "alternate", frames=6, noise_var=0.25, doppler=0.02)
    result = receive_grid(made.received, made.grid, "qpsk", estimator)
    assert made.nmse_db(result.channel) < made.nmse_db(made.wiener()) - 3
    low, high = {"rl": (0.5, 0.999), "em-select": (0.18, 0.24)}.get(estimator, (1, 1))
    assert low <= result.selected.mean() <= high


@pytest.mark.parametrize("estimator", DATA_AIDED)
def test_a_decoder_carries_the_estimate_from_a_preamble_through_a_moving_channel(estimator, rng):
    grid = scene(rng, "802.11").grid
    code = TurboCode(2 * int(grid.data.sum()), 0.5)
    coded = code.encode(rng.integers(2, size=(16, code.message_bits), dtype=np.uint8))
    made = scene(
        rng, grid, 16, 1, noise_var=0.15, doppler=0.015, delay=0.06, labels=coded.reshape(16, -1, 1, 2) @ [2, 1]
    )

    def decoder(llr):
        _, ok, extrinsic = code.decode(llr, soft=True)
        return 0.75 * extrinsic, ok

    alone, aided = (receive_grid(made.received, grid, "qpsk", name, decoder) for name in ("lmmse", estimator))
    assert alone.ok.sum() <= 6
    assert aided.ok.sum() >= 11


def test_llrs_are_those_of_the_true_channel_when_pilots_abound(rng):
    pilots = np.zeros((40, 20, 2), complex)
    pilots[:36] = normal(rng, 36, 20, 2)
    made = scene(rng, Grid(pilots, ~pilots.any(axis=2)), 1, 2, noise_var=0.3, doppler=0, delay=0, points=QAM)
    llr, wanted = receive_grid(made.received, made.grid, "16qam", "lmmse").llr, made.perfect_llr()
    assert np.linalg.norm(llr - wanted) < 0.1 * np.linalg.norm(wanted)


@pytest.mark.parametrize(("doppler_shift", "delay"), [(0.02, 0), (0, 0.15), (-0.01, -0.1)])
def test_a_carrier_offset_and_a_timing_offset_are_learned(doppler_shift, delay, rng):
    made = scene(rng, "alternate", frames=4, noise_var=0.1)
    turn = np.exp(2j * np.pi * (doppler_shift * np.arange(14)[:, None] - delay * np.arange(72)))[..., None]
    usual, turned = (receive_grid(each, made.grid, "qpsk").channel for each in (made.received, made.received * turn))
    assert made.nmse_db(turned / turn[..., None]) < made.nmse_db(usual) + 0.7


def test_a_long_comb_does_not_alias_the_timing_offset_that_a_preamble_shows(rng):
    pilots = np.zeros((150, 53, 1))
    pilots[0], pilots[:, 5::14] = 1, 1
    made = scene(rng, Grid(pilots, pilots[..., 0] == 0), frames=8, antennas=1, noise_var=0.01, doppler=0)
    turn = np.exp(-2j * np.pi * 0.11 * np.arange(53))[:, None]
    channel = receive_grid(made.received * turn, made.grid, "qpsk", "lmmse").channel
    assert made.nmse_db(channel / turn[..., None]) < -25


def test_told_statistics_carry_a_preamble_further(rng):
    made = scene(rng, "preamble", frames=6, noise_var=0.05, doppler=0.02)
    untold, told = (
        made.nmse_db(receive_grid(made.received, made.grid, "qpsk", "lmmse", **statistics).channel)
        for statistics in ({}, {"noise_var": 0.05, "doppler_spread": 0.02 / 2**0.5, "delay_spread": 0.009})
    )
    assert told < min(untold, made.nmse_db(made.wiener()) + 0.3)


def test_an_interferer_from_one_direction_and_antennas_of_any_gain_are_whitened(rng):
    made = scene(rng, "alternate", noise_var=0.01)
    received = (made.received + 2 * normal(rng, 2, 14, 72, 1) * normal(rng, 4)) * [1, 1e-3, 30, 1]
    assert made.errors(receive_grid(received, made.grid, "qpsk").llr) < 0.002 * made.bits.size


@pytest.mark.parametrize(("tracking", "oscillators"), [("common", 1), ("per-stream", 2)])
@pytest.mark.parametrize("estimator", ["ls", "lmmse", "em", "em-select"])
def test_phase_noise_is_followed(tracking, oscillators, estimator, rng):
    made = scene(rng, "comb", noise_var=0, doppler=0, delay=0.002, points=QAM)
    phase = np.cumsum(rng.normal(0.3, 0.25, (20, 1, oscillators)), axis=0)
    received = np.einsum("ntfrs,ntfs->ntfr", made.channel, made.sent * np.exp(1j * phase)) + 0.1 * normal(
        rng, 2, 20, 64, 4
    )
    result = receive_grid(received, made.grid, "16qam", estimator, phase_tracking=tracking)
    wanted_db = -17 if estimator == "ls" else -26
    assert made.nmse_db(result.channel / np.exp(1j * phase)[:, :, None]) < wanted_db


def test_an_amplifiers_compression_is_cancelled(rng):
    made = scene(rng, "802.11", noise_var=0, doppler=0, points=QAM)
    wave = np.fft.ifft(made.sent, 256, axis=2) * 256 / 52**0.5
    sent = np.fft.fft(wave / (1 + abs(wave) ** 4) ** 0.25, axis=2)[:, :, :53] * 52**0.5 / 256  # Rapp's model
    received = np.einsum("ntfrs,ntfs->ntfr", made.channel, sent) + 0.02 * normal(rng, 2, 40, 53, 4)
    linear, cancelled = (made.errors(receive_grid(received, made.grid, "16qam", amplifier=on).llr) for on in (0, 1))
    assert linear > 50
    assert cancelled < linear / 5


def test_4096_subcarriers(rng):
    pilots = np.zeros((3, 4096, 1), complex)
    pilots[1, 100:-100:4] = 1
    data = np.pad(np.ones((3, 3896), bool), [(0, 0), (100, 100)]) & ~pilots.any(axis=2)
    channel = np.exp(-2j * np.pi * np.outer(np.arange(4096), [0, 0.004, 0.011, 0.02])) @ normal(rng, 4, 2)
    sent = pilots + data[..., None] * rng.choice([-1, 1], (3, 4096, 1))
    result = receive_grid((channel * sent + 0.2 * normal(rng, 3, 4096, 2))[None], Grid(pilots, data), "bpsk")
    assert np.mean(abs(result.channel[0, ..., 0] - channel)[data] ** 2) < 0.04 / 30
    assert np.mean((result.llr[0] > 0) != (sent[data, 0].real > 0)) < 1e-3


@pytest.mark.parametrize("delay", [0.06, 0.12, 0.2])
def test_an_echo_far_from_the_main_path_is_not_taken_for_noise(delay, rng):
    pilots = np.pad(np.ones((2, 52, 1)), [(0, 1), (0, 0), (0, 0)])
    channel = 1 + 0.4 * np.exp(2j * np.pi * (rng.random((8, 1, 1)) - delay * np.arange(52)))
    received = channel * np.where(pilots, 1, rng.choice([-1, 1], (8, 3, 52, 1)))[..., 0] + 0.03 * normal(rng, 8, 3, 52)
    result = receive_grid(received[..., None], Grid(pilots, pilots[..., 0] == 0), "bpsk", "lmmse")
    assert np.mean(abs(result.channel[..., 0, 0] - channel) ** 2) < 0.03**2 / 2

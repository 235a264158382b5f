"""Whole bursts through a radio's faults, in the library."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import delivered, generators, normal, over_the_air, random_frames
from rlchest import Frame, InputError, demodulate, load_link, modulate
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.draws import draw
from rlchest.transfer.bursts import FrontEnd, decode_bursts

LINK, SHORT = load_link(), load_link(blocks=2)
FAULTS = {
    "frequency": {"cfo": 5e4},
    "clock": {"clock_ppm": 50},
    "phase noise": {"phase_noise": 30},
    "dc": {"dc": 12},
    "iq": {"iq_gain": 0.5, "iq_phase": 3},
    "8 bits": {"bits": 8, "gain": 0.1},
    "evm": {"evm": -20},
    "skew": {"skew": 0.25},
    "tx skew": {"tx_skew": 0.25},
    "tone": {"tone": 6},
}
ALL = {key: value for fault in FAULTS.values() for key, value in fault.items()}
CASES = FAULTS | {
    "other way": {"cfo": -5e4, "clock_ppm": -50},
    "faint": {"gain": 1e-4},
    "loud": {"gain": 1e4},
    "dead": {"dead_antenna": 0},
    "noisy": {"noisy_antenna": 2},
    "all, dead": ALL | {"dead_antenna": 3},
    "all, noisy": ALL | {"noisy_antenna": 0},
    "all, faint": ALL | {"bits": 0, "gain": 1e-4, "cfo": -5e4, "clock_ppm": -50},
}


@pytest.mark.parametrize("name", CASES)
def test_each_impairment_is_survived(name):
    frames = random_frames(LINK, 4)
    samples = over_the_air(LINK, frames, snr=4, delay=33.4, **CASES[name])
    assert not np.array_equal(samples, over_the_air(LINK, frames, snr=4, delay=33.4))
    reports = demodulate(LINK, samples)
    assert [report.frame for report in reports] == frames


@pytest.mark.parametrize("preset", ["siso", "simo-1x2", "mimo-2x2", "mimo-4x4", "mimo-2x4-16qam"])
def test_every_small_preset_survives_them_all(preset):
    link = load_link(preset)
    frames = random_frames(link, 3)
    assert delivered(demodulate(link, over_the_air(link, frames, snr=16, **ALL))) == frames


def test_the_measurements_are_those_that_the_channel_was_given():
    reports = demodulate(
        LINK, over_the_air(LINK, random_frames(LINK, 3), snr=3, cfo=-12345, clock_ppm=-30, delay=100.25)
    )
    for n, report in enumerate(reports):
        assert report.snr_db == pytest.approx(3, abs=0.3)
        assert report.frequency_offset == pytest.approx(-12345, abs=5)
        assert report.clock_offset == pytest.approx(-30, abs=6)
        assert report.time * 2e6 == pytest.approx((112.25 + n * LINK.waveform.burst_samples) * (1 - 30e-6), abs=0.1)
    assert len(reports) == 3


@pytest.mark.parametrize(
    ("changes", "level_db"), [({"evm": -20}, -20 + 3), ({"tone": 6}, 6), ({"dc": 12}, 12), ({"snr": 0}, -3)]
)
def test_the_channel_s_levels_are_relative_to_the_signal(changes, level_db):
    """Noise and EVM fill twice the symbol rate. Eb/N0 = 0 dB is noise of 1/2 against two antennas' power."""
    frames = random_frames(LINK, 2)
    clean, impaired = (over_the_air(LINK, frames, fading="none", **each) for each in ({}, changes))
    assert 10 * np.log10(np.mean(abs(impaired - clean) ** 2) / np.mean(abs(clean) ** 2)) == pytest.approx(
        level_db, abs=0.2
    )


@settings(max_examples=10)
@given(st.lists(st.integers(0, 4000), max_size=5), st.sampled_from(["block", "gauss-markov:0.01", "jakes:0.001"]))
def test_the_channel_does_not_depend_on_how_it_is_pushed(cuts, fading):
    sent, outputs = modulate(SHORT, random_frames(SHORT, 3)), []
    for pieces in ([sent], np.split(sent, sorted(cuts), axis=1)):
        channel = RadioChannel(SHORT, Impairments(snr=5, fading=fading, **ALL | {"bits": 0}))
        outputs.append(np.hstack([*map(channel.push, pieces), channel.finish()]))
    np.testing.assert_allclose(*outputs, atol=1e-5)


@given(generators, st.lists(st.integers(32, 9000), min_size=3, max_size=3), st.floats(-0.05, 0.05), st.integers(0, 1))
def test_bursts_are_found_anywhere_at_any_gain_with_an_antenna_faded(rng, gaps, offset, faded):
    frames, pieces = random_frames(SHORT, 3), []
    for frame, gap in zip(frames, gaps, strict=True):
        channel = normal(rng, 4, 2) * np.where(np.arange(2) == faded, 1e-3, 1)
        burst = channel @ modulate(SHORT, [frame])
        pieces += [np.zeros((4, gap)), 10 ** rng.uniform(-4, 4) * (burst + 0.1 * normal(rng, *burst.shape))]
    samples = np.hstack(pieces)
    reports = demodulate(SHORT, samples * np.exp(1j * np.pi * offset * np.arange(samples.shape[1])))
    starts = 12 + np.cumsum([piece.shape[1] for piece in pieces])[::2]
    assert [report.time * 2e6 for report in reports] == pytest.approx(starts, abs=0.2)


@settings(max_examples=10)
@given(st.integers(50, 5000), st.sampled_from([None, 2.048e6]))
def test_the_result_does_not_depend_on_how_samples_are_pushed_and_a_burst_needs_no_more_after_it(step, rate):
    frames = random_frames(SHORT, 4)
    samples = over_the_air(SHORT, frames, rate, snr=0, cfo=3e4)
    front = FrontEnd(SHORT, 4, rate)
    bursts = [burst for n in range(0, samples.shape[1], step) for burst in front.push(samples[:, n : n + step])]
    for pushed, whole in zip(decode_bursts(SHORT, bursts), demodulate(SHORT, samples, rate), strict=True):
        assert pushed[:5] == whole[:5]
        assert pushed.frame in frames


def test_the_public_functions_take_what_is_natural_and_refuse_the_rest():
    (samples,) = modulate("siso", [Frame(b"x")])
    assert delivered(demodulate("siso", samples)) == [Frame(b"x")]
    assert modulate("mimo-2x4", []).shape == (2, 0)
    with pytest.raises(InputError, match="antennas, n"):
        demodulate("siso", samples[:, None])
    with pytest.raises(InputError, match="offset"):
        modulate("siso", [Frame(b"x", offset=-1)])


def test_a_recording_trimmed_to_its_burst_decodes():
    frames = random_frames(SHORT, 1)
    assert delivered(demodulate(SHORT, modulate(SHORT, frames)[:, 12 : 12 + 2 * SHORT.waveform.slots])) == frames


@pytest.mark.parametrize("damage", [np.nan, np.inf, 1e30, 1e9, 0, "gap", "cut"])
def test_damage_costs_only_the_frames_that_it_touches(damage):
    frames, length = random_frames(LINK, 5), LINK.waveform.burst_samples
    samples, hit = over_the_air(LINK, frames, snr=4, cfo=1e4, dc=3), slice(2 * length + 3000, 3 * length - 100)
    if damage == "gap":
        samples = np.delete(samples, hit, axis=1)
    elif damage == "cut":
        samples, frames = samples[:, : hit.start], frames[:3]
    else:
        samples[:, hit] = damage
    assert delivered(demodulate(LINK, samples)) == frames[:2] + frames[3:]


def test_noise_is_not_taken_for_bursts(rng):
    front = FrontEnd(load_link("siso"), 1)
    assert not [burst for _ in range(10) for burst in front.push(complex_normal(rng, (1, 10**6)))]


def test_the_iq_path_loses_little_to_the_symbol_level(rng):
    """On one channel, so that the two differ in nothing else. benchmarks/accuracy.py has the fading figure."""
    link = load_link("siso")
    drawn, frames = draw(link, 16, rng, "none"), random_frames(link, 16)
    at_symbol_level = 1 - link.receive(drawn.received(link.noise_var(-1.8))).crc_ok.mean()
    reports = demodulate(link, over_the_air(link, frames, snr=-1.8 + 0.3, cfo=4e4, clock_ppm=50))
    assert 1 - sum(report.crc_ok.sum() for report in reports) / 320 < at_symbol_level < 0.9


@pytest.mark.parametrize("lost", [300, SHORT.burst_samples - 400, SHORT.burst_samples + 700])
def test_a_burst_that_lost_samples_bring_forward_is_found_in_back_to_back_traffic(lost):
    frames, cut = random_frames(SHORT, 8), 4 * SHORT.burst_samples + 350
    samples = np.delete(over_the_air(SHORT, frames, snr=6), slice(cut, cut + lost), axis=1)
    assert delivered(demodulate(SHORT, samples)) == frames[:4] + frames[5 + (lost > SHORT.burst_samples) :]

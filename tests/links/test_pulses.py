"""Pulsed interference and gain steps on the single-carrier links."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import delivered, generators, normal, over_the_air, random_frames
from rlchest import InputError, demodulate, load_link, sweep
from rlchest.detection.exact import detect_map
from rlchest.detection.posterior import Estimate
from rlchest.estimation.envelope import antenna_powers, background, may_hold_pulses
from rlchest.estimation.reliability import infer_reliability, known_reliability
from rlchest.links.flat.pulses import detect_around
from rlchest.links.stbc.pulses import suspect_frames
from rlchest.simulation.channels.pulses import Pulses, PulseTrain
from rlchest.simulation.draws import draw
from rlchest.simulation.sweep.results import Results
from rlchest.waveform.acquisition.preamble import preamble
from rlchest.waveform.single_carrier.gain_steps import level_gain


@given(generators, st.integers(1, 40), st.sampled_from([1, 3, 7, 13]))
def test_the_background_is_the_highest_level_held_for_a_whole_window(rng, count, width):
    power = rng.random(count).astype(np.float32)
    near = np.clip(np.arange(count)[:, None] + np.arange(width) - width // 2, 0, count - 1)
    np.testing.assert_array_equal(background(power, width), power[near].min(axis=1)[near].max(axis=1))


@given(generators, st.integers(1, 7), st.integers(1, 3))
def test_antenna_powers_are_sums_over_runs(rng, antennas, cells):
    slots = normal(rng, 53, antennas).astype(np.complex64)
    runs = abs(slots[: 53 // (8 * cells) * 8 * cells].T.reshape(antennas, -1, 8 * cells)) ** 2
    np.testing.assert_allclose(antenna_powers(slots, cells), runs.sum(axis=2), rtol=1e-5)


@pytest.mark.parametrize("antennas", [1, 2, 3, 4, 6])
def test_the_screen_passes_noise_and_stops_a_pulse_on_the_weakest_antenna(antennas, rng):
    frames = normal(rng, 20, 1000, antennas)
    frames[10:, 500:520, -1] *= 6
    frames[..., -1] *= 1e-3
    assert may_hold_pulses(frames.astype(np.complex64)).tolist() == [False] * 10 + [True] * 10


@given(generators)
def test_the_hit_slots_are_those_of_the_most_probable_path(rng):
    energy = (rng.exponential(size=9) * rng.choice([1, 1, 20], 9)).astype(np.float32)
    levels = 4.0 ** np.arange(1, 4)[:, None]
    log_ratio = (energy - energy / levels - np.log(levels) - 0.5).max(axis=0)
    paths = np.array(list(itertools.product([0, 1], repeat=9)))
    changes = np.diff(paths)
    scores = paths @ log_ratio - np.log(20) * (paths[:, 0] + (changes < 0).sum(axis=1) + 2 * (changes > 0).sum(axis=1))
    widened = np.convolve(paths[scores.argmax()], np.ones(3), "same") > 0
    np.testing.assert_array_equal(infer_reliability(energy, 1) < 1, widened)


def test_known_symbols_show_a_weak_pulse_beside_a_strong_one(rng):
    sent = preamble(2)
    received = sent @ normal(rng, 2, 2) + 0.05 * normal(rng, 128, 2)
    received[10:30] += 15 * normal(rng, 20, 1)
    received[80:100] += 0.3 * normal(rng, 20, 2)
    reliability = known_reliability(received.astype(np.complex64), sent)
    assert reliability[20] == pytest.approx(0.05**2 / 15**2, rel=0.7)
    assert reliability[90] == pytest.approx(0.05**2 / 0.3**2, rel=0.5)
    assert (np.r_[reliability[:8], reliability[33:77], reliability[103:]] == 1).all()


def test_a_pulse_from_one_direction_is_nulled_and_the_rest_is_detected_as_without_it(rng):
    link = load_link("mimo-2x4")
    bits = rng.integers(2, size=(1, 256), dtype=np.uint8)
    channel = normal(rng, 1, 4, 2)
    received = link.constellation.map(bits).reshape(1, 64, 2) @ channel.swapaxes(1, 2) + 0.1 * normal(rng, 1, 64, 4)
    received[0, 20:44] += 20 * normal(rng, 24, 1) * normal(rng, 4)
    received, estimate = received.astype(np.complex64), Estimate(channel, 0.01 * np.eye(4)[None] + 0j)
    rough = np.ones((1, 64), np.float32)
    rough[0, 20:44] = 0.1
    found = detect_around(
        lambda y, h, prior: detect_map(y, h, link.constellation, prior), received, estimate, None, rough
    )
    np.testing.assert_array_equal(found.llr.reshape(1, -1) > 0, bits)
    without = detect_map(received[:, rough[0] == 1], estimate, link.constellation)
    np.testing.assert_allclose(found.llr[rough == 1], without.llr[0], atol=1e-3)
    np.testing.assert_allclose(found.gram, without.gram, atol=0.01)


@pytest.mark.parametrize(
    ("name", "modulation", "snr", "pulses"),
    [
        ("siso", "qpsk", 12, "23:0.05"),
        ("siso", "64qam", 17, "0"),
        ("siso", "64qam", 22, "-5"),
        ("mimo-2x2", "qpsk", 9, "23:0.1:20:3"),
        ("alamouti-2x1", "8psk", 18, "9"),
    ],
)
def test_frames_arrive_through_pulses_which_are_counted(name, modulation, snr, pulses):
    link = load_link(name, modulation=modulation, blocks=4)
    frames = random_frames(link, 12)
    reports = demodulate(link, over_the_air(link, frames, snr=snr, pulses=pulses, cfo=3e3, fading="none"))
    assert delivered(reports) == frames
    assert 0.5 < np.mean([report.telemetry()["hit"] for report in reports]) / Pulses.parse(pulses).duty < 1.7


@pytest.mark.parametrize("name", ["siso", "mimo-2x2", "alamouti-2x1"])
def test_clean_air_has_no_hit_slot(name):
    link = load_link(name, modulation="16qam", blocks=4)
    reports = demodulate(link, over_the_air(link, random_frames(link, 6), snr=18, fading="none"))
    assert [report.hit for report in reports] == [0] * 6


def test_the_policy_declines_hit_slots_and_no_estimator_is_worse_than_the_pilots(rng):
    link = load_link("mimo-2x2", blocks=2, pilot_slots=64, reconstruct=False)
    drawn = draw(link, 16, rng, pulses=Pulses(15, 0.2))
    received, errors, used = drawn.received(link.noise_var(12)), {}, {}
    for name in ("lmmse", "hard", "rl", "rl-subblock", "em"):
        reception = link.replace(estimator=name).receive(received)
        errors[name], used[name] = np.mean(abs(reception.channel - drawn.reference) ** 2), reception.selected.mean()
    assert max(errors[name] for name in errors if name != "lmmse") < 0.5 * errors["lmmse"]
    assert max(used["rl"], used["rl-subblock"]) < 0.82 < used["hard"]


@pytest.mark.parametrize("name", ["siso", "mimo-2x2", "alamouti-2x1"])
def test_16_qam_survives_a_gain_step_anywhere_in_the_burst(name):
    link = load_link(name, modulation="16qam", blocks=4)
    frames = random_frames(link, 8)
    heard = over_the_air(link, frames, snr=18, cfo=3e3, fading="none")
    for n, burst in enumerate(np.split(heard[:, : 8 * link.burst_samples], 8, axis=1)):
        burst[n % len(heard), 150 + n * link.burst_samples // 9 : -20] *= (2, 0.5, 0.5, 2)[n % 4]
    assert delivered(demodulate(link, heard)) == frames


@pytest.mark.parametrize(("fading", "pulses"), [("jakes:0.001", None), ("jakes:0.004", None), ("block", Pulses(0))])
def test_fading_and_pulses_are_no_gain_steps(fading, pulses, rng):
    link = load_link("alamouti-2x1")
    received = draw(link, 30, rng, fading, pulses).received(link.noise_var(20))
    levelled = received.copy()
    for frame in levelled:
        level_gain(frame, 0)
    assert np.mean(levelled != received) < 0.002


@pytest.mark.parametrize(("name", "level"), [("mimo-2x4", 3), ("siso", 3), ("siso", 1)])
def test_a_long_pulse_is_not_two_gain_steps(name, level, rng):
    link = load_link(name, modulation="16qam", blocks=8)
    received = draw(link, 12, rng, "none").received(link.noise_var(18))
    direction = np.exp(2j * np.pi * rng.random((12, 1, link.rx_antennas)))
    received[:, 800:1200] += level * link.tx_antennas**0.5 * normal(rng, 12, 400, 1) * direction
    levelled = received.copy()
    for frame in levelled:
        level_gain(frame, 0)
    assert (levelled != received).any(axis=(1, 2)).sum() <= 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_huge_first_slot_is_no_exception(rng):
    link = load_link("alamouti-2x1")
    received = 1e-5 * draw(link, 2, rng, "none").received(0.01)
    received[0, 0] = 1e15
    assert link.receive(received).crc_ok[1].all()


def test_fading_seldom_sends_a_space_time_frame_to_the_search_for_pulses(rng):
    link = load_link("alamouti-2x1")
    clean, hit = (draw(link, 40, rng, pulses=each).received(link.noise_var(18)) for each in (None, Pulses(3)))
    assert suspect_frames(clean).mean() < 0.2
    assert suspect_frames(hit).all()


def test_simulated_pulses_have_their_level_and_duty_however_they_are_taken():
    whole, parts = (PulseTrain(Pulses(10, 0.2, 7.5, 3), 2, 2, np.random.default_rng(1)) for _ in range(2))
    samples = whole.take(60_000)
    np.testing.assert_array_equal(np.hstack([parts.take(count) for count in (1, 14, 0, 59_985)]), samples)
    on = samples[0] != 0
    assert on.mean() == pytest.approx(0.2, rel=0.1)
    assert np.mean(abs(samples[:, on]) ** 2) == pytest.approx(2 * 10, rel=0.05)
    assert len(np.unique(np.round(samples[1, on] / samples[0, on], 2))) == 3


@pytest.mark.parametrize("text", ["loud", "10:2", "10:0.1:0", "10:0.1:20:1.5", "1:0.1:2:3:4", "nan", "10:"])
def test_wrong_pulses_are_refused(text):
    with pytest.raises(InputError, match="pulses"):
        sweep("siso", "lmmse", 10, frames=1, pulses=text, workers=1)


def test_a_sweep_meets_its_pulses_and_stores_them(tmp_path):
    clean, hit = (sweep("siso", "lmmse", 30, frames=4, blocks=2, pulses=each, workers=1) for each in (None, "30:0.7"))
    assert (clean.points[0].bler, "pulses" in clean.to_dict()) == (0, False)
    assert hit.points[0].bler > 0.5
    hit.save(tmp_path / "results.json")
    assert Results.load(tmp_path / "results.json").pulses == "30:0.7"

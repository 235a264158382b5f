"""Receive antennas that share no clock."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dongles import heard, pushed
from helpers import delivered, generators, normal, over_the_air, random_frames
from rlchest import Frame, demodulate, load_link
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.waveform.single_carrier.own_carriers import antennas_drift, track_antennas

TWO = load_link("mimo-2x2", blocks=8, modulation="16qam")  # one antenna alone decodes nothing
FRAMES = random_frames(TWO, 3)
SIMO = load_link("simo-1x2", blocks=4)
DIFFERENCES = {
    "200 Hz": {"hertz": [0, 200]},
    "500 Hz": {"hertz": [0, 500]},
    "5 kHz": {"hertz": [0, 5e3]},
    "an alias": {"hertz": [0, 62.5e3]},
    "a sample": {"delay": [0, 1.1]},
    "a period": {"delay": [32, 0]},
    "a preamble": {"delay": [0, 250.5]},
    "a burst": {"delay": [0, TWO.burst_samples], "hertz": [0, 2e3]},
    "recorders": {"delay": [9000.3, 0], "hertz": [-3e4, 4e4], "ppm": [-40, 45]},
    "far apart": {"ratio": 2, "hertz": [0, 1e6], "delay": [0, 30]},
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_two_streams_are_parted_with_two_radios(rng, name):
    reports = demodulate(TWO, heard(TWO, FRAMES, rng, 22, **DIFFERENCES[name]), 2e6 * DIFFERENCES[name].get("ratio", 1))
    assert [report.frame for report in reports] == FRAMES


@pytest.mark.parametrize("preset", ["mimo-4x4", "alamouti-2x1", "ofdm-2x2"])
def test_every_family_gains_from_every_radio(rng, preset):
    link = load_link(preset)
    link = link.replace(rx_antennas=max(link.rx_antennas, 2))
    frames, steps = random_frames(link, 2), np.array([0, 1, -0.6, 0.3])[: link.rx_antennas]
    samples = heard(link, frames, rng, 18, hertz=1e4 + 3e4 * steps, delay=3500.4 * abs(steps), ppm=40 * steps)
    reports = demodulate(link, samples)
    assert [report.frame for report in reports] == frames
    assert min(abs(report.channel).max(axis=1).min() / abs(report.channel).max() for report in reports) > 0.3
    assert [report.frequency_offset for report in reports] == pytest.approx([1e4] * 2, abs=300)


@settings(max_examples=8)
@given(generators, st.floats(0, 3500), st.floats(-9e4, 9e4), st.integers(100, 9000))
def test_live_each_burst_comes_once_however_it_is_pushed(rng, delay, hertz, step):
    samples = heard(TWO, FRAMES, rng, 22, hertz=[0, hertz], delay=[0, delay])
    whole, pieces = (decode_bursts(TWO, pushed(FrontEnd(TWO, 2), samples, each)) for each in (1 << 20, step))
    assert [report.frame for report in pieces] == FRAMES
    assert [report[:5] for report in pieces] == [report[:5] for report in whole]


def test_live_a_copy_that_comes_after_its_burst_has_left_is_not_reported(rng):
    frames = random_frames(SIMO, 6)
    bursts = pushed(FrontEnd(SIMO, 2), heard(SIMO, frames, rng, 10, delay=[0, 5000], hertz=[0, 3e3]), 4096)
    assert [report.frame for report in decode_bursts(SIMO, bursts)] == frames
    assert all(bursts[-1].antennas)


def test_live_a_dead_antenna_delays_no_burst(rng):
    samples = heard(SIMO, random_frames(SIMO, 1), rng, 10, mixing=np.eye(2))
    assert len(FrontEnd(SIMO, 2).push(samples)) == 1


def test_recorders_that_start_in_mid_air_are_paired_by_the_data_even_if_it_is_mostly_padding(rng):
    frames = [Frame(rng.bytes(5), sequence=n) for n in range(6)]
    samples = heard(SIMO, frames, rng, 8, delay=[0, 5000], hertz=[0, 3e3])[:, 3000:]
    reports = sorted(demodulate(SIMO, samples), key=lambda report: report.frame.sequence)
    assert [report.frame for report in reports] == frames
    assert [bool(abs(report.channel).min() > 0.01) for report in reports] == [False] * 2 + [True] * 4


def test_a_weak_radio_costs_the_best_one_no_frame(rng):
    link = load_link("simo-1x2")
    samples = heard(link, random_frames(link, 6), rng, 60, hertz=[0, 1e4], delay=[0, 400], mixing=np.c_[[1, 0.36]])
    samples += normal(rng, *samples.shape) * samples[0].std() * np.sqrt(2 / 10**0.2)
    alone = delivered(demodulate(link, samples[0]))
    assert len(alone) > 2
    assert set(alone) <= set(delivered(demodulate(link, samples)))


@pytest.mark.parametrize(("preset", "fading"), [("mimo-4x4", "block"), ("ofdm-2x2", "etu")])
def test_one_radio_is_not_taken_for_several(preset, fading):
    link = load_link(preset)
    samples = over_the_air(link, random_frames(link, 30 if fading == "block" else 4), snr=0, fading=fading, cfo=2e4)
    bursts = pushed(FrontEnd(link, link.rx_antennas, stored=True), samples, 1 << 16)
    assert {burst.antennas for burst in bursts} == {()}


def test_each_antenna_s_phase_is_followed_to_near_the_bound(rng):
    link, slot = load_link("mimo-2x2"), np.arange(4136)[:, None]
    known, constellation, frequencies = link.waveform.known, link.constellation, np.array([-2e-4, 3e-4])
    still = np.vstack([known, rng.choice(constellation.points, (4000, 2))]) @ [[1, 1], [1, -1]]
    still = (still + 0.3 * normal(rng, *still.shape)).astype(np.complex64)
    turning = (still * np.exp(2j * np.pi * frequencies * (slot - 68))).astype(np.complex64)
    assert [antennas_drift(each, known, constellation.points) for each in (still, turning)] == [False, True]
    assert track_antennas(still, known, constellation, on_trial=True) is None
    slots, found = track_antennas(turning, known, constellation, on_trial=True)
    assert found == pytest.approx(frequencies, abs=2e-6)
    assert np.ptp(np.angle(slots / still), axis=0).max() < 0.06

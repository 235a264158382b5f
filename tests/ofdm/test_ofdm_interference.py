"""The OFDM links on a crowded band, and between radios that are not quite alike."""

import numpy as np
import pytest

from rlchest import Frame, demodulate, load_link, modulate
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.radio import Impairments, RadioChannel


def on_the_air(link, count, **impairments):
    frames = [Frame(bytes([n]) * 100, 1, n) for n in range(count)]
    channel = RadioChannel(link, Impairments(**{"fading": "eva:10", "cfo": 9e3, **impairments}))
    return frames, np.hstack([channel.push(modulate(link, frames)), channel.finish()])


def delivered(link, samples):
    reports = [report for report in demodulate(link, samples) if report.frame]
    return [report.frame for report in reports], np.mean([report.hit for report in reports])


@pytest.mark.parametrize("level", [0, 23])
@pytest.mark.parametrize(("preset", "estimator"), [("ofdm-1x1", "em"), ("ofdm-2x2", "lmmse"), ("mu-ofdm-4", "rl-em")])
def test_frames_arrive_through_pulses_on_a_tenth_of_the_air(preset, estimator, level):
    link = load_link(preset, estimator=estimator)
    frames, samples = on_the_air(link, 2, snr=15, pulses=f"{level}:0.1:25:3")
    arrived, hit = delivered(link, samples)
    assert arrived == frames
    assert (0 if link.multi_user else 0.1) <= hit < 0.7  # a short frame may pass at once, with its pilots clean


def test_frames_arrive_past_a_narrow_band_interferer(rng):
    link = load_link("ofdm-1x1")
    frames, samples = on_the_air(link, 2, snr=20)
    band = abs(np.fft.fftfreq(samples.shape[1]) - 0.1) < 0.01  # three of its 72 tones
    noise = np.fft.ifft(complex_normal(rng, samples.shape) * band)
    arrived, hit = delivered(link, samples + noise * samples.std() / noise.std())
    assert arrived == frames
    assert hit > 3 / 72


@pytest.mark.parametrize(("preset", "gains"), [("ofdm-1x1", [2]), ("ofdm-2x2", [0.5, 0.5]), ("ofdm-2x2", [1, 2])])
def test_16_qam_survives_a_gain_step_inside_a_symbol(preset, gains):
    link = load_link(preset, modulation="16qam")
    frames, samples = on_the_air(link, 1, snr=24)
    samples[:, 7000:] *= np.array(gains, np.float32)[:, None]
    assert delivered(link, samples)[0] == frames


@pytest.mark.parametrize(("hertz", "late"), [(2000, 0), (0, 14), (-900, 12)])
def test_each_antenna_may_have_its_own_carrier_and_delay(hertz, late):
    link = load_link("ofdm-2x2", modulation="16qam")
    frames, samples = on_the_air(link, 1, snr=22, fading="static")
    samples[1] = np.roll(samples[1], late) * np.exp(2j * np.pi * hertz / link.sample_rate * np.arange(samples.shape[1]))
    (report,) = demodulate(link, samples)
    assert report.frame == frames[0]
    assert report.snr_db == pytest.approx(22, abs=1)

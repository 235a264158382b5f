"""The walker's echo, and channels across a recording's gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rlchest.errors import InputError
from rlchest.links.catalogue import load_link
from rlchest.recordings.segments import Segment, gaps_of
from rlchest.simulation.channels.profiles import parse_multipath
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.draws import draw

LINK, RATE, LIGHT = load_link("802.11a", rx_antennas=2), 20e6, 299_792_458


def sounded(count, interval, **impairments):
    """The channel at the centre frequency, every ``interval`` seconds: (antennas, count)."""
    radio = RadioChannel(LINK, Impairments(**impairments))
    radio.add_gaps((100 * n, round(interval * RATE) - 100) for n in range(1, count))
    return radio.push(np.ones((1, 100 * count)))[:, 99::100]


@pytest.mark.parametrize(
    ("fading", "shift"), [("walker", 2 * 5.18e9 / LIGHT), ("walker:1.5::3:2.4e9", 3 * 2.4e9 / LIGHT)]
)
def test_the_shift_is_twice_the_speed_over_the_wavelength_and_changes_sign(fading, shift):
    channel = sounded(900, 0.005, fading=fading)
    steps = np.diff(channel)  # without the still paths
    shifts = np.angle(steps[:, 1:] * steps[:, :-1].conj()) / (2 * np.pi * 0.005)
    assert_allclose(shifts[:, 60:390], -shift, rtol=0.01)
    assert_allclose(shifts[:, 510:840], shift, rtol=0.01)
    level = abs(steps[:, 60:390]) / (2 * np.sin(np.pi * shift * 0.005))
    assert_allclose(20 * np.log10(level), -15.1, atol=0.1)
    assert abs(np.angle(steps[0, 100] / steps[1, 100])) > 0.01


@pytest.mark.parametrize("metres", [0.01, 2, 30])
def test_the_echos_delay_follows_the_range(rng, metres):
    walker, tones = parse_multipath(f"walker:1:0:{metres}"), np.linspace(-9e6, 9e6, 7)
    times = np.linspace(0, walker.leg_time, 50)
    echo = walker.start(rng, (1, 1), 1.0)(times)[:, 0, 0, 4:] @ np.exp(-2j * np.pi * np.outer(walker.delays[4:], tones))
    ratio = echo / np.exp(-4j * np.pi * np.outer(4 + walker.position(times), 5.18e9 + tones) / LIGHT)
    assert walker.position(times)[-1] == pytest.approx(metres)
    assert_allclose(ratio, ratio[0, 0], rtol=1e-3)


@pytest.mark.parametrize("fading", ["static", "jakes:1e-4", "etu:2000", "highway-nlos", "walker:50"])
@pytest.mark.parametrize("piece", [777, 6000])
def test_a_gap_acts_as_the_silence_that_it_stands_for(rng, fading, piece):
    samples, gap = rng.standard_normal((1, 6000)).astype(np.complex64), 123_456
    samples[:, 2700:3100] = 0
    impairments = Impairments(fading=fading, cfo=1234.5, tone=-10, delay=150)
    whole = RadioChannel(LINK, impairments).push(np.insert(samples, [3000] * gap, 0, axis=1))
    radio = RadioChannel(LINK, impairments)
    radio.add_gaps([(3000, gap)])
    cut = np.hstack([radio.push(samples[:, at : at + piece]) for at in range(0, 6000, piece)])
    assert_allclose(cut, np.delete(whole, np.s_[3150 : 3150 + gap], axis=1), atol=2e-3)


def test_random_processes_wander_through_a_gap():
    channel = sounded(2000, 1e-3, fading="none", phase_noise=10)[0]
    assert np.angle(channel[1:] / channel[:-1]).var() == pytest.approx(2 * np.pi * 10 * 1e-3, rel=0.1)
    channel = sounded(2000, 1e-3, fading="gauss-markov:0.01")
    correlation = np.vdot(channel[:, :-1], channel[:, 1:]) / np.vdot(channel, channel)
    assert correlation == pytest.approx((1 - 0.01**2) ** (1e-3 * RATE / 2), abs=0.05)


def test_gaps_come_from_indices_or_else_from_dates():
    assert list(gaps_of([Segment(0, 5.0), Segment(10, 9.0, skipped=7), Segment(20, skipped=7)], 100)) == [(10, 7)]
    assert list(gaps_of([Segment(0, 5.0), Segment(10, 9.0), Segment(20, 1.0)], 100)) == [(10, 390)]


def test_sweeps_draw_it_with_unit_power(rng):
    assert np.mean(abs(draw(LINK, 20, rng, "walker").reference) ** 2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("text", ["walker:fast", "walker:-1", "walker:nan", "walker:1:1:0", "walker:1:1:1:1e9:1"])
def test_mistakes_are_refused(text):
    with pytest.raises(InputError, match="fading"):
        parse_multipath(text)

"""A signal anywhere in the captured band."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dongles import heard, pushed
from helpers import delivered, generators, normal, random_frames
from rlchest import InputError, demodulate, load_link
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.waveform.dsp.resample import Resampler

SISO = load_link("siso", blocks=6)
FRAMES = random_frames(SISO, 3)
RATE = 5 * SISO.sample_rate


def foreign(rng, like, hertz, width, level_db):
    """Noise of that width, at a level over the mean power of ``like``."""
    inside = abs(np.fft.fftfreq(like.shape[1], 1 / RATE) - hertz) < width / 2
    wave = np.fft.ifft(normal(rng, like.shape[1]) * inside)
    return wave / np.sqrt(np.mean(abs(wave) ** 2)) * like.std() * 10 ** (level_db / 20)


@pytest.mark.parametrize(("ratio", "share"), [(1, -0.15), (1.25, 0.2), (3.3, -0.37)])
@pytest.mark.parametrize("link", [load_link(blocks=4), load_link("alamouti-2x1"), load_link("mu-ofdm-4")], ids=str)
def test_every_family_is_found_and_its_offset_reported(rng, link, ratio, share):
    frames, rate = random_frames(link, 2), ratio * link.sample_rate
    reports = demodulate(link, heard(link, frames, rng, 22, ratio, share * rate), rate)
    assert [report.frame for report in reports] == frames
    assert [report.frequency_offset for report in reports] == pytest.approx([share * rate] * 2, abs=300)


@settings(max_examples=8)
@given(generators, st.floats(-4.3e6, 4.3e6), st.integers(0, 9000), st.integers(500, 60000))
def test_no_burst_is_lost_at_any_offset_however_it_is_pushed(rng, hertz, gap, step):
    samples = heard(SISO, FRAMES, rng, 5, 5, hertz, gap=gap)
    reports = decode_bursts(SISO, pushed(FrontEnd(SISO, 1, RATE), samples, step))
    assert [report.frame for report in reports] == FRAMES
    assert [report[:5] for report in reports] == [report[:5] for report in demodulate(SISO, samples, RATE)]


def test_a_burst_aside_needs_no_samples_after_it(rng):
    samples = heard(SISO, FRAMES[:1], rng, 10, 5, 3e6)[:, : 5 * (300 + SISO.burst_samples)]
    assert len(FrontEnd(SISO, 1, RATE).push(samples)) == 1


def test_a_signal_under_the_noise_is_found(rng):
    link = load_link("siso", modulation="bpsk", code_rate="1/3")
    assert len(pushed(FrontEnd(link, 1, RATE), heard(link, random_frames(link, 1), rng, -2, 5, -3e6), 1 << 16)) == 1


@pytest.mark.parametrize(
    "others",
    [
        [(0, 1, 30)],  # the DC spike
        [(1.4e6, 1e3, 15), (3e6, 1e3, 15), (-1e6, 1e3, 15), (-3e6, 1e3, 15)],
        [(-2e6, 1e6, 30)],
        [(-1e6, 4.5e6, 20)],
        [(hertz, 8e5, 10) for hertz in (-4.5e6, -3.3e6, -2.1e6, -9e5, 3e5, 3.9e6)],
    ],
)
def test_stronger_signals_do_not_hide_it(rng, others):
    samples = heard(SISO, FRAMES, rng, 8, 5, 2.2e6)
    crowded = samples + sum(foreign(rng, samples, *each) for each in others)
    assert [report.frame for report in demodulate(SISO, crowded, RATE)] == FRAMES


@pytest.mark.parametrize("hertz", [7e5, 1e6, 4e6])
def test_what_leaks_from_a_clean_signal_is_no_burst(rng, hertz):
    assert [report.frame for report in demodulate(SISO, heard(SISO, FRAMES, rng, 200, 5, hertz), RATE)] == FRAMES


def test_an_offset_picks_one_of_two_signals(rng):
    others = random_frames(SISO, 3, seed=1)
    samples = heard(SISO, FRAMES, rng, 20, 5, 2e6) + heard(SISO, others, rng, 20, 5, -1.5e6)
    assert sorted(delivered(demodulate(SISO, samples, RATE))) == sorted(FRAMES + others)
    assert [delivered(demodulate(SISO, samples, RATE, each)) for each in (2.03e6, -1.5e6, 0)] == [FRAMES, others, []]
    for outside in (5.1e6, np.nan):
        with pytest.raises(InputError, match="outside the captured band"):
            demodulate(SISO, samples, RATE, outside)


def test_a_band_of_other_signals_gives_no_burst_in_level_memory(rng):
    front, noise, peaks = FrontEnd(SISO, 1, RATE), normal(rng, 1, 1 << 16), []
    pieces = [(noise + foreign(rng, noise, hertz, 1e6, 10)).astype(np.complex64) for hertz in (-3e6, 2e6, 4e6)]
    tracemalloc.start()
    for turns in (3, 12):
        tracemalloc.reset_peak()
        assert not [burst for piece in pieces * turns for burst in front.push(piece)]
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@given(st.integers(0, 10**6), st.floats(-1.2, 1.2), st.integers(1, 900))
def test_the_resampler_moves_a_tone_down_from_any_start(first, centre, cut):
    tone = np.exp(2j * np.pi * (centre + 0.1) / 3 * (first + np.arange(900)))[None]
    resampler = Resampler(3, np.zeros(1), centre, first)
    (out,) = np.hstack([resampler.push(tone[:, :cut]), resampler.push(tone[:, cut:])])
    np.testing.assert_allclose(out[20:], np.exp(0.2j * np.pi * (-(-first // 3) + np.arange(20, len(out)))), atol=3e-3)

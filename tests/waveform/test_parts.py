"""Each kernel of the waveform, against NumPy, SciPy or a closed form."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from helpers import generators, normal, over_the_air, random_frames
from rlchest import load_link
from rlchest.waveform.acquisition.preamble import SIGNS, preamble
from rlchest.waveform.acquisition.search import candidates
from rlchest.waveform.dsp.cleaning import PADDING, cleaned
from rlchest.waveform.dsp.phase_line import follow_line, sums_by_slope
from rlchest.waveform.dsp.pulse import MAIN_LOBE, PULSE, root_raised_cosine
from rlchest.waveform.dsp.resample import Resampler
from rlchest.waveform.single_carrier.carrier import derotate, track_carrier
from rlchest.waveform.single_carrier.timing import sample_symbols


def test_the_pulse_meets_nyquist_and_keeps_to_its_band():
    twice = np.convolve(PULSE, PULSE)[::2]
    assert twice.max() == pytest.approx(1, abs=1e-3)
    assert np.sum(twice**2) - twice.max() ** 2 < 10**-4.0
    spectrum = abs(np.fft.rfft(PULSE, 1024)) ** 2
    assert spectrum[int(1024 * 0.36) :].sum() < 1e-4 * spectrum.sum()


def test_the_preamble_is_short_and_its_words_are_orthogonal():
    np.testing.assert_allclose(preamble(4).conj().T @ preamble(4), 128 * np.eye(4), atol=1e-4)


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "64qam"])
def test_the_worst_symbols_peak_inside_1_and_not_far_inside(modulation):
    link = load_link("siso", modulation=modulation, blocks=1)
    corner = link.constellation.points[abs(link.constellation.points).argmax()]
    peaks = [
        abs(link.waveform.shape(corner * np.resize(np.sign(PULSE[phase::2]), (1, link.slots, 1)))).max()
        for phase in (0, 1)
    ]
    assert 0.85 < max(peaks) < 1


@given(generators, st.floats(0.75, 6), st.floats(0, 9), st.lists(st.integers(0, 700), max_size=4))
def test_a_resampled_tone_is_that_tone_however_it_is_pushed(rng, step, delay, cuts):
    frequency = rng.uniform(-0.33, 0.33) / max(step, 1)
    tone = np.exp(2j * np.pi * frequency * np.arange(700))[None]
    resampler = Resampler(step, np.array([delay]))
    (out,) = np.hstack([*map(resampler.push, np.split(tone, sorted(cuts), axis=1)), resampler.finish()])
    time = np.arange(len(out)) * step - delay
    inside = (time > 80) & (time < 620)
    assert time[-1] >= 699 - step
    np.testing.assert_allclose(out[inside], np.exp(2j * np.pi * frequency * time[inside]), atol=3e-3)


def test_the_resampler_keeps_out_what_would_alias():
    out = Resampler(4, np.zeros(1)).push(np.exp(2j * np.pi * 0.2 * np.arange(2000))[None])
    assert abs(out[0, 50:]).max() < 1e-3


@given(generators, st.floats(-0.5, 0.5), st.floats(0.5, 100), st.floats(0, 30))
@example(np.random.default_rng(0), 0.003, 3.0, 1.0)  # so slow that it could pass for a changing offset
def test_cleaning_removes_dc_and_a_tone_and_little_else(rng, frequency, tone, dc):
    signal = normal(rng, 2, 6001)
    if abs(frequency) < 0.002:
        frequency = 0.01  # nearer than that, the two are one slow wave
    dirty = signal + normal(rng, 2, 1) * dc + tone * np.exp(2j * np.pi * frequency * np.arange(6001))
    clean = cleaned(dirty, 2048)
    assert not clean[:, -PADDING:].any()
    assert np.mean(abs(clean[:, :-PADDING] - signal) ** 2) < 0.01 + 2e-5 * (tone**2 + dc**2)


@pytest.mark.parametrize("blocks", [1, 20])
def test_cleaning_leaves_a_clean_burst_alone(blocks):
    link = load_link(blocks=blocks)
    for burst in np.split(over_the_air(link, random_frames(link, 60), fading="block"), 60, axis=1):
        assert (cleaned(burst, 2048)[:, :-PADDING] == burst).all()


def test_cleaning_zeroes_broken_values_and_leaves_the_rest(rng):
    signal = normal(rng, 1, 3000).astype(np.complex64)
    dirty = signal.copy()
    dirty[0, 5:8] = complex(np.nan, np.nan), complex(np.inf, -np.inf), 1e30 + 1e30j
    signal[0, 5:8] = 0
    assert (cleaned(dirty, 512)[:, :3000] == signal).all()


def test_the_search_agrees_with_its_twin(rng):
    samples = normal(rng, 2, 1600)
    samples[:, 512:768:2] += 1.5 * preamble(2).T * np.exp(2j * np.pi * 0.02 * np.arange(128))
    symbols = np.array([np.convolve(row, MAIN_LOBE[0, :-1], "same")[64 : 64 + 1280] for row in samples])
    symbols = (symbols / np.sqrt(np.mean(abs(symbols) ** 2, axis=1, keepdims=True)))[:, ::2]
    scores = np.zeros((128, 32))
    for start in range(128):
        periods = symbols[:, 4 * start :][:, :128].reshape(2, 8, 4, 4) * SIGNS[:, None, None]
        cells = [(periods[:, lag:] * periods[:, :-lag].conj()).sum(axis=(0, 3)) for lag in range(1, 8)]
        sums = np.fft.fft([0, *(each.sum() for each in cells)], 32).real
        scores[start] = sums / np.sqrt(sum(np.sum(abs(each) ** 2) for each in cells) / 2)
    start, turn = np.unravel_index(scores.argmax(), scores.shape)
    assert (64 + 8 * start, turn) == (512, 10)
    statistics = np.zeros(128)
    assert candidates(samples.astype(np.complex64), 64, 1024, statistics).tolist() == [[512, turn / 32 / 16]]
    assert statistics[0] == pytest.approx(scores.max(), rel=1e-3)


@given(generators)
def test_derotation_and_the_sums_by_slope_agree_with_numpy(rng):
    samples, frequency = normal(rng, 2, 301).astype(np.complex64), rng.uniform(-0.1, 0.1)
    expected = samples * np.exp(-2j * np.pi * frequency * np.arange(301))
    derotate(samples, frequency)
    np.testing.assert_allclose(samples, expected, atol=1e-5)
    terms, slopes = normal(rng, 40), 0.03 * np.arange(-5, 6)
    np.testing.assert_allclose(
        sums_by_slope(terms, -2.5, 0.03, 5), np.exp(-1j * np.outer(slopes, np.arange(40) + 2.5)) @ terms
    )


def test_a_straight_phase_is_found_near_the_cramer_rao_bound(rng):
    steps, slopes = np.arange(100) + 2.0, rng.normal(0, 0.05, 200)
    found = [follow_line(np.exp(1j * slope * steps) + normal(rng, 100), -2.0, 1e3, 0.05, True)[-1] for slope in slopes]
    assert np.std(found - slopes * steps[-1]) < 1.25 * steps[-1] / np.sqrt(2 * np.sum(steps**2))


def test_a_wandering_phase_is_followed(rng):
    phase = np.cumsum(rng.normal(0, 0.3, 300))
    assert np.std(follow_line(np.exp(1j * phase) + 0.3 * normal(rng, 300), -1.0, 10.0, 0.01, True) - phase) < 0.25


@pytest.mark.parametrize(("ppm", "skew"), [(0, 0), (50, 0), (-150, 0.5)])
def test_symbols_are_taken_on_time_from_an_analogue_signal(rng, ppm, skew):
    symbols = np.exp(0.5j * np.pi * rng.integers(4, size=4000))
    samples = np.zeros((2, 8400), np.complex64)
    for antenna, start in enumerate((64.3 - skew / 2, 64.3 + skew / 2)):
        peaks = start + 2 * (1 + ppm * 1e-6) * np.arange(4000)
        near = np.rint(peaks).astype(int)[:, None] + np.arange(-30, 31)
        np.add.at(samples[antenna], near, symbols[:, None] * root_raised_cosine((near - peaks[:, None]) / 2))
    taken, offset = sample_symbols(samples, 64.3, 4000, np.full(2, 100.0), 0.0, np.zeros(2))
    assert 1e6 * offset == pytest.approx(ppm, abs=3)
    assert np.mean(abs(taken - symbols[:, None]) ** 2) < 10**-3


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "8psk", "16qam", "64qam"])
def test_the_carrier_is_tracked_from_data_that_the_preamble_cannot_reach(rng, modulation):
    link = load_link(modulation=modulation)
    known, points, symmetry = link.waveform.known, link.constellation.points, link.constellation.symmetry
    still = np.vstack([known, rng.choice(points, (5000, 2))]) @ normal(rng, 2, 4) + 0.15 * normal(rng, 5136, 4)
    slots = (still * np.exp(2j * np.pi * 1.5e-4 * (np.arange(5136) - 68))[:, None]).astype(np.complex64)
    assert track_carrier(slots, known, symmetry, complex(np.mean(points**symmetry))) == pytest.approx(1.5e-4, abs=3e-6)
    assert abs(np.angle(slots / still)).max() < 0.06

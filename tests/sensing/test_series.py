"""Delay profiles, Doppler spectra and spectrograms against closed forms."""

import numpy as np
import pytest

from rlchest.sensing import survey
from rlchest.sensing.series import delay_profile, doppler_spectrum, series_of

FREQUENCIES = np.r_[-28:0, 1:29] * 312.5e3
ECHO, DELAY, SHIFT = 0.05, 400e-9, 37.0


def room(rng, count=500, coherent=True):
    """A direct path and one moving echo, at uneven times. Unless ``coherent``, each packet has its own offsets."""
    times = np.sort(rng.uniform(0, 2, count))
    channel = 1 + ECHO * np.exp(2j * np.pi * (SHIFT * times[:, None] - DELAY * FREQUENCIES))
    if not coherent:
        channel *= np.exp(2j * np.pi * (rng.random((count, 1)) + rng.uniform(-5e-8, 5e-8, (count, 1)) * FREQUENCIES))
    return {
        "time": times,
        "channel": channel[:, :, None, None],
        "frequencies": FREQUENCIES,
        "format": np.full(count, "HT", "U8"),
        "centre_frequency": np.full(count, np.nan),
        "coherent": coherent,
    }


@pytest.mark.parametrize("coherent", [True, False])
def test_an_echo_has_its_shift_and_power_at_uneven_times(rng, coherent):
    spectrum = doppler_spectrum(series_of(room(rng, coherent=coherent)), max_doppler=64)
    assert spectrum.frequencies[spectrum.power.argmax(axis=1)] == pytest.approx(SHIFT, abs=1)
    assert np.median(spectrum.power.max(axis=1)) == pytest.approx(ECHO**2, rel=0.15)


def test_a_close_echo_has_no_image_and_steps_of_gain_do_not_show(rng):
    csi = room(rng, 400, coherent=False)
    csi["time"] = times = np.arange(400) / 200
    channel = 1 + ECHO * np.exp(2j * np.pi * (SHIFT * times[:, None] - 40e-9 * FREQUENCIES))
    csi["channel"] = (channel * rng.choice([1, 1.1], (400, 1)))[:, :, None, None]
    for keep_common, (least, most) in {False: (0, 1e-3), True: (0.1, 1)}.items():
        spectrum = doppler_spectrum(series_of(csi), max_doppler=64, keep_common=keep_common)
        image, line = np.interp([-SHIFT, SHIFT], spectrum.frequencies, spectrum.power.mean(axis=0))
        assert least < image / line < most


def test_an_echo_has_its_delay_and_power(rng):
    delays = np.arange(-400, 1000) * 1e-9
    power = delay_profile(room(rng)["channel"], FREQUENCIES, delays)
    assert np.interp([0, DELAY], delays, power) == pytest.approx([1, ECHO**2], rel=0.03)
    assert power[delays > 800e-9].max() < 1e-5  # the unused tone at DC leaves no floor


def test_other_formats_and_streams_are_left_out(rng):
    csi = room(rng)
    csi["channel"] = np.concatenate([csi["channel"], np.full_like(csi["channel"], np.nan)], axis=3)
    csi["channel"][1, :, :, 1], csi["format"][2:] = 1, "legacy"
    csi["channel"][2:, [0, 1, -2, -1]] = np.nan
    series = series_of(csi)
    assert (series.format, series.left_out, series.channel.shape) == ("legacy", 2, (498, 52, 1, 1))
    assert np.isfinite(doppler_spectrum(series).power).all()


def test_too_few_packets_give_no_spectrum(rng):
    assert doppler_spectrum(series_of(room(rng, 10))) is None
    csi = room(rng)
    csi["time"][250:] += 2
    spectrum = doppler_spectrum(series_of(csi))
    assert np.isnan(spectrum.power[abs(spectrum.times - 2) < 0.5]).all()


def test_a_long_spectrogram_keeps_its_size_and_a_tones_power():
    spectrogram, tone = survey.Spectrogram(1e6), 0.5 * np.exp(2j * np.pi * np.arange(700_001) / 4)
    for piece in np.array_split(tone[None], 13, axis=1):
        spectrogram.push(piece)
    density = spectrogram.density
    assert 1024 <= len(density) <= 2048
    assert len(density) * spectrogram.column_seconds == pytest.approx(0.7, rel=1e-2)
    assert density.mean(axis=1) * 1e6 == pytest.approx(0.25)
    assert set(density.argmax(axis=1)) == {96}


def test_many_marks_are_joined(rng):
    starts = np.cumsum(rng.uniform(1, 3, 5000))
    joined = survey._joined([survey.Mark(start, start + 0.5, 1, n) for n, start in enumerate(starts)])
    assert len(joined) <= 2049
    assert (joined[0].start, joined[-1].end) == (starts[0], starts[-1] + 0.5)

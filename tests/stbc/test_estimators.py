"""Jakes fading, and the estimators that follow it."""

import numpy as np
import pytest
import scipy.signal
from scipy.special import j0

from rlchest import load_link
from rlchest.estimation.psam.bands import DOPPLERS, jakes_bands
from rlchest.estimation.psam.fft import interpolate, zero_padded
from rlchest.estimation.psam.spectrum import FadingFit
from rlchest.estimation.psam.wiener import smooth
from rlchest.links.stbc.tracker import Tracker
from rlchest.simulation.channels.fading import complex_normal, parse_fading
from rlchest.simulation.draws import draw


def decibels(error):
    return 10 * np.log10(np.mean(abs(error) ** 2))


@pytest.mark.parametrize("doppler", [0.001, 0.02])
def test_jakes_fading_is_rayleigh_with_the_autocorrelation_j0(doppler, rng):
    lags = np.linspace(0, 3 / doppler, 61)
    channel = parse_fading(f"jakes:{doppler}").start(rng, (4000, 1, 2))(lags).reshape(len(lags), -1, 2)
    correlation = np.mean(channel * channel[0].conj(), axis=(1, 2))
    np.testing.assert_allclose(correlation, j0(2 * np.pi * doppler * lags), atol=0.04)
    assert abs(np.mean(channel[..., 0] * channel[..., 1].conj())) < 0.02
    for depth in (0.01, 0.1, 1):
        assert np.mean(abs(channel) ** 2 < depth) == pytest.approx(1 - np.exp(-depth), rel=0.06)


def test_one_window_is_fourier_resampling(rng):
    window = complex_normal(rng, (3, 64))
    np.testing.assert_allclose(zero_padded(window, 16), scipy.signal.resample(window, 1024, axis=1), atol=1e-5)


@pytest.mark.parametrize("periods", [64, 200])
def test_overlapped_windows_have_no_bad_edges(periods, rng):
    channel = parse_fading("jakes:0.001").start(rng, (100, 1, 1))(2.0 * np.arange(16 * periods + 1))[:, :, 0, 0].T
    error = (interpolate(channel[:, ::16], 16) - channel[:, :-1]).reshape(100, periods, 16)
    assert max(decibels(error[:, period]) for period in range(periods)) < -50
    one_window = zero_padded(channel[:, :1024:16], 16) - channel[:, :1024]
    assert decibels(one_window[:, -16:]) > -6


@pytest.mark.parametrize("band", [0, 12, len(DOPPLERS) - 1])
def test_smoother_is_the_wiener_filter(band, rng):
    known, wanted = np.arange(65.0), rng.uniform(0, 64, 50)
    times, gram, centre, ridge = np.r_[known, wanted], rng.uniform(1, 9, 65), 0.1, np.array([[0.3, 2.0]])
    cross, turns = complex_normal(rng, (1, 65, 2, 2)), np.exp(2j * np.pi * centre * times).astype(np.complex64)
    spectrum = FadingFit(np.array([band]), np.array([centre]), ridge, None, None)
    channel, _ = smooth(cross, gram[None], jakes_bands(times, np.ones(65)), spectrum, turns[None], len(wanted))

    lags = times[:, None] - known
    covariance = j0(2 * np.pi * DOPPLERS[band] * lags) * np.exp(2j * np.pi * centre * lags)
    for r in range(2):
        weights = np.linalg.solve(covariance[:65] + np.diag(ridge[0, r] / gram), cross[0, :, r] / gram[:, None])
        np.testing.assert_allclose(channel[0, :, r], covariance[65:] @ weights, atol=2e-3)


@pytest.mark.parametrize(
    ("preset", "doppler", "offset"),
    [
        ("alamouti-2x1", 0.001, 0),
        ("alamouti-2x1", 0.002, -0.003),
        ("alamouti-2x1", 0.012, 0),  # J0 is negative between pilots
        ("alamouti-2x1", 0.014, 0),
        ("stbc-4x1", 0.003, 0.001),
    ],
)
def test_doppler_offset_and_noise_are_learned_in_every_frame(preset, doppler, offset, rng):
    link = load_link(preset, code="none")
    noise_var, period = link.noise_var(18), link.layout.period_slots
    received = draw(link, 24, rng, f"jakes:{doppler}").received(noise_var)
    received *= np.exp(2j * np.pi * offset * np.arange(link.slots))[:, None]
    tracker = Tracker(link.layout, received)
    np.testing.assert_allclose(DOPPLERS[tracker.spectrum.band] / period, doppler, rtol=0.3)
    np.testing.assert_allclose(tracker.spectrum.centre / period, offset, atol=0.3 * doppler)
    assert np.median(abs(tracker.noise_root) ** 2) == pytest.approx(noise_var, rel=0.25)

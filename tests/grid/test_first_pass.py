"""The quick estimate from pilots, against the closed forms that it should reach."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import generators, normal
from rlchest import InputError
from rlchest.detection.separable import axes_of
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.wifi.first_pass.estimate import first_pass
from rlchest.wifi.first_pass.training import TrainedGrid

TONES, QPSK = np.arange(-26, 27), CONSTELLATIONS["qpsk"]


def layout(symbols, streams=1):
    """Two training symbols and then four pilots a symbol, with a null at DC."""
    pilots, data = np.zeros((symbols, 53, streams), np.complex64), np.zeros((symbols, 53), bool)
    pilots[:, (TONES % 14 == 7)] = pilots[:2, TONES != 0] = 1
    pilots[1::2, :, 1:] *= -1
    data[2:] = (TONES % 14 != 7) & (TONES != 0)
    return pilots, data


def heard(rng, channel, pilots, data, constellation=QPSK):
    bits = rng.integers(2, size=data.sum() * pilots.shape[2] * constellation.bits)
    sent = pilots.copy()
    sent[data] = constellation.map(bits).reshape(-1, pilots.shape[2])
    return bits, np.einsum("frs,tfs->rtf", channel, sent)


@pytest.mark.parametrize(("taps", "snr_db", "most_db"), [(1, 0, 6), (4, 10, 2.5), (12, 25, 2)])
def test_the_estimate_nears_that_of_one_who_knows_the_delays_and_the_noise(taps, snr_db, most_db, rng):
    (pilots, data), noise_var, errors, snrs = layout(20), 10 ** (-snr_db / 10), [], []
    paths = np.exp(-2j * np.pi * np.outer(TONES, np.arange(taps) + 1.3) / 64) / taps**0.5
    for _ in range(60):
        channel = (paths @ np.exp(2j * np.pi * rng.random(taps)))[:, None, None]
        received = heard(rng, channel, pilots, data)[1] + noise_var**0.5 * normal(rng, 1, *data.shape)
        first = first_pass(received, TrainedGrid(pilots, data), QPSK, "map")
        errors.append(np.mean(abs(first.channel - channel) ** 2))
        snrs.append(first.snr / np.mean(abs(channel) ** 2))
    bound = np.sum(1 / (2 / noise_var + 1 / np.linalg.svd(paths[TONES != 0])[1] ** 2)) / 52
    assert 0 < 10 * np.log10(np.mean(errors) / bound) < most_db
    assert 10 * np.log10(np.mean(snrs)) == pytest.approx(snr_db, abs=0.4)


@settings(max_examples=20)
@given(generators, st.sampled_from(["bpsk", "qpsk", "16qam", "64qam"]), st.integers(1, 3), st.floats(-12, 12))
def test_the_llrs_are_max_log_at_any_scale_and_under_a_common_phase(rng, name, antennas, exponent):
    (pilots, data), constellation = layout(int(rng.integers(30, 40))), CONSTELLATIONS[name]
    channel = np.exp(2j * np.pi * (rng.random(antennas) + TONES[:, None] / 40))[..., None]
    received = heard(rng, channel, pilots, data, constellation)[1] + 0.03 * normal(rng, antennas, *data.shape)
    turned = received * np.exp(1j * np.cumsum(rng.normal(0, 0.03, len(data))))[:, None] * 10**exponent
    llr = first_pass(turned, TrainedGrid(pilots, data), constellation, "map").llr
    gains = channel[np.nonzero(data)[1]]
    metric = -np.sum(abs(received[:, data].T[..., None] - gains * constellation.points) ** 2, axis=1) / 0.03**2
    wanted = np.transpose([metric[:, bit == 1].max(1) - metric[:, bit == 0].max(1) for bit in constellation.labels.T])
    assert np.corrcoef(llr, wanted.ravel())[0, 1] > 0.995
    assert llr.std() == pytest.approx(wanted.std(), rel=0.35)


@pytest.mark.parametrize("streams", [1, 2])
def test_an_interferer_that_only_whitening_rejects(streams, rng):
    pilots, data = layout(30, streams)
    channel = np.array([[1, 0.3j], [-0.4, 1], [0.5, 0.5j]]) * np.exp(2j * np.pi * np.outer(TONES, [0, 1 / 8]))[:, None]
    bits, received = heard(rng, channel[..., :streams], pilots, data)
    interferer = np.array([1.2j, 1.2, -2.4])[:, None, None] * normal(rng, *data.shape)
    llr = first_pass(
        (received + interferer + 0.05 * normal(rng, *received.shape)) * [[[1]], [[1e3]], [[0.1]]],
        TrainedGrid(pilots, data),
        QPSK,
        "map",
    ).llr
    np.testing.assert_array_equal(llr > 0, bits)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 3e38])
def test_a_wild_symbol_spoils_no_other(value, rng):
    pilots, data = layout(10)
    bits, received = heard(rng, np.ones((53, 1, 1)), pilots, data)
    received[:, 5] = value
    llr = first_pass(received + 0.1 * normal(rng, *received.shape), TrainedGrid(pilots, data), QPSK, "map").llr
    np.testing.assert_array_equal(*(np.delete(each.reshape(8, -1), 3, axis=0) for each in (llr > 0, bits)))
    assert np.isfinite(first_pass(np.full(received.shape, value), TrainedGrid(pilots, data), QPSK, "map").llr).all()


def test_what_does_not_fit_is_refused():
    pilots, data = layout(10)
    assert axes_of(CONSTELLATIONS["8psk"]) is None
    with pytest.raises(InputError, match="does not fit"):
        first_pass(np.ones((1, 9, 53)), TrainedGrid(pilots, data), QPSK, "map")
    with pytest.raises(InputError, match="with training"):
        TrainedGrid(pilots[2:], data[2:])


@pytest.mark.parametrize("streams", [1, 2])
def test_the_start_of_a_long_grid_is_the_short_one(streams, rng):
    received, long = normal(rng, 2, 9, 53), TrainedGrid(*layout(40, streams))
    ours, wanted = (
        first_pass(received, grid, QPSK, "map") for grid in (long.first(9), TrainedGrid(*layout(9, streams)))
    )
    np.testing.assert_array_equal(ours.llr, wanted.llr)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import generators, normal
from rlchest.detection.exact import detect_map
from rlchest.detection.mmse import detect_mmse, detect_sic
from rlchest.detection.posterior import Estimate
from rlchest.detection.scalar import demap
from rlchest.errors import InputError
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.simulation.channels.fading import complex_normal

QAM = CONSTELLATIONS["16qam"]


def scene(seed, pieces, slots, rx, tx):
    rng = np.random.default_rng(seed)
    channel, colour = complex_normal(rng, (pieces, rx, tx)), 0.5 * complex_normal(rng, (pieces, rx, rx + 2))
    bits = rng.integers(2, size=(pieces, slots, tx * QAM.bits), dtype=np.uint8)
    received = QAM.map(bits) @ channel.swapaxes(1, 2)
    received += complex_normal(rng, (pieces, slots, rx + 2)) @ colour.swapaxes(1, 2)
    prior = (2.0 * bits - 1 + 1.4 * rng.standard_normal(bits.shape)).astype(np.float32)
    return received, Estimate(channel, colour @ colour.conj().swapaxes(1, 2)), bits, prior


def stream_by_stream(received, estimate, prior):
    """The textbook form: a filter for each stream, for the piece's mean variances, and its own variance at 1."""
    mean, variance = QAM.moments(prior)
    llr = np.empty((*mean.shape, QAM.bits))
    for piece, slot, t in np.ndindex(mean.shape):
        channel, others = estimate.channel[piece].astype(complex), np.arange(mean.shape[2]) != t
        own, rest, noise = channel[:, t], channel[:, others], estimate.noise[piece]
        usual = (rest * variance[piece].mean(axis=0)[others]) @ rest.conj().T + noise
        actual = (rest * variance[piece, slot, others]) @ rest.conj().T + noise
        weights = np.linalg.solve(usual + np.outer(own, own.conj()), own).conj()
        output = weights @ (received[piece, slot] - rest @ mean[piece, slot, others])
        own_prior = prior[piece, slot].reshape(-1, QAM.bits)[t]
        metric = -(abs(output - weights @ own * QAM.points) ** 2) / (weights @ actual @ weights.conj()).real
        metric += QAM.labels @ own_prior
        sides = [[np.logaddexp.reduce(metric[column == bit]) for column in QAM.labels.T] for bit in (1, 0)]
        llr[piece, slot, t] = np.subtract(*sides) - own_prior
    return llr.reshape(prior.shape)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 1, 3, 17]), st.integers(1, 5), st.integers(1, 5), st.booleans())
def test_agrees_with_a_filter_for_each_stream(seed, slots, rx, tx, with_prior):
    received, estimate, _, prior = scene(seed, 2, slots, rx, tx)
    llr = detect_mmse(received, estimate, QAM, prior if with_prior else None).llr
    expected = stream_by_stream(received, estimate, prior * with_prior)
    np.testing.assert_allclose(llr.clip(-25, 25), expected.clip(-25, 25), atol=0.01, rtol=2e-3)


@pytest.mark.parametrize("slots", [1, 20])
def test_is_the_map_detector_for_one_stream(slots):
    received, estimate, _, prior = scene(1, 3, slots, 2, 1)
    ours, exact = (detect(received, estimate, QAM, prior) for detect in (detect_mmse, detect_map))
    for name in ("mean", "variance", "gram", "decision"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), atol=2e-3)


@pytest.mark.parametrize("slots", [1, 20])
@pytest.mark.parametrize("scale", [0, 1e-6, 1e6])
def test_survives_no_noise_at_any_scale(slots, scale):
    _, (channel, noise), bits, prior = scene(2, 3, slots, 6, 3)
    received = QAM.map(bits) @ (scale * channel).swapaxes(1, 2)
    for given_prior in (None, prior):
        llr = detect_mmse(received, Estimate(scale * channel, 0 * noise), QAM, given_prior).llr
        assert np.array_equal(llr > 0, bits) if scale else abs(llr).max() < 1e-3


def test_refuses_shapes_that_do_not_fit():
    received, estimate, _, _ = scene(3, 2, 1, 2, 2)
    with pytest.raises(InputError, match="do not fit"):
        detect_mmse(received[:1], estimate, QAM)


@pytest.mark.parametrize("slots", [1, 8])
def test_successive_cancellation_starts_as_parallel_and_ends_with_fewer_errors(slots):
    received, estimate, bits, prior = scene(4, 400, slots, 4, 4)
    parallel, successive = (detect(received, estimate, QAM, 0.3 * prior).llr for detect in (detect_mmse, detect_sic))
    first = np.arange(400), slice(None), np.sum(abs(estimate.channel) ** 2, axis=1).argmax(axis=1)
    np.testing.assert_allclose(*(llr.reshape(400, slots, 4, -1)[first] for llr in (parallel, successive)), atol=1e-3)
    assert np.sum((successive > 0) != bits) < np.sum((parallel > 0) != bits)


@given(generators, st.floats(0.1, 100))
def test_qpsk_without_moments_has_the_llrs_of_the_general_demapper(rng, size):
    matched, prior, qpsk = size * normal(rng, 3, 7), rng.normal(0, 3, (3, 14)), CONSTELLATIONS["qpsk"]
    matched[0, 0] = complex(np.nan, np.nan)
    prior[0, :2] = 0
    quick, general = (demap(matched, np.float32(2), qpsk, prior, moments).llr for moments in (False, True))
    np.testing.assert_allclose(quick.clip(-30, 30), general.clip(-30, 30), atol=2e-3)
    assert abs(quick).max() < 70

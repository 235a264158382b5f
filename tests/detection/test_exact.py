import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import covariance, generators, normal
from rlchest import InputError, load_link
from rlchest.detection.exact import detect_map
from rlchest.detection.posterior import Estimate
from rlchest.detection.scalar import demap
from rlchest.modulation.constellation import CONSTELLATIONS
from twins import enumerate_posterior

SYSTEMS = [("bpsk", 3), ("qpsk", 1), ("qpsk", 2), ("qpsk", 4), ("8psk", 2), ("16qam", 2), ("64qam", 1)]


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_constellations_have_unit_energy_gray_labels_and_their_symmetry(name):
    constellation = CONSTELLATIONS[name]
    points, labels = constellation.points, constellation.labels
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    assert (constellation.map(labels.ravel()) == points).all()
    nearest = min(abs(a - b) for a, b in itertools.combinations(points, 2))
    for i, j in itertools.combinations(range(len(points)), 2):
        assert abs(points[i] - points[j]) > 1.01 * nearest or (labels[i] != labels[j]).sum() == 1
    assert abs(points[:, None] * np.exp(2j * np.pi / constellation.symmetry) - points).min(axis=1).max() < 1e-6


@pytest.mark.parametrize(("name", "tx"), SYSTEMS)
@given(generators, st.integers(1, 5), st.integers(1, 35), st.booleans(), st.booleans())
def test_the_detector_agrees_with_enumeration(name, tx, rng, rx, slots, with_prior, max_log):
    constellation = CONSTELLATIONS[name]
    received, estimate = normal(rng, 2, slots, rx), Estimate(0.6 * normal(rng, 2, rx, tx), covariance(rng, 2, rx))
    prior = rng.normal(0, 2, (2, slots, tx * constellation.bits)) * with_prior
    arguments = received, estimate, constellation, prior if with_prior else None
    posterior = detect_map(*arguments, max_log=max_log)
    for piece in range(2):
        one = received[piece], estimate.channel[piece], estimate.noise[piece], constellation, prior[piece]
        vectors, app, llr = enumerate_posterior(*one, max_log)
        unsaturated = abs(llr) < 45
        np.testing.assert_allclose(posterior.llr[piece][unsaturated], llr[unsaturated], atol=1e-3)
        np.testing.assert_allclose(posterior.mean[piece], app @ vectors, atol=1e-4)
        np.testing.assert_allclose(
            posterior.variance[piece], app @ abs(vectors) ** 2 - abs(app @ vectors) ** 2, atol=1e-4
        )
        np.testing.assert_allclose(posterior.gram[piece], vectors.T * app.sum(axis=0) @ vectors.conj(), atol=1e-3)
        assert (posterior.decision[piece] == vectors[app.argmax(axis=1)]).all()
    np.testing.assert_allclose(detect_map(*arguments, max_log=max_log, moments=False).llr, posterior.llr, atol=1e-3)


@given(generators, st.sampled_from(list(CONSTELLATIONS)))
def test_the_scalar_demapper_agrees_with_enumeration(rng, name):
    constellation = CONSTELLATIONS[name]
    received, channel, prior = normal(rng, 19), normal(rng, 19), rng.normal(0, 2, (19, constellation.bits))
    beliefs = demap(channel.conj() * received, abs(channel) ** 2, constellation, prior.ravel())
    for n in range(19):
        points, app, llr = enumerate_posterior(received[[[n]]], channel[[[n]]], np.eye(1), constellation, prior[[n]])
        np.testing.assert_allclose(beliefs.llr.reshape(19, -1)[n], llr[0], atol=1e-3)
        assert beliefs.mean[n] == pytest.approx((app @ points).item(), abs=1e-4)
        assert beliefs.decision[n] == points[app.argmax(), 0]


def test_too_large_an_alphabet_is_refused_before_memory_is_taken():
    arguments = (
        np.zeros((1, 1000, 8), np.complex64),
        Estimate(np.ones((1, 8, 8)), np.eye(8)[None]),
        CONSTELLATIONS["64qam"],
    )
    tracemalloc.start()
    with pytest.raises(InputError, match=r"2\^48 symbol vectors"):
        detect_map(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000
    with pytest.raises(InputError, match="another detector"):
        load_link("massive-64x64", detector="map")

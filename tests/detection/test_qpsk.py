import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from helpers import covariance, generators, normal
from rlchest.detection.posterior import Estimate
from rlchest.detection.qpsk import qpsk_pair_llr
from rlchest.modulation.constellation import CONSTELLATIONS


@given(generators, st.integers(1, 4), st.integers(16, 50), st.floats(0.01, 3))
def test_the_llrs_are_those_of_the_best_vector_on_each_side(rng, antennas, count, noise_var):
    received, channel = normal(rng, antennas, count), normal(rng, antennas, 2, count)
    bits = np.arange(16)[:, None] >> np.arange(4)[::-1] & 1
    vectors = CONSTELLATIONS["qpsk"].map(bits)
    metric = -np.sum(abs(received - np.einsum("rsn,ks->krn", channel, vectors)) ** 2, axis=1) / noise_var
    wanted = [metric[one == 1].max(axis=0) - metric[one == 0].max(axis=0) for one in bits.T]
    llr = qpsk_pair_llr(received.T[:, None], Estimate(channel.transpose(2, 0, 1), np.full(count, noise_var)))
    np.testing.assert_allclose(llr[:, 0].T, wanted, atol=1e-4 / noise_var)


@given(generators, st.integers(1, 4), st.integers(1, 40))
def test_so_are_those_of_pieces_in_correlated_noise(rng, antennas, slots):
    received, channel, noise = (
        normal(rng, 3, slots, antennas),
        normal(rng, 3, antennas, 2),
        covariance(rng, 3, antennas),
    )
    bits = np.arange(16)[:, None] >> np.arange(4)[::-1] & 1
    error = received - np.einsum("prs,ks->kpr", channel, CONSTELLATIONS["qpsk"].map(bits))[:, :, None]
    metric = -np.einsum("kpnr,prs,kpns->kpn", error.conj(), np.linalg.inv(noise), error).real
    wanted = np.stack([metric[one == 1].max(axis=0) - metric[one == 0].max(axis=0) for one in bits.T], axis=-1)
    llr = qpsk_pair_llr(received, Estimate(channel, noise))
    np.testing.assert_allclose(llr, wanted, atol=1e-5 * abs(metric).max())

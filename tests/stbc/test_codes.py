"""The space-time codes, their combiner, and the code that corrects nothing."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from rlchest.coding.code import Uncoded
from rlchest.detection.combiner import combine_codewords
from rlchest.detection.scalar import demap
from rlchest.errors import InputError
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.modulation.space_time import SPACE_TIME_CODES
from rlchest.simulation.channels.fading import complex_normal


def printed(s):
    """The paper's eqs. 2 and 3, an antenna a row."""
    if len(s) == 2:
        return np.array([[s[0], -np.conj(s[1])], [s[1], np.conj(s[0])]])
    a, b, c, d = s
    real = np.array([[a, -b, -c, -d], [b, a, d, -c], [c, -d, a, b], [d, c, -b, a]])
    return np.hstack([real, real.conj()])


@pytest.mark.parametrize("tx", [2, 4])
def test_codewords_are_the_papers_and_orthogonal(tx, rng):
    code, symbols = SPACE_TIME_CODES[tx], complex_normal(rng, (tx,))
    codeword = code.encode(symbols).T
    np.testing.assert_array_equal(codeword, printed(symbols))
    energy = code.repeats * np.sum(abs(symbols) ** 2)
    np.testing.assert_allclose(codeword @ codeword.conj().T, energy * np.eye(tx), atol=1e-5)


@pytest.mark.parametrize(("tx", "rx", "modulation"), [(2, 1, "8psk"), (2, 3, "16qam"), (4, 1, "qpsk"), (4, 2, "bpsk")])
def test_combiner_and_expected_sums_equal_a_search_over_all_codewords(tx, rx, modulation, rng):
    code, constellation, noise_var = SPACE_TIME_CODES[tx], CONSTELLATIONS[modulation], 4.0
    labels = np.array(list(itertools.product(range(len(constellation.points)), repeat=tx)))
    codewords = np.array([printed(each).T for each in constellation.points[labels]])
    bits = constellation.labels[labels].reshape(len(labels), -1)
    channel, received = complex_normal(rng, (70, rx, tx)), 2 * complex_normal(rng, (70, code.slots, rx))
    prior = rng.standard_normal((70, bits.shape[1]))

    beliefs = demap(
        *combine_codewords(received[None], channel[None], np.array([noise_var]), code), constellation, prior
    )
    cross, gram = code.correlate(received, beliefs.mean[0], beliefs.variance[0])

    errors = received[:, None] - np.einsum("nrt,cst->ncsr", channel, codewords)
    metric = prior @ bits.T - np.sum(abs(errors) ** 2, axis=(2, 3)) / noise_var
    llr = [logsumexp(metric[:, bit == 1], axis=1) - logsumexp(metric[:, bit == 0], axis=1) for bit in bits.T]
    np.testing.assert_allclose(beliefs.llr[0], np.transpose(llr) - prior, atol=2e-3)
    posterior = np.exp(metric - logsumexp(metric, axis=1, keepdims=True))
    np.testing.assert_allclose(cross, np.einsum("nc,nsr,cst->nrt", posterior, received, codewords.conj()), atol=2e-3)
    np.testing.assert_allclose(gram, posterior @ np.sum(abs(codewords[:, :, 0]) ** 2, axis=1), rtol=1e-3)


def test_uncoded_blocks_pass_their_crc_only_when_right(rng):
    code = Uncoded(100)
    messages = rng.integers(2, size=(3, code.message_bits), dtype=np.uint8)
    llr = 2.0 * code.encode(messages) - 1
    llr[1, 7] *= -1
    llr[2] = 0
    decoded = code.decode(llr, soft=True)
    assert decoded.crc_ok.tolist() == [True, False, False]
    np.testing.assert_array_equal(decoded.bits[0], messages[0])
    assert not decoded.extrinsic.any()
    with pytest.raises(InputError, match="no room"):
        Uncoded(16)

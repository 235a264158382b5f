"""The 64-state code, against a shift register, a search of every codeword, and a plain BCJR."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators
from rlchest.coding.puncturing import Puncturing, puncturing
from rlchest.coding.viterbi import MAX_LLR, UNKNOWN, encode, viterbi
from rlchest.errors import InputError

RATES = st.sampled_from(["1/2", "2/3", "3/4", "5/6"])
HALF = puncturing("1/2")


def outputs(register):
    """The newest input is bit 6."""
    return [(register & generator).bit_count() & 1 for generator in (0o133, 0o171)]


@given(generators, RATES)
def test_the_encoder_is_a_punctured_shift_register(rng, rate):
    bits, register, expected = rng.integers(0, 2, 60, np.uint8), 0, []
    stolen = {"1/2": [], "2/3": ["B1"], "3/4": ["B1", "A2"], "5/6": ["B1", "A2", "B3", "A4"]}[rate]
    for n, bit in enumerate(bits.tolist()):
        register = register >> 1 | bit << 6
        named = zip("AB", outputs(register), strict=True)
        expected += [value for name, value in named if f"{name}{n % int(rate[0])}" not in stolen]
    assert encode(bits, puncturing(rate)).tolist() == expected


def on_levels(rng, count, size):
    """LLRs that the decoder holds exactly."""
    return np.clip(np.rint(8 * size * rng.standard_normal(count)), -511, 511).astype(np.float32) / 8


def best_difference(scores, bits):
    return np.where(bits == 1, scores, -np.inf).max(0) - np.where(bits == 0, scores, -np.inf).max(0)


@given(generators, RATES, st.floats(0, 0.6))
def test_both_decoders_agree_with_a_search_of_every_codeword(rng, rate, known_share):
    code = puncturing(rate)
    steps = 10 // code.inputs * code.inputs
    known = np.where(rng.random(steps) < known_share, rng.integers(0, 2, steps), UNKNOWN)
    inputs = np.array(list(itertools.product(*([0, 1] if bit == UNKNOWN else [bit] for bit in known))), np.uint8)
    words = np.array([encode(bits, code) for bits in inputs])
    llr = on_levels(rng, words.shape[1], 20)
    decoded = viterbi(llr, code, known)
    assert encode(decoded.bits, code) @ llr == (words @ llr).max()
    assert (decoded.bits == known)[known != UNKNOWN].all()
    expected = best_difference((words @ llr)[:, None], words) - llr
    np.testing.assert_array_equal(decoded.extrinsic(), expected.clip(-MAX_LLR, MAX_LLR))


def plain_bcjr(llr, known):
    register = np.arange(128)
    labels = np.array([outputs(each) for each in register.tolist()])
    gamma = llr.reshape(-1, 2) @ labels.T + np.where(known[:, None] == 1 - (register >> 6), -np.inf, 0)
    alphas, beta = [np.where(np.arange(64) == 0, 0, -np.inf)], np.zeros(64)
    for branch in gamma:
        alphas.append((alphas[-1][register & 63] + branch).reshape(64, 2).max(1))
    posterior = []
    for alpha, branch in zip(alphas[-2::-1], gamma[::-1], strict=True):
        ahead = branch + beta[register >> 1]
        posterior.append(best_difference((alpha[register & 63] + ahead)[:, None], labels))
        beta = ahead.reshape(2, 64).max(0)
    return np.ravel(posterior[::-1]) - llr, alphas[-1].max()


@given(generators, st.integers(100, 400), st.sampled_from([10, 30, 1000]), st.sampled_from([0, 0.1, 0.9]))
def test_long_words_agree_with_a_plain_bcjr_even_at_the_largest_llrs(rng, steps, size, known_share):
    llr = on_levels(rng, 2 * steps, size)
    known = np.where(rng.random(steps) < known_share, rng.integers(0, 2, steps), UNKNOWN)
    expected, best = plain_bcjr(llr.astype(float), known)
    decoded = viterbi(llr, HALF, known)
    assert encode(decoded.bits, HALF) @ llr == best
    np.testing.assert_array_equal(decoded.extrinsic(), expected.clip(-MAX_LLR, MAX_LLR))


@pytest.mark.parametrize("scales", [(1e-12, 1e-12), (1, 1e6), (np.inf, 1), (1e9, 1e9)])
def test_weak_llrs_survive_any_scale_and_any_neighbours(rng, scales):
    bits = rng.integers(0, 2, 2000, np.uint8)
    llr = (2.0 * encode(bits, HALF) - 1) * np.repeat(scales, 2000)
    llr[100:-100:37] *= -1
    llr[50::101] = np.nan
    decoded = viterbi(llr, HALF)
    np.testing.assert_array_equal(decoded.bits, bits)
    np.testing.assert_array_equal(decoded.extrinsic() > 0, encode(bits, HALF))


def test_bad_input_is_refused():
    for attempt in (
        lambda: puncturing("7/8"),
        lambda: Puncturing(1, [0, 2]),
        lambda: HALF.reordered(np.arange(3)),
        lambda: encode(np.zeros(4), puncturing("3/4")),
        lambda: viterbi(np.zeros(5), HALF),
        lambda: viterbi(np.zeros(0), HALF),
        lambda: viterbi(np.zeros(6), HALF, np.zeros(2)),
    ):
        with pytest.raises(InputError):
            attempt()

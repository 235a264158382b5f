import csv
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators, snr_at
from rlchest import InputError
from rlchest.coding.qpp import SIZES, qpp
from rlchest.coding.turbo import TurboCode
from twins import max_log_bcjr


def noisy(code, rng, words, esn0_db):
    messages = rng.integers(2, size=(words, code.message_bits), dtype=np.uint8)
    sent, variance = np.float32(2) * code.encode(messages) - 1, 0.5 / 10 ** (esn0_db / 10)
    return messages, 2 / variance * (sent + variance**0.5 * rng.standard_normal(sent.shape, np.float32))


@pytest.mark.parametrize("size", [40, 112])
def test_the_encoder_matches_the_published_vectors(data, size):
    words, expected = np.load(data / f"turbo/k{size}_u.npy"), np.load(data / f"turbo/k{size}_x.npy")
    streams = TurboCode(3 * size + 12, 1 / 3).streams(words)
    triples = np.stack([streams[:, 0, 0], streams[:, 0, 1], streams[:, 1, 1]], axis=2)[:, :size]
    tails = streams[..., size:].swapaxes(2, 3)
    assert (np.hstack([triples.reshape(len(words), -1), tails.reshape(len(words), -1)]) == expected).all()


def test_the_interleaver_table_is_that_of_the_standard(data):
    table = np.loadtxt(data / "turbo/qpp.csv", int, delimiter=",", skiprows=1)
    assert tuple(table[:, 0]) == SIZES
    for size, f1, f2 in table:
        assert (qpp(size) == (f1 * np.arange(size) + f2 * np.arange(size) ** 2) % size).all()


def test_every_interleaver_is_a_permutation():
    assert all((np.sort(qpp(size)) == np.arange(size)).all() for size in SIZES)


def test_the_decoder_is_on_the_published_curve(data, rng):
    with open(data / "turbo/fer_aff3ct.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["K"] == "2048"]
    published = snr_at([float(row["fer"]) for row in rows], [float(row["esn0_db"]) for row in rows], 1e-2)
    code, snrs, rates = TurboCode(4108, 1 / 2), [-1.85, -1.75, -1.6], []
    for snr in snrs:
        messages, llr = noisy(code, rng, 2500, snr)
        rates.append((code.decode(llr).bits != messages).any(axis=1).mean())
    assert snr_at(rates, snrs, 1e-2) == pytest.approx(published, abs=0.15)


@pytest.mark.parametrize("polynomials", [(0o13, 0o15), (0o7, 0o5)])
def test_the_decoder_agrees_with_its_floating_point_twin(rng, polynomials):
    code = TurboCode(200, 1 / 2, iterations=2, polynomials=polynomials)
    size, order = code.size, qpp(code.size)
    _, llr = noisy(code, rng, 5, -4)
    step = abs(llr).mean(axis=1, keepdims=True) / 64
    llr = np.rint(llr / step) * step  # the decoder's own levels, so that only its arithmetic differs
    steps = size + polynomials[0].bit_length() - 1
    channel = np.zeros((5, 4 * steps))
    channel[:, code.sent] = llr
    (x1, z1), (x2, z2) = channel.reshape(5, 2, 2, steps).transpose(1, 2, 0, 3)
    from_second = np.zeros_like(x1)
    for _ in range(2):
        e1, p1 = max_log_bcjr(x1 + from_second, z1, *polynomials)
        x2[:, :size] = (x1 + 0.75 * e1)[:, order]
        e2, p2 = max_log_bcjr(x2, z2, *polynomials)
        from_second[:, order] = 0.75 * e2[:, :size]
    e1[:, :size] = 0.75 * e1[:, :size] + from_second[:, :size]
    expected = np.hstack([e1, p1, e2, p2])[:, code.sent]

    decoded = code.decode(llr, soft=True, early_stop=False)
    assert np.std(decoded.extrinsic - expected) < 0.05 * np.std(expected)  # what rounding to int16 adds
    posterior = (x2 + e2)[:, np.argsort(order)][:, : code.message_bits]
    assert (decoded.bits == (posterior > 0))[abs(posterior) > 0.5].all()


@given(generators, st.integers(120, 1500), st.sampled_from([1 / 2, 1 / 3]), st.sampled_from([1e-6, 1.0, np.inf]))
def test_any_size_round_trips_at_any_scale(rng, coded_bits, rate, scale):
    code = TurboCode(coded_bits, rate)
    messages = rng.integers(2, size=(3, code.message_bits), dtype=np.uint8)
    decoded = code.decode(scale * (2.0 * code.encode(messages) - 1))
    assert (decoded.bits == messages).all()
    assert decoded.crc_ok.all()


def test_a_word_does_not_depend_on_what_shares_its_lanes(rng):
    code = TurboCode(512, 1 / 2)
    messages, llr = noisy(code, rng, 70, -1.8)
    together = code.decode(llr, soft=True)
    assert 0.1 < together.crc_ok.mean() < 0.9
    assert (together.crc_ok == (together.bits == messages).all(axis=1)).mean() > 0.95
    for word in range(0, 70, 5):
        for alone, among in zip(code.decode(llr[word : word + 1], soft=True), together, strict=True):
            assert (alone[0] == among[word]).all()


@pytest.mark.parametrize("value", [0, np.nan, -1])
def test_silence_does_not_pass_the_crc(value):
    assert not TurboCode(1024, 1 / 2).decode(np.full((1, 1024), value)).crc_ok.any()


@pytest.mark.parametrize(("coded_bits", "cure"), [(79, "longer"), (12290, "shorter")])
def test_a_block_outside_the_table_is_refused(coded_bits, cure):
    with pytest.raises(InputError, match=cure):
        TurboCode(coded_bits, 1 / 2)


def test_the_other_width_of_register_decodes_alike(tmp_path):
    """The decoder has 32 lanes with AVX-512 and 16 without, and LLVM makes either for any CPU."""
    script = """
import sys, numpy as np
from rlchest.coding.turbo import TurboCode
from rlchest.runtime import intrinsics
other = 256 + 512 - intrinsics._register_bits()
intrinsics._register_bits = lambda: other
np.savez(sys.argv[2], *TurboCode(300, 0.5).decode(np.load(sys.argv[1]), soft=True))
"""
    code, rng = TurboCode(300, 0.5), np.random.default_rng(0)
    sent = 2.0 * code.encode(rng.integers(2, size=(37, code.message_bits), dtype=np.uint8)) - 1
    np.save(tmp_path / "llr.npy", llr := (2 * sent + 1.7 * rng.standard_normal(sent.shape)).astype(np.float32))
    words = [sys.executable, "-c", script, tmp_path / "llr.npy", tmp_path / "out.npz"]
    subprocess.run(words, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    (bits, crc_ok, extrinsic), ours = np.load(tmp_path / "out.npz").values(), code.decode(llr, soft=True)
    assert 0 < crc_ok.sum() < len(crc_ok)
    np.testing.assert_array_equal(bits, ours.bits)
    np.testing.assert_array_equal(crc_ok, ours.crc_ok)
    np.testing.assert_allclose(extrinsic, ours.extrinsic, rtol=1e-5)

"""A callable in place of a flat link's estimator."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from helpers import delivered, over_the_air, random_frames
from rlchest import InputError, demodulate, load_link
from rlchest.simulation.draws import draw

LINK = load_link("mimo-2x4", blocks=6, block_slots=64)
local_em = runpy.run_path(Path(__file__).parents[2] / "examples" / "estimator_function.py")["local_em"]


def nmse_db(reception, drawn):
    return 10 * np.log10(np.mean(abs(reception.channel - drawn.reference) ** 2))


@pytest.mark.parametrize("changes", [{}, {"passes": 3}, {"detector": "mmse"}])
def test_returning_the_given_channel_is_lmmse(changes, rng):
    link = LINK.replace(**changes)
    received = draw(link, 12, rng).received(link.noise_var(-4))
    own, lmmse = (link.replace(estimator=each).receive(received) for each in (lambda seen: seen.channel, "lmmse"))
    assert 0 < lmmse.crc_ok.mean() < 1
    np.testing.assert_array_equal(own.crc_ok, lmmse.crc_ok)
    np.testing.assert_allclose(own.channel, lmmse.channel, atol=1e-6)
    np.testing.assert_allclose(own.first_channel, lmmse.first_channel, atol=1e-6)
    assert not own.selected.any()


def test_it_sees_the_pilots_first_and_then_verified_blocks_exactly(rng):
    drawn, calls = draw(LINK, 1, rng), []
    received = drawn.received(0.1)
    received[0, 8:72] = (received[0, 8:72] + received[0, 71:7:-1]) / 2  # the first block cannot pass
    reception = LINK.replace(estimator=lambda seen: calls.append(seen) or local_em(seen), revisits=2).receive(received)
    first, last, sent = calls[0], calls[-1], drawn.symbols[0, :, None]

    assert [seen.passes for seen in calls] == [0, 1, 2, 3]
    assert reception.crc_ok.tolist() == [[False] + [True] * 5]
    np.testing.assert_array_equal(first.received[:, 0], received[0])
    np.testing.assert_array_equal(first.data[:, 0], np.arange(LINK.slots) >= 8)
    for pilots in (first.symbols, first.pilots, last.pilots):
        np.testing.assert_array_equal(pilots, sent * ~first.data[..., None])
    np.testing.assert_allclose(first.variance, np.repeat(first.data[..., None], 2, axis=2), atol=1e-6)
    assert first.noise_var == pytest.approx(0.1, rel=0.5)
    np.testing.assert_array_equal(last.symbols[72:], sent[72:])
    assert not last.variance[72:].any()
    np.testing.assert_allclose(abs(last.symbols[8:72]) ** 2 + last.variance[8:72], 1, atol=1e-3)
    assert last.variance[8:72].max() > 0.1


def test_the_example_gains_most_of_what_the_built_in_em_does(rng):
    drawn = draw(LINK, 24, rng)
    received = drawn.received(LINK.noise_var(-4))
    lmmse, own, em = (LINK.replace(estimator=each).receive(received) for each in ("lmmse", local_em, "em"))
    assert nmse_db(own, drawn) < nmse_db(lmmse, drawn) - 8
    assert own.crc_ok.sum() - lmmse.crc_ok.sum() > 2 / 3 * (em.crc_ok.sum() - lmmse.crc_ok.sum()) > 10


def test_a_channel_that_changes_within_a_block_is_followed(rng):
    drawn = draw(LINK, 1, rng)
    turn = 1j ** (np.arange(-8, LINK.slots - 8).clip(0) // 16)
    channel = drawn.channel[0, 0] * turn[:, None, None, None]
    received = drawn.received(0.01) * turn[:, None].astype(np.complex64)
    assert LINK.replace(estimator=lambda _: (channel, 1e-3)).receive(received).crc_ok.all()
    assert not LINK.replace(estimator=lambda _: channel[:1]).receive(received).crc_ok.any()


def test_it_runs_on_samples_and_a_wrong_answer_is_named():
    frames = random_frames(LINK, 2)
    samples = over_the_air(LINK, frames, snr=10)
    assert delivered(demodulate(LINK.replace(estimator=local_em), samples)) == frames
    with pytest.raises(InputError, match=r"<lambda> returned a channel shaped \(2, 4\)"):
        demodulate(LINK.replace(estimator=lambda _: np.ones((2, 4))), samples)

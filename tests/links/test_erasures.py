"""A value that is not finite costs only its own slot."""

import numpy as np
import pytest

from rlchest import load_link
from rlchest.detection.table import DETECTORS
from rlchest.links.link import ORACLES
from rlchest.simulation.draws import draw

FLAT, STBC = load_link("mimo-2x4", blocks=4, block_slots=128), load_link("alamouti-2x1")


def least_squares(seen):
    sent = seen.symbols[:, 0]
    return np.linalg.lstsq(sent, seen.received[:, 0], rcond=None)[0].T


LINKS = [
    *(link.replace(estimator=name) for link in (FLAT, STBC) for name in link.estimators + ORACLES),
    *(FLAT.replace(detector=name, passes=2) for name in DETECTORS if name != "fas-paper"),
    FLAT.replace(estimator="em", reconstruct=False),
    FLAT.replace(estimator=least_squares),
    load_link("stbc-4x1", rx_antennas=2, passes=2),
]


def error_db(reception, drawn):
    return 10 * np.log10(np.mean(abs(reception.channel - drawn.reference)[1:] ** 2) + 1e-9)


@pytest.mark.parametrize("link", LINKS, ids=lambda link: f"{link.name}-{link.estimator_name}")
def test_broken_pilots_and_data_cost_no_block_and_bias_no_estimate(link, rng):
    drawn, noise_var = draw(link, 5, rng), link.noise_var(30)
    received = drawn.received(noise_var)
    clean = link.receive(received, drawn.truth(noise_var))
    pilot = 5 if link.family == "flat" else 20 * link.layout.period_slots
    received[1:, 0, 0], received[1:, pilot, -1] = np.nan, np.inf
    received[1:, 50::41, 0] = complex(1, -np.inf)
    given = received.copy()
    broken = link.receive(received, drawn.truth(noise_var))

    np.testing.assert_array_equal(received, given)
    np.testing.assert_array_equal(broken.bits, drawn.messages)
    np.testing.assert_array_equal(broken.channel[0], clean.channel[0])
    assert error_db(broken, drawn) < error_db(clean, drawn) + 3
    np.testing.assert_allclose(broken.snr_db, clean.snr_db, atol=2)


@pytest.mark.parametrize("link", [FLAT, FLAT.replace(estimator="ls"), FLAT.replace(estimator=least_squares), STBC])
def test_a_frame_with_nothing_finite_fails_alone(link, rng):
    received = draw(link, 2, rng).received(link.noise_var(30))
    received[0] = np.nan
    reception = link.receive(received)
    assert reception.crc_ok.tolist() == [[False] * link.blocks, [True] * link.blocks]
    assert all(np.isfinite(part).all() for part in reception)


@pytest.mark.parametrize("link", [FLAT, STBC.replace(rx_antennas=2)])
def test_an_antenna_that_is_never_finite_leaves_the_others(link, rng):
    received = draw(link, 2, rng).received(link.noise_var(30))
    received[..., 1] = np.nan
    assert link.receive(received).crc_ok.all()


@pytest.mark.parametrize("estimator", ["rl-em", "em", least_squares])
def test_an_erased_block_costs_no_other(estimator, rng):
    received = draw(FLAT, 1, rng).received(FLAT.noise_var(30))
    received[0, 8 + 128 : 8 + 256] = np.nan
    assert FLAT.replace(estimator=estimator).receive(received).crc_ok.tolist() == [[True, False, True, True]]

"""The flat receivers at symbol level. The full figures are benchmarks/accuracy.py's; these are the quick ones."""

import numpy as np
import pytest

from helpers import normal, snr_at
from rlchest import InputError, load_link
from rlchest.detection.table import DETECTORS
from rlchest.estimation.flat.table import ESTIMATORS
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.simulation.draws import draw


def error_rate(link, drawn, snr_db, by="block"):
    noise_var = link.noise_var(snr_db)
    wrong = link.receive(drawn.received(noise_var), drawn.truth(noise_var)).bits != drawn.messages
    return wrong.any(axis=2).mean() if by == "block" else wrong.mean()


def thresholds(link, frames, fading=None, **ranges):
    """The Eb/N0 for a block error rate of 0.1, for each estimator between its two SNRs, on the same draws."""
    rates = dict.fromkeys(ranges, 0)
    for chunk in range(frames // 64):
        drawn = draw(link, 64, np.random.default_rng(chunk), fading)
        for name, snrs in ranges.items():
            variant = link.replace(estimator=name.replace("_", "-"))
            rates[name] += np.array([error_rate(variant, drawn, snr) for snr in snrs]) * 64 / frames
    return [snr_at(rates[name], snrs, 0.1) for name, snrs in ranges.items()]


def test_mimo_2x4_meets_the_reference_table():
    lmmse, rl, rl_em, perfect = thresholds(
        load_link(), 1024, lmmse=(-3.6, -2.5), rl=(-4.8, -3.8), rl_em=(-5.3, -4.3), perfect=(-5.3, -4.3)
    )
    assert (lmmse, rl) == pytest.approx((-3.06, -4.31), abs=0.25)
    assert lmmse - rl >= 1.1
    assert rl_em - perfect <= 0.1


def test_mimo_4x4_gains_from_sub_blocks_and_from_passes():
    link = load_link("mimo-4x4")
    lmmse, subblock, rl_em, perfect = thresholds(
        link, 128, lmmse=(-2, -0.7), rl_subblock=(-3.4, -2), rl_em=(-4.2, -3), perfect=(-4.2, -3)
    )
    assert lmmse - subblock >= 1.1
    assert rl_em - perfect <= 0.25
    assert thresholds(link.replace(passes=3), 128, rl_em=(-4.8, -3.5))[0] <= perfect - 0.2


def test_a_changing_channel_is_followed_without_being_told_the_rate():
    rl_em, perfect = thresholds(load_link("mimo-4x4"), 128, "gauss-markov:0.01", rl_em=(-4, -2.8), perfect=(-4.2, -3))
    assert rl_em - perfect <= 0.5


def test_a_still_channel_loses_nothing_by_tracking(rng):
    link = load_link("mimo-4x4")
    drawn = draw(link, 64, rng)
    assert error_rate(link, drawn, -3.5) <= 1.03 * error_rate(link.replace(tracking=False), drawn, -3.5)


@pytest.mark.parametrize(("fading", "snr_db"), [("rician:5", -3), ("correlated:0.8", -1), ("path-loss:10", -1)])
def test_other_channels_gain_as_rayleigh_ones_do(rng, fading, snr_db):
    link = load_link(blocks=10)
    drawn = draw(link, 128, rng, fading)
    lmmse, rl_em, perfect = (
        error_rate(link.replace(estimator=e), drawn, snr_db) for e in ("lmmse", "rl-em", "perfect")
    )
    assert lmmse - rl_em >= 0.8 * (lmmse - perfect) > 0.01


@pytest.mark.parametrize(("name", "snr_db"), [("atheros_2x2_a", 0), ("intel5300_ap_3x2", -1), ("renew_8x2", -5)])
def test_measured_channels_gain_too(data, rng, name, snr_db):
    link = load_link(rx_antennas=8)
    drawn = draw(link, 64, rng, str(data / "channels" / f"{name}.npy"))
    lmmse, rl_em, perfect = (
        error_rate(link.replace(estimator=e), drawn, snr_db) for e in ("lmmse", "rl-em", "perfect")
    )
    assert lmmse - rl_em >= 0.8 * (lmmse - perfect) > 0.01


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_frame_s_result_is_the_same_alone_and_in_a_batch_and_ignores_the_truth(rng, estimator):
    link = load_link("mimo-4x4", estimator=estimator, blocks=6, passes=2)
    drawn, noise_var = draw(link, 35, rng), link.noise_var(-3)
    together = link.receive(drawn.received(noise_var), drawn.truth(noise_var))
    assert 0.3 < together.crc_ok.mean() < 1
    for frame in (0, 17, 34):
        for alone, among in zip(link.receive(drawn.received(noise_var)[[frame]]), together, strict=True):
            np.testing.assert_array_equal(alone[0], among[frame])


@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if ESTIMATORS[name].rule])
@pytest.mark.parametrize("reconstruct", [True, False])
def test_every_data_aided_estimator_improves_on_the_pilots(rng, estimator, reconstruct):
    link = load_link(estimator=estimator, reconstruct=reconstruct, block_slots=64)
    drawn = draw(link, 8, rng)
    reception = link.receive(drawn.received(link.noise_var(0)))
    before, after = (
        np.mean(abs(each - drawn.channel[:, 0]) ** 2)
        for each in (reception.first_channel[:, 0], reception.channel[:, -1])
    )
    assert after < before / 8
    assert reconstruct or not estimator.startswith("rl") or 0.3 < reception.selected.mean() < 0.99


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("value", [0, 1, "noise"])
def test_nonsense_decodes_to_nothing(rng, detector, value):
    link = load_link(detector=detector, blocks=3, block_slots=32, passes=2)
    received = normal(rng, 2, link.slots, 4) if value == "noise" else np.full((2, link.slots, 4), value)
    reception = link.receive(received)
    assert not reception.crc_ok.any()
    assert np.isfinite(reception.snr_db).all()


@pytest.mark.parametrize("modulation", CONSTELLATIONS)
@pytest.mark.parametrize(("code", "code_rate"), [("turbo", "1/2"), ("turbo", "1/3"), ("convolutional", "1/2")])
def test_every_constellation_and_code_works_with_the_detector_that_suits_its_size(rng, modulation, code, code_rate):
    link = load_link("mimo-4x4", modulation=modulation, code=code, code_rate=code_rate, blocks=2)
    drawn = draw(link, 2, rng)
    assert error_rate(link, drawn, 25) == 0
    assert link.receive(drawn.received(link.noise_var(15))).snr_db == pytest.approx(15, abs=3)


def test_the_massive_turbo_loop_nears_perfect_knowledge(rng):
    link = load_link("massive-64x64")
    drawn = draw(link, 2, rng)
    perfect, ls = (
        error_rate(link.replace(estimator=name), drawn, snr, "bit") for name, snr in (("perfect", 3.5), ("ls", 5.2))
    )
    assert error_rate(link, drawn, 4.2, "bit") < min(perfect, ls, 2e-3)  # within 0.7 dB of one, 1 dB ahead of the other
    received, truth = drawn.received(link.noise_var(10)), drawn.truth(link.noise_var(10))
    em, genie = (
        np.sum(abs(link.replace(estimator=name).receive(received, truth).channel - drawn.reference) ** 2)
        for name in ("em", "genie")
    )
    assert em / genie == pytest.approx(1, abs=0.07)
    assert genie == pytest.approx(2 * 64 * 64 * link.noise_var(10) / 1024, rel=0.15)  # eq. 17


@pytest.mark.parametrize(
    ("changes", "fading", "snr_db"),
    [
        ({"modulation": "16qam"}, None, 16),
        ({"rx_antennas": 50}, "path-loss:6", 12),
        ({"tx_antennas": 128, "rx_antennas": 128}, None, 10),
    ],
)
def test_other_massive_systems_decode(rng, changes, fading, snr_db):
    link = load_link("massive-64x64", block_slots=128, **changes)
    assert error_rate(link, draw(link, 1, rng, fading), snr_db) == 0


def test_oracles_and_wrong_shapes_are_refused():
    link = load_link()
    with pytest.raises(InputError, match="only in sweeps"):
        link.replace(estimator="genie").receive(np.zeros((1, link.slots, 4)))
    with pytest.raises(InputError, match="5128"):
        link.receive(np.zeros((1, 4, link.slots)))
    with pytest.raises(InputError, match="496"):
        link.transmit(np.zeros((1, 20, 512)))
